"""What a solver must give: a step, its error estimate and its order. Step control is the integrator's job."""

from typing import NamedTuple, Protocol, runtime_checkable

from ....model.tracing import Parts
from ...arrays import Scalar
from ..fields import Evaluation, Field, Role


class StepRequest(NamedTuple):
    """A step of y' = field(t, y) from `t` to `t + h`. A state is a tuple of arrays, its parts."""

    field: Field
    t: Scalar
    h: Scalar
    y: Parts
    slope: Parts  # field(t, y), which the step before has computed
    tolerances: Parts  # the error allowed in each entry, for a stepper that iterates or pivots
    roles: tuple[Role, ...]  # of the parts, for a stepper that uses the structure of the Jacobian


class Step(NamedTuple):
    """The state at `t + h`, and an estimate of its error. A step that has failed has an infinite or NaN error."""

    y: Parts
    error: Parts
    neighbour: Evaluation | None = None  # another state at `t + h`, if there is one: with `y` it shows stiffness
    slopes: tuple[Parts, ...] = ()  # of the stages, from a stepper that can interpolate with them


@runtime_checkable
class Stepper(Protocol):
    """A one-step method with an error estimate.

    Equal steppers share compiled code, so one must be hashable and must not change: make it a frozen dataclass.
    """

    @property
    def name(self) -> str:
        """What a result's attributes call it."""

    @property
    def order(self) -> int:
        """The error estimate varies as the step size to this power."""

    @property
    def implicit(self) -> bool:
        """Whether it factorises the Jacobian, which takes room."""
        return False

    @property
    def iterates(self) -> bool:
        """Whether it solves for its stages by iteration, and so needs the field without the kink of clipping at 0."""
        return False

    @property
    def xla_only(self) -> bool:
        """Whether the fused back end is not to be tried."""
        return False

    def step(self, request: StepRequest) -> Step:
        """Take the step, whatever its error."""
