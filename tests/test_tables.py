import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstage as js
from jaxstage.fitting.census import read_census
from jaxstage.tables import read_table

CLEAN = "day,Größe,site\n0,1.5,a\n1,NA,a\n2,1200.25,b\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "data.csv")


def assert_is_clean(sheet):
    np.testing.assert_array_equal([sheet.times("day"), sheet.numbers("größe")], [[0, 1, 2], [1.5, np.nan, 1200.25]])
    assert sheet.words("site") == ["a", "a", "b"]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        *(CLEAN.replace("NA", word) for word in ("", "n/a", "NaN", "#N/A", "-", " null ")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", ";", " , ", "   ")),
        SEMICOLONS,
        CLEAN.replace("site\n", "site\n(d),[mm],-\n"),
        "sep=;\n" + SEMICOLONS.replace("1200,", "1.200,"),
        CLEAN.replace("1200.25", '"1,200.25"'),
        '# a "comment, with commas\n' + CLEAN,
        "Census of 2021\nby the lake, at dawn\n\n" + CLEAN + "\nSource: our notebooks\n",
        "Census;;\nYear: 2021;;\n" + SEMICOLONS,
        CLEAN.replace("day,Größe", " DAY ,Größe (mm)"),
        '"","day","Größe","site"\n"1",0,1.5,"a"\n"2",1,NA,"a"\n"3",2,1200.25,"b"\n',
    ],
)
def test_an_ordinary_file_reads_like_a_clean_one(tmp_path, content):
    assert_is_clean(read(tmp_path, content))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    rows = [[0, 1.5, "a"], [1, None, "a "], [], [2, "1200.25", "b"]]
    for row in [
        ["A title"],
        [],
        ["day", "Größe", "site", "date"],
        *(r and [*r, datetime.date(2021, 3, 1 + r[0])] for r in rows),
    ]:
        book.active.append(row)
    book.create_sheet("notes").append(["only words"])
    book.save(tmp_path / "data.xlsx")
    sheet = read_table(tmp_path / "data.xlsx")
    assert_is_clean(sheet)
    assert read_census(sheet, "date", dict(x="Größe"), {}, None, None)[0].times.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "dates",
    [
        "2021-02-27 2021-03-02",
        "27/02/2021 02/03/2021",
        "2/27/21 3/2/21",
        "27.2.2021 2.3.2021",
        "27-Feb-2021 2-Mar-2021",
    ],
)
def test_dates_and_a_long_layout(tmp_path, dates):
    rows = [f"{date},{kind},{count}" for date in dates.split() for kind, count in (("Hare", 30), ("lynx ", 4))]
    sheet = read(tmp_path, "\n".join(["date,species,count", *rows]))
    (series,) = read_census(sheet, "date", dict(H="hare", L="Lynx"), {}, None, None)
    assert (series.times.tolist(), series.columns["L"].tolist()) == ([0, 3], [4, 4])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,x\n0,1\n1,many\n", "line 3, column 'x': 'many' is not a number"),
        ("t,x\n0,1\n1,2,5\n2,3\n", "line 3: there are 3 cells"),
        ("t\tx\n0\t1,200\n", "line 2.*decimal mark or a thousands separator"),
        ("t,x\n01/02/2021,1\n03/02/2021,2\n", "line 2.*day/month or month/day"),
        ("t,x,x\n0,1,2\n", "2 columns called 'x'"),
        ("0,1\n1,2\n", "line 1.*header"),
        ("t,x\n", "no rows"),
        (b"PK\x03\x04broken", "damaged"),
    ],
)
def test_an_ambiguous_file_gets_its_line_and_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        sheet = read(tmp_path, content)
        sheet.times("t"), sheet.numbers("x")


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5), st.sampled_from([",.", ";,", ";.", "\t."]))
def test_numbers_survive_any_dialect(tmp_path, values, dialect):
    lines = [f"0{dialect[0]}{repr(value).replace('.', dialect[1])}" for value in [0.5, *values]]
    assert read(tmp_path, "\n".join([f"t{dialect[0]}x", *lines])).numbers("x").tolist() == [0.5, *values]


def test_a_file_is_a_space(tmp_path):
    read(tmp_path, " B ;mu_a\n1,5;0,5\n2;1\n")
    result = js.simulate(js.catalog.lpa, js.table(tmp_path / "data.csv"), t=0)
    assert (result.b.values.tolist(), result.mu_a.values.tolist()) == ([1.5, 2], [0.5, 1])
