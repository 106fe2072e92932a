"""What is asked of one equilibrium: its stability, its sensitivities, and who can invade it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...model.tracing import Values
from ...status import INACCURATE, NOT_FINITE, NOT_FOUND, OK, REPEATED_EIGENVALUE
from ..arrays import Array, Flag, Mask, Vector
from ..derivatives import Packed
from ..linalg import jacobian
from ..rounding import are_derivatives_inaccurate
from ..trees import any_of, first_status
from .residual import Residual
from .roots import Root, find_root
from .spectrum import Measures, Stability

Named = dict[str, Array]


class Equilibrium(NamedTuple):
    """The model's own names are kept apart from the measures', so that neither can hide the other."""

    reported: Named
    measures: Measures
    status: Int[Array, ""]


class Derivatives(NamedTuple):
    """Each along a last axis, with an entry for each value in `wrt`."""

    reported: Named
    measures: Measures


def describe(residual: Residual, values: Values, root: Root) -> tuple[Equilibrium, Stability]:
    reported = residual.system.by_name(root.y, values)
    stability = residual.system.stability(residual, root.y, values)
    undefined = any_of(jnp.isnan(x) for x in (*reported.values(), stability.measures["growth"]))
    status = first_status(
        (root.status != OK, root.status), (stability.status != OK, stability.status), (undefined, NOT_FINITE)
    )
    measures = dict(stability.measures, stable=stability.measures["growth"] < 0)
    return Equilibrium(reported, measures, status), stability


def whole_spectrum(residual: Residual, y: Vector, values: Values) -> Measures:
    """Every eigenvalue, in no order, with its growth. A conserved total's neutral one is among them."""
    spectrum = residual.system.spectrum(replace(residual, redundant=()), y, values)
    return dict(eigenvalue_real=spectrum.values.real, eigenvalue_imag=spectrum.values.imag, growths=spectrum.growths)


def equilibrium(residual: Residual, values: Values, present: Mask) -> Equilibrium:
    described, _ = describe(residual, values, find_root(residual, values, present))
    return described


def equilibrium_with_spectrum(residual: Residual, values: Values, present: Mask) -> Equilibrium:
    root = find_root(residual, values, present)
    described, _ = describe(residual, values, root)
    return described._replace(measures=described.measures | whole_spectrum(residual, root.y, values))


def derivatives(
    residual: Residual,
    wrt: tuple[str, ...],
    y: Vector,
    values: Values,
    present: Mask,
    measures: Callable[[Vector, Values], Measures] = lambda y, values: {},
) -> Derivatives:
    """The total derivatives of what is reported and of `measures`, at the root `y`, by the parameters p in `wrt`.

    For each such quantity g, dg/dp = ∂g/∂y·dy/dp + ∂g/∂p, where dy/dp = −J⁻¹ ∂F/∂p.
    """
    parameters = Packed(values, wrt)
    _, dF_dp = jacobian(lambda p: residual(y, parameters.unpacked(p)), parameters.vector)
    dy_dp = residual.response(y, values, present, dF_dp)

    def results(y: Vector, p: Float[Array, " p"]) -> Derivatives:
        at_p = parameters.unpacked(p)
        return Derivatives(residual.system.by_name(y, at_p), measures(y, at_p))

    def along(dy: Vector, dp: Float[Array, " p"]) -> Derivatives:
        return jax.jvp(results, (y, parameters.vector), (dy, dp))[1]

    return jax.vmap(along, in_axes=(1, 0), out_axes=-1)(dy_dp, np.eye(len(parameters.vector)))


def _are_spoilt(
    residual: Residual, wrt: tuple[str, ...], values: Values, at: Equilibrium, slopes: Callable[[], Derivatives]
) -> Flag:
    def together(found: Equilibrium | Derivatives) -> Named:
        return found.reported | ({"the growth": found.measures["growth"]} if "growth" in found.measures else {})

    if not residual.system.may_cancel:
        return False
    return are_derivatives_inaccurate(lambda: together(slopes()), together(at), Packed(values, wrt).vector)


def slopes_status(
    residual: Residual, wrt: tuple[str, ...], root: Root, values: Values, present: Mask
) -> Int[Array, ""]:
    """The root's status, or `inaccurate` if rounding has spoilt the derivatives of what is reported there."""
    if not residual.system.may_cancel:
        return root.status
    found = Equilibrium(residual.system.by_name(root.y, values), {}, root.status)
    is_spoilt = _are_spoilt(residual, wrt, values, found, partial(derivatives, residual, wrt, root.y, values, present))
    return jnp.where((root.status == OK) & is_spoilt, INACCURATE, root.status)


def sensitivity(
    residual: Residual, wrt: tuple[str, ...], of: tuple[str, ...], values: Values, present: Mask
) -> tuple[Equilibrium, Derivatives]:
    """`of` names the measures of stability to differentiate."""
    root = find_root(residual, values, present)
    described, stability = describe(residual, values, root)
    perturbation = stability.perturbation() if of else None

    def measures(y: Vector, values: Values) -> Measures:
        every = perturbation.surrogate(y, values) if perturbation else {}
        return {name: every[name] for name in of}

    differentiated = partial(derivatives, residual, wrt, root.y, values, present, measures)
    slopes = differentiated()
    required = [slope for name, slope in slopes.reported.items() if name not in residual.system.extremes]
    undefined = any_of(~jnp.isfinite(x) for x in jax.tree.leaves((required, slopes.measures.get("growth"))))
    status = first_status(
        (described.status != OK, described.status),
        (perturbation.is_repeated if perturbation else False, REPEATED_EIGENVALUE),
        (undefined, NOT_FINITE),
        (_are_spoilt(residual, wrt, values, described, differentiated), INACCURATE),
    )
    return described._replace(status=status), slopes


def sensitivity_without_stability(
    residual: Residual, wrt: tuple[str, ...], values: Values, present: Mask
) -> tuple[Equilibrium, Derivatives]:
    """For fitting, which has no use for the costly eigenvalues."""
    root = find_root(residual, values, present)
    found = Equilibrium(
        residual.system.by_name(root.y, values), {}, slopes_status(residual, wrt, root, values, present)
    )
    return found, derivatives(residual, wrt, root.y, values, present)


def invasion(residual: Residual, values: Values, residents: Mask, present: Mask, invader: Mask) -> Equilibrium:
    """The invader's growth rate at an equilibrium of those residents that are `present`.

    The status is `not_found` if one of the other residents could invade that equilibrium.
    With some states absent the Jacobian is block triangular, so each block has eigenvalues of its own.
    """
    system = residual.system
    y, status = find_root(residual, values, present)
    missing = residents & ~present
    blocks = jnp.stack([invader, residents, missing])
    growths = jax.lax.map(lambda among: system.spectrum(residual, y, values, among).growth, blocks)
    invaders_growth, residents_growth, growth_of_missing = growths / system.time_unit(values)
    status = first_status(
        (status != OK, status),
        (jnp.isnan(invaders_growth) | jnp.isnan(residents_growth), NOT_FINITE),
        (missing.any() & ~(growth_of_missing <= 0), NOT_FOUND),
    )
    measures = dict(growth=invaders_growth, residents_stable=residents_growth < 0, residents_growth=residents_growth)
    return Equilibrium(system.by_name(y, values), measures, status)
