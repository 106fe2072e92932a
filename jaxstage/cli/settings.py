"""Reads what --set gives a name: numbers, or a file of times that the parameter is to follow."""

import re
from typing import Any

import jaxstage as js

from . import options

_OF_DRIVER, _OF_READING = ("time", "column", "between", "period"), ("decimal", "dates", "missing", "sheet")
_FILE = re.compile(r"(?P<file>.*?\.[A-Za-z]{2}\w*)(,(?P<settings>.*))?")  # 1.e5 has no such suffix


def value_or_driver(name: str, text: str) -> Any:
    """A file may be followed by settings, as in weather.csv,time=day,column=air,between=step,period=365."""
    from ..errors import one_of

    flag = f"--set {name}"
    if not (found := _FILE.fullmatch(text)):
        return options.values(flag, text)
    listed = re.split(r",(?=\s*\w+\s*=)", found["settings"]) if found["settings"] else None
    settings = dict(options.assignments(f"{flag}={found['file']},", listed, "period=365"))
    for key in settings:
        one_of(f"setting of {flag}", key, (*_OF_DRIVER, *_OF_READING))
    table = js.read(found["file"], **{key: settings[key] for key in _OF_READING if key in settings})

    def column(key: str, usual: str) -> Any:
        wanted = settings.get(key, usual)
        alike = [own for own in table.columns if own.casefold() == wanted.casefold()]
        if wanted not in table.columns and len(alike) != 1:
            raise ValueError(
                f"{found['file']} has no column {wanted!r}. Its columns are {', '.join(table.columns)}. "
                f"Name one, as in {flag}={found['file']},{key}=NAME."
            )
        return table[wanted if wanted in table.columns else alike[0]]

    times, values = column("time", "time"), column("column", name)
    period = options.number(f"The period of {flag}", settings["period"]) if "period" in settings else None
    return js.driver(times[values.notna()], values.dropna(), settings.get("between", "linear"), period)
