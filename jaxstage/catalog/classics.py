"""Textbook models."""

from typing import Any

import jax.numpy as jnp

from ..systems.map import discrete
from ..systems.ode import ode


@ode(
    state=dict(H=30.0, L=4.0),
    params=dict(alpha=0.55, beta=0.028, gamma=0.8, delta=0.024),
    citation="Volterra, V. (1926). Fluctuations in the abundance of a species considered mathematically. "
    "Nature 118, 558–560.",
    meanings=dict(
        H="prey (hares)",
        L="predators (lynx)",
        alpha="the prey's growth rate",
        beta="attack rate",
        gamma="the predators' death rate",
        delta="the predators' gain from each prey",
    ),
)
def lotka_volterra(t: Any, y: Any, p: Any) -> dict[str, Any]:
    """Predators and prey in neutral cycles. The defaults are near the fit to the Hudson's Bay pelts."""
    return dict(H=(p.alpha - p.beta * y.L) * y.H, L=(p.delta * y.H - p.gamma) * y.L)


@ode(
    state=dict(R=1.0, C=0.5),
    params=dict(r=1.0, K=2.0, a=1.0, h=1.0, e=0.5, m=0.25),
    citation="Rosenzweig, M. L. and MacArthur, R. H. (1963). Graphical representation and stability conditions of "
    "predator-prey interactions. Am. Nat. 97, 209–223.",
    meanings=dict(
        R="prey",
        C="predators",
        r="the prey's growth rate",
        K="the prey's carrying capacity",
        a="attack rate",
        h="handling time",
        e="conversion efficiency",
        m="the predators' death rate",
    ),
)
def rosenzweig_macarthur(t: Any, y: Any, p: Any) -> dict[str, Any]:
    """Logistic prey and predators that become sated. With the other defaults it cycles above K = 3."""
    eaten = p.a * y.R / (1 + p.a * p.h * y.R) * y.C
    return dict(R=p.r * y.R * (1 - y.R / p.K) - eaten, C=p.e * eaten - p.m * y.C)


@discrete(
    state=dict(L=250.0, P=5.0, A=100.0),
    params=dict(b=6.598, c_el=0.01209, c_ea=0.01155, c_pa=0.0047, mu_l=0.2055, mu_a=0.007629),
    citation="Costantino, R. F., Desharnais, R. A., Cushing, J. M. and Dennis, B. (1997). Chaotic dynamics in an "
    "insect population. Science 275, 389–391.",
    meanings=dict(
        L="feeding larvae",
        P="large larvae, pupae and callow adults",
        A="adults",
        b="larval recruits of an adult in a fortnight",
        c_el="cannibalism of eggs by larvae",
        c_ea="cannibalism of eggs by adults",
        c_pa="cannibalism of pupae by adults",
        mu_l="the share of larvae that die",
        mu_a="the share of adults that die in a fortnight",
    ),
)
def lpa(t: Any, y: Any, p: Any) -> dict[str, Any]:
    """Flour beetles, one step a fortnight."""
    return dict(
        L=p.b * y.A * jnp.exp(-p.c_el * y.L - p.c_ea * y.A),
        P=(1 - p.mu_l) * y.L,
        A=y.P * jnp.exp(-p.c_pa * y.A) + (1 - p.mu_a) * y.A,
    )
