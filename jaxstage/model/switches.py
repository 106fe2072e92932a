"""A model's switches, and its rates with each switch held in one mode.

A switch has a *level*, which moves continuously, and a *mode*, a whole number that jumps when the level passes a bound.
For `a > b` the level is a − b and the mode is 0 or 1. For `floor(x)` the level is x, and the mode is the result. With
the modes held the rates are smooth, even beyond the bounds, so a solver keeps its order in a step that passes one. That
is discontinuity locking (Park and Barton 1996). The condition of each `js.when` is a switch too, after all the others.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from ..jaxprs import MOVES, applied, interpreted, primitives, pruned, type_of
from .equations import Equations, Parts, Values
from .switch_forms import KINKS, TIME, flattened, has_jumps_in_loop, holds_still, is_search
from .traced_resets import TracedWhen
from .tracing import Traced

# These are linear in all their operands together, and the next in each by itself.
LINEAR = MOVES | {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "scatter-add"}
BILINEAR = frozenset(("mul", "dot_general"))
# A model with no other operations is defined wherever a held mode may take it.
_TOTAL = LINEAR | BILINEAR | KINKS | {"gt", "eq", "ne", "and", "or", "not", "floor", "exp", "sin", "cos", "tanh"}


class Levels(NamedTuple):
    """Of each switch: its level, and the bounds between which its mode holds."""

    value: jax.Array
    low: jax.Array
    high: jax.Array


class _Form(Enum):
    COMPARISON = auto()
    FLOOR = auto()
    SEARCH = auto()


class _Origin(NamedTuple):
    """What a variable depends on."""

    moves_with: frozenset[int] = frozenset()  # the positions of the arguments that change it between switches
    switches: frozenset[int] = frozenset()  # the sites whose modes do
    is_affine: bool = True  # in those arguments


class _Site(NamedTuple):
    """An operation that switches. Each entry of its result is a switch."""

    form: _Form
    shape: tuple[int, ...]
    level: _Origin
    is_guard: bool  # whether it asks if a function of the states is above zero


# From a site's entries among all the switches, their levels and the modes that those would give: the modes to use.
_Choice = Callable[[slice, jax.Array, jax.Array], jax.Array]


def _form(equation: JaxprEqn) -> _Form | None:
    if is_search(equation):
        return _Form.SEARCH
    return {"gt": _Form.COMPARISON, "floor": _Form.FLOOR}.get(equation.primitive.name)


def _joined(operands: list[_Origin], is_affine: bool) -> _Origin:
    moves_with = frozenset().union(*(x.moves_with for x in operands))
    switches = frozenset().union(*(x.switches for x in operands))
    return _Origin(moves_with, switches, not moves_with or (is_affine and all(x.is_affine for x in operands)))


def is_linear(name: str, moving: list[bool]) -> bool:
    """Whether an operation is linear in those of its operands that move."""
    return name in LINEAR or (name in BILINEAR and sum(moving) == 1) or (name == "div" and not moving[1])


def _bounds(form: _Form, modes: jax.Array, operands: list[Any]) -> tuple[jax.Array, jax.Array]:
    if form is _Form.COMPARISON:
        return jnp.where(modes > 0, 0.0, -jnp.inf), jnp.where(modes > 0, jnp.inf, 0.0)
    if form is _Form.FLOOR:
        return modes, modes + 1
    knots = jnp.concatenate([np.array([-np.inf]), operands[0], np.array([np.inf])])
    return knots[modes.astype(int)], knots[modes.astype(int) + 1]


class Switches:
    """All that is known of a model's switches before it is run. A vector has an entry for each of them."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self.state_count = len(equations.states)
        self.state_size = equations.size
        self.parameter_names = tuple(equations.params)
        whens = [event for event in equations.events if isinstance(event, TracedWhen)]
        functions = [equations.traced_rates.closed, *(event.traced_condition.closed for event in whens)]
        self._flat, self.has_ratios = flattened(functions, equations.densities)
        self.hides_jumps = False  # whether a loop that could not be unrolled may hold a switch, which is not located
        self._sites: dict[int, _Site] = {}  # by the identity of their equations, in the order of evaluation
        arguments = range(len(self._flat.in_avals))
        origins = [_Origin(frozenset([i] if i <= self.state_count else [])) for i in arguments]
        results = interpreted(self._flat, origins, self._origin, lambda _: _Origin())
        rates, conditions = results[: self.state_count], results[self.state_count :]

        def each_switch(of_sites: Callable[[int, _Site], bool], of_conditions: Callable[[_Origin], bool]) -> np.ndarray:
            entries = [of_sites(key, site) for key, site in self._sites.items() for _ in np.ndindex(site.shape)]
            return np.array([*entries, *map(of_conditions, conditions)], bool)

        def each_level(test: Callable[[_Origin], bool]) -> np.ndarray:
            return each_switch(lambda _, site: test(site.level), test)

        def acts_on_own_level(key: int, site: _Site) -> bool:
            return any(key in rates[position - 1].switches for position in site.level.moves_with - {TIME})

        self.is_condition = each_switch(lambda *_: False, lambda _: True)
        self._is_guard = each_switch(lambda _, site: site.is_guard, lambda _: False)
        self.is_of_time = each_level(lambda level: level.moves_with <= {TIME})
        self.is_affine = each_level(lambda level: level.is_affine)
        self.may_slide = each_switch(acts_on_own_level, lambda _: False) & equations.can_slide
        self.count = len(self.is_condition)
        # The states whose rates depend on no state, as degree-days do. They are as good as a second time.
        self.clocks = tuple(rate.moves_with <= {TIME} for rate in rates)
        operations = set(primitives(self._flat.jaxpr))
        self.has_kinks = bool(operations & (KINKS | {"select_n", "reduce_max", "reduce_min"}))
        self._is_total = operations <= _TOTAL or not self._sites

        vector = jax.ShapeDtypeStruct((self.count,), np.float64)
        self._held_rates = Traced("The model's function", self._rates, *equations.arguments, vector)
        if self.count:
            self._held_levels = Traced("A switch", self._levels, *equations.arguments, vector)
            self._settled = Traced("A switch", self._modes, *equations.arguments, vector, vector, vector)

    def _origin(self, equation: JaxprEqn, operands: list[_Origin]) -> list[_Origin]:
        form, moving = _form(equation), [bool(x.moves_with) for x in operands]
        if form is not None and any(moving):
            level = _joined(operands, is_affine=True)
            other = equation.invars[-1]
            is_guard = isinstance(other, Literal) and not np.any(other.val) and TIME not in level.moves_with
            self._sites[id(equation)] = _Site(form, type_of(equation.outvars[0]).shape, level, is_guard)
            return [_Origin(switches=level.switches | {id(equation)})]
        self.hides_jumps |= any(moving) and has_jumps_in_loop(equation)
        origin = _joined(operands, is_linear(equation.primitive.name, moving))
        return [_Origin(switches=origin.switches) if holds_still(equation) else origin] * len(equation.outvars)

    def _evaluated(self, arguments: object, choose: _Choice) -> tuple[Parts, list[Levels], list[jax.Array]]:
        """The rates, and the levels and modes of each site."""
        levels: list[Levels] = []
        modes: list[jax.Array] = []

        def switched(form: _Form, level: jax.Array, natural: jax.Array, operands: list[Any]) -> jax.Array:
            first, level = sum(map(len, modes)), jnp.ravel(level).astype(float)
            modes.append(choose(slice(first, first + len(level)), level, jnp.ravel(natural).astype(float)))
            levels.append(Levels(level, *_bounds(form, modes[-1], operands)))
            return modes[-1].reshape(natural.shape).astype(natural.dtype)

        def rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
            results = applied(equation, operands)
            site = self._sites.get(id(equation))
            if site is None:
                return results
            level = operands[0] - operands[1] if site.form is _Form.COMPARISON else operands[-1]
            return [switched(site.form, level, results[0], operands)]

        results = interpreted(self._flat, jax.tree.leaves(arguments), rule)
        for condition in map(jnp.asarray, results[self.state_count :]):
            switched(_Form.COMPARISON, condition, condition > 0, [])
        return tuple(map(jnp.asarray, results[: self.state_count])), levels, modes

    def _rates(self, t: jax.Array, y: Parts, p: Values, modes: jax.Array) -> Parts:
        return self._evaluated((t, y, p), lambda entries, *_: modes[entries])[0]

    def _levels(self, t: jax.Array, y: Parts, p: Values, modes: jax.Array) -> Levels:
        by_site = self._evaluated((t, y, p), lambda entries, *_: modes[entries])[1]
        return Levels(*map(jnp.concatenate, zip(*by_site)))

    def _modes(self, t: jax.Array, y: Parts, p: Values, modes: jax.Array, old: jax.Array, slack: jax.Array) -> Any:
        def kept_or_natural(entries: slice, level: jax.Array, natural: jax.Array) -> jax.Array:
            return jnp.where(jnp.abs(level - old[entries]) <= slack[entries], modes[entries], natural)

        return jnp.concatenate(self._evaluated((t, y, p), kept_or_natural)[2])

    def held(self, modes: jax.Array) -> Equations:
        """The model's equations with these modes held."""
        rates = self._defined_rates
        if self._is_guard.any():
            rates = jax.custom_jvp(rates)
            rates.defjvp(self._slopes_past_guards)  # type: ignore[attr-defined]
        equations: Any = object.__new__(type(self._equations))  # `copy.copy` would trace the model again
        vars(equations).update(vars(self._equations), traced_rates=lambda t, y, p: rates(t, y, p, modes))
        return equations

    def _defined_rates(self, t: jax.Array, y: Parts, p: Values, modes: jax.Array) -> Parts:
        """Where a branch is undefined beyond its bound, as in `where(x > 0, sqrt(x), 0)`, the model's own is used."""
        held: Parts = self._held_rates(t, y, p, modes)
        if self._is_total:
            return held
        return tuple(jnp.where(jnp.isfinite(a), a, b) for a, b in zip(held, self._equations.traced_rates(t, y, p)))

    def _slopes_past_guards(self, primals: Any, tangents: Any) -> tuple[Parts, Parts]:
        """At N = 0, `where(N > 0, f(N), 0)` has the slope of f in a direction that makes N positive, if f(0) is 0."""
        *point, modes = primals

        def along(function: Callable[..., Any], modes: jax.Array) -> Any:
            return jax.jvp(lambda *point: function(*point, modes), tuple(point), tangents[:-1])

        levels, moves = along(self._held_levels, modes)
        opened = jnp.where(self._is_guard & (levels.value == 0) & (moves.value > 0), 1, modes)
        (rates, slopes), beyond = along(self._defined_rates, modes), along(self._held_rates, opened)
        is_opened = (opened != modes).any()
        return rates, tuple(jnp.where(is_opened & (b == a), db, da) for a, da, b, db in zip(rates, slopes, *beyond))

    def levels(self, t: jax.Array, y: Parts, values: Values, modes: jax.Array) -> Levels:
        if not self.count:
            return Levels(*[jnp.zeros(0)] * 3)
        return self._held_levels(t, y[: self.state_count], self._equations.parameters(values), modes)

    def settled(
        self, t: jax.Array, y: Parts, values: Values, modes: jax.Array, old_levels: jax.Array, slack: jax.Array
    ) -> jax.Array:
        """The modes after a jump. One whose level has stayed within `slack` is kept, since it may be on its bound."""
        if not self.count:
            return modes
        return self._settled(t, y[: self.state_count], self._equations.parameters(values), modes, old_levels, slack)

    def natural_modes(self, t: jax.Array, y: Parts, values: Values) -> jax.Array:
        zeros = jnp.zeros(self.count)
        return self.settled(t, y, values, zeros, zeros, zeros - 1)

    @property
    def rates_jaxpr(self) -> ClosedJaxpr:
        """Of the time, the states, the parameters in the order of their names, and the modes."""
        return pruned(self._held_rates.closed)

    @property
    def levels_jaxpr(self) -> ClosedJaxpr:
        return pruned(self._held_levels.closed)


@lru_cache(maxsize=64)
def switches_of(equations: Equations) -> Switches:
    return Switches(equations)
