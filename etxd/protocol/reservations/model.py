"""What is asked for, what can become of it, and how that is reported."""

from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import Any

from etxd.protocol.addresses import Address, Flow, format_address
from etxd.protocol.events import Event, Level, Namer
from etxd.protocol.wire.reservations import Refusal

PROTOCOLS = {"udp": 17, "tcp": 6}
PROTOCOL_NAMES = {number: name for name, number in PROTOCOLS.items()}
MAX_OWN = 32  # reservations of one source
MAX_PRIORITY = 255
MAX_DSCP = 63
LAST_PORT = 0xFFFE  # Linux takes no rule for port 65535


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

    def flow(self, address: Address) -> Flow:
        ports = (self.source_port, self.port)
        return Flow(self.source or address, self.destination, self.protocol, *ports)


def reverse(flow: Flow) -> Flow:
    ports = (flow.destination_port, flow.source_port)
    return Flow(flow.destination, flow.source, flow.protocol, *ports)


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

    id: int | None
    flow: Flow
    rate_bps: int
    both_ways: bool
    priority: int
    dscp: int | None
    state: State
    path: tuple[Address, ...] = ()
    refusal: Refusal | None = None
    standing: bool = False  # it comes from the configuration

    def details(self, name: Namer = format_address) -> dict[str, Any]:
        """As JSON values."""
        flow, refusal = self.flow, self.refusal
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
            "both_ways": self.both_ways,
            "priority": self.priority,
            "dscp": self.dscp,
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


@dataclass(frozen=True, slots=True)
class ReservationChanged(Event):
    """One of this node's own reservations has another state or another path."""

    LEVEL = Level.INFO
    reservation: ReservationView

    @property
    def id(self) -> int | None:
        return self.reservation.id

    @property
    def state(self) -> State:
        return self.reservation.state

    def details(self, name: Namer = format_address) -> dict[str, Any]:
        return self.reservation.details(name)

    def describe(self, name: Namer = format_address) -> str:
        words = self.details(name)
        text = "reports that reservation {id} ({protocol} to {destination} port {port}) "
        path = f" along {' > '.join(words['path'])}" if words["path"] else ""
        reason = f": {words['reason']}" if words["reason"] else ""
        return text.format(**words) + _NEWS[self.state] + path + reason
