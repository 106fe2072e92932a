"""Says what kind of point a located change is, and which other branch leaves it.

A detector is a function from a `CriticalPoint` to a `Detection`. A new kind of point is one more in `DETECTORS`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ...model.tracing import Parts, Values
from ...results.categories import Kind
from ..arrays import Array, ComplexVector, Flag, Mask, Number, Scalar, Vector
from ..equilibria.residual import Residual
from ..equilibria.spectrum import Spectrum
from ..linalg import eigenvectors, jacobian, magnitude, norm
from ..trees import choose, loop
from .arclength import Seed
from .branch_tests import AMONG_ABSENT, AMONG_PRESENT, OF_FIRST_ENTRY, invasion_resolvent
from .curve import PARAMETER, STATE, Curve, Extended, Frame

# In place of a test function's index, for the last row of a branch that ends at a zero density.
AT_BOUNDARY = -1

# An eigenvalue is on the axis if it is within this share of the branch's own rates of it. A located point has it far
# nearer, unless it has jumped across at a kink.
_ON_AXIS = 1e-6
# One that has jumped is this many times as far. Where branches cross, a point is located less well than elsewhere.
_JUMP = 100
# A growth under this share of a frequency is zero but for rounding. The margin over an ulp is wide, since a centre's
# frequency may be far below the rates whose rounding errors make its growth.
_NEUTRAL = 1e-10
# An entry of an eigenvector that is under this share of the largest is rounding error: that stage does not invade.
_NEGLIGIBLE_ENTRY = 1e-9
# Densities vanish together if their distances to zero, along the chord, differ by less than this factor. One that falls
# as the square or the cube of another is within it, and one that stays positive is many orders of magnitude beyond it.
_TOGETHER = 100
# A density that makes up less than this share of the chord only tends to zero, and its end is the corrector's error.
_LEAST_SHARE_OF_CHORD = 1e-6
# An end this near the span's own, in units of arclength, is no point: a carrying capacity's span may well start at 0.
_AT_END_OF_SPAN = 1e-5
# The first step from a branch point, in units of arclength. An invader's branch lies on another face, so the corrector
# cannot fall back onto the old one, and the step need only clear the distance at which a branch ends on a boundary.
_OFFSET_TO_NEW_FACE = 1e-5
# On the same face it can, so the step is longer.
_OFFSET_ON_SAME_FACE = 1e-3


class Located(NamedTuple):
    """A row at which a test function changes or the branch ends, and what the rest of its branch says."""

    z: Extended
    present: Mask
    test_function: Int[Array, ""]  # the index of the one that changes, or AT_BOUNDARY
    earlier: Extended  # z a little before, on the branch
    later: Extended
    growth_scale: Scalar  # the largest absolute growth on the branch


class Detection(NamedTuple):
    kind: Number  # `Kind.none` if the detector does not know the point
    z: Extended
    frequency: Number
    departure: Seed  # of another branch
    directions: Number  # in which that is to be followed: 0 if there is none, 1 for its direction alone, or 2


class Critical(NamedTuple):
    """Of some of the eigenvalues, the one nearest the axis."""

    value: Complex[Array, ""]
    distance: Scalar
    crosses: Flag  # whether more of them are on the axis here than stay there along the branch


class CriticalPoint:
    """A located point, with the linear algebra that detectors share. The eigenvalues are its test function's."""

    def __init__(self, curve: Curve, located: Located) -> None:
        self.curve = curve
        self.located = located
        self.z = located.z
        self.units = curve.frame.units(located.z)
        self.law = curve.residual.system.growth_law
        self.is_among_present = located.test_function == AMONG_PRESENT
        self.is_among_absent = located.test_function >= AMONG_ABSENT

        def eigenvalues_at(z: Extended) -> tuple[ComplexVector, Vector]:
            block = curve.present ^ self.is_among_absent
            spectrum = curve.residual.system.spectrum(curve.residual, z[STATE], curve.values_at(z), block)
            return spectrum.values, spectrum.growths

        values, growths = jax.lax.map(eigenvalues_at, jnp.stack([located.z, located.earlier, located.later]))
        self.spectrum, self.earlier, self.later = (Spectrum(*pair, self.law) for pair in zip(values, growths))

    def _distances(self, spectrum: Spectrum, oscillating: bool) -> Vector:
        """From the axis, of the eigenvalues that oscillate or of those that do not. The others' are infinite."""
        oscillates = self.law.oscillation(spectrum.values) != Kind.none
        return jnp.where(oscillates == oscillating, jnp.abs(spectrum.growths), jnp.inf)

    @cached_property
    def neutral(self) -> Scalar:
        """The greatest growth that is only rounding error."""
        return _NEUTRAL * self.law.frequency(self.spectrum.pick(-self._distances(self.spectrum, oscillating=True)))

    def is_on_axis(self, distance: Float[Array, "..."], value: Complex[Array, "..."]) -> Bool[Array, "..."]:
        return distance < _ON_AXIS * (self.located.growth_scale + self.law.frequency(value))

    def critical(self, *, oscillating: bool) -> Critical:
        """Along a branch of centres a pair stays on the axis, and the changes that rounding makes are no crossing."""
        distances = self._distances(self.spectrum, oscillating)
        here = self.is_on_axis(distances, self.spectrum.values).sum()
        neighbours = self.earlier, self.later
        earlier, later = ((self._distances(each, oscillating) <= self.neutral).sum() for each in neighbours)
        return Critical(self.spectrum.pick(-distances), distances.min(), crosses=here > jnp.minimum(earlier, later))

    @cached_property
    def null_vector(self) -> Extended:
        """v with F_y v = 0, as a change of z in units of arclength."""
        residual, y, values = self.curve.residual, self.z[STATE], self.curve.values_at(self.z)
        scale = residual.scale(y, values)
        _, F_y = jacobian(lambda x: residual(x, values), y)
        _, vector = eigenvectors(F_y * scale / scale[:, None], jnp.zeros(()))
        return jnp.append(vector * scale, 0) / self.units

    def detection(self, holds: Flag, kind: Number) -> Detection:
        """Of a point that has no frequency, and that no other branch leaves."""
        nowhere = Seed(self.z, jnp.zeros_like(self.z), self.curve.present, offset=0.0)
        return Detection(jnp.where(holds, kind, Kind.none), self.z, frequency=0.0, departure=nowhere, directions=0)


def invasion(point: CriticalPoint) -> Detection:
    """A transcritical point on a boundary: absent entries begin to grow, and their branch leaves along their mix.

    Only a real eigenvalue, whose vector has one sign, gives rise to anything with non-negative densities. Where
    several species reach their thresholds at once, an entry's test function gives its species, and the block's all.
    """
    to_steady = point.law.exponent_change(
        jnp.asarray(point.law.neutral), magnitude(point.spectrum.values - point.law.neutral)
    )
    is_steady = point.is_on_axis(to_steady.min(), point.spectrum.pick(-to_steady))
    # Two steps of inverse iteration give the eigenvector, from the entry that crosses or else from all the absent ones.
    is_own = np.arange(len(point.curve.present)) == point.located.test_function - OF_FIRST_ENTRY
    resolvent = invasion_resolvent(point.curve, point.z)
    eigenvector = jnp.append(resolvent @ (resolvent @ jnp.where(is_own.any(), is_own, ~point.curve.present)), 0)
    eigenvector = eigenvector / eigenvector[jnp.argmax(jnp.abs(eigenvector))]
    eigenvector = jnp.where(jnp.abs(eigenvector) < _NEGLIGIBLE_ENTRY, 0, eigenvector)
    holds = point.is_among_absent & is_steady & jnp.all(eigenvector >= 0)
    face = _with_inflows(point, point.curve.present | (eigenvector[STATE] > 0))
    departure = Seed(point.z, eigenvector * point.units, face, _OFFSET_TO_NEW_FACE)
    return point.detection(holds, Kind.branch)._replace(departure=departure, directions=1)


def _with_inflows(point: CriticalPoint, present: Mask) -> Mask:
    """`present`, with every entry that they flow into. One that is fed only at crowding is not in the eigenvector."""
    system, values = point.curve.residual.system, point.curve.values_at(point.z)
    y = jnp.where(point.curve.present, point.z[STATE], _OFFSET_TO_NEW_FACE * point.units[STATE])

    def widened(state: tuple[Mask, Flag]) -> tuple[Mask, Flag]:
        face, _ = state
        is_filled = ~face & (system.change(jnp.where(face, y, 0), values) > 0)
        return face | is_filled, is_filled.any()

    first: tuple[Mask, Flag] = (present, point.is_among_absent)
    return loop(lambda state: state[1], widened, first)[0]


def oscillation(point: CriticalPoint) -> Detection:
    """A Hopf, flip or torus point: the eigenvalue that crosses has a frequency.

    It wins a tie with a real one. On a face that is the absent entries' filler, which is zero if the diagonal is.
    """
    critical, steady = point.critical(oscillating=True), point.critical(oscillating=False)
    is_nearest = critical.distance <= jnp.maximum(steady.distance, point.neutral)
    detection = point.detection(
        point.is_among_present & critical.crosses & is_nearest, point.law.oscillation(critical.value)
    )
    return detection._replace(frequency=point.law.frequency(critical.value))


def fold(point: CriticalPoint) -> Detection:
    """dλ/ds changes sign: the parameter turns back. At a kink it may do so with no eigenvalue on the axis."""
    from_earlier = (point.z - point.located.earlier)[PARAMETER]
    to_later = (point.located.later - point.z)[PARAMETER]
    return point.detection(point.is_among_present & (from_earlier * to_later < 0), Kind.fold)


def crossing(point: CriticalPoint) -> Detection:
    """A transcritical or pitchfork point within the face: a real eigenvalue crosses, and the branch goes straight on.

    The other branch is sought both ways along the part of the null vector that is normal to this one.
    """
    chord = (point.located.later - point.located.earlier) / point.units
    normal = point.null_vector - (point.null_vector @ chord) / (chord @ chord) * chord
    direction = jnp.where(point.curve.free, normal * point.units, 0)
    departure = Seed(point.z, direction, point.curve.present, _OFFSET_ON_SAME_FACE)
    holds = point.is_among_present & point.critical(oscillating=False).crosses
    return point.detection(holds, Kind.branch)._replace(departure=departure, directions=2)


def kink(point: CriticalPoint) -> Detection:
    """Eigenvalues jump over the axis, at a corner of the rates: a border collision.

    One entry's test function leaves this to its block's, which changes with it.
    """
    earlier, here, later = ((each.growths > 0).sum() for each in (point.earlier, point.spectrum, point.later))
    has_changed = (earlier != here) | (here != later)  # rounding decides which side the point itself is on
    is_off_axis = ~point.is_on_axis(jnp.abs(point.spectrum.growths) / _JUMP, point.spectrum.values).any()
    is_of_block = point.is_among_present | (point.located.test_function == AMONG_ABSENT)
    return point.detection(is_of_block & has_changed & is_off_axis, Kind.kink)


def collapse(point: CriticalPoint) -> Detection:
    """The branch runs into a smaller face, at the point to which its last rows extrapolate.

    As a rule that is an `invasion` seen from the other side. It is not seen there if the rates have no derivative on
    the smaller face, as where they depend on a ratio that becomes 0/0.
    """
    curve, located, system = point.curve, point.located, point.curve.residual.system
    chord = 2 * point.z - located.earlier - located.later  # at an end, one neighbour is the point itself
    is_falling = curve.present & system.densities & (chord[STATE] < 0)
    chords_to_zero = jnp.where(is_falling, -point.z[STATE] / chord[STATE], jnp.inf)
    vanishes = chords_to_zero < _TOGETHER * chords_to_zero.min()
    end = jnp.where(jnp.append(vanishes, False), 0, point.z + chords_to_zero.min() * chord)

    shares = jnp.abs(chord / point.units) / norm(chord / point.units)
    is_transversal = jnp.any(vanishes & (shares[STATE] > _LEAST_SHARE_OF_CHORD))
    is_inside = curve.frame.depth(end) > _AT_END_OF_SPAN
    # Where a constant harvest takes a density through zero, the smaller face holds no equilibrium to meet.
    flows = system.change(end[STATE], curve.values_at(point.z - chord))
    is_face = ~jnp.any(vanishes & (jnp.abs(flows) > 0))
    holds = (located.test_function == AT_BOUNDARY) & is_transversal & is_inside & is_face
    departure = Seed(end, np.eye(len(end))[-1], curve.present & ~vanishes, offset=0.0)
    return point.detection(holds, Kind.branch)._replace(z=end, departure=departure, directions=2)


# The first that knows a point names it.
DETECTORS: tuple[Callable[[CriticalPoint], Detection], ...] = (invasion, oscillation, fold, crossing, kink, collapse)


def detect(residual: Residual, along: str, values: Values, frame: Frame, located: Located) -> tuple[Detection, Parts]:
    """What the point is, and all that the model reports there."""
    point = CriticalPoint(Curve(residual, along, values, located.present, frame), located)
    verdict = point.detection(False, Kind.none)
    for detector in reversed(DETECTORS):
        detection = detector(point)
        verdict = choose(detection.kind != Kind.none, detection, verdict)
    return verdict, residual.system.observe(verdict.z[STATE], point.curve.values_at(verdict.z))
