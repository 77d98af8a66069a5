"""ETT as the handlers see it."""

from collections.abc import Callable, Collection

from etxd.protocol.addresses import Address, Interface, Link
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.metric.base import Metric
from etxd.protocol.metric.ett.bandwidth import LinkBandwidths
from etxd.protocol.metric.ett.cost import link_ett, residual_kbit
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, LARGEST_COST
from etxd.protocol.wire.bandwidth import Bandwidth, Train
from etxd.protocol.wire.extensions import Ett, Extension, find
from etxd.protocol.wire.messages import Message, Probe, RouteReply, RouteRequest

MAX_ENDS = 4096
END_MEMORY_S = 60.0


class EttMetric(Metric):
    LABEL = "ETT"

    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        links: LinkBandwidths,
        reserved_kbit: Callable[[Link], tuple[int, int]],
    ) -> None:
        super().__init__(node, neighbours)
        self.links = links
        self._reserved_kbit = reserved_kbit
        # A request's cost chooses the path for traffic in both directions.
        self._other_ends: Recent[Address, Address] = Recent(MAX_ENDS)

    def _measured_cost(self, neighbour: Neighbour, destination: Address) -> int:
        ends = (destination, self._other_ends.get(destination, self._node.now) or destination)
        return link_ett(neighbour.etx, self.residual_kbit(neighbour.link, ends))

    def residual_kbit(self, link: Link, ends: Collection[Address] = ()) -> float:
        """What the busier direction leaves."""
        load_out, load_in = self.links.load_kbit(link, ends)
        reserved_out, reserved_in = self._reserved_kbit(link)
        taken_kbit = max(load_out + reserved_out, load_in + reserved_in)
        return residual_kbit(self.links.capacity_kbit(link), taken_kbit)

    def advertised(self, message: RouteRequest | RouteReply) -> int:
        ett = find(message.extensions, Ett)
        return ett.cost if ett else INFINITY

    def on_wire(self, cost: int, etx: int) -> tuple[int | None, tuple[Extension, ...]]:
        return etx if etx <= LARGEST_COST else INFINITY, (Ett(cost),)

    def for_probe(self, interface: Interface, full: bool) -> tuple[Extension, ...]:
        """It names the metric."""
        return (Ett(0),)

    def receive(self, message: Message, neighbour: Neighbour, arrived_at: float) -> None:
        match message:
            case Probe():
                self.links.review(neighbour)
            case Bandwidth():
                self.links.receive_report(message, neighbour)
            case Train():
                self.links.receive_train(message, neighbour, arrived_at)
            case RouteRequest():
                if message.destination != message.originator:
                    self._note_ends(message.originator, message.destination)
            case RouteReply():
                self._note_ends(message.destination, message.originator)

    def _note_ends(self, destination: Address, other: Address) -> None:
        node = self._node
        self._other_ends.put(destination, other, node.now, END_MEMORY_S)
