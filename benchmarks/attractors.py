"""What deciding every member's regime costs, beside one long simulation."""

import numpy as np

import jaxstage as js

from .timing import judged, measured, warm


def run() -> None:
    print("Revilla's Model I: the attractors of 256 × 256 members")
    model, space = js.catalog.revilla_fecundity, js.grid(K=np.linspace(20, 300, 256), n=np.linspace(1.2, 3, 256))
    deciding, following = warm(lambda: js.attractor(model, space)), warm(lambda: js.simulate(model, space, t=5000))
    measured("attractor", deciding)
    measured("simulate to t = 5,000", following)
    judged("attractor over simulate", deciding / following, "×", most=1)
    judged(
        "unresolved", 100 * float((js.labels(js.attractor(model, space).regime) == "unresolved").mean()), "%", most=1
    )
