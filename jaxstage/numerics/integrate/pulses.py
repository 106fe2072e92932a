"""Keeps a step from passing over a smooth pulse, in the time or in a state.

An adaptive solver sees the rates only at its stages, so a pulse between two of them leaves no trace. Here each value
that `sharpness` suspects is bounded by interval arithmetic over the step's path, and over a sliver at each of its ends.
A value that ranges far more widely than its ends predict hides something, and the step is halved. What is left shows
at an end of the step, where error control sees it. The slivers share the overestimation of the whole, so a short enough
step always passes.
"""

from functools import lru_cache, reduce
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from ...jaxprs import pruned, rebuilt
from ...model.switches import Held, Switches
from ...model.tracing import Values
from ..arrays import Array, Flag, Number, Scalar
from ..trees import larger, smaller
from . import sharpness
from .fields import Evaluation
from .intervals import Bounds, Interval, widened

# As a share of the step. A pulse is unlikely to lie within so little, yet a change of 1e-9 over the step shows.
_SLIVER = 2.0**-20
# A value may range this many times as far as it would at the speed of its faster end.
_RANGE_FACTOR = 2.0
# In radians, the target and the limit for a sinusoid's phase change in a step. Five or six steps a period cannot
# miss it.
_TARGET_PHASE_CHANGE, _MAX_PHASE_CHANGE = 1.0, 1.25
# The argument of a root or a logarithm may range over this factor, which resolves a kink that it rounds off.
_WIDEST_RATIO = 8.0
# A density whose step passed the error test is taken to stay above this share of the lesser of its ends.
_DEEPEST_DIP = 1 / 8
_SPANS = "spans"  # names the axis along which lie the whole step and its two slivers


class Path(NamedTuple):
    """A step that has been taken."""

    t: Scalar
    h: Scalar
    start: Evaluation
    end: Evaluation


class _Findings(NamedTuple):
    is_hidden: Flag
    phase_change: Number  # the most that any sinusoid's argument changes, in radians


class _Examiner(Bounds):
    def __init__(self, found: sharpness.Sharpness, so_far: _Findings) -> None:
        super().__init__()
        self._found, self.tally = found, so_far

    def noticed(self, equation: JaxprEqn, operands: list[Any], result: Interval) -> None:
        is_hidden, phase_change = self.tally
        if id(equation) in self._found.waves:
            phase_change = larger(jnp.max(operands[0].width), phase_change)
        if id(equation) in self._found.suspects:
            whole, early, late = jax.lax.all_gather(result.width, _SPANS)
            is_hidden |= jnp.any(whole * (_SLIVER / _RANGE_FACTOR) > jnp.maximum(early, late))
        if id(equation) in self._found.roots and isinstance(operands[0], Interval):
            low, high = (x + (equation.primitive.name == "log1p") for x in operands[0])
            is_hidden |= jnp.any((low > 0) & (high > _WIDEST_RATIO * low))
        self.tally = _Findings(is_hidden, phase_change)


def _spans(h: Scalar, y0: Any, f0: Any, y1: Any, f1: Any, is_density: bool) -> list[tuple[Array, Array]]:
    """A state's least and greatest values over the step, and over each sliver.

    Hermite's cubic lies between its Bézier points, which are its ends and y0 + h·f0/3 and y1 − h·f1/3.
    """
    points = (y0, y1, y0 + h / 3 * f0, y1 - h / 3 * f1), (y0, y0 + _SLIVER * h * f0), (y1, y1 - _SLIVER * h * f1)
    spans = [(reduce(smaller, each), reduce(larger, each)) for each in points]
    return [(larger(low, _DEEPEST_DIP * smaller(y0, y1)), high) for low, high in spans] if is_density else spans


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
            so_far = _Findings(cast(Flag, np.False_), np.float64(0))
            for closed, found in self.formulas:
                examiner = _Examiner(found, so_far)
                examiner.call(closed, [*(widened(*span) for span in spans), *fixed])
                so_far = examiner.tally
            return so_far

        spans = [_spans(h, *x) for x in each]
        if any(found.suspects for _, found in self.formulas):
            stacked = [tuple(map(jnp.stack, zip(*own))) for own in spans]
            is_hidden, phase_change = (cast(Array, x)[0] for x in jax.vmap(findings, axis_name=_SPANS)(stacked))
        else:
            is_hidden, phase_change = findings([own[0] for own in spans])
        longest = h * _TARGET_PHASE_CHANGE / phase_change if any(found.waves for _, found in self.formulas) else jnp.inf
        return is_hidden | (phase_change > _MAX_PHASE_CHANGE), jnp.where(is_hidden, smaller(longest, h / 2), longest)


@lru_cache(maxsize=64)
def pulses_of(switches: Switches) -> Pulses | None:
    """None if the model can hide nothing."""
    pulses = Pulses(switches)
    return pulses if pulses.formulas else None
