"""The characteristic equation of an age-structured equilibrium, and its rightmost roots."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.vitals import Values, Vitals
from ..linalg import jacobian, magnitude
from ..trees import choose, loop
from .life_table import PARTIAL, WEIGHTS, LifeTable, Panel

_REAL_STARTS = np.array([0.13, 3.1, -1.7, -4.3, -8.9, -14.3])  # in units of one over the time scale, as are these
_FARTHEST_REAL_ROOT, _LOST, _TIE = -18.0, -45.0, 2e-7
_ITERATIONS = 30


def _determinant(matrix: Any) -> jax.Array:
    """By Bird's (2011) method, which neither divides nor pivots."""
    product = matrix
    for _ in range(len(matrix) - 1):
        later = np.triu(np.ones(matrix.shape), 1) @ jnp.diagonal(product)
        product = (np.triu(np.ones(matrix.shape), 1) * product - np.eye(len(matrix)) * later) @ matrix
    return product[0, 0] * (-1) ** (len(matrix) - 1)


class Characteristic:
    """det(I - K(λ)), where K carries a disturbance exp(λt) of births and sizes once round the life cycle."""

    def __init__(self, vitals: Vitals, y: jax.Array, values: Values, warp: float = 0.0) -> None:
        table, self._births, self._size = LifeTable(vitals, y[1:], values, warp), y[0], vitals.size

        def keep(totals: jax.Array, start: jax.Array, panel: Panel, _: Any) -> Any:
            return totals + panel.totals, (start, panel, (start + panel.offsets) @ panel.amounts[:, 0])

        def tabulate(sizes: jax.Array) -> Any:
            hazard, totals, (starts, panels, ages) = table.walk(keep, jnp.zeros(vitals.size), sizes)
            mortality, amounts = table.tail(hazard, sizes)
            return (
                ages.sum() + (starts + panels.length) @ panels.offspring,
                panels,
                mortality,
                amounts,
                totals + amounts / mortality,
            )

        (ages, self._panels, self._mortality, self._tail, self.lifetime), slopes = jacobian(tabulate, y[1:])
        offspring = self.lifetime[0]
        # Crowding changes lifetime offspring at once through fertility, and later through survival. The walk in
        # `__call__` gives the second part at any λ, so the first is what is left of the whole at λ = 0.
        self._crowding = slopes[1].hazards, slopes[1].blow, slopes[2]
        self._direct = slopes[4][0] - self._life_cycle(jnp.zeros(()))[0, 1:]
        self.horizon = table.horizon
        generation = (ages + self._tail[0] / self._mortality * (self.horizon.age + 1 / self._mortality)) / offspring
        longest = jnp.where(self.horizon.is_exact, jnp.inf, self.horizon.age)
        self.timescale = jnp.where(offspring > 0, jnp.minimum(2.5 * generation, longest), self.horizon.age)

    def _life_cycle(self, rate: jax.Array) -> jax.Array:
        """Rows are births and sizes; columns, the cause: one more birth, or one more of a size, for each birth."""

        def step(carry: Any, item: tuple[Panel, Any, Any]) -> Any:
            (response, totals), (panel, hazards, blow) = carry, item
            lags = jnp.exp(-rate * jnp.append(panel.offsets, panel.length))
            leads = lags[:-1].conj() * (1 / (lags[:-1] * lags[:-1].conj()).real)
            deaths = jnp.column_stack([np.zeros((len(leads), 1)), hazards]) * leads[:, None]
            inside = lags[:-1, None] * (response - PARTIAL @ deaths)
            response = lags[-1] * (response - WEIGHTS @ deaths)
            totals = totals + panel.amounts.T @ inside + np.eye(self._size)[:, :1] * (panel.offspring * response)
            return (response - jnp.append(0, blow), totals), None

        first = np.eye(self._size, dtype=rate.dtype)[0], np.zeros((self._size,) * 2, rate.dtype)
        (response, totals), _ = jax.lax.scan(step, first, (self._panels, *self._crowding[:2]))
        response = response - jnp.append(0, self._crowding[2]) / self._mortality
        return totals + self._tail[:, None] * response / jnp.where(self._tail.any(), rate + self._mortality, 1)

    def __call__(self, rate: jax.Array) -> jax.Array:
        cycle = self._life_cycle(rate) + np.eye(self._size)[:, :1] * jnp.append(0, self._direct)
        value = _determinant(np.eye(self._size) - cycle * jnp.append(1, jnp.full(self._size - 1, self._births)))
        return value * jnp.where(self.horizon.is_exact, (rate + self._mortality) * self.timescale, 1)  # the tail's pole


class Roots(NamedTuple):
    """NaN where there is none."""

    leading: jax.Array
    real: jax.Array
    wave: jax.Array  # the rightmost that is not real


def _secant(function: Characteristic, start: jax.Array, wanted: Any) -> jax.Array:
    unit = 1 / function.timescale

    def step(state: Any) -> Any:
        old, old_value, new, _, count = state
        value = function(new)
        move = jnp.where(count == 0, -0.05 * unit, value * (old - new) / (value - old_value))
        size = magnitude(move)
        move = move * jnp.minimum(1, jnp.maximum(2 * unit, -0.3 * new.real) / size)
        return new, value, jnp.where(size > 0, new + move, new), jnp.where(value == 0, 0, size), count + 1

    def going(state: Any) -> jax.Array:
        return wanted & (state[3] > 1e-9 * unit) & (state[4] < _ITERATIONS) & (state[2].real > _LOST * unit)

    *_, root, size, _ = loop(going, step, (start, 0j, start, jnp.inf, 0.0))
    return jnp.where(size <= 1e-9 * unit, root.real + 1j * jnp.abs(root.imag), jnp.nan)


def rightmost(function: Characteristic, panels: int, wanted: Any = True) -> Roots:
    """Secant searches from the real axis, and from the imaginary one as far up as the panels resolve."""
    unit = 1 / function.timescale
    spacing = np.pi / jnp.minimum(function.timescale, 2 * function.horizon.age)
    starts = jnp.concatenate(
        [_REAL_STARTS * unit, 1j * np.array([0.7, 2.1]) * unit, 1j * np.arange(1.1, 2 * panels, 1.3) * spacing]
    )

    def beats(root: jax.Array, best: jax.Array) -> jax.Array:
        slower = root.imag < best.imag
        return jnp.isnan(best.real) | (root.real > best.real + jnp.where(slower, -_TIE, _TIE) * unit)

    def search(best: tuple[jax.Array, jax.Array], start: jax.Array) -> Any:
        root = _secant(function, start, wanted)
        root = jnp.where(jnp.abs(root.real) < 1e-11 * (unit + root.imag), 1j * root.imag, root)
        is_real, is_wave = root.imag < 1e-7 * unit, root.imag >= 1e-7 * unit
        real = choose(is_real & beats(root, best[0]), root.real + 0j, best[0])
        return (real, choose(is_wave & beats(root, best[1]), root, best[1])), None

    none = jnp.asarray(jnp.nan + 0j)
    (real, wave), _ = jax.lax.scan(search, (none, none), starts)
    leading = jnp.where(jnp.isnan(real.real) | (wave.real > real.real), wave, real)
    return Roots(
        leading, jnp.where((real.real > _FARTHEST_REAL_ROOT * unit) | (leading == real), real.real, jnp.nan), wave
    )


def newton_step(function: Characteristic, root: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The step, and the slope."""
    value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
    return -value / slope, slope
