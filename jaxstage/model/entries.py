"""Names that stand for a whole array, as "N", or for one entry of it, as "N[0]" and "N[1, 2]"."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .. import errors
from .tracing import Shapes

_INDEXED = re.compile(r"\s*(?P<name>\w+)\s*\[(?P<index>.*)\]\s*")
_INTEGER = re.compile(r"\s*[-+]?[0-9]+\s*")


class Entry(NamedTuple):
    """One entry of an array, or with an empty `at` the whole of it."""

    name: str
    at: tuple[int, ...] = ()

    def __str__(self) -> str:
        """As results spell it."""
        return f"{self.name}{list(self.at) if self.at else ''}"


def chosen_entries(what: str, given: object, shapes: Shapes) -> tuple[Entry, ...]:
    """One name or several as a user gives them, checked and without repeats. `what` says what they are, for errors."""
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    return tuple(dict.fromkeys(_parsed(what, text, shapes) for text in listed))


def _parsed(what: str, text: object, shapes: Shapes) -> Entry:
    found = _INDEXED.fullmatch(text) if isinstance(text, str) else None
    if found is None:
        return Entry(errors.one_of(what, text, shapes))
    name = errors.one_of(what, found["name"], shapes)
    shape, words = shapes[name], found["index"].split(",")
    if not shape:
        raise ValueError(f"The {what} {text!r} has an index, but {name} is a single number. Write {name!r}.")
    first, last = Entry(name, (0,) * len(shape)), Entry(name, tuple(size - 1 for size in shape))
    remedy = f"{name} has the shape {shape}, so its entries run from '{first}' to '{last}'."
    if len(words) != len(shape) or not all(map(_INTEGER.fullmatch, words)):
        raise ValueError(f"The {what} {text!r} does not name one entry. {remedy}")
    if not all(-size <= int(word) < size for word, size in zip(words, shape)):
        raise ValueError(f"The {what} {text!r} is out of range. {remedy}")
    return Entry(name, tuple(int(word) % size for word, size in zip(words, shape)))


def entry_mask(entries: Iterable[Entry], shapes: Shapes) -> np.ndarray:
    """Which numbers the entries stand for, among all those of `shapes` laid end to end."""
    masks = {name: np.zeros(shape, bool) for name, shape in shapes.items()}
    for entry in entries:
        masks[entry.name][entry.at] = True
    return np.concatenate([mask.ravel() for mask in masks.values()])


def masked_entries(mask: np.ndarray, shapes: Shapes) -> list[Entry]:
    """The reverse of `entry_mask`. An array that is wholly in the mask goes by its bare name."""
    entries, start = [], 0
    for name, shape in shapes.items():
        own = np.asarray(mask[start : start + math.prod(shape)]).reshape(shape)
        entries += [Entry(name)] if own.all() else [Entry(name, tuple(at)) for at in np.argwhere(own).tolist()]
        start += own.size
    return entries
