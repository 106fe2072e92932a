"""Functions that are compiled once and called, and the two tiers of machine code, against JAX and each other."""

import ctypes

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxstage.compiler import Program, lowering, program, trace
from jaxstage.engine import Kernel, Runner, cuda
from tests.gpu.stand_in import standing_in

X = np.random.default_rng(0).uniform(0.1, 1, (11, 3))


@jax.jit
def mixed(x, p):
    """Part of it depends on p alone. It also returns an argument, a constant, and a value that some callers drop."""
    for i in range(70):
        x = jnp.roll(x, 1) * jnp.exp(-p / (i + 1)) + x / (np.arange(1, 4) + x * x)
    return x / x.sum(), p, 2.0, x[0] > 1.3 * x[1], jnp.log(x[2])


@jax.jit
def settled(x, p):
    """Its trips differ between members."""

    def trip(carry):
        x, count = carry
        return (mixed(x, p)[0] + mixed(x * x, p)[0]) / 2, count + 1

    return jax.lax.while_loop(lambda carry: carry[1] < 9 * p, trip, (x, 0.0))[0]


def stages(count, x):
    def trip(y, _):
        for _ in range(count):
            y, p, two, is_first, _ = mixed(y, x[0])
            y = jnp.where(is_first, y * two, y + p)
        return y, None

    return jax.lax.scan(trip, x, length=40)[0], mixed(x, x[1])[-1]


def here_and_there(x):
    def trip(carry):
        y, count = carry
        return settled(y, y[0] + x[1]) + x, count + 1

    y, _ = jax.lax.while_loop(lambda carry: carry[1] < 4 * x[2], trip, (settled(x, x[0]), 0.0))
    return jax.lax.cond(x[0] > 0.5, lambda: settled(y, x[2]), lambda: y)


def traced(kernel):
    with jax.enable_x64(True):
        return trace(kernel, (X[0],), None)


def run(code, x):
    return code([x], [], len(x), ctypes.c_bool())


KERNELS = [Kernel(stages, (7,)), Kernel(here_and_there)]


@pytest.mark.parametrize("kernel", KERNELS)
def test_called_functions_give_jaxs_values_and_the_same_bits_on_every_target(kernel):
    assert lowering.lower(traced(kernel), 100_000, False).procedures
    code = Program(traced(kernel), 100_000, False, is_long=False)
    quick = run(code, X)
    assert code.is_quick
    code.move_up()
    with standing_in(tick=cuda.launcher.SLICE_CYCLES // 2):  # so that threads pause within the functions
        on_gpu = Runner("cuda")(kernel, X)
    with jax.enable_x64(True):
        expected = jax.vmap(kernel)(X)
    for own, *same, right in zip(*map(jax.tree.leaves, (quick, run(code, X), on_gpu, expected))):
        assert_allclose(own, right, rtol=1e-9)
        for other in same:
            assert_array_equal(own, other)


def test_a_further_call_adds_little_code():
    few, many = (lowering.lower(traced(Kernel(stages, (count,))), 100_000, False).length for count in (7, 20))
    assert many < 1.2 * few


def orbit(x):
    def trip(carry):
        return mixed(carry[0], x[1])[0], carry[1] + 1

    return jax.lax.while_loop(lambda carry: carry[1] < x[0], trip, (jnp.ones(3), 0.0))


@pytest.mark.parametrize(
    ("trips", "calls", "stays_quick"),
    [([10, 20], 3, True), ([10, 1e6], 1, False), ([1e3] * 200, 1, False), ([3e4], 30, False)],
)
def test_a_job_moves_up_once_it_proves_long_and_loses_nothing(trips, calls, stays_quick, monkeypatch):
    monkeypatch.setattr(program, "_SHORTEST_QUICK", 0)
    code, x = Program(traced(orbit), 100_000, False, is_long=False), np.column_stack([trips, np.ones((len(trips), 2))])
    for _ in range(calls):
        assert_array_equal(run(code, x)[1], trips)
    assert code.is_quick == stays_quick
