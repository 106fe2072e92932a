"""Small integers that stand for words, described by the CF attributes flag_values and flag_meanings."""

from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr


def flag_attributes(flags: type[IntEnum]) -> dict[str, Any]:
    return {"flag_values": [flag.value for flag in flags], "flag_meanings": " ".join(flag.name for flag in flags)}


def labels(array: xr.DataArray) -> xr.DataArray:
    """Turn the codes of a category into words.

    Args:
        array: A result's `status`, `regime` or `kind`.

    Returns:
        The words, over the same dimensions. A masked value gets "".

    Example:
        >>> steady = js.equilibrium(js.catalog.rosenzweig_macarthur, js.grid(K=[0.5, 2]))
        >>> js.labels(steady.status).values.tolist()
        ['not_found', 'ok']
    """
    attrs = getattr(array, "attrs", {})
    if "flag_meanings" not in attrs:
        raise ValueError("labels needs a result's status, regime or kind, as in js.labels(result.status).")
    meanings, codes = attrs["flag_meanings"].split(), array.values
    words = np.zeros(array.shape, np.array(meanings).dtype)
    for value, meaning in zip(np.atleast_1d(attrs["flag_values"]), meanings):
        words[codes == value] = meaning
    return xr.DataArray(words, array.coords, array.dims, array.name)
