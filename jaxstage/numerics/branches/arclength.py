"""Pseudo-arclength continuation (Keller 1977) of one branch of equilibria.

A bifurcation is where the number of unstable eigenvalues changes, so a neutral saddle is never taken for one. It is
located by bisection, and becomes a point of the branch, so two in one step are both found.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Values
from ..equilibria.residual import Residual
from ..linalg import Factors, eigenvectors, jacobian, magnitude, norm, restricted
from ..trees import choose, first_status, larger, loop, smaller

_LONGEST_STEP, _SHORTEST_STEP, _LOCATED = 0.02, 1e-9, 1e-13
_STRAIGHT = 0.985  # the cosine of the largest turn in one step
RUNNING, ENDED, CLOSED = 0.0, 1.0, 2.0


class Frame(NamedTuple):
    """The span of the parameter, and the size below which each state's changes stop being relative."""

    low: Any
    high: Any
    floor: Any


def metric(frame: Frame, z: Any, xp: Any = jnp) -> Any:
    """The units of arclength at z, which is the state followed by the parameter."""
    width = frame.high - frame.low
    along = xp.where(frame.low > 0, xp.minimum(width, 5 * xp.abs(z[-1:])), width)
    return xp.concatenate([4 * (xp.abs(z[:-1]) + frame.floor), along])


class Place(NamedTuple):
    z: jax.Array
    direction: jax.Array
    counts: jax.Array  # the unstable eigenvalues among the present entries and among the absent; and being off the span
    margins: jax.Array  # how near the axis the nearest of each is
    growth: jax.Array
    found: jax.Array


def _correct(
    residual: Residual, along: str, values: Values, present: Any, frame: Frame, old: Place, length: Any
) -> Place:
    scale, kept = metric(frame, old.z), jnp.append(present, True)
    tangent = old.direction / scale
    tangent = tangent * jax.lax.rsqrt(tangent @ tangent)

    def newton(state: Any) -> Any:
        z, _, _, count = state
        rates, matrix = jacobian(lambda z: residual(z[:-1], {**values, along: z[-1]}), z)
        factors = Factors(restricted(jnp.vstack([matrix * scale, tangent]), kept, 1.0))
        move = jnp.where(kept, factors.solve(jnp.where(kept, jnp.append(rates, 0), 0)), 0)
        turned = jnp.where(kept, factors.solve(np.eye(len(z))[-1]), 0)
        return z - move * scale, turned, norm(move), count + 1

    guess = old.z + length * tangent * scale
    z, turned, size, _ = loop(lambda s: (s[2] > 1e-11) & (s[3] < 8), newton, (guess, tangent, 1.0, 0.0))
    y, moved = z[:-1], {**values, along: z[-1]}
    blocks = jnp.stack([present, ~present])
    growths = jax.lax.map(lambda among: residual.system.spectrum(residual, y, moved, among).growths, blocks)
    growths = jnp.where(blocks.any(1)[:, None], growths, -jnp.inf)
    counts = jnp.append((growths > 0).sum(1), (z[-1] < frame.low) | (z[-1] > frame.high)).astype(float)
    margins = jnp.where(jnp.abs(growths) > 1e-90, jnp.abs(growths), jnp.inf).min(1)
    found = (size < 1e-9) & jnp.all((y > 0) | ~present | ~residual.system.densities) & ~jnp.isnan(growths.max())
    found &= jnp.all(present | (residual.system.change(y, moved) == 0)) & (residual.system.validity(y, moved) == 0)
    return Place(z, turned * scale, counts, margins, growths.max(), found)


def _cosine(a: jax.Array, b: jax.Array) -> jax.Array:
    return a @ b * jax.lax.rsqrt((a @ a) * (b @ b))


def trace(
    residual: Residual, along: str, values: Values, present: Any, frame: Frame, seed: Any, direction: Any, offset: Any
) -> Any:
    """A stream with a row for each point. The first lies `offset` from the seed, which lets it leave a branch point."""

    def step(carry: Any, index: jax.Array) -> Any:
        old, length, state = carry
        scale, is_first = metric(frame, old.z), index == 0

        def search(s: Any) -> Any:
            """Shorten the step until it succeeds; then, if the counts have changed, close in on the first change."""
            trial, below, above, best, _ = s
            new = _correct(residual, along, values, present, frame, old, trial)
            bisecting, same = above < jnp.inf, jnp.all(new.counts == old.counts) | is_first
            near = norm((new.z - old.z) / scale) < 2 * len(scale) ** 0.5 * trial
            smooth = near & (_cosine(new.direction / scale, old.direction / scale) > _STRAIGHT)
            # A kink never smooths.
            usable = new.found & (smooth | bisecting | is_first | (trial < 100 * _SHORTEST_STEP))
            below, above = jnp.where(usable & same, trial, below), jnp.where(usable & ~same, trial, above)
            best = choose(usable & (~same | ~bisecting), new, best)
            done = jnp.where(
                usable, (same & ~bisecting) | (above - below < _LOCATED), bisecting | (trial < _SHORTEST_STEP)
            )
            return jnp.where(usable, (below + above) / 2, trial / 2), below, above, best, done

        nowhere = old._replace(found=jnp.asarray(False))
        _, below, above, new, _ = loop(lambda s: ~s[4], search, (length, 0.0, jnp.inf, nowhere, state != RUNNING))
        located, taken = above < jnp.inf, jnp.where(above < jnp.inf, above, below)
        # Where branches cross, the tangent is undefined: keep the last one.
        crossing = located & (_cosine(new.direction / scale, old.direction / scale) < 0.9) & (taken > 1e-6)
        new = new._replace(direction=jnp.where(crossing, old.direction, new.direction))

        # The next step stops short of a zero density, and only just passes an eigenvalue's predicted crossing.
        y, velocity = new.z[:-1], new.direction / jnp.sqrt(jnp.sum((new.direction / scale) ** 2))
        room = jnp.where(present & residual.system.densities & (velocity[:-1] < 0), -y / velocity[:-1], jnp.inf).min()
        closing = jnp.where(new.margins < old.margins, new.margins / (old.margins - new.margins), jnp.inf).min()
        wary = jnp.where(
            located | is_first, 1e-3, larger(smaller(1.3 * closing, 2.0) * taken, smaller(2 * taken, 1e-4))
        )
        length = smaller(smaller(wary, _LONGEST_STEP), 0.8 * room)

        unit = metric(frame, seed)
        before, after, heading = (old.z - seed) / unit, (new.z - seed) / unit, direction / unit
        closed = (index > 3) & (before @ heading < 0) & (after @ heading >= 0) & (after @ after < (2 * taken) ** 2)
        endless = jnp.any(jnp.abs(y) > 1e7 * (jnp.abs(seed[:-1]) + frame.floor))
        # On the way to infinity the parameter may stall within rounding error of an asymptote.
        endless |= ~located & (taken > 1e-3) & (jnp.abs(new.z - old.z)[-1] < 1e-7 * taken * scale[-1])
        ended = ~new.found | (new.counts[2] > 0) | ((room < 1e-6) & ~is_first) | endless
        state = first_status((state != RUNNING, state), (ended, ENDED), (closed, CLOSED), default=RUNNING)
        seen = residual.system.observe(y, {**values, along: new.z[-1]})
        changed = located & (new.counts[:2] != old.counts[:2])
        return (new, length, state), dict(z=new.z, seen=seen, growth=new.growth, found=new.found, changed=changed)

    first = Place(seed, direction, jnp.zeros(3), jnp.zeros(2), jnp.zeros(()), jnp.asarray(True))
    return (first, offset, jnp.asarray(RUNNING)), step, lambda carry: carry[2]


def critical(
    residual: Residual, along: str, values: Values, present: Any, z: jax.Array, among_absent: jax.Array
) -> Any:
    """The eigenvalue that is crossing at a located point, and the direction in which another branch may leave it."""
    y, moved = z[:-1], {**values, along: z[-1]}
    spectrum = residual.system.spectrum(residual, y, moved, present ^ among_absent)
    # Only a real crossing among absent states gives rise to anything with non-negative densities.
    steady = magnitude(spectrum.values - spectrum.law.neutral)
    nearness = jnp.where(among_absent, steady, jnp.abs(spectrum.growths))
    value, scale = spectrum.pick(-nearness), residual.scale(y, moved)
    matrix = jacobian(lambda x: residual(x, moved), y)[1] * scale / scale[:, None]
    vector = eigenvectors(matrix, jnp.zeros(()))[1]
    return dict(
        nearness=nearness.min(),
        real=value.real,
        imag=value.imag,
        frequency=spectrum.law.frequency(value),
        vector=vector * scale,
    )
