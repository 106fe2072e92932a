"""The rightmost roots of a characteristic function, by the secant method from many starts.

There are infinitely many roots in general, in conjugate pairs, and only those with Im λ ≥ 0 are reported. The starts
lie on the real axis, and on the imaginary axis as far up as the panels resolve exp(−λa). Nothing proves that a root
further right has not been missed, and a pair that lies well to the left of a real root often is.

Every rate among the constants is a multiple of the *unit*: one over the function's time scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex

from ..arrays import Array, Flag, Scalar
from ..linalg import magnitude
from ..trees import choose, loop
from .characteristic import Characteristic

# Where the searches start. All are heuristic, and none is round, so that none falls on a simple model's root or pole.
# The real ones cover the range in which a real root is reported, more densely near zero, where stability is decided.
_REAL_STARTS = np.array([0.13, 3.1, -1.7, -4.3, -8.9, -14.3])
# Frequencies of oscillations slower than the time scale, which lie below the ladder.
_SLOW_FREQUENCIES = np.array([0.7, 2.1])
# The ladder of higher frequencies, in half waves over a life. Roots lie about a whole wave apart, so the rungs are
# closer than they are.
_FIRST_RUNG = 1.1
_RUNG_SPACING = 1.3

# The secant method needs two points, and the second lies this far from the start: near enough to stand for a tangent.
_FIRST_STEP = -0.05
# A step is at most this long, about a third of the distance between roots, so that a search stays near its start.
_LONGEST_STEP = 2
# Far to the left it may instead be this share of the distance to the imaginary axis, so that a search can travel there
# within its iterations. A heuristic.
_LONGEST_RELATIVE_STEP = 0.3
# A search has converged once its step is this short. Convergence is superlinear, so the error is then near rounding.
_STEP_TOLERANCE = 1e-9
# A heuristic: about ten iterations to converge, after twenty to come near.
_MAX_ITERATIONS = 30
# A search that strays further left is given up. exp(−λa) then spans 20 orders of magnitude, more than a float resolves.
_LEFTMOST_SEARCH = -45.0
# A real root further left is reported only if it leads. exp(18) is 7e7, so cancellation may have taken half its digits.
_LEFTMOST_REAL_ROOT = -18.0

# A real part below this share of the root's size is set to zero, so that rounding cannot make a neutral root stable.
# Birth pulses put roots exactly on the imaginary axis. A heuristic margin above the error of a converged root.
_NEUTRAL_TOLERANCE = 1e-11
# A root is real if its imaginary part is less than this: a hundred times the tolerance of the search.
_REAL_TOLERANCE = 1e-7
# Real parts this close are a tie, which the lower frequency wins. A heuristic margin for the quadrature's error in a
# fast root, which could otherwise put a harmonic ahead of its fundamental.
_TIE_TOLERANCE = 2e-7


class CharacteristicRoots(NamedTuple):
    """Each is NaN where none was found."""

    leading: Complex[Array, ""]  # the rightmost of all
    real: Scalar  # the largest real one
    oscillatory: Complex[Array, ""]  # the rightmost found that is not real


class _Secant(NamedTuple):
    previous: Complex[Array, ""]
    previous_value: Complex[Array, ""]
    current: Complex[Array, ""]
    step_length: Scalar  # of the last step, before it was limited
    iterations: Scalar


class _Rightmost(NamedTuple):
    """The best roots so far, both as complex numbers."""

    real: Complex[Array, ""]
    oscillatory: Complex[Array, ""]


def rightmost_roots(function: Characteristic, panels: int, wanted: Flag = True) -> CharacteristicRoots:
    """Search from every start, and keep the best. Where they are not `wanted`, no iteration runs and all are NaN."""
    unit = 1 / function.timescale

    def search(best: _Rightmost, start: Complex[Array, ""]) -> tuple[_Rightmost, None]:
        root = secant_root(function, start, wanted)
        is_neutral = jnp.abs(root.real) < _NEUTRAL_TOLERANCE * (unit + root.imag)
        root = jnp.where(is_neutral, 1j * root.imag, root)
        # A failed search gives NaN as its real part, which displaces no root.
        is_best_real = (root.imag < _REAL_TOLERANCE * unit) & _displaces(root, best.real, unit)
        is_best_oscillatory = (root.imag >= _REAL_TOLERANCE * unit) & _displaces(root, best.oscillatory, unit)
        real = choose(is_best_real, root.real + 0j, best.real)
        oscillatory = choose(is_best_oscillatory, root, best.oscillatory)
        return _Rightmost(real, oscillatory), None

    none = jnp.asarray(jnp.nan + 0j)
    best, _ = jax.lax.scan(search, _Rightmost(none, none), _starts(function, panels))

    real_root = best.real.real
    oscillation_leads = jnp.isnan(real_root) | (best.oscillatory.real > real_root)
    leading = jnp.where(oscillation_leads, best.oscillatory, best.real)
    is_reported = (real_root > _LEFTMOST_REAL_ROOT * unit) | (leading == best.real)
    return CharacteristicRoots(
        leading=leading, real=jnp.where(is_reported, real_root, jnp.nan), oscillatory=best.oscillatory
    )


def limit_of_fast_roots(function: Characteristic) -> tuple[Scalar, Scalar]:
    """The zero of `function.of_pulses`, or NaN, and the slope there. That is convex, so Newton's method finds it."""

    def newton(_: int, last: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        value, slope = jax.jvp(function.of_pulses, (last[0],), (jnp.ones(()),))
        return last[0] - value / slope, slope

    rate, slope = jax.lax.fori_loop(0, _MAX_ITERATIONS, newton, (jnp.zeros(()), jnp.zeros(())))
    return jnp.where(jnp.abs(rate) * function.timescale < _NEUTRAL_TOLERANCE, 0, rate), slope


def _starts(function: Characteristic, panels: int) -> Complex[Array, " starts"]:
    """Points on the real axis, and up the imaginary one to about one wave a panel."""
    unit = 1 / function.timescale
    # An exact tail can make the time scale far longer than the panels' span, but only that span makes fast roots.
    life = jnp.minimum(function.timescale, 2 * function.horizon.age)
    half_wave = np.pi / life
    rungs = np.arange(_FIRST_RUNG, 2 * panels, _RUNG_SPACING)
    return jnp.concatenate([_REAL_STARTS * unit, 1j * _SLOW_FREQUENCIES * unit, 1j * rungs * half_wave])


def _displaces(root: Complex[Array, ""], best: Complex[Array, ""], unit: Scalar) -> Bool[Array, ""]:
    """Whether the root lies right of the best so far, or ties with it and is slower, or is the first."""
    is_slower = root.imag < best.imag
    margin = jnp.where(is_slower, -_TIE_TOLERANCE, _TIE_TOLERANCE) * unit
    return jnp.isnan(best.real) | (root.real > best.real + margin)


def secant_root(function: Characteristic, start: Complex[Array, ""], wanted: Flag = True) -> Complex[Array, ""]:
    """A root in the upper half plane, or NaN, by the secant method with a limit on its steps.

    λₖ₊₁ = λₖ − F(λₖ) (λₖ − λₖ₋₁) / (F(λₖ) − F(λₖ₋₁)).
    """
    unit = 1 / function.timescale

    def continues(search: _Secant) -> Bool[Array, ""]:
        is_moving = search.step_length > _STEP_TOLERANCE * unit
        has_iterations = search.iterations < _MAX_ITERATIONS
        is_in_range = search.current.real > _LEFTMOST_SEARCH * unit
        return wanted & is_moving & has_iterations & is_in_range

    def iterate(search: _Secant) -> _Secant:
        current = search.current
        value = function(current)
        secant_step = value * (search.previous - current) / (value - search.previous_value)
        step = jnp.where(search.iterations == 0, _FIRST_STEP * unit, secant_step)
        length = magnitude(step)
        longest = jnp.maximum(_LONGEST_STEP * unit, -_LONGEST_RELATIVE_STEP * current.real)
        step = step * jnp.minimum(1, longest / length)
        return _Secant(
            previous=current,
            previous_value=value,
            current=jnp.where(length > 0, current + step, current),  # a step of zero cannot be scaled
            step_length=jnp.where(value == 0, 0, length),
            iterations=search.iterations + 1,
        )

    first = _Secant(
        previous=start,
        previous_value=jnp.asarray(0j),
        current=start,
        step_length=jnp.asarray(jnp.inf),
        iterations=jnp.zeros(()),
    )
    last = loop(continues, iterate, first)
    upper_root = last.current.real + 1j * jnp.abs(last.current.imag)
    return jnp.where(last.step_length <= _STEP_TOLERANCE * unit, upper_root, jnp.nan)
