"""What a host can do only with the metric ETT: `Router.ett`."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from math import inf
from typing import NamedTuple

from etxd.protocol.addresses import Address, Flow, Link
from etxd.protocol.metric.ett.load import UNNAMED
from etxd.protocol.metric.ett.metric import EttMetric
from etxd.protocol.networks.forwarding import Forwarding
from etxd.protocol.node import LocalNode
from etxd.protocol.reservations.dispatch import Reservations
from etxd.protocol.reservations.model import MAX_OWN, Demand, ReservationView, State
from etxd.protocol.reservations.own import problem_of

REPORT_SPAN_S = (0.1, 2.0)  # a host stops reporting while it has no routes


class BandwidthView(NamedTuple):
    capacity_bps: int
    residual_bps: int


class EttPort:
    def __init__(
        self, node: LocalNode, metric: EttMetric, reservations: Reservations, forwarding: Forwarding
    ) -> None:
        self._node = node
        self._metric = metric
        self._reservations = reservations
        self._forwarding = forwarding
        self._reported_at = -inf

    def configure(self, capacities: Mapping[Address, int], standing: Sequence[Demand]) -> None:
        """Capacities in bit/s by neighbour, and the reservations to hold for good.

        Those are never refused for good, and take the place of one made by hand.
        """
        self._metric.links.configured = dict(capacities)
        flows = {demand.terms(self._node.address or 0).flow for demand in standing}
        for own in self._reservations.own():
            if own.demand not in standing if own.view.standing else own.view.terms.flow in flows:
                own.end(State.RELEASED)
        held = {own.demand for own in self._reservations.own()}
        for demand in standing:
            if demand not in held:
                self._reservations.open(demand, standing=True)

    def reserve(self, demand: Demand) -> int:
        """Return the ID, for which a `ReservationChanged` will follow, or raise ValueError."""
        held, flow = self._reservations, demand.terms(self._node.address or 0).flow
        if problem := problem_of(flow, self._node):
            raise ValueError(problem)
        for own in held.own():
            spent = own.view.state is State.LAPSED and not own.view.standing
            if spent and (own.view.terms.flow == flow or len(held.own()) >= MAX_OWN):
                own.end(State.RELEASED)
        if twin := held.find(flow):
            raise ValueError(f"reservation {twin.view.id} covers these packets; remove it first")
        if len(held.own()) >= MAX_OWN:
            raise ValueError(f"a node can be the source of {MAX_OWN} reservations; remove one")
        return held.open(demand, standing=False)

    def release(self, reservation_id: int) -> None:
        for own in self._reservations.own():
            if own.view.id == reservation_id:
                own.end(State.RELEASED)

    def reservations(self) -> list[ReservationView]:
        """This node's own, then those of other sources that pass or end here."""
        leases = self._reservations.ledger.leases.values()
        held = {each.terms.flow: each.terms for each in leases if each.counted}
        return [own.view for own in self._reservations.own()] + [
            ReservationView(terms, 1000 * terms.rate_kbit, State.CONFIRMED, terms.nodes)
            for flow, terms in held.items()
            if flow.source not in self._node.addresses
        ]

    def metered_flows(self) -> frozenset[Flow]:
        """The flows that `note_load` wants counted apart. Some may have no flow route."""
        routed = (flow for flow, it in self._reservations.ledger.leases.items() if it.installed)
        return frozenset(routed).union(*(own.view.terms.flows for own in self._reservations.own()))

    def paces(self) -> dict[str, int]:
        """By interface, the bit/s at which to send all that is neither reserved nor etxd's own."""
        shares = self._reservations.ledger.unreserved_kbit()
        return {interface: round(1000 * kbit) for interface, kbit in shares.items()}

    def note_load(self, routed: Mapping[Address, int], flows: Mapping[Flow, int]) -> None:
        """Report about once a second the IP bytes that have left for the mesh, by destination.

        A metered flow's go in `flows` instead. One that ends here is counted as it arrives.
        """
        node, (least_s, most_s) = self._node, REPORT_SPAN_S
        elapsed_s = max(min(node.now - self._reported_at, most_s) * node.stretch, least_s)
        self._reported_at = node.now
        for own in self._reservations.own():
            if any(map(flows.get, own.view.terms.flows)):
                own.note_use()
        sent: defaultdict[Link, Counter[Address]] = defaultdict(Counter)
        unreserved = Counter(routed)
        for flow, size in flows.items():
            lease = self._reservations.ledger.leases.get(flow)
            if lease is None or lease.link is None:
                unreserved[flow.destination] += size
            else:  # up to its rate, the reservation counts in its place
                covered = round(lease.terms.rate_kbit * 1000 / 8 * elapsed_s)
                sent[lease.link][UNNAMED] += max(size - covered, 0)
        for destination, size in unreserved.items():
            if way := self._forwarding.way(destination):
                sent[way.route.link][way.route.offer.issuer] += size
        self._metric.links.record_load(elapsed_s, sent)

    def bandwidth(self, link: Link) -> BandwidthView:
        capacity_kbit = self._metric.links.capacity_kbit(link)
        return BandwidthView(1000 * capacity_kbit, round(1000 * self._metric.residual_kbit(link)))
