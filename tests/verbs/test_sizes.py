"""Equilibria of models with many states, and the refusal of those with too many."""

import itertools
import subprocess
import sys

import numpy as np
import pytest

import jaxstage as js

pytestmark = pytest.mark.slow


def community(size, strongest):
    competition = np.random.default_rng(3).uniform(0, strongest, (size, size))
    np.fill_diagonal(competition, 1)
    declare = js.ode(state=dict(N=np.full(size, 0.1)), params=dict(r=1.0))
    return competition, declare(lambda t, y, p: dict(N=y.N * (p.r - competition @ y.N)))


def test_a_dense_community_against_lapack():
    competition, model = community(21, 0.04)
    r = np.linspace(0.5, 2, 19)
    result = js.equilibrium(model, js.grid(r=r), backend="fused")
    densities = np.linalg.solve(competition, np.ones(21))
    np.testing.assert_allclose(result.N, np.outer(r, densities), rtol=1e-12)
    growth = np.linalg.eigvals(-densities[:, None] * competition).real.max()
    np.testing.assert_allclose(result.growth, r * growth, rtol=1e-11)


def test_every_equilibrium_of_eight_species():
    competition, model = community(8, 0.9)
    subsets = [np.flatnonzero(present) for present in itertools.product([False, True], repeat=8)]
    solutions = [np.linalg.solve(competition[np.ix_(subset, subset)], np.ones(len(subset))) for subset in subsets]
    totals = sorted(densities.sum() for densities in solutions if (densities > 0).all())
    np.testing.assert_allclose(np.sort(js.equilibria(model, backend="fused").N.sum("N_index")), totals, rtol=1e-10)


@pytest.fixture(scope="module")
def too_large():
    return js.ode(state=dict(N=np.full(5000, 0.5)), params=dict(K=1.0))(lambda t, y, p: dict(N=y.N * (1 - y.N / p.K)))


@pytest.mark.parametrize(
    "ask",
    [
        js.equilibrium,
        js.equilibria,
        js.attractor,
        js.pure.equilibrium,
        lambda model: js.sensitivity(model, wrt="K"),
        lambda model: js.invasion(model, invader="N"),
        lambda model: js.continuation(model, along="K", span=(1, 2)),
        lambda model: js.fit_equilibrium(model, dict(N=np.ones(5000)), free=dict(K=(0.5, 2))),
        lambda model: js.simulate(model, t=1, solver="implicit"),
    ],
)
def test_too_many_states_for_a_dense_jacobian_are_refused(too_large, ask):
    with pytest.raises(ValueError, match="at most 2,000 states, but this model has 5,000"):
        ask(too_large)


def test_they_can_still_be_simulated(too_large):
    np.testing.assert_allclose(js.simulate(too_large, t=1, backend="xla").N, 1 / (1 + np.exp(-1)), rtol=1e-7)


@pytest.mark.slow
def test_xla_calls_lapack_from_every_thread_at_once():
    """Batched calls deadlock in jaxlib, so this is run in a process that can be ended."""
    script = """
import numpy as np, jaxstage as js
scan = js.equilibrium(js.catalog.deroos_stages(7), js.grid(P=np.linspace(0.5, 2, 2048)), backend="xla")
assert (scan.status == "ok").all()
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
