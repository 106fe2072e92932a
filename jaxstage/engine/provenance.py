"""Which back ends and solvers did a scan's work, as a result's attributes say it."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field

from .. import errors
from .cuda import GPU_FAULT
from .fused import REFUSED

_AND, _ALSO = "+", "; "
_told: set[tuple[str, str]] = set()  # each model that has gone to xla unasked, by its name, with the reason


@dataclass
class Provenance:
    backends: set[str] = field(default_factory=set)
    reasons: set[str] = field(default_factory=set)  # why a kernel did not run on the back end of first choice
    solvers: set[str] = field(default_factory=set)

    @staticmethod
    def of(attrs: Mapping[str, object]) -> "Provenance":
        """What a store's attributes say of the chunks that it has already."""

        def listed(name: str, separator: str) -> set[str]:
            return set(filter(None, str(attrs.get(name, "")).split(separator)))

        return Provenance(listed("backend", _AND), listed("backend_reason", _ALSO), listed("solver", _AND))

    def note(self, backend: str, reason: str, solver: str) -> None:
        """One kernel has run. It may have no reason to give, and no solver."""
        self.include(Provenance({backend}, {reason} - {""}, {solver} - {""}))

    def include(self, other: "Provenance") -> None:
        self.backends |= other.backends
        self.reasons |= other.reasons
        self.solvers |= other.solvers

    def warn_of_faults(self, model: str = "") -> None:
        """A GPU's fault is told each time, and the use of xla once. That is no warning if no change could avoid it."""
        for reason in sorted(self.reasons):
            sentence = f"{reason[0].upper()}{reason[1:]}."
            if reason.startswith(GPU_FAULT):
                errors.warn(f"{sentence} The results are sound. Run `jaxstage check` to test it.")
            elif (model, reason) not in _told:
                if reason.startswith(REFUSED):
                    errors.warn(
                        f"{sentence} It runs on xla, which is as accurate but many times slower. "
                        "Give backend='xla' to choose that without this warning."
                    )
                else:
                    logging.getLogger("jaxstage").warning(f"{sentence} That back end is slower than the usual one.")
                _told.add((model, reason))

    def attributes(self) -> dict[str, str]:
        attrs = dict(backend=_AND.join(sorted(self.backends)), backend_reason=_ALSO.join(sorted(self.reasons)))
        return attrs | dict(solver=_AND.join(sorted(self.solvers))) if self.solvers else attrs
