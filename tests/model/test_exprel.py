"""js.exprel and its derivatives, against the confluent hypergeometric function."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special

from jaxstage.engine import Kernel, Runner
from jaxstage.model.exprel import exprel, is_exprel

SIZES = np.array([1e-300, 1e-17, 1e-8, 1e-3, 0.3, 0.999, 1, 1.001, 2.5, 40, 700])
POINTS = np.concatenate([[0, -1e6, -1e50], SIZES, -SIZES])


def with_derivatives(x):
    functions = [exprel]
    for _ in range(4):
        functions.append(jax.jacfwd(functions[-1]))
    return [function(x) for function in functions]


def test_four_derivatives_are_right_at_any_size(backend):
    found = Runner(backend)(Kernel(with_derivatives), POINTS)
    for n, derivative in enumerate(found):
        with mpmath.workdps(40):
            expected = [float(mpmath.hyp1f1(n + 1, n + 2, x) / (n + 1)) for x in POINTS]
        np.testing.assert_allclose(derivative, expected, rtol=1e-15 * 4**n)


def test_it_has_its_limits_at_infinity():
    found = Runner("fused")(Kernel(with_derivatives), np.array([-np.inf, 800, np.inf, np.nan]))
    np.testing.assert_array_equal(found, [[0, np.inf, np.inf, np.nan]] * 5)


def test_numpy_input_is_computed_in_double_precision():
    points = np.append(POINTS, [-np.inf, 800, np.inf, np.nan])
    np.testing.assert_allclose(exprel(points), scipy.special.exprel(points), rtol=1e-15)
    assert exprel(0) == 1 and isinstance(exprel(1), float)
    with pytest.raises(TypeError, match="real numbers"):
        exprel(1j)


def test_it_is_told_from_a_function_of_the_same_name():
    other = jax.custom_jvp(scope := lambda x: jnp.abs(x))
    scope.__name__ = "exprel"
    other.defjvps(lambda tangent, *_: tangent)
    assert list(map(is_exprel, jax.make_jaxpr(lambda x: other(exprel(x)))(1.0).eqns)) == [True, False]
