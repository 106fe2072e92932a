"""The detector of cycles: single shooting, which is Newton's method on the return map, and Floquet multipliers.

Densities move in their logarithms, so that a cycle with a deep trough is solved as well as any other. Newton's method
has converged when the square of its move, which is the error that it leaves, is under the error of the lap.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...model.tracing import Values
from ...status import OK
from ..arrays import Code, Flag, Number, Scalar, Vector, Verdict
from ..disturbances import Disturbances
from ..dynamical import Dynamical
from ..equilibria.residual import Residual
from ..floquet import Multipliers, Transition, floquet, monodromy
from ..flow_map import FlowMap, flow_map
from ..integrate.control import Control
from ..integrate.state import State
from ..integrate.underflow import HELD_AT
from ..linalg import norm, restricted, solve
from ..protocols import Flow, Monitor, StepInfo, Update
from ..trees import larger, loop
from .attractor_point import sizes_of
from .recurrence import ReturnMap
from .returns import Return
from .window import NEGLIGIBLE, Window

# From a near return Newton needs three or four laps. If it needs more than this, the trajectory is not near a cycle.
_MOST_LAPS = 7
# A small cycle needs a tolerance in proportion to its amplitude, but none can be under some dozens of ulp.
TIGHTEST_RTOL = 1e-14
# A return within this share of the period shows that the lap went round the cycle twice or more.
_EARLY = 0.75
# Newton is lost if it would move an entry by this share of the amplitude on average, or the period by this share.
_LOST = 0.3
# Sliding by s along the tangent leaves a gap of about s² / amplitude, which is allowed for with this margin.
_CURVATURE_MARGIN = 10
# The trajectory is bound for the cycle only if the return map is close to linear between them. So the cycle must be
# within the first share of the amplitude, and Newton's first step must miss it by under the second share of the way,
# or by under the third of the amplitude, which is what a section's resolution explains.
_FARTHEST, _TOLERATED_MISS, _HARMLESS_MISS = 0.3, 0.25, 1e-4
# The cycle must span this share of the amplitude, and more than rounding error. Otherwise Newton has shrunk a spiral
# onto its equilibrium.
_LEAST_REACH, _NO_REACH = 0.1, 1e-9


class Cycle(NamedTuple):
    status: Code  # of the last lap
    confirmed: Verdict
    attracts: Verdict  # if not, it is neutral, and the trajectory is on it
    y: Vector  # a point on it
    period: Scalar
    period_error: Scalar  # about what the error of a step does to it
    lyapunov: Scalar
    distance: Scalar  # from the trajectory to that point, in units of the amplitude
    early_return: Return  # the closest within the period, which shows a shorter one


class _Shot(NamedTuple):
    """An iterate of Newton's method, with the verdict of the lap before it."""

    cycle: Cycle
    first_iterate: Vector
    laps: Number
    converged: Flag


class _NewtonStep(NamedTuple):
    dy: Vector  # of the start, in relative terms
    dT: Scalar
    gap: Scalar  # ‖r‖, by which the lap misses its start on the section
    slide: Scalar  # how far its end had to move along the orbit to reach the section
    period_error: Scalar


class _Reach(Monitor[Number]):
    """How far the orbit has gone from its start, in units of some sizes."""

    def __init__(self, y0: Vector, sizes: Vector) -> None:
        self._y0, self._sizes = y0, sizes

    def init(self, flow: Flow, state: State) -> Number:
        return 0.0

    def update(self, flow: Flow, record: Number, step: StepInfo) -> Update[Number]:
        return Update(larger(norm((flow.dynamics.flat_states(step.arrival.y) - self._y0) / self._sizes), record))


class _Shooting:
    def __init__(self, residual: Residual[Dynamical], control: Control, values: Values, near: Window) -> None:
        self.residual, self.system, self.values, self.near = residual, residual.system, values, near
        densities = self.system.densities
        self.present = (near.y != 0) | ~densities  # on the cycle
        self.live = (near.high > 0) | ~densities  # on the trajectory, and so able to invade the cycle
        # Those that never rose from where dying densities are held cannot. Following them might take all the steps.
        self.live &= self.present | jnp.any(~self.present & (near.high > HELD_AT))
        self.logarithmic = self.present & densities
        self.sizes = sizes_of(near.peak)
        self.amplitude = jnp.minimum(near.amplitude, 1)
        self.control = control._replace(rtol=larger(control.rtol * self.amplitude, TIGHTEST_RTOL))

    def units(self, y: Vector) -> Vector:
        return jnp.where(self.logarithmic, y, self.sizes)

    def _lap(self, y0: Vector, T: Scalar) -> FlowMap:
        """With a tangent for each live entry. Its records are the early return and the reach."""
        system, near = self.system, self.near
        disturbances = Disturbances.of_entries(self.units(y0) * self.live, self.sizes, is_mode=~self.present)
        section = system.recurrence.section(system.densities, y0, near.peak, False, self.amplitude, _EARLY * T)
        reach = _Reach(y0, jnp.where(self.live, jnp.where(system.densities, near.high, near.peak), 1) + NEGLIGIBLE)
        return flow_map(
            system,
            ((),),
            self.control._replace(end=T),
            self.values,
            y0,
            disturbances,
            near.h,
            conserving=self.residual,
            monitors=[section, reach],
        )

    def _newton_step(self, y0: Vector, phi: FlowMap, mu: Multipliers) -> _NewtonStep:
        """Solve (I − M) δy = r on the section, where r = φ(y₀, T) − y₀ and M = ∂φ/∂y₀ are in relative terms.

        If 1 may be a multiplier, I − M may be singular, as in a family of neutral cycles. Then δy = 0, provided that
        the lap's error and the orbit's curvature explain r.
        """
        units = self.units(phi.y)
        gaps, f = jnp.where(self.logarithmic, jnp.log(phi.y / y0), (phi.y - y0) / units), phi.dy_dT / units
        r, M, dT, dT_dy0 = ReturnMap.of(gaps, phi.dy_dy0 / units[:, None], f)
        gap, slide = norm(r), norm(dT * f)
        is_explained = gap < phi.errors.y + _CURVATURE_MARGIN * slide**2 / self.amplitude
        may_be_family = jnp.any(self.present & mu.is_neutral & (mu.phase.real > 0))
        dy = solve(restricted(np.eye(len(y0)) - M, self.present, 1.0), r)
        dy = jnp.where((is_explained & may_be_family) | (gap == 0), 0, dy)
        dT += jnp.where(self.present, dT_dy0 * dy, 0).sum()
        return _NewtonStep(dy, dT, gap, slide, period_error=norm(dT_dy0 * self.present) * self.control.rtol)

    def shoot(self, old: _Shot) -> _Shot:
        """One lap, one step of Newton's method, and the verdict on the cycle so far."""
        n, amplitude, y0, T = self.system.size, self.amplitude, old.cycle.y, old.cycle.period
        phi = self._lap(y0, T)
        (early_return, reach), units, error = phi.records, self.units(phi.y), phi.errors.y
        transition = Transition.of(phi, self.present, units, phi.f0 / self.units(y0), phi.dy_dT / units)
        mu = floquet(monodromy(transition.alone), self.live)
        dy, dT, gap, slide, period_error = self._newton_step(y0, phi, mu)
        y = jnp.where(self.logarithmic, y0 * jnp.exp(dy), y0 + dy * self.units(y0))

        # The step leaves an error of about ‖δy‖² / amplitude, which must be under the lap's own.
        tolerance = jnp.sqrt(error / amplitude)
        converged = (larger(norm(dy), slide) < tolerance * amplitude) & (jnp.abs(dT) < tolerance * T + period_error)
        # A gap blurs the multipliers, so one that is still undecided needs the lap to close.
        converged &= mu.attracts | mu.repels | (gap + slide < error)
        is_modest = (norm(dy) < _LOST * n * amplitude) & (jnp.abs(dT) < _LOST * T)
        is_lost = (phi.status != OK) | ~is_modest | jnp.any(~self.present & (phi.y != 0))

        # Whether the trajectory is bound for this cycle, and that is no equilibrium.
        first_iterate = jnp.where(old.laps == 0, y, old.first_iterate)
        distance, first_miss = (norm((y - x) / self.units(y)) / amplitude for x in (self.near.y, first_iterate))
        is_bound = (distance < _FARTHEST) & (first_miss < _TOLERATED_MISS * distance + _HARMLESS_MISS)
        moves = reach > _LEAST_REACH * amplitude + _NO_REACH
        stays = mu.attracts | (~mu.repels & (distance < tolerance))
        log_multiplier = jnp.where(mu.attracts | mu.repels, mu.log_modulus.max(), 0)
        cycle = Cycle(
            status=phi.status,
            confirmed=converged & ~is_lost & is_bound & moves & stays,
            attracts=mu.attracts,
            y=y,
            period=T + dT,
            period_error=period_error,
            lyapunov=jnp.asarray(self.system.recurrence.cycle_exponent(log_multiplier, T), float),
            distance=distance,
            early_return=early_return._replace(normal=()),
        )
        return _Shot(cycle, first_iterate, jnp.where(is_lost, _MOST_LAPS, old.laps + 1), converged)


def confirm_cycle(
    residual: Residual[Dynamical], control: Control, values: Values, near: Window, period: Scalar
) -> Cycle:
    """Solve for a cycle of about that period close to `near.y`, in which any fading entries have been set to zero.

    It is confirmed if it is the one that the trajectory is bound for.
    """
    no, zero = np.zeros((), bool), np.zeros(())
    guess = Cycle(np.asarray(OK), no, no, near.y, period, zero, zero, zero, Return.none(len(near.y)))
    shoot = _Shooting(residual, control, values, near).shoot
    return loop(lambda shot: ~shot.converged & (shot.laps < _MOST_LAPS), shoot, _Shot(guess, near.y, 0.0, False)).cycle
