"""What is asked for, what can become of it, and how that is reported."""

from dataclasses import dataclass
from enum import Enum, IntEnum
from math import ceil
from typing import Any, NamedTuple, Self

from etxd.protocol.addresses import Address, Flow, format_address
from etxd.protocol.events import Event, Level, Namer
from etxd.protocol.wire.reservations import NO_DSCP, PathMessage, Refusal, Reserve

PROTOCOLS = {"udp": 17, "tcp": 6}
PROTOCOL_NAMES = {number: name for name, number in PROTOCOLS.items()}
MAX_OWN = 32  # reservations of one source
MAX_PRIORITY = 255
MAX_DSCP = 63
LAST_PORT = 0xFFFE  # Linux takes no rule for port 65535
CONTENDING_LINKS = 3  # on one channel, no two of three links in a row can send at once


class Terms(NamedTuple):
    """A reservation as its path knows it. `flow` is its direction from the source, and names it."""

    flow: Flow
    rate_kbit: int
    priority: int
    both_ways: bool
    dscp: int | None
    nodes: tuple[Address, ...] = ()

    @classmethod
    def of(cls, message: PathMessage) -> Self:
        dscp = message.dscp if isinstance(message, Reserve) and message.dscp != NO_DSCP else None
        asked = (message.rate_kbit, message.priority, message.both_ways)
        return cls(message.flow, *asked, dscp, message.nodes)

    def for_message(self) -> dict[str, Any]:
        asked = {"rate_kbit": self.rate_kbit, "priority": self.priority}
        return self.flow._asdict() | asked | {"both_ways": self.both_ways}

    @property
    def flows(self) -> tuple[Flow, ...]:
        return (self.flow, self.flow.reverse) if self.both_ways else (self.flow,)

    @property
    def turns_on_air(self) -> int:
        """How often each of its bits takes the channel at one place on its path."""
        return max(min(len(self.nodes) - 1, CONTENDING_LINKS), 1) * len(self.flows)


@dataclass(frozen=True, slots=True)
class Demand:
    """`source` None is the node's own address, and `source_port` 0 is any port."""

    destination: Address
    protocol: int
    port: int
    rate_bps: int
    source: Address | None = None
    source_port: int = 0
    both_ways: bool = False
    priority: int = 0
    dscp: int | None = None

    def terms(self, address: Address) -> Terms:
        ports = (self.source_port, self.port)
        flow = Flow(self.source or address, self.destination, self.protocol, *ports)
        return Terms(flow, ceil(self.rate_bps / 1000), self.priority, self.both_ways, self.dscp)


class State(Enum):
    PENDING = "pending"
    CONFIRMED = "confirmed"
    REFUSED = "refused"
    BEST_EFFORT = "best-effort"
    LAPSED = "lapsed"
    RELEASED = "released"


class Reason(IntEnum):
    """The `reason` of a Refusal."""

    NO_PATH = 0
    NO_ROOM = 1
    BROKEN = 2
    DISPLACED = 3
    TABLE_FULL = 4
    TAKEN = 5
    SUSPECT = 6  # only a warning: nothing is given up


_REASONS: dict[int, str] = {
    Reason.NO_PATH: "no path to the destination was found",
    Reason.NO_ROOM: "the link from {near} to {far} has room for only {room}",
    Reason.BROKEN: "the link from {near} to {far} broke",
    Reason.DISPLACED: "a higher priority took the link from {near} to {far}",
    Reason.TABLE_FULL: "{near} holds as many reservations as it can",
    Reason.TAKEN: "{near} holds another reservation for the same packets",
}
NO_PATH = Refusal(Reason.NO_PATH, 0, 0, 0)


def explain(refusal: Refusal, name: Namer = format_address) -> str:
    text = _REASONS.get(refusal.reason, "{near} turned it down")
    room = f"{refusal.room_kbit / 1000:g} Mbit/s"
    return text.format(near=name(refusal.near), far=name(refusal.far), room=room)


@dataclass(frozen=True, slots=True)
class ReservationView:
    """`id` is None away from the source. `path` names the nodes, from the source on."""

    terms: Terms
    rate_bps: int
    state: State
    path: tuple[Address, ...] = ()
    refusal: Refusal | None = None
    id: int | None = None
    standing: bool = False  # it comes from the configuration

    def details(self, name: Namer = format_address) -> dict[str, Any]:
        """As JSON values."""
        flow, refusal = self.terms.flow, self.refusal
        bottleneck = None
        if refusal and refusal.reason in (Reason.NO_ROOM, Reason.DISPLACED):
            ends = {"from": name(refusal.near), "to": name(refusal.far)}
            bottleneck = ends | {"room_bps": 1000 * refusal.room_kbit}
        return {
            "id": self.id,
            "state": self.state.value,
            "source": name(flow.source),
            "destination": name(flow.destination),
            "protocol": PROTOCOL_NAMES[flow.protocol],
            "source_port": flow.source_port or None,
            "port": flow.destination_port,
            "rate_bps": self.rate_bps,
            "both_ways": self.terms.both_ways,
            "priority": self.terms.priority,
            "dscp": self.terms.dscp,
            "configured": self.standing,
            "path": [name(address) for address in self.path],
            "reason": explain(refusal, name) if refusal else None,
            "bottleneck": bottleneck,
        }


_NEWS = {
    State.PENDING: "is waiting for a path",
    State.CONFIRMED: "is confirmed",
    State.REFUSED: "is refused",
    State.BEST_EFFORT: "goes on as best effort",
    State.LAPSED: "has lapsed, since it carries no traffic",
    State.RELEASED: "is released",
}


class ReservationChanged(Event):
    """One of this node's own reservations has another state or another path."""

    LEVEL = Level.INFO
    reservation: ReservationView

    def details(self, name: Namer = format_address) -> dict[str, Any]:
        return self.reservation.details(name)

    def describe(self, name: Namer = format_address) -> str:
        words = self.details(name)
        text = "reports that reservation {id} ({protocol} to {destination} port {port}) "
        path = f" along {' > '.join(words['path'])}" if words["path"] else ""
        reason = f": {words['reason']}" if words["reason"] else ""
        return text.format(**words) + _NEWS[self.reservation.state] + path + reason
