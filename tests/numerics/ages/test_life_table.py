import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxstage as js
from jaxstage.model.base import mathematics
from jaxstage.numerics.ages.life_table import LifeTable, survival
from jaxstage.status import NEGATIVE_RATE, OK, SURVIVAL_NEVER_DECAYS, UNORDERED_AGES

# Mortality is constant, or rises with age, or diverges at the last age. Both pulses act at maturity.
DEFAULTS = dict(constant=0.5, rising=0.0, diverging=0.0, mature=2.0, last=np.inf, litter=0.0, cull=0.0)
VITALS = mathematics(
    js.age_structured(
        params=DEFAULTS,
        ages=lambda p: (0.0, p.mature, p.last),
        sizes=dict(N=lambda a, p: 1.0),
        mortality=lambda a, y, p: p.constant + p.rising * a + p.diverging / (p.last - a),
        fertility=lambda a, y, p: jnp.where(a < p.mature, 0.0, 3.0),
        birth_pulses=lambda y, p: [(p.mature, p.litter)],
        death_pulses=lambda y, p: [(p.mature, p.cull)],
    )
)
LIVES = {
    "exact tail": {},
    "negligible tail": dict(rising=0.2),
    "finite": dict(last=6.0),
    "finite and cut short": dict(last=900.0),
    "diverging": dict(last=6.0, diverging=1.0),
    "diverging slowly": dict(last=6.0, diverging=0.3),
    "pulses": dict(last=6.0, litter=1.5, cull=0.7),
    "pulses and a tail": dict(litter=1.5, cull=0.7),
}
NO_CROWDING = np.zeros(1)


@jax.jit
def tabulated(values):
    table = LifeTable(VITALS, NO_CROWDING, values)
    return table.lifetime_integrals(), table.horizon, table.validity()


@jax.jit
def survival_to(age, values):
    return survival(VITALS, NO_CROWDING, values, age)


def exact_survival(age, p):
    if age > p["last"]:
        return 0.0
    hazard = p["constant"] * age + p["rising"] * age**2 / 2 + p["cull"] * (age > p["mature"])
    return np.exp(-hazard) * (1 - age / p["last"]) ** p["diverging"]


@pytest.mark.parametrize("life", LIVES)
def test_lifetime_integrals_agree_with_scipy(life):
    p = DEFAULTS | LIVES[life]
    young, adult = (
        quad(exact_survival, *ends, (p,), epsabs=1e-13, epsrel=1e-13)[0] for ends in [(0, 2), (2, p["last"])]
    )
    integrals, _, status = tabulated(p)
    np.testing.assert_allclose(integrals, [3 * adult + p["litter"] * exact_survival(2, p), young + adult], rtol=1e-9)
    assert status == OK


@pytest.mark.parametrize("life", LIVES)
def test_survival_has_its_closed_form(life):
    p, ages = DEFAULTS | LIVES[life], [0.0, 0.7, 2.0, 2.001, 5.9, 11.0]
    np.testing.assert_allclose([survival_to(a, p) for a in ages], [exact_survival(a, p) for a in ages], rtol=1e-11)


def test_the_horizon_is_the_last_age_or_where_a_tail_can_begin():
    exact, negligible, finite, cut_short = (tabulated(DEFAULTS | LIVES[life])[1] for life in list(LIVES)[:4])
    assert exact.tail_is_exact and exact.age == pytest.approx(2, rel=1e-5)
    assert not finite.has_tail and finite.age == 6
    for horizon, life in [(negligible, "negligible tail"), (cut_short, "finite and cut short")]:
        assert horizon.has_tail and not horizon.tail_is_exact
        assert 1e-45 < exact_survival(float(horizon.age), DEFAULTS | LIVES[life]) < 1e-26


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        (dict(last=1.0), UNORDERED_AGES),
        (dict(constant=-0.1, last=6.0), NEGATIVE_RATE),
        (dict(cull=-1.0), NEGATIVE_RATE),
        (dict(constant=0.0), SURVIVAL_NEVER_DECAYS),
    ],
)
def test_senseless_rates_are_named(changes, status):
    assert tabulated(DEFAULTS | changes)[2] == status
