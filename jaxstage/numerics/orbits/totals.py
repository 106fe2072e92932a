"""A model with running totals of what it reports among its states.

As states, the totals have tangents like any other, which get the term of each jump and each event.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from ...model.equations import Equations, Parts, Values
from ...model.tracing import Named

if TYPE_CHECKING:
    from ...systems.stages import StageSystem


def _total(name: str) -> str:
    """No state of a user's has such a name, since it is no identifier."""
    return f"total of {name}"


def with_totals(system: StageSystem, names: tuple[str, ...]) -> StageSystem:
    """The same kind of system, whose last states are the integrals of `names`, or for a map their sums."""
    equations, own = system.equations, len(system.states)
    shapes = {_total(name): system.reported[name] for name in names}
    kept = system.growth_law.neutral  # a map's next total holds the last one, and a flow's rate does not

    def rates(t: jax.Array, y: Named, p: Named) -> dict[str, jax.Array]:
        states, values = tuple(y[name] for name in system.states), {name: p[name] for name in equations.params}
        reported = dict(zip(system.reported, equations.observe(states, values)))
        totals = {_total(name): reported[name] + kept * y[_total(name)] if kept else reported[name] for name in names}
        return {**dict(zip(system.states, equations.rates(t, states, values))), **totals}

    class WithTotals(type(system)):  # type: ignore[misc]
        def rates(self, t: jax.Array, y: Parts, values: Values) -> Parts:
            """A kind may make its own field of what the model's function returns, but not of the totals."""
            return (*system.rates(t, y[:own], values), *self.equations.rates(t, y, values)[own:])

    definition = replace(
        equations.definition,
        functions={**equations.definition.functions, "rates": rates},
        state_shapes={**system.states, **shapes},
        signed=(*equations.definition.signed, *shapes),
    )
    return WithTotals(Equations(definition))


def starting_at(extended: StageSystem, y: jax.Array, values: Values) -> Values:
    """The values with which the system `with_totals` starts at the flattened state `y`, and its totals at zero."""
    start = jnp.concatenate([y, jnp.zeros(extended.size - len(y))])
    return {**values, **dict(zip(extended.states, extended.equations.unflatten(start)))}
