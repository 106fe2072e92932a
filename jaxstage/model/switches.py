"""A model's switches, and its rates with each switch held in one mode.

A switch has a *level*, which moves continuously, and a *mode*, a whole number that jumps when the level passes a bound.
For `a > b` the level is a − b and the mode is 0 or 1. For `floor(x)` the level is x, and the mode is the result. With
the modes held the rates are smooth, even beyond the bounds, so a solver keeps its order in a step that passes one. That
is discontinuity locking (Park and Barton 1996).

After the switches of the formula comes one for all that an anchor holds, whose level is the margin that is watched: see
`anchored`. The condition of each `js.when` is a switch too, after all the others.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from ..jaxprs import applied, primitives, type_of
from .anchored import Anchored, Margins, knots_around
from .equations import Equations
from .flattening import flattened
from .sites import Origin, Site, Sites
from .switch_forms import KINKS, TIME
from .traced_resets import TracedWhen
from .tracing import Parts, Traced, Values

NO_MARGIN = -1.0  # the number of none


class Anchor(NamedTuple):
    t: jax.Array
    y: Parts
    watched: Any = NO_MARGIN  # the number of a margin


class Held(NamedTuple):
    """All that keeps the rates smooth."""

    modes: jax.Array
    anchor: Anchor | None = None  # if the model needs one


class Levels(NamedTuple):
    """Of each switch: its level, and the bounds between which its mode holds."""

    value: jax.Array
    low: jax.Array
    high: jax.Array


class _Evaluation(NamedTuple):
    rates: Parts
    derived: Parts
    levels: list[Levels]  # of each site
    modes: list[jax.Array]
    gathered: Any


# From a site's entries among all the switches, their levels and the modes that those would give: the modes to use.
_Choice = Callable[[slice, jax.Array, jax.Array], jax.Array]


def _sides(modes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The bounds of a comparison."""
    return jnp.where(modes > 0, 0.0, -jnp.inf), jnp.where(modes > 0, jnp.inf, 0.0)


def _ignored(nothing: Any, _: Margins) -> Any:
    return nothing


class Switches:
    """All that is known of a model's switches before it is run. A vector has an entry for each of them.

    Those of the derived quantities count too `with_derived`, which is for their means and extremes.
    """

    def __init__(self, equations: Equations, with_derived: bool) -> None:
        self._equations, self.densities = equations, equations.densities
        self.state_count = len(equations.states)
        self.state_size = equations.size
        self.parameter_names = tuple(equations.params)
        whens = [event for event in equations.events if isinstance(event, TracedWhen)]
        functions = [equations.traced_rates.closed, *(event.traced_condition.closed for event in whens)]
        self._first_derived = self.state_count + len(whens)  # among the results
        functions += [equations.traced_derived.closed] * with_derived
        self._flat, self.has_ratios, self.has_bisection = flattened(functions, equations.densities)
        self._sites = sites = Sites(self._flat, self.state_count)
        self.has_anchor = bool(sites.anchored)
        rates, conditions = sites.results[: self.state_count], sites.results[self.state_count : self._first_derived]

        def acts_on_own_level(key: int, site: Site) -> bool:
            return any(key in rates[position - 1].switches for position in site.level.moves_with - {TIME})

        own = [(key, site) for key, site in sites.located.items() for _ in range(site.size)]
        watched = [Origin(frozenset(range(1 + self.state_count)), is_affine=False)] * self.has_anchor
        levels = [site.level for _, site in own] + watched + conditions
        self.count = len(levels)

        def of_own(test: Callable[[int, Site], bool]) -> np.ndarray:
            return np.pad(np.array([test(*each) for each in own], bool), (0, self.count - len(own)))

        self.is_condition = np.arange(self.count) >= len(own) + len(watched)
        self.is_watched = (np.arange(self.count) >= len(own)) & ~self.is_condition
        self.is_kink = of_own(lambda _, site: site.is_kink)
        self._is_guard = of_own(lambda _, site: site.is_guard)
        self.may_slide = of_own(acts_on_own_level) & ~self.is_kink
        self.is_of_time = np.array([level.moves_with <= {TIME} for level in levels], bool)
        self.is_affine = np.array([level.is_affine for level in levels], bool)
        # The states whose rates depend on no state, as degree-days do. They are as good as a second time.
        self.clocks = tuple(rate.moves_with <= {TIME} for rate in rates)
        operations = set(primitives(self._flat))
        self.has_kinks = bool(operations & (KINKS | {"select_n", "reduce_max", "reduce_min"}))
        self._is_total = sites.is_total or not (own or watched)

        t, y, _ = equations.arguments
        vector = jax.ShapeDtypeStruct((self.count,), np.float64)
        arguments = *equations.arguments, Held(vector, Anchor(t, y, t) if self.has_anchor else None)  # type: ignore[arg-type]
        self._held_rates = Traced("The model's function", self._rates, *arguments, is_users=False)
        self._held_derived = (
            [Traced("A derived quantity", self._derived, *arguments, is_users=False)] if with_derived else []
        )
        if self.count:
            self._held_levels = Traced("A switch", self._levels, *arguments, is_users=False)
            self._settled = Traced("A switch", self._modes, *arguments, vector, vector, is_users=False)

    @property
    def has_jumps(self) -> bool:
        """Whether any switch may be more than a kink."""
        return not self.is_kink.all()

    def _evaluated(
        self,
        points: Sequence[tuple[jax.Array, Parts]],
        p: Values,
        held: Held,
        choose: _Choice | None = None,
        gather: Callable[[Any, Margins], Any] | None = None,
        start: Any = (),
    ) -> _Evaluation:
        """At the last of the points. With no `gather`, what is gathered is the margin that is watched."""
        levels: list[Levels] = []
        modes: list[jax.Array] = []

        def switched(level: jax.Array, natural: jax.Array, bounds: Callable[[jax.Array], Any]) -> jax.Array:
            first, level = sum(map(len, modes)), jnp.ravel(level).astype(float)
            entries = slice(first, first + len(level))
            modes.append(choose(entries, level, jnp.ravel(natural).astype(float)) if choose else held.modes[entries])
            levels.append(Levels(level, *bounds(modes[-1])))
            return modes[-1]

        def located(equation: JaxprEqn, operands: list[Any]) -> jax.Array | None:
            if id(equation) not in self._sites.located:
                return None
            name, (natural,), level = equation.primitive.name, applied(equation, operands), operands[-1]
            if name == "gt":
                mode = switched(operands[0] - operands[1], natural, _sides)
            elif name == "floor":
                mode = switched(level, natural, lambda modes: (modes, modes + 1))
            else:
                mode = switched(level, natural, lambda modes: knots_around(operands[0], modes.astype(int)))
            return mode.reshape(natural.shape).astype(type_of(equation.outvars[0]).dtype)

        def watched(level: jax.Array, margins: Margins) -> jax.Array:
            is_watched = margins.numbers == held.anchor.watched  # type: ignore[union-attr]
            return jnp.where(is_watched.any(), jnp.where(is_watched, margins.values[-1], 0).sum(), level)

        points = [(held.anchor.t, held.anchor.y), *points] if held.anchor else points
        gathering = (gather, start) if gather else (watched, np.float64(1))
        formula = Anchored(len(points), self._sites.anchored, self._sites.kinks, located, *gathering)
        rows = formula.call(self._flat, list(zip(*(jax.tree.leaves((t, y, p)) for t, y in points))))
        results, gathered = [jnp.asarray(x[-1]) for x in rows], formula.tally[1]
        if self.has_anchor:
            switched(jnp.ones(()) if gather else gathered, jnp.ones(()), lambda modes: _sides(jnp.ones_like(modes)))
        for condition in results[self.state_count : self._first_derived]:
            switched(condition, condition > 0, _sides)
        return _Evaluation(
            tuple(results[: self.state_count]), tuple(results[self._first_derived :]), levels, modes, gathered
        )

    def _rates(self, t: jax.Array, y: Parts, p: Values, held: Held) -> Parts:
        return self._evaluated([(t, y)], p, held, gather=_ignored).rates

    def _derived(self, t: jax.Array, y: Parts, p: Values, held: Held) -> Parts:
        return self._evaluated([(t, y)], p, held, gather=_ignored).derived

    def _levels(self, t: jax.Array, y: Parts, p: Values, held: Held) -> Levels:
        return Levels(*map(jnp.concatenate, zip(*self._evaluated([(t, y)], p, held).levels)))

    def _modes(self, t: jax.Array, y: Parts, p: Values, held: Held, old: jax.Array, slack: jax.Array) -> jax.Array:
        def kept_or_natural(entries: slice, level: jax.Array, natural: jax.Array) -> jax.Array:
            return jnp.where(jnp.abs(level - old[entries]) <= slack[entries], held.modes[entries], natural)

        return jnp.concatenate(self._evaluated([(t, y)], p, held, kept_or_natural, _ignored).modes)

    def equations(self, held: Held) -> Equations:
        """The model's, with its switches held."""
        rates = self._defined_rates
        if self._is_guard.any():
            rates = jax.custom_jvp(rates)
            rates.defjvp(self._slopes_past_guards)  # type: ignore[attr-defined]
        equations: Any = object.__new__(type(self._equations))  # `copy.copy` would trace the model again
        vars(equations).update(vars(self._equations), traced_rates=lambda t, y, p: rates(t, y, p, held))
        return equations

    def _defined_rates(self, t: jax.Array, y: Parts, p: Values, held: Held) -> Parts:
        """Where a branch is undefined beyond its bound, as in `where(x > 0, sqrt(x), 0)`, the model's own is used."""
        rates: Parts = self._held_rates(t, y, p, held)
        if self._is_total:
            return rates
        return tuple(jnp.where(jnp.isfinite(a), a, b) for a, b in zip(rates, self._equations.traced_rates(t, y, p)))

    def _slopes_past_guards(self, primals: Any, tangents: Any) -> tuple[Parts, Parts]:
        """At N = 0, `where(N > 0, f(N), 0)` has the slope of f in a direction that makes N positive, if f(0) is 0."""
        *point, held = primals

        def along(function: Callable[..., Any], modes: jax.Array) -> Any:
            return jax.jvp(lambda *point: function(*point, held._replace(modes=modes)), tuple(point), tangents[:-1])

        levels, moves = along(self._held_levels, held.modes)
        opened = jnp.where(self._is_guard & (levels.value == 0) & (moves.value > 0), 1, held.modes)
        (rates, slopes), beyond = along(self._defined_rates, held.modes), along(self._held_rates, opened)
        is_opened = (opened != held.modes).any()
        return rates, tuple(jnp.where(is_opened & (b == a), db, da) for a, da, b, db in zip(rates, slopes, *beyond))

    def observed(self, held: Held, t: jax.Array, y: Parts, values: Values) -> Parts:
        """All that the model reports, with the switches held wherever that leaves it defined."""
        own = self._equations.observe(y, values, t)
        if not self._held_derived:
            return own
        derived = [x for traced in self._held_derived for x in traced(t, y, self._equations.parameters(values), held)]
        return (*y, *(jnp.where(jnp.isfinite(a), a, b) for a, b in zip(derived, own[len(y) :], strict=True)))

    def levels(self, t: jax.Array, y: Parts, values: Values, held: Held) -> Levels:
        if not self.count:
            return Levels(*[jnp.zeros(0)] * 3)
        return self._held_levels(t, y[: self.state_count], self._equations.parameters(values), held)

    def gathered(
        self,
        points: Sequence[tuple[jax.Array, Parts]],
        values: Values,
        held: Held,
        gather: Callable[[Any, Margins], Any],
        start: Any,
    ) -> Any:
        """What `gather` makes of `start` and of each operation's margins at these times and states."""
        points = [(t, y[: self.state_count]) for t, y in points]
        return self._evaluated(points, self._equations.parameters(values), held, None, gather, start).gathered

    def settled(
        self, t: jax.Array, y: Parts, values: Values, held: Held, old_levels: jax.Array, slack: jax.Array
    ) -> jax.Array:
        """The modes after a jump. One whose level has stayed within `slack` is kept, since it may be on its bound."""
        if not self.count:
            return held.modes
        return self._settled(t, y[: self.state_count], self._equations.parameters(values), held, old_levels, slack)

    def anchor_at(self, t: jax.Array, y: Parts) -> Anchor | None:
        return Anchor(t, y[: self.state_count], jnp.asarray(NO_MARGIN)) if self.has_anchor else None

    def natural(self, t: jax.Array, y: Parts, values: Values) -> Held:
        zeros, anchor = jnp.zeros(self.count), self.anchor_at(t, y)
        return Held(self.settled(t, y, values, Held(zeros, anchor), zeros, zeros - 1), anchor)

    @property
    def formulas(self) -> list[ClosedJaxpr]:
        """Each is of the time, the states, the parameters in the order of their names, and `Held`."""
        levels = [] if self.is_affine.all() else [self._held_levels]
        return [traced.closed for traced in (self._held_rates, *self._held_derived, *levels)]


@lru_cache(maxsize=64)
def switches_of(equations: Equations, with_derived: bool = False) -> Switches:
    return Switches(equations, with_derived)
