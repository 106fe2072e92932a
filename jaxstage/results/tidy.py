"""A result as a table in the long layout: a row for each observation, and a column for each variable."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import errors
from .dimensions import Fitted, as_dataset, is_filled, member_dims, own_dims, pieces, spread, varied

# By default these get rows. The rest, which number the entries of an array or a spectrum, get columns.
_USUAL_ROWS = ("time", "equilibrium", "point", "wrt", "age")
# A continuation holds two tables, of points and of branches. What lies along one has no place in the other's rows.
_APART = ("point", "branch", "step")


def row_dims(result: xr.Dataset, rows: str | Iterable[str] | None = None) -> list[str]:
    """The result's own dimensions that get rows."""
    own = own_dims(result)
    if rows is None:
        usual = _USUAL_ROWS if "point" in own else (*_USUAL_ROWS, "branch", "step")
        return [dim for dim in own if dim in usual]
    chosen = set(errors.names("dimension in rows", rows, own))
    if "step" in chosen:
        chosen.add("branch")
    if {"point", "branch"} <= chosen:
        raise ValueError("Points and branches make two tables. Give rows either 'point' or 'step'.")
    return [dim for dim in own if dim in chosen]


def tabled(result: xr.Dataset, rows: list[str]) -> xr.Dataset:
    """Without the variables that belong in another table."""
    return result.drop_dims([dim for dim in own_dims(result) if dim in _APART and dim not in rows])


def _in_a_name(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _suffix(value: object) -> str:
    """A coordinate's value as the end of a name that R's read.csv leaves as it is."""
    return re.sub(r"[^\w.]+", "_", _in_a_name(value).replace("-", "minus")).rstrip("_")


def _column_names(result: xr.Dataset, name: str, across: list[str], taken: set[str]) -> list[str]:
    """N_0, N_1 and so on. If the model has such a name itself, N.0 and N.1, which no model can have."""
    if not across:
        return [name]
    suffixes = [[_suffix(value) for value in result[dim].values.tolist()] for dim in across]
    entries = list(itertools.product(*suffixes))
    usual = ["_".join([name, *entry]) for entry in entries]
    return usual if taken.isdisjoint(usual) else [".".join([name, *entry]) for entry in entries]


def _wide_names(result: xr.Dataset, name: str, across: list[str], taken: set[str]) -> list[str]:
    """R[time=10], N[time=10 N_index=0] and so on."""
    marks = [[f"{dim}={_in_a_name(value)}" for value in result[dim].values.tolist()] for dim in across]
    return [f"{name}[{' '.join(place)}]" for place in itertools.product(*marks)] if across else [name]


def _kept(result: xr.Dataset, dims: list[str], rows: list[str]) -> np.ndarray:
    """Which rows to keep. The padding goes, but for one row of a member that would otherwise vanish with its status."""
    kept = is_filled(result, dims)
    if rows and kept.size:
        first_row: tuple[Any, ...] = (..., *[0] * len(rows))
        kept[first_row] |= ~kept.any(axis=tuple(range(-len(rows), 0)))
    return kept


def table(result: xr.Dataset, rows: list[str], naming: Callable[..., list[str]] = _column_names) -> pd.DataFrame:
    """All at once. `result` has only the variables that belong in it."""
    dims = [*member_dims(result), *rows]
    kept = _kept(result, dims, rows)
    names = [*varied(result), *rows, *map(str, result.data_vars)]
    columns: dict[str, Any] = {}
    for name in names:
        variable = result[name].variable
        across = [str(dim) for dim in variable.dims if dim not in dims]
        headers = naming(result, name, across, {*names, *columns})
        cells = spread(variable, {dim: result.sizes[dim] for dim in (*dims, *across)})[kept]
        columns.update(zip(headers, cells.reshape(len(cells), len(headers)).T))
    return pd.DataFrame(columns)


def tables(result: xr.Dataset, rows: str | Iterable[str] | None = None) -> Iterator[pd.DataFrame]:
    """The tidy table, some members at a time."""
    chosen = row_dims(result, rows)
    return (table(piece, chosen) for piece in pieces(tabled(result, chosen), chosen))


def wide_tables(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """A row for each member, some at a time. All of a variable's own dimensions go across."""
    return (table(piece, [], _wide_names) for piece in pieces(result))


def tidy(result: xr.Dataset | xr.DataArray | Fitted, *, rows: str | Iterable[str] | None = None) -> pd.DataFrame:
    """Lay a result out as a data frame, with a row for each member and time.

    A member is one set of parameter values. In place of times, a result may have equilibria, bifurcation points, ages
    or the parameters in `wrt`, and each of those gets a row. A member that has none keeps one row, of NaN.

    Args:
        result: What a verb returned, a selection from it, or one of its variables. A fit gives its `predict()`.
        rows: The dimensions that get rows, besides the members', in place of the usual ones. "step" gives a
            continuation's branches and not its points. Any other dimension goes across, as the columns `N_0`, `N_1`.

    Returns:
        A pandas DataFrame. The varied values come first, then the time, and then each variable.

    Example:
        >>> prey_alone = js.catalog.rosenzweig_macarthur.replace(C=0)
        >>> js.tidy(js.simulate(prey_alone, js.grid(K=[2, 5]), t=[0, 50])).round(3)
             K  time    R    C status
        0  2.0   0.0  1.0  0.0     ok
        1  2.0  50.0  2.0  0.0     ok
        2  5.0   0.0  1.0  0.0     ok
        3  5.0  50.0  5.0  0.0     ok
    """
    if not isinstance(result, xr.Dataset | xr.DataArray) and isinstance(result, Fitted):
        if rows is not None:
            raise ValueError("A fit has a row for each observation, and no other dimension. Leave out rows.")
        return result.predict()
    return pd.concat(tables(as_dataset(result, "tidy"), rows), ignore_index=True)
