"""The stage-structured biomass model of de Roos, Persson and their colleagues."""

from typing import Any

import jax.numpy as jnp

from ..model.exprel import exprel
from ..systems.ode import ode

CITATION = (
    "de Roos, A. M., Schellekens, T., van Kooten, T., van de Wolfshaar, K., Claessen, D. and Persson, L. (2008). "
    "Simplifying a physiologically structured population model to a stage-structured biomass model. "
    "Theoretical Population Biology 73: 47-62."
)
MEANINGS = dict(
    R="resource",
    J="biomass of juveniles",
    A="biomass of adults",
    N="biomass of all consumers",
    rho="the resource's turnover rate",
    R_max="the resource's density without consumers",
    M="a juvenile's greatest intake, for each unit of its mass",
    H="the density of the resource at which intake is half its greatest",
    q="an adult's intake as a multiple of a juvenile's, for each unit of mass",
    sigma="the efficiency of assimilation",
    T="the cost of maintenance, for each unit of mass",
    z="mass at birth as a share of mass at maturation",
    mu="death rate of every consumer",
    mu_J="extra death rate of juveniles",
    mu_A="extra death rate of adults",
)


@ode(
    state=dict(R=2.0, J=5.0, A=10.0),
    params=dict(rho=0.1, R_max=10.0, M=0.1, H=3.0, q=1.0, sigma=0.5, T=0.01, z=0.01, mu=0.0015, mu_J=0.0, mu_A=0.0),
    derived=dict(N=lambda y, p: y.J + y.A),
    citation=CITATION,
    meanings=MEANINGS,
)
def deroos_biomass(t: Any, y: Any, p: Any) -> dict[str, Any]:
    """Juveniles that grow on their surplus and adults that breed on theirs, counted by biomass.

    Juveniles with the net production ν > 0 and the death rate d mature at the rate (ν − d) / (1 − z^(1 − d/ν)).
    A stage whose net production is negative loses biomass. The defaults are illustrative, with time in days.
    """
    intake = p.M * y.R / (p.H + y.R)
    net_J, net_A = p.sigma * intake - p.T, p.sigma * p.q * intake - p.T
    death_J, death_A = p.mu + p.mu_J, p.mu + p.mu_A
    # The printed rate is 0/0 at ν = d, which is where the model rests if the stages are equal.
    growth_needed = -jnp.log(p.z)
    maturation = jnp.where(net_J > 0, net_J / (growth_needed * exprel(growth_needed * (death_J / net_J - 1))), 0)
    return dict(
        R=p.rho * (p.R_max - y.R) - intake * (y.J + p.q * y.A),
        J=jnp.maximum(net_A, 0) * y.A + (net_J - maturation - death_J) * y.J,
        A=maturation * y.J + (jnp.minimum(net_A, 0) - death_A) * y.A,
    )
