"""A closed system has a family of equilibria, of which one has the initial total."""

import numpy as np
import pytest

import jaxstage as js
from jaxstage.engine import Kernel, Runner
from jaxstage.model.base import defaults
from jaxstage.numerics.equilibria.roots import find_root
from jaxstage.numerics.equilibria.verification import is_equilibrium
from jaxstage.status import NOT_FOUND, OK
from jaxstage.systems.kinds import plans_of


@js.ode(state=dict(N=3.0, P=1.0), params=dict(quota=2.0, m=0.5, leak=0.0))
def pond(t, y, p):
    """Without a leak N + quota·P is constant, and algae persist at N = m."""
    growth = (y.N - p.m) * y.P
    return dict(N=-p.quota * growth - p.leak * y.N, P=growth)


def members(**changed):
    columns = np.broadcast_arrays(*map(np.atleast_1d, {**defaults(pond), **changed}.values()))
    return {name: column.astype(float) for name, column in zip(defaults(pond), columns)}


def residual_of(values):
    return plans_of(pond, "equilibrium").residuals(values).usual


@pytest.mark.parametrize(("leak", "count"), [([0, 0], 1), ([1e-6, 1e-6], 0), ([0, 0.1], 0)])
def test_a_total_counts_only_if_every_member_conserves_it(leak, count):
    assert len(residual_of(members(leak=leak)).redundant) == count


def examine(residual, values, y):
    everything = np.ones(2, bool)
    root = find_root(residual, values, everything)
    growth = residual.system.stability(residual, root.y, values).measures["growth"]
    return residual.totals(values).weights, root, growth, is_equilibrium(residual, values, everything, y)


def examined(values, y=((1.0, 1.0),)):
    return Runner("auto")(Kernel(examine, (residual_of(members(m=[0.5, 1])),)), values, np.array(y))


def test_the_weights_of_a_total_follow_the_parameters():
    quota = np.array([1e-3, 2, 50])
    weights, *_ = examined(members(quota=quota))
    np.testing.assert_allclose(weights[:, 0, 1] / weights[:, 0, 0], quota, rtol=1e-12)


def test_the_root_has_the_initial_total_and_its_neutral_eigenvalue_does_not_lead():
    total = np.array([1, 5, 1e4, 0.4])  # the last is too little for any algae
    _, root, growth, _ = examined(members(N=total / 2, P=total / 4))
    assert root.status.tolist() == [OK, OK, OK, NOT_FOUND]
    np.testing.assert_allclose(root.y[:3], np.column_stack([[0.5] * 3, (total[:3] - 0.5) / 2]), rtol=1e-12)
    np.testing.assert_allclose(growth[:3], 0.5 - total[:3], rtol=1e-10)


def test_a_state_at_rest_with_another_total_is_refused_and_so_is_one_in_motion():
    *_, accepted = examined(members(), [[0.5, 2.25], [0.5, 2.26], [1.0, 2.0]])
    assert accepted.tolist() == [True, False, False]
