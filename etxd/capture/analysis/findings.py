"""Likely trouble, gathered so that a fault that repeats is named once."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum

from etxd.capture.reading.packets import FrameRef
from etxd.protocol.addresses import Address

MAX_FINDINGS_OF_A_KIND = 50
MAX_FRAMES_CITED = 12


class Trouble(Enum):
    """The values are public: they are the `kind` of a finding in JSON."""

    ONE_WAY_LINK = "one-way-link"
    UNANSWERED_DISCOVERY = "unanswered-discovery"
    FLAPPING_ROUTE = "flapping-route"
    REQUEST_STORM = "request-storm"
    SEQUENCE_DECREASE = "sequence-decrease"
    ETX_OVERFLOW = "etx-overflow"
    IMPOSSIBLE_ETX = "impossible-etx"
    MIXED_DIALECTS = "mixed-dialects"
    ECHOED_REQUEST = "echoed-request"
    IGNORED_REQUEST = "ignored-request"
    EXPIRED_REPLY = "expired-reply"
    AUTHENTICATION = "authentication"
    MALFORMED = "malformed"


@dataclass
class Finding:
    kind: Trouble
    nodes: tuple[Address, ...]
    time_s: float
    text: str
    frames: list[FrameRef] = field(default_factory=list)
    count: int = 0


class Findings:
    def __init__(self) -> None:
        self._kinds: dict[Trouble, dict[tuple[object, ...], Finding]] = {k: {} for k in Trouble}
        self.overflowed = False

    def add(
        self,
        kind: Trouble,
        nodes: tuple[Address, ...],
        time_s: float,
        frames: Iterable[FrameRef],
        text: str,
        variant: str = "",
    ) -> None:
        """Another finding of the same kind, nodes and variant only adds its frames to the first."""
        known = self._kinds[kind]
        finding = known.get((variant, *nodes))
        if finding is None:
            if len(known) == MAX_FINDINGS_OF_A_KIND:
                self.overflowed = True
                return
            finding = known[variant, *nodes] = Finding(kind, nodes, time_s, text)
        finding.count += 1
        for frame in frames:
            if len(finding.frames) < MAX_FRAMES_CITED and frame not in finding.frames:
                finding.frames.append(frame)

    def in_order(self) -> list[Finding]:
        every = (finding for known in self._kinds.values() for finding in known.values())
        return sorted(every, key=lambda finding: finding.time_s)
