"""Decides the long-run regime of each member of a batch, in rounds. Only the undecided go on to the next."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np

from ..engine import Kernel, Runner, take
from ..numerics.equilibria.balance import Balance
from ..numerics.integrate.motion import Control
from ..numerics.orbits import aperiodic, cycles
from ..numerics.orbits.returns import GONE
from ..numerics.orbits.watch import Stretch, watch
from ..status import OK
from ..verbs.integration import IMPLICIT, block_for
from ..verbs.request import Batch

SUMMARIES = ("min", "max", "mean")
_FIRST_STRETCH, _LENGTHENING = 100, 1.4
_NEAR_RETURN = 2e-2
_APERIODIC_AFTER = 4_000  # steps
_IMPLICIT_COST = 20  # of a step, in explicit steps
_BLOCKS = np.arange(1, 9) / 8


class Regime(IntEnum):
    equilibrium = 0
    cycle = 1
    quasiperiodic = 2
    chaos = 3
    unbounded = 4
    unresolved = 5


class Verdicts:
    """What has been decided of each member so far."""

    def __init__(self, equations: Any, count: int) -> None:
        self.names = tuple(equations.reported)
        self.results = {k: np.full(count, np.nan) for k in ("period", "lyapunov")}
        self.results.update(status=np.zeros(count, int), regime=np.full(count, Regime.unresolved))
        self.summaries = {k: [np.full((count, *s), np.nan) for s in equations.reported.values()] for k in SUMMARIES}

    def decide(self, who: np.ndarray, regime: Regime, summaries: Any = None, **numbers: Any) -> None:
        self.results["regime"][who] = regime
        for name, value in numbers.items():
            self.results[name][who] = value
        for kind in summaries or ():
            for whole, part in zip(self.summaries[kind], summaries[kind]):
                whole[who] = part


class Rounds(Verdicts):
    def __init__(self, balance: Balance, control: Control, run: Runner, values: Batch) -> None:
        self.balance, self.control, self.run, self.values = balance, control, run, values
        count, equations = max(map(len, values.values())), balance.equations
        super().__init__(equations, count)
        y = np.hstack([np.broadcast_to(values[k], (count, *s)).reshape(count, -1) for k, s in equations.states.items()])
        self.stretch = Stretch(y, np.zeros(count), y.copy(), np.abs(y), np.abs(y), np.ones(count), np.zeros(count))
        self.elapsed, self.steps = np.zeros(count), np.zeros(count)
        self.near_return, self.stiff, self.implicit = np.full(count, _NEAR_RETURN), np.zeros(count, bool), False

    def _call(
        self, function: Callable[..., Any], who: np.ndarray, control: Control, *args: Any, items: Any = None
    ) -> Any:
        implicit = self.implicit
        block = block_for(self.balance, 32 if implicit else 512)
        kernel = Kernel(function, (self.balance, implicit), block, IMPLICIT * implicit, not self.balance.discrete)
        return self.run(kernel, control, take(self.values, who), *args, items=items)

    def _is_open(self, who: Any) -> np.ndarray:
        undecided = (self.results["regime"][who] == Regime.unresolved) & (self.results["status"][who] == OK)
        is_due = (self.steps[who] < self.control.max_steps) & (self.stiff[who] == self.implicit)
        return undecided & is_due & (self.elapsed[who] < self.control.end)

    def play(self) -> Verdicts:
        """With the explicit solver, and then afresh with the implicit one for those that proved stiff."""
        for implicit in (False, True):
            if implicit:
                self.implicit, self.steps[:] = True, 0
                self.control = self.control._replace(max_steps=self.control.max_steps / _IMPLICIT_COST)
            length, number = float(_FIRST_STRETCH), 0
            while (who := np.flatnonzero(self._is_open(...))).size:
                self._round(who, round(length), number)
                length, number = min(length * _LENGTHENING, self.control.max_steps / 12 + _FIRST_STRETCH), number + 1
        return self

    def _round(self, who: np.ndarray, length: int, number: int) -> None:
        left = self.control.end - self.elapsed[who]
        control = self.control._replace(end=left, rtol=self.control.rtol * 3, max_steps=np.inf)
        seen = self._call(watch, who, control, take(self.stretch, who), float(length))
        for whole, part in zip(self.stretch, seen["stretch"]):
            whole[who] = part
        self.elapsed[who] = np.where(seen["elapsed"] >= left, self.control.end, self.elapsed[who] + seen["elapsed"])
        self.steps[who] += length
        self.results["status"][who] = np.where(seen["unbounded"], OK, seen["status"])
        self.decide(who[seen["unbounded"]], Regime.unbounded)
        settled = seen["settled"]
        at_rest = dict.fromkeys(SUMMARIES, tuple(x[settled] for x in seen["seen"]))
        self.decide(who[settled], Regime.equilibrium, at_rest, lyapunov=seen["growth"][settled])

        best, moving = seen["best"], ~settled & ~seen["unbounded"] & (seen["status"] == OK)
        # Near a stable equilibrium, a near return is more likely a slow spiral.
        suspect = moving & (best.gap < self.near_return[who] * np.where(seen["attracts"], 0.01, 1))
        suspect &= (best.time > 1) | (not self.balance.discrete)
        self.near_return[who] = np.where(
            suspect, best.gap / 3 + 1e-4, np.minimum(self.near_return[who] * 2, _NEAR_RETURN)
        )
        if suspect.any():
            self._confirm_cycles(who[suspect], best.time[suspect], best.fading[suspect], length)

        converging = (seen["attracts"] & (self.stretch.amplitude[who] < 0.3)) | (best.crossings < 4)
        converging |= best.first_gap < (1e-3 if self.balance.discrete else 1e-2)  # a slow spiral, or nearly a cycle
        wandering = self._is_open(who) & (self.steps[who] > _APERIODIC_AFTER) & ~converging & (number % 2 == 1)
        wandering &= self.elapsed[who] + 6 * seen["elapsed"] <= self.control.end
        if wandering.any():
            repeats = best.gap < 1e-11 if self.balance.discrete else (best.gap < 1e-3) & (best.laps <= 8)
            self._test_aperiodic(who[wandering], 3 * seen["elapsed"][wandering], 3 * length, repeats[wandering])
        self.stiff[who] |= seen["stiff"] & (self.steps[who] > self.control.max_steps / 2) & ~seen["attracts"]

    def _confirm_cycles(self, who: np.ndarray, period: np.ndarray, fading: np.ndarray, length: int) -> None:
        control = self.control._replace(end=np.inf, rtol=self.control.rtol / 10, max_steps=20.0 * length)
        near = take(self.stretch, who)
        near = near._replace(y=np.where(fading, 0, near.y))
        found = self._call(cycles.confirm, who, control, near, period)
        # A return may have gone round the cycle several times.
        again = np.flatnonzero(found["confirmed"] & (found["shorter"].gap < 1e-3))
        if again.size:
            start = take(near._replace(y=found["y"]), again)
            shorter = self._call(cycles.confirm, who[again], control, start, found["shorter"].time[again])
            same = shorter["confirmed"] & (shorter["travelled"] < 1e-4)
            for name in ("y", "period", "lyapunov"):
                found[name][again[same]] = shorter[name][same]
        good = found["confirmed"] & ((found["period"] > 1) | (not self.balance.discrete))
        period, lyapunov = found["period"][good], found["lyapunov"][good]
        self._measure(who[good], Regime.cycle, found["y"][good], period, control, period=period, lyapunov=lyapunov)

    def _measure(
        self, who: np.ndarray, regime: Regime, y: np.ndarray, duration: Any, control: Control, **numbers: Any
    ) -> None:
        if who.size:
            control = control._replace(end=duration, max_steps=5 * control.max_steps)
            status, summaries = self._call(cycles.measure, who, control, y, self.stretch.h[who])
            self.decide(who, regime, summaries, status=status, **numbers)

    def _test_aperiodic(self, who: np.ndarray, duration: np.ndarray, length: int, repeats: np.ndarray) -> None:
        """Two stretches in a row, each of that duration and of about that many steps."""
        control, last = self.control._replace(end=duration, max_steps=10.0 * length), take(self.stretch, who)
        live = last.high > 0
        tangent = live * np.cos(np.arange(self.balance.size) + 1.0)
        first, early = self._call(aperiodic.average, who, control, last, tangent, items=_BLOCKS)
        second, late = self._call(
            aperiodic.average, who, control, last._replace(y=first["y"]), first["tangent"], items=_BLOCKS
        )
        sound = (first["status"] == OK) & (second["status"] == OK)
        self.stretch.y[who[sound]] = second["y"][sound]
        self.elapsed[who] += 2 * duration * sound
        self.steps[who] += 2 * length

        falling = (second["high"] < 0.1 * first["high"]) & (second["high"] < 1e-8 * last.peak)
        gone = self.balance.densities & (falling | (second["high"] < GONE))
        ratio = second["high"] / first["high"]
        sound &= (gone | ((ratio > 0.5) & (ratio < 2))).all(1) & ~gone.all(1)

        blocks = np.hstack([early[:, 1:], late])  # in the first the tangent is still turning
        exponent, error = blocks.mean(1), blocks.std(1, ddof=1) / np.sqrt(blocks.shape[1])
        is_last = (self.steps[who] > self.control.max_steps / 2) | (self.elapsed[who] + 5 * duration > self.control.end)
        chaos = sound & (exponent * duration > 20) & (blocks[:, -3:].mean(1) > exponent / 3)
        chaos &= error < exponent * np.where(is_last, 0.15, 0.004)
        drift = np.abs(second["mean"] - first["mean"]) + np.abs(second["variance"] - first["variance"])
        still = gone | (drift < 1e-5 * second["variance"] + 1e-12) | (last.high - last.low < 1e-6 * last.high)
        torus = sound & ~repeats & still.all(1) & (np.abs(second["exponent"]) * duration < 1) & (last.amplitude > 1e-4)
        torus &= (live & ~gone).sum(1) - len(self.balance.redundant) >= (1 if self.balance.discrete else 3)
        y = np.where(gone, 0, second["y"])
        for regime, chosen, value in (
            (Regime.chaos, chaos, exponent),
            (Regime.quasiperiodic, torus, second["exponent"]),
        ):
            self._measure(who[chosen], regime, y[chosen], duration[chosen], control, lyapunov=value[chosen])
