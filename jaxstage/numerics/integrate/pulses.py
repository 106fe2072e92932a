"""Keeps a step from passing over a smooth pulse, in the time or in a state.

An adaptive solver sees the rates only at its stages, so a pulse between two of them leaves no trace. Here each value
that `sharpness` suspects is bounded by interval arithmetic over the step's path, and over a sliver at each of its ends.
A value that ranges far more widely than its ends foretell hides something, and the step is halved. What is left shows
at an end of the step, where error control sees it. The slivers share the overestimation of the whole, so a short enough
step always passes.
"""

from functools import lru_cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from ...jaxprs import pruned, rebuilt
from ...model.switches import Held, Switches
from ...model.tracing import Values
from ..arrays import Array, Flag, Number
from ..trees import larger, smaller
from . import sharpness
from .fields import Evaluation
from .intervals import Bounds, Interval, widened

# As a share of the step. A pulse is unlikely to lie within so little, yet a change of 1e-9 over the step shows.
_SLIVER = 2.0**-20
# A value may range this many times as far as it would at the speed of its faster end.
_FORETOLD = 2.0
# In radians, what a wave is to turn in a step, and the most that it may. Five or six steps a period cannot miss it.
_AIMED_TURN, _WIDEST_TURN = 1.0, 1.25
# The argument of a root or a logarithm may range over this factor, which resolves a kink that it rounds off.
_WIDEST_RATIO = 8.0
# A density whose step passed the error test is taken to stay above this share of the lesser of its ends.
_DEEPEST_DIP = 1 / 8
_SPANS = "spans"  # names the axis along which lie the whole step and its two slivers


class Path(NamedTuple):
    """A step that has been taken."""

    t: Array
    h: Array
    start: Evaluation
    end: Evaluation


class _Findings(NamedTuple):
    is_hidden: Flag
    turn: Number  # the most that any wave turns


class _Examiner(Bounds):
    def __init__(self, found: sharpness.Sharpness, so_far: _Findings) -> None:
        super().__init__()
        self._found, self.tally = found, so_far

    def noticed(self, equation: JaxprEqn, operands: list[Any], result: Interval) -> None:
        is_hidden, turn = self.tally
        if id(equation) in self._found.waves:
            turn = larger(jnp.max(operands[0].width), turn)
        if id(equation) in self._found.suspects:
            whole, early, late = jax.lax.all_gather(result.width, _SPANS)
            is_hidden |= jnp.any(whole * (_SLIVER / _FORETOLD) > jnp.maximum(early, late))
        if id(equation) in self._found.roots and isinstance(operands[0], Interval):
            low, high = (x + (equation.primitive.name == "log1p") for x in operands[0])
            is_hidden |= jnp.any((low > 0) & (high > _WIDEST_RATIO * low))
        self.tally = _Findings(is_hidden, turn)


def _spans(h: Array, x0: Any, k0: Any, x1: Any, k1: Any, is_density: bool) -> list[tuple[Array, Array]]:
    """A state's least and greatest values over the step, and over each sliver.

    Hermite's cubic lies between its Bézier points, which are its ends and x0 + h·k0/3 and x1 − h·k1/3.
    """
    points = (x0, x1, x0 + h / 3 * k0, x1 - h / 3 * k1), (x0, x0 + _SLIVER * h * k0), (x1, x1 - _SLIVER * h * k1)
    spans = [(reduce(smaller, each), reduce(larger, each)) for each in points]
    return [(larger(low, _DEEPEST_DIP * smaller(x0, x1)), high) for low, high in spans] if is_density else spans


class Pulses:
    """The parts of a model's rates, and of its switches' levels, that could hide one."""

    def __init__(self, switches: Switches) -> None:
        self._switches = switches
        kinds = zip(switches.densities, switches.clocks)
        moving = [
            sharpness.TIME,
            *(sharpness.DENSITY if dense and not clock else sharpness.TIME for dense, clock in kinds),
        ]
        self.formulas = []
        for closed in map(pruned, switches.formulas):
            found = sharpness.Sharpness(closed, [*moving, *[None] * (len(closed.in_avals) - len(moving))])
            if results := [x for each in closed.jaxpr.eqns if id(each) in found.outermost for x in each.outvars]:
                self.formulas.append((pruned(rebuilt(closed, outvars=results)), found))

    def examined(self, path: Path, values: Values, held: Held) -> tuple[Flag, Number]:
        """Whether the step may have passed over something, and the longest that the next should be."""
        (t, h, start, end), values = jax.lax.stop_gradient(
            (path, {name: values[name] for name in self._switches.parameter_names})
        )
        each = [(t, 1.0, t + h, 1.0, False), *zip(start.y, start.slope, end.y, end.slope, self._switches.densities)]
        fixed = jax.tree.leaves((values, held))

        def findings(spans: Any) -> _Findings:
            so_far = _Findings(np.False_, np.float64(0))
            for closed, found in self.formulas:
                examiner = _Examiner(found, so_far)
                examiner.call(closed, [*(widened(*span) for span in spans), *fixed])
                so_far = examiner.tally
            return so_far

        spans = [_spans(h, *x) for x in each]
        if any(found.suspects for _, found in self.formulas):
            stacked = [tuple(map(jnp.stack, zip(*own))) for own in spans]
            is_hidden, turn = (x[0] for x in jax.vmap(findings, axis_name=_SPANS)(stacked))
        else:
            is_hidden, turn = findings([own[0] for own in spans])
        longest = h * _AIMED_TURN / turn if any(found.waves for _, found in self.formulas) else jnp.inf
        return is_hidden | (turn > _WIDEST_TURN), jnp.where(is_hidden, smaller(longest, h / 2), longest)


@lru_cache(maxsize=64)
def pulses_of(switches: Switches) -> Pulses | None:
    """None if the model can hide nothing."""
    pulses = Pulses(switches)
    return pulses if pulses.formulas else None
