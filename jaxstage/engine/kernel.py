"""What the engine runs: a function of one member, with its static arguments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Kernel:
    """`function(*static, *member)`. Equal kernels share their compiled code.

    A kernel that is run with items is a stream. Its function returns `(carry, step, finish)`;
    `step(carry, item)` returns the next carry and a row, and `finish(carry)` the last results.
    The number of items is free to change without compiling again.
    """

    function: Callable[..., Any]
    static: tuple[Any, ...] = ()
    block: int = 512  # the members that the xla back end takes together on a CPU
    xla_only: str = ""  # the reason, if the fused back end is not to be tried
    reciprocals: bool = False  # whether a loop may multiply by 1 / c for dividing by c, which costs an ulp
    solver: str = ""  # the name of the stepper that it uses, for a result's attributes

    def __call__(self, *member: Any) -> Any:
        return self.function(*self.static, *member)
