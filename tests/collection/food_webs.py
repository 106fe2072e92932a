"""Consumers and their resources."""

import jax.numpy as jnp

from tests.collection.published import flow


@flow("Bazykin 1998", dict(x=1.0, y=1.0), dict(gamma=1.0, eps=0.01), alpha=(0.05, 0.9), delta=(0.01, 1))
def competing_predators(y, p):
    eaten = y.x * y.y / (1 + p.alpha * y.x)
    return dict(x=y.x - eaten - p.eps * y.x**2, y=-p.gamma * y.y + eaten - p.delta * y.y**2)


@flow("May 1973; Tanner 1975", dict(N=1.0, P=1.0), dict(k=6 / 7, h=0.5), s=(0.02, 1), K=(1, 20))
def holling_tanner(y, p):
    return dict(N=y.N * (1 - y.N / p.K) - p.k * y.N * y.P / (1 + y.N), P=p.s * y.P * (1 - p.h * y.P / y.N))


@flow("Beddington 1975; DeAngelis and others 1975", dict(N=1.0, P=0.5), dict(e=0.5, m=0.2), K=(0.3, 12), c=(0.01, 3))
def interference(y, p):
    eaten = y.N * y.P / (1 + y.N + p.c * y.P)
    return dict(N=y.N * (1 - y.N / p.K) - eaten, P=p.e * eaten - p.m * y.P)


@flow("Arditi and Ginzburg 1989", dict(N=0.5, P=0.2), dict(e=0.5), a=(0.2, 3), m=(0.1, 0.7))
def ratio_dependence(y, p):
    fed = y.N / (y.N + y.P)
    return dict(N=y.N * (1 - y.N) - p.a * fed * y.P, P=y.P * (p.e * fed - p.m))


@flow("Freedman and Wolkowicz 1986", dict(x=1.0, y=0.5), dict(a=1.0, c=1.0), K=(0.3, 8), D=(0.1, 0.6))
def group_defence(y, p):
    eaten = y.x * y.y / (p.a + y.x**2)
    return dict(x=y.x * (1 - y.x / p.K) - eaten, y=p.c * eaten - p.D * y.y)


@flow(
    "Truscott and Brindley 1994",
    dict(P=20.0, Z=5.0),
    dict(K=108.0, Rm=0.7, alpha=5.7, gamma=0.05),
    mu=(0.005, 0.05),
    r=(0.1, 1),
)
def red_tide(y, p):
    grazed = p.Rm * y.Z * y.P**2 / (p.alpha**2 + y.P**2)
    return dict(P=p.r * y.P * (1 - y.P / p.K) - grazed, Z=p.gamma * grazed - p.mu * y.Z)


@flow(
    "Scheffer, Rinaldi and Kuznetsov 2000",
    dict(A=1.0, Z=1.0),
    dict(r=0.5, g=0.4, hA=0.6, i=0.01, e=0.6, m=0.15, hZ=0.5),
    F=(0.01, 0.6),
    K=(0.5, 10),
)
def fish_and_plankton(y, p):
    grazed = p.g * y.Z * y.A / (y.A + p.hA)
    return dict(
        A=p.r * y.A * (1 - y.A / p.K) - grazed + p.i * (p.K - y.A),
        Z=p.e * grazed - p.m * y.Z - p.F * y.Z**2 / (y.Z**2 + p.hZ**2),
    )


@flow(
    "Hastings and Powell 1991",
    dict(x=0.8, y=0.2, z=8.0),
    dict(a1=5.0, a2=0.1, b2=2.0, d1=0.4),
    b1=(1, 3.2),
    d2=(0.008, 0.04),
)
def food_chain(y, p):
    first, second = p.a1 * y.x / (1 + p.b1 * y.x) * y.y, p.a2 * y.y / (1 + p.b2 * y.y) * y.z
    return dict(x=y.x * (1 - y.x) - first, y=first - second - p.d1 * y.y, z=second - p.d2 * y.z)


@flow(
    "Holt and Polis 1997",
    dict(R=1.0, N=0.5, P=0.2),
    dict(alpha=0.5, beta=1.0, m=0.5, m_p=0.5),
    K=(0.2, 20),
    a_p=(0.05, 1),
)
def intraguild_predation(y, p):
    return dict(
        R=y.R * (1 - y.R / p.K - y.N - p.a_p * y.P),
        N=y.N * (y.R - p.m - p.alpha * y.P),
        P=y.P * (0.5 * p.a_p * y.R + p.beta * p.alpha * y.N - p.m_p),
    )


@flow(
    "Franks, Wroblewski and Flierl 1986",
    dict(N=1.6, P=0.3, Z=0.1),
    dict(Vm=2.0, ks=1.0, m=0.1, g=0.2, gamma=0.3),
    Rm=(0.2, 4),
    ivlev=(0.05, 2),
)
def closed_plankton(y, p):
    uptake, grazed = p.Vm * y.N * y.P / (p.ks + y.N), p.Rm * y.Z * (1 - jnp.exp(-p.ivlev * y.P))
    return dict(
        N=-uptake + p.m * y.P + p.g * y.Z + p.gamma * grazed,
        P=uptake - p.m * y.P - grazed,
        Z=(1 - p.gamma) * grazed - p.g * y.Z,
    )


@flow("de Roos and others 2008", dict(R=1.0, J=0.1, A=0.1, P=0.1), dict(z=0.01, mu=0.015), mP=(0.1, 0.45), q=(0.5, 1.5))
def stage_biomass(y, p):
    eaten, death = y.R / (1 + y.R), p.mu + y.P / (1 + y.J)
    net_j, net_a = 0.5 * eaten - 0.1, 0.5 * p.q * eaten - 0.1
    growth, births = jnp.maximum(net_j, 1e-12), jnp.maximum(net_a, 0)
    maturing = (growth - death) / (1 - p.z ** (1 - death / growth))
    return dict(
        R=0.1 * (10 - y.R) - eaten * (y.J + p.q * y.A),
        J=births * y.A + (net_j - maturing - death) * y.J,
        A=maturing * y.J + (net_a - births - p.mu) * y.A,
        P=(0.5 * y.J / (1 + y.J) - p.mP) * y.P,
    )


@flow(
    "Kuznetsov and others 1994",
    dict(x=1.0, y=50.0),
    dict(rho=1.131, eta=20.19, mu=0.00311, alpha=1.636, beta=0.002),
    sigma=(0.02, 1),
    delta=(0.1, 1),
)
def tumour_and_lymphocytes(y, p):
    return dict(
        x=p.sigma + p.rho * y.x * y.y / (p.eta + y.y) - p.mu * y.x * y.y - p.delta * y.x,
        y=p.alpha * y.y * (1 - p.beta * y.y) - y.x * y.y,
    )
