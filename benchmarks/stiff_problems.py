"""Four standard stiff problems (Hairer and Wanner 1996, section IV.10), with their published solutions."""

from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import jaxstage as js


class Problem(NamedTuple):
    model: Any
    end: float
    published: tuple[float, ...]  # the states at that time

    def states(self, result: Any) -> np.ndarray:
        return np.array([result[name] for name in self.model.state])


@js.ode(state=dict(a=1.0, b=0.0, c=0.0))
def robertson(t: Any, y: Any, p: Any) -> dict[str, Any]:
    slow, back, fast = 0.04 * y.a, 1e4 * y.b * y.c, 3e7 * y.b**2
    return dict(a=back - slow, b=slow - back - fast, c=fast)


@js.ode(state=dict(y1=1.0, y2=0.0, y3=0.0, y4=0.0, y5=0.0, y6=0.0, y7=0.0, y8=0.0057))
def hires(t: Any, y: Any, p: Any) -> dict[str, Any]:
    binding = 280 * y.y6 * y.y8
    return dict(
        y1=-1.71 * y.y1 + 0.43 * y.y2 + 8.32 * y.y3 + 0.0007,
        y2=1.71 * y.y1 - 8.75 * y.y2,
        y3=-10.03 * y.y3 + 0.43 * y.y4 + 0.035 * y.y5,
        y4=8.32 * y.y2 + 1.71 * y.y3 - 1.12 * y.y4,
        y5=-1.745 * y.y5 + 0.43 * y.y6 + 0.43 * y.y7,
        y6=-binding + 0.69 * y.y4 + 1.71 * y.y5 - 0.43 * y.y6 + 0.69 * y.y7,
        y7=binding - 1.81 * y.y7,
        y8=-binding + 1.81 * y.y7,
    )


@js.ode(state=dict(x=1.0, y=2.0, z=3.0))
def oregonator(t: Any, y: Any, p: Any) -> dict[str, Any]:
    return dict(
        x=77.27 * (y.y + y.x * (1 - 8.375e-6 * y.x - y.y)),
        y=(y.z - (1 + y.x) * y.y) / 77.27,
        z=0.161 * (y.x - y.z),
    )


@js.ode(state=dict(x=2.0, v=0.0), params=dict(mu=1000.0), signed=("x", "v"))
def van_der_pol(t: Any, y: Any, p: Any) -> dict[str, Any]:
    return dict(x=y.v, v=p.mu * (1 - y.x**2) * y.v - y.x)


def van_der_pol_period() -> float:
    """By SciPy: twice the time between two crossings of x = 0, since the cycle is symmetric."""
    solution = solve_ivp(
        lambda t, y: (y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]),
        (0, 2000),
        (2, 0),
        "LSODA",
        rtol=1e-11,
        atol=1e-14,
        events=lambda t, y: y[0],
    )
    return 2 * float(np.diff(solution.t_events[0])[0])


# fmt: off
PROBLEMS = (
    Problem(robertson, 1e11, (0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050)),
    Problem(hires, 321.8122, (0.7371312573325668e-3, 0.1442485726316185e-3, 0.5888729740967575e-4,
                              0.1175651343283149e-2, 0.2386356198831331e-2, 0.6238968252742796e-2,
                              0.2849998395185769e-2, 0.2850001604814231e-2)),
    Problem(oregonator, 360, (0.1000814870318523e1, 0.1228178521549917e4, 0.1320554942846706e3)),
    Problem(van_der_pol, 2000, (0.1706167732170469e1, -0.8928097010248125e-3)),
)
# fmt: on
