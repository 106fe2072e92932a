"""Puts together the `Dynamics` of a model, with only those features that the model needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from ...model.equations import Parts, Values
from ...model.switches import Held, switches_of
from ..one_sided import one_sided
from .dynamics import Dynamics, Hybrid, Rates, Role
from .pulses import pulses_of

if TYPE_CHECKING:
    from ...systems.stages import StageSystem


def dynamics_of(
    system: StageSystem, field: Callable[..., Parts], values: Values, with_derived: bool = False
) -> Dynamics:
    """`field` is a method of the system, and gives its rates from `(t, y, values)`."""
    equations = system.equations
    roles = tuple(Role.DENSITY if is_density else Role.SIGNED for is_density in equations.densities)
    plain = Dynamics(lambda t, y: field(system, t, y, values), roles, partial(field, system), values)
    plain = replace(plain, has_doubts=system.has_doubts)
    if system.whole_steps:  # nothing lies between two steps
        return plain

    switches = switches_of(equations)
    has_ratios = switches.has_ratios
    if with_derived:
        switches = switches_of(equations, with_derived)
    elif len(equations.reported) > len(equations.states):
        plain = replace(plain, with_derived=partial(dynamics_of, system, field, values, with_derived=True))

    def held_rates(held: Held) -> Rates:
        rates = partial(field, replace(system, equations=switches.equations(held)))
        return one_sided(rates) if has_ratios else rates  # an implicit stepper needs their slopes too

    hybrid = Hybrid(switches, equations.events, held_rates) if switches.count or equations.events else None
    rates = jax.jit(held_rates(Held(jnp.zeros(0)))) if has_ratios and not switches.count else plain.rates
    return replace(
        plain,
        field=lambda t, y: rates(t, y, values),
        rates=rates,
        has_ratios=has_ratios,
        has_bisection=switches.has_bisection,
        pulses=pulses_of(switches),
        hybrid=hybrid,
        may_fill_later=switches.has_kinks or hybrid is not None,
    )
