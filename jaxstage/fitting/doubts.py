"""The reasons not to take a fit at face value, in words."""

from __future__ import annotations

from scipy import special

from .findings import Findings

# Errors of a set size are doubted if the residuals' variance is this many times theirs, which makes intervals a fifth
# too narrow, and if chance would give so much less often than the second number.
_OVERDISPERSED, _BY_CHANCE = 1.5, 0.01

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
    """`spent` is the share of the degrees of freedom that the free values take."""
    return [
        f"The residuals of {name} have {total / count:.2g} times the variance that its errors allow, so the intervals "
        "are too narrow. For counts use errors='negative_binomial', and otherwise leave out sd."
        for name, total, count in ((name, total, terms * (1 - spent)) for name, (total, terms) in dispersions.items())
        if count and total > _OVERDISPERSED * count and special.chdtrc(count, total) < _BY_CHANCE
    ]


def of_open_profiles(names: list[str], outcome: str) -> str:
    return (
        f"The profile of {', '.join(names)} could not be followed to its end, since the model cannot be solved there. "
        f"So {outcome}. If the model is stiff, use solver='auto'; if it needs many steps, raise max_steps."
    )
