"""What travels in the simulator, and what an observer is told about it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from etxd.protocol.addresses import Address
from etxd.protocol.events import Event
from etxd.protocol.wire.codec import MESSAGE_TYPES
from etxlab.packets import NodePath, PacketRecord

IP_UDP_BYTES = 20 + 8
IP_TCP_BYTES = 20 + 32  # with timestamps, as Linux sends
IPV6_EXTRA_BYTES = 20
MAX_HOPS = 255
UDP, TCP = 17, 6
VOICE, VIDEO, BEST_EFFORT = range(3)  # 802.11e's access categories, in order

DropReason = Literal[
    "queue full",
    "queue timeout",
    "lost on a link",
    "no route",
    "hop limit",
    "node off",
    "discarded",
]


@dataclass(slots=True)
class Packet:
    """A data packet."""

    source: Address
    destination: Address
    protocol: int
    source_port: int
    port: int
    size: int  # with its IP header
    number: int
    sent_s: float
    on_arrival: Callable[["Packet", str], None] | None = None  # told the node at which it ended
    record: PacketRecord | None = None


@dataclass(slots=True)
class Datagram:
    """A routing message, as the core encoded it."""

    source: Address
    destination: Address
    data: bytes
    ttl: int

    @property
    def kind(self) -> str:
        return MESSAGE_TYPES[self.data[0]].NAME


@dataclass(slots=True, eq=False)
class Frame:
    sender: str
    receiver: str | None  # None: a broadcast
    payload: Packet | Datagram
    size: int  # with its IP header
    path: NodePath = ()  # the nodes that a data packet has visited, the sender last
    access: int = BEST_EFFORT
    queued_s: float = 0.0
    tries: int = 0
    received: bool = False  # a retry after a lost acknowledgement is not delivered again

    @property
    def hops(self) -> int:
        """That a data packet made before this one."""
        return max(0, len(self.path) - 1)


@dataclass(frozen=True, slots=True)
class Transmission:
    """One try at sending a frame has ended. Its receivers act on it next."""

    at_s: float
    started_s: float
    frame: Frame
    heard_by: tuple[str, ...]
    missed_by: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class PacketDelivered:
    at_s: float
    node: str
    packet: Packet


@dataclass(frozen=True, slots=True)
class PacketDropped:
    at_s: float
    node: str
    packet: Packet
    reason: DropReason


@dataclass(frozen=True, slots=True)
class CoreEvent:
    at_s: float
    node: str
    event: Event


Observation = Transmission | PacketDelivered | PacketDropped | CoreEvent
