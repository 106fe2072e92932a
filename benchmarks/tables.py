"""Reading a table of a million rows, against pandas.read_csv."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxstage as js

from .timing import measured, warm

ROWS = 1_000_000


def _tables() -> dict[str, pd.DataFrame]:
    generator = np.random.default_rng(0)
    numbers = pd.DataFrame(generator.lognormal(size=(ROWS, 3)), columns=["r", "K", "m"])
    row = np.arange(ROWS)
    census = dict(
        site=np.char.add("site ", (row // 2000).astype(str)),
        date=np.datetime64("2015-01-01") + row % 2000,
        N=generator.poisson(200, ROWS),
        temp=generator.normal(12, 4, ROWS).round(1),
    )
    return {
        "plain numbers": numbers,
        "numbers, and a name for each row": numbers.assign(scenario=np.char.add("run", row.astype(str))),
        "a census with labels and dates": pd.DataFrame(census),
    }


def run() -> None:
    print("Reading 10⁶ rows: the time of js.read over that of pandas.read_csv, which leaves dates as text")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, table in _tables().items():
            table.to_csv(path, index=False)
            ours, theirs = warm(lambda: js.read(path)), warm(lambda: pd.read_csv(path))
            measured(name, ours / theirs, "×", f"{ours:.2f} s")
