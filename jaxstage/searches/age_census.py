"""Follows age-structured members through the times of a census, with derivatives by differences on one grid."""

import numpy as np
from jaxtyping import Float

from ..engine import Batch, Kernel, Runner, take
from ..model.vitals import Vitals
from ..numerics.ages import simulation
from ..numerics.arrays import Indices
from ..numerics.trajectories.predictions import Schedule
from ..status import INACCURATE, OK
from .age_refinement import ALONG_CHARACTERISTICS
from .integration import Integration
from .probing import member_count

# From this tolerance on a solve is rough, and has so many cells. Its error is then a few percent.
_ROUGH_RTOL, _ROUGH_CELLS = 1e-5, 40
# As a share of a value: about the root of the rounding error that some thousands of steps gather.
_DIFFERENCE = 1e-7


def through_census(
    vitals: Vitals,
    how: Integration,
    run: Runner,
    values: Batch,
    schedule: Schedule,
    wrt: tuple[str, ...],
    names: tuple[str, ...],
) -> tuple[Indices, Float[np.ndarray, "rows times names terms"]]:
    """As `Plans.census`. A grid that is too coarse is no failure here, since the fit refines it afterwards."""
    for name, course in schedule.given.items():
        if (course != course[:, :1]).any():
            raise ValueError(f"{name} changes in time, but an age-structured model's given values must be constant.")
    values = {**values, **{name: course[:, 0] for name, course in schedule.given.items()}}
    cells = int(how.options["resolution"])  # type: ignore[call-overload]
    cells = min(cells, _ROUGH_CELLS) if how.control.rtol >= _ROUGH_RTOL else cells
    kernel = Kernel(simulation.trajectory, (vitals, cells), 1, ALONG_CHARACTERISTICS)
    count, times = member_count(values), np.asarray(schedule.times)
    distinct_times, times_of_member = np.unique(times - times[:, :1], axis=0, return_inverse=True)
    status = np.full(count, OK)

    def predicted(values: Batch) -> Float[np.ndarray, "rows times names"]:
        rows = np.empty((count, times.shape[1], len(names)))
        for number, own in enumerate(distinct_times):
            members = np.flatnonzero(np.broadcast_to(times_of_member.ravel() == number, count))
            ending, reported = run(kernel, take(values, members), 0.0, own[-1], items=own)
            by_name = dict(zip(vitals.reported, reported))
            rows[members] = np.stack([by_name[name] for name in names], axis=-1)
            has_failed = ~np.isin(ending.outcome.status, (OK, INACCURATE))
            status[members[has_failed]] = ending.outcome.status[has_failed]
        return rows

    # Forward differences: (g(θ + h) − g(θ)) / h.
    results = [predicted(values)]
    for name in wrt:
        for index in np.ndindex(values[name].shape[1:]):
            perturbed = values[name].copy()
            entry = perturbed[:, *index]
            h = _DIFFERENCE * np.where(entry == 0, 1, np.abs(entry))
            entry += h
            results.append((predicted({**values, name: perturbed}) - results[0]) / h[:, None, None])
    return status, np.stack(results, axis=-1)
