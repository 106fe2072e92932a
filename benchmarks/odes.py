"""Two ODE scans: jaxstage's back ends, heyoka in batch mode, and jit(vmap(diffeqsolve))."""

import copy
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxstage as js
from jaxstage.engine.resources import cores

from .timing import judged, measured, warm

END, START, WORST_ERROR = 200.0, (150.0, 100.0, 100.0), 1e-6
AXES = dict(K=np.linspace(50, 300, 128), n=np.linspace(1.2, 3, 128))
MEMBERS = np.stack(np.meshgrid(*AXES.values(), indexing="ij"), -1).reshape(-1, 2)
TOLERANCES = [float(f"{m}e-{e}") for e in range(5, 13) for m in (5, 2, 1)]


def holling(R: Any, half: Any, exp: Any) -> Any:
    return R / (half + R)


def ivlev(R: Any, half: Any, exp: Any) -> Any:
    return 1 - exp(-R / half)


def revilla(response: Any, exp: Any, y: Any, K: Any, n: Any, R_n: Any, R_m: Any) -> list[Any]:
    """Revilla's Model I, for every side alike."""
    (R, N, M), f_n, f_m = y, response(y[0], R_n, exp), response(y[0], R_m, exp)
    return [
        0.5 * R * (1 - R / K) - 0.2 * f_n * N - 0.2 * f_m * M,
        n * f_m * M - f_n * N - 0.1 * N,
        f_n * N - f_m * M - 0.1 * M,
    ]


class Workload(NamedTuple):
    title: str
    response: Any
    half: float
    model: Any


def workloads() -> list[Workload]:
    @js.ode(state=dict(zip("RNM", START)), params=dict(K=150, n=2, R_n=150, R_m=150))
    def with_exp(t: Any, y: Any, p: Any) -> dict[str, Any]:
        return dict(zip("RNM", revilla(ivlev, jnp.exp, (y.R, y.N, y.M), p.K, p.n, p.R_n, p.R_m)))

    return [
        Workload("Revilla's Model I", holling, 100.0, js.catalog.revilla_fecundity),
        Workload("The same with Ivlev's response, 1 - exp(-R/150)", ivlev, 150.0, with_exp),
    ]


def ours(work: Workload, backend: str, rtol: float) -> Callable[[], Any]:
    return lambda: js.simulate(work.model, js.grid(**AXES), t=END, rtol=rtol, backend=backend)


def with_heyoka(work: Workload, batch: int, tol: float) -> Callable[[], np.ndarray]:
    import heyoka

    y = heyoka.make_vars("R", "N", "M")
    system = list(zip(y, revilla(work.response, heyoka.exp, y, *(heyoka.par[i] for i in range(4)))))
    start = np.repeat(np.array(START)[:, None], batch, 1)
    first = heyoka.taylor_adaptive_batch(system, start, pars=np.full((4, batch), work.half), tol=tol, fast_math=True)
    integrators = [copy.deepcopy(first) for _ in range(cores())]
    batches = np.ascontiguousarray(MEMBERS.reshape(-1, batch, 2).transpose(0, 2, 1))

    def solve() -> np.ndarray:
        result = np.empty((len(batches), 3, batch))

        def share(thread: int) -> None:
            integrator = integrators[thread]
            state, pars = integrator.state, integrator.pars
            for i in range(thread, len(batches), len(integrators)):
                integrator.set_time(0.0)
                state[:], pars[:2] = start, batches[i]
                integrator.propagate_until(END)
                result[i] = state

        with ThreadPoolExecutor(len(integrators)) as pool:
            list(pool.map(share, range(len(integrators))))
        return result.transpose(0, 2, 1).reshape(-1, 3)

    return solve


def with_diffrax(work: Workload, solver: Any) -> Callable[[float], Callable[[], np.ndarray]]:
    term = diffrax.ODETerm(lambda t, y, p: jnp.stack(revilla(work.response, jnp.exp, y, *p)))

    def one(p: jax.Array, rtol: jax.Array) -> jax.Array:
        controller = diffrax.PIDController(rtol=rtol, atol=rtol * 1e-2)
        return diffrax.diffeqsolve(term, solver, 0, END, 0.1, jnp.array(START), p, stepsize_controller=controller).ys[0]

    solve = jax.jit(jax.vmap(one, (0, None)))
    parameters = np.column_stack([MEMBERS, np.full((len(MEMBERS), 2), work.half)])
    return lambda rtol: lambda: np.asarray(solve(parameters, rtol))


def _states(result: Any) -> np.ndarray:
    return result if isinstance(result, np.ndarray) else np.stack([result[k].values.ravel() for k in "RNM"], 1)


def _reference(work: Workload) -> np.ndarray:
    """heyoka at the limit of float64, with a sample checked against SciPy."""
    reference = with_heyoka(work, 8, 1e-16)()
    for i in range(0, len(MEMBERS), 1500):
        rates = partial(lambda p, t, y: revilla(work.response, np.exp, y, *p, work.half, work.half), MEMBERS[i])
        check = solve_ivp(rates, (0, END), START, "DOP853", rtol=1e-13, atol=1e-30).y[:, -1]
        assert np.abs(check - reference[i]).max() < 1e-8 * check.max()
    return reference


def _fastest(name: str, reference: np.ndarray, variants: Iterable[tuple[str, Callable[[float], Any]]]) -> float:
    """Each variant at its loosest tolerance that is accurate enough; then the fastest of them."""
    best = []
    for label, at in variants:
        for tolerance in TOLERANCES:
            solve = at(tolerance)
            error = (np.abs(_states(solve()) - reference).max(1) / reference.max(1)).max()
            if error < WORST_ERROR:
                best.append((warm(solve), f"{label}tolerance {tolerance:g}, worst error {error:.1e}"))
                break
    measured(name, min(best)[0], "s", min(best)[1])
    return min(best)[0]


def run() -> None:
    for work in workloads():
        print(f"{work.title}: 128 × 128 members to t = 200")
        reference = _reference(work)
        fused, xla = (_fastest(f"jaxstage, {b}", reference, [("", partial(ours, work, b))]) for b in ("fused", "xla"))
        batches = [(f"batches of {size}, ", partial(with_heyoka, work, size)) for size in (8, 16, 32)]
        heyoka = _fastest("heyoka", reference, batches)
        with jax.enable_x64(True):
            plain = min(
                _fastest(f"jit(vmap(diffeqsolve)), {solver.__name__}", reference, [("", with_diffrax(work, solver()))])
                for solver in (diffrax.Tsit5, diffrax.Dopri8)
            )
        judged("fused against heyoka", heyoka / fused, "×", least=2)
        judged("fused against the faster jit(vmap(diffeqsolve))", plain / fused, "×", least=80)
        judged("xla against the faster jit(vmap(diffeqsolve))", plain / xla, "×", least=5)
