"""A kernel for a CPU: a loop over blocks of members, with one member in each lane of a vector.

Code of one lane is the quick tier's, and counts its work. See `program.py`.
"""

from .assembly import Module
from .emit import MEMORIES, Callees, Function, Trip
from .graph import Loop, Node, Procedure, Region, procedure_of
from .plan import CodePlan, plan_of
from .routine import Routine

_KERNEL = (
    "void @kernel(ptr noalias %inputs, ptr noalias %strides, i64 %blocks, ptr noalias %outputs, ptr noalias %rows, "
    "ptr noalias %items, i64 %length, ptr noalias %scratch, ptr %cancelled)"
)
# Without an aligned stack, each spilled vector would straddle two cache lines.
_ATTRIBUTES = 'nounwind alignstack=64 "stackrealign" "prefer-vector-width"="512" "min-legal-vector-width"="512"'


def emit(plan: CodePlan, lanes: int) -> str:
    """A module with the kernel, and the functions that it calls."""
    kernel = (_VectorFunction if lanes > 1 else _MeteredFunction)(Module(lanes, _ATTRIBUTES), plan, Callees())
    kernel.write_kernel()
    kernel.write_callees()
    return kernel.module.text


class _VectorFunction(Function):
    def write_kernel(self) -> None:
        self.jump("next_block")
        self.start("next_block")
        head = len(self.lines)
        self.region(self._plan.root)
        count = self.let("add i64 %block, 1")
        self.lines.insert(head, f"%block = phi i64 [0, %entry], [{count}, %{self.block}]")
        self.leave_if(self._goes_on(self.let(f"icmp slt i64 {count}, %blocks"), self._plan.root), "next_block")
        self.define(_KERNEL)

    def _goes_on(self, has_more: str, region: Region) -> str:
        """Whether to go through a region again."""
        return has_more

    def _for_plan(self, plan: CodePlan) -> Function:
        return type(self)(self.module, plan, self._callees)

    def _write_routine(self, routine: Routine, name: str) -> None:
        function = self._for_plan(plan_of(routine.stores))
        function.region(routine.graph.root)
        arguments = ", ".join(f"ptr noalias %argument{i}" for i in range(routine.arguments))
        function.define(f"internal void @{name}({arguments})")

    def _write_procedure(self, procedure: Procedure, name: str) -> None:
        function = self._for_plan(self._plan)
        function.region(procedure)
        function.define(f"internal void @{name}({MEMORIES}, ptr noalias %scratch, ptr %cancelled)")

    def _call_routine(self, node: Node) -> None:
        more = ("ptr %scratch", "ptr %cancelled") if procedure_of(node) else ()
        self.do(f"call void {self._called(node, *more)}")

    def _emit_input(self, node: Node) -> str:
        which = self._name(node.args[0])
        position = self.let(f"mul i64 %block, {self.word('i64', '%strides', which)}")
        return self.load("float", self.word("ptr", "%inputs", which), position)

    def _hand_back(self, value: Node, memory: str, line: str) -> str:
        start = self.let(f"mul i64 %blocks, {line}")
        self.store(self._typed(value), memory, self.let(f"add i64 {start}, %block"))
        return ""

    def _before_next_trip(self, loop: Loop, trip: Trip) -> Trip:
        """A long loop ends once the scan is cancelled."""
        if loop.is_brief:
            return trip
        wanted = self.let(f"icmp eq i8 {self.let('load volatile i8, ptr %cancelled')}, 0")
        return trip._replace(happens=self._goes_on(self.let(f"and i1 {trip.happens}, {wanted}"), loop))


class _MeteredFunction(_VectorFunction):
    """It stops once it has used up a number of operations, the *fuel*, which lies in the slot after the plan's own.

    The slot after that holds the fuel that is added for each further member.
    """

    def _goes_on(self, has_more: str, region: Region) -> str:
        place, work = self._plan.slots, self.module.constant(self._plan.work(region), "float")
        fuel = self.let(f"fsub double {self.load('float', '%scratch', place)}, {work}")
        has_fuel = self.let(f"fcmp ogt double {fuel}, 0.0")
        if region is self._plan.root:
            refilled = self.let(f"fadd double {fuel}, {self.load('float', '%scratch', place + 1)}")
            fuel = self.let(f"select i1 {has_fuel}, double {refilled}, double {fuel}")
        self.store(f"double {fuel}", "%scratch", place)
        return self.let(f"and i1 {has_more}, {has_fuel}")
