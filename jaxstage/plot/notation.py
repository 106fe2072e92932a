"""Names as a paper writes them: mu_J as μ with a subscript, N_mean with a bar, d_N as dN/dμ, each with its meaning."""

import json
import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ..results.spelling import visible

_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu "
    "nu xi pi rho sigma tau upsilon phi chi psi omega"
)
_GREEK = dict(zip(_LETTERS.split(), "αβγδεζηθικλμνξπρστυφχψω", strict=True))
_GREEK |= {name.capitalize(): letter.upper() for name, letter in _GREEK.items() if letter in "γδθλξπσφψω"}
_GREEK |= dict(lam="λ", lambda_="λ", eps="ε", ell="ℓ")
_LOW_DIGITS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
# A letter or a Greek name, and then digits, or an underscore and a subscript.
_SUBSCRIPTED = re.compile(
    rf"(?P<letter>[^\W\d_]|{'|'.join(_GREEK)})(?:(?P<digits>[0-9]+)|_(?P<subscript>[A-Za-z0-9_]+))"
)
_SUMMARIES = dict(mean="mean", min="least", max="greatest")
# These are logarithms already, so an elasticity is not divided by them.
EXPONENTS = ("growth", "real_root")
# What a result's own variables are.
_MEASURES = dict(
    growth="leading eigenvalue's growth rate",
    frequency="leading eigenvalue's frequency",
    real_root="largest real root",
    lyapunov="largest Lyapunov exponent",
    equilibrium_count="number of equilibria",
)
# The characters that fit along the side of a small panel.
_LINE = 38


def plain(text: object) -> str:
    """A user's text as Matplotlib must be given it, lest it take what lies between two dollars for a formula."""
    return visible(str(text)).replace("$", r"\$")


def letter(name: str) -> str:
    """Upright throughout, so that a plain name stays as it is."""
    if found := re.fullmatch(r"(\w+)(\[.*\])", name):
        return letter(found[1]) + plain(found[2])
    if name in _GREEK or not (found := _SUBSCRIPTED.fullmatch(name)):
        return _GREEK.get(name, name.replace("_", " ") if name.isidentifier() else plain(name))
    base, low = _GREEK.get(found["letter"], found["letter"]), found["digits"] or found["subscript"]
    if low.isdigit():
        return base + low.translate(_LOW_DIGITS)
    return base + r"$_\mathregular{" + ",".join(_GREEK.get(part, part) for part in low.split("_") if part) + "}$"


def _barred(name: str) -> str:
    """The bar goes over the letter, and not over its subscript."""
    text = letter(name)
    if text[1:2].isalpha() or not text[0].isalpha():
        return f"mean {text}"
    return (r"$\overline{\mathregular{" + text[0] + "}}$" + text[1:]).replace("$$", "")


def wrapped(text: str) -> str:
    """A formula has no spaces, and so is not broken."""
    return textwrap.fill(text, _LINE, break_long_words=False, break_on_hyphens=False)


def number(value: Any) -> str:
    return f"{value:.4g}".replace("-", "−", int(value < 0)) if isinstance(value, float) else plain(value)


@dataclass(frozen=True)
class Notation:
    """How the names in one result, or of one model, are written."""

    meanings: Mapping[str, str] = field(default_factory=dict)
    derivatives: frozenset[str] = frozenset()  # the variables that are
    cause: str | None = None  # what they are taken by, if it is one thing
    is_elasticity: bool = False
    verb: str = ""

    @staticmethod
    def of(result: xr.Dataset | xr.DataArray) -> "Notation":
        """From the attributes, so that a result that was reopened from a file serves too."""
        arrays = {result.name: result} if isinstance(result, xr.DataArray) else dict(result.data_vars)
        meanings = {str(k): x.attrs["long_name"] for k, x in result.coords.items() if "long_name" in x.attrs}
        for holder in (*arrays.values(), result):
            meanings |= json.loads(holder.attrs.get("meanings", "{}"))
        causes = np.ravel(result.coords["wrt"]).tolist() if "wrt" in result.coords else []
        is_elasticity = json.loads(result.attrs.get("options", "{}")).get("elasticity", False)
        return Notation(
            meanings,
            derivatives=frozenset(k for k in map(str, arrays) if causes and k.startswith("d_") and k not in meanings),
            cause=causes[0] if len(causes) == 1 else None,
            is_elasticity=is_elasticity or any(x.attrs.get("derivative") == "elasticity" for x in arrays.values()),
            verb=result.attrs.get("verb", ""),
        )

    def symbol(self, name: Any, cause: str | None = None) -> str:
        name, cause = str(name), cause or self.cause
        if name in self.derivatives:
            of = self.symbol(name.removeprefix("d_"))
            if cause is None:
                return f"{'elasticity' if self.is_elasticity else 'derivative'} of {of}"
            if self.is_elasticity and name.removeprefix("d_") in EXPONENTS:
                return f"d {of} / d ln {letter(cause)}"
            gap = " " * of[:2].isalpha() * (len(of) > 1)
            return f"d ln {of} / d ln {letter(cause)}" if self.is_elasticity else f"d{gap}{of}/d{letter(cause)}"
        base, _, suffix = name.rpartition("_")
        if base and suffix == "mean" and name.isidentifier():
            return _barred(base)
        return f"{letter(base)}(0)" if base and suffix == "initial" else letter(name)

    def meaning(self, name: Any) -> str:
        """It is empty if the model gives none."""
        name = re.sub(r"\[.*\]$", "", str(name))
        base, _, suffix = name.rpartition("_")
        if name in self.meanings:
            return plain(self.meanings[name].removeprefix("the "))
        if name in self.derivatives:
            of, by = self.meaning(name.removeprefix("d_")), self.meaning(self.cause)
            relation = f"elasticity of {of} to {by}" if self.is_elasticity else f"effect of {by} on {of}"
            return relation if of and by else ""
        if base in self.meanings and suffix in _SUMMARIES:
            return f"{self.meaning(base)} ({_SUMMARIES[suffix]})"
        return f"{self.meaning(base)} at first" if base in self.meanings and suffix == "initial" else ""

    def label(self, name: Any) -> str:
        """For an axis, a colour bar or a legend: "carrying capacity, K"."""
        meaning, symbol = self.meaning(name), self.symbol(name)
        if not meaning and name in _MEASURES and self.verb:
            return "invader's growth rate" if (self.verb, name) == ("invasion", "growth") else _MEASURES[name]
        if not meaning or meaning == symbol:
            return symbol
        if name in self.derivatives:
            return symbol if len(meaning) > 2 * _LINE else f"{symbol}\n{wrapped(meaning)}"
        return f"{wrapped(f'{meaning},')} {symbol}"

    def equation(self, name: Any, value: Any) -> str:
        """Where a line or a panel lies along one dimension."""
        if name == "wrt":
            return f"by {letter(value)}"
        if "_index" in str(name):
            return f"entry {value}"
        return f"{self.symbol(name)} = {number(value)}"
