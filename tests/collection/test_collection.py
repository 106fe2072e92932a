"""Every published model goes through the harness."""

import pytest

from tests.collection import epidemics, food_webs, generations, populations
from tests.collection.harness import Harness
from tests.collection.published import all_in

MODELS = [model for module in (populations, food_webs, epidemics, generations) for model in all_in(module)]
MOST_UNANSWERED = 0.005


def test_the_collection_is_wide():
    assert len(MODELS) >= 40 and {model.is_map for model in MODELS} == {False, True}
    assert {1, 20} <= {len(model.initial) for model in MODELS}


@pytest.mark.slow
@pytest.mark.parametrize("published", MODELS, ids=lambda model: model.name)
def test_nothing_is_wrong_and_nearly_everything_is_answered(published):
    tally = Harness(published).run()
    assert tally.share < MOST_UNANSWERED, tally
