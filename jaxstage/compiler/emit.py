"""Writes a graph as LLVM assembly, every node a vector with one member a lane."""

from collections.abc import Iterable, Sequence

from .graph import COMPARISONS, Loop, Node, Region
from .linalg import HostCall

_ARGUMENTS = (
    "ptr noalias %inputs, ptr noalias %strides, i64 %blocks, ptr noalias %outputs, ptr noalias %rows, "
    "ptr noalias %items, i64 %length, ptr noalias %scratch, ptr %cancelled, ptr %host"
)
# Without an aligned stack, each spilled vector would straddle two cache lines.
_ATTRIBUTES = 'nounwind alignstack=64 "stackrealign" "prefer-vector-width"="512" "min-legal-vector-width"="512"'
_SCALAR_TYPES = {"float": "double", "int": "i64", "bool": "i1"}
_INTEGER_INSTRUCTIONS = {"quotient": "sdiv", "remainder": "srem"}
_FLOAT_INTRINSICS = {"abs": "fabs", "max": "maximum", "min": "minimum"}


def live_nodes(results: Iterable[Node]) -> set[Node | Loop]:
    """The nodes and loops that the results depend on."""
    live: set[Node | Loop] = set()
    waiting: list[Node | Loop] = list(results)
    while waiting:
        item = waiting.pop()
        if item in live:
            continue
        live.add(item)
        if isinstance(item, Loop):
            waiting.append(item.carried[0] if item.trips is None else item.trips)
        elif item.op in ("carried", "result"):
            loop, i = item.detail
            waiting += [loop, loop.carried[i], loop.initial[i], loop.following[i]]
        elif item.op == "column":
            waiting += item.detail[:2]
        else:
            waiting += item.args
            if isinstance(item.region, Loop):
                waiting.append(item.region)
    return live


class Emitter:
    """One kernel: a loop over blocks of members, which loads their inputs and stores their results."""

    def __init__(self, root: Region, stores: Sequence[Node], lanes: int) -> None:
        self.lanes, self.live = lanes, live_nodes(stores)
        self.scratch_vectors = 0
        self.host_calls: list[HostCall] = []
        self._types = {kind: f"<{lanes} x {name}>" for kind, name in _SCALAR_TYPES.items()}
        self._names: dict[Node, str] = {}
        self._lines: list[str] = []
        self._declarations: set[str] = set()
        self._count, self._block = 0, "member"
        self._region(root)
        head = (
            f"define void @kernel({_ARGUMENTS}) #0 {{\nentry:\nbr label %member\nmember:\n"
            f"%block = phi i64 [0, %entry], [%next, %{self._block}]"
        )
        tail = (
            "%next = add i64 %block, 1\n%more = icmp slt i64 %next, %blocks\n"
            "br i1 %more, label %member, label %leave\nleave:\nret void\n}\n"
            f"attributes #0 = {{ {_ATTRIBUTES} }}"
        )
        self.text = "\n".join([*sorted(self._declarations), head, *self._lines, tail])

    def _fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def _let(self, instruction: str) -> str:
        name = f"%{self._fresh()}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def _start(self, block: str) -> None:
        self._block = block
        self._lines.append(f"{block}:")

    def _name(self, node: Node) -> str:
        if node.op != "constant":
            return self._names[node]
        text = f"0x{node.detail.view('u8'):016X}" if node.kind == "float" else str(node.detail).lower()
        return f"splat ({_SCALAR_TYPES[node.kind]} {text})"

    def _typed(self, node: Node) -> str:
        return f"{self._types[node.kind]} {self._name(node)}"

    def _call(self, function: str, returns: str, args: Sequence[str]) -> str:
        types = ", ".join(arg[: arg.index(">") + 1] if arg[0] == "<" else arg.split()[0] for arg in args)
        self._declarations.add(f"declare {returns} @{function}({types})")
        return self._let(f"call {returns} @{function}({', '.join(args)})")

    def _any(self, mask: str) -> str:
        return self._let(f"icmp ne i{self.lanes} {self._let(f'bitcast {mask} to i{self.lanes}')}, 0")

    def _at(self, memory: str, position: int | str) -> str:
        return self._let(f"getelementptr {self._types['float']}, ptr {memory}, i64 {position}")

    def _reserve(self, vectors: int) -> str:
        self.scratch_vectors += vectors
        return self._at("%scratch", self.scratch_vectors - vectors)

    def _store(self, node: Node, memory: str, position: int | str) -> None:
        self._lines.append(f"store {self._typed(node)}, ptr {self._at(memory, position)}, align 8")

    def _load(self, kind: str, memory: str, position: int | str) -> str:
        return self._let(f"load {self._types[kind]}, ptr {self._at(memory, position)}, align 8")

    def _word(self, kind: str, memory: str, position: int | str) -> str:
        return self._let(f"load {kind}, ptr {self._let(f'getelementptr {kind}, ptr {memory}, i64 {position}')}")

    def _region(self, region: Region) -> None:
        for node in region.nodes:
            if node.op == "loop":
                if node.detail in self.live:
                    self._loop(node.detail)
            elif node in self.live:
                self._names[node] = getattr(self, f"_emit_{node.op}", self._arithmetic)(node)

    def _arithmetic(self, node: Node) -> str:
        op, first, vector = node.op, node.args[0], self._types[node.kind]
        operands = ", ".join([self._typed(first), *map(self._name, node.args[1:])])
        typed = [self._typed(arg) for arg in node.args]
        if op == "select":
            return self._let(f"select {', '.join(typed)}")
        if op in ("bitcast", "to_float"):
            return self._let(f"{'sitofp' if op == 'to_float' else op} {operands} to {vector}")
        if op == "to_int":
            return self._call(f"llvm.fptosi.sat.v{self.lanes}i64.v{self.lanes}f64", vector, typed)
        if op == "single":
            single = f"<{self.lanes} x float>"
            return self._let(f"fpext {single} {self._let(f'fptrunc {operands} to {single}')} to {vector}")
        if first.kind == "float":
            if op in COMPARISONS:
                return self._let(f"fcmp {'u' if op == 'ne' else 'o'}{op} {operands}")
            if op in ("add", "sub", "mul", "div", "neg"):
                return self._let(f"f{op} contract {operands}")
            return self._call(f"llvm.{_FLOAT_INTRINSICS.get(op, op)}.v{self.lanes}f64", vector, typed)
        if op in COMPARISONS:
            sign = "" if op in ("eq", "ne") else "s" if first.kind == "int" else "u"
            return self._let(f"icmp {sign}{op} {operands}")
        if op in ("max", "min"):
            return self._call(f"llvm.s{op}.v{self.lanes}i64", vector, typed)
        if op == "abs":
            return self._call(f"llvm.abs.v{self.lanes}i64", vector, [*typed, "i1 false"])
        if op == "neg":
            return self._let(f"sub {vector} zeroinitializer, {self._name(first)}")
        return self._let(f"{_INTEGER_INSTRUCTIONS.get(op, op)} {operands}")

    def _emit_input(self, node: Node) -> str:
        position = self._let(f"mul i64 %block, {self._word('i64', '%strides', node.detail)}")
        return self._load("float", self._word("ptr", "%inputs", node.detail), position)

    def _emit_length(self, node: Node) -> str:
        return "%length"

    def _slot(self, counter: Node, width: int, slot: int) -> str:
        return self._let(f"add i64 {self._let(f'mul i64 {self._names[counter]}, {width}')}, {slot}")

    def _emit_item(self, node: Node) -> str:
        vector, scalar = self._types["float"], self._word("double", "%items", self._slot(node.args[0], *node.detail))
        first = self._let(f"insertelement {vector} poison, double {scalar}, i32 0")
        return self._let(f"shufflevector {vector} {first}, {vector} poison, <{self.lanes} x i32> zeroinitializer")

    def _emit_output(self, node: Node) -> str:
        in_row = len(node.args) > 1
        line = self._let(f"mul i64 %blocks, {self._slot(node.args[1], *node.detail) if in_row else node.detail}")
        self._store(node.args[0], "%rows" if in_row else "%outputs", self._let(f"add i64 {line}, %block"))
        return ""

    def _emit_table(self, node: Node) -> str:
        memory = self._reserve(len(node.args))
        for position, arg in enumerate(node.args):
            self._store(arg, memory, position)
        return memory

    def _emit_fetch(self, node: Node) -> str:
        position = self._names[node.args[1]] if len(node.args) > 1 else node.detail
        return self._load(node.kind, self._names[node.args[0]], position)

    def _emit_host(self, node: Node) -> str:
        memory, (first, *others) = self._reserve(node.detail.width), (self._names[arg] for arg in node.args)
        second = others[0] if others else "null"
        self._lines.append(f"call void %host(i64 {len(self.host_calls)}, ptr {memory}, ptr {first}, ptr {second})")
        self.host_calls.append(node.detail)
        return memory

    def _by_lane(self, function: str, args: Sequence[Node]) -> str:
        """Call a scalar C function in a loop over the lanes."""
        memory = self._reserve(len(args))
        for position, arg in enumerate(args):
            self._store(arg, memory, position)
        sources = [self._at(memory, position) for position in range(len(args))]
        before, body, after, following = self._block, self._fresh(), self._fresh(), self._fresh()
        self._lines.append(f"br label %{body}")
        self._start(body)
        lane = self._let(f"phi i64 [0, %{before}], [%{following}, %{body}]")
        value = self._call(function, "double", [f"double {self._word('double', source, lane)}" for source in sources])
        self._lines.append(f"store double {value}, ptr {self._let(f'getelementptr double, ptr {memory}, i64 {lane}')}")
        self._lines.append(f"%{following} = add i64 {lane}, 1")
        more = self._let(f"icmp slt i64 %{following}, {self.lanes}")
        self._lines.append(f"br i1 {more}, label %{body}, label %{after}")
        self._start(after)
        return self._load("float", memory, 0)

    def _emit_libm(self, node: Node) -> str:
        return self._by_lane(node.detail, node.args)

    def _emit_libm_where(self, node: Node) -> str:
        rare, usual, *args = node.args
        before, slow, after, vector = self._block, self._fresh(), self._fresh(), self._types["float"]
        needed = self._any(self._typed(rare))
        self._lines.append(f"br i1 {needed}, label %{slow}, label %{after}, !prof !0")
        self._declarations.add('!0 = !{!"branch_weights", i32 1, i32 100000}')
        self._start(slow)
        exact = self._by_lane(node.detail, args)
        mended, last = self._let(f"select {self._typed(rare)}, {vector} {exact}, {self._typed(usual)}"), self._block
        self._lines.append(f"br label %{after}")
        self._start(after)
        return self._let(f"phi {vector} [{self._name(usual)}, %{before}], [{mended}, %{last}]")

    def _loop(self, loop: Loop) -> None:
        kept = [i for i, node in enumerate(loop.carried) if node in self.live]
        columns = [(column, node) for column, node in loop.columns if column in self.live]
        for column, _ in columns:
            self._names[column] = self._reserve(column.detail[2])
        trips = loop.trips and (str(loop.trips.detail) if loop.trips.op == "constant" else self._names[loop.trips])
        enter = self._let(f"icmp sgt i64 {trips}, 0") if trips else self._any(self._typed(loop.initial[0]))
        before, body, after = self._block, self._fresh(), self._fresh()
        self._lines.append(f"br i1 {enter}, label %{body}, label %{after}")
        self._start(body)
        head = len(self._lines)
        self._lines.append("")
        for node in (loop.counter, *loop.carried):
            self._names[node] = f"%{self._fresh()}"
        self._region(loop)
        counter = self._names[loop.counter]
        for column, node in columns:
            self._store(node, self._names[column], counter)
        count = self._let(f"add i64 {counter}, 1")
        again = self._let(f"icmp slt i64 {count}, {trips}") if trips else self._any(self._typed(loop.following[0]))
        wanted = self._let(f"icmp eq i8 {self._let('load volatile i8, ptr %cancelled')}, 0")
        self._lines.append(f"br i1 {self._let(f'and i1 {again}, {wanted}')}, label %{body}, label %{after}")
        phis = {
            i: f"phi {self._types[loop.initial[i].kind]} [{self._name(loop.initial[i])}, %{before}], "
            f"[{self._name(loop.following[i])}, %{self._block}]"
            for i in kept
        }
        first = f"{counter} = phi i64 [0, %{before}], [{count}, %{self._block}]"
        self._lines[head] = "\n".join([first, *(f"{self._names[loop.carried[i]]} = {phis[i]}" for i in kept)])
        self._start(after)
        for i in kept:
            self._names[loop.results[i]] = self._let(phis[i])
