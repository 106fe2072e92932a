import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from jaxstage.model.base import defaults
from jaxstage.numerics.equilibria import face_roots
from jaxstage.numerics.equilibria.residual import Residual
from jaxstage.searches.diagrams import seeding
from jaxstage.systems.kinds import plans_of


@js.ode(state=dict(R=1.0, J=1.0, A=1.0), params=dict(crowding=0.0, supply=0.0))
def consumers(t, y, p):
    births = (0.1 + y.R) * y.A
    crowded = p.crowding * jnp.maximum(y.J - 1e12, 0)
    return dict(R=y.R * (1 - y.R - y.A), J=p.supply + births - y.J - crowded, A=0.5 * y.J - y.A)


@jax.jit
def is_homogeneous(values, present):
    return face_roots.is_homogeneous(Residual(plans_of(consumers, "continuation").system), values, present)


@pytest.mark.parametrize(
    ("present", "changes", "expected"),
    [
        ([0, 1, 1], {}, True),
        ([1, 1, 1], {}, False),
        ([0, 0, 0], {}, False),  # its one state is an isolated root
        ([0, 1, 1], dict(crowding=1), False),  # though it acts only far from every start
        ([0, 1, 1], dict(supply=1e-25), False),
    ],
)
def test_only_a_face_with_no_scale_of_its_own_is_homogeneous(present, changes, expected):
    assert is_homogeneous(defaults(consumers.replace(**changes)), np.array(present, bool)) == expected


def test_a_survey_completes_every_attempt_somewhere_and_every_strategy_everywhere():
    numbers = np.arange(48.0)
    budgets = seeding.survey(np.arange(9)).budget(numbers[:, None], has_root=np.False_)
    is_whole = np.array(budgets == budgets.max())
    assert is_whole.sum(1).tolist() == [9] * face_roots.OPENING + [1] * (48 - face_roots.OPENING)
    for at_station in is_whole.T:
        assert set(numbers[at_station][face_roots.OPENING :] % 4) == {0, 1, 2, 3}
