"""What is asked of an equilibrium: its stability, its sensitivities, who can invade it, and what others there are."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Values, split
from ...status import NOT_FINITE, OK, REPEATED_EIGENVALUE, SINGULAR, TOO_MANY
from ..linalg import jacobian
from ..trees import any_of, first_status, loop
from . import roots
from .balance import Balance

Results = dict[str, Any]
ROOTS_A_FACE = 8


def describe(balance: Balance, values: Values, y: jax.Array, status: jax.Array) -> tuple[Results, Any]:
    """`own` holds the model's names, apart from ours so that neither can hide the other."""
    own = balance.by_name(y, values)
    stability, spectrum, doubt = balance.stability(y, values)
    undefined = any_of(jnp.isnan(x) for x in (*own.values(), stability["growth"]))
    status = first_status((status != OK, status), (doubt != OK, doubt), (undefined, NOT_FINITE))
    return dict(own=own, **stability, stable=stability["growth"] < 0, status=status), spectrum


def equilibrium(balance: Balance, values: Values, present: jax.Array) -> Results:
    return describe(balance, values, *roots.find(balance, values, present))[0]


def packed(values: Values, names: tuple[str, ...]) -> tuple[jax.Array, Any]:
    """The named values as one vector, and the function that puts a vector back among the rest."""
    shapes = {name: jnp.shape(values[name]) for name in names}
    vector = jnp.concatenate([jnp.ravel(values[name]) for name in names])
    return vector, lambda x: {**values, **dict(zip(names, split(x, shapes)))}


def slopes(balance: Balance, wrt: tuple[str, ...], y: jax.Array, values: Values, present: Any, more: Any) -> Results:
    """The derivatives of what is reported and of `more(y, values)`, along a last axis, by implicit differentiation."""
    chosen, unpack = packed(values, wrt)
    pushes = jacobian(lambda x: balance.residual(y, unpack(x)), chosen)[1]

    def followed(y: jax.Array, x: jax.Array) -> Results:
        return dict(own=balance.by_name(y, unpack(x)), **more(y, unpack(x)))

    along = jax.vmap(lambda *direction: jax.jvp(followed, (y, chosen), direction)[1], (1, 0), -1)
    return along(balance.implicit_derivative(y, values, present, pushes), np.eye(len(chosen)))


def located(balance: Balance, wrt: tuple[str, ...], values: Values, present: Any) -> tuple[jax.Array, Results, Results]:
    """The status, what is reported, and its slopes, without the cost of stability."""
    y, status = roots.find(balance, values, present)
    found = slopes(balance, wrt, y, values, present, lambda *_: {})["own"]
    return status, balance.by_name(y, values), found


def sensitivity(balance: Balance, wrt: tuple[str, ...], of: tuple[str, ...], values: Values, present: Any) -> Results:
    """`of` names the measures of stability to differentiate."""
    y, status = roots.find(balance, values, present)
    results, spectrum = describe(balance, values, y, status)
    tangent, repeated = balance.moving(y, values, spectrum) if of else (lambda *_: {}, False)
    found = slopes(balance, wrt, y, values, present, lambda *at: {k: x for k, x in tangent(*at).items() if k in of})
    undefined = any_of(~jnp.isfinite(x) for x in jax.tree.leaves((found["own"], found.get("growth"))))
    status = results["status"]
    status = first_status((status != OK, status), (repeated, REPEATED_EIGENVALUE), (undefined, NOT_FINITE))
    return {**results, "slopes": found, "status": status}


def invasion(balance: Balance, values: Values, present: jax.Array, invader: jax.Array) -> Results:
    y, status = roots.find(balance, values, present)
    own = balance.by_name(y, values)
    growths = jax.lax.map(lambda among: balance.spectrum(y, values, among).growth, jnp.stack([invader, present]))
    status = first_status((status != OK, status), (jnp.isnan(growths).any(), NOT_FINITE))
    return dict(own=own, growth=growths[0], residents_stable=growths[1] < 0, status=status)


def equilibria(balance: Balance, values: Values) -> Any:
    """A stream. An item is a face, the mask of what is present, and a slot; its row is that face's next root."""
    empty = jnp.full((ROOTS_A_FACE, balance.size), jnp.nan)

    def step(carry: Any, item: Any) -> tuple[Any, Results]:
        (present, slot), (known, number, status) = item, carry
        known, number = jnp.where(slot == 0, empty, known), jnp.where(slot == 0, 0.0, number)

        def another(state: Any) -> Any:
            end = roots.attempt(balance, values, present, state[0], known)
            apart = jnp.abs(roots.distances(end.y, known, balance.scale(end.y, values))).max(1)
            new = end.converged & ~jnp.any(apart < 1e-7)
            # A root on its way to zero is one that a smaller face has already.
            faded = jnp.any(present & balance.densities & (end.y < 1e-7 * balance.typical(values)))
            regular = roots.is_regular(balance, values, present, end.y)
            new &= roots.holds(balance, values, present, end.y) & (regular | ~faded)
            # A Newton attempt that succeeds is made again, now steered away from what it found.
            return jnp.where(new & (state[0] % 2 == 1), state[0], state[0] + 1), end.y, new, regular

        attempts = jnp.where(present.any(), math.ceil(1.5 * balance.attempts), 1)
        first = number, jnp.zeros(balance.size), False, True
        number, y, found, regular = loop(lambda state: (state[0] < attempts) & ~state[2], another, first)
        row, _ = describe(balance, values, y, first_status((~regular, SINGULAR), (slot == ROOTS_A_FACE - 1, TOO_MANY)))
        invalid = balance.validity(jnp.where(found, y, 0), values)
        status = first_status((status != OK, status), (invalid != OK, invalid), (found, row.pop("status")))
        known = jnp.where(found & (np.arange(ROOTS_A_FACE) == slot)[:, None], y, known)
        return (known, number, status), dict(row, found=found, y=y)

    invalid = balance.validity(jnp.zeros(balance.size), values)
    return (
        (empty, 0.0, first_status((invalid != OK, invalid), (~balance.is_defined(values), NOT_FINITE))),
        step,
        lambda carry: carry[2],
    )
