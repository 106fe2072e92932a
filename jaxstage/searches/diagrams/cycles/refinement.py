"""Finds each member's cycles with few segments, and afresh with many if one of them proves very unstable."""

from dataclasses import replace

import numpy as np

from ....numerics.arrays import RowMask
from ...ragged import concatenated
from ..branches import Branches
from ..diagram_problem import Members
from ..points import Points
from .cycle_search import CycleSearch
from .report import CycleReport, report

# A plain cycle takes two or three steps of the integrator for each of the first number of segments, so more would only
# cost time. The second holds canards that magnify disturbances by 1e100. The kernels grow in proportion.
_SEGMENTS = (16, 64)


def find_cycles(
    members: Members, branches: Branches, points: Points, is_wanted: RowMask
) -> tuple[CycleReport | None, RowMask]:
    """The branches of cycles, and the mask of the members in which none was cut short or left out.

    A member may have as many as its branches of equilibria leave of `max_branches`.
    """
    branch_count = np.bincount(branches.member, minlength=len(is_wanted))
    is_complete, reports = np.zeros_like(is_wanted), []
    for segments in _SEGMENTS:
        if not is_wanted.any():
            break
        segmented = replace(members, segments=segments)
        search = CycleSearch(
            segmented, members.problem.max_branches - branch_count, may_refine=segments < _SEGMENTS[-1]
        )
        with np.errstate(all="ignore"):  # a failed step is NaN, and a mask says so
            search.run(branches, points, np.flatnonzero(is_wanted))
            is_finished = is_wanted & ~search.is_given_up
            if search.found is not None and is_finished[search.found.halves.last.member].any():
                reports.append(report(segmented, search.found, is_finished, first_number=branch_count))
        is_complete |= is_finished & search.is_complete
        is_wanted = search.is_given_up
    return concatenated(reports) if reports else None, is_complete
