"""Minimises the deviance from bounds alone, by multistart, in rounds that go on while few starts agree.

A round picks starts by one strategy and runs Levenberg–Marquardt from them at a rough tolerance. Their *ends* are the
points that they reach. Those that fit nearly as well as the best so far are then polished at the full tolerance.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .. import errors
from ..engine.progress import counting
from ..searches.ragged import concatenated, overwrite, select
from . import scales
from .box import Box
from .fit_arrays import Point, Points
from .levenberg_marquardt import FINE, ROUGH, Iterates, adam_warm_up, damped_steps, levenberg_marquardt
from .problem import Problem

_MOST_ROUNDS = 10  # the first, and each other strategy three times
# Each start holds a dense matrix of curvatures, and a step copies it a few times. A round has fewer starts if need be,
# so that all take about a gigabyte. With the most values it has two.
_MOST_VALUES, _MOST_CURVATURES = 3000, 20_000_000
_SEED_STRIDE = 1_000_003  # so that no round has the sample of a nearby seed
# The search ends once this share of a round's starts have reached the best optimum.
_AGREEING = 0.25
# A fit follows its series if it explains this share of their variance. One that is out of phase explains less.
_EXPLAINED = 0.6
# Two ends are at one optimum if their deviances differ by less than the first for each observation, and the second.
_SAME_FOR_EACH, _SAME = 1e-3, 0.1
# A rough end is polished if it is within this share of the likelihood's magnitude of the best: for a sum of squares,
# if it is up to half as large again.
_WORTH_POLISHING = math.log(1.5)
# Starts are taken from so many times as many of the best samples, and lie this far apart in some value's range.
_SHORTLIST, _APART = 8, 0.02
# The shares of each series that a growing horizon fits in turn, before the whole.
_HORIZONS = (1 / 4, 1 / 2)
# A neighbour of an optimum has each value drawn afresh with the first chance, and moved by about the second otherwise.
_REDRAWN, _NUDGE = 0.3, 0.03
# An end is blocked if the next step predicts the first reduction in deviance, but a solve fails at the second distance.
_UNFINISHED, _PROBE = 1e-2, 1e-3


@dataclass(frozen=True)
class Search:
    problem: Problem
    samples: int
    starts: int
    seed: int
    early: Callable[[float], Problem] | None = None  # the problem for only the first share of each series

    def __post_init__(self) -> None:
        errors.whole("samples", self.samples), errors.whole("starts", self.starts), errors.whole("seed", self.seed, 0)
        if (size := self.problem.box.size) > _MOST_VALUES:
            raise ValueError(
                f"A fit takes at most {_MOST_VALUES:,} values, but this one has {size:,}, counting each replicate's "
                "own. If the first counts are exact, give start='observed'. Otherwise fit the replicates in groups."
            )

    def run(self, guess: Point | None, progress: bool | None) -> tuple[Problem, Iterates]:
        """The problem on the scales that suit it, and where each start ended, the best first.

        A `guess` has a value for each column, or NaN.
        """
        box, guesses = self.problem.box, [] if guess is None else [guess]
        search = replace(self, starts=min(self.starts, _MOST_CURVATURES // box.size**2))
        if box.lacks_scale.any():
            wide, sample = scales.through_all_sizes(box, int(self.samples), int(self.seed))
            rough = self.problem.on(wide)
            if len(u := _with_guesses(wide, search._best_of(rough, sample), sample, guesses)):
                ends = _best_first([levenberg_marquardt(rough, u, ROUGH)])
                search = replace(search, problem=self.problem.on(scales.for_search(box, rough, ends)))
                guesses.append(wide.values(ends.u[0]))
        return search.problem, search._in_rounds(guesses, progress)

    def _in_rounds(self, guesses: list[Point], progress: bool | None) -> Iterates:
        rounds: list[Iterates] = []
        later = self._by_growing_horizon, self._near_optima, self._unscreened
        with counting("fit", _MOST_ROUNDS, progress) as bar:
            for number, strategy in zip(range(_MOST_ROUNDS), itertools.chain([self._screened], itertools.cycle(later))):
                bar.done = number
                bar.show(f"round {number + 1}")
                ends = _best_first(rounds) if rounds else None
                sample = self.problem.box.sample(int(self.samples), int(self.seed) + number * _SEED_STRIDE)
                u = strategy(sample, ends, np.random.default_rng([int(self.seed), number]))
                if number == 0:
                    u = _with_guesses(self.problem.box, u, sample, guesses)
                if len(u):
                    rounds.append(self._descended(u, np.inf if ends is None else ends.deviance[0]))
                if not rounds or self._is_settled(_best_first(rounds), has_tried_all=number >= len(later)):
                    break
        if not rounds or np.isinf(_best_first(rounds).deviance[0]):
            raise ValueError(
                f"None of {self.samples:,} parameter sets gave a finite loss: the model failed, had no equilibrium, or "
                "gave a zero on the log scale. Check the bounds, and try the model alone with values between them."
            )
        return _best_first(rounds)

    def _is_settled(self, ends: Iterates, has_tried_all: bool) -> bool:
        """Whether enough starts agree, on a fit with R² = 1 − exp(−(D_null − D) / n) over `_EXPLAINED`.

        Starts readily agree on a flat line through a series, so a poorer fit counts only once every strategy is tried.
        """
        likelihood = self.problem.likelihood
        if agreeing(self.problem, ends) < max(_AGREEING * self.starts, min(2, self.starts)):
            return False
        gain = likelihood.null_deviance - ends.deviance[0]
        return has_tried_all or self.early is None or bool(gain > -len(likelihood) * math.log1p(-_EXPLAINED))

    def _descended(self, u: Points, best: float) -> Iterates:
        points = levenberg_marquardt(self.problem, u, ROUGH)
        best = min(points.deviance.min(), max(best, self._rough_floor))
        if (is_close := points.deviance < best + _WORTH_POLISHING * self.problem.likelihood.magnitude(best)).any():
            overwrite(points, is_close, levenberg_marquardt(self.problem, points.u[is_close], FINE))
        return points

    @property
    def _rough_floor(self) -> float:
        """The rough deviance of a perfect fit, which a polished one may be under."""
        likelihood = self.problem.likelihood
        with np.errstate(all="ignore"):
            return likelihood.deviance(likelihood.observations.value[None], rough=True).item()

    # The strategies. Each gives starts, from a fresh sample and from the ends so far.

    def _best_of(self, problem: Problem, sample: Points) -> Points:
        deviances = problem.deviances(sample, rough=True)
        count = min(np.isfinite(deviances).sum(), _SHORTLIST * int(self.starts))
        return _well_separated(sample[np.argsort(deviances, kind="stable")[:count]], int(self.starts))

    def _screened(self, sample: Points, ends: Iterates | None, generator: np.random.Generator) -> Points:
        u = self._best_of(self.problem, sample)
        return adam_warm_up(self.problem, u) if len(u) else u

    def _by_growing_horizon(self, sample: Points, ends: Iterates | None, generator: np.random.Generator) -> Points:
        """The first part of an oscillating series has few optima, and each longer part's is near the last one's."""
        if self.early is None:
            return self._screened(sample, ends, generator)
        problems = [self.early(share).on(self.problem.box) for share in _HORIZONS]
        u = self._best_of(problems[0], sample)
        for problem in problems if len(u) else ():
            u = levenberg_marquardt(problem, u, ROUGH).u
        return u

    def _unscreened(self, sample: Points, ends: Iterates | None, generator: np.random.Generator) -> Points:
        """The best samples may all lie in one broad basin, as that of a constant does. These are any that solve."""
        sample = sample[: _SHORTLIST * int(self.starts)]
        return sample[np.isfinite(self.problem.deviances(sample, rough=True))][: int(self.starts)]

    def _near_optima(self, sample: Points, ends: Iterates | None, generator: np.random.Generator) -> Points:
        """Good optima often share most of their values."""
        assert ends is not None
        parents = _well_separated(ends.u, math.ceil(_AGREEING * self.starts))
        moved = parents[generator.integers(len(parents), size=len(sample))] + generator.normal(0, _NUDGE, sample.shape)
        is_redrawn = generator.random(sample.shape) < _REDRAWN
        is_redrawn[np.arange(len(sample)), generator.integers(sample.shape[1], size=len(sample))] = True
        return self._screened(np.where(is_redrawn, sample, moved).clip(0, 1), ends, generator)


def _with_guesses(box: Box, u: Points, sample: Points, guesses: list[Point]) -> Points:
    """What a guess leaves out is taken from the best start."""
    best = (u if len(u) else sample)[0]
    return np.vstack([u, *(np.where(np.isnan(guess), best, box.to_cube(guess)) for guess in guesses)])


def _best_first(rounds: list[Iterates]) -> Iterates:
    points = concatenated(rounds)
    return select(points, np.argsort(points.deviance, kind="stable"))


def _well_separated(u: Points, count: int) -> Points:
    """The first `count` points that each lie more than `_APART` from those chosen before, in the maximum norm."""
    chosen: list[int] = []
    is_apart = np.ones(len(u), bool)
    while len(chosen) < count and is_apart.any():
        chosen.append(int(is_apart.argmax()))
        is_apart &= np.abs(u - u[chosen[-1]]).max(1) > _APART
    return u[chosen]


def agreeing(problem: Problem, ends: Iterates) -> int:
    """The number of ends that fit as well as the first."""
    return int((ends.deviance <= ends.deviance[0] + min(_SAME_FOR_EACH * len(problem.likelihood), _SAME)).sum())


def is_against_failures(problem: Problem, end: Iterates) -> bool:
    """Whether a descent stopped only because the model cannot be solved just beyond it."""
    step, predicted_reduction = damped_steps(end, np.array([ROUGH.damping]), FINE.ridge)
    if not predicted_reduction[0] > _UNFINISHED:
        return False
    probe = (end.u + step * (_PROBE / np.abs(step).max())).clip(0, 1)
    return bool(np.isinf(problem.quadratic(probe).deviance[0]))
