"""Makes users' text safe to show, and spells out the letters that an output lacks, as a pipe on Windows does Greek."""

import codecs
import re
import unicodedata

# The name under which Python's codecs know `_spelled_out`, to give as `errors=`.
SPELL_OUT = "jaxstage.spell_out"
_SIGNS = {"−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "…": "...", "∂": "d", "’": "'"}
# Control characters but for the line feed, and those that reverse the direction of the text after them.
_CONTROLS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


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


def visible(text: str) -> str:
    """With each control character as its escape, such as \\x1b. A terminal would obey it, and no font has it."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def printable(text: str, stream: object) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return visible(text).encode(encoding, SPELL_OUT).decode(encoding)
