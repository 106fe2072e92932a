"""Scrambled Sobol points: the very ones of scipy.stats.qmc.Sobol, which takes longer to import than a fit takes to run.

The direction numbers are Joe and Kuo's, from SciPy's own table. They are scrambled by a random triangular matrix and
a random digital shift.
"""

import functools
import importlib.util
import warnings
from pathlib import Path

import numpy as np

_BITS = 30
_PLACES = np.arange(_BITS - 1, -1, -1, dtype=np.uint32)  # of the binary digits, the most significant first


def _whole_numbers(polynomial: int, initial: np.ndarray) -> list[int]:
    """Sobol's odd numbers m_1, m_2, ... of one dimension, by the recurrence that its primitive polynomial gives."""
    degree = polynomial.bit_length() - 1
    numbers = initial[:degree].tolist()
    while len(numbers) < _BITS:
        following = numbers[-degree]
        for lag in range(1, degree + 1):
            if polynomial >> (degree - lag) & 1:
                following ^= numbers[-lag] << lag
        numbers.append(following)
    return numbers


@functools.lru_cache(maxsize=16)
def _directions(dimensions: int) -> np.ndarray | None:
    """By dimension and bit of a point's index. None if SciPy's table is not where it is expected, or is too short."""
    scipy = importlib.util.find_spec("scipy")
    try:
        with np.load(Path(getattr(scipy, "origin", "")).parent / "stats" / "_sobol_direction_numbers.npz") as table:
            polynomials, initial = table["poly"], table["vinit"]
        later = [_whole_numbers(int(polynomials[i]), initial[i]) for i in range(1, dimensions)]
    except (OSError, LookupError):
        return None
    return np.array([[1] * _BITS, *later], np.uint32) << _PLACES


def _from_scipy(count: int, dimensions: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # any count is allowed; powers of 2 are best
        return qmc.Sobol(dimensions, rng=seed).random(count)


def points(count: int, dimensions: int, seed: int) -> np.ndarray:
    """A row for each point in the unit cube."""
    directions = _directions(dimensions)
    if directions is None or count > 2**_BITS:
        return _from_scipy(count, dimensions, seed)
    generator = np.random.default_rng(seed).spawn(1)[0]
    shift = generator.integers(2, size=(dimensions, _BITS), dtype=np.uint32) @ (1 << _PLACES[::-1])
    random_bits = generator.integers(2, size=(dimensions, _BITS, _BITS), dtype=np.uint32)
    triangles = np.tril(random_bits, -1) + np.eye(_BITS, dtype=np.uint32)
    digits = directions[..., None] >> _PLACES & 1
    scrambled = (digits @ triangles.swapaxes(1, 2) & 1) @ (1 << _PLACES)
    # In the order of the Gray code, each doubling mirrors the points so far and adds the next direction to them.
    whole = shift[None]
    for direction in scrambled.T[: (count - 1).bit_length()]:
        whole = np.concatenate([whole, whole[::-1][: count - len(whole)] ^ direction])
    return whole / 2**_BITS
