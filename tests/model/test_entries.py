"""One entry of an array, as "N[0]"."""

import numpy as np
import pytest

import jaxstage as js
from jaxstage.model.entries import chosen_entries, entry_mask, masked_entries

SHAPES = dict(R=(), N=(2,), M=(2, 3))


def test_entries_become_a_mask_and_come_back():
    entries = chosen_entries("state", ["M[1,2]", "N[0]", " M[ 1, -1 ]", "N[1]", "M[0, 1]"], SHAPES)
    assert list(map(str, entries)) == ["M[1, 2]", "N[0]", "N[1]", "M[0, 1]"]
    mask = entry_mask(entries, SHAPES)
    assert np.flatnonzero(mask).tolist() == [1, 2, 4, 8]
    assert list(map(str, masked_entries(mask, SHAPES))) == ["N", "M[0, 1]", "M[1, 2]"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n[0]", "Did you mean 'N'"),
        ("R[0]", "R is a single number"),
        ("N[2]", r"out of range.*from 'N\[0\]' to 'N\[1\]'"),
        ("M[1]", r"does not name one entry.*'M\[1, 2\]'"),
        ("N[0:1]", "does not name one entry"),
        (0, "Unknown state 0"),
    ],
)
def test_a_bad_entry_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        chosen_entries("state", text, SHAPES)


def test_one_competitor_of_an_array_is_absent_or_invades():
    @js.ode(dict(N=[1.0, 1.0]), dict(K=[2.0, 3.0]))
    def rivals(t, y, p):
        return dict(N=y.N * (p.K - y.N - 0.5 * y.N[::-1]))

    np.testing.assert_allclose(js.equilibrium(rivals, absent="N[0]").N, [0, 3])
    np.testing.assert_allclose(js.invasion(rivals, invader="N[1]").growth, 3 - 0.5 * 2)
