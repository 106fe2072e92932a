"""Writes a planned graph as LLVM assembly."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .assembly import SCALAR_TYPES, Module, Writer, literal
from .graph import COMPARISONS, Loop, Node, Region
from .plan import Plan
from .routine import Routine

_KERNEL = (
    "void @kernel(ptr noalias %inputs, ptr noalias %strides, i64 %blocks, ptr noalias %outputs, ptr noalias %rows, "
    "ptr noalias %items, i64 %length, ptr noalias %scratch, ptr %cancelled)"
)
_INTEGER_INSTRUCTIONS = {"quotient": "sdiv", "remainder": "srem"}
_FLOAT_INTRINSICS = {"abs": "fabs", "max": "maximum", "min": "minimum"}


def emit(plan: Plan, lanes: int) -> str:
    """A module with the kernel, which loops over blocks of members, and the routines that it calls."""
    module = Module(lanes)
    kernel = _Function(module, plan)
    with kernel.repeated("%blocks") as kernel.block_number:
        kernel.region(plan.root)
    kernel.define(_KERNEL)
    for routine, name in kernel.routines.items():
        function = _Function(module, Plan(routine.stores, routine.graph.root, may_roll=False))
        function.region(routine.graph.root)
        arguments = ", ".join(f"ptr noalias %argument{i}" for i in range(routine.arguments))
        function.define(f"internal void @{name}({arguments})")
    return module.text


class _Function(Writer):
    """Writes the steps of one plan. A node whose `op` is x is written by `_emit_x`, or else by `_arithmetic`."""

    def __init__(self, module: Module, plan: Plan) -> None:
        super().__init__(module)
        self.routines: dict[Routine, str] = {}  # those that are called, with their names
        self.block_number = ""
        self._plan = plan
        self._names: dict[Node, str] = {}

    def region(self, region: Region) -> None:
        for node in self._plan.steps[region]:
            if node.op == "loop":
                self._loop(node.detail)
            elif node.op == "call":
                self._call_routine(node)
            else:
                self._bind(node, getattr(self, f"_emit_{node.op}", self._arithmetic)(node))

    def _bind(self, node: Node, name: str) -> None:
        self._names[node] = name
        if node in self._plan.places:
            self.store(self._typed(node), "%scratch", self._plan.places[node])

    def _name(self, node: Node) -> str:
        if node in self._names:
            return self._names[node]
        if node.op == "constant":
            text = literal(node.detail, node.kind)
            return text if node.kind == "index" else f"splat ({SCALAR_TYPES[node.kind]} {text})"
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
            return self.call(f"llvm.fptosi.sat.v{self.lanes}i64.v{self.lanes}f64", result, typed)
        if op == "single":
            single = f"<{self.lanes} x float>"
            return self.let(f"fpext {single} {self.let(f'fptrunc {operands} to {single}')} to {result}")
        if kind == "float":
            if op in COMPARISONS:
                return self.let(f"fcmp {'u' if op == 'ne' else 'o'}{op} {operands}")
            if op in ("add", "sub", "mul", "div", "neg"):
                return self.let(f"f{op} contract {operands}")
            return self.call(f"llvm.{_FLOAT_INTRINSICS.get(op, op)}.v{self.lanes}f64", result, typed)
        if op in COMPARISONS:
            sign = "" if op in ("eq", "ne") else "s" if kind == "int" else "u"
            return self.let(f"icmp {sign}{op} {operands}")
        overload = "i64" if kind == "index" else f"v{self.lanes}i64"
        if op in ("max", "min"):
            return self.call(f"llvm.s{op}.{overload}", result, typed)
        if op == "abs":
            return self.call(f"llvm.abs.{overload}", result, [*typed, "i1 false"])
        if op == "neg":
            return self.let(f"sub {result} zeroinitializer, {names[0]}")
        return self.let(f"{_INTEGER_INSTRUCTIONS.get(op, op)} {operands}")

    # Between an index and the lanes

    def _emit_spread(self, node: Node) -> str:
        return self.spread(self._name(node.args[0]), "int")

    def _emit_any(self, node: Node) -> str:
        return self.let(f"zext i1 {self.any_lane(self._name(node.args[0]))} to i64")

    def _emit_highest(self, node: Node) -> str:
        return self.call(f"llvm.vector.reduce.smax.v{self.lanes}i64", "i64", [self._typed(node.args[0])])

    # What crosses into and out of the kernel

    def _emit_input(self, node: Node) -> str:
        which = self._name(node.args[0])
        position = self.let(f"mul i64 {self.block_number}, {self.word('i64', '%strides', which)}")
        return self.load("float", self.word("ptr", "%inputs", which), position)

    def _emit_length(self, node: Node) -> str:
        return "%length"

    def _emit_item(self, node: Node) -> str:
        position = self.let(f"add i64 {', '.join(map(self._name, node.args))}")
        return self.spread(self.word("double", "%items", position), "float")

    def _emit_output(self, node: Node) -> str:
        return self._hand_back(node.args[0], "%outputs", self._name(node.args[1]))

    def _emit_row(self, node: Node) -> str:
        return self._hand_back(node.args[0], "%rows", self.let(f"add i64 {', '.join(map(self._name, node.args[1:]))}"))

    def _hand_back(self, value: Node, memory: str, line: str) -> str:
        start = self.let(f"mul i64 %blocks, {line}")
        self.store(self._typed(value), memory, self.let(f"add i64 {start}, {self.block_number}"))
        return ""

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
        scalar = self.word(SCALAR_TYPES[node.kind], values, self._name(node.args[0]))
        return scalar if node.kind == "index" else self.spread(scalar, node.kind)

    # Calls

    def _call_routine(self, node: Node) -> None:
        name = self.routines.setdefault(node.detail, f"{node.detail.name}{len(self.routines)}")
        self.do(f"call void @{name}({', '.join(map(self._typed, (node, *node.args)))})")

    def _emit_libm(self, node: Node) -> str:
        return self._by_lane(node.detail, node.args)

    def _emit_libm_where(self, node: Node) -> str:
        """The C library's value in the lanes where a rare condition holds, and the usual value elsewhere."""
        rare, usual = map(self._name, node.args[:2])
        before, slow, after, vector = self.block, self.fresh(), self.fresh(), self.types["float"]
        self.do(f"br i1 {self.any_lane(rare)}, label %{slow}, label %{after}, !prof !0")
        self.module.declarations.add('!0 = !{!"branch_weights", i32 1, i32 100000}')
        self.start(slow)
        exact = self._by_lane(node.detail, node.args[2:])
        mended, last = self.let(f"select {self.types['bool']} {rare}, {vector} {exact}, {vector} {usual}"), self.block
        self.do(f"br label %{after}")
        self.start(after)
        return self.let(f"phi {vector} [{usual}, %{before}], [{mended}, %{last}]")

    def _by_lane(self, function: str, args: Sequence[Node]) -> str:
        """Call a scalar C function in a loop over the lanes."""
        memory = self.slot("%scratch", self._plan.reserve(len(args)))
        for position, arg in enumerate(args):
            self.store(self._typed(arg), memory, position)
        sources = [self.slot(memory, position) for position in range(len(args))]
        with self.repeated(self.lanes) as lane:
            scalars = [f"double {self.word('double', source, lane)}" for source in sources]
            value = self.call(function, "double", scalars)
            self.do(f"store double {value}, ptr {self.let(f'getelementptr double, ptr {memory}, i64 {lane}')}")
        return self.load("float", memory, 0)

    # Loops

    @contextmanager
    def repeated(self, times: int | str) -> Iterator[str]:
        """A loop that carries only its counter, and runs at least once."""
        before, body, after, counter = self.block, self.fresh(), self.fresh(), f"%{self.fresh()}"
        self.do(f"br label %{body}")
        self.start(body)
        head = len(self.lines)
        yield counter
        count = self.let(f"add i64 {counter}, 1")
        self.do(f"br i1 {self.let(f'icmp slt i64 {count}, {times}')}, label %{body}, label %{after}")
        self.lines.insert(head, f"{counter} = phi i64 [0, %{before}], [{count}, %{self.block}]")
        self.start(after)

    def _loop(self, loop: Loop) -> None:
        kept = [i for i, node in enumerate(loop.carried) if node in self._plan.uses]
        initial = [self._name(loop.initial[i]) for i in kept]
        trips = None if loop.trips is None else self._name(loop.trips)
        enter = self.let(f"icmp sgt i64 {trips}, 0") if trips else self.any_lane(initial[0])
        before, body, after, counter = self.block, self.fresh(), self.fresh(), f"%{self.fresh()}"
        self.do(f"br i1 {enter}, label %{body}, label %{after}")

        self.start(body)
        head = len(self.lines)
        self._names[loop.counter] = counter
        for i in kept:
            self._bind(loop.carried[i], f"%{self.fresh()}")
        self.region(loop)
        for column, node in loop.columns:
            if column in self._plan.uses:
                self.store(self._typed(node), self._name(column), counter)
        following = [self._name(loop.following[i]) for i in kept]
        count = self.let(f"add i64 {counter}, 1")
        again = self.let(f"icmp slt i64 {count}, {trips}") if trips else self.any_lane(following[0])
        if not loop.is_brief:
            wanted = self.let(f"icmp eq i8 {self.let('load volatile i8, ptr %cancelled')}, 0")
            again = self.let(f"and i1 {again}, {wanted}")
        self.do(f"br i1 {again}, label %{body}, label %{after}")

        # The same choice between the first and the latest values serves the next trip and the code after the loop.
        phis = [
            f"phi {self.types[loop.carried[i].kind]} [{first}, %{before}], [{latest}, %{self.block}]"
            for i, first, latest in zip(kept, initial, following)
        ]
        self.lines[head:head] = [
            f"{counter} = phi i64 [0, %{before}], [{count}, %{self.block}]",
            *(f"{self._names[loop.carried[i]]} = {phi}" for i, phi in zip(kept, phis)),
        ]
        self.start(after)
        for i, name in zip(kept, [self.let(phi) for phi in phis]):
            self._bind(loop.results[i], name)
