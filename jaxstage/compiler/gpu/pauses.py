"""The places at which a thread can pause, and what it must keep there.

A member may take hours, but a display's watchdog ends a launch after two seconds. So a thread whose time is up saves
what it still needs and returns, and the next launch takes it on from there. It can do so between two trips of a long
loop, or within a long routine or a procedure that has either.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ..graph import Loop, Node, Region, procedure_of
from ..plan import CodePlan
from ..routine import Routine

# A routine with more memory than this works on a matrix of over about 8 rows, and so may take milliseconds.
_SHORT_ROUTINE_SLOTS = 100
# A long routine pauses in its loops down to this depth. What lies deeper is a pass over the matrix at most.
_DEEPEST_IN_ROUTINE = 2


class Pause(NamedTuple):
    """A loop, or a call. Those within a loop have the next numbers, before any that follows it."""

    number: int  # from 1
    live: list[Node]  # the values of the enclosing region that are needed in it or after it


def is_long(routine: Routine) -> bool:
    return routine.slots > _SHORT_ROUTINE_SLOTS


def may_pause(plan: CodePlan, step: Node) -> bool:
    """Of a step of a kernel or of a procedure."""
    if procedure := procedure_of(step):
        return any(may_pause(plan, own) for own in plan.steps[procedure])
    return is_long(step.detail) if step.op == "call" else step.op == "loop" and not step.detail.is_brief


class Pauses:
    """Those of one function."""

    def __init__(self, plan: CodePlan, body: Region, in_long_routine: bool) -> None:
        self._plan, self._in_long_routine = plan, in_long_routine
        self._numbers: dict[Loop | Node, int] = {}
        self._number(body)
        self.within: dict[Region, dict[Loop | Node, Pause]] = {}  # the last first
        if self._numbers:
            self._needed(body)

    def _inner_loops(self, region: Region) -> Iterator[Loop]:
        return (step.detail for step in self._plan.steps[region] if step.op == "loop")

    def _pauses(self, step: Node) -> bool:
        if self._in_long_routine and step.op == "loop":
            return step.detail.depth <= _DEEPEST_IN_ROUTINE and any(self._inner_loops(step.detail))
        return may_pause(self._plan, step)

    def _number(self, region: Region) -> None:
        for step in filter(self._pauses, self._plan.steps[region]):
            self._numbers[_place(step)] = len(self._numbers) + 1
            if step.op == "loop":
                self._number(step.detail)

    def _needed(self, region: Region) -> dict[Node, None]:
        """The values that a region uses, in a fixed order. Going backwards, it notes those live at each pause."""
        needed = dict.fromkeys(self._needed_at_end(region) if isinstance(region, Loop) else ())
        self.within[region] = {}
        for step in reversed(self._plan.steps[region]):
            needed |= self._needed(step.detail) if step.op == "loop" else dict.fromkeys(step.args)
            if (place := _place(step)) in self._numbers:
                live = [node for node in needed if node.region is region and node.kind != "memory"]
                self.within[region][place] = Pause(self._numbers[place], live)
            if step.op == "loop":
                needed |= dict.fromkeys(step.detail.initial[i] for i in self._plan.carried(step.detail))
        return needed

    def _needed_at_end(self, loop: Loop) -> Iterator[Node]:
        yield loop.counter
        if loop.trips is not None:
            yield loop.trips
        yield from (loop.following[i] for i in self._plan.carried(loop))
        yield from (node for column, node in loop.columns if column in self._plan.uses)


def _place(step: Node) -> Loop | Node:
    return step.detail if step.op == "loop" else step
