"""A model with running totals of what it reports among its states.

As states, the totals have tangents like any other, which get the term of each jump and each event. And the
integrator locates the jumps and the kinks of derived quantities, as it does those of the rates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from ...model.equations import Equations, Parts, Values
from ...model.switches import switches_of
from ...model.tracing import Named, as_float
from .kinks import Result, with_kinks_as_switches

if TYPE_CHECKING:
    from ...systems.stages import StageSystem


def _total(name: str) -> str:
    """No state of a user's has such a name, since it is no identifier."""
    return f"total of {name}"


def with_totals(system: StageSystem, names: tuple[str, ...]) -> StageSystem:
    """The same kind of system, whose last states are the integrals of `names`, or for a map their sums."""
    definition, own = system.equations.definition, len(system.states)
    shapes = {_total(name): system.reported[name] for name in names}
    kept = system.growth_law.neutral  # a map's next total holds the last one, and a flow's rate does not

    def as_written(t: jax.Array, y: Named, p: Named) -> dict[str, jax.Array]:
        rates, derived = dict(definition.functions["rates"](t, y, p)), definition.functions["derived"]
        for name in names:
            quantity = derived[name](y, p) if name in derived else y[name]
            rates[_total(name)] = quantity + y[_total(name)] if kept else quantity
        return {name: as_float(name, rate) for name, rate in rates.items()}

    def located(function: Callable[..., Result]) -> Callable[..., Result]:
        """A point that has landed on a kink then has its slope and its tangents from the same side."""
        if system.whole_steps:
            return function
        return lambda *arguments: with_kinks_as_switches(partial(function, *arguments))

    class WithTotals(type(system)):  # type: ignore[misc]
        def rates(self, t: jax.Array, y: Parts, values: Values) -> Parts:
            """A kind may make its own field of what the model's function returns, but not of the totals."""
            return (*super().rates(t, y, values)[:own], *self.equations.rates(t, y, values)[own:])

    derived = {name: located(function) for name, function in definition.functions["derived"].items()}
    extended = replace(
        definition,
        functions={**definition.functions, "rates": located(as_written), "derived": derived},
        state_shapes={**system.states, **shapes},
        signed=(*definition.signed, *shapes),
    )
    equations = Equations(extended)
    # Nothing slides along a kink, and each slide that is allowed for costs much code.
    equations.can_slide = system.whole_steps or bool(switches_of(system.equations).may_slide.any())
    return WithTotals(equations, simplices=system.simplices)


def starting_at(extended: StageSystem, y: jax.Array, values: Values) -> Values:
    """The values with which the system `with_totals` starts at the flattened state `y`, and its totals at zero."""
    start = jnp.concatenate([y, jnp.zeros(extended.size - len(y))])
    return {**values, **dict(zip(extended.states, extended.equations.unflatten(start)))}
