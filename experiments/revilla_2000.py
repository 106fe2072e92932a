"""Revilla (2000): Figs. 1–8, and the effect of semelparity."""

from typing import Any

import numpy as np
import xarray as xr
from report import Report, legend, shared_legend

import jaxstage as js

FECUNDITY, MORTALITY, CONSUMERS = js.catalog.revilla_fecundity, js.catalog.revilla_mortality, ("N", "M")
INVASION_COLOURS = {"consumers invade": "#56B4E9", "they cannot": "#E8E8E8"}
NULLCLINES_ONLY: dict[str, Any] = dict(nullclines=("N", "M", "R"), equilibria=False)
report = Report("revilla_2000", "Revilla (2000), Resource competition in stage-structured populations")


def around_the_equilibrium(model: Any, number: int, title: str) -> None:
    """Each stage against the resource, with the other stage held at the equilibrium."""
    steady = js.equilibrium(model)
    with report.figure(f"fig{number}", 1, 2, width=4.8, height=4.4) as axes:
        for ax, stage, other in zip(axes, "NM", "MN"):
            limits = dict(xlim=(0, 1.05 * model.params["K"]), ylim=(0, 2.5 * float(steady[stage])))
            held = {other: float(steady[other])}
            js.plot.phase_plane(model, "R", stage, held=held, starts=[], ax=ax, **limits, **NULLCLINES_ONLY)
            ax.plot(steady.R, steady[stage], "ko", label="equilibrium", zorder=4)
            ax.set_title(f"{title}, at {other} = {held[other]:.0f}")
        shared_legend(axes, [*axes[0].get_legend().legend_handles, axes[0].lines[-1]])


def invasion_region(model: Any, number: int, name: str, values: np.ndarray, asymptote: float) -> xr.DataArray:
    invades = (
        js.invasion(model, js.grid(K=np.geomspace(10, 10_000, 300), **{name: values}), invader=CONSUMERS).growth > 0
    )
    with report.figure(f"fig{number}") as ax:
        js.plot.regimes(xr.where(invades, *INVASION_COLOURS), colours=INVASION_COLOURS, ax=ax)
        line = ax.axhline(asymptote, color="k", linestyle="--", label="limit for large K")
        legend(ax, handles=[*ax.get_legend().legend_handles, line])
        ax.set(xlabel="carrying capacity, K", ylabel=dict(n="offspring, n", m="maturation times fecundity, mf")[name])
    return invades


around_the_equilibrium(FECUNDITY.replace(K=250), 1, "Model I")
invades = invasion_region(FECUNDITY, 2, "n", np.linspace(0.8, 3, 300), 1.21)
fed = invades.K / (100 + invades.K)
report.everywhere("Eq. 12 decides invasion in Model I", invades == (invades.n * fed * fed > (fed + 0.1) ** 2))
limit = js.invasion(FECUNDITY.replace(K=1e12), js.grid(n=[1.2099, 1.2101]), invader=CONSUMERS).growth
report.everywhere("Eq. 10: for large K the threshold is n = 1.21", np.sign(limit) == [-1, 1])

around_the_equilibrium(MORTALITY, 3, "Model II")
report.equals("A.11: the resource at m = f = 0.5", 300, js.equilibrium(MORTALITY).R)
printed = js.equilibrium(MORTALITY.replace(m=1.5, f=1.5))
report.equals("Fig. 3's m = f = 1.5 has an equilibrium", "ok", printed.status.item(), misprint=True)
invades = invasion_region(MORTALITY.replace(f=1), 4, "m", np.geomspace(0.003, 1.5, 300), 0.01)
report.everywhere(
    "Eq. 16 decides invasion in Model II", invades == (invades.m > (1.1 - invades.K / (200 + invades.K)) ** 2).T
)

with report.figure("fig5", 1, 3, width=3.6, height=3.8) as axes:
    for ax, R, relation in zip(axes, (150, 300, 450), ("below", "at", "above")):
        limits = dict(xlim=(0, 200), ylim=(0, 200))
        js.plot.phase_plane(MORTALITY, "N", "M", held=dict(R=R), starts=[], equilibria=False, ax=ax, **limits)
        ax.set_title(f"R = {R}, {relation} equilibrium")
    shared_legend(axes)

CASES = {
    6: FECUNDITY,
    7: FECUNDITY.replace(K=250, R=250, N=150, M=150),
    8: FECUNDITY.replace(K=250, R_n=50, n=3, R=250, N=50, M=100),
}
swings = {}
for number, model in CASES.items():
    run = js.simulate(model, t=np.linspace(0, 400, 2001))
    share = (run.N / (run.N + run.M)).rename("juveniles' share")
    swings[number] = float(np.ptp(share.values[1000:]))
    with report.figure(f"fig{number}", 1, 3, width=3.8, height=3.5) as (left, middle, right):
        js.plot.series(run, ax=left, linewidth=1.1).set(ylabel="density", title="Densities")
        left.lines[2].set_linestyle("--")  # in Figs. 6 and 7 the two stages run close together
        legend(left)
        js.plot.phase(run, "R", "N", ax=middle, color="k").set_title("The path, from the dot")
        js.plot.series(share, ax=right, color="k", linewidth=1.1).set(ylim=(0, 1), title="Composition")
        shared_legend(left)
fates = [js.attractor(model) for model in CASES.values()]
report.equals("Figs. 6–8 end in", "equilibrium cycle cycle", " ".join(x.regime.item() for x in fates))
report.equals("A.4: the resource in Fig. 6", (2200 + np.sqrt(2200**2 + 4 * 79e4)) / 158, fates[0].R_mean)
report.everywhere("Composition is steady on a cycle only if R_n = R_m", [swings[7] < 1e-6, swings[8] > 0.05])
report.note("The periods in Figs. 7 and 8", [fate.period for fate in fates[1:]])

semelparity = js.sensitivity(FECUNDITY, js.grid(mu=np.linspace(0, 1, 101), n=[1.5, 2, 3]), wrt="mu", of="R")
with report.figure("semelparity") as ax:
    js.plot.series(semelparity.R, along="mu", ax=ax)
    ax.set(xlabel="the share of adults that die on breeding, μ", ylabel="the least K that consumers can invade")
report.everywhere("Dying on breeding makes invasion harder", semelparity.d_R > 0)
report.finish()
