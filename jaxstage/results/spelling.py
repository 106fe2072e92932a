"""Spells out what an output's encoding lacks. On Windows a pipe or a file has a code page with no Greek letters."""

import codecs
import unicodedata

# The name under which Python's codecs know `_spelled_out`, to give as `errors=`.
SPELL_OUT = "jaxstage.spell_out"
_SIGNS = {"−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "…": "...", "∂": "d", "’": "'"}


def _in_ascii(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    base = "".join(part for part in unicodedata.normalize("NFKD", character) if not unicodedata.combining(part))
    if base.isascii():  # it had only an accent, or was a subscript
        return base
    name = unicodedata.name(base[0], "").replace("LAMDA", "LAMBDA").split()
    if name[:1] == ["GREEK"] and "LETTER" in name:
        return name[-1].capitalize() if "CAPITAL" in name else name[-1].lower()
    return character.encode("ascii", "backslashreplace").decode()


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spelled_out)


def folded(name: str) -> str:
    """Equal for two names if some disk takes them for one."""
    return unicodedata.normalize("NFD", unicodedata.normalize("NFD", name).upper().casefold())


def printable(text: str, stream: object) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)
