"""For an orbit diagram: `attractor` once more, with the values that one quantity visits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..engine import Batch, Variable
from ..model import Model
from ..model.entries import Entry, entry_mask
from ..searches.regimes.visited import MOST_VALUES, visited_values
from ..searches.regimes.visits import Attractors
from ..space import Space
from .long_run import add_attractor, checked_search, plans_on_attractor, run_on_attractors
from .request import Request

VISITED = "values visited"  # not an identifier, and so never one of a model's names


def attractor_with_values(model: Model, over: Space, entry: Entry, options: Mapping[str, Any]) -> xr.Dataset:
    """`options` are those that a result records. A whole array's values are those of its total."""
    plans = plans_on_attractor(model, "orbit_diagram")
    request = Request("attractor", model, over, "auto", None, None, None, plans=plans)
    solver = options["solver"] if options.get("solver") in ("explicit", "implicit") else "auto"
    integration = checked_search(request, options.get("t") or np.inf, options["max_steps"], options["rtol"], solver)
    add_attractor(request)
    request.add(VISITED, Variable({"each value": MOST_VALUES}))
    equations = plans.system.equations
    weights = entry_mask([entry], equations.reported).astype(float)

    def ask(visit: Attractors, results: Batch, values: Batch) -> Batch:
        return {VISITED: visited_values(visit, weights, plans.sampling)}

    return run_on_attractors(request, integration, equations.present(options.get("absent", ())), ask, {})
