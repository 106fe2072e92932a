"""Writes a planned graph as LLVM assembly, for any target.

Every rounding is written out, and every function is jaxstage's own. So a member's results are the same to the last bit
on a CPU and on a GPU. What a target adds, in `cpu.py` and `gpu/`, is how members enter and leave, and how it stops.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from . import special
from .assembly import SCALAR_TYPES, Module, Writer
from .contraction import contractions_of
from .graph import COMPARISONS, Loop, Node, Procedure, Region
from .plan import CodePlan, plan_of
from .routine import Routine

_INTEGER_INSTRUCTIONS = {"quotient": "sdiv", "remainder": "srem"}
_FLOAT_INTRINSICS = {"abs": "fabs", "max": "maximum", "min": "minimum"}


MEMORIES = "ptr noalias %argument0, ptr noalias %argument1"  # a procedure's first arguments


class Trip(NamedTuple):
    """A trip of a loop that is about to begin: whether it takes place, its number, and the values carried into it."""

    happens: str
    number: str
    carried: list[str]


class Callees:
    """The functions that a module's code calls."""

    def __init__(self) -> None:
        self.routines: dict[Routine | Procedure, str] = {}  # with their names
        self.specials: list[str] = []


class Function(Writer, ABC):
    """Writes the steps of one plan. A node whose `op` is x is written by `_emit_x`, or else by `_arithmetic`."""

    def __init__(self, module: Module, plan: CodePlan, callees: Callees) -> None:
        super().__init__(module)
        self._plan, self._callees = plan, callees
        self._contractions = contractions_of(plan)
        self._names: dict[Node, str] = {}

    # What a target supplies

    @abstractmethod
    def _emit_input(self, node: Node) -> str:
        """Load the member's input whose number is the node's argument."""

    @abstractmethod
    def _hand_back(self, value: Node, memory: str, line: str) -> str:
        """Store the member's entry in a line of results."""

    @abstractmethod
    def _write_routine(self, routine: Routine, name: str) -> None:
        """Add a routine's function to the module."""

    @abstractmethod
    def _write_procedure(self, procedure: Procedure, name: str) -> None:
        """The same for a procedure, whose arguments are the memory of its results and that of its parameters."""

    @abstractmethod
    def _call_routine(self, node: Node) -> None:
        """Or a procedure."""

    @abstractmethod
    def _before_next_trip(self, loop: Loop, trip: Trip) -> Trip:
        """The place at which a long loop can be stopped."""

    def _before_first_trip(self, loop: Loop, trip: Trip) -> Trip:
        return trip

    # Functions

    def write_callees(self) -> None:
        """Add to the module all that the kernel calls."""
        for procedure in self._plan.procedures:
            self._write_procedure(procedure, self._routine_name(procedure))
        for routine, name in self._callees.routines.items():
            if isinstance(routine, Routine):
                self._write_routine(routine, name)
        for name in self._callees.specials:  # which grows, since one may call another
            operands, result = special.graph_of(name)
            function = self._for_plan(plan_of([result]))
            function.region(result.graph.root)
            vector = self.types["float"]
            parameters = ", ".join(f"{vector} %operand{i}" for i in range(operands))
            function.define(f"internal {vector} @special_{name}({parameters})", function._typed(result))

    @abstractmethod
    def _for_plan(self, plan: CodePlan) -> "Function":
        """A writer for another function of this module."""

    def region(self, region: Region) -> None:
        if isinstance(region, Loop):
            for i in self._plan.carried(region):
                self._bind(region.carried[i], self._names[region.carried[i]])
        for node in region.parameters if isinstance(region, Procedure) else ():
            if node in self._plan.places:
                self._bind(node, self.load(node.kind, "%argument1", node.detail))
        for node in self._plan.steps[region]:
            if node.op == "loop":
                self._loop(node.detail)
            elif node.op == "call":
                self._call_routine(node)
            elif node in self._contractions.sums:
                self._bind(node, self._multiply_add(node))
            elif node not in self._contractions.absorbed:
                self._bind(node, getattr(self, f"_emit_{node.op}", self._arithmetic)(node))

    def _bind(self, node: Node, name: str) -> None:
        self._names[node] = name
        if node in self._plan.places:
            self.store(self._typed(node), "%scratch", self._plan.places[node])

    def _name(self, node: Node) -> str:
        if node in self._names:
            return self._names[node]
        if node.op == "constant":
            return self.module.constant(node.detail, node.kind)
        if node.op == "argument":
            return self._emit_argument(node)
        if node.op == "parameter" and node not in self._plan.places:
            return self.load(node.kind, "%argument1", node.detail)
        place = self._plan.places[node]
        return self.slot("%scratch", place) if node.kind == "memory" else self.load(node.kind, "%scratch", place)

    def _typed(self, node: Node) -> str:
        return f"{self.types[node.kind]} {self._name(node)}"

    # Arithmetic

    def _arithmetic(self, node: Node) -> str:
        op, kind, result = node.op, node.args[0].kind, self.types[node.kind]
        names = [self._name(arg) for arg in node.args]
        typed = [f"{self.types[arg.kind]} {name}" for arg, name in zip(node.args, names)]
        operands = ", ".join([typed[0], *names[1:]])
        if op == "select":
            return self.let(f"select {', '.join(typed)}")
        if op in ("bitcast", "to_float"):
            return self.let(f"{'sitofp' if op == 'to_float' else op} {operands} to {result}")
        if op == "to_int":
            return self.call(
                f"llvm.fptosi.sat.{self.module.overload('int')}.{self.module.overload(kind)}", result, typed
            )
        if op == "single":
            single = self.module.across_lanes("float")
            return self.let(f"fpext {single} {self.let(f'fptrunc {operands} to {single}')} to {result}")
        if kind == "float":
            if op in COMPARISONS:
                return self.let(f"fcmp {'u' if op == 'ne' else 'o'}{op} {operands}")
            if op in ("add", "sub", "mul", "div", "neg"):
                return self.let(f"f{op} {operands}")
            return self.call(f"llvm.{_FLOAT_INTRINSICS.get(op, op)}.{self.module.overload(kind)}", result, typed)
        if op in COMPARISONS:
            sign = "" if op in ("eq", "ne") else "s" if kind == "int" else "u"
            return self.let(f"icmp {sign}{op} {operands}")
        overload = self.module.overload(kind)
        if op in ("max", "min"):
            return self.call(f"llvm.s{op}.{overload}", result, typed)
        if op == "abs":
            return self.call(f"llvm.abs.{overload}", result, [*typed, "i1 false"])
        if op == "neg":
            return self.let(f"sub {result} zeroinitializer, {names[0]}")
        return self.let(f"{_INTEGER_INSTRUCTIONS.get(op, op)} {operands}")

    def _multiply_add(self, node: Node) -> str:
        vector, terms = self.types["float"], self._contractions.sums[node]

        def signed(operand: Node, is_negated: bool) -> str:
            typed = self._typed(operand)
            return f"{vector} {self.let(f'fneg {typed}')}" if is_negated else typed

        first, second = terms.factors
        typed = [signed(first, terms.negates_product), self._typed(second), signed(terms.addend, terms.negates_addend)]
        return self.call(f"llvm.fma.{self.module.overload('float')}", vector, typed)

    # Between an index and the lanes

    def _emit_spread(self, node: Node) -> str:
        return self.spread(self._name(node.args[0]), "int")

    def _emit_any(self, node: Node) -> str:
        return self.let(f"zext i1 {self.any_lane(self._name(node.args[0]))} to i64")

    def _emit_highest(self, node: Node) -> str:
        if self.lanes == 1:
            return self._name(node.args[0])
        return self.call(f"llvm.vector.reduce.smax.v{self.lanes}i64", "i64", [self._typed(node.args[0])])

    # What crosses into and out of the kernel

    def _emit_length(self, node: Node) -> str:
        return "%length"

    def _emit_item(self, node: Node) -> str:
        position = self.let(f"add i64 {', '.join(map(self._name, node.args))}")
        return self.spread(self.word("double", "%items", position), "float")

    def _emit_output(self, node: Node) -> str:
        return self._hand_back(node.args[0], "%outputs", self._name(node.args[1]))

    def _emit_row(self, node: Node) -> str:
        return self._hand_back(node.args[0], "%rows", self.let(f"add i64 {', '.join(map(self._name, node.args[1:]))}"))

    # Memory

    def _emit_argument(self, node: Node) -> str:
        return f"%argument{node.detail}"

    def _emit_entry(self, node: Node) -> str:
        return self._name(node.args[0])

    def _emit_load(self, node: Node) -> str:
        memory, position, offset = map(self._name, node.args)
        read = self.load if node.args[1].kind == "index" else self.gather
        return read(node.kind, self.slot(memory, offset), position)

    def _emit_store(self, node: Node) -> str:
        memory, position, value = node.args
        self.store(self._typed(value), self._name(memory), self._name(position))
        return ""

    def _emit_lookup(self, node: Node) -> str:
        values = self.module.constant_list(node.detail, node.kind)
        if node.args[0].kind != "index":
            return self.words(node.kind, values, self._name(node.args[0]))
        scalar = self.word(SCALAR_TYPES[node.kind], values, self._name(node.args[0]))
        return scalar if node.kind == "index" else self.spread(scalar, node.kind)

    # Calls

    def _routine_name(self, routine: Routine | Procedure) -> str:
        return self._callees.routines.setdefault(routine, f"{routine.name}{len(self._callees.routines)}")

    def _called(self, node: Node, *more: str) -> str:
        """The function that a `call` names, with its memories and any further arguments."""
        return f"@{self._routine_name(node.detail)}({', '.join([*map(self._typed, (node, *node.args)), *more])})"

    def _emit_operand(self, node: Node) -> str:
        return f"%operand{node.detail}"

    def _emit_special(self, node: Node) -> str:
        return self._call_special(node.detail, node.args)

    def _emit_special_where(self, node: Node) -> str:
        """The function's value in the lanes where a rare condition holds, and the usual value elsewhere."""
        rare, usual = map(self._name, node.args[:2])
        before, slow, after, vector = self.block, self.fresh(), self.fresh(), self.types["float"]
        self.do(f"br i1 {self.any_lane(rare)}, label %{slow}, label %{after}, !prof !0")
        self.module.declarations.add('!0 = !{!"branch_weights", i32 1, i32 100000}')
        self.start(slow)
        exact = self._call_special(node.detail, node.args[2:])
        mended = self.let(f"select {self.types['bool']} {rare}, {vector} {exact}, {vector} {usual}")
        self.jump(after)
        self.start(after)
        return self.let(f"phi {vector} [{usual}, %{before}], [{mended}, %{slow}]")

    def _call_special(self, name: str, args: tuple[Node, ...]) -> str:
        if name not in self._callees.specials:
            self._callees.specials.append(name)
        return self.let(f"call {self.types['float']} @special_{name}({', '.join(map(self._typed, args))})")

    # Loops

    def _trip(self, loop: Loop, number: str, nodes: list[Node]) -> Trip:
        carried = [self._name(nodes[i]) for i in self._plan.carried(loop)]
        if loop.trips is None:
            return Trip(self.any_lane(carried[0]), number, carried)
        return Trip(self.let(f"icmp slt i64 {number}, {self._name(loop.trips)}"), number, carried)

    def _loop(self, loop: Loop) -> None:
        kept = self._plan.carried(loop)
        first = self._before_first_trip(loop, self._trip(loop, "0", loop.initial))
        before, body, after = self.block, self.fresh(), self.fresh()
        self.do(f"br i1 {first.happens}, label %{body}, label %{after}")

        self.start(body)
        head = len(self.lines)
        counter, *carried = (f"%{self.fresh()}" for _ in range(1 + len(kept)))
        self._names[loop.counter] = counter
        self._names.update((loop.carried[i], name) for i, name in zip(kept, carried))
        self.region(loop)
        for column, node in loop.columns:
            if column in self._plan.uses:
                self.store(self._typed(node), self._name(column), self._name(loop.counter))
        count = self.let(f"add i64 {self._name(loop.counter)}, 1")
        following = self._before_next_trip(loop, self._trip(loop, count, loop.following))
        self.do(f"br i1 {following.happens}, label %{body}, label %{after}")

        # The same choice between the first and the latest values serves the next trip and the code after the loop.
        phis = [
            f"phi {self.types[loop.carried[i].kind]} [{initial}, %{before}], [{latest}, %{self.block}]"
            for i, initial, latest in zip(kept, first.carried, following.carried)
        ]
        self.lines[head:head] = [
            f"{counter} = phi i64 [{first.number}, %{before}], [{count}, %{self.block}]",
            *(f"{name} = {phi}" for name, phi in zip(carried, phis)),
        ]
        self.start(after)
        for i, name in zip(kept, [self.let(phi) for phi in phis]):
            self._bind(loop.results[i], name)
