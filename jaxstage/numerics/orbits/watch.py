"""Follows a member for a stretch, and says whether it has settled on an equilibrium or seems to cycle."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...model.equations import Values
from ...status import OK, UNDERFLOW
from ..equilibria import roots
from ..equilibria.balance import Balance
from ..integrate.motion import Control, Motion, System
from ..linalg import norm, solve
from ..trees import larger, loop, smaller
from .returns import GONE, RARE, Return, Section

UNBOUNDED = 1e30  # times the largest initial value, or 1
_NEAR, _AT = 1e-2, 1e-5
_STIFF_SPREAD = 1e3  # between the fastest state's turnover and the slowest's


class Stretch(NamedTuple):
    """What one stretch leaves for the next."""

    y: Any
    h: Any
    low: Any
    high: Any  # of the absolute value
    peak: Any  # over all stretches
    amplitude: Any
    bound: Any  # the farthest from its equilibrium that the next stretch may be, if it converges as the eigenvalues say


def watch(balance: Balance, implicit: bool, control: Control, values: Values, last: Stretch, steps: jax.Array) -> Any:
    equations = balance.equations
    motion = Motion(System.of(equations, values), control, implicit)
    start = motion.start(equations.unflatten(last.y), last.h)
    rare = (last.y if balance.discrete else last.high) < RARE * last.peak
    section = Section(balance, start, last.peak, rare, last.amplitude)
    ceiling = UNBOUNDED * larger(balance.typical(values).max(), 1.0)

    def onward(state: Any) -> Any:
        old, low, high, best, count = state
        new = motion.step(old, control.end)
        y = equations.flatten(new.y)
        return new, smaller(y, low), larger(y, high), section.update(best, old, new), count + 1

    def going(state: Any) -> jax.Array:
        point, low, high, _, count = state
        return (count < steps) & (point.t < control.end) & (point.status == OK) & (norm(high - low) < ceiling)

    end, low, high, best, _ = loop(going, onward, (start, last.y, last.y, Return.none(balance.size), 0.0))
    y, size = equations.flatten(end.y), larger(jnp.abs(low), jnp.abs(high))
    peak = larger(size, last.peak)
    scale = jnp.where(balance.densities, size, peak) + GONE
    amplitude = jnp.where(size < RARE * peak, 1e-9, (high - low) / scale).max() + 1e-12
    root, growth, distance, attracts = _equilibrium(balance, values, y, last.y, (low, high), scale)
    settled = attracts & ((distance < _AT) | ((distance < _NEAR) & (distance < last.bound)))
    bound = jnp.where(attracts, distance * jnp.exp(growth * end.t / 2), 0)
    status = end.status
    if balance.discrete:  # a map can underflow in one step, to a zero that the true density would grow back from
        lost = balance.densities & (high == 0) & (peak > 0)
        status = jnp.where(settled & lost.any() & (balance.spectrum(root, values, lost).growth > 0), UNDERFLOW, status)
    turnover = jnp.abs(balance.linearised(y, values)).sum(1)
    return dict(
        stretch=Stretch(y, last.h if balance.discrete else end.h, low, size, peak, amplitude, bound),
        status=status,
        elapsed=end.t,
        stiff=False if balance.discrete else (end.stiffness > 20) & (turnover.max() > _STIFF_SPREAD * turnover.min()),
        unbounded=(norm(high - low) >= ceiling) | ((end.status != OK) & (size.max() > 1e-22 * ceiling)),
        settled=settled & (status == OK),
        attracts=attracts,
        growth=growth,
        seen=balance.observe(root, values),
        best=best,
    )


def _equilibrium(
    balance: Balance, values: Values, y: jax.Array, began: jax.Array, extremes: Any, scale: jax.Array
) -> Any:
    """The nearby equilibrium, its growth, the stretch's greatest distance from it, and whether it attracts."""
    low, high = extremes
    live = (high > 0) | ~balance.densities  # what is exactly zero stays so, whether or not it could invade

    def newton(state: Any) -> Any:
        x, _, count = state
        rates, matrix, _ = roots.relative(balance, values, live, x, scale)
        move = jnp.where(norm(rates) == 0, 0, solve(matrix, rates))
        return x - move * scale, norm(move), count + 1

    root, size, _ = loop(lambda s: (s[1] > 1e-9) & (s[2] < 7), newton, (y, 1.0, 0.0))
    vanishing = balance.densities & ((jnp.abs(root) < 1e-9 * scale) | (high < GONE))
    root = jnp.where(vanishing, 0, root)
    growth = balance.spectrum(root, values, live | ~live.any()).growth
    own_scale = jnp.where(balance.densities, root, scale)
    distance = jnp.where(vanishing, 0, larger(high - root, root - low) / own_scale).max()
    # On the way to zero the rates must be linear at every size, or the density could come to rest in between.
    expected = jax.jvp(lambda x: balance.change(x, values), (root,), (jnp.where(vanishing, y, 0),))[1]

    def bend(state: Any) -> Any:
        share, worst = state
        rates = balance.change(jnp.where(vanishing, share * y, root), values) / share
        return share / 4, larger(jnp.where(vanishing & (y > GONE), jnp.abs(rates - expected) / y, 0).max(), worst)

    bent = loop(lambda s: (s[0] * larger(y.max(), 1.0) > 1e-18) & (vanishing & live).any(), bend, (1.0, 0.0))[1]
    margin = -jnp.expm1(growth) if balance.discrete else -growth
    falling = jnp.all(~vanishing | (y <= began) | (y < GONE)) & (bent <= 0.3 * jnp.abs(margin))
    found = (size <= 1e-9) & jnp.all(~balance.densities | (root >= 0)) & roots.holds(balance, values, ~vanishing, root)
    neutral = ((growth == 0) & (distance < 1e-12) & ~(vanishing & live).any()) | ~live.any()
    return root, growth, distance, found & falling & ((growth < 0) | neutral)
