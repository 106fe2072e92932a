"""Turns a one-member jaxpr into scalar nodes: arrays are unrolled, and branches and loops run under lane masks."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from operator import or_
from typing import Any

import numpy as np
from jax.extend.core import Literal

from .. import jaxprs
from . import indexing, linalg, node_arrays, scalars
from .graph import Graph, Loop, Node, Region, Unsupported
from .node_arrays import boxed, constants, each, flatten, unflatten
from .parameters import check_is_from_jax, honoured
from .procedures import Procedures

Values = list[np.ndarray]
_ARRAY_RULES = {**node_arrays.RULES, **indexing.RULES, **linalg.RULES}
_CALLS = jaxprs.CALLS | {"custom_vjp_call"}
# These work in 64 bits throughout, and their results are then rounded or wrapped to a narrower type.
_ACCUMULATIONS = ("reduce_sum", "reduce_prod", "cumsum", "cumprod", "dot_general", "argmax", "argmin")
_FULL_WIDTH = frozenset(map(np.dtype, (float, bool)))
# A scan that would unroll to more nodes than about this stays a loop.
_UNROLLED_EQUATIONS = 1_500


def _cost(jaxpr: Any) -> float:
    """Roughly the nodes that a jaxpr unrolls to."""
    total = 0.0
    for eqn in jaxpr.eqns:
        inner = [value for value in eqn.params.values() if hasattr(value, "eqns")]
        total += eqn.params.get("length", 1) * sum(map(_cost, inner)) or sum(v.aval.size for v in eqn.outvars) ** 0.5
    return total


def _scalar_rule(eqn: Any) -> Callable[..., Any]:
    name = eqn.primitive.name
    if name in scalars.WITH_PARAMETERS:
        rule = scalars.WITH_PARAMETERS[name]
        return partial(rule, **honoured(rule, name, eqn.params))
    if name == "bitcast_convert_type":
        settings = honoured(scalars.reinterpreted, name, eqn.params)
        return partial(scalars.reinterpreted, eqn.invars[0].aval.dtype, **settings)
    rule = scalars.elementwise(name, any(getattr(v.aval.dtype, "kind", "") == "c" for v in eqn.invars))
    honoured(None, name, eqn.params)
    if name == "nextafter" and eqn.outvars[0].aval.dtype != np.float64:
        raise Unsupported("it uses the operation 'nextafter' in single precision")
    if name == "shift_right_arithmetic" and eqn.outvars[0].aval.dtype.kind == "u":
        raise Unsupported("it uses the operation 'shift_right_arithmetic' on unsigned integers")
    if (
        name == "shift_right_logical"
        and eqn.outvars[0].aval.dtype.kind == "i"
        and eqn.outvars[0].aval.dtype != np.int64
    ):
        raise Unsupported("it uses the operation 'shift_right_logical' on short signed integers")
    return rule


class Translator:
    """Holds the loop being built and the mask of the lanes that are running it."""

    def __init__(self, graph: Graph, kernel: Iterable[Any]) -> None:
        """`kernel` lists the jaxprs that it will be given."""
        self.graph, self._procedures = graph, Procedures(graph, kernel)
        self.region: Region = graph.root
        self.running = graph.constant(True, "bool")

    def call(self, closed: Any, args: Sequence[np.ndarray]) -> Values:
        jaxpr: Any
        jaxpr, consts = jaxprs.opened(closed)
        values: dict[Any, np.ndarray] = dict(zip(jaxpr.invars, args))
        values.update((v, constants(self.graph, c, v.aval.dtype)) for v, c in zip(jaxpr.constvars, consts))

        def read(v: Any) -> np.ndarray:
            aval = v.aval
            return constants(self.graph, v.val, aval.dtype) if isinstance(v, Literal) else values[v]

        for eqn in jaxpr.eqns:
            results = self._equation(eqn, [read(v) for v in eqn.invars])
            values.update(zip(eqn.outvars, results if eqn.primitive.multiple_results else [results]))
        return [read(v) for v in jaxpr.outvars]

    def _equation(self, eqn: Any, args: Values) -> Any:
        name, params = eqn.primitive.name, jaxprs.settings(eqn)
        check_is_from_jax(eqn.primitive)
        if name in _CALLS:
            if params.get("name") == linalg.ELIMINATION_ORDER and [x.ndim for x in args] == [2]:
                return [constants(self.graph, linalg.minimum_degree_order(args[0]), eqn.outvars[0].aval.dtype)]
            return self._function(jaxprs.called(eqn), args) if name == "jit" else self.call(jaxprs.called(eqn), args)
        if (expansion := jaxprs.expansion(eqn)) is not None:
            results = self.call(expansion, args)
            return results if eqn.primitive.multiple_results else results[0]
        if name in _OWN_RULES:
            return _OWN_RULES[name](self, args, **honoured(_OWN_RULES[name], name, params))
        if name in _ARRAY_RULES:
            return self._array_operation(eqn, args)
        rule = _scalar_rule(eqn)
        aval = eqn.outvars[0].aval
        scalars.kind_of(aval.dtype)
        return each(rule if aval.dtype in _FULL_WIDTH else lambda *xs: scalars.narrow(rule(*xs), aval.dtype), *args)

    def _function(self, closed: Any, args: Values) -> Values:
        def body(region: Region, running: Node, args: Values) -> Values:
            return self.within(region, running, closed, args)

        return self._procedures.call(closed, args, self.running, body) or self.call(closed, args)

    def _array_operation(self, eqn: Any, args: Values) -> Any:
        name, rule = eqn.primitive.name, _ARRAY_RULES[eqn.primitive.name]
        settings = honoured(rule, name, eqn.params)
        for v in eqn.outvars:
            scalars.kind_of(v.aval.dtype)
        if name in linalg.RULES and eqn.invars[0].aval.dtype == np.float32:
            raise Unsupported(f"it uses the operation '{name}' in single precision")
        if settings.get("fill_value") is not None:  # which JAX leaves as the user wrote it
            settings["fill_value"] = np.array(settings["fill_value"]).astype(eqn.outvars[0].aval.dtype)[()]
        if eqn.primitive.multiple_results:
            return rule(*args, **settings)
        aval = eqn.outvars[0].aval
        if not aval.size:
            return np.empty(aval.shape, object)
        if name.startswith(("reduce_", "dot_")) and not args[0].size:
            identity = np.full(aval.shape, node_arrays.empty_reduction(name)).astype(aval.dtype)
            return constants(self.graph, identity, aval.dtype)
        if name == "dot_general":
            args = [each(partial(scalars.convert, dtype=aval.dtype), x) for x in args]
        result = rule(*args, **settings)
        return each(partial(scalars.narrow, dtype=aval.dtype), result) if name in _ACCUMULATIONS else result

    def within(self, region: Region, running: Node, closed: Any, args: Values) -> Values:
        outer = self.region, self.running
        self.region, self.running = region, running
        results = self.call(closed, args)
        self.region, self.running = outer
        return results

    def _cond(self, args: Values, *, branches: Sequence[Any]) -> Values:
        which = args[0].item()
        if which.op == "constant":
            return self.call(branches[which.detail], args[1:])
        outcomes = [
            self.within(self.region, self.running & which.apply("eq", i), branch, args[1:])
            for i, branch in enumerate(branches)
        ]
        return [each(scalars.select_n, args[0], *cases) for cases in zip(*outcomes)]

    def _while(self, args: Values, *, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int) -> Values:
        cond_consts, body_consts = args[:cond_nconsts], args[cond_nconsts : cond_nconsts + body_nconsts]
        initial = args[cond_nconsts + body_nconsts :]
        entering = self.call(cond_jaxpr, cond_consts + initial)[0]
        # Under vmap the test is an array, along the first axes of the carry. The loop runs while any entry holds.
        tests = [self.running & test for test in entering.flat]
        each_test = tests if entering.ndim else []
        loop = Loop(self.region, [reduce(or_, tests), *each_test, *flatten(initial)], None)
        running, first = loop.carried[0], 1 + len(each_test)
        active, old = (
            boxed(loop.carried[first - len(tests) : first], entering.shape),
            unflatten(loop.carried[first:], initial),
        )
        after = self.within(loop, running, body_jaxpr, body_consts + old)
        new = [
            each(scalars.select, active.reshape(active.shape + (1,) * (x.ndim - active.ndim)), x, y)
            for x, y in zip(after, old)
        ]
        again = self.within(loop, running, cond_jaxpr, cond_consts + new)[0]
        tests = [a & b for a, b in zip(active.flat, again.flat)]
        return unflatten(loop.close([reduce(or_, tests), *tests[: len(each_test)], *flatten(new)])[first:], initial)

    def _scan(self, args: Values, *, jaxpr: Any, length: int, reverse: bool, num_consts: int, num_carry: int) -> Values:
        first, second = num_consts, num_consts + num_carry
        consts, carry, order = args[:first], args[first:second], -1 if reverse else 1
        sequences = [x[::order] for x in args[second:]]
        rows: list[Values] = []
        if length < 2 or length * _cost(jaxpr) <= _UNROLLED_EQUATIONS:
            for i in range(length):
                results = self.call(jaxpr, consts + carry + [x[i, ...] for x in sequences])
                carry, row = results[: len(carry)], results[len(carry) :]
                rows.append(row)
        else:
            loop = Loop(self.region, flatten(carry), self.graph.index(length))
            columns = zip(*(flatten(x[i, ...] for x in sequences) for i in range(length))) if sequences else ()
            fetched = [
                self.graph.fetch_at(self.graph.table(c), c[0].kind, loop.counter) if len(set(c)) > 1 else c[0]
                for c in columns
            ]
            items = unflatten(fetched, [x[0, ...] for x in sequences])
            results = self.within(loop, self.running, jaxpr, consts + unflatten(loop.carried, carry) + items)
            row = results[len(carry) :]
            carry = unflatten(loop.close(flatten(results[: len(carry)])), carry)
            recorded = [[n] * length if n.region is not loop else loop.record(n, length) for n in flatten(row)]
            rows = [unflatten(nodes, row) for nodes in zip(*recorded)]
        if not rows:
            return carry + [np.empty((length, *aval.shape), object) for aval in jaxpr.out_avals[len(carry) :]]
        return carry + [np.stack(parts)[::order] for parts in zip(*rows)]

    def _custom_linear_solve(self, args: Values, *, const_lengths: Any, jaxprs: Any) -> Values:
        start = const_lengths.matvec + const_lengths.vecmat
        return self.call(jaxprs.solve, args[start : start + const_lengths.solve] + args[sum(const_lengths) :])

    def _scatter(
        self, args: Values, *, update_jaxpr: Any, update_consts: Sequence[Any], dimension_numbers: Any, mode: Any
    ) -> np.ndarray:
        """The jaxpr, and not the primitive's name, says what becomes of an entry: `x.at[i].apply(f)` has its own."""
        if update_consts:
            raise Unsupported("it applies a function with captured values to part of an array")

        def combine(entry: Any, update: Any) -> Any:
            return self.call(update_jaxpr, [boxed([entry], ()), boxed([update], ())])[0].item()

        x, indices, updates = args
        return indexing.scatter(x, indices, updates, combine if update_jaxpr else None, dimension_numbers, mode)

    def _iota(self, _: Values, *, shape: Sequence[int], dimension: int, dtype: Any) -> np.ndarray:
        return constants(self.graph, np.indices(shape)[dimension], dtype)

    def _empty(self, _: Values, *, dtype: Any, shape: Sequence[int] = ()) -> np.ndarray:
        """Any values will do. Reverse-mode derivatives use these as placeholders."""
        return constants(self.graph, np.zeros(shape), dtype)

    def _platform_index(self, _: Values, *, platforms: Sequence[Any]) -> np.ndarray:
        return constants(self.graph, [p is None or "cpu" in p for p in platforms].index(True), np.dtype(int))


# The primitives that hold jaxprs of their own, or have no operand to find the graph by.
_OWN_RULES: dict[str, Callable[..., Any]] = {
    "cond": Translator._cond,
    "while": Translator._while,
    "scan": Translator._scan,
    "custom_linear_solve": Translator._custom_linear_solve,
    "scatter": Translator._scatter,
    **{f"scatter{mark}{op}": Translator._scatter for op in ("add", "sub", "mul", "min", "max") for mark in "-_"},
    "iota": Translator._iota,
    "empty": Translator._empty,
    "empty2": Translator._empty,
    "platform_index": Translator._platform_index,
}
