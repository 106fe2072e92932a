"""Cushing and Li (1992): Figs. 6.1–6.3, and where the dynamics are periodic, quasiperiodic or chaotic."""

import numpy as np
from report import Report, shared_legend

import jaxstage as js

MODEL, LATE = js.catalog.cushing_li_size, np.arange(4000, 4200)
report = Report("cushing_li_1992", "Cushing and Li (1992), a size-structured model with density-dependent growth")


def crowding(n: np.ndarray) -> np.ndarray:
    """The value of φ at which each juvenile just replaces itself."""
    return (1 / n - 0.009) / (1 - 0.009)


n = np.linspace(1.002, 2, 100)
with report.figure("fig6_1", 1, 2, width=5, height=4.2) as axes:
    for ax, beta2 in zip(axes, (0.9, 1.5)):
        model = MODEL.replace(beta2=beta2)
        diagram = js.continuation(model, along="n", span=(0.7, 2), cycles=True)
        js.plot.branches(diagram, "J", ax=ax)
        # On this 2-cycle the generations never overlap, so each stage is empty at every other step.
        apart = diagram[["n", "J_max", "stable"]].isel(
            branch=(diagram.J_min == 0).where(diagram.period == 2, 0).any("step")
        )
        apart = apart.squeeze("branch").dropna("step", subset=["n"])
        stable = apart.stable[apart.n > 1.002]
        ax.set_title(f"β₂ = {beta2}")
        near = js.equilibrium(model.replace(n=1.0001))
        report.equals(
            f"Near n = 1, β₂ = {beta2}: what is stable",
            "equilibrium" if beta2 * 0.9 < 1 else "2-cycle",
            " and ".join(["equilibrium"] * bool(near.stable) + ["2-cycle"] * bool(stable[0])),
        )
        report.equals(
            "   growth over n − 1", max(-0.5, (0.9 * beta2 - 1) / (2 + 1.8 * beta2)), near.growth / 1e-4, 1e-3
        )
        report.everywhere("   eq. 3.3 gives the 2-cycle", abs(apart.J_max / -np.log(crowding(apart.n)) - 1) < 1e-7)
    shared_legend(axes, columns=4)
phi = crowding(n)
report.everywhere(
    "Eq. 3.1 gives the equilibrium",
    abs(js.equilibrium(MODEL, js.grid(n=n)).J * (1.45 + 0.9 * phi) / -np.log(phi) - 1) < 1e-9,
)

with report.figure("fig6_2", 1, 2) as axes:
    for ax, beta2 in zip(axes, (0.9, 1.5)):
        late = js.simulate(MODEL.replace(beta2=beta2), js.grid(n=np.linspace(0.5, 80, 700)), t=LATE)
        js.plot.orbit_diagram(late, "J", ax=ax).set_title(f"β₂ = {beta2}")
with report.figure("fig6_3", 1, 2) as axes:
    for ax, offspring in zip(axes, (50, 70)):
        late = js.simulate(MODEL.replace(n=offspring), js.grid(beta2=np.linspace(0.01, 10, 700)), t=LATE)
        js.plot.orbit_diagram(late, "J", ax=ax).set(title=f"n = {offspring}", ylim=(0, 5.5))

ends = js.attractor(MODEL, js.grid(n=[0.9, 80, 120]))
report.equals("n = 0.9, 80 and 120 end in", "equilibrium equilibrium unbounded", " ".join(ends.regime.values))
aperiodic = js.attractor(MODEL.replace(beta2=0.9), js.grid(n=[15, 20, 30, 35, 40, 45, 50, 55]))
report.everywhere("The aperiodic motion at β₂ = 0.9 is chaotic", aperiodic.regime == "chaos", misprint=True)

plane = js.attractor(MODEL, js.grid(n=np.geomspace(0.495, 90, 160), beta2=np.linspace(0.1, 6, 120)), max_steps=100_000)
boundaries = js.continuation(MODEL, js.grid(beta2=np.linspace(0.1, 6, 80)), along="n", span=(0.5, 90))
with report.figure("regimes", width=7.5, height=4.6) as ax:
    js.plot.regimes(plane, boundaries=boundaries, ax=ax).set_xticks([1, 3, 10, 30], ["1", "3", "10", "30"])
for word in ("cycle", "quasiperiodic", "chaos", "unresolved"):
    report.note(f"The share of the map that is {word}", f"{float((plane.regime == word).mean()):.2%}")
report.finish()
