"""What a verb does about the parameters that follow a driver."""

from collections.abc import Iterable

from ..model import Model
from ..model.base import defaults, drivers_of, undriven
from ..model.entries import Entry, chosen_entries
from ..space import Space


def as_varied(model: Model, over: object) -> Model:
    """Without the drivers of the parameters that `over` varies. Anything that is no model or space is refused later."""
    if not (isinstance(model, Model) and isinstance(over, Space) and drivers_of(model)):
        return model
    own = [*model.state, *model.params]
    return undriven(model, [name for axis in over.axes for name in axis.named_as(own).columns])


def entries_in_wrt(model: Model, wrt: Iterable[str]) -> tuple[Entry, ...]:
    shapes = {name: value.shape for name, value in defaults(undriven(model, drivers_of(model))).items()}
    entries = chosen_entries("name in wrt", wrt, shapes)
    for name in (entry.name for entry in entries if entry.name in drivers_of(model)):
        raise ValueError(
            f"{name} follows a driver, so it has no one value to differentiate by. Give the model a parameter that "
            f"shifts it, as in p.{name} + p.shift, and use wrt='shift'."
        )
    return entries
