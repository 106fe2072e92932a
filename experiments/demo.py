"""Where does more mortality give more consumers? De Roos's (2018) Fig. 3, from a million parameter sets."""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import jaxstage as js

COLOURS = {"both stages fall": "#E8E8E8", "more juveniles": "#56B4E9", "more adults": "#E69F00"}


def scan(side: int) -> xr.Dataset:
    space = js.grid(mu=np.geomspace(0.005, 2, side), beta=np.geomspace(0.1, 10, side))
    return js.sensitivity(js.catalog.deroos_maintenance, space, wrt="mu", of=("J", "A")).sel(wrt="mu")


def draw(result: xr.Dataset, ax: Any) -> None:
    effect = xr.where(result.d_J > 0, "more juveniles", xr.where(result.d_A > 0, "more adults", "both stages fall"))
    js.plot.regimes(effect.where(result.status == 0, "failed"), colours=COLOURS, ax=ax)
    handles = ax.get_legend().legend_handles
    cycles = ax.contourf(result.mu, result.beta, result.growth.T, [0, np.inf], colors="none", hatches=["///"])
    ax.contour(result.mu, result.beta, result.growth.T, [0], colors="k", linewidths=1)
    (hatching,), _ = cycles.legend_elements()
    hatching.set_label("the population cycles")
    ax.legend(handles=[*handles, hatching], loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    ax.set(
        xlabel="mortality μ/T",
        ylabel="adult over juvenile efficiency β/γ",
        title="What more mortality does at equilibrium",
    )


if __name__ == "__main__":
    path = Path(sys.argv[1] if sys.argv[1:] else "demo.png").resolve()
    scan(2)
    began = time.perf_counter()
    result = scan(1000)
    print(
        f"Solved {int((result.status == 0).sum()):,} equilibria in {time.perf_counter() - began:.1f} s, once compiled."
    )
    figure = Figure(figsize=(7.5, 4.4), layout="constrained")
    draw(result, figure.subplots())
    figure.savefig(path, dpi=130)
    print(f"The picture is {path}")
