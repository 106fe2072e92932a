"""Answers that owe nothing to jaxstage: SciPy, and the papers' closed forms."""

import numpy as np
from scipy.integrate import solve_ivp

import jaxstage as js


def words(array):
    return js.labels(array).values.tolist()


def scipy_solution(rates, start, end, method="DOP853", **options):
    options = {"rtol": 1e-12, "atol": 1e-14, **options}
    return solve_ivp(rates, (0, end), start, method, dense_output=True, **options).sol


def revilla_rates(K=150, n=2, b_n=1, R_n=100):
    def rates(t, y):
        R, N, M = y
        f_n, f_m = R / (R_n + R), R / (100 + R)
        return np.array(
            [
                0.5 * R * (1 - R / K) - 0.2 * f_n * N - 0.2 * f_m * M,
                n * f_m * M - b_n * f_n * N - 0.1 * N,
                b_n * f_n * N - f_m * M - 0.1 * M,
            ]
        )

    return rates


def revilla_resource(n, b_n=1, b_m=1, d_n=0.1, d_m=0.1, R_n=100, R_m=100):
    """Eq. A.4; infinite where it has no positive root."""
    a = (n - 1) * b_n * b_m / (d_n * d_m) - b_n / d_n - b_m / d_m - 1
    b = (b_n / d_n + 1) * R_m + (b_m / d_m + 1) * R_n
    return np.where(a > 0, (b + np.sqrt(b * b + 4 * np.abs(a) * R_n * R_m)) / (2 * a), np.inf)


def deroos_equilibrium(q, m):
    """Eqs. C.6, C.3 and C.4, with P = γ = T = 1. C.6 is solved for h - 1, which keeps its digits near the kink."""
    b = q - 1 - m
    root = np.sqrt(b * b + 4 * q * m * m)
    excess = np.where(b.real > 0, 2 * m * m / (root + b), (root - b) / (2 * q))
    h = 1 + excess
    return dict(R=h, J=m / (h * (excess + m)), A=excess / (h * (excess + m)))
