"""The lynx and hare fit: jaxstage, and SciPy's least_squares from 40 starts."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import least_squares

import jaxstage as js

from .timing import in_new_process, judged, measured, seconds, warm

DATA = Path(__file__).parents[2] / "shared" / "data" / "hudson-bay-lynx-hare.csv"
FREE = dict(alpha=(0.05, 5), beta=(0.001, 1), gamma=(0.05, 5), delta=(0.001, 1), H=(1, 100), L=(1, 100))


def ours() -> float:
    return js.fit(
        js.catalog.lotka_volterra, DATA, FREE, time="Year", observe=dict(H="Hare", L="Lynx"), scale="log"
    ).loss


def with_scipy() -> float:
    years, lynx, hares = pd.read_csv(DATA, comment="#").to_numpy().T
    logs, (low, high) = np.log([hares, lynx]).T, np.log(list(FREE.values())).T

    def residuals(x: np.ndarray) -> np.ndarray:
        alpha, beta, gamma, delta, *start = np.exp(x)
        path = odeint(lambda y, t: ((alpha - beta * y[1]) * y[0], (delta * y[0] - gamma) * y[1]), start, years)
        return (np.log(np.nan_to_num(path).clip(1e-30)) - logs).ravel()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        starts = np.random.default_rng(0).uniform(low, high, (40, 6))
        return min(2 * least_squares(residuals, start, bounds=(low, high), max_nfev=100).cost for start in starts)


def run() -> None:
    print("Lotka–Volterra fitted to the Hudson's Bay pelts")
    if not DATA.exists():
        print(f"  skipped: {DATA.name} is not in shared/data beside the repository")
        return
    losses: list[float] = []
    own, peer = warm(ours), seconds(lambda: losses.append(with_scipy()))
    measured("jaxstage", own, "s", f"loss {ours():.7f}")
    measured("SciPy, 40 starts", peer, "s", f"loss {losses[0]:.7f}")
    judged("against SciPy", peer / own, "×", least=3)
    judged(
        "the first fit, with the cache off",
        in_new_process("from benchmarks.fits import ours\nanswer = seconds(ours)"),
        "s",
        most=15,
    )
