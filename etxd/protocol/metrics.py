"""What a path costs. The handlers know a metric only through `Metric`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from etxd.protocol.addresses import Address, Interface
from etxd.protocol.extensions import Extension
from etxd.protocol.messages import Message, Probe, RouteReply, RouteRequest
from etxd.protocol.numbers import INFINITY, UNIT

if TYPE_CHECKING:
    from etxd.protocol.neighbours import Neighbour
    from etxd.protocol.node import Node


class Metric:
    """Costs add along a path, and every link's is above zero."""

    NAME: str  # as in the settings
    LABEL: str  # as in a sentence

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

    def receive(self, message: Message, neighbour: Neighbour) -> None:
        """Read what the metric needs from a neighbour's probe or notice."""

    def most_hops(self, cost: int) -> int:
        """A path with more hops than this cannot be cheaper than `cost`."""
        return cost // UNIT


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
        return INFINITY if message.etx is None else message.etx


METRICS: dict[str, type[Metric]] = {metric.NAME: metric for metric in (Hops, Etx)}


def metric_of(message: Message) -> str | None:
    """The name of the metric that the sender uses, where the message shows it."""
    if isinstance(message, RouteRequest | RouteReply):
        return Hops.NAME if message.etx is None else Etx.NAME
    return Etx.NAME if isinstance(message, Probe) else None
