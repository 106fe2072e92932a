"""Identifies a model's mathematics: for compiled code in memory and on disk, for a cluster's workers and for stores."""

import uuid
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax

from .jaxpr_digest import Digester
from .tracing import Traced


@dataclass(frozen=True)
class Fingerprint:
    """Equal for two models only if they compute the same values and derivatives.

    `digest` is the same in every process. It tells the whole story unless the model has `opaque` parts, such as a
    callback, which can be compared within this process only.
    """

    digest: str
    opaque: tuple[Hashable, ...]
    trace_mark: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False, repr=False)

    @property
    def portable(self) -> str | None:
        """The digest, if another process may take it for the whole model."""
        return None if self.opaque else self.digest

    def stored(self) -> dict[str, Any]:
        """What a store holds of this model. With opaque parts, only this very trace will match it."""
        return {"mathematics": self.digest, **({"callback": self.trace_mark} if self.opaque else {})}

    def extended(self, detail: Any) -> "Fingerprint":
        """Of the same model with one more plain value that decides its results."""
        return Fingerprint(Digester().digest((self.digest, detail)), self.opaque, self.trace_mark)


def fingerprint(description: Any, functions: Iterable[Traced], order: Iterable[str] = ()) -> Fingerprint:
    """Of a model's traced functions, a `description` of it in plain values, and the `order` of its parameters."""
    jaxprs, digester = [function.closed for function in functions], Digester()
    with jax.enable_x64(True):
        digest = digester.digest((description, tuple(order), jaxprs))
    return Fingerprint(digest, tuple(digester.opaque))
