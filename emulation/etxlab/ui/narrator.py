"""Sorts what happens in a lane into what deserves slow motion, a line of text, or neither."""

from dataclasses import dataclass

from etxd.protocol import events
from etxd.protocol.addresses import Address
from etxd.protocol.wire.codec import decode
from etxd.protocol.wire.messages import Dialect, RouteError, RouteReply, RouteRequest
from etxlab.media.sim.frames import (
    CoreEvent,
    Datagram,
    Frame,
    Packet,
    PacketDelivered,
    PacketDropped,
)
from etxlab.ui.lane import RATE_WINDOW_S, Lane
from etxlab.ui.view import MARKS, Kind

DRAWN_PER_S = 8  # packets of one flow
DROPS = {
    "queue full": "its queue is full",
    "lost on a link": "every try to send it was lost",
    "no route": "there is no route",
    "hop limit": "it has made too many hops",
    "node off": "the node is off",
}


@dataclass(frozen=True, slots=True)
class Sighting:
    kind: Kind
    notable: bool = False
    hops: int = 0  # that the message has made already
    what: str = "a probe"
    surplus: bool = False  # of a flow too dense to draw packet by packet


@dataclass(frozen=True, slots=True)
class Remark:
    text: str
    mark: str


PROBE = Sighting("probe")


class Narrator:
    """Notable are searches that traffic waits for, errors, and the first packet along a path."""

    def __init__(self, lane: Lane) -> None:
        self._lane = lane
        self._name = lane.network.name_of
        self._dialect = Dialect.RFC if lane.metric == "hops" else Dialect.PAPER
        self._renewing: set[tuple[Address, Address]] = set()  # originator and destination
        self._routine_from: set[tuple[str, str]] = set()  # senders, and "request" or "reply"
        self._followed: dict[int, Packet] = {}  # by flow: the packet shown in slow motion

    def sight(self, frame: Frame) -> Sighting:
        if isinstance(frame.payload, Packet):
            packet = frame.payload
            what = f"data for {self._name(packet.destination)}"
            notable = self._follow(packet, frame)
            return Sighting("data", notable, frame.hops, what, not notable and self._thin(packet))
        sighting = self._sight_message(frame.payload)
        if sighting.notable:
            self._routine_from.discard((frame.sender, sighting.kind))
        elif sighting is not PROBE:
            self._routine_from.add((frame.sender, sighting.kind))
        return sighting

    def on_event(self, seen: CoreEvent, chatter: bool) -> Remark | None:
        """The core's own sentence, unless the event is routine and `chatter` is unwanted."""
        event = seen.event
        if isinstance(event, events.SearchStarted):
            search = (self._lane.network.address_of(seen.node), event.destination)
            renewal = event.purpose is events.Purpose.RENEWAL
            (self._renewing.add if renewal else self._renewing.discard)(search)
        if not chatter and self._is_routine(seen):
            return None
        mark = MARKS.get(event.kind, "")
        if isinstance(event, events.OfferJudged):
            mark = event.message if event.verdict.accepted else "discarded"
        return Remark(event.describe(self._name), mark)

    def on_packet(self, seen: PacketDelivered | PacketDropped, chatter: bool) -> Remark | None:
        packet = seen.packet
        if isinstance(seen, PacketDropped):
            text = f"loses a packet for {self._name(packet.destination)}: {DROPS[seen.reason]}"
            return Remark(text, "lost") if chatter or self._is_followed(packet) else None
        if not self._is_followed(packet):
            return None
        delay_ms = 1000 * (seen.at_s - packet.sent_s)
        source = self._name(packet.source)
        return Remark(f"receives the packet from {source} after {delay_ms:.0f} ms", "data")

    def _sight_message(self, datagram: Datagram) -> Sighting:
        if datagram.data[0] == RouteError.TYPE:
            return Sighting("error", True, 0, "a route error")
        if datagram.data[0] not in (RouteRequest.TYPE, RouteReply.TYPE):
            return PROBE
        message = decode(datagram.data, self._dialect)
        assert isinstance(message, RouteRequest | RouteReply)
        if isinstance(message, RouteReply) and message.is_hello:
            return PROBE
        notable = (message.originator, message.destination) not in self._renewing
        asker, wanted = self._name(message.originator), self._name(message.destination)
        if isinstance(message, RouteRequest):
            whose = "a" if datagram.source == message.originator else f"{asker}’s"
            what = f"{whose} request for a route to {wanted}"
            return Sighting("request", notable, message.hop_count, what)
        what = f"a reply for {asker}, with a route to {wanted}"
        return Sighting("reply", notable, message.hop_count, what)

    def _follow(self, packet: Packet, frame: Frame) -> bool:
        flow = self._lane.flow_of(packet) if frame.hops == 0 else None
        if flow and flow.path and flow.path != flow.announced:
            flow.announced = flow.path
            self._followed[packet.port] = packet
        return self._is_followed(packet)

    def _thin(self, packet: Packet) -> bool:
        flow = self._lane.flow_of(packet)
        if flow is None:  # an acknowledgement, or the last of a flow that was stopped
            return True
        sent = flow.traffic.flow
        per_s = 1 / sent.interval_s if sent.rate_bps else len(flow.arrivals) / RATE_WINDOW_S
        return packet.number % max(round(per_s / DRAWN_PER_S), 1) != 0

    def _is_followed(self, packet: Packet) -> bool:
        return packet.on_arrival is None or self._followed.get(packet.port) is packet

    def _is_routine(self, seen: CoreEvent) -> bool:
        match seen.event:
            case events.NeighbourUp() | events.Forgotten():
                return True
            case events.OfferJudged(verdict=events.Verdict.ECHO):
                return True
            case events.OfferJudged(message=message, neighbour=link):
                return (self._name(link.address), message) in self._routine_from
            case events.NeighbourLost(neighbour=link):
                return not self._lane.matters(seen.node, self._name(link.address))
            case events.SearchStarted(purpose=purpose):
                return purpose is events.Purpose.RENEWAL
            case events.Replied(originator=originator, destination=destination):
                return (originator, destination) in self._renewing
            case events.RouteChanged(destination=address) | events.RouteLost(destination=address):
                return not self._lane.is_wanted(address)
        return False
