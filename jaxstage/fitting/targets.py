"""fit_equilibrium: parameters from one target equilibrium, or from a table of them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from .. import errors
from ..engine import Batch, Kernel, Runner
from ..engine.progress import announced
from ..keywords import explaining_keywords
from ..model import Model
from ..model.base import conform, defaults, drivers_of, undriven
from ..model.equations import entry_names
from ..model.tracing import Shapes
from ..numerics.equilibria import steady
from ..numerics.equilibria.residual import Residual
from ..searches import blocks
from ..searches.residuals import Residuals
from ..status import OK
from ..systems.kinds import plans_of
from ..tables import Sheet, read_table
from ..tables.sheet import matching
from .box import Box, checked_unknowns
from .columns import pairs
from .fit_arrays import Points
from .likelihood import Likelihood, Observations, check_values
from .multistart import Search
from .problem import Predictions, Problem
from .result import Fit
from .series import scalar_names


@dataclass(frozen=True)
class Targets:
    box: Box
    residuals: Residuals
    present: np.ndarray
    fixed: Batch
    treatments: Batch
    names: tuple[str, ...]
    wanted: Bool[np.ndarray, "treatments targets"]  # whether there is a value

    def predict(self, run: Runner, columns: Points, with_jacobian: bool, rtol: float) -> Predictions:
        points, count, free = len(columns), len(self.wanted), self.box.named(columns)
        values = {name: x[None] for name, x in self.fixed.items()}
        values |= {name: x.repeat(count, 0) for name, x in free.items()}
        values |= {name: np.tile(column, points) for name, column in self.treatments.items()}

        def solve(residual: Residual[Any], run: Runner, values: Batch) -> Any:
            """The derivatives cost little beside the search, and one kernel compiles in half the time of two."""
            block = blocks.of(residual.system, blocks.ALL_ROOTS)  # as there, many searches fail slowly
            kernel = Kernel(steady.sensitivity_without_stability, (residual, tuple(free)), block)
            return run(kernel, values, self.present[None])

        # Many trial values have no equilibrium, and it would be slow to look for other totals in all of them.
        (seen, _, status), (J, _) = self.residuals.usual_first(solve, lambda _: np.zeros(1, bool), run, values)
        predicted = np.hstack([seen[name].reshape(points * count, -1) for name in self.names])
        predicted[status != OK] = np.nan
        J = np.hstack([J[name].reshape(points * count, -1, J[name].shape[-1]) for name in self.names])
        picked = [x.reshape(points, count, *x.shape[1:])[:, self.wanted] for x in (predicted, J)]
        return Predictions(picked[0], picked[1] if with_jacobian else None)


def _own_columns(sheet: Sheet, names: Iterable[str], others: Iterable[str]) -> dict[str, str]:
    """Each of `names` that has a column. A column that is exactly one of the `others` belongs to that."""
    columns = [column for column in sheet.names if column not in others]
    return {
        name: found[0]
        for name in names
        if (found := matching(name, [c for c in columns if c == name or c not in names]))
    }


def _as_treated(model: Model, target: Any, given: Any) -> Model:
    """Without the drivers of the parameters that the targets set."""
    if not (isinstance(model, Model) and drivers_of(model)):
        return model
    columns = list(target) if isinstance(target, Mapping) else read_table(target).names
    treated = [name for name in model.params if matching(name, columns)] if given is None else pairs("given", given)
    return undriven(model, treated)


def _columns(model: Model, reported: Shapes, target: Any, observe: Any, given: Any) -> tuple[Batch, Batch]:
    """The targets and the treatments, a row an equilibrium."""
    if isinstance(target, Mapping) and all(np.shape(x) == reported.get(k, ()) for k, x in target.items()):
        errors.names("target", list(target), [*reported, *model.params])
        rows = {name: errors.floats(name, value)[None] for name, value in target.items()}
        treatments = {name: rows.pop(name) for name in model.params if name in rows}
        return rows, treatments
    sheet = read_table(target)
    observed = pairs("observe", observe or _own_columns(sheet, reported, model.params))
    treated = pairs(
        "given",
        _own_columns(sheet, model.params, [*reported, *observed.values()]) if given is None else given,
    )
    if observe is None:  # a misspelt column would otherwise be dropped in silence
        used = {sheet.find(column) for column in (*observed.values(), *treated.values())}
        if stray := [name for name in sheet.names if name not in used and sheet.varies_in_number(name)]:
            message = errors.unknown("column", stray[0], [*reported, *model.params])
            raise ValueError(f"{sheet.source}: {message} To ignore it, name the targets with observe=.")
    shapes = {name: x.shape for name, x in defaults(model).items()}
    targets = {name: sheet.numbers(observed[name]) for name in scalar_names("target", observed, reported)}
    return targets, {
        k: conform(model, k, sheet.numbers(treated[k], True)) for k in scalar_names("given name", treated, shapes)
    }


@explaining_keywords
@announced
def fit_equilibrium(
    model: Model,
    target: Any,
    free: Mapping[str, Any],
    *,
    observe: Mapping[str, str] | None = None,
    given: Mapping[str, str] | None = None,
    absent: Iterable[str] = (),
    scale: str = "linear",
    seed: int = 0,
    samples: int = 1024,
    starts: int = 32,
    backend: str = "auto",
    progress: bool | None = None,
) -> Fit:
    """Find the values whose equilibrium is closest to a target. It needs bounds, and no first guess.

    Args:
        model: A model of any kind that does not depend on time, or one with a period, whose `R_mean` and the like
            may then be targets too.
        target: A dict of states or derived quantities, or a table with a row for each treatment. In a table, a column
            named for a parameter sets it, and one named for a state or a derived quantity is a target.
        free: The `(low, high)` of each parameter or initial value to fit. A bound may be 0, however small the value.
        observe: The column of each target, if it is called otherwise.
        given: The column of each parameter that the table sets, if it is called otherwise.
        absent: The names of the states that are held at zero.
        scale: "linear", "log" or "sqrt". The loss is the sum of squared residuals on it.
        seed: The same seed gives the same fit.
        samples: The parameter sets that are screened.
        starts: How many of the best of them to descend from.
        backend: "fused" (the CPU), "cuda" (NVIDIA GPUs), "xla" (any JAX device), or "auto" to choose.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        A `Fit`, whose `reached` says whether the model meets every target.

    Example:
        >>> fit = js.fit_equilibrium(js.catalog.rosenzweig_macarthur, dict(C=1.2), free=dict(K=(1, 10)))
        >>> fit.reached, round(fit.params["K"], 6)
        (True, 2.5)
    """
    model = _as_treated(undriven(model, free if isinstance(free, Mapping) else ()), target, given)
    plans = plans_of(model, "fit_equilibrium")
    system = plans.system
    box = Box(checked_unknowns(model, free))
    targets, treatments = _columns(model, system.reported, target, observe, given)
    if not targets:
        raise ValueError(f"There is no target. Give a value for at least one of {', '.join(system.reported)}.")
    if both := [name for name in treatments if name in free]:
        raise ValueError(f"{both[0]} is both free and a column of the targets. Leave it out of one.")
    for name, column in targets.items():
        check_values(scale, None, f"The target {name}", column, np.zeros(column.shape, bool))
    observed = np.hstack([column.reshape(len(column), -1) for column in targets.values()])
    wanted = ~np.isnan(observed)
    examples = {name: np.broadcast_to(x, (2, *x.shape)) for name, x in defaults(model).items()}
    examples |= box.named(box.values(np.array([[0.3], [0.7]])))
    examples |= {name: np.array([column.min(), column.max()]) for name, column in treatments.items()}
    present = system.equations.present(absent)
    plan = Targets(box, plans.residuals(examples), present, defaults(model), treatments, tuple(targets), wanted)

    labels = np.array(entry_names({name: system.reported[name] for name in targets}))
    row, column = np.nonzero(wanted)
    table = pd.DataFrame({"name": labels[column], "row": row, **{name: x[row] for name, x in treatments.items()}})
    likelihood = Likelihood(Observations.plain(labels[column], observed[wanted]), scale)
    problem = Problem(box, likelihood, plan.predict, backend, 0.0)
    problem.check_has_enough_data()
    return Fit(model, *Search(problem, samples, starts, seed).run(None, progress), table)
