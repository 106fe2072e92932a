"""The horizon: the age up to which integrals are taken numerically.

It is the model's last age, unless that is infinite or almost nobody comes near it. Then a *tail* follows the horizon,
in which the rates are held constant, so that its integrals have closed forms. Either the rates truly are constant
there, and the tail is exact, or so few survive into it that the difference is negligible.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from ...model.vitals import Rates, Values, Vitals
from ..arrays import Array, Scalar
from ..trees import loop
from .unknowns import Sizes

# The cumulative hazard past which survivors are negligible. exp(−60) is 1e-26, which leaves ten orders of magnitude
# below rounding for a fertility or a weight that grows with age.
_NEGLIGIBLE_SURVIVAL_HAZARD = 60.0
# Each age of the march is this multiple of the one before. The unit of time is unknown, so the march is geometric: it
# crosses a decade in ten steps, and overshoots by at most a quarter.
_MARCH_RATIO = 1.25
# The march starts this far past the last breakpoint, relatively, so as to see the rates on its older side. With no
# breakpoint it starts at this age, which is taken to be short in any unit of time.
_MARCH_OFFSET = 1e-6
# Survival that has not decayed by this age is taken never to. It is longer than a life in any sensible unit of time.
_OLDEST_AGE = 1e12
# A finite life is cut short only if survival is negligible within about its first third. A heuristic: a later cut would
# save few panels, and would bring the march near a mortality that may diverge at the last age.
_LEAST_SHORTENING = 3


class Horizon(NamedTuple):
    age: Scalar
    has_tail: Bool[Array, ""]  # the horizon is short of the last age
    tail_is_exact: Bool[Array, ""]  # the rates are constant from the horizon to infinity, as far as sampling shows
    never_decays: Bool[Array, ""]  # there is no last age and survival stays appreciable, so the integrals may diverge


class _March(NamedTuple):
    age: Scalar
    hazard: Scalar  # accumulated since the march began
    rates_are_constant: Bool[Array, ""]  # every sample so far has equalled the first


def breakpoints(vitals: Vitals, values: Values) -> Float[Array, " breakpoints"]:
    """The ages, in no order, at which an integrand may jump or bend: the listed inner ages, and those of the pulses."""
    inner_ages = vitals.ages(values)[1:-1]
    return jnp.concatenate([inner_ages, *vitals.pulse_ages(values)])


def find_horizon(vitals: Vitals, sizes: Sizes, values: Values) -> Horizon:
    """The horizon at these sizes, by a march outward from the last breakpoint.

    A horizon that is the last age has that age's derivatives. Any other is a numerical choice, on which the integrals
    do not depend, so it has none.
    """
    last_age = vitals.ages(values)[-1]
    sizes, values = jax.lax.stop_gradient((sizes, dict(values)))
    age_limit = jax.lax.stop_gradient(last_age)

    last_breakpoint = jnp.append(breakpoints(vitals, values), 0).max()
    start = jnp.where(last_breakpoint > 0, last_breakpoint * (1 + _MARCH_OFFSET), _MARCH_OFFSET)
    first_rates = vitals.rates(start, sizes, values)
    march = _march(vitals, sizes, values, start, first_rates, age_limit)

    is_infinite = age_limit == jnp.inf
    has_decayed = march.hazard >= _NEGLIGIBLE_SURVIVAL_HAZARD
    has_tail = has_decayed | is_infinite
    tail_is_exact = march.rates_are_constant & is_infinite & has_decayed
    # An exact tail may begin anywhere past the last breakpoint. With none, the panels are given one mean lifetime.
    exact_tail_start = jnp.where(last_breakpoint > 0, start, 1 / first_rates.mortality)
    tail_start = jnp.where(tail_is_exact, exact_tail_start, march.age)
    return Horizon(
        age=jnp.where(has_tail, tail_start, last_age),
        has_tail=has_tail,
        tail_is_exact=tail_is_exact,
        never_decays=is_infinite & ~has_decayed,
    )


def _march(
    vitals: Vitals, sizes: Sizes, values: Values, start: Scalar, first_rates: Rates, age_limit: Scalar
) -> _March:
    """Sum the hazard by the midpoint rule, over ever longer steps, until survival is negligible or the ages run out."""

    def continues(march: _March) -> Bool[Array, ""]:
        has_survivors = march.hazard < _NEGLIGIBLE_SURVIVAL_HAZARD
        return has_survivors & (march.age < jnp.minimum(age_limit / _LEAST_SHORTENING, _OLDEST_AGE))

    def advance(march: _March) -> _March:
        midpoint = march.age * (1 + _MARCH_RATIO) / 2
        length = march.age * (_MARCH_RATIO - 1)
        rates = vitals.rates(midpoint, sizes, values)
        is_unchanged = jnp.all(jnp.hstack(rates) == jnp.hstack(first_rates))
        return _March(
            age=march.age * _MARCH_RATIO,
            hazard=march.hazard + length * rates.mortality,
            rates_are_constant=march.rates_are_constant & is_unchanged,
        )

    return loop(continues, advance, _March(start, hazard=jnp.zeros(()), rates_are_constant=jnp.asarray(True)))
