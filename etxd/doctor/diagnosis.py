"""One finding. Its fields and its codes are public: add to them, never change them."""

from dataclasses import asdict, dataclass
from typing import Any

ERROR, WARNING = "error", "warning"

#: An error stops routing through this node. A warning spoils a part of the mesh, or one link.
SEVERITIES = {
    "rights": ERROR,
    "kernel-feature": ERROR,
    "configuration": ERROR,
    "daemon": ERROR,
    "interface": ERROR,
    "port-in-use": ERROR,
    "sysctl": ERROR,
    "firewall-control": ERROR,
    "firewall-forward": ERROR,
    "firewall-trap": ERROR,
    "rule-ahead": ERROR,
    "mesh-forwarding": ERROR,
    "duplicate-address": ERROR,
    "prefix-overlap": WARNING,
    "power-save": WARNING,
    "other-key": WARNING,
    "unsigned": WARNING,
    "other-metric": WARNING,
    "other-behaviour": WARNING,
    "other-prefix": WARNING,
    "other-mtu": WARNING,
    "one-way": WARNING,
    "blocking-relay": WARNING,
    "shared-prefix": WARNING,
}


@dataclass(frozen=True, slots=True)
class Diagnosis:
    code: str
    subject: str  # an interface, a neighbour's address, a file
    problem: str
    remedy: str
    command: str | None = None  # for a shell, where one command is the remedy

    @property
    def severity(self) -> str:
        return SEVERITIES[self.code]

    def document(self) -> dict[str, Any]:
        return {"severity": self.severity, **asdict(self)}

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Diagnosis":
        return cls(**{key: value for key, value in document.items() if key != "severity"})

    @classmethod
    def from_error(cls, code: str, subject: str, error: Exception | str) -> "Diagnosis":
        """A UserError's text is the cause, then the remedy."""
        problem, _, remedy = str(error).partition("; ")
        return cls(
            code, subject, problem, remedy or "see whether another finding or the log says why"
        )

    def __str__(self) -> str:
        return f"{self.problem}; {self.remedy}" + (f": {self.command}" if self.command else "")
