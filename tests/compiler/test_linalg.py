"""The compiler's routines for JAX's matrix primitives, against LAPACK."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax

from jaxstage.compiler import lowering, machine, trace
from jaxstage.compiler.graph import Graph, count_uses
from jaxstage.compiler.plan import LONGEST_UNROLLED, CodePlan
from jaxstage.engine import Kernel, Runner
from tests import matrices
from tests.matrices import EPS, by_family, distance_from_lapack, eigenvalue_backward_error


def fused(function, *batch):
    return Runner("fused")(Kernel(function), *batch)


def spectrum(matrix):
    values = jnp.linalg.eigvals(matrix)
    return values.real, values.imag


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 16, 41])
def test_eigenvalues(size):
    random, units = matrices.random(size), matrices.units(size, 40)
    well_posed = dict(random=random, structured=matrices.structured(size))
    ill_posed = dict(sparse=matrices.sparse(size), defective=matrices.defective(size), singular=matrices.singular(size))
    rescaled = dict(huge=random * 1e290, tiny=random * 1e-290, unbalanced=random * units / units.mT)
    found = by_family(
        lambda batch: fused(spectrum, batch), **well_posed, **ill_posed, **rescaled, bad=matrices.not_finite(size)
    )
    values = {name: real + 1j * imag for name, (real, imag) in found.items()}

    for name, family in well_posed.items():
        assert distance_from_lapack(family, values[name]) < 1e-12, name
    for name, family in ill_posed.items():
        assert eigenvalue_backward_error(family[:1], values[name][:1]) < 10 * size * EPS, name
        assert matrices.distance_from_trace(family, values[name]) < 10 * size * EPS, name
    for name, factor in dict(huge=1e-290, tiny=1e290, unbalanced=1).items():
        assert distance_from_lapack(random, values[name] * factor) < 1e-12, name
    assert np.isnan(values["bad"].real).all()


def test_links_are_followed_past_the_width_of_a_word():
    """A cycle through all 66 rows, and a chain that lacks only its last link."""
    cycle, chain = np.roll(np.eye(66), 1, 0), np.eye(66, k=-1)
    batch = np.array([cycle, chain]) - np.eye(66)
    real, imag = fused(spectrum, batch)
    assert distance_from_lapack(batch, real + 1j * imag) < 1e-12


def test_a_slow_block_keeps_its_digits_beside_a_fast_one():
    """They are linked one way only, and their rows are shuffled together."""
    slow, fast = matrices.random(4) * 1e-20, matrices.random(5)
    shuffled = np.random.default_rng(0).permutation(9)
    whole = np.block([[slow, np.ones((len(slow), 4, 5))], [np.zeros((len(slow), 5, 4)), fast]])
    real, imag = fused(spectrum, whole[:, shuffled][:, :, shuffled])
    values = real + 1j * imag
    assert distance_from_lapack(slow, np.take_along_axis(values, np.abs(values).argsort(1)[:, :4], 1)) < 1e-12


def factors(real, imag=None):
    packed, pivots, order = lax.linalg.lu(real if imag is None else real + 1j * imag)
    return packed.real, packed.imag, pivots, order


@pytest.mark.parametrize(
    ("rows", "columns", "is_complex"),
    [(1, 1, False), (2, 2, True), (4, 4, False), (5, 9, False), (9, 5, False), (11, 11, True), (41, 41, False)],
)
def test_lu_has_the_pivots_and_the_factors_of_lapack(rows, columns, is_complex):
    size = max(rows, columns)
    random = matrices.random(size)
    hollow = random * (np.arange(size) != size // 2)  # exactly singular, with a zero pivot half way
    batch = np.concatenate([random, random * matrices.units(size, 100), hollow, 0 * random[:1]])[:, :rows, :columns]
    parts = (batch, batch * np.cos(np.arange(rows * columns)).reshape(rows, columns)) if is_complex else (batch,)
    batch = parts[0] + 1j * parts[1] if is_complex else batch
    (getrf,) = scipy.linalg.get_lapack_funcs(["getrf"], [batch])

    for matrix, real, imag, pivots, order in zip(batch, *fused(factors, *parts)):
        packed, (expected, expected_pivots, _) = real + 1j * imag, getrf(matrix)
        np.testing.assert_array_equal(pivots, expected_pivots)
        np.testing.assert_allclose(packed, expected, rtol=1e-8)
        lower, upper = (np.tril(packed, -1) + np.eye(rows, columns))[:, : len(pivots)], np.triu(packed)[: len(pivots)]
        assert (np.abs(lower @ upper - matrix[order]) <= 4 * size * EPS * np.abs(lower) @ np.abs(upper)).all()


@pytest.mark.parametrize(("size", "columns", "is_complex"), [(1, 1, False), (5, 5, True), (17, 1, False)])
def test_triangular_solves_of_every_form(size, columns, is_complex):
    names = ("left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal")
    forms = [dict(zip(names, flags)) for flags in itertools.product([False, True], repeat=len(names))]
    forms = forms if is_complex else forms[::5]  # in which each flag still takes both values

    def solutions(matrix, right):
        if is_complex:
            matrix, right = matrix + 1j * matrix.T[::-1], right + 1j * right[::-1]
        found = [lax.linalg.triangular_solve(matrix, right if f["left_side"] else right.T, **f).ravel() for f in forms]
        return jnp.stack(found).real, jnp.stack(found).imag

    batch = matrices.random(size) / size + np.eye(size), matrices.random(size)[:, :, :columns]
    with jax.enable_x64(True):
        expected = lax.map(lambda member: solutions(*member), batch)
    np.testing.assert_allclose(fused(solutions, *batch), expected, atol=1e-11)


def test_what_jax_builds_on_them():
    def algebra(matrix):
        stack = jnp.stack([matrix, matrix.T + 1])
        return jnp.linalg.inv(stack), jnp.linalg.det(stack), jax.scipy.linalg.expm(matrix)

    batch = matrices.random(6)
    stacks = np.stack([batch, batch.mT + 1], 1)
    expected = np.linalg.inv(stacks), np.linalg.det(stacks), scipy.linalg.expm(batch)
    for found, wanted in zip(fused(algebra, batch), expected):
        np.testing.assert_allclose(found, wanted, rtol=1e-9)


def everything(matrix):
    return *spectrum(matrix), jnp.linalg.solve(matrix, jnp.ones(len(matrix)))


def test_a_member_does_not_depend_on_its_neighbours():
    families = (matrices.random, matrices.sparse, matrices.structured, matrices.defective, matrices.not_finite)
    batch = np.concatenate([family(9) for family in families])
    shuffled = np.random.default_rng(0).permutation(len(batch))
    together = np.array(fused(everything, batch))
    np.testing.assert_array_equal(fused(everything, batch[shuffled]), together[:, shuffled])
    np.testing.assert_array_equal(np.hstack([fused(everything, matrix[None]) for matrix in batch]), together)


@pytest.mark.parametrize(("cpu", "features"), [("haswell", "+avx2,+fma"), ("x86-64", "")])
def test_narrower_processors(monkeypatch, cpu, features):
    if "+avx2" not in machine.host()[1]:
        pytest.skip("this processor cannot run AVX2 code")
    monkeypatch.setattr(machine, "host", lambda: (cpu, features))
    batch = matrices.random(9)
    real, imag, solution = fused(lambda matrix: everything(matrix), batch)
    assert distance_from_lapack(batch, real + 1j * imag) < 1e-12
    assert matrices.solution_backward_error(batch, solution[..., None], 1) < 9 * EPS


def dense_arithmetic(matrix):
    scaled = matrix / jnp.abs(matrix).sum(1, keepdims=True)
    return (jnp.where(scaled > 0, scaled * np.cos(np.arange(len(matrix))), scaled.T) @ scaled)[::3]


def test_long_code_is_rolled_into_loops_that_give_the_same_values():
    batch = matrices.random(24)
    with jax.enable_x64(True):
        graph = Graph(10**6, reciprocals=False)
        plan = CodePlan(count_uses(lowering._build(graph, trace(dense_arithmetic, (batch[0],), None))), graph.root)
        expected = jax.vmap(dense_arithmetic)(batch)
    assert len(plan.uses) > LONGEST_UNROLLED > 4 * plan.length
    np.testing.assert_allclose(fused(dense_arithmetic, batch), expected, atol=1e-15)
