"""Families of matrices that are hard in different ways, and measures of an answer's error that LAPACK supplies."""

import numpy as np
from scipy.optimize import linear_sum_assignment

EPS = np.finfo(float).eps
MEMBERS = 11  # of a random family: a prime, so that families share blocks of lanes


def _generator(size):
    return np.random.default_rng(size)


def random(size):
    return _generator(size).normal(size=(MEMBERS, size, size))


def sparse(size):
    return random(size) * (_generator(size).random((MEMBERS, size, size)) < 2.5 / size)


def structured(size):
    """Those on which the QR algorithm's usual shifts stall, or that split at once. Their eigenvalues are well posed."""
    identity, (first, second, *_) = np.eye(size), random(size)
    cycle = np.roll(identity, 1, 0)
    leslie = np.vstack([np.arange(size) >= size // 2, 0.9 * identity[:-1]])
    rotations = np.kron(identity, [[0, 1], [-1, 0]])[:size, :size]
    chain = np.eye(size, k=-1) - identity  # defective, but triangular
    shuffled = _generator(size).permutation(size)
    return np.array(
        [
            *(0 * identity, identity, identity[::-1], np.ones((size, size))),
            *(cycle, cycle - identity, leslie, rotations, np.eye(size, k=1) + np.eye(size, k=-1)),
            *(chain, chain[shuffled][:, shuffled], np.triu(first), first + first.T, second - second.T),
        ]
    )


def defective(size):
    """A Jordan block in a random basis. Rounding alone moves its eigenvalue by the n-th root of an ulp."""
    bases = np.linalg.qr(random(size))[0]
    return bases @ (np.eye(size, k=1) - 0.5 * np.eye(size)) @ bases.mT


def singular(size):
    """Of rank one less than the size, but for rounding."""
    return random(size)[:, :, 1:] @ random(size)[::-1, 1:]


def not_finite(size):
    matrices = random(size)[:3]
    matrices[0, -1, 0], matrices[1, 0, -1], matrices[2] = np.nan, np.inf, np.nan
    return matrices


def units(size, decades):
    """A factor for each row of each random matrix."""
    return 10 ** _generator(size).uniform(-decades, decades, (MEMBERS, size, 1))


def by_family(run, **families):
    """Run all families as one batch, so that one kernel serves, and return each one's results."""
    results = run(np.concatenate(list(families.values())))
    edges = np.cumsum([0, *map(len, families.values())])
    return {name: [x[start:end] for x in results] for name, start, end in zip(families, edges, edges[1:])}


def _norms(matrices):
    return np.linalg.norm(matrices, 2, axis=(-2, -1)) + np.finfo(float).tiny


def distance_from_lapack(matrices, values):
    """The farthest that an eigenvalue is from its partner among LAPACK's, as a share of the matrix's norm."""
    apart = np.abs(values[:, None] - np.linalg.eigvals(matrices)[:, :, None]) / _norms(matrices)[:, None, None]
    return max(one[linear_sum_assignment(one)].max() for one in apart)


def eigenvalue_backward_error(matrices, values):
    """How far a matrix must move, as a share of its norm, for a value to be one of its eigenvalues."""
    shifted = matrices[:, None] - values[:, :, None, None] * np.eye(matrices.shape[-1])
    return (np.linalg.svd(shifted, compute_uv=False)[..., -1].max(1) / _norms(matrices)).max()


def distance_from_trace(matrices, values):
    """As a share of the norm. It is large if one eigenvalue is given in place of another."""
    return (np.abs(values.sum(1) - np.trace(matrices, axis1=1, axis2=2)) / _norms(matrices)).max()


def solution_backward_error(matrices, solutions, rights):
    """The largest residual, as a share of what its row's entries could contribute. Each is a matrix of columns."""
    gross = np.abs(matrices).sum(-1, keepdims=True) * np.abs(solutions).max(-2, keepdims=True)
    return (np.abs(matrices @ solutions - rights) / gross).max()
