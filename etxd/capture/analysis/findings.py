"""Likely trouble, gathered so that a fault that repeats is named once."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum

from etxd.capture.reading.names import name
from etxd.capture.reading.packets import FrameRef
from etxd.protocol.addresses import Address

MAX_FINDINGS_OF_A_KIND = 50
MAX_FRAMES_CITED = 12
MAX_NODES_NAMED = 4


class Trouble(Enum):
    """The values are public: they are the `kind` of a finding in JSON.

    Causes come before their symptoms, since the verdict takes this order.
    """

    DUPLICATE_ADDRESS = "duplicate-address"
    OTHER_KEY = "other-key"
    AUTHENTICATION = "authentication"
    MIXED_DIALECTS = "mixed-dialects"
    LOOP = "loop"
    WRONG_HARDWARE_ADDRESS = "wrong-hardware-address"
    UNANSWERED_ARP = "unanswered-arp"
    EXPIRED_TTL = "expired-ttl"
    REJECTED = "rejected"
    NOT_FORWARDING = "not-forwarding"
    SIZE_LIMIT = "size-limit"
    SILENT_NODE = "silent-node"
    IGNORED_PROBES = "ignored-probes"
    DEAD_LINK = "dead-link"
    LOSSY_LINK = "lossy-link"
    UNEXPLAINED_LOSS = "unexplained-loss"
    ISOLATED_NODE = "isolated-node"
    UNANSWERED_DISCOVERY = "unanswered-discovery"
    ONE_WAY_LINK = "one-way-link"
    NO_ROUTE = "no-route"
    CONGESTED_NODE = "congested-node"
    DROPPING_NODE = "dropping-node"
    DUPLICATE_PACKETS = "duplicate-packets"
    DELAY = "delay"
    UNLOCATED_LOSS = "unlocated-loss"
    NO_ANSWER = "no-answer"
    FLAPPING_ROUTE = "flapping-route"
    REQUEST_STORM = "request-storm"
    SEQUENCE_DECREASE = "sequence-decrease"
    ETX_OVERFLOW = "etx-overflow"
    IMPOSSIBLE_ETX = "impossible-etx"
    ECHOED_REQUEST = "echoed-request"
    IGNORED_REQUEST = "ignored-request"
    EXPIRED_REPLY = "expired-reply"
    MALFORMED = "malformed"
    # These are only ever observations.
    FULL_CHANNEL = "full-channel"
    TRANSLATION = "translation"
    SHARED_HARDWARE_ADDRESS = "shared-hardware-address"


_LINK_STATES = (Trouble.DEAD_LINK, Trouble.ONE_WAY_LINK, Trouble.LOSSY_LINK)


@dataclass(eq=False)
class Finding:
    kind: Trouble
    nodes: tuple[Address, ...]  # all that it involves
    time_s: float
    text: str
    at: list[tuple[Address, ...]]  # the nodes, links or loop to blame, where that is known
    last_s: float = 0.0  # of a loss or a flapping route
    frames: list[FrameRef] = field(default_factory=list)
    count: int = 0
    cause: Trouble | None = None  # of a failed discovery
    stops_traffic: bool = False  # though none may be seen to die
    is_harmless: bool = False  # an observation, whatever else goes on
    lost: int = 0  # data packets
    flows: set[tuple[Address, ...]] = field(default_factory=set)  # that lost them
    capture_at: Address | None = None  # where one more capture would settle it

    def cite(self, frames: Iterable[FrameRef]) -> None:
        for frame in frames:
            if len(self.frames) < MAX_FRAMES_CITED and frame not in self.frames:
                self.frames.append(frame)


def some_of(nodes: Sequence[Address]) -> str:
    names = [name(node) for node in nodes[:MAX_NODES_NAMED]]
    if len(nodes) > MAX_NODES_NAMED:
        names.append(f"{len(nodes) - MAX_NODES_NAMED} more")
    return " and ".join([", ".join(names[:-1]), names[-1]]) if names[1:] else "".join(names)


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
        at: Sequence[tuple[Address, ...]] = (),
    ) -> Finding | None:
        """Another finding of the same kind, nodes and variant only adds its frames to the first."""
        known = self._kinds[kind]
        finding = known.get((variant, *nodes))
        if finding is None:
            if len(known) == MAX_FINDINGS_OF_A_KIND:
                self.overflowed = True
                return None
            finding = known[variant, *nodes] = Finding(kind, nodes, time_s, text, list(at))
        finding.count += 1
        finding.cite(frames)
        return finding

    def take_back(self, kind: Trouble, nodes: tuple[Address, ...]) -> Finding | None:
        return self._kinds[kind].pop(("", *nodes), None)

    def in_order(self) -> list[Finding]:
        """A link has one finding on its state, however many signs there were of it."""
        every: list[Finding] = []
        of_links: dict[frozenset[Address], list[Finding]] = {}
        for kind, known in self._kinds.items():
            for finding in known.values():
                if kind in _LINK_STATES:
                    of_links.setdefault(frozenset(finding.nodes), []).append(finding)
                else:
                    every.append(finding)
        return sorted([*every, *map(_joined, of_links.values())], key=lambda each: each.time_s)


def _joined(findings: list[Finding]) -> Finding:
    """The one that cost most speaks for all."""
    main = max(findings, key=lambda finding: (finding.lost, finding.stops_traffic))
    joined = replace(
        main,
        time_s=min(finding.time_s for finding in findings),
        last_s=max(finding.last_s for finding in findings),
        frames=list(main.frames),
        stops_traffic=any(finding.stops_traffic for finding in findings),
        lost=sum(finding.lost for finding in findings),
        flows={flow for finding in findings for flow in finding.flows},
    )
    joined.cite(frame for finding in findings for frame in finding.frames)
    return joined
