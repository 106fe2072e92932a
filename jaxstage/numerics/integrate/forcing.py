"""Keeps a step from passing over a smooth pulse.

An adaptive solver sees the rates only at its stages, so a pulse between two of them leaves no trace. Here every value
in the model's formula is bounded over the step by interval arithmetic, and over a sliver at each of the step's ends.
A value that ranges far more widely than its ends foretell hides something, and the step is halved. What is left shows
at an end of the step, where error control sees it. The slivers share the overestimation of the whole, so a short enough
step always passes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from ...model.equations import Equations, Parts, Values
from ...model.switches import Switches
from ..trees import TINY, Flag, any_of, larger, largest, loop, smaller
from .intervals import Interval, bounded, widened

# As a share of the step. A pulse is unlikely to lie within so little, yet a change of 1e-9 over the step shows.
_SLIVER = 2.0**-20
# A value may range this many times as far as it would at the speed of its faster end.
_FORETOLD = 2.0
# A polynomial of no higher degree has no feature that could fall between the stages of a step.
_HARMLESS_DEGREE = 4
# In radians, the most that a wave may turn in a step. Some six steps a period cannot miss it.
_WIDEST_TURN = 1.0
# Of an affine argument, each of these is steepest at an end of any step.
_CONVEX = frozenset(("exp", "expm1", "exp2", "log", "log1p", "sqrt", "abs", "max", "min"))


class Start(NamedTuple):
    """Where a step begins."""

    t: jax.Array
    y: Parts  # the model's states, and any parts after them
    slope: Parts
    modes: jax.Array


class _Widths(NamedTuple):
    phases: list[jax.Array]  # of the arguments of waves
    suspects: list[jax.Array]  # of the values that could hide a pulse


class _Formula(NamedTuple):
    closed: ClosedJaxpr
    moving: Sequence[bool]  # of each state, whether it moves with the time or is taken as constant


class Forcing:
    """The rates move with the time and with states that are clocks. The levels of switches move with every state."""

    def __init__(self, equations: Equations, switches: Switches, values: Values) -> None:
        self._densities = equations.densities
        self._parameters = jax.tree.leaves(equations.parameters(values))
        self._formulas = [_Formula(switches.rates_jaxpr, switches.clocks)]
        if not switches.is_affine.all():
            self._formulas.append(_Formula(switches.levels_jaxpr, [True] * len(equations.states)))
        self._has_waves = self._has_suspects = False
        if not equations.autonomous or any(switches.clocks) or not switches.is_affine.all():
            t, y, _ = equations.arguments
            start = Start(t, y, y, jax.ShapeDtypeStruct((switches.count,), t.dtype))  # type: ignore[arg-type]
            self._has_waves, self._has_suspects = map(bool, jax.eval_shape(self._widths, start, t, t))

    @property
    def limits_steps(self) -> bool:
        return self._has_waves or self._has_suspects

    def safe_step(self, start: Start, h: jax.Array, shortest: jax.Array) -> jax.Array:
        """`h`, or as much less as is needed."""
        if self._has_waves:
            turn = largest(self._widths(start, 0 * h, h).phases)
            h = jnp.where(turn > _WIDEST_TURN, h * (_WIDEST_TURN / turn), h)
        if self._has_suspects:

            def halved_if_needed(state: tuple[Flag, jax.Array]) -> tuple[Flag, jax.Array]:
                is_too_long = self._hides_something(start, state[1]) & (state[1] > shortest)
                return is_too_long, jnp.where(is_too_long, state[1] / 2, state[1])

            h = loop(lambda state: state[0], halved_if_needed, (True, h))[1]
        return larger(h, shortest)

    def _hides_something(self, start: Start, h: jax.Array) -> jax.Array:
        firsts, lasts = jnp.stack([0 * h, 0 * h, h - _SLIVER * h]), jnp.stack([h, _SLIVER * h, h])
        suspects = jax.vmap(self._widths, (None, 0, 0))(start, firsts, lasts).suspects
        return any_of(whole * (_SLIVER / _FORETOLD) > jnp.maximum(early, late) for whole, early, late in suspects)

    def _widths(self, start: Start, first: jax.Array, last: jax.Array) -> _Widths:
        """Over the times from `first` to `last` after the start."""
        widths = _Widths([], [])

        def listener(name: str, operands: list[Interval], result: Interval) -> None:
            if name in ("sin", "cos", "tan") and operands[0].degree == 1:
                widths.phases.append(operands[0].width)
            is_steepest_at_an_end = name in _CONVEX and all(x.degree == 1 for x in operands)
            if result.degree > _HARMLESS_DEGREE and not is_steepest_at_an_end:
                widths.suspects.append(result.width)

        def ranging(path: Callable[[jax.Array], jax.Array]) -> Interval:
            ends = path(first), path(last)
            return widened(smaller(*ends), larger(*ends))

        time = widened(start.t + first, start.t + last)
        for formula in self._formulas:
            states: list[Any] = [
                ranging(_extrapolation(x, k, is_density)) if moves else x
                for x, k, is_density, moves in zip(start.y, start.slope, self._densities, formula.moving)
            ]
            bounded(formula.closed, [time, *states, *self._parameters, start.modes], listener)
        return widths


def _extrapolation(x: jax.Array, slope: jax.Array, is_density: bool) -> Callable[[jax.Array], jax.Array]:
    """A straight line, but for a falling density a hyperbola, which stays positive."""
    if not is_density:
        return lambda elapsed: x + elapsed * slope
    return lambda elapsed: jnp.where(slope < 0, x / (1 - elapsed * slope / (x + TINY)), x + elapsed * slope)
