"""`equilibria` against families whose equilibria can all be written down."""

import itertools

import numpy as np
import pytest
from numpy.polynomial import Polynomial

import jaxstage as js
from jaxstage.searches.root_search import RootSearch
from tests.oracles import words

X = Polynomial([0, 1])


def assert_same_points(result, names, expected):
    """Of one member."""
    found = np.column_stack([result[name].values[: int(result.equilibrium_count)] for name in names])
    assert result.complete and len(found) == len(expected)
    for point in expected:
        assert np.isclose(found, point, rtol=1e-6, atol=0).all(1).any()


def positive_roots(polynomial):
    return [root.real for root in polynomial.roots() if root.imag == 0 and root.real > 0]


@js.ode(state=dict(N=np.full(4, 0.1)), params=dict(r=np.ones(4), A=np.eye(4)))
def community(t, y, p):
    return dict(N=y.N * (p.r - p.A @ y.N))


def test_lotka_and_volterra_by_subsets(backend):
    """With predators and mutualists, so some communities grow without bound and some lack a self-limit."""
    generator = np.random.default_rng(0)
    r, A = generator.uniform(-0.5, 1, (64, 4)), generator.uniform(-0.8, 1.5, (64, 4, 4))
    A[:, range(4), range(4)] = generator.uniform(0.3, 1.5, (64, 4))
    result = js.equilibria(community, js.table(r=r, A=A), eigenvalues=True, backend=backend)
    for i in range(len(r)):
        expected = []
        for present in map(np.array, itertools.product((False, True), repeat=4)):
            N = np.zeros(4)
            N[present] = np.linalg.solve(A[i][present][:, present], r[i][present])
            expected += [N] * bool((N[present] > 0).all())
        member = result.isel(member=i)
        assert_same_points(member, ["N"], expected)
        for k, N in enumerate(member.N.values[: len(expected)]):
            exact = np.linalg.eigvals(np.diag(r[i] - A[i] @ N) - N[:, None] * A[i])
            spectrum = (member.eigenvalue_real + 1j * member.eigenvalue_imag).values[k]
            np.testing.assert_allclose(spectrum, exact[np.lexsort((-exact.imag, -exact.real))], atol=1e-8)


@js.ode(state=dict(A=1.0, B=0.1), params=dict(D=0.01, a=0.3, b=0.3))
def patches(t, y, p):
    return dict(
        A=y.A * (1 - y.A) * (y.A - p.a) + p.D * (y.B - y.A), B=y.B * (1 - y.B) * (y.B - p.b) + p.D * (y.A - y.B)
    )


def test_two_patches_by_their_resultant(backend):
    """The first equation gives B as a cubic in A, and the second is then of degree nine."""
    generator = np.random.default_rng(1)
    D, a, b = np.geomspace(0.005, 0.2, 100), *generator.uniform(0.2, 0.6, (2, 100))
    result = js.equilibria(patches, js.table(D=D, a=a, b=b), backend=backend)
    for i in range(len(D)):
        B = X - X * (1 - X) * (X - a[i]) / D[i]
        resultant = (B * (1 - B) * (B - b[i]) + D[i] * (X - B)) // X
        expected = [(0, 0)] + [(A, B(A)) for A in positive_roots(resultant)]
        np.testing.assert_allclose(np.sort(result.A[i].dropna("equilibrium")), sorted(A for A, _ in expected), 1e-6)
    assert result.complete.all() and set(result.equilibrium_count.values) == {3, 5, 7, 9}


def test_room_that_is_given_is_kept_to(tmp_path):
    with pytest.warns(js.JaxstageWarning, match="max_count"):
        assert words(js.equilibria(patches, js.grid(D=[0.01, 0.2]), max_count=8).status) == ["too_many", "ok"]
    assert js.equilibria(patches, max_count=100, store=tmp_path / "scan.zarr").equilibrium_count == 9


def test_a_sum_of_indices_shows_that_a_saddle_is_missing(monkeypatch):
    def without_the_threshold(search, roots, most):
        kept = ~np.isclose(roots.y, 0.3).all(1)
        return type(roots)(*(column[kept] for column in roots))

    monkeypatch.setattr(RootSearch, "completed", without_the_threshold)
    with pytest.warns(js.JaxstageWarning, match="1 of 2 members have equilibria that are not listed"):
        result = js.equilibria(patches.replace(D=0.2), js.table(a=[0.3, 0.4], b=[0.3, 0.4]))
    assert result.complete.values.tolist() == [False, True] and result.equilibrium_count.values.tolist() == [2, 3]


@pytest.mark.slow
def test_the_threshold_of_a_backward_bifurcation():
    """Kribs-Zaleta and Velasco-Hernández's vaccine. Eliminating S and V leaves a quadratic in I/N."""
    mu, phi, gamma, theta, sigma = 4e-5, 0.05, 0.1, 0.001, 0.02

    @js.ode(state=dict(S=999_990.0, V=0.0, I=10.0), params=dict(b=1.0))
    def vaccinated(t, y, p):
        N = y.S + y.V + y.I
        force = p.b * y.I / N
        return dict(
            S=mu * N - (force + mu + phi) * y.S + gamma * y.I + theta * y.V,
            V=phi * y.S - (sigma * force + mu + theta) * y.V,
            I=force * (y.S + sigma * y.V) - (mu + gamma) * y.I,
        )

    result = js.equilibria(vaccinated, js.grid(b=np.linspace(0.5, 3, 100)))
    for i, b in enumerate(result.b.values):
        leaving = sigma * b * X + mu + theta
        shares = positive_roots(b * (1 - X) * (leaving + sigma * phi) - (mu + gamma) * (leaving + phi))
        assert_same_points(result.isel(b=i), ["I"], [0, *1e6 * np.array(shares)])


def test_a_singular_equilibrium_leaves_the_others(backend):
    """At h = 1/4 the two positive roots are one. With c = 0 and h = 0, every density is at rest."""

    @js.ode(state=dict(x=1.0), params=dict(h=0.25, c=1.0), derived=dict(share=lambda y, p: y.x / y.x))
    def fold(t, y, p):
        return dict(x=y.x * (p.c * y.x * (1 - y.x) - p.h))

    result = js.equilibria(fold, js.grid(h=[0.21, 0.25]), backend=backend)
    np.testing.assert_allclose(result.x, [[0, 0.3, 0.7], [0, 0.5, np.nan]], 1e-6)
    assert result.regular.values.tolist() == [[True, True, True], [True, False, False]]
    assert result.stable.values.tolist() == [[True, False, True], [True, False, False]]
    assert result.complete.all() and result.share[:, 0].isnull().all()


def test_a_line_of_equilibria_is_not_complete():
    A = np.eye(4)
    A[0, 1] = A[1, 0] = 1  # two species that are alike in every way
    with pytest.warns(js.JaxstageWarning, match="form a line"):
        result = js.equilibria(community.replace(A=A), eigenvalues=True)
    on_line = result.N[~result.regular]
    assert result.regular.sum() == 12 and len(on_line) == 4 and not result.complete
    np.testing.assert_allclose(on_line[:, :2].sum("N_index"), 1)


def test_a_model_may_not_use_the_results_own_names():
    model = js.ode(dict(regular=1.0))(lambda t, y, p: dict(regular=1 - y.regular))
    with pytest.raises(ValueError, match="two things called 'regular'"):
        js.equilibria(model)


def test_the_spectrum_of_a_map_and_of_ages():
    leslie = js.discrete(state=dict(J=1.0, A=1.0))(lambda t, y, p: dict(J=0.3 * y.A, A=0.5 * y.J + 0.2 * y.A))
    result = js.equilibrium(leslie, absent=("J", "A"), eigenvalues=True)
    np.testing.assert_allclose([result.eigenvalue_real, result.eigenvalue_imag], [[0.5, -0.3], [0, 0]])
    with pytest.raises(ValueError, match="infinitely many eigenvalues"):
        js.equilibrium(js.catalog.cushing_li_age, eigenvalues=True)
