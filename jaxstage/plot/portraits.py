"""What a phase plane needs to know of a model: its equilibria with their kinds, its trajectories and its flow.

A state is a flat vector here, with each array laid out in order.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import jaxstage as js

from .. import errors
from ..model import Model
from ..model.base import defaults, mathematics
from ..model.entries import chosen_entries, entry_mask
from ..model.equations import entry_names, split

# A growth rate under this share of the largest eigenvalue is zero but for rounding, as at a centre.
_NEUTRAL = 1e-7
# A trajectory lasts so many of the model's slowest time scales, or some ten laps of an oscillation.
_TIME_SCALES = 60
# Eigenvalues under this share of the largest are those of conserved totals, and set no time scale.
_SLOWEST = 1e-9
_MAP_STEPS, _SEASONS = 200, 10
# The points of a flow's trajectory: enough for smooth curves over some tens of laps.
_TIMES = 4000
# A chord longer than this share of a state's range shows as a corner. Its interval is cut into at most so many pieces.
_LONGEST_CHORD, _MOST_PIECES = 0.01, 16
# That is done so often, which leaves a large jump a four-thousandth of its interval, or until the times are this many.
_REFINEMENTS, _MOST_TIMES = 3, 200_000
# A state whose range is under this share of its size is constant, but for the solver's error.
_LEAST_EXTENT = 1e-4
# A trajectory that fails, as one that grows without bound does, is tried so often, each time this much shorter.
_TRIES, _SHORTER_BY = 6, 4


class RestPoint(NamedTuple):
    state: np.ndarray
    kind: str  # stable, saddle, unstable, neutral or undecided
    rates: np.ndarray  # its eigenvalues' moduli, which set the time scales


class Portrait:
    """One model, with its own parameters."""

    def __init__(self, model: Model, t0: float) -> None:
        self.model, equations = model, mathematics(model)
        if not model.state:
            raise ValueError(
                f"{model.name} has ages in place of a list of states, so it has no phase plane. "
                "Draw one of its sizes against another with js.plot.phase(js.simulate(model, t=times))."
            )
        self.t0 = errors.number("t0", t0)
        self._shapes = equations.states
        self.names = entry_names(self._shapes)
        self.initial = np.concatenate([defaults(model)[name].ravel() for name in self._shapes])
        self.is_density = ~equations.mask(model.signed)
        self.is_map = equations.axis.name == "discrete"  # as a result's model_time would say
        self.is_autonomous = equations.autonomous
        self.can_rest = equations.autonomous and not model.events

    def positions(self, names: object) -> np.ndarray:
        """Of some states, or entries such as "N[0]", in a flat state."""
        entries = chosen_entries("state", names, self._shapes)
        return np.flatnonzero(entry_mask(entries, self._shapes))

    def changed(self, state: np.ndarray, values: Mapping[str, Any], what: str) -> np.ndarray:
        if not isinstance(values, Mapping):
            raise TypeError(f"{what} must be a dict of states, as in {{{self.names[0]!r}: 1.0}}, not {values!r}.")
        state = state.copy()
        for name, value in values.items():
            positions, numbers = self.positions(name), errors.floats(name, value).ravel()
            if numbers.size not in (1, positions.size):
                raise ValueError(f"{what} gives {numbers.size} numbers for {name}, which holds {positions.size}.")
            state[positions] = numbers
        return state

    def _by_name(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self._shapes, split(states, self._shapes)))

    def _flat(self, parts: Mapping[str, Any] | xr.Dataset, points: tuple[int, ...]) -> np.ndarray:
        return np.concatenate([np.reshape(np.asarray(parts[name]), (*points, -1)) for name in self._shapes], -1)

    def change(self, states: np.ndarray) -> np.ndarray:
        """A flow's rates, or the step that a map takes, at states along the last axis."""
        rates = self._flat(self.model.rates(self.t0, **self._by_name(states)), states.shape[:-1])
        return rates - states if self.is_map else rates

    def equilibria(self) -> tuple[list[RestPoint], bool]:
        """With whether they seem to be all. It raises ValueError if they cannot be listed."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", js.JaxstageWarning)  # the picture says it
            found = js.equilibria(self.model, eigenvalues=True, progress=False)
        if found.status != "ok":
            raise ValueError(f"the search ended as {found.status.item()}")
        count = int(found.equilibrium_count)
        states = self._flat(found, (found.sizes["equilibrium"],))
        spectra = found.eigenvalue_real.values + 1j * found.eigenvalue_imag.values
        points = [self._classified(*row) for row in zip(states[:count], spectra, found.stable.values)]
        return points, bool(np.all(found.get("complete", True)))

    def _classified(self, state: np.ndarray, eigenvalues: np.ndarray, is_stable: bool) -> RestPoint:
        sizes = np.abs(eigenvalues[np.isfinite(eigenvalues)])
        growths = sizes - 1 if self.is_map else eigenvalues.real[np.isfinite(eigenvalues)]
        margin = _NEUTRAL * (1 if self.is_map else sizes.max(initial=0))
        grows, decays = (growths > margin).any(), (growths < -margin).any()
        if grows:
            return RestPoint(state, "saddle" if decays else "unstable", sizes)
        is_centre = bool(((growths >= -margin) & (np.abs(eigenvalues.imag).max() > margin)).any()) and not decays
        return RestPoint(state, "neutral" if is_centre else "stable" if is_stable else "undecided", sizes)

    def duration(self, equilibria: list[RestPoint]) -> float:
        """Long enough to show where a trajectory goes."""
        if self.is_map:
            return _MAP_STEPS
        if (period := self.model.period) is not None:
            return _SEASONS * float(self.model.params[period] if isinstance(period, str) else period)
        jacobian = np.nan_to_num(self.model.jacobian(self.t0), posinf=0, neginf=0)
        spectra = [x.rates for x in equilibria if x.rates.any()] or [np.abs(np.linalg.eigvals(jacobian))]
        rates = np.concatenate(spectra)
        return _TIME_SCALES / float(rates[rates > _SLOWEST * rates.max()].min() if rates.any() else 1)

    def trajectories(self, starts: np.ndarray, duration: float, may_shorten: bool) -> list[np.ndarray]:
        """The states along each, a row for each time. One that cannot be followed is its start alone."""
        paths, missing = [start[None] for start in starts], np.arange(len(starts))
        for _ in range(_TRIES if may_shorten else 1):
            if not missing.size:
                break
            # A flow's times crowd at the start, where it moves fastest.
            times = np.arange(int(duration) + 1) if self.is_map else duration * np.linspace(0, 1, _TIMES) ** 1.5
            found = self._followed(starts[missing], self.t0 + times, is_quiet=may_shorten)
            is_ok = np.isfinite(found).all((1, 2))
            for i, path in zip(missing[is_ok], found[is_ok]):
                paths[i] = path if self.is_map else self._smoothed(path, self.t0 + times)
            missing, duration = missing[~is_ok], duration / _SHORTER_BY
        if missing.size and may_shorten:
            errors.warn(f"{missing.size} of {len(starts)} trajectories failed at once. js.simulate will say why.")
        return paths

    def _followed(self, starts: np.ndarray, times: np.ndarray, is_quiet: bool) -> np.ndarray:
        """By start, time and entry. One that fails is NaN."""
        with warnings.catch_warnings():
            if is_quiet:
                warnings.simplefilter("ignore", js.JaxstageWarning)
            run = js.simulate(self.model, js.table(**self._by_name(starts)), t=times, t0=self.t0, progress=False)
        return np.where((run.status.values == "ok")[:, None, None], self._flat(run, (len(starts), len(times))), np.nan)

    def _smoothed(self, path: np.ndarray, times: np.ndarray) -> np.ndarray:
        """With more times where it moves fast, so that an outbreak is a curve, and a pulse a straight jump."""
        for _ in range(_REFINEMENTS):
            extents = np.ptp(path, axis=0) + _LEAST_EXTENT * np.abs(path).max(0)
            chords = (np.abs(np.diff(path, axis=0)) / np.where(extents > 0, extents, 1)).max(1)
            pieces = np.ceil(chords / _LONGEST_CHORD).clip(1, _MOST_PIECES).astype(int)
            if not len(pieces) < pieces.sum() <= _MOST_TIMES:
                break
            times = np.unique(np.interp(np.arange(pieces.sum() + 1), np.append(0, pieces.cumsum()), times))
            (finer,) = self._followed(path[:1], times, is_quiet=True)
            if not np.isfinite(finer).all():
                break
            path = finer
        return path
