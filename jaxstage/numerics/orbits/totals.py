"""A model with running totals of what it reports among its states.

As states, the totals have tangents like any other, which get the term of each jump and each event. And the
integrator locates the jumps and the kinks of derived quantities, as it does those of the rates.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from ...model.equations import Equations, Parts, Values
from ...model.tracing import Named, as_float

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

    class WithTotals(type(system)):  # type: ignore[misc]
        def rates(self, t: jax.Array, y: Parts, values: Values) -> Parts:
            """A kind may make its own field of what the model's function returns, but not of the totals."""
            return (*super().rates(t, y, values)[:own], *self.equations.rates(t, y, values)[own:])

    extended = replace(
        definition,
        functions={**definition.functions, "rates": as_written},
        state_shapes={**system.states, **shapes},
        signed=(*definition.signed, *shapes),
    )
    return WithTotals(Equations(extended), simplices=system.simplices)


def starting_at(extended: StageSystem, y: jax.Array, values: Values) -> Values:
    """The values with which the system `with_totals` starts at the flattened state `y`, and its totals at zero."""
    start = jnp.concatenate([y, jnp.zeros(extended.size - len(y))])
    return {**values, **dict(zip(extended.states, extended.equations.unflatten(start)))}
