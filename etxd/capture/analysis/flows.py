"""A flow, its hops, and what can become of its packets."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple, TypeAlias

from etxd.capture.analysis.journeys import Tally, Trail
from etxd.capture.reading.packets import FrameRef
from etxd.protocol.addresses import Address

#: A node, the link-layer address of something else, or None if the capture does not say.
Station: TypeAlias = Address | bytes | None
#: A node, a link from one node to another, or the nodes of a loop.
Spot: TypeAlias = tuple[Address, ...]


class Fate(Enum):
    """What became of a packet at a spot. The values of the losses are public, in JSON."""

    PASSED = "passed"
    DELIVERED = "delivered"
    UNKNOWN = "unknown"  # it went out of the captures' sight
    IN_NODE = "node"
    ON_LINK = "link"
    LINK_OR_NODE = "link-or-node"  # the receiver sent nothing on, and may or may not have got it
    BEYOND = "beyond"  # on this hop or a later one: the destination's capture does not have it
    LOST_OR_FILTERED = "lost-or-filtered"  # the capture that should have it holds no data at all
    LOOP = "loop"


class Trial(NamedTuple):
    """Packets that came to one spot, and what became of them there."""

    tally: Tally
    trail: Trail
    fate: Fate
    is_sure: bool = True


def count_lost(trials: Sequence[Trial]) -> tuple[int, int]:
    """Packets lost, and packets in all."""
    lost = sum(trial.tally.packets for trial in trials if trial.fate is not Fate.PASSED)
    return lost, sum(trial.tally.packets for trial in trials)


def lost_share(trials: Sequence[Trial]) -> float:
    lost, total = count_lost(trials)
    return lost / total if total else 0.0


@dataclass(slots=True)
class Hop:
    transmitter: Station
    receiver: Station
    ttl: int
    first_s: float
    last_s: float
    packets: int = 0
    arrived: int | None = None  # of those; None if no capture shows any of them arrive or not
    inferred: bool = False  # the receiver is known from routing messages, not from the frames


@dataclass(slots=True)
class Loss:
    packets: int = 0
    frames: list[FrameRef] = field(default_factory=list)


@dataclass(slots=True)
class Flow:
    """All packets from one address to another."""

    source: Address
    destination: Address
    first_s: float
    last_s: float
    packets: int = 0
    delivered: int = 0
    hops: dict[tuple[Station, Station], Hop] = field(default_factory=dict)
    entered: Counter[Address] = field(default_factory=Counter)
    left: Counter[Address] = field(default_factory=Counter)
    losses: dict[tuple[Fate, Spot], Loss] = field(default_factory=dict)
    endings: list[tuple[Trial, Spot]] = field(default_factory=list)  # with the last hop seen

    @property
    def lost(self) -> int:
        return sum(loss.packets for loss in self.losses.values())
