"""De Roos (2018): Figs. 1–3, stage-specific mortality, and the fading of stage structure without maintenance."""

import demo
import numpy as np
import xarray as xr
from report import BLUE, GREEN, ORANGE, PINK, RED, Report, legend, shared_legend
from scipy.optimize import brentq

import jaxstage as js

MODEL = js.catalog.deroos_maintenance
report = Report("de_roos_2018", "de Roos (2018), consumers with stages and a cost of maintenance")

with report.figure("fig1", 1, 2, width=6, height=3.4) as (left, right):
    R = np.linspace(0, 3, 600)
    for stage, efficiency, colour in (("juveniles", 1, BLUE), ("adults", 1.5, ORANGE)):
        production = np.maximum(efficiency * R - 1, 0)
        left.plot(R, efficiency * R, "--", color=colour, label=f"{stage}: assimilation")
        left.plot(R, production, color=colour, label=f"{stage}: net production")
        right.plot(R[production > 0], (R / (production + 1e-300))[production > 0], color=colour, label=stage)
        right.axhline(1 / efficiency, color=colour, linestyle="--", label=f"{stage}, no maintenance")
    left.set(xlabel="resource, R", ylabel="rate")
    right.set(xlabel="resource, R", ylabel="intake over net production, f/g", ylim=(0, 6))
    legend(left)
    legend(right)

mu = js.grid(mu=np.linspace(0.005, 1, 400))
with report.figure("fig2", 1, 3, width=3.8, height=3.5) as axes:
    for ax, beta in zip(axes, (0.75, 1.5)):
        js.plot.series(js.equilibrium(MODEL.replace(beta=beta), mu), ("J", "A"), along="mu", ax=ax)
        ax.set(title=f"β = {beta}", xlabel="mortality, μ", ylabel="density at equilibrium")
    js.plot.series(js.simulate(MODEL.replace(beta=2.5), t=np.linspace(250, 300, 1000)), ("J", "A", "R"), ax=axes[2])
    axes[2].set(title="β = 2.5, μ = 0.1", ylabel="density")
    shared_legend(axes)
report.equals("Fig. 2: β = 2.5 ends in", "cycle", js.attractor(MODEL.replace(beta=2.5)).regime.item())

plane = demo.de_roos_plane(400)
result = js.sensitivity(MODEL, plane, wrt="mu", of=("J", "A")).sel(wrt="mu")
supply = np.array([1e-3, 1, 2, 3, 4, 5])
growth = js.equilibrium(MODEL, plane * js.grid(P=supply)).growth
with report.figure("fig3", 1, 2, width=4.8, height=4.8) as (left, right):
    demo.draw_effects(result.d_J, result.d_A, left)
    demo.hatch(result.growth > 0, left, "the equilibrium is unstable")
    left.set_title("What more mortality does at equilibrium")
    for P, colour, dashes in zip(supply, ("k", BLUE, ORANGE, GREEN, RED, PINK), ("-", "--", "-.") * 2):
        right.contour(result.mu, result.beta, growth.sel(P=P).T, [0], colors=colour, linestyles=dashes)
        right.plot([], [], dashes, color=colour, label=f"{P:.0f}")
    right.set(
        xscale="log",
        yscale="log",
        ylim=(0.85, 10),
        xlabel=left.get_xlabel(),
        ylabel=left.get_ylabel(),
        title="Cycles lie above each line",
    )
    right.xaxis.set_major_formatter("{x:g}")
    right.set_yticks([1, 2, 3, 4, 6, 10], ["1", "2", "3", "4", "6", "10"])
    right.legend(title="resource supply, γPf′/T²", ncols=2, loc="upper left", frameon=False)
    shared_legend(left)

m, q, h = xr.broadcast(result.mu, result.beta, result.R)
exact = (m + q + 1 + np.sqrt((m + q + 1) ** 2 - 4 * q * (1 + m - m * m))) / (2 * q)
report.everywhere("C.6 gives the resource", abs(h / exact - 1) < 1e-10)
ratio = (q * h - 1) / (h - 1)
report.everywhere("C.13: mortality raises juveniles", (result.d_J > 0) == (ratio < 1 / (h + 2 * m)))
report.everywhere("C.18: mortality raises adults", (result.d_A > 0) == ((h < 1.5) & (ratio > (h + m) / (3 - 2 * h))))
c1 = (h * (h - 1 + m) + 4 * (q * h - 1) * (h - 1) + 3 * m * (q * h - 1)) / (h * (q * h - 1))
c2 = 1 - q * h + (h - 1 + m) ** 2 + m * (h - 1 + 2 * m) + q * h * (h - 1) + (h - 1 + 2 * m) ** 2 * (h - 1) / m
report.everywhere("C.24 decides stability", (growth < 0) == (-c2 / c1 < growth.P))

# Where the population cycles it is never at the equilibrium, and its mean has another slope.
cycling, rates = MODEL.replace(beta=3), js.grid(mu=np.geomspace(0.02, 1, 200))
at_rest = js.sensitivity(cycling, rates, wrt="mu").sel(wrt="mu")
long_run = js.sensitivity(cycling, rates, wrt="mu", on="attractor").sel(wrt="mu")
with report.figure("slopes", 1, 2, width=4.8, height=3.6) as axes:
    for ax, name, words in zip(axes, ("N", "A"), ("all consumers", "adults")):
        ax.plot(at_rest.mu, at_rest.mu * at_rest[f"d_{name}"] / at_rest[name], "--", color=BLUE, label="equilibrium")
        elasticity = long_run.mu * long_run[f"d_{name}_mean"] / long_run[f"{name}_mean"]
        ax.plot(long_run.mu, elasticity, color=ORANGE, label="long-run mean")
        ax.axhline(0, color="k", linewidth=0.5)
        ax.set(xscale="log", xlabel="mortality, μ", ylabel=f"elasticity of {words}", title="β = 3")
        ax.xaxis.set_major_formatter("{x:g}")
    shared_legend(axes, axes[0].lines[:2])
settles = long_run.regime == "equilibrium"
report.everywhere("The two slopes agree where it settles", (abs(long_run.d_N_mean / at_rest.d_N - 1) < 1e-6)[settles])
report.note("Their median ratio for N where it cycles", (long_run.d_N_mean / at_rest.d_N)[~settles].median())

specific = js.sensitivity(MODEL, plane, wrt=("mu_J", "mu_A"), of=("J", "A"))
with report.figure("stage_mortality", 1, 2, width=4.8, height=4.2) as axes:
    for ax, wrt, stage in zip(axes, ("mu_J", "mu_A"), ("juveniles", "adults")):
        demo.draw_effects(specific.d_J.sel(wrt=wrt), specific.d_A.sel(wrt=wrt), ax)
        ax.set_title(f"More mortality of {stage} alone")
    shared_legend(axes)
report.everywhere("Juvenile mortality never raises juveniles", specific.d_J.sel(wrt="mu_J") < 0)
rises = specific[["d_J", "d_A"]] > 0
report.everywhere("Adult mortality can raise juveniles, if β < γ", rises.d_J.sel(wrt="mu_A", beta=slice(0.9)).any("mu"))
report.everywhere("Either mortality can raise adults, if β > γ", rises.d_A.sel(beta=slice(1.2, None)).any("mu"))

times = np.linspace(0, 20, 400)
two = js.simulate(js.catalog.deroos_general(), js.grid(J=[0.01, 1, 10]), t=np.append(times, 3000))
many = js.simulate(js.catalog.deroos_stages(6), t=np.append(2 * times, 3000))
z = 1 + 1 / 3 - np.sqrt((1 + 1 / 3) ** 2 - 1)


def shares(fecundity: float) -> np.ndarray:
    """Eq. A.7, where each stage matures at rate 1 and the last does not."""
    return fecundity / (1 + fecundity) * np.cumprod([1, *[1 / (1 + fecundity)] * 4, 1 / fecundity])


limit = shares(brentq(lambda fecundity: 1.5 * shares(fecundity)[-1] - fecundity, 0.01, 1.5, xtol=1e-14))
with report.figure("fading", 1, 2) as (left, right):
    for ax, share, levels in ((left, two.J / two.N, [z]), (right, many.C / many.N, limit)):
        js.plot.series(share.isel(time=slice(-1)).rename("share of all consumers"), ax=ax)
        ax.hlines(levels, *ax.get_xlim(), colors="k", linestyles=":", linewidth=0.8)
    legend(left, handles=left.lines, labels=[f"{start:g}" for start in two.J_initial.values], title="J at first")
    legend(right, handles=right.lines, labels=range(1, 7), title="stage")
    left.set_title("Juveniles from three starts (dotted: the limit)")
    right.set_title("Six stages (dotted: the limits)")
report.equals("Eq. 4: the juveniles' share", [z] * 3, (two.J / two.N).isel(time=-1), 1e-6)
report.everywhere("A.7: the shares of six stages", abs((many.C / many.N).isel(time=-1) / limit - 1) < 1e-6)
report.finish()
