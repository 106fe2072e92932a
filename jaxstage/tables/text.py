"""From a file of text to columns of cells."""

import contextlib
import csv
import functools
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .cells import NOT_AVAILABLE, is_missing, looks_numeric
from .layout import Row, rows_of, table_in
from .sheet import Sheet
from .times import packed_order

# A short file gives too little to tell more apart: with all allowed, "Größe" passes for Icelandic.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# The layout of a long file is told from so many bytes at each end, and the delimiter from so many lines.
_SAMPLED_BYTES, _SAMPLED_LINES = 2**13, 50
_PLAIN = re.compile(r"[+-]?(0|[1-9]\d*)([.,]\d+)?([eE][+-]?\d+)?")
# By default, older releases of pandas get the last digit of a number wrong, and may drop a cell too many unseen.
_EXACT = dict(float_precision="round_trip", low_memory=False) if pd.__version__.split(".")[:2] < ["3", "1"] else {}


def _as_utf8(data: bytes) -> bytes:
    if data.isascii() and b"\0" not in data:  # which is UTF-8 already
        return data
    import chardet

    encoding = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=len(data))["encoding"]
    if encoding is None:
        raise csv.Error("it holds bytes that are not text")
    return unicodedata.normalize("NFC", data.decode(encoding, "replace").replace("\ufeff", "")).encode()


def _delimiter(lines: list[str]) -> str:
    """CleverCSV chooses among the marks that a row of numbers shares with the line above it.

    Given all marks, it would take the comma of a title, that of 1,5 in a single column, or the space in a date.
    """
    sample = [re.sub(r'"[^"]*"', "0x", line.strip(" \n")) for line in lines[: 10 * _SAMPLED_LINES] if line.strip()]
    pairs = [(a, b) for a, b in itertools.pairwise(sample) if not looks_numeric(a) and re.match(r"(?!#[# ]).*\d", b)]
    marks = [mark for mark in "\t;,|" if any(mark in a and mark in b for a, b in pairs)]
    if len(marks) < 2:
        return marks[0] if marks else " " if pairs and all(" " in line for line in pairs[-1]) else "\t"
    import clevercsv

    rows = [line for line in sample if not re.match("#[# ]", line)][-_SAMPLED_LINES:]
    return getattr(clevercsv.Sniffer().sniff("\n".join(rows), marks), "delimiter", "") or marks[0]


def _table(name: str, raw_lines: list[bytes]) -> tuple[list[Any], list[Row], str]:
    lines = [line.decode().rstrip("\r\n") + "\n" for line in raw_lines]
    # Excel's hint is no row, and a comment may hold an unpaired quote, which would swallow the lines after it.
    lines = ["\n" if re.match(r'\s*"?sep=."?\s*$', line) else line for line in lines]
    lines = [line.replace('"', "") if line.lstrip().startswith("#") and line.count('"') % 2 else line for line in lines]
    delimiter = _delimiter(lines)
    parted = [line.strip() for line in lines] if delimiter == " " else lines
    reader = csv.reader(parted, delimiter=delimiter, skipinitialspace=True)
    rows = rows_of((reader.line_num, cells, lines[reader.line_num - 1].startswith('"')) for cells in reader)
    return *table_in(name, rows, delimiter), delimiter


def _pads_decimals(data: bytes, mark: str) -> bool:
    """Whether some number has two decimals, of which the second is 0."""
    codes = np.frombuffer(data, np.uint8)
    at = np.flatnonzero((codes[:-3] == ord(mark)) & (codes[2:-1] == ord("0")))
    return bool(np.any((codes[at + 1] - ord("0") < 10) & (codes[at + 3] - ord("0") >= 10)))  # a byte wraps round


def _plain_mark(sample: Sheet, cells: np.ndarray, pads_decimals: Callable[[str], bool]) -> str | None:
    """The decimal mark of a column whose text is not needed as it was typed: "" if it has none, and else None."""
    known = [x for x in dict.fromkeys(cells) if not is_missing(x)]
    if not known or packed_order(known) or not all(map(_PLAIN.fullmatch, known)):
        return None
    if not (used := {mark for mark in ".," if mark in "".join(known)}):
        return ""
    # Decimals that recur may be labels, and then the plot 1.10 is not the plot 1.1.
    may_be_labels = len(known) <= len(cells) / 2 and pads_decimals(min(used))
    return min(used) if len(used) == 1 and sample.marks(known) == used and not may_be_labels else None


def _long_table(path: Path, data: bytes, is_as_saved: bool, decimal: str | None) -> Sheet | None:
    """What `_table` finds, at the speed of pandas. None unless every line of the table's body is a plain row."""
    head, tail = data[:_SAMPLED_BYTES].splitlines(True)[:-1], data[-_SAMPLED_BYTES:].splitlines(True)[1:]
    header, rows, delimiter = _table(path.name, head + tail)
    if not rows[0].line <= len(head) < rows[-1].line:
        return None
    start, end = sum(map(len, head[: rows[0].line - 1])), len(data) - sum(map(len, (head + tail)[rows[-1].line :]))
    sample, named = Sheet.of_rows(path.name, header, rows, delimiter), [i for i, x in enumerate(header) if x != ""]
    sample, pads_decimals = replace(sample, decimal=decimal), functools.cache(functools.partial(_pads_decimals, data))
    marks = {i: _plain_mark(sample, cells, pads_decimals) for i, cells in zip(named, sample.columns)}
    mark = "," if "," in marks.values() and delimiter != "," else "."
    from_path = is_as_saved and end == len(data) and head[0].endswith(b"\n")  # only then does pandas use threads

    def parsed(numeric: set[int]) -> pd.DataFrame:
        return pd.read_csv(
            path if from_path else io.BytesIO(data[start:end]),
            compression=None,
            skiprows=rows[0].line - 1 if from_path else 0,
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            decimal=mark,
            dtype={i: object for i in named if i not in numeric},
            na_values={i: [*NOT_AVAILABLE, *map(str.upper, NOT_AVAILABLE), "NaN"] for i in numeric},
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            **_EXACT,
        )

    frame = parsed(numeric := {i for i in named if marks[i] in ("", mark)})
    # Where the middle of a column is unlike its ends, as 1.200 is unlike 950, its cells are needed as typed.
    kinds = {i: frame[i].dtype.kind for i in numeric}
    alike = {i for i, kind in kinds.items() if kind == "i" or (kind == "f" and (marks[i] or not (frame[i] % 1).any()))}
    frame = frame if alike == numeric else parsed(alike)
    first, last, (count, width) = frame.iloc[:, 0], frame.iloc[:, -1].to_numpy(), frame.shape
    ends_blank = frame[(last == "") | (last != last) if last.dtype == object else np.isnan(last)]
    if (
        (len(ends_blank) and data.count(delimiter.encode(), start, end) != count * (width - 1))  # a short row
        or (ends_blank.isna() | ends_blank.eq("")).all(axis=1).any()  # an empty one
        or (width > named[-1] + 1 and len(ends_blank) < count)  # a cell past the header's end
        or (b'"' in data and data.count(b"\n", start, end - 1) != count - 1)  # a stray quote
        or (data.find(b"#", start, end) > 0 and first.astype(str).str.startswith("#").any())  # a comment
        or (first.dtype == object and (first.to_numpy() == header[0]).any())  # the header again
    ):
        return None
    lines = range(rows[0].line, rows[0].line + count)
    witnesses = [x for i, cells in zip(named, sample.columns) if i in alike for x in cells]
    return replace(sample, columns=[frame[i].to_numpy() for i in named], lines=lines, witnesses=witnesses)


def text_table(path: Path, saved: bytes, decimal: str | None) -> Sheet:
    data = _as_utf8(saved.rstrip(b"\x1a"))  # with which DOS ends a file
    if len(data) > 4 * _SAMPLED_BYTES:
        # If pandas stumbles, the reading of each line below names the one at fault.
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            if sheet := _long_table(path, data, data == saved, decimal):
                return sheet
    return Sheet.of_rows(path.name, *_table(path.name, data.splitlines()))
