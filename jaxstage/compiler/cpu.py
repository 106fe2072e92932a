"""A kernel for a CPU: a loop over blocks of members, with one member in each lane of a vector."""

from .assembly import Module
from .emit import Callees, Function, Trip
from .graph import Loop, Node
from .plan import CodePlan
from .routine import Routine

_KERNEL = (
    "void @kernel(ptr noalias %inputs, ptr noalias %strides, i64 %blocks, ptr noalias %outputs, ptr noalias %rows, "
    "ptr noalias %items, i64 %length, ptr noalias %scratch, ptr %cancelled)"
)
# Without an aligned stack, each spilled vector would straddle two cache lines.
_ATTRIBUTES = 'nounwind alignstack=64 "stackrealign" "prefer-vector-width"="512" "min-legal-vector-width"="512"'


def emit(plan: CodePlan, lanes: int) -> str:
    """A module with the kernel, and the functions that it calls."""
    kernel = _VectorFunction(Module(lanes, _ATTRIBUTES), plan, Callees())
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
        self.leave_if(self.let(f"icmp slt i64 {count}, %blocks"), "next_block")
        self.define(_KERNEL)

    def _for_plan(self, plan: CodePlan) -> Function:
        return _VectorFunction(self.module, plan, self._callees)

    def _write_routine(self, routine: Routine, name: str) -> None:
        function = self._for_plan(CodePlan(routine.stores, routine.graph.root, may_roll=False))
        function.region(routine.graph.root)
        arguments = ", ".join(f"ptr noalias %argument{i}" for i in range(routine.arguments))
        function.define(f"internal void @{name}({arguments})")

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
        return trip._replace(happens=self.let(f"and i1 {trip.happens}, {wanted}"))
