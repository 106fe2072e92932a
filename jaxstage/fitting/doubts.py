"""The reasons not to take a fit at face value, in words."""

from __future__ import annotations

from scipy import special

from .findings import Findings

# Errors of a known size are doubted if χ² / dof is over the first number, which makes intervals a fifth too narrow, and
# its p-value is under the second.
_OVERDISPERSED, _SIGNIFICANCE = 1.5, 0.01

AGAINST_FAILURES = (
    "The model cannot be solved just beyond these values, so the best fit may lie there. If it is stiff, use "
    "solver='auto' or 'implicit'; if it needs many steps, raise max_steps; simulate with such values tells which."
)


def of_optimum(fit: Findings) -> list[str]:
    found = []
    if fit.reached is False:
        found.append(
            f"The target was not reached: the closest equilibrium leaves a loss of {fit.loss:.3g}. "
            "See predict(); widen the bounds or free another parameter, unless the targets are noisy."
        )
    if fit.at_bounds:
        found.append(f"On a bound: {', '.join(fit.at_bounds)}. Widen the bounds, since the best fit may lie beyond.")
    if fit.undetermined:
        found.append(
            f"The data cannot determine {', '.join(fit.undetermined)}: other values of these undetermined "
            "parameters fit as well. Fix one by leaving it out of free, or a start with known=, or add data."
        )
    if len(fit.optima) > 1:
        found.append(
            f"{len(fit.optima)} separate optima fit about equally well, and the intervals are those of the first. "
            "fit.optima lists them. Narrow the bounds to choose one, or add data."
        )
    if fit.starts_at_optimum == 1 and fit.starts > 1:
        found.append("Only one start reached this optimum, so a better one may exist. Raise starts and samples.")
    return found


def of_dispersions(dispersions: dict[str, tuple[float, int]], spent: float) -> list[str]:
    """Pearson's χ² test for overdispersion, on n·(1 − `spent`) degrees of freedom.

    `dispersions` gives each name's χ² and n. `spent` is the share of the degrees of freedom that the free values take.
    """
    return [
        f"The residuals of {name} have {chi2 / dof:.2g} times the variance that its errors allow, so the intervals "
        "are too narrow. For counts use errors='negative_binomial', and otherwise leave out sd."
        for name, chi2, dof in ((name, chi2, n * (1 - spent)) for name, (chi2, n) in dispersions.items())
        if dof and chi2 > _OVERDISPERSED * dof and special.chdtrc(dof, chi2) < _SIGNIFICANCE
    ]


def of_open_profiles(names: list[str], outcome: str) -> str:
    return (
        f"The profile of {', '.join(names)} could not be followed to its end, since the model cannot be solved there. "
        f"So {outcome}. If the model is stiff, use solver='auto'; if it needs many steps, raise max_steps."
    )
