"""Two consumers in a patch, with one resource that crosses its edge and one that grows inside it."""

from typing import Any

from ..systems.ode import ode

CITATION = (
    "Cantrell, R. S., Cosner, C. and Fagan, W. F. (2005). Edge-linked dynamics and the scale-dependence of "
    "competitive dominance. Math. Biosci. Eng. 2, 833–868."
)
SHARED = dict(
    u="the first consumer",
    v="the second consumer",
    ell="the patch's linear size",
    q="the interior resource's relative quality",
    d1="u's death rate",
    d2="v's death rate",
)


@ode(
    state=dict(u=0.1, v=0.1, R1=1.0, R2=1.0),
    params=dict(ell=1.0, q=2, A1=2, A2=1, A3=1, A4=2, B1=3, B2=2, C1=1, C2=1, d1=1, d2=1, d3=1, rho=1, r=1, K=1),
    citation=CITATION,
    meanings=dict(
        SHARED,
        R1="the edge resource",
        R2="the interior resource",
        A1="u's gain from R1",
        A2="u's gain from R2",
        A3="v's gain from R1",
        A4="v's gain from R2",
        B1="u's consumption of R1",
        B2="v's consumption of R1",
        C1="u's consumption of R2",
        C2="v's consumption of R2",
        d3="R1's loss rate",
        rho="R1's inflow along a unit of edge",
        r="R2's growth rate",
        K="R2's carrying capacity in a unit of area",
    ),
)
def cantrell_resources(t: Any, y: Any, p: Any) -> dict[str, Any]:
    """Both consumers and both resources (eq. 2.1). The defaults reduce to those of cantrell_competition."""
    return dict(
        u=(p.A1 * y.R1 + p.A2 * p.q * y.R2 - p.d1) * y.u,
        v=(p.A3 * y.R1 + p.A4 * p.q * y.R2 - p.d2) * y.v,
        R1=p.rho * p.ell - (p.d3 + p.B1 * y.u + p.B2 * y.v) * y.R1,
        R2=(p.r * (1 - y.R2 / (p.K * p.ell**2)) - p.C1 * y.u - p.C2 * y.v) * y.R2,
    )


@ode(
    state=dict(u=0.1, v=0.1),
    params=dict(ell=1.0, q=2, a1=2, a2=1, a3=1, a4=2, b1=3, b2=2, c1=1, c2=1, d1=1, d2=1),
    citation=CITATION,
    meanings=dict(
        SHARED,
        a1="u's gain from the edge resource",
        a2="u's gain from the interior resource",
        a3="v's gain from the edge resource",
        a4="v's gain from the interior resource",
        b1="u's depletion of the edge resource",
        b2="v's depletion of the edge resource",
        c1="u's depletion of the interior resource",
        c2="v's depletion of the interior resource",
    ),
)
def cantrell_competition(t: Any, y: Any, p: Any) -> dict[str, Any]:
    """The consumers alone, with fast resources (eq. 2.22).

    It holds while the interior resource persists (eq. 3.3). The paper gives no numbers; these are a Case 1.ii.
    """
    edge = p.ell / (1 + p.b1 * y.u + p.b2 * y.v)
    interior = p.q * p.ell**2 * (1 - p.c1 * y.u - p.c2 * y.v)
    return dict(u=(p.a1 * edge + p.a2 * interior - p.d1) * y.u, v=(p.a3 * edge + p.a4 * interior - p.d2) * y.v)
