"""What the grids of an age-structured model cannot resolve: fast roots, narrow cohorts and the error of a cycle."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxstage as js
from jaxstage.results.categories import Regime
from jaxstage.searches import age_regimes
from jaxstage.searches.regimes import Verdicts
from tests.oracles import words

pytestmark = pytest.mark.slow


def test_the_fast_roots_of_birth_pulses_at_unrelated_ages():
    ages, r = np.array([1, np.sqrt(2)]), 3.0
    model = js.age_structured(
        params=dict(steady=0.1),
        ages=lambda p: (0.0, 3.0),
        sizes=dict(N=lambda a, p: 1.0),
        mortality=lambda a, y, p: 0.3,
        fertility=lambda a, y, p: p.steady / (1 + y.N),
        birth_pulses=lambda y, p: [(age, r / (1 + y.N)) for age in ages],
    )

    def limit(steady):
        """Each pulse's share of the offspring of a lifetime, discounted, adds up to 1."""
        offspring = r * np.exp(-0.3 * ages)
        shares = offspring / (offspring.sum() + steady * (1 - np.exp(-0.9)) / 0.3)
        return brentq(lambda rate: shares @ np.exp(-rate * ages) - 1, -5, 5, xtol=1e-15)

    result = js.sensitivity(model, js.grid(steady=[0, 1]), wrt="steady").squeeze()
    assert result.stable.values.tolist() == [False, True] and np.isinf(result.frequency).all()
    np.testing.assert_allclose(result.growth, [0, limit(1)], rtol=1e-9)
    assert result.d_growth[1] == pytest.approx((limit(1 + 1e-5) - limit(1 - 1e-5)) / 2e-5, rel=1e-6)


def test_a_cohort_far_narrower_than_a_cell_keeps_its_number():
    model = js.age_structured(
        params=dict(age=0.0, width=1e-3),
        ages=lambda p: (0.0, 6.0),
        sizes=dict(N=lambda a, p: 1.0),
        mortality=lambda a, y, p: 0.2,
        fertility=lambda a, y, p: 0.0,
        initial=lambda a, p: 0.1 * (a < 1) + jnp.exp(-(((a - p.age) / p.width) ** 2)) / p.width,
    )
    result = js.simulate(model, js.table(age=[0, 0, 2.004], width=[1e-3, 1e-6, 1e-3]), t=2)
    np.testing.assert_allclose(result.N, (0.1 + np.sqrt(np.pi) * np.array([0.5, 0.5, 1])) * np.exp(-0.4), rtol=1e-3)


def test_a_cycle_is_refined_until_two_grids_agree(monkeypatch, failures_expected):
    """On a stand-in for the simulation, whose period is out by r / cells²."""

    def simulated(system, cells, control, run, values, equilibria):
        verdicts = Verdicts.unknown(system.reported, len(equilibria[0].status))
        for part in sum(verdicts.summaries, ()):
            part[:] = 1
        verdicts.decide(np.arange(len(verdicts.status)), Regime.cycle, period=1 + values["r"] / cells**2)
        return verdicts

    monkeypatch.setattr(age_regimes, "_decide_on_grid", simulated)
    result = js.attractor(js.catalog.cushing_li_age, js.grid(r=[9, 900, 90_000]))
    assert words(result.status) == ["ok", "ok", "inaccurate"]
    np.testing.assert_allclose(result.period[:2], [1 + 9 / 300**2, 1 + 900 / 1200**2])
