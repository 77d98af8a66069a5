"""The parts of the reservation protocol, and the door through which its messages come."""

from itertools import count

from etxd.protocol.addresses import Flow, Link
from etxd.protocol.events import Fault
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.metric.ett.bandwidth import LinkBandwidths
from etxd.protocol.node import LocalNode
from etxd.protocol.reservations.leases import Leases
from etxd.protocol.reservations.ledger import Ledger
from etxd.protocol.reservations.model import (
    LAST_PORT,
    MAX_DSCP,
    PROTOCOL_NAMES,
    Demand,
    ReservationView,
    State,
)
from etxd.protocol.reservations.own import Reservation
from etxd.protocol.reservations.rounds import Rounds
from etxd.protocol.reservations.search import MAX_LINKS, PathSearches
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.reservations import (
    NO_DSCP,
    FlowMessage,
    PathMessage,
    PathSearch,
    Refusal,
    Reserve,
)


class Reservations:
    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        outbox: Outbox,
        unicast: Unicast,
        links: LinkBandwidths,
    ) -> None:
        self._node = node
        self._own: list[Reservation] = []
        self._ids = count(1)
        self.ledger = ledger = Ledger(node, neighbours, links)
        self.leases = Leases(node, neighbours, unicast, ledger)
        self._searches = PathSearches(node, outbox, neighbours, unicast, ledger)
        self._rounds = Rounds(node, unicast, ledger, self.leases, self._round_ended)
        self.leases.own_lost.connect(self._lease_lost)
        self._searches.found.connect(self._path_found)

    def own(self) -> list[Reservation]:
        """Those of which this node is the source."""
        return [
            each for each in self._own if each.view.state not in (State.REFUSED, State.RELEASED)
        ]

    def find(self, flow: Flow) -> Reservation | None:
        return next((each for each in self.own() if each.view.terms.flow == flow), None)

    def open(self, demand: Demand, *, standing: bool) -> int:
        node, number = self._node, next(self._ids)
        terms = demand.terms(node.address or 0)
        view = ReservationView(terms, demand.rate_bps, State.PENDING, id=number, standing=standing)
        own = Reservation(node, self.leases, self._searches, self._rounds, demand, view, node.now)
        self._own = [*self.own(), own]
        own.search_in(node.ready_in_s)
        return number

    def receive(self, message: FlowMessage, neighbour: Neighbour) -> None:
        node, link = self._node, neighbour.link
        message = message.refused(message.refusal)  # no other extension is passed on
        if not (node.in_mesh(message.source) and node.in_mesh(message.destination)):
            node.drop(link.address, Fault.BAD_ADDRESS, "in a reservation")
        elif not _is_sound(message):
            node.drop(link.address, Fault.MALFORMED, "a reservation")
        elif not isinstance(message, PathMessage):
            self.leases.receive(message, link)
        elif isinstance(message, PathSearch) and not message.reply:
            self._searches.consider(message, link)
        elif (position := self._position(message, link)) is None:
            return
        elif isinstance(message, PathSearch):
            self._searches.send_back(message, position)
        elif isinstance(message, Reserve):
            self._rounds.receive(message, position, link)

    def _path_found(self, answer: PathSearch) -> None:
        if own := self.find(answer.flow):
            own.path_found(answer)

    def _lease_lost(self, flow: Flow, refusal: Refusal) -> None:
        if own := self.find(flow):
            own.lease_lost(refusal)

    def _round_ended(self, reply: Reserve) -> bool:
        own = self.find(reply.flow)
        return own is not None and own.round_ended(reply)

    def _position(self, message: PathMessage, sender: Link) -> int | None:
        """How many links lie before this node. None unless the sender is next to it on the path."""
        path, own = message.path, self._node.addresses
        places = {index for index, (near, _) in enumerate(path) if near in own}
        places |= {index + 1 for index, (_, far) in enumerate(path) if far in own}
        if len(places) != 1:
            return None
        place = places.pop()
        if (place == 0, place == len(path)) != (message.source in own, message.destination in own):
            return None
        if message.reply:
            return place if place < len(path) and path[place][1] == sender.address else None
        return place if place > 0 and path[place - 1][0] == sender.address else None


def _is_sound(message: FlowMessage) -> bool:
    """These numbers go on to the kernel."""
    if message.protocol not in PROTOCOL_NAMES or message.source == message.destination:
        return False
    if max(message.source_port, message.destination_port) > LAST_PORT:
        return False
    if isinstance(message, Reserve) and MAX_DSCP < message.dscp < NO_DSCP:
        return False
    if isinstance(message, PathMessage):
        return 0 < len(message.path) + isinstance(message, PathSearch) <= MAX_LINKS and (
            message.rate_kbit > 0 and message.destination_port > 0
        )
    return True
