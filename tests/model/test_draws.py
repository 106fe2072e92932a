"""A model that draws from NumPy's or Python's random numbers is refused, and one with a fixed table is not."""

import random
import threading

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxstage as js

GENERATOR, LEGACY, PYTHONS = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)
# Most give the same number nearly every time, so that no comparison of traces would find them.
DRAWS = dict(
    numpy=lambda: np.random.binomial(1, 1e-9),
    python=lambda: random.random() < 1e-9,
    generator=lambda: GENERATOR.poisson(1e-9),
    spare_normal=lambda: LEGACY.normal() > 9,
    pythons_generator=lambda: PYTHONS.gauss(0, 1) > 9,
    unseeded=lambda: np.random.default_rng().random() < 1e-9,
    unseeded_legacy=lambda: np.random.RandomState().choice([1, 2]),
    unseeded_pythons=lambda: random.Random().random() < 1e-9,
    spawned=lambda: GENERATOR.spawn(1)[0].random() < 1e-9,
    scipy=lambda: stats.bernoulli.rvs(1e-9),
)
TABLES = dict(
    generator=lambda: np.random.default_rng(0).random(5),
    legacy=lambda: np.random.RandomState(0).rand(5),
    numpy=lambda: np.random.seed(0) or np.random.rand(5),
    python=lambda: random.Random(0).choices([0.5, 2.0], k=5),
    scipy=lambda: stats.uniform.rvs(size=5, random_state=0),
    unscrambled=lambda: 1 + stats.qmc.Halton(1, scramble=False).random(5)[:, 0],
)


@pytest.mark.parametrize("source", DRAWS)
def test_a_draw_is_refused(source):
    model = js.discrete(dict(N=1.0))(lambda t, y, p: dict(N=y.N * (1 + DRAWS[source]())))
    for _ in range(2):
        with pytest.raises(ValueError, match="draws random numbers"):
            model.rates()


def test_a_draw_is_refused_in_any_function():
    def draw(*_):
        return 1.0 + DRAWS["numpy"]()

    models = [
        js.ode(dict(N=1.0), derived=dict(seen=draw))(lambda t, y, p: dict(N=y.N)),
        js.ode(dict(N=1.0), events=[js.every(1, lambda t, y, p: dict(N=draw()))])(lambda t, y, p: dict(N=y.N)),
        js.age_structured(ages=lambda p: (0.0, 1.0), sizes=dict(N=lambda a, p: 1.0), mortality=draw),
    ]
    for model in models:
        with pytest.raises(ValueError, match="draws random numbers"):
            js.simulate(model, t=1)


@pytest.mark.parametrize("source", TABLES)
def test_a_seeded_table_is_not(source):
    model = js.discrete(dict(N=1.0))(lambda t, y, p: dict(N=y.N * jnp.array(TABLES[source]())[t]))
    assert model.rates(t=3)["N"] == TABLES[source]()[3]


def test_nor_is_a_model_while_another_thread_draws():
    done = threading.Event()

    def keep_drawing():
        while not done.wait(1e-4):
            GENERATOR.random()

    thread = threading.Thread(target=keep_drawing)
    thread.start()
    try:
        assert js.discrete(dict(N=1.0))(lambda t, y, p: dict(N=stats.norm.cdf(0) * y.N)).rates()["N"] == 0.5
    finally:
        done.set()
        thread.join()
