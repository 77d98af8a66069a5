"""What a path costs. The handlers know a metric only through `Metric`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from etxd.protocol.addresses import Address, Interface, Link
from etxd.protocol.numbers import INFINITY, LARGEST_COST, UNIT
from etxd.protocol.safety import QUIET_START_S
from etxd.protocol.wire.extensions import Extension
from etxd.protocol.wire.messages import Message, RouteReply, RouteRequest

if TYPE_CHECKING:
    from etxd.protocol.neighbours import Neighbour
    from etxd.protocol.node import Node


class Metric:
    """Costs add along a path, and every link's is above zero."""

    NAME: str  # as in the settings
    LABEL: str  # as in a sentence
    LEAST_LINK_COST = UNIT
    START_S = 0.0  # for this long after its start a node measures links, but takes no route

    def __init__(self, node: Node) -> None:
        self._node = node

    def link_cost(self, neighbour: Neighbour, destination: Address) -> int:
        raise NotImplementedError

    def advertised(self, message: RouteRequest | RouteReply) -> int:
        """The cost of the sender's route."""
        raise NotImplementedError

    def cost_extensions(self, cost: int) -> tuple[Extension, ...]:
        """Whatever a request or reply needs, beyond its fields, to advertise `cost`."""
        return ()

    def probe_extensions(self, interface: Interface) -> tuple[Extension, ...]:
        return ()

    def receive(self, message: Message, neighbour: Neighbour, arrived_at: float) -> None:
        """See each message before its handler does. `arrived_at` may be on another clock."""

    def link_suspected(self, link: Link) -> None:
        """The link may be broken, or only congested."""

    def link_went_down(self, link: Link) -> None:
        """Forget what was known of the link."""


class Hops(Metric):
    NAME, LABEL = "hops", "hop count"

    def link_cost(self, neighbour: Neighbour, destination: Address) -> int:
        return UNIT

    def advertised(self, message: RouteRequest | RouteReply) -> int:
        return message.hop_count * UNIT


class Etx(Metric):
    NAME, LABEL = "etx", "ETX"
    START_S = QUIET_START_S

    def link_cost(self, neighbour: Neighbour, destination: Address) -> int:
        return neighbour.etx

    def advertised(self, message: RouteRequest | RouteReply) -> int:
        return INFINITY if message.etx is None or message.etx > LARGEST_COST else message.etx


METRICS: dict[str, type[Metric]] = {metric.NAME: metric for metric in (Hops, Etx)}


def metric_named(name: str) -> type[Metric]:
    if name in METRICS:
        return METRICS[name]
    from etxd.protocol.ett.metric import EttMetric  # only a node that uses it loads it

    return EttMetric
