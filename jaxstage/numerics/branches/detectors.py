"""Says what kind of point a located change is, and which other branch leaves it.

A detector is a function from a `Site` to a `Detection`. A new kind of point is one more in `DETECTORS`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...model.equations import Values
from ...results.categories import Kind
from ..equilibria.residual import Residual
from ..linalg import eigenvectors, jacobian, magnitude
from ..trees import Array, Flag, Number, choose
from .arclength import Seed
from .curve import PARAMETER, STATE, Curve, Frame
from .monitors import AMONG_ABSENT

# An eigenvalue is on the axis if it is within this share of the branch's own rates of it. A located point has it far
# nearer, unless it has jumped across at a kink.
_ON_AXIS = 1e-6
# An entry of an eigenvector that is under this share of the largest is rounding error: that stage does not invade.
_NEGLIGIBLE_ENTRY = 1e-9
# The first step from a branch point, in units of arclength. An invader's branch lies on another face, so the corrector
# cannot fall back onto the old one, and the step need only clear the distance at which a branch ends on a boundary.
_OFFSET_TO_NEW_FACE = 1e-5
# On the same face it can, so the step is longer.
_OFFSET_ON_SAME_FACE = 1e-3


class Located(NamedTuple):
    """A row at which a test function changes, and what the rest of its branch says."""

    z: Array
    present: Array
    monitor: Array  # the one that changes
    earlier: Array  # z a little before, on the branch
    later: Array
    growth_scale: Array  # the largest absolute growth on the branch


class Detection(NamedTuple):
    kind: Number  # `Kind.none` if the detector does not know the point
    frequency: Number
    departure: Seed  # of another branch
    ways: Number  # in which that is to be followed: 0 if there is none, 1 for its direction alone, or 2


class Site:
    """A located point, with the linear algebra that detectors share."""

    def __init__(self, curve: Curve, located: Located) -> None:
        self.curve = curve
        self.located = located
        self.z = located.z
        self.units = curve.frame.units(located.z)
        self.is_among_absent = located.monitor == AMONG_ABSENT

        block = curve.present ^ self.is_among_absent
        self.spectrum = curve.residual.system.spectrum(curve.residual, self.z[STATE], curve.values_at(self.z), block)
        self.law = self.spectrum.law
        # Among absent entries only a real crossing gives rise to anything with non-negative densities.
        to_steady = magnitude(self.spectrum.values - self.law.neutral)
        distances = jnp.where(self.is_among_absent, to_steady, jnp.abs(self.spectrum.growths))
        self.critical = self.spectrum.pick(-distances)
        self.frequency = self.law.frequency(self.critical)
        self.is_on_axis = distances.min() < _ON_AXIS * (located.growth_scale + self.frequency)

    @cached_property
    def null_vector(self) -> jax.Array:
        """Of the residual's Jacobian in the state, as a change of z in units of arclength."""
        residual, y, values = self.curve.residual, self.z[STATE], self.curve.values_at(self.z)
        scale = residual.scale(y, values)
        _, matrix = jacobian(lambda x: residual(x, values), y)
        _, vector = eigenvectors(matrix * scale / scale[:, None], jnp.zeros(()))
        return jnp.append(vector * scale, 0) / self.units

    def detection(self, holds: Flag, kind: Number, departure: Seed | None = None, ways: int = 0) -> Detection:
        nowhere = Seed(self.z, jnp.zeros_like(self.z), self.curve.present, 0.0)
        return Detection(jnp.where(holds, kind, Kind.none), self.frequency, departure or nowhere, ways)


def invasion(site: Site) -> Detection:
    """A transcritical point on a boundary: absent entries begin to grow, and their branch leaves along their mix."""
    mix = jnp.where(site.curve.free, 0, site.null_vector)
    mix = mix / mix[jnp.argmax(jnp.abs(mix))]
    mix = jnp.where(jnp.abs(mix) < _NEGLIGIBLE_ENTRY, 0, mix)
    holds = site.is_among_absent & site.is_on_axis & jnp.all(mix >= 0)
    departure = Seed(site.z, mix * site.units, site.curve.present | (mix[STATE] > 0), _OFFSET_TO_NEW_FACE)
    return site.detection(holds, Kind.branch, departure, ways=1)


def oscillation(site: Site) -> Detection:
    """A Hopf, flip or torus point: the eigenvalue that crosses has a frequency."""
    return site.detection(~site.is_among_absent & site.is_on_axis, site.law.oscillation(site.critical))


def fold(site: Site) -> Detection:
    """The parameter turns back. At a kink it may do so with no eigenvalue on the axis."""
    from_earlier = (site.z - site.located.earlier)[PARAMETER]
    to_later = (site.located.later - site.z)[PARAMETER]
    return site.detection(~site.is_among_absent & (from_earlier * to_later < 0), Kind.fold)


def crossing(site: Site) -> Detection:
    """A transcritical or pitchfork point within the face: a real eigenvalue crosses, and the branch goes straight on.

    The other branch is sought both ways along the part of the null vector that is normal to this one.
    """
    chord = (site.located.later - site.located.earlier) / site.units
    normal = site.null_vector - (site.null_vector @ chord) / (chord @ chord) * chord
    direction = jnp.where(site.curve.free, normal * site.units, 0)
    departure = Seed(site.z, direction, site.curve.present, _OFFSET_ON_SAME_FACE)
    return site.detection(~site.is_among_absent & site.is_on_axis, Kind.branch, departure, ways=2)


# The first that knows a point names it.
DETECTORS: tuple[Callable[[Site], Detection], ...] = (invasion, oscillation, fold, crossing)


def detect(residual: Residual, along: str, values: Values, frame: Frame, located: Located) -> Detection:
    site = Site(Curve(residual, along, values, located.present, frame), located)
    verdict = site.detection(False, Kind.none)
    for detector in reversed(DETECTORS):
        detection = detector(site)
        verdict = choose(detection.kind != Kind.none, detection, verdict)
    return verdict
