"""The processor time of a first answer with an empty cache, beyond the imports, as a multiple of those."""

import subprocess
from typing import Any

import jax.numpy as jnp

import jaxstage as js
from jaxstage.model.base import Model

from .timing import in_new_process, measured


def predator() -> Model:
    """The README's."""

    @js.ode(state=dict(R=1, J=0.2, A=0.2), params=dict(K=5, mu=0.1))
    def model(t: Any, y: Any, p: Any) -> dict[str, Any]:
        fed = y.R / (1 + y.R)
        return dict(
            R=y.R * (1 - y.R / p.K) - fed * (y.J + y.A),
            J=fed * y.A - (0.5 * fed + p.mu) * y.J,
            A=0.5 * fed * y.J - p.mu * y.A,
        )

    return model


def grazers(stages: int) -> Model:
    """A seasonal resource and some stages of its grazer, whose adults are harvested once a year."""
    harvest = js.every(1.0, lambda t, y, p: dict(A=0.8 * y.A), first=0.5)

    @js.ode(state=dict(R=1.0, J=jnp.full(stages - 1, 0.1), A=0.1), params=dict(mu=0.2), events=[harvest], period=1)
    def model(t: Any, y: Any, p: Any) -> dict[str, Any]:
        fed = 4 * y.R / (1 + y.R)
        maturing = stages * fed * y.J / 2
        return dict(
            R=3 * (2 + jnp.sin(2 * jnp.pi * t) - y.R) - fed * (y.J.sum() + y.A),
            J=jnp.append(fed * y.A, maturing[:-1]) - maturing - p.mu * y.J,
            A=maturing[-1] - p.mu * y.A,
        )

    return model


MODELS = {
    "the README's predator": "predator()",
    "seasons and a harvest, 6 states": "grazers(5)",
    "seasons and a harvest, 12 states": "grazers(11)",
}
QUESTIONS = {
    "simulate": "js.simulate(model, t=200)",
    "equilibrium": "js.equilibrium(model)",
    "attractor": "js.attractor(model)",
    "sensitivity": "js.sensitivity(model, wrt='mu')",
    "sensitivity on the attractor": "js.sensitivity(model, wrt='mu', on='attractor')",
    "continuation": "js.continuation(model, along='mu', span=(0.1, 0.5))",
}
_PROGRAM = """
from benchmarks.first_answers import grazers, predator
began = time.process_time()
model = {model}
assert ({question}).status == "ok"
answer = time.process_time() - began, IMPORTS
"""
_PATIENCE_SECONDS = 120
_IMPORTS = "import time, jax, xarray\nIMPORTS = time.process_time()\n"


def run() -> None:
    print(
        "A first answer for one parameter set, in processor time beyond the imports, against importing JAX and xarray"
    )
    for name, model in MODELS.items():
        for verb, question in QUESTIONS.items():
            program = _PROGRAM.format(model=model, question=question)
            try:
                own, imports = in_new_process(program, before=_IMPORTS, timeout=_PATIENCE_SECONDS)
            except subprocess.TimeoutExpired:
                print(f"  {name}: {verb} had no answer after {_PATIENCE_SECONDS} s")
            else:
                measured(f"{name}: {verb}", own / imports, "×", f"{own:.3g} s; the imports take {imports:.3g} s")
