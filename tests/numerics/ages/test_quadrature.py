import numpy as np
import pytest

from jaxstage.numerics.ages.quadrature import INTEGRATION_MATRIX, NODE_COUNT, NODES, WEIGHTS


def test_the_rule_is_exact_below_twice_its_nodes_and_no_further():
    degrees = np.arange(2 * NODE_COUNT + 1)
    errors = np.abs(WEIGHTS @ NODES[:, None] ** degrees - 1 / (degrees + 1))
    assert errors[:-1].max() < 1e-15
    assert errors[-1] > 1e-10


@pytest.mark.parametrize("degree", range(NODE_COUNT))
def test_the_matrix_integrates_a_polynomial_up_to_each_node(degree):
    np.testing.assert_allclose(INTEGRATION_MATRIX @ NODES**degree, NODES ** (degree + 1) / (degree + 1), atol=1e-15)


def test_a_nested_integral_has_the_order_of_the_rule():
    """∫ μ exp(−∫ μ) = 1 − exp(−∫ μ), although the inner integral has only half that order at the nodes."""

    def error(panels):
        hazard, deaths = 0.0, 0.0
        for start in np.arange(panels) / panels:
            slopes = 20 * np.exp(start + NODES / panels) / panels
            deaths += WEIGHTS @ (slopes * np.exp(-hazard - INTEGRATION_MATRIX @ slopes))
            hazard += WEIGHTS @ slopes
        return abs(deaths + np.expm1(-20 * np.expm1(1)))

    assert np.log2(error(1) / error(2)) > 14  # finer panels reach rounding before the order reaches 16
