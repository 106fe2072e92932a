"""The models that the pinned calls need beside the catalog's.

Recorded stores hold a digest of each one's jaxpr, so even the order of the operations here must stay as it is.
The arguments make models with the same names and values but other mathematics, which those stores must refuse.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstage as js


def closed_pond(death=(0.1, 0.2), clip=jax.nn.relu, biomass=jnp.sum):
    """An ODE with an array state, a conserved total, a constant array, a derived quantity and a custom_jvp."""
    death = np.array(death)

    @js.ode(
        state=dict(N=2.0, C=np.array([0.5, 0.25])),
        params=dict(uptake=1.0, threshold=0.2, maturation=0.5),
        derived=dict(B=lambda y, p: biomass(y.C)),
    )
    def closed_pond(t, y, p):
        births = p.uptake * clip(y.N - p.threshold) * y.C[1]
        maturing = p.maturation * y.C[0]
        dying = death * y.C
        return dict(N=dying.sum() - births, C=jnp.stack([births - maturing, maturing]) - dying)

    return closed_pond


@js.ode(state=dict(R=0.5, S=0.1), params=dict(r=2.0, speed=1.0, harvest=0.5))
def seasons(t, y, p):
    """Growth follows a sine, and a harvest takes the first quarter of each year. A high speed makes it stiff."""
    growth = p.r * (1 + 0.5 * jnp.sin(2 * jnp.pi * t))
    harvest = jnp.where(t % 1 < 0.25, p.harvest, 0)
    return dict(R=(growth * (1 - y.S) - harvest) * y.R, S=p.speed * (y.R - y.S))


def leslie(survival=(0.5, 0.8)):
    """A map with an array state and a constant array."""
    survival = np.array(survival)

    @js.discrete(state=dict(n=np.array([1.0, 0.5, 0.25])), params=dict(b=2.0, c=0.1))
    def leslie(t, y, p):
        births = p.b * y.n[1:].sum() / (1 + p.c * y.n.sum())
        return dict(n=jnp.append(births, survival * y.n[:-1]))

    return leslie


def crowded_adults(crowding=lambda adults: jnp.exp(-adults)):
    """An age-structured model whose adults lower their own fertility. `r` is a lifetime's offspring without that."""
    return js.age_structured(
        params=dict(r=2.0, mu=0.5, a_j=2.0),
        ages=lambda p: (0.0, p.a_j, p.a_j + 2),
        sizes=dict(A=lambda a, p: a >= p.a_j),
        mortality=lambda a, y, p: p.mu,
        fertility=lambda a, y, p: jnp.where(
            a < p.a_j, 0.0, p.r * crowding(y.A) * p.mu * jnp.exp(p.mu * p.a_j) / (1 - jnp.exp(-2 * p.mu))
        ),
        derived=dict(per_adult=lambda y, p: y.births / (1 + y.A)),
        name="crowded_adults",
    )
