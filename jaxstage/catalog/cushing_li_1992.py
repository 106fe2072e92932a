"""A population in which crowding slows the growth of juveniles."""

from typing import Any

import jax.numpy as jnp

from ..systems.map import discrete


@discrete(
    state=dict(J=1.0, A1=0.5, A2=0.5),
    params=dict(n=5.0, pi=0.9, f1=0.01, beta1=0.5, beta2=1.5),
    derived=dict(W=lambda y, p: y.J + p.beta1 * y.A1 + p.beta2 * y.A2),
    citation="Cushing, J. M. and Li, J. (1992). The dynamics of a size-structured intraspecific competition model with "
    "density dependent juvenile growth rates. In Individual-Based Models and Approaches in Ecology. Chapman & Hall.",
    meanings=dict(
        J="juveniles",
        A1="small adults",
        A2="large adults",
        W="the weighted population that slows growth",
        n="offspring in a lifetime, without crowding",
        pi="juvenile survival",
        f1="a small adult's relative fertility; a large one's is 1/pi",
        beta1="a small adult's weight in W",
        beta2="a large adult's weight in W",
    ),
)
def cushing_li_size(t: Any, y: Any, p: Any) -> dict[str, Any]:
    """Juveniles become large adults with probability exp(−W), and otherwise small ones (eq. 2.1)."""
    phi = jnp.exp(-(y.J + p.beta1 * y.A1 + p.beta2 * y.A2))
    return dict(J=p.n * (p.f1 * y.A1 + 1 / p.pi * y.A2), A1=p.pi * (1 - phi) * y.J, A2=p.pi * phi * y.J)
