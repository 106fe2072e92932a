import numpy as np
import pytest
import xarray as xr
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

import jaxstage as js
from jaxstage.cli import app
from jaxstage.model import recent
from jaxstage.plot.notation import Notation

PREDATION = js.catalog.rosenzweig_macarthur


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
    assert legend(ax) == ["equilibrium", "cycle", "extinction", "transcritical", "period doubling"]
    np.testing.assert_allclose(ax.lines[2].get_xdata(), 3 / s)
    assert legend(js.plot.regimes(result, by="persists", ax=ax)) == ["none", "x, old"]


def test_branches_are_solid_where_stable(ax):
    js.plot.branches(js.continuation(model, along="r", span=(0.5, 3.5)), ax=ax)
    solid = [
        np.round([min(line.get_xdata()), max(line.get_xdata())], 3).tolist()
        for line in ax.lines
        if line.get_linestyle() == "-"
    ]
    assert all(line.get_gapcolor() for line in ax.lines if line.get_linestyle() == "--")  # overlapping ones stay dashed
    assert solid == [[0.5, 1], [1, 3]] and legend(ax) == ["stable", "unstable", "transcritical", "period doubling"]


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


def dots_at(ax, place):
    x, y = ax.lines[0].get_data()
    return np.sort(y[x == place])


def test_an_orbit_diagram_of_attractors_shows_what_is_visited(monkeypatch):
    fates = js.attractor(model, js.grid(r=[2, 3.2, 3.5, 3.9]))
    ax = js.plot.orbit_diagram(fates, ax=Figure().subplots())
    assert [len(dots_at(ax, r)) for r in (2, 3.2)] == [1, 2]
    np.testing.assert_allclose(dots_at(ax, 3.5), [0.382820, 0.500884, 0.826941, 0.874997], atol=1e-6)
    assert np.diff(dots_at(ax, 3.9)).max() < 0.05

    # As for a result that was reopened in another process.
    monkeypatch.setattr(recent, "_models", type(recent._models)())
    ax = js.plot.orbit_diagram(fates, ax=Figure().subplots())
    assert legend(ax) == ["cycle: its range only", "chaos: its range only"] and not dots_at(ax, 3.9).size
    assert len(dots_at(js.plot.orbit_diagram(fates, model=model, ax=Figure().subplots()), 3.5)) == 4
    with pytest.raises(ValueError, match="does not give this result again"):
        js.plot.orbit_diagram(fates.assign(x_mean=fates.x_mean * 2), model=model, ax=ax)


def test_an_orbit_diagram_of_one_entry():
    @js.discrete(dict(x=[0.3, 0.3]), dict(r=2.0))
    def pair(t, y, p):
        return dict(x=(p.r - np.arange(2.0)) * y.x * (1 - y.x))

    space, cycle = js.grid(r=[3.2, 3.5]), [0.382820, 0.500884, 0.826941, 0.874997]
    for result in (js.attractor(pair, space), js.simulate(pair, space, t=np.arange(500, 504))):
        first, second = (js.plot.orbit_diagram(result, x, ax=Figure().subplots()) for x in ("x[0]", "x[-1]"))
        np.testing.assert_allclose(dots_at(first, 3.5), cycle, atol=1e-6)
        np.testing.assert_allclose(dots_at(second, 3.5), 0.6)


def test_an_orbit_diagram_of_a_flow_shows_its_peaks_and_troughs(ax):
    fates = js.attractor(PREDATION, js.grid(K=[2, 4]))
    js.plot.orbit_diagram(fates, "C", ax=ax)
    np.testing.assert_allclose(dots_at(ax, 2), [1])
    np.testing.assert_allclose(np.unique(dots_at(ax, 4).round(3)), [fates.C_min[1], fates.C_max[1]], atol=1e-3)


def test_regimes_name_who_is_extinct_in_each_panel():
    fates = js.attractor(PREDATION, js.grid(K=[0.5, 2, 4], m=[0.2, 0.25], h=[1, 3]))
    figure = Figure()
    panels = js.plot.regimes(fates, col="h", ax=figure.subplots(), alpha=0.5)
    assert [panel.get_title() for panel in panels[0]] == ["h = 1", "h = 3"]
    assert [text.get_text() for text in figure.legends[0].texts] == ["equilibrium", "equilibrium, C extinct", "cycle"]
    present, lost = (panel.collections[0].get_array() for panel in panels[0])
    assert present[0, 0] == lost.min() == lost.max() != present[0, 1]


def test_a_heatmap_explains_its_grey_and_hatches_what_is_unstable(ax):
    js.plot.heatmap(js.equilibrium(model, js.grid(r=[0.5, 2, 3.5], s=[0.9, 1])), "x", ax=ax)
    assert legend(ax) == ["no equilibrium found", "unstable equilibrium"]
    region = next(x for x in ax.collections if isinstance(x, ContourSet)).get_paths()[0]
    assert region.contains_point((3.5, 1)) and not region.contains_point((2, 1))


def test_panels_share_one_scale():
    result = js.simulate(model, js.grid(r=[1, 2], s=[1, 0.5], x=[0.1, 0.5]), t=[1, 2])
    panels = js.plot.heatmap(result, "x", row="time", col="x_initial", ax=Figure().subplots(2, 2))
    assert {panel.collections[0].get_clim() for panel in panels.flat} == {(result.x.values.min(), 0.5)}
    lines = js.plot.series(result, "x", row="r", col="s", ax=Figure().subplots())[1, 0].lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines], result.x[1, 0])
    with pytest.raises(ValueError, match="row= and col="):
        js.plot.heatmap(result, "x", ax=Figure().subplots())


@pytest.mark.parametrize("elasticity", [False, True])
def test_the_bars_are_elasticities(ax, elasticity):
    # R = m / (a (e − h m))
    slopes = js.sensitivity(PREDATION.replace(a=2), js.grid(m=[0.3]), wrt=("a", "m", "h"), elasticity=elasticity)
    js.plot.sensitivities(slopes, "R", ax=ax, color="red")
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [2.5, 1.5, -1])
    assert [text.get_text()[-1] for text in ax.get_yticklabels()] == ["m", "h", "a"]


@pytest.mark.parametrize("elasticity", [False, True])
def test_the_bars_of_growth_are_not_divided_by_it(ax, elasticity):
    # growth = e a K / (1 + a h K) − m, where the predator is absent
    slopes = js.sensitivity(PREDATION.replace(K=0.5, m=0.3), wrt="m", absent="C", elasticity=elasticity)
    js.plot.sensitivities(slopes, "growth", ax=ax)
    assert ax.patches[0].get_width() == pytest.approx(-0.3)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("K", "K"),
        ("beta2", "β₂"),
        ("mu_J", r"μ$_\mathregular{J}$"),
        ("R_initial", "R(0)"),
        ("d_N", "dN/dμ"),
        ("d_N_mean", r"d$\overline{\mathregular{N}}$/dμ"),
        ("d_n", r"d$_\mathregular{n}$"),
        ("birth_rate", "birth rate"),
    ],
)
def test_notation(name, written):
    assert Notation(derivatives=frozenset(["d_N", "d_N_mean"]), cause="mu").symbol(name) == written


def test_meanings_label_a_variable_from_a_file(ax, tmp_path):
    slopes = js.sensitivity(PREDATION, js.grid(K=[2, 3], h=[0.5, 1]), wrt=("a", "m", "h"), elasticity=True)
    slopes.to_netcdf(tmp_path / "slopes.nc", engine="h5netcdf")
    js.plot.heatmap(xr.load_dataset(tmp_path / "slopes.nc").d_R.sel(wrt="a"), ax=ax)
    assert ax.get_xlabel() == "prey's carrying capacity, K"
    assert ax.figure.axes[1].get_ylabel() == "d ln R / d ln a\nelasticity of prey to attack rate"


@pytest.mark.parametrize(("suffix", "mark"), [("pdf", b"%PDF"), ("svg", b"<svg")])
def test_the_command_draws_panels_as_vectors(tmp_path, suffix, mark):
    line = "attractor rosenzweig_macarthur --vary K=2,4 --vary m=0.2,0.25 --vary h=1,3 --plot"
    app([*line.split(), str(tmp_path / f"map.{suffix}")], standalone_mode=False)
    assert mark in (tmp_path / f"map.{suffix}").read_bytes()
