"""Every public docstring has the arguments, what is returned, and an example that gives what it shows."""

import doctest
import inspect
import re
from functools import cached_property

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxstage as js
from jaxstage.fitting import Fit
from jaxstage.model import Model
from jaxstage.space import Space

CLASSES = {kind.__name__: kind for kind in (Model, Space, Fit)}
MODULES = (js, js.plot, js.pure, js.catalog)
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__} | {
    f"{owner}.{name}": member
    for owner, kind in CLASSES.items()
    for name, member in vars(kind).items()
    if not name.startswith("_")
}
FUNCTIONS = {name: member for name, member in PUBLIC.items() if inspect.isfunction(member)}


def section(documented, title):
    """The indented lines under a title."""
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", f"{inspect.getdoc(documented)}\n", re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_has_each_argument_in_order_and_what_is_returned(name):
    function = FUNCTIONS[name]
    arguments = [argument for argument in inspect.signature(function).parameters if argument != "self"]
    assert re.findall(r"^    \**(\w+): \S", section(function, "Args"), re.MULTILINE) == arguments
    assert section(function, "Returns").strip()


def test_every_property_says_what_it_is():
    properties = {name: member for name, member in PUBLIC.items() if isinstance(member, property | cached_property)}
    assert "Space.shape" in properties
    assert [name for name, member in properties.items() if not member.__doc__] == []


@pytest.mark.parametrize("name", FUNCTIONS | CLASSES)
def test_an_example_gives_what_it_shows(name):
    text = section((FUNCTIONS | CLASSES)[name], "Example")
    example = doctest.DocTestParser().get_doctest(text, dict(js=js, np=np), name, None, None)
    assert any(step.want for step in example.examples)
    assert name in CLASSES or f".{name.rpartition('.')[2]}(" in text
    report = []
    failed, _ = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    plt.close("all")
    assert not failed, "".join(report)
