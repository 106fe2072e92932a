"""Single populations, vegetation and competitors."""

import jax.numpy as jnp
import numpy as np

from tests.collection.published import flow


@flow("Ludwig, Jones and Holling 1978", dict(u=0.5), {}, r=(0.1, 1.5), q=(2, 60))
def spruce_budworm(y, p):
    return dict(u=p.r * y.u * (1 - y.u / p.q) - y.u**2 / (1 + y.u**2))


@flow("Noy-Meir 1975", dict(V=5.0), dict(r=1.0, K=10.0), H=(0.2, 6), V0=(0.1, 20))
def grazing(y, p):
    return dict(V=p.r * y.V * (1 - y.V / p.K) - p.H * y.V / (p.V0 + y.V))


@flow("Gilpin and Ayala 1973, with a harvest", dict(N=10.0), dict(r=1.0, K=100.0), E=(0.05, 3), theta=(0.3, 5))
def theta_logistic(y, p):
    return dict(N=p.r * y.N * (1 - (y.N / p.K) ** p.theta) - p.E * y.N)


@flow("Dennis 1989", dict(n=30.0), dict(r=0.5, k=100.0), lam=(0.1, 5), theta=(1, 100))
def mate_finding(y, p):
    return dict(n=p.r * y.n * (1 - y.n / p.k) - p.lam * p.theta * y.n / (p.theta + y.n))


@flow("Kendall 1949, with crowding", dict(F=1.0, M=2.0), dict(mu_f=0.1, c=0.01), b=(0.05, 3), mu_m=(0.02, 1))
def two_sexes(y, p):
    births, crowding = p.b * y.F * y.M / (y.F + y.M), p.c * (y.F + y.M)
    return dict(F=births - (p.mu_f + crowding) * y.F, M=births - (p.mu_m + crowding) * y.M)


@flow("Klausmeier 1999", dict(w=1.0, n=2.0), {}, a=(0.1, 8), m=(0.045, 1.5))
def dryland(y, p):
    return dict(w=p.a - y.w - y.w * y.n**2, n=y.w * y.n**2 - p.m * y.n)


@flow(
    "HilleRisLambers and others 2001",
    dict(P=5.0, W=3.0, O=10.0),
    dict(c=10.0, g=0.05, k1=5.0, alpha=0.2, k2=5.0, W0=0.2, r_w=0.2),
    R=(0.3, 4),
    d=(0.1, 0.45),
)
def infiltration(y, p):
    uptake = p.g * y.W / (y.W + p.k1) * y.P
    soaking = p.alpha * y.O * (y.P + p.k2 * p.W0) / (y.P + p.k2)
    return dict(P=p.c * uptake - p.d * y.P, W=soaking - uptake - p.r_w * y.W, O=p.R - soaking)


@flow(
    "Staver, Archibald and Levin 2011",
    dict(G=0.5, S=0.2, T=0.3),
    dict(mu=0.2, high=0.9, low=0.05, theta=0.4, s=0.02),
    beta=(0.1, 3),
    nu=(0.02, 0.3),
)
def savanna(y, p):
    omega = p.high + (p.low - p.high) / (1 + jnp.exp(-(y.G - p.theta) / p.s))
    return dict(
        G=p.mu * y.S + p.nu * y.T - p.beta * y.G * y.T,
        S=p.beta * y.G * y.T - (omega + p.mu) * y.S,
        T=omega * y.S - p.nu * y.T,
    )


@flow("Carpenter 2005", dict(P=1.0, M=200.0), dict(s=0.7, h=0.15, b=0.001, m=2.4), L=(0.05, 2), r=(0.002, 0.05))
def lake_phosphorus(y, p):
    recycled = p.r * y.M * y.P**8 / (p.m**8 + y.P**8)
    return dict(P=p.L - (p.s + p.h) * y.P + recycled, M=p.s * y.P - p.b * y.M - recycled)


@flow("Andrews 1968", dict(S=1.0, X=1.0), dict(mu=1.0, Ks=0.03, Ki=2.0, Y=0.5), D=(0.05, 1.2), S0=(0.1, 30))
def inhibited_chemostat(y, p):
    growth = p.mu / (1 + p.Ks / y.S + y.S / p.Ki)
    return dict(S=p.D * (p.S0 - y.S) - growth * y.X / p.Y, X=(growth - p.D) * y.X)


@flow("Droop 1968", dict(S=1.0, Q=2.0, N=0.1), dict(mu=1.2, q=1.0, rho=4.0, K=0.5), D=(0.05, 1.5), S0=(0.02, 20))
def cell_quota(y, p):
    uptake, growth = p.rho * y.S / (p.K + y.S), p.mu * (1 - p.q / y.Q)
    return dict(S=p.D * (p.S0 - y.S) - uptake * y.N, Q=uptake - growth * y.Q, N=(growth - p.D) * y.N)


@flow("Tilman 1982", dict(R1=5.0, R2=5.0, N1=1.0, N2=1.0), dict(r=1.0, D=0.25), S1=(0.2, 40), S2=(0.2, 40))
def essential_resources(y, p):
    first = p.r * jnp.minimum(y.R1 / (1 + y.R1), y.R2 / (3 + y.R2))
    second = p.r * jnp.minimum(y.R1 / (3.3 + y.R1), y.R2 / (1.2 + y.R2))
    return dict(
        R1=p.D * (p.S1 - y.R1) - 0.1 * first * y.N1 - 0.3 * second * y.N2,
        R2=p.D * (p.S2 - y.R2) - 0.3 * first * y.N1 - 0.1 * second * y.N2,
        N1=(first - p.D) * y.N1,
        N2=(second - p.D) * y.N2,
    )


@flow("Tilman 1994", dict(p=[0.1] * 5), dict(m=0.1), c=(0.05, 0.5), ratio=(1.1, 4))
def colonisers(y, p):
    c = p.c * p.ratio ** np.arange(5.0)
    displaced = np.tri(5, k=-1) @ (c * y.p)
    return dict(p=c * y.p * (1 - np.tri(5) @ y.p) - p.m * y.p - displaced * y.p)


@flow(
    "May and Leonard 1975, short of its heteroclinic cycle", dict(N=[0.6, 0.2, 0.1]), {}, a=(0.05, 0.6), b=(0.2, 1.35)
)
def three_competitors(y, p):
    return dict(N=y.N * (1 - y.N - p.a * jnp.roll(y.N, -1) - p.b * jnp.roll(y.N, 1)))


@flow("Gruntfest, Arditi and Dombrovsky 1997", dict(A=1.0, B=0.1), {}, D=(0.002, 0.3), a=(0.1, 0.6))
def two_patches(y, p):
    def growth(n):
        return n * (1 - n) * (n - p.a)

    return dict(A=growth(y.A) + p.D * (y.B - y.A), B=growth(y.B) + p.D * (y.A - y.B))


@flow(
    "Maynard Smith 1982; Taylor and Jonker 1978",
    dict(H=0.3, D=0.7),
    dict(W=-3.0),
    has_units=False,
    V=(0.5, 8),
    C=(1, 20),
)
def hawks_and_doves(y, p):
    hawk, dove = p.W + (p.V - p.C) / 2 * y.H + p.V * y.D, p.W + p.V / 2 * y.D
    mean = y.H * hawk + y.D * dove
    return dict(H=y.H * (hawk - mean), D=y.D * (dove - mean))
