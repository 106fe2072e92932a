"""The text of an LLVM module, in which a value is a vector with one member a lane, or with one lane a scalar."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .graph import Kind, Listing

SCALAR_TYPES = {"float": "double", "int": "i64", "bool": "i1", "index": "i64", "memory": "ptr"}


def literal(value: Any, kind: Kind) -> str:
    """One scalar, exactly."""
    return f"0x{np.float64(value).view('u8'):016X}" if kind == "float" else str(value).lower()


class Module:
    """Functions, with the declarations and the constants that they share."""

    def __init__(self, lanes: int, attributes: str) -> None:
        self.lanes, self._attributes = lanes, attributes
        self.types = {kind: self.across_lanes(name) for kind, name in SCALAR_TYPES.items()}
        self.types.update(index="i64", memory="ptr")
        self.declarations: set[str] = set()
        self.functions: list[str] = []
        self._lists: dict[str, str] = {}
        self._listings: dict[Listing, str] = {}

    def across_lanes(self, scalar_type: str) -> str:
        return f"<{self.lanes} x {scalar_type}>" if self.lanes > 1 else scalar_type

    def overload(self, kind: Kind) -> str:
        """The type as the name of an intrinsic spells it."""
        return f"v{self.lanes}" * (self.lanes > 1 and kind != "index") + ("f64" if kind == "float" else "i64")

    def constant(self, value: Any, kind: Kind) -> str:
        text = literal(value, kind)
        return text if kind == "index" or self.lanes == 1 else f"splat ({SCALAR_TYPES[kind]} {text})"

    def constant_list(self, values: Sequence[Any], kind: Kind) -> str:
        """The address of a list of scalars."""
        if isinstance(values, Listing) and values in self._listings:
            return self._listings[values]
        scalar = SCALAR_TYPES[kind]
        entries = ", ".join(f"{scalar} {literal(value, kind)}" for value in values)
        name = self._lists.setdefault(f"[{len(values)} x {scalar}] [{entries}]", f"@list{len(self._lists)}")
        return self._listings.setdefault(values, name) if isinstance(values, Listing) else name

    @property
    def text(self) -> str:
        lists = [f"{name} = private constant {entries}" for entries, name in self._lists.items()]
        attributes = f"attributes #0 = {{ {self._attributes} }}"
        return "\n".join([*sorted(self.declarations), *lists, *self.functions, attributes])


class Writer:
    """The body of one function. Values are passed as their names; a "typed" one has its type in front."""

    def __init__(self, module: Module) -> None:
        self.module, self.lanes, self.types = module, module.lanes, module.types
        self.lines: list[str] = []
        self._count = 0
        self.start("entry")

    def define(self, signature: str, returned: str = "void") -> None:
        """End the body, and add the function to the module."""
        self.module.functions.append("\n".join([f"define {signature} #0 {{", *self.lines, f"ret {returned}", "}"]))

    def fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = f"%{self.fresh()}"
        self.do(f"{name} = {instruction}")
        return name

    def start(self, block: str) -> None:
        self.block = block
        self.do(f"{block}:")

    def jump(self, block: str) -> None:
        self.do(f"br label %{block}")

    def leave_if(self, condition: str, block: str) -> None:
        """Go to a block if the condition holds, and otherwise carry on."""
        onward = self.fresh()
        self.do(f"br i1 {condition}, label %{block}, label %{onward}")
        self.start(onward)

    def call(self, function: str, returns: str, typed: Sequence[str]) -> str:
        """Call one of LLVM's intrinsics."""
        types = ", ".join(arg[: arg.index(">") + 1] if arg[0] == "<" else arg.split()[0] for arg in typed)
        self.module.declarations.add(f"declare {returns} @{function}({types})")
        return self.let(f"call {returns} @{function}({', '.join(typed)})")

    def any_lane(self, mask: str) -> str:
        if self.lanes == 1:
            return mask
        bits = self.let(f"bitcast {self.types['bool']} {mask} to i{self.lanes}")
        return self.let(f"icmp ne i{self.lanes} {bits}, 0")

    def spread(self, scalar: str, kind: Kind) -> str:
        """A scalar in every lane."""
        if self.lanes == 1:
            return scalar
        vector = self.types[kind]
        first = self.let(f"insertelement {vector} poison, {SCALAR_TYPES[kind]} {scalar}, i32 0")
        return self.let(f"shufflevector {vector} {first}, {vector} poison, <{self.lanes} x i32> zeroinitializer")

    def word(self, scalar_type: str, memory: str, position: int | str) -> str:
        """Load one scalar from a list of them."""
        address = self.let(f"getelementptr {scalar_type}, ptr {memory}, i64 {position}")
        return self.let(f"load {scalar_type}, ptr {address}" + ", align 8" * (scalar_type != "i1"))

    def slot(self, memory: str, position: int | str) -> str:
        """The address of a slot, which has 64 bits for each lane."""
        return self.let(f"getelementptr {self.types['float']}, ptr {memory}, i64 {position}")

    def load(self, kind: Kind, memory: str, position: int | str) -> str:
        return self.let(f"load {self.types[kind]}, ptr {self.slot(memory, position)}, align 8")

    def store(self, typed: str, memory: str, position: int | str) -> None:
        self.do(f"store {typed}, ptr {self.slot(memory, position)}, align 8")

    def gather(self, kind: Kind, memory: str, positions: str) -> str:
        """Load each lane's float or integer from a slot of its own choice."""
        if self.lanes == 1:
            return self.load(kind, memory, positions)
        integers = self.types["int"]
        lanes = ", ".join(f"i64 {lane}" for lane in range(self.lanes))
        starts = self.let(f"mul {integers} {positions}, splat (i64 {self.lanes})")
        return self.words(kind, memory, self.let(f"add {integers} {starts}, <{lanes}>"))

    def words(self, kind: Kind, memory: str, positions: str) -> str:
        """Load each lane's own choice from one list of scalars."""
        if self.lanes == 1:
            return self.word(self.types[kind], memory, positions)
        integers, addresses = self.types["int"], f"<{self.lanes} x ptr>"
        sources = self.let(f"getelementptr i64, ptr {memory}, {integers} {positions}")
        name = f"llvm.masked.gather.{self.module.overload(kind)}.v{self.lanes}p0"
        everywhere, unused = f"{self.types['bool']} splat (i1 true)", f"{self.types[kind]} poison"
        return self.call(name, self.types[kind], [f"{addresses} {sources}", "i32 8", everywhere, unused])
