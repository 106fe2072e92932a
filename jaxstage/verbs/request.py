"""What every verb does alike: checks the model against the space, names the result, and hands it to the engine."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum
from typing import Any

import jax
import numpy as np
import xarray as xr

from .. import errors
from .._version import __version__
from ..engine import Batch, Job, Variable, Work, scan
from ..engine.job import FLAG
from ..engine.runner import BACKENDS
from ..model import Model
from ..model.base import conform, defaults, drivers_of
from ..numerics.arrays import Array
from ..numerics.equilibria.residual import Steady
from ..ranges import warn_of_range
from ..results.files import as_given
from ..results.labels import flag_attributes
from ..searches.plans import Plans
from ..space import Axis, Space
from ..status import PENDING, Status
from ..systems.kinds import plans_of
from .driven import as_varied

FORMAT_VERSION = 1
# What a result's display says. xarray cuts a line at 80 characters, of which an attribute's name takes 22.
_HINT = "js.tidy(result) gives a table, js.open(file) a saved one"


def as_batch(arrays: Mapping[str, Array]) -> Batch:
    """A kernel's results are NumPy's arrays, though the records that hold them may hold JAX's too."""
    return {name: np.asarray(x) for name, x in arrays.items()}


def flag(dims: dict[str, int] | None = None) -> Variable:
    return FLAG._replace(dims=dims or {})


def category(flags: type[IntEnum], fill: int, dims: dict[str, int] | None = None) -> Variable:
    return Variable(dims or {}, np.int8, int(fill), flag_attributes(flags))


def index_dims(name: str, shape: tuple[int, ...]) -> dict[str, int]:
    return {f"{name}_index{f'_{axis + 1}' if axis else ''}": size for axis, size in enumerate(shape)}


def _digest(value: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(value, "<f8").tobytes()).hexdigest()


def _conformed(model: Model, over: Any) -> Space:
    if over is None:
        return Space()
    if not isinstance(over, Space):
        raise TypeError(f"over must be a js.grid(...), js.table(...) or js.sample(...), not {type(over).__name__}.")
    axes = [axis.named_as(defaults(model)) for axis in over.axes]
    columns = [{name: conform(model, name, column) for name, column in axis.columns.items()} for axis in axes]
    for name in _repeated([name for group in columns for name in group]):
        raise ValueError(f"Two columns or axes give {name}. Leave one out.")
    return Space(tuple(Axis(group, axis.is_table, axis.labels) for group, axis in zip(columns, axes)))


class Request:
    """One call of a verb."""

    def __init__(
        self, verb: str, model: Model, over: Space | None, backend: str, *where: Any, plans: Plans | None = None
    ) -> None:
        """`where` is the store, the client and the wish for a progress bar. A verb may bring its own `plans`."""
        model = as_varied(model, over)
        self.verb, self.model, self.plans = verb, model, plans or plans_of(model, verb)
        self.space = _conformed(model, over)
        self.backend, self._where = errors.one_of("backend", backend, BACKENDS), where
        self.variables: dict[str, Variable] = {}
        self._coords: dict[str, Any] = {}

    @property
    def system(self) -> Steady:
        return self.plans.system

    def sample_ages(self, ages: Any) -> list[float] | None:
        """Report the age distribution, as `density` along `age`."""
        if ages is None:
            return None
        checked = np.atleast_1d(errors.floats("ages", ages))
        if checked.ndim > 1 or not checked.size or not np.all((checked >= 0) & (checked < np.inf)):
            raise ValueError("ages must be a list of finite ages of 0 or more, as in ages=np.linspace(0, 6, 61).")
        warn_of_range("ages", ages)
        sampled = self.plans.sampled_at(tuple(checked.tolist()), self.model.name)
        if "density" in self.system.reported:
            raise self._clash("density")
        self.add_coordinate("age", checked)
        self.plans = sampled
        return checked.tolist()

    def add(self, name: str, variable: Variable) -> None:
        if name in self.variables:
            raise self._clash(name)
        self.variables[name] = variable

    def add_reported(self, pattern: str = "{}", dims: Mapping[str, int] | None = None, **kind: Any) -> None:
        """A variable for each state and derived quantity, or for those in `only`."""
        for name in kind.pop("only", self.system.reported):
            own = index_dims(name, self.system.reported[name])
            if name == "density" and "age" in self._coords:
                own = {"age": len(self._coords["age"])}
            self.add(pattern.format(name), Variable({**(dims or {}), **own}, **kind))
            self._coords.update({dim: np.arange(size) for dim, size in own.items() if dim != "age"})

    def add_coordinate(self, name: str, values: Any) -> dict[str, int]:
        self._coords[name] = values
        return {name: len(values)}

    def _clash(self, name: str) -> ValueError:
        return ValueError(f"The result of {self.verb} would hold two things called {name!r}. Rename it in the model.")

    def examples(self, count: int = 8) -> Batch:
        """The values of a few members from all over the space, for learning the model's structure."""
        values = {k: np.broadcast_to(v, (count, *v.shape)) for k, v in defaults(self.model).items()}
        generator = np.random.default_rng(0)
        for axis in self.space.axes:
            # Chosen by rank, so that the order of the members changes nothing.
            order = np.lexsort([column.reshape(len(axis), -1).sum(1) for column in axis.columns.values()])
            rows = order[generator.permutation(np.linspace(0, len(axis) - 1, count).round().astype(int))]
            values.update({name: column[rows] for name, column in axis.columns.items()})
        return values

    def _space_labels(self) -> tuple[list[str], dict[str, Any]]:
        dims: list[str] = []
        coords: dict[str, Any] = {}
        for axis in self.space.axes:
            tables = sum(other.is_table for other in self.space.axes[: len(dims) + 1])
            for name, column in axis.columns.items():
                label = f"{name}_initial" if name in self.model.state and name in self.variables else name
                dim = label if not axis.is_table else "member" if tables == 1 else f"member_{tables}"
                if axis.is_table and label == dim:
                    raise self._clash(dim)
                if column.ndim > 1 or axis.is_table:
                    coords[dim] = np.arange(len(axis))
                own = f"{label}_values" if column.ndim > 1 and not axis.is_table else label
                coords[own] = ((dim, *index_dims(name, column.shape[1:])), column)
            for name, words in axis.labels.items():
                if name in coords:
                    raise self._clash(name)
                coords[name] = (dim, words)
            dims.append(dim)
        return dims, coords

    def run(self, compute: Callable[..., Batch], options: Mapping[str, object], **how: Any) -> xr.Dataset:
        """Scan the space. `options` are all the verb's own that decide its results."""
        self.add("status", category(Status, PENDING))
        dims, coords = self._space_labels()
        own_dims = {dim for variable in self.variables.values() for dim in variable.dims}
        for name in _repeated([*self.variables, *coords, *own_dims]):
            raise self._clash(name)
        values = defaults(self.model)
        fixed = {name: value.tolist() for name, value in values.items() if name not in self.space.names}
        attrs = dict(
            hint=_HINT,  # first, since a display leaves out the middle of a long list
            verb=self.verb,
            model=self.model.name,
            model_kind=self.model.kind,
            model_time=self.system.equations.axis.name,
            fixed=json.dumps(fixed),
            options=json.dumps(options),
            format_version=FORMAT_VERSION,
            jaxstage_version=__version__,
            jax_version=jax.__version__,
        )
        if drivers := drivers_of(self.model):
            attrs["drivers"] = json.dumps({name: str(driver) for name, driver in drivers.items()})
        if self.model.meanings:
            attrs["meanings"] = json.dumps(dict(self.model.meanings))
        identity = {} if self._where[0] is None else self._identity(fixed, options)
        work = Work(compute, values, self.variables)
        job = Job(work, self.space, tuple(dims), {**coords, **self._coords}, attrs, identity, **how)
        return as_given(scan(job, self.backend, *self._where))

    def _identity(self, fixed: Mapping[str, object], options: Mapping[str, object]) -> dict[str, Any]:
        columns = {name: _digest(column) for axis in self.space.axes for name, column in axis.columns.items()}
        axes = [f"{'+'.join(axis.columns)} ({len(axis)})" for axis in self.space.axes]
        return {
            "verb": self.verb,
            "model": self.system.equations.fingerprint.stored(),
            "value": fixed,
            "space": {"layout": " by ".join(axes), "axis": columns},
            "option": {**options, "backend": self.backend},
        }


def _repeated(names: Iterable[str]) -> list[str]:
    listed = list(names)
    return [name for name in listed if listed.count(name) > 1]
