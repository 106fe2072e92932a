"""Decides the long-run regime of each member of a batch, in rounds. Only the undecided go on to the next."""

from .rounds import decide_regimes
from .verdicts import Verdicts

__all__ = ["Verdicts", "decide_regimes"]
