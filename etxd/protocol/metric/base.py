"""What a path costs. The layers above know a metric only through `Metric`."""

from etxd.protocol.addresses import Address, Link
from etxd.protocol.events import MetricRefused
from etxd.protocol.link.neighbours import Neighbour, Neighbours
from etxd.protocol.link.state import LinkState
from etxd.protocol.metric.custom import LinkCost, LinkQuality, cost_by
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, LARGEST_COST, UNIT
from etxd.protocol.wire.extensions import Extension
from etxd.protocol.wire.messages import Message, RouteReply, RouteRequest

# Of a transmission, for each expected retransmission. Where the link layer makes none, a lost
# frame is a lost packet, which its source must send again over the whole path.
RETRY_SURCHARGE, LOSS_SURCHARGE = 0.25, 1.0


class Metric:
    """Costs add along a path, and every link's is above zero."""

    LABEL: str  # as in a sentence
    LEAST_LINK_COST = 0  # above zero only if a link's cost follows from its probes' counts

    def __init__(self, node: LocalNode, neighbours: Neighbours) -> None:
        self._node = node
        self._neighbours = neighbours

    def cost(self, link: Link, destination: Address) -> int:
        """What the link adds to a new route to `destination`."""
        neighbour = self._neighbours.get(link)
        if neighbour is None or neighbour.state is not LinkState.UP:
            return INFINITY
        return self.link_cost(neighbour, destination)

    def link_cost(self, neighbour: Neighbour, destination: Address) -> int:
        """Whatever the link's state."""
        cost = self._measured_cost(neighbour, destination)
        factor = self._node.cost_factors.get(neighbour.link.interface)
        if factor is None or cost == INFINITY:
            return cost
        return min(max(round(cost * factor), 1), LARGEST_COST)

    def rank(self, cost: int, hops: int) -> int:
        """What two routes are compared by. Feasibility goes by the cost alone."""
        return cost

    def advertised(self, message: RouteRequest | RouteReply) -> int:
        """The cost of the sender's route."""
        return INFINITY if message.etx is None or message.etx > LARGEST_COST else message.etx

    def on_wire(self, cost: int, etx: int) -> tuple[int, tuple[Extension, ...]]:
        """The ETX field and the extensions that advertise a route."""
        return cost, ()

    def receive(self, message: Message, neighbour: Neighbour, arrived_at: float) -> None:
        """See each message before its handler does. `arrived_at` may be on another clock."""

    def _measured_cost(self, neighbour: Neighbour, destination: Address) -> int:
        raise NotImplementedError


class Hops(Metric):
    LABEL = "hop count"

    def link_cost(self, neighbour: Neighbour, destination: Address) -> int:
        """No `cost_factor`: the wire carries only the hops."""
        return UNIT

    def advertised(self, message: RouteRequest | RouteReply) -> int:
        return message.hop_count * UNIT


class Etx(Metric):
    LABEL = "ETX"
    LEAST_LINK_COST = UNIT

    def rank(self, cost: int, hops: int) -> int:
        """Near a tie the cleaner links win: a retry waits longer, and a frame has only so many."""
        if cost == INFINITY or not self._node.policy.uses.clean_paths:
            return cost
        surcharge = RETRY_SURCHARGE if self._node.has_retries else LOSS_SURCHARGE
        return cost + round(surcharge * max(cost - hops * UNIT, 0))

    def _measured_cost(self, neighbour: Neighbour, destination: Address) -> int:
        return neighbour.etx


class CustomMetric(Metric):
    """It travels in the ETX field."""

    LABEL = "cost"

    def __init__(self, node: LocalNode, neighbours: Neighbours, link_cost: LinkCost) -> None:
        super().__init__(node, neighbours)
        self._link_cost = link_cost

    def _measured_cost(self, neighbour: Neighbour, destination: Address) -> int:
        node = self._node
        forward, reverse = neighbour.measure.ratios(smoothed=node.policy.uses.long_memory)
        interface = node.interfaces.get(neighbour.link.interface)
        if interface is None or neighbour.etx == INFINITY or not forward * reverse:
            return INFINITY
        wired = interface.wired
        link = LinkQuality(forward=forward, reverse=reverse, etx=neighbour.etx / UNIT, wired=wired)
        try:
            return cost_by(self._link_cost, link)
        except ValueError as error:
            node.warn_once(MetricRefused(neighbour.link, str(error)), key=neighbour.link)
            return INFINITY
