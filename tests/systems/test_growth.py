"""A map that samples a flow once in each unit of time must be given the flow's growth and frequency."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxstage.numerics.growth import ContinuousGrowth, DiscreteGrowth
from jaxstage.results.categories import Kind

# Each turns by less than π in a step, so that sampling does not alias it.
EXPONENTS = np.array([-2, 0, 0.3, -0.1 + 1j, -0.1 - 1j, 0.5 + 3j])


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["flow", "map"])
def kind(request):
    """The law, the eigenvalue that has a given exponent, and the Jacobian of `change` for the flow y' = Ay."""
    if request.param == "flow":
        return ContinuousGrowth(), lambda z: z, lambda A: A
    return DiscreteGrowth(), np.exp, lambda A: scipy.linalg.expm(A) - np.eye(len(A))


def test_growth_and_frequency_are_the_exponent_s_parts(kind):
    law, eigenvalue, _ = kind
    np.testing.assert_allclose(law.growth(eigenvalue(EXPONENTS)), EXPONENTS.real, atol=1e-15)
    np.testing.assert_allclose(law.frequency(eigenvalue(EXPONENTS)), np.abs(EXPONENTS.imag), atol=1e-15)
    assert law.neutral == eigenvalue(0)


def test_slowness_ranks_equal_growths_by_frequency(kind):
    law, eigenvalue, _ = kind
    assert (np.diff(law.frequency_rank(eigenvalue(-0.2 + 1j * np.array([0, 0.5, -1, 2, -3])))) < 0).all()


def test_a_small_change_in_an_eigenvalue_gives_that_in_its_exponent(kind):
    law, eigenvalue, _ = kind
    nudge = 1e-6 * (1 + 2j)
    change = (eigenvalue(EXPONENTS + nudge) - eigenvalue(EXPONENTS - nudge)) / 2
    np.testing.assert_allclose(law.exponent_change(eigenvalue(EXPONENTS), change), nudge, rtol=1e-8)


def test_a_lone_density_changes_as_its_growth_says(kind):
    law, _, jacobian = kind
    assert float(law.relative_change(0.3)) == pytest.approx(jacobian(np.array([[0.3]])).item())


def test_the_linearisation_has_the_flow_s_growths_and_no_stand_in_can_lead(kind):
    law, _, jacobian = kind
    for A in np.random.default_rng(0).normal(size=(20, 3, 3)) - 2 * np.eye(3):
        matrix = np.asarray(law.linearisation(jacobian(A)))
        growths = np.sort(law.growth(np.linalg.eigvals(matrix).astype(complex)))
        np.testing.assert_allclose(growths, np.sort(np.linalg.eigvals(A).real), atol=1e-10)
        deflated, trailing = law.neutral - law.deflating_shift(jacobian(A)), law.trailing_eigenvalue(np.diag(matrix))
        assert (law.growth(np.array([deflated, trailing, trailing], complex)) < growths[-1]).all()


@pytest.mark.parametrize(
    ("law", "eigenvalue", "expected"),
    [
        (ContinuousGrowth(), 0j, Kind.none),
        (ContinuousGrowth(), 2j, Kind.hopf),
        (DiscreteGrowth(), 1 + 0j, Kind.none),
        (DiscreteGrowth(), -1 + 0j, Kind.flip),
        (DiscreteGrowth(), np.exp(2j), Kind.torus),
    ],
)
def test_a_neutral_eigenvalue_names_the_oscillation_that_it_starts(law, eigenvalue, expected):
    assert law.oscillation(eigenvalue) == expected
