"""ODE scans: jaxstage's back ends, heyoka in batch mode, and jit(vmap(diffeqsolve))."""

import copy
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxstage as js
from jaxstage.engine.resources import cores

from .ode_models import MODEL_ONE, OTHERS, WITH_EXP, Workload
from .timing import measured, warm

WORST_ERROR = 1e-6
TOLERANCES = [float(f"{m}e-{e}") for e in range(4, 14) for m in (5, 2, 1)]
# An error so many times too large is not mended by less than a tenth of the tolerance.
_HOPELESS = 100
_MANY_TIMES = 1000


def ours(work: Workload, backend: str, rtol: float) -> Callable[[], Any]:
    return lambda: js.simulate(work.model, work.space, t=work.end, rtol=rtol, backend=backend)


def with_heyoka(work: Workload, batch: int, tol: float) -> Callable[[], np.ndarray]:
    import heyoka

    size, count = len(work.start), work.parameters.shape[1]
    y = heyoka.make_vars(*work.names)
    system = list(zip(y, work.rates_at(heyoka.time, y, [heyoka.par[i] for i in range(count)], heyoka)))
    start = np.repeat(np.array(work.start, float)[:, None], batch, 1)
    batches = np.ascontiguousarray(work.parameters.reshape(-1, batch, count).transpose(0, 2, 1))
    first = heyoka.taylor_adaptive_batch(system, start, pars=batches[0], tol=tol, fast_math=True)
    integrators = [copy.deepcopy(first) for _ in range(cores())]

    def solve() -> np.ndarray:
        result = np.empty((len(batches), size, batch))

        def share(thread: int) -> None:
            integrator = integrators[thread]
            state, pars = integrator.state, integrator.pars
            for i in range(thread, len(batches), len(integrators)):
                integrator.set_time(0.0)
                state[:], pars[:] = start, batches[i]
                integrator.propagate_until(float(work.end))
                result[i] = state

        with ThreadPoolExecutor(len(integrators)) as pool:
            list(pool.map(share, range(len(integrators))))
        return result.transpose(0, 2, 1).reshape(-1, size)

    return solve


def with_diffrax(work: Workload) -> Callable[[float], Callable[[], np.ndarray]]:
    """Dopri8, which is faster on these than Tsit5."""
    import diffrax

    term = diffrax.ODETerm(lambda t, y, p: jnp.stack(work.rates_at(t, y, p, jnp)))

    def one(p: jax.Array, rtol: jax.Array) -> jax.Array:
        controller, start = diffrax.PIDController(rtol=rtol, atol=rtol * 1e-2), jnp.array(work.start, float)
        return diffrax.diffeqsolve(term, diffrax.Dopri8(), 0, work.end, 0.1, start, p, stepsize_controller=controller)

    solve = jax.jit(jax.vmap(lambda p, rtol: one(p, rtol).ys[0], (0, None)))
    return lambda rtol: lambda: np.asarray(solve(work.parameters, rtol))


def reference(work: Workload) -> np.ndarray:
    """heyoka at the limit of float64."""
    return checked(work, with_heyoka(work, 8, 1e-16)())


def checked(work: Workload, finals: np.ndarray) -> np.ndarray:
    """The final states, once a sample of them has agreed with SciPy's."""
    for member, states in zip(work.parameters[:: len(finals) // 5 + 1], finals[:: len(finals) // 5 + 1]):
        rates = partial(work.rates_at, parameters=member, functions=np)
        check = solve_ivp(rates, (0, work.end), work.start, "DOP853", rtol=1e-13, atol=1e-20).y[:, -1]
        assert np.abs(check - states).max() < 1e-8 * check.max()
    return finals


def loosest(at: Callable[[float], Callable[[], Any]], errors: Callable[[Any], np.ndarray]) -> tuple[float, str]:
    """The loosest tolerance whose worst error passes, and a note of both."""
    worth_trying = np.inf
    for tolerance in TOLERANCES:
        if tolerance > worth_trying:
            continue
        if (error := errors(at(tolerance)()).max()) < WORST_ERROR:
            return tolerance, f"tolerance {tolerance:g}, worst error {error:.1e}"
        worth_trying = tolerance / (10 if error > _HOPELESS * WORST_ERROR else 1)
    raise RuntimeError(f"No tolerance gives an error under {WORST_ERROR:g}.")


def accurate_enough(
    at: Callable[[float], Callable[[], Any]], errors: Callable[[Any], np.ndarray]
) -> tuple[Callable[[], Any], str]:
    """The solution at that tolerance, and the note."""
    tolerance, note = loosest(at, errors)
    return at(tolerance), note


def relative_errors(work: Workload, reference: np.ndarray, result: Any) -> np.ndarray:
    """Of each member, beside its largest state."""
    return np.abs(work.states(result) - reference).max(1) / reference.max(1)


def fastest(name: str, errors: Callable[[Any], np.ndarray], variants: Iterable[tuple[str, Any]]) -> float:
    timed = []
    for label, at in variants:
        solve, note = accurate_enough(at, errors)
        timed.append((warm(solve, budget=1), label + note))
    measured(name, min(timed)[0], "s", min(timed)[1])
    return min(timed)[0]


def _against_heyoka(work: Workload) -> tuple[float, float, Callable[[Any], np.ndarray]]:
    print(f"{work.title}: {len(work.members):,} members to t = {work.end:g}")
    errors = partial(relative_errors, work, reference(work))
    batches = [(f"batches of {size}, ", partial(with_heyoka, work, size)) for size in (8, 16, 32)]
    heyoka = fastest("heyoka", errors, batches)
    return fastest("jaxstage, fused", errors, [("", partial(ours, work, "fused"))]), heyoka, errors


def run() -> None:
    for work in (MODEL_ONE, WITH_EXP):
        fused, heyoka, errors = _against_heyoka(work)
        xla = fastest("jaxstage, xla", errors, [("", partial(ours, work, "xla"))])
        with jax.enable_x64(True):
            plain = fastest("jit(vmap(diffeqsolve))", errors, [("", with_diffrax(work))])
        measured("fused against heyoka", heyoka / fused, "×")
        measured("fused against jit(vmap(diffeqsolve))", plain / fused, "×")
        measured("xla against jit(vmap(diffeqsolve))", plain / xla, "×")
    for work in OTHERS:
        fused, heyoka, _ = _against_heyoka(work)
        measured("fused against heyoka", heyoka / fused, "×")

    print(f"{MODEL_ONE.title}: output at {_MANY_TIMES:,} times, with default options")
    model, space, times = MODEL_ONE.model, MODEL_ONE.space, np.linspace(0, MODEL_ONE.end, _MANY_TIMES)
    many, one = (warm(partial(js.simulate, model, space, t=t)) for t in (times, times[-1]))
    measured("jaxstage, fused", many)
    measured("over the final state alone", many / one, "×")
