"""equilibrium: one steady state of each member, and its stability."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..engine import Batch, Kernel, Runner, Variable
from ..engine.progress import announced
from ..keywords import explaining_keywords
from ..model import Model
from ..numerics.equilibria import steady
from ..numerics.equilibria.residual import Residual
from ..searches import blocks
from ..searches.one_equilibrium import is_doubtful, with_one_sided_retry
from ..space import Space
from .request import Request, as_batch, flag

_SPECTRUM = ("eigenvalue_real", "eigenvalue_imag")


def add_stability(request: Request, dims: dict[str, int] | None = None) -> None:
    request.add("stable", flag(dims))
    for name in request.system.measures:
        request.add(name, Variable(dims or {}))


def add_spectrum(request: Request, dims: dict[str, int] | None = None) -> None:
    modes = request.add_coordinate("mode", np.arange(request.system.mode_count()))
    for name in _SPECTRUM:
        request.add(name, Variable({**(dims or {}), **modes}))


def as_variables(found: steady.Equilibrium) -> Batch:
    return as_batch({**_with_modes_in_order(as_batch(found.measures)), **found.reported, "status": found.status})


def _with_modes_in_order(measures: Batch) -> Batch:
    """The fastest growth comes first, and of a conjugate pair the one with the positive imaginary part."""
    if "growths" not in measures:
        return measures
    # In single precision, so that the two of a pair tie.
    order = np.lexsort((-measures["eigenvalue_imag"], -measures["growths"].astype(np.float32)))
    return {**measures, **{name: np.take_along_axis(measures[name], order, -1) for name in _SPECTRUM}}


def _solve(
    with_spectrum: bool, present: np.ndarray, residual: Residual, run: Runner, values: Batch
) -> steady.Equilibrium:
    function = steady.equilibrium_with_spectrum if with_spectrum else steady.equilibrium
    kernel = Kernel(function, (residual,), blocks.of(residual.system, blocks.ONE_ROOT))
    return run(kernel, values, present[None])


@explaining_keywords
@announced
def equilibrium(
    model: Model,
    over: Space | None = None,
    *,
    absent: Iterable[str] = (),
    ages: Any = None,
    eigenvalues: bool = False,
    backend: str = "auto",
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find an equilibrium at which the `absent` states are zero and every other density is positive.

    It needs no first guess, and finds unstable equilibria too.

    Args:
        model: The model, from a decorator such as `js.ode` or from `js.catalog`.
        over: The members, from `js.grid`, `js.table` or `js.sample`. By default one, with the model's own values.
        absent: The names of the states that are held at zero. "N[0]" names one entry of an array.
        ages: The ages at which to report an age-structured model's `density`.
        eigenvalues: Whether to give every eigenvalue, as `eigenvalue_real` and `eigenvalue_imag` along `mode`, the
            leading one first. A map's are its multipliers.
        backend: "fused" (the CPU), "cuda" (NVIDIA GPUs), "xla" (any JAX device), or "auto" to choose.
        store: The path of a Zarr folder, which takes the results as they come. The same call resumes it.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        A Dataset over the space, with each state and derived quantity and a `status`, which is `not_found` where
        there is no such equilibrium. `growth` and `frequency` describe the whole model's leading eigenvalue, and
        `stable` is `growth < 0`. An age-structured model also gives its largest `real_root`.

    Example:
        Enrichment feeds the predators, and then upsets the balance.

        >>> steady = js.equilibrium(js.catalog.rosenzweig_macarthur, js.grid(K=[2, 4]))
        >>> steady.C.values.round(6), steady.stable.values
        (array([1. , 1.5]), array([ True, False]))
    """
    request = Request("equilibrium", model, over, backend, store, client, progress)
    present, ages = request.system.equations.present(absent), request.sample_ages(ages)
    system = request.system
    request.add_reported()
    add_stability(request)
    if eigenvalues:
        add_spectrum(request)
    options = dict(absent=system.equations.named(~present), ages=ages, eigenvalues=bool(eigenvalues))
    residuals = request.plans.residuals(request.examples())
    solve = partial(with_one_sided_retry, partial(_solve, bool(eigenvalues), present), present)
    return request.run(
        lambda run, values: as_variables(residuals.usual_first(solve, is_doubtful, run, values)), options
    )
