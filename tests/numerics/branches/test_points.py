"""One branch from a given seed: the steps locate each change, and the detectors name it, as closed forms say."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from jaxstage.engine import Kernel, Runner
from jaxstage.model.base import defaults
from jaxstage.numerics.branches import arclength, detectors
from jaxstage.numerics.branches.curve import Frame
from jaxstage.numerics.equilibria.residual import Residual
from jaxstage.results.categories import Kind
from jaxstage.systems.kinds import plans_of


@js.ode(state=dict(N=1.0), params=dict(H=0.0))
def harvest(t, y, p):
    return dict(N=y.N * (1 - y.N) - p.H)


@js.ode(state=dict(x=1.0, v=1.0), params=dict(a=1.5, b=1.0))
def brusselator(t, y, p):
    return dict(x=p.a - (p.b + 1) * y.x + y.x**2 * y.v, v=p.b * y.x - y.x**2 * y.v)


@js.discrete(state=dict(N=1.0), params=dict(r=1.0))
def ricker(t, y, p):
    return dict(N=p.r * y.N * jnp.exp(-y.N))


@js.discrete(state=dict(now=0.5, before=0.5), params=dict(r=1.5))
def delayed_logistic(t, y, p):
    return dict(now=p.r * y.now * (1 - y.before), before=y.now)


class Branch:
    """A batch of one member, followed towards higher values of the parameter."""

    def __init__(self, model, along, span, z):
        self.static = Residual(plans_of(model, "continuation").system), along
        values = {name: value[None] for name, value in defaults(model).items()}
        self.arguments = values, Frame(*map(float, span), np.full((1, len(z) - 1), 0.1))
        self.seed = arclength.Seed(np.array([z]), np.eye(len(z))[-1:], np.array([z[:-1]]) != 0, np.zeros(1))

    def steps(self, count, progress=None):
        start = progress or arclength.at_seeds(self.static[0], self.seed)
        kernel = Kernel(arclength.follow, self.static)
        progress, rows = Runner("fused")(kernel, *self.arguments, self.seed, start, items=np.arange(count))
        return progress, jax.tree.map(lambda column: column[rows.found], rows)

    def only_point(self):
        _, rows = self.steps(500)
        ((row, monitor),) = np.argwhere(rows.changed)
        scale = np.abs(rows.growth).max()
        located = detectors.Located(
            rows.z[[row]], self.seed.present, monitor, rows.z[[row - 2]], rows.z[[row + 2]], scale
        )
        detection, _ = Runner("fused")(Kernel(detectors.detect, self.static), *self.arguments, located)
        return rows.z[row], jax.tree.map(lambda column: column[0], detection)


@pytest.mark.parametrize(
    ("model", "along", "span", "seed", "kind", "place", "frequency"),
    [
        (harvest, "H", (0, 1), [0.9, 0.09], Kind.fold, [0.5, 0.25], 0),
        (brusselator, "b", (1, 5), [1.5, 1.0, 1.5], Kind.hopf, [1.5, 3.25 / 1.5, 3.25], 1.5),
        (ricker, "r", (2, 10), [1.0, np.e], Kind.flip, [2, np.e**2], np.pi),
        (ricker, "r", (0.2, 2), [0.0, 0.5], Kind.branch, [0, 1], 0),
        (delayed_logistic, "r", (1.2, 2.2), [1 / 3, 1 / 3, 1.5], Kind.torus, [0.5, 0.5, 2], np.pi / 3),
    ],
)
def test_a_point_is_located_and_named(model, along, span, seed, kind, place, frequency):
    z, detection = Branch(model, along, span, seed).only_point()
    assert detection.kind == kind
    np.testing.assert_allclose([*z, detection.frequency], [*place, frequency], atol=1e-10)
    assert detection.directions == (kind == Kind.branch)


def test_an_invader_leaves_into_its_own_face():
    _, detection = Branch(ricker, "r", (0.2, 2), [0.0, 0.5]).only_point()
    assert detection.departure.present.all()
    assert np.sign(detection.departure.direction).tolist() == [1, 0]


def test_a_branch_stops_at_the_end_of_the_span():
    progress, rows = Branch(ricker, "r", (2, 10), [1.0, np.e]).steps(500)
    assert progress.outcome == arclength.ENDED
    np.testing.assert_allclose(rows.z[-1], [np.log(10), 10], rtol=1e-11)
    np.testing.assert_allclose(rows.z[:, 0], np.log(rows.z[:, 1]), rtol=1e-13)


def test_a_branch_goes_on_from_its_progress_as_if_it_had_not_paused():
    branch = Branch(harvest, "H", (0, 1), [0.9, 0.09])
    paused, first = branch.steps(7)
    _, rest = branch.steps(500, paused)
    assert paused.outcome == arclength.RUNNING
    np.testing.assert_array_equal(np.vstack([first.z, rest.z]), branch.steps(500)[1].z)
