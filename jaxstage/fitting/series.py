"""fit: parameters from time series."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .. import errors as mistakes
from ..engine.progress import announced
from ..keywords import explaining_keywords
from ..model import Model
from ..model.base import undriven
from ..numerics.equilibria.residual import Steady
from ..numerics.integrate.control import Control
from ..searches.integration import Integration
from ..searches.ragged import overwrite, select
from ..systems.kinds import plans_of
from ..tables import Sheet, read_table
from ..tables.sheet import matching
from ..verbs.simulate import FEWEST_AGE_STEPS
from ..verbs.solver_options import checked_solver
from . import starts as starting
from .box import Box, checked_unknowns
from .census import Census, TableLayout, check_no_code_for_missing, read_census
from .clock import CLOCKS
from .columns import Selection, pairs, rows_where, with_times
from .levenberg_marquardt import FINE, Iterates, levenberg_marquardt
from .likelihood import checked_families
from .multistart import Search
from .result import Fit
from .starts import Start
from .study import Study

# A grid of ages is fine enough if one twice as fine changes no prediction by this share of the largest of its name. It
# is doubled at most so many times, each of which costs four times the work.
_GRID_ERROR, _MOST_DOUBLINGS = 1e-3, 3


def scalar_names(what: str, given: Iterable[str], shapes: Mapping[str, Any]) -> tuple[str, ...]:
    checked = mistakes.names(what, list(given), shapes)
    for name in checked:
        if shapes[name]:
            raise ValueError(f"{name} is an array, but a column holds single numbers. Use a derived quantity for each.")
    return checked


@explaining_keywords
@announced
def fit(
    model: Model,
    data: Any,
    free: Mapping[str, Any],
    *,
    time: str | tuple[str, ...] = "time",
    observe: Mapping[str, str] | None = None,
    scale: str = "linear",
    errors: str | Mapping[str, str] | None = None,
    sd: Any = None,
    increments: Iterable[str] = (),
    t0: Any = None,
    start: str = "auto",
    known: Iterable[str] = (),
    each: Iterable[str] = (),
    method: str = "trajectory",
    by: Any = None,
    where: Mapping[str, Any] | None = None,
    compare: Iterable[str] | None = None,
    given: Mapping[str, str] | None = None,
    long: tuple[str, str] | None = None,
    step: float | None = None,
    guess: Mapping[str, Any] | None = None,
    seed: int = 0,
    samples: int = 4096,
    starts: int = 32,
    rtol: float = 1e-9,
    solver: Any = "auto",
    max_steps: int = 20_000,
    resolution: int = 300,
    backend: str = "auto",
    progress: bool | None = None,
) -> Fit:
    """Find the values that bring a model closest to a table of censuses. It needs bounds, and no first guess.

    Args:
        model: A model of any kind. Its time is zero at `t0`, or else at the table's first time.
        data: A DataFrame, a dict of columns, or the path of a CSV file or a workbook.
        free: The `(low, high)` of each parameter or initial value to fit. A bound may be 0, however small the value.
        time: The column of times or dates, or those of a date's parts, as `("Year", "Month")`.
        observe: The column of each observed state or derived quantity. By default, the columns with those names.
        scale: "linear", "log" or "sqrt". The loss is the sum of squared residuals on it.
        errors: "normal" (on that scale), "lognormal", "poisson" or "negative_binomial", or a dict of them by observed
            name. Each name's size of error is fitted. By default the loss itself is made least.
        sd: Known standard deviations: a column or a number, or a dict of them by observed name.
        increments: The names that are observed as their increase since the previous row.
        t0: When the model starts, in the table's own terms. By default each replicate starts at its first row.
        start: By default each observed state's start is fitted for each replicate, and a free state's is shared.
            "estimated" fits the free ones for each replicate too. "observed" takes the first counts as exact.
        known: The observed states that start at the model's own values, whatever was counted.
        each: The free values that every replicate has for itself.
        method: "trajectory" is one run for each replicate. "one_step" starts again from each census, and needs every
            state observed.
        by: The column, or columns, that tell replicates apart.
        where: The rows to use. For each column: a value, a list of them, or `slice(low, high)`, which has both ends.
        compare: The observed names that count in the loss. By default all.
        given: The column of each parameter that the table sets. A value holds until the next, as in a step `driver`.
        long: The columns of labels and of values in a long layout, if they cannot be told from the table.
        step: The model's unit of time in the table's. By default 1 (a day, for dates), and for a map the shortest gap.
        guess: Values of some free names, as one more place to start from.
        seed: The same seed gives the same fit.
        samples: The parameter sets that are screened.
        starts: How many of the best of them to descend from, in each round. Rounds go on while few agree.
        rtol: The error allowed in a step, as a share of each density.
        solver: "explicit" (Dopri8), "implicit" (the Rosenbrock method Rodas5P), or "auto", which hands a stiff member
            from the first to the second where it has got to. Also any adaptive diffrax solver, which runs on xla, or
            a `Stepper` of your own.
        max_steps: The most steps for one run of an ODE.
        resolution: The least steps in a lifetime, for an age-structured model.
        backend: "fused" (the CPU), "cuda" (NVIDIA GPUs), "xla" (any JAX device), or "auto" to choose.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        A `Fit`. Printing it shows the estimates, their intervals, and any reason not to trust them.

    Example:
        >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
        >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
        >>> round(fit.params["r"], 2)
        1.49
    """
    given = pairs("given", given or {})
    model = undriven(model, [*given, *(free if isinstance(free, Mapping) else ())])
    plans = plans_of(model, "fit")
    system = plans.system
    unknowns = checked_unknowns(model, free)
    sheet = read_table(data)
    if isinstance(time, str) and "," in time and not matching(time, sheet.names):
        time = tuple(time.split(","))
    (sheet, is_used, has_gaps), observe = _table(system, model, sheet, time, observe, where)
    observed = scalar_names("observed name", observe, system.reported)
    compare = observed if compare is None else mistakes.names("name in compare", compare, observed)
    if not compare:
        raise ValueError("compare is empty. Name at least one of the observed names, or leave it out.")
    for name in scalar_names("given parameter", given, system.equations.params):
        if name in free:
            raise ValueError(f"{name} is both free and given by a column. Leave it out of one.")
    increments = mistakes.names("name in increments", increments, observed)
    known = mistakes.names("state in known", known, [name for name in model.state if name not in free])
    is_estimated = mistakes.one_of("start", start, ("auto", "estimated", "observed")) == "estimated"
    is_one_step = mistakes.one_of("method", method, ("trajectory", "one_step")) == "one_step"
    if is_one_step:
        _check_one_step(model, observed, free, dict(start=is_estimated, known=known, increments=increments))

    sds = _known_sds(sd, compare)
    layout = TableLayout(time, observe, given, by, long, sds)
    census = read_census(sheet, layout, t0, is_used)
    for name in (name for name in observe if name in model.state and name not in model.signed):
        check_no_code_for_missing(census, name, observe[name])
    # The states that start from the data: at a count, or at an estimate that needs no bounds.
    countable = [name for name in model.state if name in observed and name not in (*free, *increments, *known)]
    each = mistakes.names("name in each", each, [*free, *(name for name in countable if name in compare)])
    asked_for = [name for name in countable if name in compare and (is_estimated or name in each)]
    estimated = [name for name in countable if name in compare] if start == "auto" and not is_one_step else asked_for
    each += tuple(name for name in free if is_estimated and name in model.state)
    may_wait = t0 is None and not (asked_for or increments or known)
    begun = [starting.from_counts(model, series, countable, may_wait) for series in census.replicates]

    rtol, max_steps = mistakes.number("rtol", rtol, 1e-14, 1e-3), mistakes.whole("max_steps", max_steps)
    control = Control.of(0.0, np.inf, rtol, None, max_steps, None)
    options = dict(resolution=mistakes.whole("resolution", resolution, FEWEST_AGE_STEPS))
    study = Study(
        model=model,
        plans=plans,
        how=Integration(control, checked_solver(plans, solver, backend), options),
        backend=backend,
        layout=layout,
        census=census.replicates,
        clock=CLOCKS[system.equations.axis].of(census, None if step is None else mistakes.positive("step", step)),
        starts=begun,
        free=unknowns,
        each=each,
        compare=compare,
        increments=increments,
        is_one_step=is_one_step,
        scale=scale,
        families=checked_families(errors, sds, compare),
    ).estimating(estimated)
    for number in range(len(begun) if given else 0):
        study.driven_model(number)  # which refuses, before the search, a column that the fitted model could not follow
    study.problem.check_has_enough_data()
    search = Search(study.problem, samples, starts, seed, None if is_one_step else study.early)
    problem, ends = search.run(None if guess is None else study.box.guessed(guess), progress)

    notes = [*sheet.notes, *study.clock.notes]
    doubts = [*census.doubts, *_doubts_of_starts(study, census, countable, study.starts)]
    if has_gaps and (given or increments):
        doubts.append(
            "where leaves out rows from among the others, and their times and given values with them. To leave out "
            "only a count, write NA for it, or choose by the column of times."
        )
    study, ends, is_fine = _on_a_fine_grid(study, problem.box, ends)
    doubts += [] if is_fine else ["The grid of ages is too coarse for these values. Raise resolution."]
    return Fit(model, study.problem.on(problem.box), ends, study.rows, study, notes, doubts)


def _table(
    system: Steady, model: Model, sheet: Sheet, time: Any, observe: Any, where: Any
) -> tuple[Selection, dict[str, Any]]:
    """The rows to use, and each observed name's column or label."""
    own_columns = [name for name in system.reported if matching(name, sheet.names)]
    observe = pairs("observe", observe or own_columns or (list(model.state) if len(model.state) == 1 else []))
    sheet = with_times(sheet, time, list(observe.values()))
    if not observe:
        example = next(iter(model.state or system.reported))
        raise ValueError(f"No column has a state's name. Pair them, as in observe=dict({example}='Count').")
    return rows_where(sheet, where, time), observe


def _known_sds(sd: Any, compare: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(sd, Mapping):
        return {} if sd is None else dict.fromkeys(compare, sd)
    return {name: sd[name] for name in mistakes.names("name in sd", list(sd), compare)}


def _check_one_step(model: Model, observed: tuple[str, ...], free: Mapping[str, Any], others: dict[str, Any]) -> None:
    """`others` are the keywords that only a trajectory can use."""
    if not model.state:
        raise ValueError(f"one_step needs every state, but no census gives the ages of {model.name}. Leave out method.")
    if unobserved := [name for name in model.state if name not in observed]:
        raise ValueError(
            f"one_step starts from each census, so it needs every state, but {', '.join(unobserved)} is not observed. "
            "Add it to observe (and leave it out of compare, if need be), or use method='trajectory'."
        )
    if states := [name for name in free if name in model.state]:
        raise ValueError(f"one_step takes {states[0]} from the data, so it cannot be free. Leave it out of free.")
    for keyword in (keyword for keyword, value in others.items() if value):
        raise ValueError(f"one_step starts from each census as it was counted, so it takes no {keyword}. Leave it out.")


def _doubts_of_starts(study: Study, census: Census, countable: list[str], begun: list[Start]) -> list[str]:
    if study.is_one_step:
        return []
    fitted = [own.name for own in study.free if own.name in study.model.state and own.name in study.layout.observe]
    shared = [name for name in fitted if name not in (*study.each, *study.increments)]
    found = starting.doubts(countable, shared, census.replicates, begun)
    for name in set(study.increments) & set(study.compare):
        if any(start.time in series.counts[name].time for series, start in zip(census.replicates, begun)):
            found.append(
                f"The first count of {name} is left out, since it is an increase over a time before the model's start. "
                "To use it, give the time that it is counted from as t0=."
            )
    return found


def _on_a_fine_grid(study: Study, box: Box, ends: Iterates) -> tuple[Study, Iterates, bool]:
    """Double the grid of ages and polish the best end, until the predictions converge. Also whether they did."""
    names = study.problem.likelihood.observations.name
    for doublings in range(_MOST_DOUBLINGS + 1):
        finer, best = study.refined(), ends.u[:1]
        if finer is None:
            return study, ends, True
        coarse, fine = (each.problem.on(box).predict(best).values[0] for each in (study, finer))
        sizes = np.array([np.abs(fine[names == name]).max() for name in names])
        if (is_fine := bool(np.all(np.abs(fine - coarse) <= _GRID_ERROR * sizes))) or doublings == _MOST_DOUBLINGS:
            break
        study, polished = finer, levenberg_marquardt(finer.problem.on(box), best, FINE)
        # The ends that were at this optimum move with it, and the others keep their distance from it.
        is_same = np.abs(ends.u - best).max(1) < _GRID_ERROR
        shifted = ends._replace(deviance=ends.deviance + polished.deviance - ends.deviance[0])
        overwrite(shifted, is_same, select(polished, np.zeros(is_same.sum(), int)))
        ends = shifted
    return study, ends, is_fine
