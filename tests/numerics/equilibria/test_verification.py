"""Which roots may be reported."""

import numpy as np
import pytest

import jaxstage as js
from jaxstage.engine import Kernel, Runner
from jaxstage.numerics.equilibria.residual import Residual
from jaxstage.numerics.equilibria.verification import is_equilibrium, is_regular
from jaxstage.systems.kinds import plans_of


@js.ode(state=dict(x=1.0), params=dict(r=2.0, m=1.0, harvest=0.0))
def fishery(t, y, p):
    """Its roots are (g ± √(g² − 4·harvest)) / 2, for g = r − m."""
    return dict(x=p.r * y.x - p.m * y.x - y.x**2 - p.harvest)


def judge(residual, values, y):
    return is_equilibrium(residual, values, y > 0, y), is_regular(residual, values, y > 0, y)


def judged(backend, x, r=2.0, harvest=0.0):
    values = {name: np.array([float(value)]) for name, value in dict(x=1, r=r, m=1, harvest=harvest).items()}
    kernel = Kernel(judge, (Residual(plans_of(fishery, "equilibrium").system),), block=8)
    return tuple(verdict.item() for verdict in Runner(backend)(kernel, values, np.array([[float(x)]])))


@pytest.mark.parametrize(("half_gap", "regular"), [(0.25, True), (1e-4, True), (1e-9, False), (0, False)])
def test_a_root_is_regular_until_rounding_could_merge_it_with_its_twin_at_a_fold(backend, half_gap, regular):
    assert judged(backend, 0.5 + half_gap, harvest=0.25 - half_gap**2) == (True, regular)


@pytest.mark.parametrize(("surplus", "regular"), [(1, True), (2.0**-20, True), (2.0**-45, False)])
def test_a_root_is_regular_until_it_is_the_rounding_error_of_births_less_deaths(backend, surplus, regular):
    assert judged(backend, surplus, r=1 + surplus) == (True, regular)


@pytest.mark.parametrize(("immigration", "accepted"), [(0, True), (1e-200, False)])
def test_nothing_may_flow_into_an_absent_state(backend, immigration, accepted):
    assert judged(backend, 0, harvest=-immigration)[0] == accepted
