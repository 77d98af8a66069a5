"""The parts of the reservation protocol, and the door through which its messages come."""

from etxd.protocol.events import Fault
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.metric.ett.bandwidth import LinkBandwidths
from etxd.protocol.node import LocalNode
from etxd.protocol.reservations.leases import Leases
from etxd.protocol.reservations.model import LAST_PORT, MAX_DSCP, PROTOCOL_NAMES
from etxd.protocol.reservations.own import OwnReservations
from etxd.protocol.reservations.paths import MAX_LINKS, Paths
from etxd.protocol.reservations.rounds import Rounds
from etxd.protocol.reservations.search import PathSearches
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import find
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
        leases: Leases,
    ) -> None:
        self._node = node
        self.leases = leases
        paths = Paths(node, neighbours, links, leases)
        self.searches = PathSearches(
            node, outbox, neighbours, unicast, paths, lambda answer: self.own.path_found(answer)
        )
        self.rounds = Rounds(
            node, neighbours, unicast, paths, leases, lambda reply: self.own.round_ended(reply)
        )
        self.own: OwnReservations = OwnReservations(node, leases, self.searches, self.rounds)
        leases.own_lost.connect(self.own.lease_lost)

    def receive(self, message: FlowMessage, neighbour: Neighbour) -> None:
        node, link = self._node, neighbour.link
        if not (node.in_mesh(message.source) and node.in_mesh(message.destination)):
            node.drop(link.address, Fault.BAD_ADDRESS, "in a reservation")
        elif not _is_sound(message):
            node.drop(link.address, Fault.MALFORMED, "a reservation")
        elif isinstance(message, PathSearch):
            self.searches.receive(message, link)
        elif isinstance(message, Reserve):
            self.rounds.receive(message, link)
        elif refusal := find(message.extensions, Refusal):
            self.leases.receive_withdrawal(message.flow, link, message.round, refusal)
        else:
            self.leases.receive_release(message.flow, link, message.round)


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
