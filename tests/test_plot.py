import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxstage as js


@js.discrete(state=dict(x=0.3, old=0.3), params=dict(r=2.0, s=1.0))
def model(t, y, p):
    return dict(x=p.r * p.s * y.x * (1 - y.x), old=y.x)


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_series_and_phase(ax):
    result = js.simulate(model, js.grid(r=[2, 3]), t=np.arange(5))
    assert js.plot.series(result, "x", ax=ax) is ax and legend(ax) == ["r = 2", "r = 3"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result.x[1])
    np.testing.assert_array_equal(js.plot.phase(result.sel(r=3), ax=ax).lines[2].get_ydata(), result.old[1])
    with pytest.raises(ValueError, match="array of times"):
        js.plot.series(js.simulate(model, t=1))


def test_heatmap_puts_the_first_axis_across(ax):
    result = js.simulate(model, js.grid(r=np.geomspace(0.1, 3, 4), s=[1, 0.5]), t=1)
    js.plot.heatmap(result, "x", ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xscale()) == ("r", "s", "log")
    np.testing.assert_array_equal(ax.collections[0].get_array(), result.x.T[::-1])


def test_regimes_with_boundaries(ax):
    s = np.linspace(0.9, 1, 3)
    boundaries = js.continuation(model, js.grid(s=s), along="r", span=(0.5, 3.5))
    result = js.attractor(model, js.grid(r=[0.5, 2, 3.4], s=s))
    js.plot.regimes(result, boundaries=boundaries, ax=ax)
    assert legend(ax) == ["equilibrium", "cycle", "branch", "flip"]
    np.testing.assert_allclose(ax.lines[2].get_xdata(), 3 / s)
    assert legend(js.plot.regimes(result, by="persists", ax=ax)) == ["none", "x, old"]


def test_branches_are_solid_where_stable(ax):
    js.plot.branches(js.continuation(model, along="r", span=(0.5, 3.5)), ax=ax)
    solid = [
        np.round([min(line.get_xdata()), max(line.get_xdata())], 3).tolist()
        for line in ax.lines
        if line.get_linestyle() == "-"
    ]
    assert solid == [[0.5, 1], [1, 3]] and legend(ax) == ["stable", "unstable", "branch", "flip"]


def test_orbit_diagram(ax):
    js.plot.orbit_diagram(js.simulate(model, js.grid(r=[2, 3.2]), t=np.arange(500, 520)), ax=ax)
    assert np.unique(ax.lines[0].get_ydata().round(4)).tolist() == [0.5, 0.513, 0.7995]


def test_cycles_are_drawn_as_their_mean_and_envelope():
    logistic = js.discrete(dict(x=0.3), dict(r=3.0))(lambda t, y, p: dict(x=p.r * y.x * (1 - y.x)))
    ax = js.plot.branches(js.continuation(logistic, along="r", span=(2, 3.2), cycles=True))
    assert "a cycle's mean" in [text.get_text() for text in ax.get_legend().texts]
    at_end = sorted(y for line in ax.lines for x, y in line.get_xydata() if x == 3.2 and line.get_linestyle() == "-")
    spread = np.sqrt(0.2 * 4.2)
    np.testing.assert_allclose(sorted(set(at_end)), np.array([4.2 - spread, 4.2, 4.2 + spread]) / 6.4)
