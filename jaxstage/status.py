"""What became of a member. The codes are part of the stored formats, so new ones go at the end."""

from enum import IntEnum


class Status(IntEnum):
    ok = 0
    not_found = 1
    max_steps = 2
    not_finite = 3
    negative = 4
    singular = 5
    pending = 6
    underflow = 7
    repeated_eigenvalue = 8
    too_many = 9
    negative_rate = 10
    unordered_ages = 11
    survival_never_decays = 12
    inaccurate = 13
    not_periodic = 14
    piled_up = 15
    unlocated = 16


# Plain integers for traced code. STIFF never reaches a result: the member goes on with the implicit solver.
(
    OK,
    NOT_FOUND,
    MAX_STEPS,
    NOT_FINITE,
    NEGATIVE,
    SINGULAR,
    PENDING,
    UNDERFLOW,
    REPEATED_EIGENVALUE,
    TOO_MANY,
    NEGATIVE_RATE,
    UNORDERED_AGES,
    SURVIVAL_NEVER_DECAYS,
    INACCURATE,
    NOT_PERIODIC,
    PILED_UP,
    UNLOCATED,
) = map(int, Status)
STIFF = -1

REMEDIES = {
    Status.max_steps: "the solver ran out of steps; raise max_steps, or give an atol if a density is only noise",
    Status.not_finite: (
        "the model blew up or gave NaN; check it for growth without bound, log(0), an index past a table's end, and "
        "0/0 or a difference that rounding spoils, which js.exprel may mend"
    ),
    Status.negative: "a density went below zero; check the model's signs, or list the state in signed=",
    Status.singular: "the equilibrium is on a threshold or is not isolated; move the parameters a little",
    Status.underflow: "a density fell below 1e-280 and grew again; write that state as its logarithm, in signed=",
    Status.repeated_eigenvalue: "the leading eigenvalue is repeated and has no derivative; leave growth out of of=",
    Status.too_many: "there is more to report than the result has room for; raise max_count or max_branches",
    Status.negative_rate: "a mortality, fertility or weight is negative; clip it with jnp.maximum(..., 0)",
    Status.unordered_ages: "the ages do not increase from 0, or a pulse lies outside them; check ages= and the pulses",
    Status.survival_never_decays: "survival never decays with age; give a positive mortality or a finite last age",
    Status.not_periodic: "the rates or an event do not repeat with the period at these values; check period=",
    Status.inaccurate: (
        "rounding spoils a difference in the formula, so rewrite it, for instance with js.exprel; or a cycle is too "
        "sensitive for this rtol, so lower it; or the age grid is too coarse, so list each jump of a "
        "rate in ages=, or raise panels, or for a simulation raise resolution or accept rtol=0.01"
    ),
    Status.piled_up: "events or switches came ever faster; let a reset move the state well away from its threshold",
    Status.unlocated: (
        "a derivative needs a jump in a loop that cannot be located; take it out of the loop, or if the loop is a "
        "bisection, solve with Newton's method or jax.lax.custom_root"
    ),
}
