"""Boehm and others' (2014) stiff model of the dimers of STAT5, which the tests share."""

from typing import Any

import jax.numpy as jnp

import jaxstage as js

SHARE, VOLUMES = 0.107, 0.45 / 1.4
EMPTY = dict.fromkeys(("AB", "AA", "BB", "nAB", "nAA", "nBB"), 0.0)
RATES = ("deg", "ehe", "eho", "ihe", "iho", "k")


def _kinds(y: Any) -> tuple[Any, Any, Any, Any]:
    """Phosphorylated and all STAT5A, and the same of STAT5B, as the instrument weighs them."""
    active_a, active_b = y.AB + 2 * SHARE * y.AA, y.AB + 2 * (1 - SHARE) * y.BB
    return active_a, active_a + SHARE * y.A, active_b, active_b + (1 - SHARE) * y.B


OBSERVABLES = dict(
    pSTAT5A_rel=lambda y, p: 100 * _kinds(y)[0] / _kinds(y)[1],
    pSTAT5B_rel=lambda y, p: 100 * _kinds(y)[2] / _kinds(y)[3],
    rSTAT5A_rel=lambda y, p: 100 * _kinds(y)[1] / (_kinds(y)[1] + _kinds(y)[3]),
)
START = dict(A=207.6 * 0.693, B=207.6 * 0.307, **EMPTY)
BOEHM: dict[str, Any] = dict(free=dict.fromkeys(RATES, (1e-5, 1e5)), observe=list(OBSERVABLES))


def rates(t: Any, y: Any, p: Any, exp: Any = jnp.exp) -> dict[str, Any]:
    e = 1.25e-7 * p.k * exp(-p.deg * t)
    return dict(
        A=-2 * e * y.A**2 - e * y.A * y.B + VOLUMES * (2 * p.eho * y.nAA + p.ehe * y.nAB),
        B=-2 * e * y.B**2 - e * y.A * y.B + VOLUMES * (2 * p.eho * y.nBB + p.ehe * y.nAB),
        AB=e * y.A * y.B - p.ihe * y.AB,
        AA=e * y.A**2 - p.iho * y.AA,
        BB=e * y.B**2 - p.iho * y.BB,
        nAB=p.ihe * y.AB / VOLUMES - p.ehe * y.nAB,
        nAA=p.iho * y.AA / VOLUMES - p.eho * y.nAA,
        nBB=p.iho * y.BB / VOLUMES - p.eho * y.nBB,
    )


@js.ode(START, dict.fromkeys(RATES, 1.0), OBSERVABLES)
def boehm(t: Any, y: Any, p: Any) -> dict[str, Any]:
    return rates(t, y, p)
