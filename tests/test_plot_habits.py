"""Pictures, as someone who is used to R asks for them."""

import io
import pickle
from xml.etree import ElementTree

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import jaxstage as js
from jaxstage.cli import models

RESULT = xr.Dataset(
    dict(N=(("time", "K", "m"), np.arange(84.0).reshape(21, 2, 2))),
    coords=dict(time=np.arange(2000.0, 2021), K=[1.0, 2.0], m=[0.1, 0.2]),
)


@pytest.fixture
def ax():
    yield Figure().subplots()
    plt.close("all")


@pytest.mark.parametrize("draw", [js.plot.series, js.plot.heatmap])
def test_panels_are_saved_as_one_axes_is(draw, ax):
    figure = ax.figure
    panels = draw(RESULT, "N", col="m", ax=ax)
    assert panels.shape == (1, 2) and panels.figure is figure


def test_a_function_that_draws_can_be_sent_to_another_process():
    sent = pytest.importorskip("cloudpickle").dumps(lambda: js.plot.series)
    assert pickle.loads(sent)() is js.plot.series and pickle.loads(pickle.dumps(js.plot)) is js.plot


def test_years_have_whole_ticks(ax):
    assert not (js.plot.series(RESULT, ax=ax).get_xticks() % 1).any()


def test_a_value_between_missing_ones_is_seen(ax):
    gappy = xr.Dataset(dict(N=("K", [1, 2, np.nan, 4, np.nan, 6])), coords=dict(K=np.arange(6.0)))
    (dots,) = js.plot.series(gappy, along="K", ax=ax).collections
    assert dots.get_offsets().tolist() == [[3, 4], [5, 6]]


@pytest.mark.parametrize("draw", [js.plot.series, js.plot.heatmap])
def test_settings_of_the_axes_are_sent_there(draw, ax):
    with pytest.raises(TypeError, match=r'ax.set\(title="...", yscale="log"\)'):
        draw(RESULT.isel(m=0), main="Cod", log="y", ax=ax)


def test_a_colour_in_col_is_sent_to_color(ax):
    with pytest.raises(ValueError, match="colour is color="):
        js.plot.series(RESULT, col="red", ax=ax)


@pytest.mark.parametrize("draw", [js.plot.series, js.plot.heatmap, js.plot.regimes, js.plot.branches])
def test_a_data_frame_is_refused(draw, ax):
    with pytest.raises(TypeError, match=r"before js\.tidy"):
        draw(RESULT.to_dataframe(), ax=ax)


@pytest.mark.parametrize(
    ("text", "words"),
    [("a = 1", "defines no model"), ("from jaxstage.catalog import lpa, lotka_volterra", r"as in .*mine\.py:lpa")],
)
def test_a_file_without_just_one_model(text, words, tmp_path):
    (tmp_path / "mine.py").write_text(text)
    with pytest.raises(ValueError, match=words):
        models.load(str(tmp_path / "mine.py"))


@pytest.fixture(scope="module")
def fit():
    growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
    return js.fit(growth, dict(time=[0, 1, 2, 3], N=[2, 3.2, 4.4, 6.8]), dict(r=(0.1, 10)), errors="lognormal")


def test_a_fit_is_drawn_with_every_count_and_plain_ticks(fit, ax):
    dots, _ = js.plot.fit(fit, ax=ax).lines
    assert dots.get_xydata().tolist() == [[0, 2], [1, 3.2], [2, 4.4], [3, 6.8]]
    ax.figure.draw_without_rendering()
    assert ax.get_yscale() == "log" and {"2", "4"} <= {tick.get_text() for tick in ax.get_yticklabels(minor=True)}


def test_a_profile_marks_the_estimate(fit, ax):
    assert list(js.plot.profiles(fit, name="r", ax=ax).lines[-1].get_xdata()) == [fit.params["r"]] * 2


def test_a_lognormal_fit_prints_no_loss_on_another_scale(fit):
    assert "log-likelihood" in str(fit) and "linear" not in str(fit)


def test_a_heatmap_of_words_points_to_regimes(ax):
    with pytest.raises(ValueError, match=r"plot\.regimes"):
        js.plot.heatmap(js.simulate(js.catalog.lpa, js.grid(b=[1, 2], mu_a=[0.1, 0.2]), t=1), "status", ax=ax)


ODD_TEXTS = ["_base", "$5 (10%) or $6", r"a\$b$", "x^2_{", "bell\a"]


def shown(figure):
    """Each text as the reader sees it. An SVG file keeps plain text as such, and a formula as separate letters."""
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.BytesIO(), format="svg")
    return {element.text for element in ElementTree.fromstring(svg.getvalue()).iterfind(".//{*}text")}


@pytest.mark.parametrize("picture", ["series", "phase", "regimes", "panels", "axis"])
def test_a_users_text_is_drawn_as_it_is(picture):
    runs = js.simulate(js.catalog.lpa, js.table(dict(site=ODD_TEXTS, b=np.arange(5.0))), t=[0, 1, 2])
    ax, by_site = Figure().subplots(), runs.swap_dims(member="site")
    if picture == "regimes":
        js.plot.regimes(runs.site.broadcast_like(runs.L), ax=ax)
    elif picture == "panels":
        ax = js.plot.series(by_site, "L", col="site", ax=ax)
    elif picture == "axis":
        js.plot.series(by_site, "L", along="site", ax=ax)
    else:
        getattr(js.plot, picture)(runs, "L", ax=ax)
    assert {text.removeprefix("site = ") for text in shown(ax.figure) if text} >= {*ODD_TEXTS[:-1], r"bell\x07"}


@pytest.mark.parametrize("lines", [(7, 1), (15, 1), (5, 5, 5), (4, 4), (1,) * 12, (1,) * 40, (8, 8), (30, 1, 1)])
def test_no_two_entries_of_a_legend_look_alike(lines):
    variables = {f"y{i}": (("time", f"y{i}_index"), np.ones((3, count))) for i, count in enumerate(lines)}
    result = xr.Dataset(variables, {f"y{i}_index": np.arange(count) for i, count in enumerate(lines)})
    entries = js.plot.series(result, ax=Figure().subplots()).get_legend().get_lines()
    looks = {(line.get_color(), str(line._unscaled_dash_pattern)) for line in entries}
    assert len(looks) == len(entries) == (sum(lines) if sum(lines) <= 16 else len(lines))
