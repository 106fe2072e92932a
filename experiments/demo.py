"""Where does more mortality give more animals in the long run, whether they settle or cycle?"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import jaxstage as js

COLOURS = {"both stages fall": "#E8E8E8", "more juveniles": "#56B4E9", "more adults": "#E69F00"}


@js.ode(state=dict(R=1, J=0.2, A=0.2), params=dict(K=5, mu=0.1), derived=dict(N=lambda y, p: y.J + y.A))
def predator(t: Any, y: Any, p: Any) -> dict[str, Any]:
    """The README's example."""
    fed = y.R / (1 + y.R)
    return dict(
        R=y.R * (1 - y.R / p.K) - fed * (y.J + y.A),
        J=fed * y.A - (0.5 * fed + p.mu) * y.J,
        A=0.5 * fed * y.J - p.mu * y.A,
    )


def de_roos_plane(side: int) -> Any:
    return js.grid(mu=np.geomspace(0.005, 2, side), beta=np.geomspace(0.1, 10, side))


def draw_effects(on_juveniles: xr.DataArray, on_adults: xr.DataArray, ax: Any) -> None:
    """From the two stages' slopes over de Roos's plane."""
    effect = xr.where(on_juveniles > 0, "more juveniles", xr.where(on_adults > 0, "more adults", "both stages fall"))
    js.plot.regimes(effect.where(on_adults.notnull(), "undecided"), colours={**COLOURS, "undecided": "k"}, ax=ax)
    ax.set(xlabel="mortality, μ/T", ylabel="adult over juvenile efficiency, β/γ")


def hatch(cycles: xr.DataArray, ax: Any, words: str = "the population cycles") -> None:
    across, up = (cycles[dim] for dim in cycles.dims)
    handles = list(ax.get_legend().legend_handles) if ax.get_legend() else []
    with rc_context({"hatch.linewidth": 0.4}):
        ax.contourf(across, up, cycles.T, [0.5, 1.5], colors="none", hatches=["//"])
        hatching = Patch(facecolor="none", edgecolor="k", hatch="////", label=words)
    ax.contour(across, up, cycles.T, [0.5], colors="k", linewidths=1)
    ax.legend(handles=[*handles, hatching], frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2)


def draw(figure: Figure) -> int:
    """Returns the number of members."""
    left, right = figure.subplots(1, 2)

    space = js.grid(mu=np.linspace(0.1, 0.5, 150), K=np.linspace(0.5, 8, 150))
    hydra = js.sensitivity(predator, space, wrt="mu", on="attractor", of="N").sel(wrt="mu")
    js.plot.heatmap(hydra.d_N_mean.where(hydra.N_mean > 0), ax=left)
    left.legend(handles=[Patch(facecolor="#BBBBBB", label="predators die out")])
    hatch(hydra.regime == "cycle", left)
    left.set(xlabel="mortality, μ", ylabel="prey's carrying capacity, K")
    left.set_title("(a) Red: more deaths, more predators", loc="left")

    model = js.catalog.deroos_maintenance
    stages = js.sensitivity(model, de_roos_plane(200), wrt="mu", on="attractor", of=("J", "A")).sel(wrt="mu")
    draw_effects(stages.d_J_mean, stages.d_A_mean, right)
    hatch(stages.regime == "cycle", right)
    right.set_title("(b) Which stage gains (de Roos 2018)", loc="left")
    return hydra.status.size + stages.status.size


if __name__ == "__main__":
    path = Path(sys.argv[1] if sys.argv[1:] else "demo.png").resolve()
    began, figure = time.perf_counter(), Figure(figsize=(10, 4.8), layout="constrained")
    count = draw(figure)
    print(f"Found and differentiated {count:,} attractors in {time.perf_counter() - began:.0f} s, with compilation.")
    figure.savefig(path, dpi=110)
    print(f"The picture is {path}")
