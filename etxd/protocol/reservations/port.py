"""What a host can do only with the metric ETT: `Router.ett`."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from etxd.protocol.addresses import Address, Flow, Link
from etxd.protocol.metric.ett.load import UNNAMED
from etxd.protocol.metric.ett.metric import EttMetric
from etxd.protocol.networks.forwarding import Way
from etxd.protocol.node import LocalNode
from etxd.protocol.reservations.dispatch import Reservations
from etxd.protocol.reservations.model import Demand, ReservationView

REPORT_SPAN_S = (0.1, 2.0)  # a host stops reporting while it has no routes


@dataclass(frozen=True, slots=True)
class BandwidthView:
    capacity_bps: int
    residual_bps: int


class EttPort:
    """As with the Router, take its actions after each call that takes `now`."""

    def __init__(
        self,
        metric: EttMetric,
        reservations: Reservations,
        way: Callable[[Address], Way | None],
        at: Callable[[float], LocalNode],
    ) -> None:
        self._way = way
        self._metric = metric
        self._reservations = reservations
        self._at = at
        self._reported_at = float("-inf")

    def configure(
        self, now: float, capacities: Mapping[Address, int], standing: Sequence[Demand]
    ) -> None:
        """Capacities in bit/s by neighbour, and the reservations to hold for good."""
        self._at(now)
        self._metric.links.configured = dict(capacities)
        self._reservations.own.set_standing(standing)

    def note_bit_rate(self, now: float, link: Link, bit_rate_bps: int) -> None:
        """The radio sends to a neighbour at this rate."""
        self._at(now)
        self._metric.links.record_bit_rate(link, bit_rate_bps)

    def metered_flows(self) -> frozenset[Flow]:
        """The flows that `note_load` wants counted apart. Some may have no flow route."""
        return self._reservations.leases.routed_flows() | self._reservations.own.flows()

    def note_load(
        self, now: float, routed: Mapping[Address, int], flows: Mapping[Flow, int]
    ) -> None:
        """Report about once a second the IP bytes that have left for the mesh, by destination.

        A metered flow's go in `flows` instead. One that ends here is counted as it arrives.
        """
        node = self._at(now)
        least_s, most_s = REPORT_SPAN_S
        elapsed_s = min(max(now - self._reported_at, least_s), most_s * node.stretch)
        self._reported_at = now
        self._reservations.own.note_use(flow for flow, size in flows.items() if size)
        sent: defaultdict[Link, Counter[Address]] = defaultdict(Counter)
        unreserved = Counter(routed)
        for flow, size in flows.items():
            lease = self._reservations.leases.get(flow)
            if lease is None or lease.link is None:
                unreserved[flow.destination] += size
            else:  # up to its rate, the reservation counts in its place
                covered = round(lease.terms.rate_kbit * 1000 / 8 * elapsed_s)
                sent[lease.link][UNNAMED] += max(size - covered, 0)
        for destination, size in unreserved.items():
            if way := self._way(destination):
                sent[way.route.link][way.route.offer.issuer] += size
        self._metric.links.record_load(elapsed_s, sent)

    def bandwidth(self, now: float, link: Link) -> BandwidthView:
        self._at(now)
        capacity_kbit = self._metric.links.capacity_kbit(link)
        return BandwidthView(1000 * capacity_kbit, round(1000 * self._metric.residual_kbit(link)))

    def reserve(self, now: float, demand: Demand) -> int:
        """Return the ID, for which a `ReservationChanged` will follow, or raise ValueError."""
        self._at(now)
        return self._reservations.own.add(demand)

    def release(self, now: float, reservation_id: int) -> bool:
        """False if there is no such reservation."""
        self._at(now)
        return self._reservations.own.remove(reservation_id)

    def reservations(self, now: float) -> list[ReservationView]:
        """This node's own, then those of other sources that pass or end here."""
        self._at(now)
        return self._reservations.own.views() + self._reservations.leases.views()
