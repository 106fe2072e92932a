"""What deciding every member's regime costs, beside one long simulation, and what differentiating it adds."""

import numpy as np

import jaxstage as js

from .timing import measured, seconds, warm


def run() -> None:
    _regimes()
    _slopes()


def _slopes() -> None:
    print("De Roos's plane: the attractors of 256 × 256 members, with the derivatives of all their summaries by μ")
    model = js.catalog.deroos_maintenance
    space = js.grid(mu=np.geomspace(0.005, 2, 256), beta=np.geomspace(0.1, 10, 256))
    small = js.grid(mu=np.geomspace(0.005, 2, 24), beta=np.geomspace(0.1, 10, 24))
    results = [js.sensitivity(model, small, wrt="mu", on="attractor")]  # which compiles; each whole scan is run once
    deciding = seconds(lambda: js.attractor(model, space))
    differentiating = seconds(lambda: results.append(js.sensitivity(model, space, wrt="mu", on="attractor")))
    measured("attractor", deciding)
    measured("sensitivity on the attractor", differentiating)
    measured("sensitivity over attractor", differentiating / deciding, "×")
    result = results[-1]
    measured("cycling", 100 * float((result.regime == "cycle").mean()), "%")
    measured("undecided or failed", 100 * float((result.regime == "unresolved").mean()), "%")
    measured("without a derivative of the mean", 100 * float(result.d_N_mean.isnull().mean()), "%")


def _regimes() -> None:
    print("Revilla's Model I: the attractors of 256 × 256 members")
    model, space = js.catalog.revilla_fecundity, js.grid(K=np.linspace(20, 300, 256), n=np.linspace(1.2, 3, 256))
    deciding, following = warm(lambda: js.attractor(model, space)), warm(lambda: js.simulate(model, space, t=5000))
    measured("attractor", deciding)
    measured("simulate to t = 5,000", following)
    measured("attractor over simulate", deciding / following, "×")
    measured("unresolved", 100 * float((js.attractor(model, space).regime == "unresolved").mean()), "%")
