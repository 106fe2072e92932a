"""Identifies a model's mathematics: for compiled code in memory and on disk, for a cluster's workers and for stores."""

import uuid
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax

from . import fingerprint_1
from .jaxpr_digest import Digester
from .tracing import Traced

# Stores say which scheme made their digest. To change the digest of any existing model, freeze the present scheme as
# fingerprint_1.py does the first, raise this number, and add the frozen one to `Fingerprint.stored`.
SCHEME = 2


@dataclass(frozen=True)
class Fingerprint:
    """Equal for two models only if they compute the same values and derivatives.

    `digest` is the same in every process. It tells the whole story unless the model has `opaque` parts, such as a
    callback, which can be compared within this process only.
    """

    digest: str
    opaque: tuple[Hashable, ...]
    first_scheme: Callable[[], str] = field(compare=False, repr=False)
    trace_mark: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False, repr=False)

    @property
    def portable(self) -> str | None:
        """The digest, if another process may take it for the whole model."""
        return None if self.opaque else self.digest

    def stored(self, scheme: int = SCHEME) -> dict[str, Any]:
        """What a store of that scheme holds of this model. With opaque parts, only this very trace will match it."""
        if scheme == 1:
            return {"mathematics": self.first_scheme()}
        return {"mathematics": self.digest, "scheme": SCHEME, **({"callback": self.trace_mark} if self.opaque else {})}

    def extended(self, detail: Any) -> "Fingerprint":
        """Of the same model with one more plain value that decides its results."""
        return Fingerprint(
            Digester().digest((self.digest, detail)),
            self.opaque,
            lambda: fingerprint_1.digest((self.first_scheme(), detail), []),
            self.trace_mark,
        )


def fingerprint(description: Any, functions: Iterable[Traced], order: Iterable[str] = ()) -> Fingerprint:
    """Of a model's traced functions, a `description` of it in plain values, and the `order` of its parameters.

    The first scheme reads the description and the functions too, so for the kinds of model that 0.1.0 had, both must
    stay as they were.
    """
    jaxprs, digester = [function.closed for function in functions], Digester()
    with jax.enable_x64(True):
        digest = digester.digest((description, tuple(order), jaxprs))
    return Fingerprint(digest, tuple(digester.opaque), lambda: fingerprint_1.digest(description, jaxprs))
