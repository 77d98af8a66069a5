"""ETT as the handlers see it."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

from etxd.protocol.addresses import Address, Interface, Link
from etxd.protocol.ett.cost import link_ett, residual_kbit
from etxd.protocol.ett.links import Links
from etxd.protocol.limits import Recent
from etxd.protocol.metrics import Metric
from etxd.protocol.neighbours import Neighbour
from etxd.protocol.numbers import INFINITY
from etxd.protocol.reservations.leases import LEASE_S
from etxd.protocol.reservations.parts import Reservations
from etxd.protocol.safety import QUIET_START_S
from etxd.protocol.wire.bandwidth import Bandwidth, Train
from etxd.protocol.wire.extensions import Ett, Extension, find
from etxd.protocol.wire.messages import Message, Probe, RouteReply, RouteRequest
from etxd.protocol.wire.reservations import FlowMessage

if TYPE_CHECKING:
    from etxd.protocol.node import Node

MAX_ENDS = 4096
END_MEMORY_S = 60.0


class EttMetric(Metric):
    NAME, LABEL = "ett", "ETT"
    LEAST_LINK_COST = 0  # a fast link is as good as free
    # A neighbour may still send a reserved flow to the node that ran here before. Until its lease
    # ends, any route of this node's might lead that flow back to it.
    START_S = max(LEASE_S, QUIET_START_S)

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.links = Links(node)
        self.reservations = Reservations(node, self.links)
        # A request's cost chooses the path for traffic in both directions.
        self._other_ends: Recent[Address, Address] = Recent(MAX_ENDS)

    def link_cost(self, neighbour: Neighbour, destination: Address) -> int:
        ends = (destination, self._other_ends.get(destination, self._node.now) or destination)
        return link_ett(neighbour.etx, self.residual_kbit(neighbour.link, ends))

    def residual_kbit(self, link: Link, ends: Collection[Address] = ()) -> float:
        """What the busier direction leaves."""
        load_out, load_in = self.links.load_kbit(link, ends)
        reserved_out, reserved_in = self.reservations.leases.reserved_kbit(link)
        taken_kbit = max(load_out + reserved_out, load_in + reserved_in)
        return residual_kbit(self.links.capacity_kbit(link), taken_kbit)

    def advertised(self, message: RouteRequest | RouteReply) -> int:
        ett = find(message.extensions, Ett)
        return ett.cost if ett else INFINITY

    def cost_extensions(self, cost: int) -> tuple[Extension, ...]:
        return (Ett(cost),)

    def probe_extensions(self, interface: Interface) -> tuple[Extension, ...]:
        return (Ett(0),)

    def link_suspected(self, link: Link) -> None:
        self.reservations.leases.link_suspected(link)

    def link_went_down(self, link: Link) -> None:
        self.reservations.leases.link_went_down(link)
        self.links.forget(link)

    def receive(self, message: Message, neighbour: Neighbour, arrived_at: float) -> None:
        match message:
            case Probe():
                neighbour.extended = True
                self.links.review(neighbour)
            case Bandwidth():
                self.links.receive_report(message, neighbour)
            case Train():
                self.links.receive_train(message, neighbour, arrived_at)
            case RouteRequest():
                self._note_ends(message.originator, message.destination)
            case RouteReply():
                self._note_ends(message.destination, message.originator)
            case FlowMessage():
                self.reservations.receive(message, neighbour)

    def _note_ends(self, destination: Address, other: Address) -> None:
        node = self._node
        self._other_ends.put(destination, other, node.now, END_MEMORY_S * node.rules.scale)
