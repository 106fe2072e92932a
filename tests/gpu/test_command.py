"""The command that checks and times a card, on the stand-in and without the packages that a GPU's machine may lack."""

import re

import pytest

from benchmarks import card
from tests.gpu.stand_in import standing_in

ABSENT = "h5netcdf openpyxl zarr filelock distributed heyoka numba python_calamine clevercsv"
PRELUDE = """
import sys
sys.modules.update(dict.fromkeys({absent!r}.split()))
from tests.gpu.stand_in import standing_in
machine = standing_in({settings})
machine.__enter__()
"""


@pytest.fixture(autouse=True)
def stand_in_is_possible():
    with standing_in():
        pass


@pytest.mark.slow
def test_it_checks_and_then_prints_the_table(capsys, monkeypatch):
    monkeypatch.setattr(card, "_CHECKED_BY", 3000)
    monkeypatch.setattr(card, "_TIMED_BY", 3000)
    prelude = PRELUDE.format(absent=ABSENT, settings="tick=50")
    code = card.main(["--sets", "64", "--side", "8", "--kinds", "gamma"], prelude)
    printed = capsys.readouterr().out
    assert code == 0 and printed.count("the CPU's bits") == 2
    assert len(re.findall(r"^Model I +(cuda|auto|\d+ cores|vmapped diffrax) +\d", printed, re.MULTILINE)) == 4
    assert len(re.findall(r"^the README's map +(cuda|auto|\d+ cores) +\d", printed, re.MULTILINE)) == 3


def test_the_table_has_the_ratios_and_a_difference_in_the_timed_results_fails(tmp_path, capsys, monkeypatch):
    def timed(title, deadline, function, solver, side):
        seconds = dict(cuda=2, auto=2, fused=9, diffrax=30)[solver]
        return dict(seconds=seconds, note="", digest=title == "the README's map, auto")

    session = card._Session(str(tmp_path), "")
    monkeypatch.setattr(session, "run", timed)
    card._time(session, 1000)
    assert re.search(r"Model I +vmapped diffrax +30 +15\b", capsys.readouterr().out)
    assert session.failures == ["the README's map"]


@pytest.mark.slow
def test_one_check_passes_and_a_bad_card_or_a_lack_of_time_fails(tmp_path, capsys):
    def check(settings, deadline=600):
        session = card._Session(str(tmp_path), PRELUDE.format(absent=ABSENT, settings=settings))
        return session.run("a map", deadline, card._verbs, "map", ["simulate"], 500), session.failures

    assert check("") == (dict(text="the CPU's bits"), [])
    assert check("failures=dict(cuLaunchKernel='LAUNCH_FAILED')") == check("", deadline=0) == ({}, ["a map"])
    assert re.search("LAUNCH_FAILED.*time allowed", capsys.readouterr().out, re.DOTALL)
