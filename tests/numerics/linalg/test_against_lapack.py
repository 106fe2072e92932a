import jax.numpy as jnp
import numpy as np
import pytest

from jaxstage.engine import Kernel, Runner
from jaxstage.numerics.linalg import Factors, eigenvalues


def spectrum_and_solution(matrix):
    values, factors = eigenvalues(matrix), Factors(matrix)
    return values.real, values.imag, factors.solve(jnp.ones(len(matrix))), factors.is_negative


@pytest.mark.parametrize("size", [1, 2, 3, 5, 9])
def test_linear_algebra_agrees_with_lapack(size):
    matrices = np.random.default_rng(size).normal(size=(300, size, size))
    matrices[0] = np.roll(np.eye(size), 1, 0)  # cyclic, like a Leslie matrix
    matrices[1] = np.eye(size, k=-1) - np.eye(size)  # a chain of equal stages, with one defective eigenvalue
    real, imag, solution, negative = Runner("fused")(Kernel(spectrum_and_solution), matrices)
    apart = np.abs((real + 1j * imag)[:, None] - np.linalg.eigvals(matrices)[:, :, None])
    assert max(apart.min(1).max(), apart.min(2).max()) < 1e-11
    np.testing.assert_allclose(np.einsum("mij,mj->mi", matrices, solution), 1, atol=1e-9)
    np.testing.assert_array_equal(negative, np.linalg.det(matrices) < 0)
