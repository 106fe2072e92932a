"""What it costs to locate kinks and to bound pulses, beside the last commit that did neither."""

from .releases import ROOT, printed_by, unpacked
from .timing import measured

RELEASE = "6945d39"
# The predator of the README, with each of these for its intake.
INTAKES = {
    "Holling's type II, which can hide nothing": "R / (1 + R)",
    "type I, with a kink": "jnp.minimum(R / 2, 0.8)",
    "type II less an upkeep, with a kink": "jnp.maximum(R / (1 + R) - 0.1, 0)",
    "a sigmoid, which is bounded over each step": "R / (1 + R) / (1 + jnp.exp(4 * (0.3 - R)))",
}
PROGRAM = """
import json, time, numpy as np, jax.numpy as jnp, jaxstage as js
@js.ode(state=dict(R=1, J=0.2, A=0.2), params=dict(K=5, mu=0.1))
def predator(t, y, p):
    R = y.R
    fed = {intake}
    J, A = fed * y.A - (fed / 2 + p.mu) * y.J, fed / 2 * y.J - p.mu * y.A
    return dict(R=R * (1 - R / p.K) - fed * (y.J + y.A), J=J, A=A)
space = js.grid(mu=np.linspace(0.1, 0.4, 128), K=np.linspace(1, 6, 128))
times = []
for _ in range(8):
    began = time.perf_counter()
    result = js.simulate(predator, space, t=100)
    times.append(time.perf_counter() - began)
tight = js.simulate(predator, space, t=100, rtol=1e-13)
print(json.dumps([times[0], min(times), float(abs(result.A / tight.A - 1).max())]))
"""


def run() -> None:
    with unpacked(RELEASE) as release:
        for title, intake in INTAKES.items():
            print(f"{title}: 128 × 128 members, with default options")
            first, warm, error = printed_by(PROGRAM.format(intake=intake), ROOT)
            measured("a scan", warm, "s", f"worst relative error {error:.0e}; the first call takes {first:.2g} s")
            if release is not None:
                first, before, error = printed_by(PROGRAM.format(intake=intake), release)
                measured(f"at commit {RELEASE}", before, "s", f"{error:.0e}; {first:.2g} s")
                measured("times what it took there", warm / before, "×")
