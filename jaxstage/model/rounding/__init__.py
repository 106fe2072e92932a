"""Finds where cancellation could spoil a user's formula, mends it there, and bounds the error of what is left.

`formula` lays a jaxpr out as a graph, and `probe` evaluates that near each point where something vanishes. From this
`sites` lists what can lose its digits, and `mending` evaluates those in another form. What it cannot mend it marks as
*doubtful*, and `bound` carries the rounding error of such values to the results. Most formulas have no sites at all.
"""

from .bound import WORST_ERROR, doubts, unless_spoilt
from .mending import Mended

__all__ = ["WORST_ERROR", "Mended", "doubts", "unless_spoilt"]
