"""Puts together the `Dynamics` of an ODE, with only those features that its formula needs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from ...model.equations import Equations
from ...model.switches import Held, switches_of
from ..one_sided import one_sided
from .dynamics import Dynamics, Hybrid
from .fields import Rates
from .pulses import pulses_of


def with_features(
    plain: Dynamics, equations: Equations, rates_of: Callable[[Equations], Rates], with_derived: bool = False
) -> Dynamics:
    """With switches, events and pulses. `rates_of` gives the rates of these equations, or of the same held smooth."""
    switches = switches_of(equations)
    has_ratios = switches.has_ratios
    if with_derived:
        switches = switches_of(equations, with_derived)
    elif len(equations.reported) > len(equations.states):
        plain = replace(plain, with_derived=partial(with_features, plain, equations, rates_of, with_derived=True))

    def held_rates(held: Held) -> Rates:
        rates = rates_of(switches.equations(held))
        return one_sided(rates) if has_ratios else rates  # an implicit stepper needs their slopes too

    def held_observe(held: Held) -> Rates:
        return partial(switches.observed, held)

    is_smooth = not (switches.count or equations.events)
    rates = jax.jit(held_rates(Held(jnp.zeros(0)))) if has_ratios and not switches.count else plain.rates
    return replace(
        plain,
        field=lambda t, y: rates(t, y, plain.values),
        rates=rates,
        has_ratios=has_ratios,
        has_bisection=switches.has_bisection,
        pulses=pulses_of(switches),
        hybrid=None if is_smooth else Hybrid(switches, equations.events, held_rates, held_observe),
        may_fill_later=switches.has_kinks or not is_smooth,
    )
