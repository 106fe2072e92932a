"""js.read and its keywords, labels, totals, workbooks and long files."""

import datetime
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import openpyxl.chart
import pandas as pd
import pytest

import jaxstage as js
from jaxstage.cli import app
from jaxstage.fitting.census import TableLayout, check_no_code_for_missing, read_census
from jaxstage.fitting.columns import rows_where
from jaxstage.tables import read_table, text


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def series(times):
    return "time;N\n" + "".join(f"{time};{n}\n" for n, time in enumerate(times.split("|"), 5))


def iso(column):
    return "|".join(column.dt.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ("Nov-20|Dec-20|Jan-21", "2020-11-01|2020-12-01|2021-01-01"),
        ("Jun-98|Jun-99", "1998-06-01|1999-06-01"),
        ("11/2020|1/2021", "2020-11-01|2021-01-01"),
        ("November 2020|Sept 2021", "2020-11-01|2021-09-01"),
        ("Thu 4th of March 2021|11 Mar 2021 1:30 PM", "2021-03-04|2021-03-11"),
        ("March 4, 2021|2021-03-11", "2021-03-04|2021-03-11"),
        ("98-03-04|98-03-11", "1998-03-04|1998-03-11"),
        ("04.03.21|11.03.21|18.03.21", "2021-03-04|2021-03-11|2021-03-18"),
        ("2021-03-04T23:00-02:00|2021-03-06", "2021-03-05|2021-03-06"),
    ],
)
def test_dates_that_have_one_reading(saved, times, expected):
    assert iso(js.read(saved(series(times))).time) == expected


@pytest.mark.parametrize(
    ("times", "dates", "expected"),
    [
        ("03/04/2021|10/04/2021", "dmy", "2021-04-03|2021-04-10"),
        ("03/04/2021|10/04/2021", "mdy", "2021-03-04|2021-10-04"),
        ("03/04/2021|10/04/2021", "%d/%m/%Y", "2021-04-03|2021-04-10"),
        ("19-05-06|19-05-13|19-05-20", "ymd", "2019-05-06|2019-05-13|2019-05-20"),
        ("19/05/06|19/05/13|19/05/20", "%y/%m/%d", "2019-05-06|2019-05-13|2019-05-20"),
        ("19.05.06|19.05.13|19.05.20", "dmy", "2006-05-19|2013-05-19|2020-05-19"),
        ("19-06-25|20-06-25|21-06-25", "ymd", "2019-06-25|2020-06-25|2021-06-25"),
        ("12.2019|1.2020", "my", "2019-12-01|2020-01-01"),
        ("2019.12|2020.01", "ym", "2019-12-01|2020-01-01"),
        ("Mar-04|Mar-11", "my", "2004-03-01|2011-03-01"),
        ("201912|202001", "ym", "2019-12-01|2020-01-01"),
        ("201952|202001", "yw", "2019-12-23|2019-12-30"),
        ("25012021|01022021", "dmy", "2021-01-25|2021-02-01"),
    ],
)
def test_dates_that_have_two_are_refused_until_the_keyword_is_given(saved, times, dates, expected):
    path = saved(series(times))
    for reading in (lambda: js.read(path), lambda: read_table(path).times("time")):
        with pytest.raises(ValueError, match=r"line 2.*dates="):
            reading()
    assert iso(js.read(path, dates=dates).time) == expected


def test_what_only_looks_like_a_date(saved):
    frame = js.read(saved(series("200001|200002")), dates="none")
    assert read_table(frame).times("time").tolist() == [200001, 200002]


@pytest.mark.parametrize(
    ("times", "keywords", "message"),
    [
        ("04/03/2021|13/03/2021", dict(dates="mdy"), "line 3.*'13/03/2021' is not a date"),
        ("28/02/2021|30/02/2021", {}, "line 3.*not a date"),
        ("2021-04-03|2021-11-03|18/03/2021", {}, "line 4.*swapped"),
        ("1|2", dict(dates="british"), "dmy, mdy"),
        ("1|2", dict(decimal=";"), "decimal must be"),
        ("1|2", dict(sheet="counts"), "no sheets"),
    ],
)
def test_a_keyword_or_a_date_that_cannot_be_right(saved, times, keywords, message):
    with pytest.raises(ValueError, match=message):
        js.read(saved(series(times)), **keywords)


@pytest.mark.parametrize(
    "content",
    [
        "plot;N\n2.1;1.200\n2.2;3.600\n",
        "month;N\n11.2020;1.200\n12.2020;3.600\n",
        "plot\tN\n2.1\t1.200\n2.1\t3.600\n2.1\t900\n",
        "plot;N\na;1,200\nb;3,600\nc;900\n",
    ],
)
def test_a_label_does_not_settle_the_decimal_mark(saved, content):
    with pytest.raises(ValueError, match=r"line 2.*decimal="):
        read_table(saved(content)).numbers("N")
    own, other = ",." if "," in content else ".,"
    assert js.read(saved(content), decimal=own, dates="my").N[:2].tolist() == [1.2, 3.6]
    assert js.read(saved(content), decimal=other, dates="my").N[:2].tolist() == [1200, 3600]


def test_codes_for_missing_values(saved):
    frame = js.read(saved("t,N\n0,-1\n1,-1.0\n2,lost\n3,4\n"), missing=[-1, "Lost"])
    np.testing.assert_array_equal(frame.N, [np.nan, np.nan, np.nan, 4])

    def check(*counts):
        census = read_census(read_table(dict(t=range(len(counts)), N=counts)), TableLayout("t", dict(N="N")))
        check_no_code_for_missing(census, "N", "N")

    check(40, -0.3, -1, 7)
    check(40, -1, -2, -3)
    for code in (-1, -2, -99.9):
        with pytest.raises(ValueError, match=f"missing={code}"):
            check(400.5, code, 700)


@pytest.mark.parametrize(
    "labels", [("1", "1,000", "10"), ("1.1", "1.10", "2"), ("0.50", "None", "2"), ("01", "1", "002"), ("A", "a", "-")]
)
def test_a_frame_gives_the_census_of_its_file(saved, labels):
    rows = [f"{x};{day}.3.2021;{count}\n" for x in labels for day, count in ((1, "<0,5"), (8, "2,5"), (9, "NA"))]
    path = saved("dose;date;N\n" + "".join(rows))
    for source in (path, js.read(path), js.read(path).iloc[::-1].sort_index()):
        replicates = read_census(read_table(source), TableLayout("date", dict(N="N"), by="dose")).replicates
        assert tuple(own.label for own in replicates) == labels
        counts = replicates[1].counts["N"]
        assert (counts.value.tolist(), counts.is_limit.tolist()) == ([0.5, 2.5], [True, False])
        assert counts.time.astype(str).tolist() == ["2021-03-01T00:00:00", "2021-03-08T00:00:00"]


def test_a_frame_s_own_ambiguities_are_settled_too():
    source = pd.DataFrame(dict(date=["03/04/2021", "10/04/2021"], N=[5, -1]), pd.Index(["a", "b"], name="site"))
    frame = js.read(source, dates="dmy", missing=-1)
    assert (iso(frame.date), frame.N.dropna().to_dict()) == ("2021-04-03|2021-04-10", dict(a=5))


def test_a_frame_keeps_the_clock(saved):
    frame = js.read(saved(series("6:00|NA|36:00")))
    np.testing.assert_array_equal(read_table(frame).times("time"), [0.25, np.nan, 1.5])


def test_a_label_with_a_slip_is_no_replicate_of_its_own():
    sheet = read_table(dict(site=["north", "North", "north", "south"], t=[0, 1, 2, 0], N=[1, 2, 3, 4]))
    with pytest.raises(ValueError, match="'North' may be 'north'"):
        read_census(sheet, TableLayout("t", dict(N="N"), by="site"))
    with pytest.raises(ValueError, match="'North' may be 'north'"):
        rows_where(sheet, dict(site="north"), "t")
    assert len(rows_where(sheet, dict(site="south"), "t").sheet.lines) == 1


@pytest.mark.parametrize(
    ("wanted", "count"),
    [
        (slice("2021-03-30", "2021-03-31"), 3),
        (slice(None, datetime.date(2021, 3, 31)), 3),
        (slice(None, pd.Timestamp("2021-03-31")), 3),
        (slice(None, np.datetime64("2021-03-31")), 3),
        (slice("2021-03", "2021-03"), 3),
        (slice(None, "2021-W13"), 4),
        (slice(None, "2021-03-31 09:00"), 2),
        ("31 March 2021", 2),
    ],
)
def test_a_range_of_dates_has_all_of_its_last_day(wanted, count):
    times = ["2021-03-30 12:00", "2021-03-31 09:00", "2021-03-31 23:30", "2021-04-01 00:00"]
    assert rows_where(read_table(dict(t=times)), dict(t=wanted), "t").is_used.sum() == count


@pytest.mark.parametrize("labels", [["base", "2050", "1.10"], ["007", "010", "100"], ["NA", "None", "=A1"]])
def test_the_labels_of_parameter_sets_are_as_typed(saved, labels):
    path = saved("name,k (ind/ha)\n" + "".join(f"{label},{k}\n" for k, label in enumerate(labels)))
    for space in (js.table(path), js.table(js.read(path)), js.table(name=labels, K=[0, 1, 2])):
        axis = space.axes[0].named_as(["K", "r"])
        assert (axis.labels["name"].tolist(), axis.columns["K"].tolist()) == (labels, [0, 1, 2])


def test_a_slip_among_a_parameter_s_values_is_no_label(saved):
    with pytest.raises(ValueError, match="line 3, column 'K': '3x' is not a number"):
        js.table(saved("K,r\n2,1\n3x,1\n")).axes[0].named_as(["K", "r"])


@pytest.mark.parametrize(
    ("foot", "count"),
    [("Total,7,0.7", 3), ("SUM,7,", 3), (",7,0.7", 3), ("Total,7,0.7\nMean,2.33,0.233", 3), ("total,9,1", 4)],
)
def test_a_row_of_totals_is_no_parameter_set(saved, foot, count):
    assert js.table(saved(f"cull,K,m\na,1,0.1\nb,2,0.2\nc,4,0.4\n{foot}\n")).size == count


def test_rows_that_may_or_may_not_sum_up_the_others(saved):
    assert len(js.read(saved("N,t\n5,0\n6,1\n7,2\n,3\n"))) == 4
    assert js.read(saved("t,N\n0,5\n1,6\nTotal,11\n")).N.tolist() == [5, 6]
    assert js.table(saved("case,K\nlow,1\nhigh,3\nmean,2\n")).size == 3
    with pytest.raises(ValueError, match="line 5: 'Mean' is the mean"):
        js.table(saved("case,K\na,1\nb,2\nc,6\nMean,3\n"))


def xlsx(*rows, merged=(), other=None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    if other:
        book.create_sheet("other").append(["N"]), book["other"].append([other])
    book.create_chartsheet().add_chart(openpyxl.chart.LineChart())
    book.save(file)
    return file.getvalue()


def ods(last):
    def cell(value, more=""):
        kind = {str: "string-value", datetime.date: "date-value"}.get(type(value), "value")
        name = "float" if kind == "value" else kind.removesuffix("-value")
        return f'<table:table-cell office:value-type="{name}" office:{kind}="{value}" {more}/>'

    rows = [
        cell("site") + cell("date") + cell("N"),
        cell("north", 'table:number-rows-spanned="2"') + cell(datetime.date(2021, 3, 1)) + cell(5),
        "<table:covered-table-cell/>" + cell(datetime.date(2021, 3, 8)) + cell(7.5),
        cell("south") + cell(datetime.date(2021, 3, 1)) + (cell(last) if last else FORMULA),
    ]
    spaces = " ".join(f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table"))
    body, file = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows), io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        table = f'<office:spreadsheet><table:table table:name="counts">{body}</table:table></office:spreadsheet>'
        content = f"<office:document-content {spaces}><office:body>{table}</office:body></office:document-content>"
        archive.writestr("content.xml", content)
    return file.getvalue()


FORMULA = '<table:table-cell table:formula="of:=2*[.C2]"/>'
MERGED = [["A title"], ["site", "date", "N"]] + [
    [site, datetime.date(2021, 3, day), n] for site, day, n in (("north", 1, 5), (None, 8, 7.5), ("south", 1, 9))
]


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_a_workbook_of_each_kind_with_merged_cells(saved, kind):
    old = (Path(__file__).parent / "workbooks/census.xls").read_bytes()
    frame = js.read(saved(dict(xlsx=xlsx(*MERGED, merged=["A1:C1", "A3:A4"]), xls=old, ods=ods(9))[kind]))
    assert (frame.site.tolist(), frame.N.tolist()) == (["north", "north", "south"], [5, 7.5, 9])
    assert iso(frame.date) == "2021-03-01|2021-03-08|2021-03-01"


def with_value(book, value):
    """The workbook as a program saves it that writes this value for each formula."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
            new.writestr(name, content.replace(b"<v/>", f"<v>{value}</v>".encode()))
    return file.getvalue()


def test_a_formula_counts_only_once_it_is_calculated(saved):
    book = xlsx(["t", "N"], [0, 2], [1, "=2*B2"])
    assert js.read(saved(with_value(book, 4))).N.tolist() == [2, 4]
    for content in (book, with_value(book, 0), ods(None)):
        with pytest.raises(ValueError, match=r"row [34].*=2\*.*formula"):
            js.read(saved(content))


def test_a_sheet_is_chosen(saved):
    path = saved(xlsx(["N"], [1], other=2))
    with pytest.raises(ValueError, match=r"several sheets.*sheet="):
        js.read(path)
    assert [js.read(path, sheet=sheet).N[0] for sheet in ("other", 0)] == [2, 1]
    with pytest.raises(ValueError, match="Did you mean 'other'"):
        js.read(path, sheet="others")


def outcome(path):
    try:
        sheet = read_table(path)
        return js.read(path).to_csv(), list(sheet.lines), sheet.words("plot")
    except ValueError as refusal:
        return str(refusal)


@pytest.mark.parametrize(
    ("odd", "is_plain"),
    [
        *((line, True) for line in ("1.1;a;7;0.5", "1.10; a ;NA;", "1.1;a;1.200;0.5", "1.1;a;<1;x", '1.1;"a;b";7;1')),
        *((line, False) for line in ("", ";;;", "# a;b;c;d", "plot;site;N;x", "1.1;a;7", "1.1;a;7;1;2", '1.1;";7;1')),
    ],
)
@pytest.mark.parametrize(("decimal", "ending", "foot"), [(".", "\n", ""), (",", "\r\n", "By us"), (".", "\r", "")])
def test_a_long_file_is_read_as_a_short_one_is(saved, monkeypatch, odd, is_plain, decimal, ending, foot):
    values = np.random.default_rng(0).lognormal(size=120).tolist()
    lines = [f"1.{i % 3};s{i % 2};{i};{repr(x).replace('.', decimal)}" for i, x in enumerate(values)]
    path = saved(ending.join(["A title", "", "plot;site;N;x", *lines[:60], odd, *lines[60:], foot]))
    expected = outcome(path)
    monkeypatch.setattr(text, "_SAMPLED_BYTES", 500)
    assert outcome(path) == expected
    if is_plain and ending != "\r":
        assert isinstance(read_table(path).lines, range)  # which shows that pandas has read it


def test_the_commands_take_the_keywords_as_flags(saved, tmp_path, capsys):
    path, clean = saved("date;K (ind/ha)\n03/04/2021;950\n10/04/2021;1.200\n"), tmp_path / "clean.csv"
    flags = ["--decimal", ",", "--dates", "dmy", "--missing", "-1"]
    app(["read", str(path), *flags], standalone_mode=False)
    assert "2021-04-10" in capsys.readouterr().out
    app(["read", str(path), *flags, "-o", str(clean)], standalone_mode=False)
    pd.testing.assert_frame_equal(js.read(clean), js.read(path, ",", "dmy"))
    scan = ["simulate", "rosenzweig_macarthur", "--t", "0", "--table", str(path), "-o", str(clean)]
    app([*scan, *flags], standalone_mode=False)
    assert pd.read_csv(clean).K.tolist() == [950, 1200]
    with pytest.raises(ValueError, match="holds -1"):
        fit = ["fit", "rosenzweig_macarthur", str(saved("time;R\n0;950\n1;1.200\n2;-1\n")), "--free", "K=1:9"]
        app([*fit, "--decimal", ","], standalone_mode=False)
