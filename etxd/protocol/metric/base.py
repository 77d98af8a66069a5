"""What a path costs. The handlers know a metric only through `Metric`."""

from etxd.protocol.addresses import Address, Link
from etxd.protocol.link.neighbours import Neighbour, Neighbours
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, LARGEST_COST, UNIT
from etxd.protocol.wire.extensions import Extension
from etxd.protocol.wire.messages import Message, RouteReply, RouteRequest


class Metric:
    """Costs add along a path, and every link's is above zero."""

    NAME: str  # as in the settings
    LABEL: str  # as in a sentence
    LEAST_LINK_COST = UNIT

    def __init__(self, node: LocalNode, neighbours: Neighbours) -> None:
        self._node = node
        self._neighbours = neighbours

    def cost(self, link: Link, destination: Address) -> int:
        """What the link adds to a route to `destination`."""
        neighbour = self._neighbours.get(link)
        if neighbour is None or not neighbour.up or self._node.now < neighbour.suspect_until:
            return INFINITY
        return self.link_cost(neighbour, destination)

    def link_cost(self, neighbour: Neighbour, destination: Address) -> int:
        raise NotImplementedError

    def advertised(self, message: RouteRequest | RouteReply) -> int:
        """The cost of the sender's route."""
        raise NotImplementedError

    def cost_extensions(self, cost: int) -> tuple[Extension, ...]:
        """Whatever a request or reply needs, beyond its fields, to advertise `cost`."""
        return ()

    def receive(self, message: Message, neighbour: Neighbour, arrived_at: float) -> None:
        """See each message before its handler does. `arrived_at` may be on another clock."""


class Hops(Metric):
    NAME, LABEL = "hops", "hop count"

    def link_cost(self, neighbour: Neighbour, destination: Address) -> int:
        return UNIT

    def advertised(self, message: RouteRequest | RouteReply) -> int:
        return message.hop_count * UNIT


class Etx(Metric):
    NAME, LABEL = "etx", "ETX"

    def link_cost(self, neighbour: Neighbour, destination: Address) -> int:
        return neighbour.etx

    def advertised(self, message: RouteRequest | RouteReply) -> int:
        return INFINITY if message.etx is None or message.etx > LARGEST_COST else message.etx
