"""Maps."""

import jax.numpy as jnp
import numpy as np

from tests.collection.published import recurrence


@recurrence("Hassell 1975", dict(N=1.0), dict(a=0.1), lam=(0.5, 200), b=(0.3, 6))
def contest_to_scramble(y, p):
    return dict(N=p.lam * y.N * (1 + p.a * y.N) ** -p.b)


@recurrence("Maynard Smith and Slatkin 1973", dict(N=0.3), dict(K=1.0), R=(0.5, 10), b=(0.5, 8))
def abrupt_crowding(y, p):
    return dict(N=p.R * y.N / (1 + (y.N / p.K) ** p.b))


@recurrence("Schreiber 2003", dict(N=0.6), dict(s=20.0), r=(0.3, 3.5), m=(0.1, 10))
def predator_saturation(y, p):
    return dict(N=y.N * jnp.exp(p.r * (1 - y.N) - p.m / (1 + p.s * y.N)))


@recurrence("Beddington, Free and Lawton 1975", dict(H=5.0, P=1.0), dict(K=10.0), a=(0.03, 0.4), r=(0.2, 2.6))
def host_and_parasitoid(y, p):
    return dict(H=y.H * jnp.exp(p.r * (1 - y.H / p.K) - p.a * y.P), P=y.H * (1 - jnp.exp(-p.a * y.P)))


@recurrence("May 1978, with crowding", dict(H=20.0, P=5.0), dict(F=2.0, c=0.01), a=(0.003, 0.2), k=(0.2, 3))
def clumped_attacks(y, p):
    escaping = (1 + p.a * y.P / p.k) ** -p.k
    return dict(H=p.F * y.H * escaping / (1 + p.c * y.H), P=y.H * (1 - escaping))


@recurrence("Leslie and Gower 1958", dict(x=10.0, y=12.0), dict(b1=3.0, b2=2.5), c12=(0.002, 0.06), c21=(0.002, 0.06))
def flour_beetle_rivals(y, p):
    return dict(x=p.b1 * y.x / (1 + 0.01 * y.x + p.c12 * y.y), y=p.b2 * y.y / (1 + p.c21 * y.x + 0.01 * y.y))


@recurrence(
    "Neubert and Caswell 2000", dict(J=1.0, A=1.0), dict(sigma1=0.5, sigma2=0.1), phi=(1, 400), gamma=(0.05, 0.95)
)
def two_stages(y, p):
    births = p.phi * jnp.exp(-(y.J + y.A)) * y.A
    return dict(J=p.sigma1 * (1 - p.gamma) * y.J + births, A=p.sigma1 * p.gamma * y.J + p.sigma2 * y.A)


@recurrence(
    "Gyllenberg, Söderbacka and Ericsson 1993, with Ricker's growth",
    dict(x=0.4, y=1.1),
    {},
    r=(0.5, 2.9),
    D=(0.005, 0.4),
)
def coupled_patches(y, p):
    here, there = y.x * jnp.exp(p.r * (1 - y.x)), y.y * jnp.exp(0.9 * p.r * (1 - y.y))
    return dict(x=(1 - p.D) * here + p.D * there, y=(1 - p.D) * there + p.D * here)


@recurrence("Allen 1994", dict(S=99.0, I=1.0), {}, alpha=(0.1, 1.2), gamma=(0.05, 0.9))
def discrete_sis(y, p):
    new = p.alpha * y.S * y.I / (y.S + y.I)
    return dict(S=y.S - new + p.gamma * y.I, I=y.I + new - p.gamma * y.I)


@recurrence("Levin and Goodyear 1980", dict(N=[1.0] * 10), dict(beta=0.01), alpha=(0.1, 30), s=(0.3, 0.85))
def striped_bass(y, p):
    eggs = np.array([0, 0, 0.2, 0.6, 1, 1.4, 1.8, 2.2, 2.5, 2.8]) @ y.N
    return dict(N=jnp.append(p.alpha * eggs * jnp.exp(-p.beta * eggs), p.s * y.N[:-1]))
