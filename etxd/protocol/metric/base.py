"""What a path costs. The layers above know a metric only through `Metric`."""

from collections.abc import Mapping
from math import inf
from typing import Any
from weakref import WeakKeyDictionary

from etxd.protocol.addresses import Address, Link
from etxd.protocol.events import MetricRefused
from etxd.protocol.link.neighbour import LinkState, Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.metric.airtime import Airtime
from etxd.protocol.metric.custom import LinkCost, LinkQuality, cost_by
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, LARGEST_COST, UNIT
from etxd.protocol.wire.extensions import Extension
from etxd.protocol.wire.messages import Message, RouteReply, RouteRequest

RADIO_FACTOR = 1.125  # on a node with a cable too: just over the margin that keeps a path in use


class Metric:
    """Costs add along a path, and every link's is above zero."""

    LABEL: str  # as in a sentence

    def __init__(self, node: LocalNode, neighbours: Neighbours) -> None:
        self._node = node
        self._neighbours = neighbours
        self.factors: Mapping[Address, float] = {}  # by neighbour; infinite for one to ignore
        # For each expected retransmission, where the link layer does not and does make them.
        self.surcharges = (0.0, 0.0)

    def cost(self, link: Link, destination: Address) -> int:
        """What the link adds to a new route to `destination`."""
        neighbour = self._neighbours.get(link)
        if neighbour is None or neighbour.state is not LinkState.UP:
            return INFINITY
        return self.link_cost(neighbour, destination)

    def link_cost(self, neighbour: Neighbour, destination: Address) -> int:
        """Whatever the link's state."""
        cost, factor = self._measured_cost(neighbour, destination), self._factor(neighbour)
        if factor == 1 or cost == INFINITY:
            return cost
        return INFINITY if factor == inf else min(max(round(cost * factor), 1), LARGEST_COST)

    def surcharge(self, link: Link, cost: int) -> int:
        """What the link adds to a route in a comparison. Feasibility goes by the cost alone."""
        neighbour = self._neighbours.get(link)
        if neighbour is None or cost == INFINITY:
            return 0
        rate = self.surcharges[neighbour.interface.retries]
        return round(rate * cost * (1 - neighbour.delivery))

    def advertised(self, message: RouteRequest | RouteReply) -> int:
        """The cost of the sender's route."""
        return INFINITY if message.etx is None or message.etx > LARGEST_COST else message.etx

    def on_wire(self, cost: int, etx: int) -> tuple[int | None, tuple[Extension, ...]]:
        """The ETX field and the extensions that advertise a route."""
        return cost if cost <= LARGEST_COST else INFINITY, ()

    def receive(self, message: Message, neighbour: Neighbour, arrived_at: float) -> None:
        """See each message before its handler does. `arrived_at` may be on another clock."""

    def _measured_cost(self, neighbour: Neighbour, destination: Address) -> int:
        raise NotImplementedError

    def _factor(self, neighbour: Neighbour) -> float:
        """One that is set at either end counts at both, and only once."""
        interface, theirs = neighbour.interface, neighbour.factor
        ours = interface.cost_factor * self.factors.get(neighbour.link.address, 1.0)
        factor = max(ours, theirs) if ours > 1 or theirs > 1 else min(ours, theirs)
        first = next(iter(self._node.interfaces.values()), interface)  # cables come first
        return factor * RADIO_FACTOR if first.wired and not interface.wired else factor


class Hops(Metric):
    LABEL = "hop count"

    def link_cost(self, neighbour: Neighbour, destination: Address) -> int:
        """No `cost_factor`: the wire carries only the hops."""
        return INFINITY if self.factors.get(neighbour.link.address) == inf else UNIT

    def advertised(self, message: RouteRequest | RouteReply) -> int:
        return message.hop_count * UNIT

    def on_wire(self, cost: int, etx: int) -> tuple[int | None, tuple[Extension, ...]]:
        return None, ()


class Etx(Metric):
    LABEL = "ETX"

    def _measured_cost(self, neighbour: Neighbour, destination: Address) -> int:
        return neighbour.etx


class TimedEtx(Etx):
    """etxd's default: expected transmissions, each for the time that it takes."""

    def __init__(self, node: LocalNode, neighbours: Neighbours, airtime: Airtime) -> None:
        super().__init__(node, neighbours)
        self._airtime = airtime

    def _measured_cost(self, neighbour: Neighbour, destination: Address) -> int:
        if neighbour.etx == INFINITY:
            return INFINITY
        delay = UNIT * self._airtime.delay_hops(neighbour)
        return min(round(neighbour.etx * self._airtime.slowness(neighbour) + delay), LARGEST_COST)


class CustomMetric(Metric):
    """It travels in the ETX field."""

    LABEL = "cost"

    def __init__(
        self, node: LocalNode, neighbours: Neighbours, link_cost: LinkCost, built_in: Metric
    ) -> None:
        super().__init__(node, neighbours)
        self._link_cost, self._built_in = link_cost, built_in
        self._states: WeakKeyDictionary[Neighbour, dict[str, Any]] = WeakKeyDictionary()
        self.queue: int | None = None
        self.energy: float | None = None

    def _measured_cost(self, neighbour: Neighbour, destination: Address) -> int:
        node, delay_s = self._node, neighbour.clock.delay_s
        forward, reverse = self._neighbours.judge.ratios(neighbour)
        if neighbour.etx == INFINITY or not forward * reverse:
            return INFINITY
        link = LinkQuality(
            forward=forward,
            reverse=reverse,
            etx=neighbour.etx / UNIT,
            cost=self._built_in._measured_cost(neighbour, destination) / UNIT,
            wired=neighbour.interface.wired,
            signal_dbm=neighbour.signal_dbm,
            bit_rate_bps=neighbour.bit_rate_bps,
            delay_s=None if delay_s is None else delay_s * node.stretch,
            age_s=(node.now - neighbour.since) * node.stretch,
            queue=self.queue,
            energy=self.energy,
            time_s=node.uptime_s * node.stretch,
            state=self._states.setdefault(neighbour, {}),
        )
        try:
            return cost_by(self._link_cost, link)
        except ValueError as error:
            node.warn_once(MetricRefused(neighbour.link, str(error)), key=neighbour.link)
            return INFINITY
