"""Sorts what happens in a lane into what deserves slow motion, a line of text, or neither."""

from dataclasses import dataclass

from etxd.protocol import events
from etxd.protocol.addresses import Address
from etxd.protocol.wire.codec import decode
from etxd.protocol.wire.extensions import Target
from etxd.protocol.wire.messages import Dialect, RouteError, RouteReply, RouteRequest
from etxlab.media.sim.frames import (
    CoreEvent,
    Datagram,
    Frame,
    Packet,
    PacketDelivered,
    PacketDropped,
)
from etxlab.ui.anatomy import dissect
from etxlab.ui.lane import RATE_WINDOW_S, Lane
from etxlab.ui.view import MARKS, Json, Kind

DRAWN_PER_S = 8  # packets of one flow
#: Messages that only keep watch on a link. Any type that is not known here is drawn as "other".
LINK_UPKEEP = ("LPP", "CHECK", "NOTICE", "RREP-ACK", "CHALLENGE", "BANDWIDTH", "TRAIN")
AWAITED = (events.Purpose.TRAFFIC, events.Purpose.REPAIR)
DROPS = {
    "queue full": "its queue is full",
    "queue timeout": "it has waited too long in the queue",
    "lost on a link": "every try to send it was lost",
    "no route": "there is no route",
    "hop limit": "it has made too many hops",
    "node off": "the node is off",
    "discarded": "the node discards what it should relay",
}


@dataclass(frozen=True, slots=True)
class Remark:
    text: str
    mark: str


@dataclass(frozen=True, slots=True)
class Sighting:
    kind: Kind
    notable: bool = False
    hops: int = 0  # that the message has made already
    what: str = ""
    surplus: bool = False  # of a flow too dense to draw packet by packet
    remark: Remark | None = None  # of its sender


class Narrator:
    """Notable are searches that traffic waits for, errors, and the first packet along a path."""

    def __init__(self, lane: Lane) -> None:
        self._lane = lane
        self._name = lane.network.name_of
        self._dialect = Dialect.RFC if lane.metric == "hops" else Dialect.PAPER
        # By originator and destination: whether traffic waits for the latest search.
        self._awaited: dict[tuple[Address, Address], bool] = {}
        self._single_path: tuple[str, ...] = ()  # the last that was explained for a single packet
        self._routine_from: set[tuple[str, str]] = set()  # senders, and "request" or "reply"
        self._askers: dict[str, str] = {}  # by node: whom the last reply sent to it is for
        self._followed: dict[int, Packet] = {}  # by flow: the packet shown in slow motion

    def sight(self, frame: Frame) -> Sighting:
        if isinstance(frame.payload, Packet):
            packet = frame.payload
            what = f"data for {self._name(packet.destination)}"
            if self._follow(packet, frame):
                return Sighting("data", True, frame.hops, what, remark=self._explain(packet, frame))
            return Sighting("data", False, frame.hops, what, self._thin(packet))
        sighting = self._sight_message(frame.payload)
        if sighting.notable:
            self._routine_from.discard((frame.sender, sighting.kind))
        else:
            self._routine_from.add((frame.sender, sighting.kind))
        return sighting

    def lay_open(self, frame: Frame) -> Json | None:
        if isinstance(datagram := frame.payload, Packet):
            return None
        return {
            "title": f"{datagram.kind} from {frame.sender} to {frame.receiver or 'all'}",
            "note": f"{len(datagram.data)} bytes, TTL {datagram.ttl}",
            "parts": dissect(decode(datagram.data, self._dialect), self._name),
        }

    def on_event(self, seen: CoreEvent, chatter: bool) -> Remark | None:
        """The core's own sentence, unless the event is routine and `chatter` is unwanted."""
        event = seen.event
        if isinstance(event, events.SearchStarted):
            search = (self._lane.network.address_of(seen.node), event.destination)
            self._awaited[search] = event.purpose in AWAITED
        if not chatter and self._is_routine(seen):
            return None
        text = event.describe(self._name)
        if not isinstance(event, events.OfferJudged):
            return Remark(text, MARKS.get(event.kind, ""))
        if self.is_discarded(seen.node, event):
            return Remark(text, "discarded")
        return Remark(text, event.message)

    def is_discarded(self, node: str, event: events.OfferJudged) -> bool:
        is_relayed = event.message == "reply" and self._askers.get(node, node) != node
        return not event.verdict.accepted and not is_relayed

    def on_packet(self, seen: PacketDelivered | PacketDropped, chatter: bool) -> Remark | None:
        packet = seen.packet
        if isinstance(seen, PacketDropped):
            reason = DROPS.get(seen.reason, seen.reason)
            text = f"loses a packet for {self._name(packet.destination)}: {reason}"
            return Remark(text, "lost") if chatter or self._is_followed(packet) else None
        if not self._is_followed(packet):
            return None
        delay_ms = 1000 * (seen.at_s - packet.sent_s)
        source = self._name(packet.source)
        return Remark(f"receives the packet from {source} after {delay_ms:.0f} ms", "data")

    def _sight_message(self, datagram: Datagram) -> Sighting:
        if datagram.kind in LINK_UPKEEP:
            return Sighting("probe", what=f"a probe ({datagram.kind})")
        message = decode(datagram.data, self._dialect)
        if isinstance(message, RouteError):
            return Sighting("error", True, 0, "a route error")
        if not isinstance(message, RouteRequest | RouteReply):
            return Sighting("other", what=f"a message of the type {message.NAME}")
        if isinstance(message, RouteReply) and message.is_hello:
            return Sighting("probe", what="a probe (HELLO)")
        ends = (message.originator, message.destination)
        # A gratuitous reply (RFC 3561 §6.6.3) has its search's ends the other way round.
        notable = self._awaited.get(ends, self._awaited.get((ends[1], ends[0]), False))
        asker, wanted = map(self._name, ends)
        if isinstance(message, RouteReply):
            self._askers[self._name(datagram.destination)] = asker
            what = f"a reply for {asker}, with a route to {wanted}"
            return Sighting("reply", notable, message.hop_count, what)
        whose = "a" if datagram.source == message.originator else f"{asker}’s"
        purpose = f"that advertises {asker}" if asker == wanted else f"for a route to {wanted}"
        if more := [each.address for each in message.extensions if isinstance(each, Target)]:
            purpose += f" and to {len(more)} more"
            notable |= any(self._awaited.get((message.originator, each)) for each in more)
        return Sighting("request", notable, message.hop_count, f"{whose} request {purpose}")

    def _explain(self, packet: Packet, frame: Frame) -> Remark | None:
        """As a followed packet leaves its source, by a path that has not been explained yet."""
        if frame.hops or frame.tries > 1:
            return None
        flow, network = self._lane.flow_of(packet), self._lane.network
        ends = (frame.sender, self._name(packet.destination))
        if flow is None and not all(name in network.nodes for name in ends):
            return None
        path = flow.path if flow else network.path(*ends)
        if not path or (flow is None and path == self._single_path):
            return None
        if flow is None:
            self._single_path = path
        return Remark(self._lane.compare(path, flow).sentence(), "why")

    def _follow(self, packet: Packet, frame: Frame) -> bool:
        flow = self._lane.flow_of(packet) if (frame.hops, frame.tries) == (0, 1) else None
        # A frame that was queued for the old next hop says nothing of the new path.
        if flow and flow.path != flow.announced and flow.path[1:2] == (frame.receiver,):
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
            case events.NeighbourUp() | events.Forgotten() | events.Advertised():
                return True
            case events.OfferJudged(verdict=events.Verdict.ECHO):
                return True
            case events.OfferJudged(message=message, neighbour=link):
                return (self._name(link.address), message) in self._routine_from
            case events.NeighbourLost(neighbour=link):
                return not self._lane.matters(seen.node, self._name(link.address))
            case events.SearchStarted(purpose=purpose):
                return purpose not in AWAITED
            case events.Replied(originator=originator, destination=destination):
                return not self._awaited.get((originator, destination))
            case events.RouteChanged(destination=address) | events.RouteLost(destination=address):
                return not self._lane.is_wanted(address)
        return False
