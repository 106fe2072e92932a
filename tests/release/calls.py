"""The calls whose results are pinned, for the recorder and the tests alike. They use the public interface only.

No member is chaotic or near a threshold, and no two leading eigenvalues tie, so any sound method on any processor
must give the same statuses and, within the tolerances, the same values.
"""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from typer.testing import CliRunner

import jaxstage as js
from jaxstage.cli import app
from tests.release import models

# Each tolerance is relative, and bounds the gap between two sound methods, each with its own error.
ITERATED = 1e-11  # a map is iterated as written, so only rounding differs, over a few dozen steps
ROOT = 1e-7  # Newton's last step is under 1e-8; eigenvalues and derivatives there lose up to a digit
AGE_ROOT = 1e-6  # two sets of panels must agree to 1e-7; derivatives lose up to a digit
INTEGRATED = 1e-6  # rtol = 1e-8 bounds one step's error, and a hundred steps add up
CYCLE = 1e-5  # an integrated lap, whose error the return map and the deep trough amplify
BIFURCATION = 1e-6  # a root, located where an eigenvalue of accuracy ROOT crosses the axis at a slope of about 0.1
COHORTS = 1e-3  # second order with no error control: twice the resolution moves these trajectories by 2e-4
COHORT_CYCLE = 1e-2  # the same over a long run, whose waves need only repeat to 1e-4, with troughs 800 times as low
OPTIMUM = 1e-4  # a loss good to 1e-8 is flat at its minimum, and fixes the place to the square root of that
PROFILE = 2e-3  # each method seeks an interval's end to a thousandth of its distance from the estimate


@dataclass(frozen=True)
class Scan:
    """`js.verb(model, over, **options)`.

    With `copies`, a store of it is recorded cut short too. That takes several chunks, so each member is then repeated:
    just often enough that the release gives it a chunk of its own.
    """

    verb: str
    model: object
    over: object
    options: dict
    tolerance: float
    copies: int = 0

    def run(self, **where):
        return getattr(js, self.verb)(self.model, self.over, **self.options, **where)

    def run_repeated(self, **where):
        """The copies lie along `member`, as a column that holds one parameter's default in every row."""
        varied = (*self.over.names, self.options.get("along"))
        name = next(name for name in self.model.params if name not in varied)
        copies = js.table(**{name: np.full(self.copies, self.model.params[name])})
        return getattr(js, self.verb)(self.model, self.over * copies, **self.options, **where)


PREDATORS, POND = js.catalog.rosenzweig_macarthur, models.closed_pond()
BEETLES, LESLIE = js.catalog.lpa, models.leslie()
ADULTS = models.crowded_adults()

# In each of these three the population, or its predator, dies out, comes to rest, and cycles.
ENRICHMENT = js.grid(K=[0.5, 2, 5])
RECRUITS = js.table(b=[0.2, 3, 6.598], mu_a=[0.5, 0.5, 0.3])
OFFSPRING = js.grid(r=[0.5, 2, 30])

SUMMARIES = ("min", "max", "mean")

ODE_SCANS = {
    "ode_simulate": Scan(
        "simulate", PREDATORS, ENRICHMENT, dict(t=[0, 5, 20], summary=SUMMARIES, transient=5), INTEGRATED, copies=257
    ),
    "ode_stiff_and_seasonal": Scan(
        "simulate", models.seasons, js.grid(speed=[1, 1e7]), dict(t=[0.6, 3.1], t0=0.1), INTEGRATED
    ),
    "ode_array_state": Scan("simulate", POND, js.grid(C=[[0.5, 0.25], [0, 1]]), dict(t=5), INTEGRATED),
    "ode_equilibrium": Scan("equilibrium", PREDATORS, ENRICHMENT * js.grid(m=[0.2, 0.25]), {}, ROOT),
    "ode_absent": Scan("equilibrium", PREDATORS, None, dict(absent="C"), ROOT),
    "ode_sample": Scan("equilibrium", PREDATORS, js.sample(4, dict(K=(1.5, 2.2), m=(0.2, 0.25)), seed=1), {}, ROOT),
    "ode_conserved_total": Scan("equilibrium", POND, js.grid(N=[1, 2]), {}, ROOT, copies=257),
    "ode_equilibria": Scan("equilibria", PREDATORS, ENRICHMENT, {}, ROOT, copies=33),
    "ode_sensitivity": Scan("sensitivity", PREDATORS, ENRICHMENT, dict(wrt=("K", "m")), ROOT, copies=257),
    "ode_trajectory_sensitivity": Scan(
        "sensitivity", PREDATORS, ENRICHMENT, dict(wrt=("K", "R"), t=[2, 10]), INTEGRATED, copies=257
    ),
    "ode_invasion": Scan("invasion", PREDATORS, ENRICHMENT, dict(invader="C"), ROOT, copies=257),
    "ode_attractor": Scan("attractor", PREDATORS, ENRICHMENT, {}, CYCLE, copies=129),
    "ode_continuation": Scan(
        "continuation", PREDATORS, js.grid(m=[0.2, 0.25]), dict(along="K", span=(0.3, 6)), BIFURCATION, copies=9
    ),
}

MAP_SCANS = {
    "map_simulate": Scan(
        "simulate", LESLIE, js.grid(b=[1, 2]), dict(t=[1, 20], summary=SUMMARIES, transient=4), ITERATED, copies=257
    ),
    "map_failed_member": Scan("simulate", LESLIE, js.grid(b=[-1, 2]), dict(t=[1, 20], summary=SUMMARIES), ITERATED),
    "map_equilibrium": Scan("equilibrium", BEETLES, RECRUITS, {}, ROOT),
    "map_equilibria": Scan("equilibria", BEETLES, RECRUITS, {}, ROOT),
    "map_elasticity": Scan("sensitivity", BEETLES, RECRUITS, dict(wrt="b", of=("L", "A"), elasticity=True), ROOT),
    "map_trajectory_sensitivity": Scan("sensitivity", LESLIE, js.grid(b=[1, 2]), dict(wrt=("b", "n"), t=6), ITERATED),
    "map_invasion": Scan("invasion", BEETLES, RECRUITS, dict(invader=("L", "P", "A")), ROOT),
    "map_attractor": Scan("attractor", BEETLES, RECRUITS, {}, ROOT),
    "map_continuation": Scan("continuation", BEETLES, None, dict(along="mu_a", span=(0.01, 0.99)), BIFURCATION),
}

AGE_SCANS = {
    "age_simulate": Scan("simulate", ADULTS, OFFSPRING, dict(t=[3, 10], summary="mean"), COHORTS, copies=1),
    "age_equilibrium": Scan("equilibrium", ADULTS, OFFSPRING, {}, AGE_ROOT, copies=257),
    "age_equilibria": Scan("equilibria", ADULTS, OFFSPRING, {}, AGE_ROOT),
    "age_sensitivity": Scan("sensitivity", ADULTS, OFFSPRING, dict(wrt="mu", ages=[0, 1, 3]), AGE_ROOT),
    "age_invasion": Scan("invasion", ADULTS, OFFSPRING, {}, AGE_ROOT),
    "age_attractor": Scan("attractor", ADULTS, OFFSPRING, {}, COHORT_CYCLE),
    "age_continuation": Scan("continuation", ADULTS, None, dict(along="r", span=(0.5, 20)), BIFURCATION),
}

SCANS = ODE_SCANS | MAP_SCANS | AGE_SCANS


def catalog_models():
    """Each model of the catalog, and what each of its builders makes by default."""
    entries = {name: getattr(js.catalog, name) for name in js.catalog.__all__}
    built = {name: entries[name]() for name in ("cushing_li_example", "deroos_general", "deroos_stages")}
    return {name: entry for name, entry in entries.items() if hasattr(entry, "params")} | built


def start_of(model, **where):
    """The least scan that leaves a store of a model."""
    return js.simulate(model, t=1, **where)


PREY_CENSUS = dict(week=[0, 2, 4, 6, 8], prey=[1, 1.36, 1.52, 1.47, 1.45], C=[0.5, 0.53, np.nan, 0.64, 0.69])
BEETLE_CENSUS = dict(
    time=[0, 1, 2, 3, 4], L=[250, 12, 190, 20, 210], P=[5, 195, 9, 155, 14], A=[100, 101, 220, 219, 272]
)
SMALL_SEARCH = dict(samples=64, starts=4)  # each of these losses has one minimum

FITS = {
    "ode_fit": lambda: js.fit(
        PREDATORS, PREY_CENSUS, dict(K=(1, 3), m=(0.1, 0.5)), time="week", observe=dict(R="prey", C="C"), **SMALL_SEARCH
    ),
    "ode_fit_equilibrium": lambda: js.fit_equilibrium(
        PREDATORS, dict(R=1.2, C=0.9), dict(K=(1.5, 4), m=(0.1, 0.4)), **SMALL_SEARCH
    ),
    "map_fit": lambda: js.fit(
        BEETLES, BEETLE_CENSUS, dict(b=(1, 20), mu_l=(0.01, 0.9)), method="one_step", scale="sqrt", **SMALL_SEARCH
    ),
}


def _with_gradient(function, values):
    """The results of a pure function, and the reverse-mode gradient of their sum."""

    def total(values):
        results = function(values)
        return sum(result.sum() for result in results.values()), results

    with jax.enable_x64(True):
        gradient, results = jax.jit(jax.grad(total, has_aux=True))(values)
    return results | {f"d_{name}": slope for name, slope in gradient.items()}


PURE = {
    "ode_pure_simulate": lambda: _with_gradient(lambda v: js.pure.simulate(PREDATORS, v, [2, 5]), dict(K=2.0, R=1.0)),
    "ode_pure_equilibrium": lambda: _with_gradient(lambda v: js.pure.equilibrium(PREDATORS, v), dict(K=2.0, m=0.25)),
    "map_pure_simulate": lambda: _with_gradient(lambda v: js.pure.simulate(LESLIE, v, 6), dict(b=2.0)),
}


def table_from_the_command(folder):
    """A scan by the command, as the CSV file that it writes."""
    path = folder / "scan.csv"
    words = ["equilibrium", "rosenzweig_macarthur", "--vary", "K=0.5:5:3", "--set", "m=0.2", "-o"]
    CliRunner().invoke(app, [*words, str(path)], catch_exceptions=False)
    return pd.read_csv(path)
