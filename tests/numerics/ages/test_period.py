import numpy as np
import pytest

from jaxstage.numerics.ages.period import last_period, over_period

SAMPLES = np.arange(3000.0)
PHASE = 2 * np.pi * SAMPLES / 83.7


@pytest.mark.parametrize("waves", [1, 2, 3])
def test_a_cycle_of_several_waves_is_found_whole(waves):
    series = 5 + np.sin(PHASE) * (1 + 0.2 * np.cos(PHASE / waves + 1))
    assert last_period(series).length == pytest.approx(83.7 * waves, rel=1e-6)


@pytest.mark.parametrize(
    "series",
    [
        np.sin(PHASE) * np.exp(-SAMPLES / 1e5),
        np.sin(PHASE) * (1 + 1e-3 * np.sin(PHASE / 2) * np.exp(-SAMPLES / 1e4)),
        np.sin(PHASE) + 0.3 * np.sin(PHASE / np.pi**0.5),
        np.sin(PHASE[:250]),
        np.exp(-SAMPLES / 500),
    ],
    ids=["decaying", "settling alternately", "quasiperiodic", "too short", "monotone"],
)
def test_what_does_not_repeat_has_no_period(series):
    assert last_period(series) is None


def test_extremes_and_mean_over_a_period():
    series = np.exp(np.sin(PHASE))
    values = over_period(series, last_period(series))
    np.testing.assert_allclose([values.min(), values.max(), values.mean()], [1 / np.e, np.e, np.i0(1)], rtol=1e-5)


def test_a_positive_series_stays_positive_beside_sharp_peaks():
    series = np.where(SAMPLES % 50 == 7, 1.0, 1e-6)
    assert over_period(series, last_period(series)).min() > 0
