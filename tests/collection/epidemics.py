"""Infections, in populations and within hosts."""

import jax.numpy as jnp

from tests.collection.published import flow


@flow("Hethcote 2000", dict(S=0.99, E=0.0, I=0.01, R=0.0), dict(eps=26.0, gamma=52.0), beta=(20, 1000), mu=(0.01, 0.5))
def seir(y, p):
    new = p.beta * y.S * y.I
    return dict(
        S=p.mu - new - p.mu * y.S,
        E=new - (p.eps + p.mu) * y.E,
        I=p.eps * y.E - (p.gamma + p.mu) * y.I,
        R=p.gamma * y.I - p.mu * y.R,
    )


@flow("Ross 1911; Macdonald 1957", dict(x=0.01, y=0.01), dict(a=0.3, b=0.5, r=0.01), m=(0.005, 50), mu=(0.05, 0.5))
def malaria(y, p):
    return dict(x=p.a * p.b * p.m * y.y * (1 - y.x) - p.r * y.x, y=p.a * y.x * (1 - y.y) - p.mu * y.y)


@flow(
    "Kribs-Zaleta and Velasco-Hernández 2000",
    dict(S=999_990.0, V=0.0, I=10.0),
    dict(mu=4e-5, phi=0.05, c=0.1, theta=0.001),
    beta=(0.1, 5),
    sigma=(0.005, 0.5),
)
def leaky_vaccine(y, p):
    N = y.S + y.V + y.I
    force = p.beta * y.I / N
    return dict(
        S=p.mu * N - (force + p.mu + p.phi) * y.S + p.c * y.I + p.theta * y.V,
        V=p.phi * y.S - (p.sigma * force + p.mu + p.theta) * y.V,
        I=force * (y.S + p.sigma * y.V) - (p.mu + p.c) * y.I,
    )


@flow(
    "Feng, Castillo-Chavez and Capurro 2000",
    dict(S=20_000.0, E=4000.0, I=100.0, T=0.0),
    dict(births=417.0, mu=0.0167, k=0.005, r=2.0, d=0.1, sigma=0.9),
    beta=(2, 40),
    p=(0.02, 0.8),
)
def tuberculosis(y, p):
    force = p.beta * y.I / (y.S + y.E + y.I + y.T)
    return dict(
        S=p.births - (force + p.mu) * y.S,
        E=force * (y.S + p.sigma * y.T - p.p * y.E) - (p.mu + p.k) * y.E,
        I=(p.p * force + p.k) * y.E - (p.mu + p.r + p.d) * y.I,
        T=p.r * y.I - (p.sigma * force + p.mu) * y.T,
    )


@flow("Liu, Levin and Iwasa 1986", dict(S=0.8, I=0.2, R=0.0), dict(v=1.0, b=0.02), beta=(5, 300), gamma=(0.02, 1))
def nonlinear_incidence(y, p):
    new = p.beta * y.I**2 * y.S
    return dict(S=p.b - new - p.b * y.S + p.gamma * y.R, I=new - (p.b + p.v) * y.I, R=p.v * y.I - (p.b + p.gamma) * y.R)


@flow(
    "Anderson and May 1978, with crowding",
    dict(H=10.0, P=10.0),
    dict(a=3.0, b=1.0, c=0.01, mu=0.1, alpha=0.5, H0=10.0),
    lam=(1, 30),
    k=(0.1, 10),
)
def macroparasites(y, p):
    transmitted = p.lam * y.H / (p.H0 + y.H)
    return dict(
        H=(p.a - p.b - p.c * y.H) * y.H - p.alpha * y.P,
        P=y.P * (transmitted - (p.mu + p.b + p.c * y.H + p.alpha) - p.alpha * (p.k + 1) / p.k * y.P / y.H),
    )


@flow(
    "Anderson and others 1981",
    dict(X=1.0, I=0.01, Y=0.01),
    dict(a=1.0, b=0.5, sigma=13.0, alpha=73.0),
    K=(0.3, 15),
    beta=(40, 120),
)
def fox_rabies(y, p):
    crowding, new = (p.a - p.b) / p.K * (y.X + y.I + y.Y), p.beta * y.X * y.Y
    return dict(
        X=(p.a - p.b - crowding) * y.X - new,
        I=new - (p.sigma + p.b + crowding) * y.I,
        Y=p.sigma * y.I - (p.alpha + p.b + crowding) * y.Y,
    )


@flow(
    "Nowak and Bangham 1996",
    dict(x=1e6, y=0.0, v=1.0, z=1.0),
    dict(lam=1e5, d=0.1, a=0.5, k=100.0, u=5.0, p=1e-3, b=0.2),
    beta=(5e-9, 1e-6),
    c=(1e-7, 1e-4),
)
def immune_response(y, p):
    new = p.beta * y.x * y.v
    return dict(
        x=p.lam - p.d * y.x - new,
        y=new - p.a * y.y - p.p * y.y * y.z,
        v=p.k * y.y - p.u * y.v,
        z=(p.c * y.y - p.b) * y.z,
    )


@flow("Lloyd 2001", dict(S=0.9, I=[0.1] + [0.0] * 17, R=0.0), dict(gamma=1.0), beta=(0.3, 20), mu=(0.005, 0.2))
def staged_infection(y, p):
    new, passing = p.beta * y.S * y.I.sum(), 18 * p.gamma * y.I
    return dict(
        S=p.mu - new - p.mu * y.S, I=jnp.append(new, passing[:-1]) - passing - p.mu * y.I, R=passing[-1] - p.mu * y.R
    )
