"""Bifurcation diagrams over a grid: the time for a member, and the same beside the first release."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .releases import ROOT, printed_by, unpacked
from .timing import measured

RELEASE = "6d241bd"
SAME_PLACE = 1e-7  # relative


class Case(NamedTuple):
    title: str
    model: str  # as code
    varied: str
    bounds: tuple[float, float]
    members: int
    along: str
    span: tuple[float, float]


CASES = (
    Case("Revilla's Model I", "revilla_fecundity", "n", (1.5, 3), 256, "K", (10, 400)),
    Case("Cushing and Li's map", "cushing_li_size", "beta2", (0.1, 6), 256, "n", (0.5, 130)),
    Case("de Roos's four stages", "deroos_stages(4)", "P", (0.5, 2), 64, "mu", (0.01, 1)),
    Case("Cushing and Li's ages", "cushing_li_age", "alpha", (0.1, 0.5), 8, "r", (0.5, 30)),
)

# It uses only what the release has too. One member compiles the kernels, and the time is then the best of three runs,
# or of as many as begin within twenty seconds.
PROGRAM = """
import json, time, numpy as np, jaxstage as js
model = js.catalog.{case.model}
def diagrams(members):
    over = js.grid({case.varied}=np.linspace(*{case.bounds}, members))
    began = time.perf_counter()
    result = js.continuation(model, over, along={case.along!r}, span={case.span}, progress=False)
    return time.perf_counter() - began, result
diagrams(1)
times = []
while len(times) < 3 and sum(times) < 20:
    seconds, result = diagrams({case.members})
    times.append(seconds)
found = result.branch_count, js.labels(result["kind"]), result["at"]
print(json.dumps([min(times), *(array.values.tolist() for array in found)]))
"""


class Timed(NamedTuple):
    seconds: float
    branch_counts: list[int]
    kinds: list[list[str]]
    places: list[list[float]]

    def agrees_with(self, other: "Timed") -> bool:
        if (self.branch_counts, self.kinds) != (other.branch_counts, other.kinds):
            return False
        return np.allclose(self.places, other.places, rtol=SAME_PLACE, atol=0, equal_nan=True)


def timed(case: Case, source: Path) -> Timed:
    return Timed(*printed_by(PROGRAM.format(case=case), source))


def compare(case: Case, release: Path | None) -> None:
    print(f"{case.title}: diagrams along {case.along}, for {case.members} values of {case.varied}")
    own = timed(case, ROOT)
    measured("a member", 1e3 * own.seconds / case.members, "ms")
    if release is None:
        return
    peer = timed(case, release)
    agreement = "the same branches and points" if own.agrees_with(peer) else "OTHER BRANCHES OR POINTS"
    measured(f"a member, at commit {RELEASE}", 1e3 * peer.seconds / case.members, "ms", agreement)
    measured("against that commit", peer.seconds / own.seconds, "×")


def run() -> None:
    with unpacked(RELEASE) as release:
        for case in CASES:
            compare(case, release)
