"""Every name, argument and flag of the release is still there. The codes are checked with the results that use them."""

import pytest

import jaxstage as js
from tests.release import calls, checks, describe
from tests.release.checks import INTERFACE, assert_none


@pytest.mark.parametrize("owner", INTERFACE["library"])
def test_names_and_signatures(owner):
    assert_none(checks.member_differences(INTERFACE["library"][owner], describe.library()[owner], owner))


def test_the_warning_is_a_user_warning():
    assert issubclass(js.JaxstageWarning, UserWarning)


@pytest.mark.parametrize("name", INTERFACE["commands"])
def test_arguments_and_flags(name):
    assert_none(checks.command_differences(INTERFACE["commands"][name], describe.commands()[name], name))


@pytest.mark.parametrize("name", INTERFACE["catalog"])
def test_a_catalog_model_keeps_its_values_and_its_stores(name, tmp_path):
    model, store = calls.catalog_models()[name], checks.unpacked(f"catalog_{name}", tmp_path)
    assert_none(checks.differences(INTERFACE["catalog"][name], describe.catalog_model(model), name))
    with checks.accepted(store), checks.untouched(store, checks.ALL_CHUNKS):
        assert js.labels(calls.start_of(model, store=store).status) == "ok"


def released(a, b=1, *, c=2): ...


@pytest.mark.parametrize(
    ("today", "is_kept"),
    [
        (lambda a, b=1, new=0, *, newer=0, c=2: None, True),
        (lambda a, b=1: None, False),
        (lambda x, b=1, *, c=2: None, False),
        (lambda a, new=0, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, b=1, *, c=3: None, False),
        (lambda a, b=1, *, c=2, new: None, False),
    ],
)
def test_only_additions_keep_a_signature(today, is_kept):
    found = list(checks.signature_differences(describe.signature(released), describe.signature(today), "f"))
    assert (not found) == is_kept
