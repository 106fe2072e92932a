"""The options of verbs that follow a model through time, and the redoing of stiff members."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .. import errors
from ..engine import Kernel, Runner, take
from ..model import Equations, Model, Vitals
from ..numerics.integrate.motion import Control
from ..status import STIFF
from .request import Request

IMPLICIT = "the implicit solver runs on xla"
ALONG_CHARACTERISTICS = "an age-structured simulation runs on xla"
_SOLVERS = ("auto", "explicit", "implicit")


def checked_times(model: Model, t: Any, t0: float, name: str = "t") -> np.ndarray:
    times, start = errors.floats(name, t), errors.number("t0", t0)
    if times.ndim > 1 or not times.size or not np.isfinite(times).all():
        raise ValueError(f"{name} must be one finite time, or a list of at least one.")
    if times.ndim and (backward := np.flatnonzero(np.diff(times) <= 0)).size:
        first, second = times[backward[0] : backward[0] + 2]
        raise ValueError(f"Times must be in increasing order, but {second:g} follows {first:g}. Use np.unique(t).")
    if times.min() < start:
        raise ValueError(f"{name} = {times.min():g} is before the start. Give times of {start:g} or more, or lower t0.")
    if model.kind == "discrete" and (start % 1 or (times % 1).any()):
        raise ValueError(f"{model.name} is a map, which moves in whole steps. Give whole numbers for {name}.")
    return times


def block_for(equations: Any, per_state: int = 2048) -> int:
    """The members of an xla block, so that its arrays stay in cache."""
    if isinstance(getattr(equations, "equations", equations), Vitals):
        return 16
    return int(np.clip(2 ** np.floor(np.log2(per_state / equations.size)), 8, 512))


@dataclass(frozen=True)
class Integration:
    equations: Equations
    control: Control
    solver: str
    options: dict[str, Any]

    @staticmethod
    def checked(
        request: Request,
        rtol: float,
        atol: float | None,
        solver: str,
        max_steps: int,
        max_dt: Any,
        t0: float,
        end: float,
    ) -> "Integration":
        options: dict[str, Any] = dict(
            rtol=errors.number("rtol", rtol, 1e-15, 0.1),
            atol=None if atol is None else errors.number("atol", atol, 0),
            solver=errors.one_of("solver", solver, _SOLVERS),
            max_steps=errors.whole("max_steps", max_steps),
            max_dt=None if max_dt is None else errors.number("max_dt", max_dt, 1e-300),
            t0=float(t0),
        )
        if solver == "implicit" and request.backend == "fused":
            raise ValueError("The implicit solver runs on xla. Use backend='auto' or solver='auto'.")
        control = Control.of(options["t0"], float(end), *(options[k] for k in ("rtol", "atol", "max_steps", "max_dt")))
        return Integration(request.equations, control._replace(gives_up=solver == "auto"), solver, options)

    def run(self, run: Runner, function: Callable[..., Any], static: tuple[Any, ...], *batch: Any, items: Any) -> Any:
        """Run the stream `function(equations, implicit, *static, control, *batch)`, whose first result is a status."""

        def attempt(implicit: bool, members: Any) -> Any:
            block = block_for(self.equations, 64 if implicit else 2048)
            kernel = Kernel(
                function, (self.equations, implicit, *static), block, IMPLICIT * implicit, not self.equations.discrete
            )
            return run(kernel, self.control, *members, items=jax.tree.map(np.atleast_1d, items))

        results = attempt(self.solver == "implicit" and not self.equations.discrete, batch)
        stiff = np.flatnonzero(results[0][0] == STIFF)
        if stiff.size:
            for whole, redone in zip(jax.tree.leaves(results), jax.tree.leaves(attempt(True, take(batch, stiff)))):
                whole[stiff] = redone
        return results
