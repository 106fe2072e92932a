import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstage as js
from jaxstage.fitting.census import TableLayout, read_census
from jaxstage.tables import read_table

CLEAN = "day,Größe,site\n0,1.5,a\n1,NA,a\n2,1200.25,b\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "data.csv")


def days(times):
    return ((times - times[0]) / (np.timedelta64(1, "D") if times.dtype.kind == "M" else 1)).tolist()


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
        CLEAN.replace("site\n", "site\ndays,mm,\n"),
        "# " + CLEAN,
        "# " + CLEAN.replace(",", " "),
        CLEAN.replace("a\n1", "a\n# the lid came off, twice\n1"),
        '"day" "Größe" "site"\n"11" 0 1.5 "a"\n"x" 1 NA "a"\n"13" 2 1200.25 "b"\n',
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
    assert days(sheet.times("date")) == [0, 1, 2]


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
    (series,) = read_census(sheet, TableLayout("date", dict(H="hare", L="Lynx"))).replicates
    assert (days(series.counts["L"].time), series.counts["L"].value.tolist()) == ([0, 3], [4, 4])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,x\n0,1\n1,many\n", "line 3, column 'x': 'many' is not a number"),
        ("t,x\n0,1\n1,2,5\n2,3\n", "line 3: there are 3 cells"),
        ("t\tx\n0\t1,200\n", "line 2.*decimal mark or a thousands separator"),
        ("t,x\n01/02/2021,1\n03/02/2021,2\n", "line 2.*day/month or month/day"),
        ("t;x\n0;950\n1;1.200\n", "line 3.*thousands"),
        ("t\tx\n0\t950\n1\t1.200\n", "line 3.*thousands"),
        ("x,t\n#DIV/0!,1\n2,3\n", "line 2.*#DIV/0!"),
        ("t,x\n0,1\n#1,3\n2,3\n", "line 3.*'#1' is not a number"),
        ("t,x\n201951,1\n202001,3\n", "a year and its week or month"),
        ("t,x\n23:00,1\n0:15,3\n", "line 3.*next day"),
        ("t,x\n13/1/00,1\n13/1/33,3\n13/1/66,3\n", "century"),
        ("t,x\n98,1\n99,2\n00,3\n", "line 4.*four digits"),
        ('t,x,note\n0,1,"\n1,2,\n2,3,"\n3,4,\n', "quotation mark"),
        ("t,x\n0,1\n1,2\n2 3\n", "line 4: there are 1 cells"),
        ("t,x\n0,1,200\n1,2,400\n2,3,100\n", "line 2: there are 3 cells"),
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


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ("20210125 20210201 20210208", [0, 7, 14]),
        ("2019-W52 2020-W01 2020-W03", [0, 7, 21]),
        ("29-Dec-99 5-Jan-00 12-Jan-00", [0, 7, 14]),
        ("25/06/67 25/06/68 25/06/69", [0, 366, 731]),
        ("1998/99 1999/00 2001/02", [0, 1, 3]),
        ("0:00:00 6:00:00 36:00:00", [0, 0.25, 1.5]),
    ],
)
def test_times_as_people_write_them(tmp_path, times, expected):
    assert days(read(tmp_path, "\n".join(["t,x", *(f"{time},1" for time in times.split())])).times("t")) == expected


@js.discrete(dict(N=1.0), dict(r=2.0))
def doubling(t, y, p):
    return dict(N=p.r * y.N)


@pytest.mark.parametrize(
    ("content", "options", "counts"),
    [
        ("tank,time,N\n#1,0,1\n#1,1,2\n#2,0,3\n#2,1,6\n", dict(by="tank"), {"#1": [2], "#2": [6]}),
        ("k,time,N\nNone,0,1\nNone,1,2\n-,0,3\n-,1,6\n", dict(by="k"), {"None": [2], "-": [6]}),
        ("time,N,0.5\n0,1,9\n1,2,9\n", {}, {"": [2]}),
        ("site,1970,1971,1972\nnorth,1,2,4\nsouth,3,,12\n", dict(by="site"), dict(north=[2, 4], south=[12])),
        ("Year,Month,N\n1962,11,1\n1962,12,2\n1963,2,8\n", dict(time=("Year", "Month")), {"": [2, 8]}),
        ("time,N\n2020-01-31,1\n2020-02-29,2\n2020-04-30,8\n", {}, {"": [2, 8]}),
        ("site,X2001,X2002\nnorth,1,2\n", dict(by="site"), dict(north=[2])),
        ("time,N\n0,1\n0,1\n1,2\n1,2\n", {}, {"": [1, 1, 2, 2]}),
        ("time,kind,count,temp\n0,a,1,11\n1,a,<3,12\n2,a,4,13\n", dict(observe=dict(N="a")), {"": [3, 4]}),
        ("s,time,N\na,0,1\na,1,2\na,2,99\nb,0,5\n", dict(where=dict(s="a", time=slice(0, 1))), {"": [2]}),
    ],
)
def test_layouts(tmp_path, content, options, counts):
    read(tmp_path, content)
    fit = js.fit(doubling, tmp_path / "data.csv", dict(r=(1, 9)), start="observed", samples=64, starts=4, **options)
    assert fit.predict().groupby("replicate")["observed"].apply(list).to_dict() == counts
    assert fit.params["r"] == pytest.approx(2)


@pytest.mark.parametrize("index", [pd.Index([0, 1, 3], name="time"), pd.to_datetime(["2001", "2002", "2004"])])
def test_a_frame_whose_time_is_its_index(index):
    fit = js.fit(doubling, pd.DataFrame(dict(N=[1, 2, 8]), index), dict(r=(1, 9)), samples=64, starts=4)
    assert fit.params["r"] == pytest.approx(2)


def test_text_names_the_members(tmp_path):
    read(tmp_path, "scenario,r\nlow,1\nhigh,3\n")
    for store in (None, tmp_path / "store.zarr"):
        result = js.simulate(doubling, js.table(tmp_path / "data.csv"), t=2, store=store)
        assert dict(zip(result.scenario.values, result.N.values)) == dict(low=1, high=9)
    with pytest.raises(ValueError, match="'N'"):
        js.simulate(doubling, js.table(dict(N=["few"], r=[1])), t=2)


def test_memory_follows_the_filled_cells_and_a_huge_file_is_refused(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in (["r"], [2], [3]):
        book.active.append(row)
    book.active["XFD500000"].font = openpyxl.styles.Font(bold=True)  # eight billion cells, were they all built
    book.save(tmp_path / "data.xlsx")
    assert js.table(tmp_path / "data.xlsx").size == 2
    monkeypatch.setattr("jaxstage.tables.opening.LARGEST_FILE", (tmp_path / "data.xlsx").stat().st_size + 1)
    with pytest.raises(ValueError, match="the most that can be read"):
        js.table(tmp_path / "data.xlsx")


def test_a_formula_that_was_never_calculated_is_not_missing(tmp_path):
    book = openpyxl.Workbook()
    for row in (["t", "x"], [0, 2], [1, "=2*B2"]):
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    with pytest.raises(ValueError, match=r"row 3.*'=2.B2' is not a number"):
        read_table(tmp_path / "data.xlsx").numbers("x")
