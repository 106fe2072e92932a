"""The cuda back end: its kernels' registers on any machine, and its speed where there is a GPU."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jaxstage as js
from jaxstage.engine import cuda, fused, runner

from . import card, ptxas
from .ode_models import MODEL_ONE, OTHERS, WITH_EXP


def _ptx_of_largest_kernel(call: Callable[[], Any]) -> str:
    """Of those that the call compiles."""
    runner._programs.clear()
    call()
    programs = [(key[1], program) for key, program in runner._programs.items() if key[0] == "fused"]
    with runner._our_settings():
        kernels = [fused.gpu_kernel(signature, program.limit) for signature, program in programs]
    return max((kernel.ptx for kernel in kernels), key=len)


def _registers() -> None:
    catalog = js.catalog
    calls = {work.title: partial(js.simulate, work.model, t=1) for work in (MODEL_ONE, WITH_EXP, *OTHERS)}
    calls |= {
        "Model I, implicit": partial(js.simulate, MODEL_ONE.model, t=1, solver="implicit"),
        "Model I, attractor": partial(js.attractor, catalog.revilla_fecundity),
        "pulsed_stock": partial(js.simulate, catalog.pulsed_stock, t=1),
        "cushing_li_size, a map": partial(js.simulate, catalog.cushing_li_size, t=1),
        "de Roos's equilibrium with d/dmu": partial(js.sensitivity, catalog.deroos_maintenance, wrt="mu"),
        "deroos_stages(20), equilibrium": partial(js.equilibrium, catalog.deroos_stages(20)),
    }
    print(f"Registers and spilled bytes, by ptxas for {', '.join(ptxas.ARCHITECTURES)}")
    for title, call in calls.items():
        ptx = _ptx_of_largest_kernel(call)
        usages = [ptxas.assemble(ptx, architecture) for architecture in ptxas.ARCHITECTURES]
        print(f"  {title:<58}" + "".join(f"{registers:>6}{spilled:>7}" for registers, spilled in usages), flush=True)


def run() -> None:
    if ptxas.program() is not None:
        _registers()
    census = cuda.local_gpus()
    if not census.gpus:
        print(f"No GPU is timed: {census.absence or '; '.join(census.faults)}.")
        return
    if card.main([]):
        sys.exit(1)
