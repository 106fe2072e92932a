"""Refuses a model that draws from NumPy's or Python's random numbers.

A model is traced once, so its draw would be made once, and serve every member at every time. Two traces cannot be
relied on to show that, since a coin may fall twice alike. So the generators themselves are watched while it is traced.
"""

import gc
import pickle
import random
import sys
import time
import warnings
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import FrameType
from typing import Any

import numpy as np

# A generator is the model's if it moves in each of so many traces, and rests between them. Others are another thread's.
_CONFIRMATIONS = 3
# Where a fresh seed may have gone unused, so many traces are compared. They miss a fair coin once in 2³¹ times.
_COMPARED = 32
_REFUSAL = (
    "The model draws random numbers from NumPy, SciPy or Python, or gives other numbers each time for another reason. "
    "Its functions are run only once, so one draw would serve every parameter set at every time. Make the draws "
    "beforehand. For a value that differs among runs, give them as js.table(r=draws). For one that changes in time, "
    "write model.replace(r=js.driver(times, draws, between='step'))."
)


def check_draws_nothing(digest_of_a_trace: Callable[[], Hashable]) -> None:
    """For functions that have run before, so that a generator which they seed is already where they leave it."""
    requests: list[bool] = []  # for a fresh seed: whether each is sure to be used

    def note_request(frame: FrameType, event: str, _: object) -> None:
        if event == "call" and _takes_a_fresh_seed(frame) and (caller := frame.f_back) is not None:
            # RandomState(0) takes one and throws it away, as do a copy and SciPy's unscrambled sequences.
            is_library = caller.f_globals.get("__name__", "").startswith(("numpy.", "scipy."))
            requests.append(not is_library and "RandomState" not in caller.f_code.co_names)

    # A thread has a profiler of its own, so the user's is left alone.
    with ThreadPoolExecutor(1) as thread, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first trace has given them

        def trace() -> Hashable:
            return thread.submit(digest_of_a_trace).result()

        thread.submit(sys.setprofile, note_request)
        first, moved = _moved_by(trace, _generators())
        thread.submit(sys.setprofile, None)
        others = (trace() for _ in range(_COMPARED if requests else 1))
        if any(requests) or _draws_from(moved, trace) or any(other != first for other in others):
            raise ValueError(_REFUSAL)


def _takes_a_fresh_seed(frame: FrameType) -> bool:
    """NumPy seeds a generator through SystemRandom, if it is given no seed."""
    if frame.f_code is random.Random.seed.__code__:
        return frame.f_locals["a"] is None
    return frame.f_code in (random.SystemRandom.getrandbits.__code__, random.SystemRandom.random.__code__)


def _generators() -> list[Any]:
    """All in the process, the global ones among them. A RandomState keeps a spare normal draw beside its bits."""
    kinds = np.random.BitGenerator, np.random.RandomState, np.random.SeedSequence, random.Random
    return [x for x in gc.get_objects() if issubclass(type(x), kinds) and not isinstance(x, random.SystemRandom)]


def _moved_by(action: Callable[[], Any], generators: list[Any]) -> tuple[Any, list[Any]]:
    """What the action returns, and the generators whose states change meanwhile."""
    before = list(map(pickle.dumps, generators))
    return action(), [own for own, state in zip(generators, before) if pickle.dumps(own) != state]


def _draws_from(suspects: list[Any], trace: Callable[[], Hashable]) -> bool:
    for _ in range(_CONFIRMATIONS):
        if not suspects:
            break
        began = time.perf_counter()
        _, suspects = _moved_by(trace, suspects)
        _, restless = _moved_by(partial(time.sleep, time.perf_counter() - began), suspects)
        suspects = [own for own in suspects if own not in restless]
    return bool(suspects)
