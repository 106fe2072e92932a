import numpy as np
import pytest

from jaxstage import sobol


@pytest.mark.parametrize(("count", "dimensions", "seed"), [(1, 1, 0), (2, 3, 1), (4096, 6, 0), (1000, 70, 2**40)])
def test_the_points_are_scipy_s(count, dimensions, seed):
    assert sobol._directions(dimensions) is not None
    np.testing.assert_array_equal(sobol.points(count, dimensions, seed), sobol._from_scipy(count, dimensions, seed))
