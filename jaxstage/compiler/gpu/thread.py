"""The LLVM assembly of one thread, which computes one member and can pause. See `pauses.py`.

Scratch memory is laid out as for a vector of 32 lanes, one such for each warp. So a warp reads and writes whole lines
of the cache, and a slot's distance from the first is a constant.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

from ..assembly import Module
from ..emit import MEMORIES, Callees, Function, Trip
from ..graph import Loop, Node, Procedure, Region, procedure_of
from ..plan import CodePlan, plan_of
from ..routine import Routine
from .pauses import Pause, Pauses, is_long

WARP = 32
# The kernel's parameters in order, each of 64 bits.
PARAMETERS = {
    "inputs": "ptr",
    "places": "ptr",  # for each input, its first position in `inputs`, and 1 if members have their own or else 0
    "items": "ptr",
    "length": "i64",  # the number of items
    "outputs": "ptr",
    "rows": "ptr",
    "count": "i64",  # of members
    "width": "i64",  # of a line of results
    "memory": "ptr",  # all threads' scratch
    "slots": "i64",  # of each thread there
    "cycles": "i64",  # of the multiprocessor's clock, after which a thread pauses
    "launch": "i64",  # its number for these members, from 1
    "unfinished": "ptr",  # where a thread that pauses writes that number
}
_FINISHED = -1  # in place of the number of a pause


class Assembly(NamedTuple):
    text: str
    slots: int  # of scratch memory, for each thread


def emit(plan: CodePlan) -> Assembly:
    """A module with the kernel, and the functions that it calls."""
    kept = _Kept(plan.slots)
    kernel = _ThreadFunction(Module(1, "nounwind"), plan, Callees(), kept, plan.root)
    kernel.write_kernel()
    kernel.write_callees()
    return Assembly(kernel.module.text, kept.end)


class _Kept:
    """The slots, after the plan's own, in which a paused thread keeps its values."""

    def __init__(self, first: int) -> None:
        self.end = first
        self._places: dict[Hashable, int] = {}

    def place(self, owner: Hashable) -> int:
        if owner not in self._places:
            self._places[owner] = self.end
            self.end += 1
        return self._places[owner]


class _ThreadFunction(Function):
    """Each pause n has two blocks. `keep{n}` saves its live values, and goes on to that of the enclosing pause.
    `resume{n}` loads them, and is reached from the start of its region while `%pause` holds n or a pause within it.
    """

    def __init__(
        self, module: Module, plan: CodePlan, callees: Callees, kept: _Kept, body: Region, in_long_routine: bool = False
    ) -> None:
        super().__init__(module, plan, callees)
        self._kept, self._body, self._pauses = kept, body, Pauses(plan, body, in_long_routine)
        self._enclosing: dict[Region, str] = {body: "paused"}  # the block that saves what lies outside a region

    def _for_plan(self, plan: CodePlan) -> Function:
        return _ThreadFunction(self.module, plan, self._callees, self._kept, plan.root)

    # The beginnings and ends of functions

    def write_kernel(self) -> None:
        self.do("%pause = alloca i64")
        thread, block, block_size = map(self._register, ("tid.x", "ctaid.x", "ntid.x"))
        self.do(f"%member = add i64 {self.let(f'mul i64 {block}, {block_size}')}, {thread}")
        self.leave_if(self.let("icmp uge i64 %member, %count"), "leave")
        lane = self.let(f"and i64 %member, {WARP - 1}")
        warp_start = self.let(f"mul i64 {self.let(f'sub i64 %member, {lane}')}, %slots")
        self.do(f"%scratch = getelementptr double, ptr %memory, i64 {self.let(f'add i64 {warp_start}, {lane}')}")
        pause = self._take_up(self.let("icmp ne i64 %launch, 1"))
        self.leave_if(self.let(f"icmp eq i64 {pause}, {_FINISHED}"), "leave")
        self.do(f"%deadline = add i64 {self._clock()}, %cycles")
        self.region(self._plan.root)
        self._note_pause(_FINISHED)
        self.jump("leave")
        self.start("paused")
        self.do("store i64 %launch, ptr %unfinished, align 8")
        self.jump("leave")
        self.start("leave")
        parameters = (f"{kind}{' noalias' * (kind == 'ptr')} %{name}" for name, kind in PARAMETERS.items())
        self.define(f"ptx_kernel void @kernel({', '.join(parameters)})")

    def _write_routine(self, routine: Routine, name: str) -> None:
        plan = plan_of(routine.stores)
        function = _ThreadFunction(self.module, plan, self._callees, self._kept, plan.root, is_long(routine))
        arguments = ", ".join(f"ptr noalias %argument{i}" for i in range(routine.arguments))
        function._write_callee(name, arguments + ", ptr %scratch" * is_long(routine), is_long(routine))

    def _write_procedure(self, procedure: Procedure, name: str) -> None:
        function = _ThreadFunction(self.module, self._plan, self._callees, self._kept, procedure)
        function._write_callee(name, f"{MEMORIES}, ptr %scratch", bool(function._pauses.within))

    def _write_callee(self, name: str, arguments: str, can_pause: bool) -> None:
        """One that can pause returns whether it has."""
        if not can_pause:
            self.region(self._body)
            self.define(f"internal void @{name}({arguments})")
            return
        self.do("%pause = alloca i64")
        self._take_up("%resumes")
        self.region(self._body)
        self.do("ret i1 false")
        self.start("paused")
        self.define(f"internal i1 @{name}({arguments}, i64 %deadline, i1 %resumes)", "i1 true")

    def _register(self, name: str) -> str:
        return self.let(f"zext i32 {self.call(f'llvm.nvvm.read.ptx.sreg.{name}', 'i32', [])} to i64")

    def _clock(self) -> str:
        return self.call("llvm.nvvm.read.ptx.sreg.clock64", "i64", [])

    # Memory

    def slot(self, memory: str, position: int | str) -> str:
        return self.let(f"getelementptr [{WARP} x double], ptr {memory}, i64 {position}")

    def _emit_input(self, node: Node) -> str:
        pair = self.let(f"getelementptr [2 x i64], ptr %places, i64 {self._name(node.args[0])}")
        start, stride = self.word("i64", pair, 0), self.word("i64", pair, 1)
        position = self.let(f"add i64 {start}, {self.let(f'mul i64 %member, {stride}')}")
        return self.word(self.types["float"], "%inputs", position)

    def _hand_back(self, value: Node, memory: str, line: str) -> str:
        position = self.let(f"add i64 {self.let(f'mul i64 %width, {line}')}, %member")
        address = self.let(f"getelementptr double, ptr {memory}, i64 {position}")
        self.do(f"store {self._typed(value)}, ptr {address}, align 8")
        return ""

    # Pausing

    def _save(self, node: Node, name: str) -> None:
        self.store(f"{self.types[node.kind]} {name}", "%scratch", self._kept.place(node))

    def _restored(self, node: Node) -> str:
        return self.load(node.kind, "%scratch", self._kept.place(node))

    def _note_pause(self, number: int) -> None:
        self.store(f"i64 {number}", "%scratch", self._kept.place(self._body))

    def _take_up(self, resumes: str) -> str:
        """The number of the pause to go on from, or 0."""
        noted = self.load("index", "%scratch", self._kept.place(self._body))
        number = self.let(f"select i1 {resumes}, i64 {noted}, i64 0")
        self.do(f"store i64 {number}, ptr %pause")
        return number

    def _pause_at(self, place: Loop | Node) -> Pause | None:
        region = place.parent if isinstance(place, Loop) else place.region
        return self._pauses.within.get(region, {}).get(place)

    def region(self, region: Region) -> None:
        for pause in self._pauses.within.get(region, {}).values():
            number = self.let("load i64, ptr %pause")
            self.leave_if(self.let(f"icmp sge i64 {number}, {pause.number}"), f"resume{pause.number}")
        super().region(region)

    def _rejoin(
        self, pause: Pause, region: Region, flag: str, carried: list[tuple[Node, str]]
    ) -> tuple[str, list[str]]:
        """Write a pause's two blocks. Returns the flag, made true if the thread resumes, and the carried values."""
        for node in pause.live:
            if node in self._plan.places:  # it is in scratch memory already, and from now on is loaded from there
                self._names.pop(node, None)
        live = [node for node in pause.live if node in self._names]
        pairs = [*((node, self._names[node]) for node in live), *carried]
        usual, resumed, joined, onward = self.block, f"resume{pause.number}", self.fresh(), self.fresh()
        self.jump(joined)

        self.start(resumed)
        restored = [self._restored(node) for node, _ in pairs]
        number = self.let("load i64, ptr %pause")
        has_arrived = self.let(f"icmp eq i64 {number}, {pause.number}")
        self.do(f"store i64 {self.let(f'select i1 {has_arrived}, i64 0, i64 {number}')}, ptr %pause")
        self.jump(joined)

        self.start(joined)
        flag = self.let(f"phi i1 [{flag}, %{usual}], [true, %{resumed}]")
        names = [
            self.let(f"phi {self.types[node.kind]} [{computed}, %{usual}], [{loaded}, %{resumed}]")
            for (node, computed), loaded in zip(pairs, restored)
        ]
        self._names.update(zip(live, names))
        self.jump(onward)

        self.start(f"keep{pause.number}")
        for node in live:
            self._save(node, self._names[node])
        self.jump(self._enclosing[region])
        self.start(onward)
        return flag, names[len(live) :]

    def _pause_if(self, condition: str, pause: Pause, carried: list[tuple[Node, str]]) -> None:
        pausing, onward = self.fresh(), self.fresh()
        self.do(f"br i1 {condition}, label %{pausing}, label %{onward}")
        self.start(pausing)
        self._note_pause(pause.number)
        for node, name in carried:
            self._save(node, name)
        self.jump(f"keep{pause.number}")
        self.start(onward)

    def _carried_into(self, loop: Loop, trip: Trip) -> list[tuple[Node, str]]:
        return [(loop.counter, trip.number), *zip((loop.carried[i] for i in self._plan.carried(loop)), trip.carried)]

    def _before_first_trip(self, loop: Loop, trip: Trip) -> Trip:
        if (pause := self._pause_at(loop)) is None:
            return trip
        self._enclosing[loop] = f"keep{pause.number}"
        happens, (number, *carried) = self._rejoin(pause, loop.parent, trip.happens, self._carried_into(loop, trip))
        return Trip(happens, number, carried)

    def _before_next_trip(self, loop: Loop, trip: Trip) -> Trip:
        if (pause := self._pause_at(loop)) is not None:
            is_late = self.let(f"icmp sgt i64 {self._clock()}, %deadline")
            self._pause_if(self.let(f"and i1 {trip.happens}, {is_late}"), pause, self._carried_into(loop, trip))
        return trip

    def _call_routine(self, node: Node) -> None:
        if (pause := self._pause_at(node)) is None:
            self.do(f"call void {self._called(node, *['ptr %scratch'] * bool(procedure_of(node)))}")
            return
        resumes, _ = self._rejoin(pause, node.region, "false", [])
        called = self._called(node, "ptr %scratch", "i64 %deadline", f"i1 {resumes}")
        self._pause_if(self.let(f"call i1 {called}"), pause, [])
