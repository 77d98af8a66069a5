"""RFC 3561's behaviour and the paper's: each builds its parts, and connects their signals.

No part asks which behaviour it serves. The router chooses a stack once, and that picks the parts.
"""

from collections.abc import Sequence

from etxd.protocol.addresses import Address, Link
from etxd.protocol.aodv.discovery import Discoveries, RetryPlan
from etxd.protocol.aodv.flooding import Flooding
from etxd.protocol.aodv.queue import RreqQueue
from etxd.protocol.aodv.repair import Repair
from etxd.protocol.aodv.rerr import RerrSender
from etxd.protocol.aodv.rrep import RrepHandler
from etxd.protocol.aodv.rreq import RreqHandler
from etxd.protocol.aodv.trace import Tracer
from etxd.protocol.aodv.traffic import Traffic
from etxd.protocol.link.judges import PaperJudge, RfcJudge
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.probes import Hellos, Probes
from etxd.protocol.link.unicast import RfcUnicast, Unicast
from etxd.protocol.metric.base import CustomMetric, Etx, Hops, Metric
from etxd.protocol.metric.custom import LinkCost
from etxd.protocol.metric.ett.bandwidth import LinkBandwidths
from etxd.protocol.metric.ett.metric import EttMetric
from etxd.protocol.networks.acceptance import Acceptance
from etxd.protocol.networks.attached import Attached
from etxd.protocol.networks.forwarding import Forwarding
from etxd.protocol.networks.gateways import Gateways
from etxd.protocol.networks.parts import Parts
from etxd.protocol.node import LocalNode
from etxd.protocol.reservations.dispatch import Reservations
from etxd.protocol.table.adverts import Adverts
from etxd.protocol.table.offers import Offers
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.transport.acks import Acks
from etxd.protocol.transport.auth import Verifier
from etxd.protocol.transport.budget import Budget
from etxd.protocol.transport.inbox import Inbox
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.messages import (
    Ack,
    Message,
    Notice,
    Probe,
    RouteError,
    RouteReply,
    RouteRequest,
    Trace,
)
from etxd.protocol.wire.reservations import FlowMessage


class RfcStack:
    """RFC 3561, for `--metric hops`. No part holds the stack: what it needs, it is given."""

    def __init__(
        self,
        node: LocalNode,
        sequence: int | None,
        keys: Sequence[bytes],
        link_cost: LinkCost | None,
    ) -> None:
        self.node = node
        self.own = OwnSequence(node, sequence)
        self.factors: dict[Address, float] = {}
        self.reservations: Reservations | None = None
        self.budget = Budget(node)
        self.outbox = Outbox(node, keys, self.budget)
        self.verifier, self.acks = Verifier(node, self.outbox), Acks(node, self.outbox)

        self._build_links()
        self.inbox = Inbox(node, self.verifier, self.outbox, self.neighbours.get)
        self.metric = self._build_metric(link_cost)
        self.metric.factors = self.factors
        self.routes = RouteTable(node, self.neighbours, self.metric)
        self.offers = Offers(node, self.metric)
        self._build_discovery()
        self._build_aodv()
        self._build_networks()
        self._connect()

    def handle(self, message: Message, neighbour: Neighbour, ttl: int) -> None:
        """Take a message that has been screened to the part that handles it."""
        match message:
            case RouteRequest():
                self.rreq.receive(message, neighbour, ttl)
            case RouteReply() if message.is_hello or not message.originator:
                self._handle_hello(message, neighbour)
            case RouteReply():
                self.rrep.receive(message, neighbour, ttl)
            case RouteError():
                self.repair.receive_rerr(message, neighbour)
            case Notice():
                self.gateways.receive(message, neighbour)
            case Trace():
                self.tracer.receive(message, neighbour)
            case FlowMessage() if self.reservations:
                self.reservations.receive(message, neighbour)

    def receive(self, data: bytes, link: Link, to: Address, ttl: int, arrived_at: float) -> None:
        """A datagram's way up through the layers."""
        message = self.inbox.screen(data, link, to)
        neighbour = self.beacons.sender_of(message, link) if message else None
        if message is None or neighbour is None:
            return
        if isinstance(message, Probe):
            self.beacons.receive(message, neighbour)
            self.metric.receive(message, neighbour, arrived_at)
            return
        self.neighbours.heard(neighbour)
        if isinstance(message, Ack):
            self.unicast.receive_ack(message, neighbour)
        elif self.acks.acknowledge(message, link):
            self.metric.receive(message, neighbour, arrived_at)
            self.handle(message, neighbour, ttl)

    def acceptance_changed(self) -> None:
        self.gateways.review()

    def say_goodbye(self) -> float:
        """The daemon is stopping. Return for how long it should go on forwarding."""
        return 0.0

    def _handle_hello(self, hello: RouteReply, neighbour: Neighbour) -> None:
        """RFC 3561 §6.9. The direct route is an offer like any other, and must be as fresh."""
        self.beacons.receive(hello, neighbour)
        if not self.node.waiting:
            self.routes.consider(self.offers.in_reply(hello, neighbour))

    def _build_links(self) -> None:
        node, outbox = self.node, self.outbox
        self.neighbours = Neighbours(node, RfcJudge(node))
        self.unicast: Unicast = RfcUnicast(node, outbox, self.acks, self.neighbours)
        self.beacons = Hellos(node, outbox, self.neighbours, lambda: self.own.sequence)

    def _build_metric(self, link_cost: LinkCost | None) -> Metric:
        return Hops(self.node, self.neighbours)

    def _build_discovery(self) -> None:
        node, routes = self.node, self.routes
        self.acceptance = Acceptance(node)
        self.adverts = Adverts(node, self.metric, routes, self.own, lambda anycast: False)
        self.flooding = Flooding(node, self.outbox, routes, self.adverts)
        self.queue = RreqQueue(node, routes, self.own, self.flooding)
        self.retry_plan = RetryPlan(node)
        self.rerr = RerrSender(node, self.outbox, self.neighbours, self.unicast, routes)

    def _build_aodv(self) -> None:
        node, neighbours, routes, own = self.node, self.neighbours, self.routes, self.own
        shared = (routes, own, self.offers, self.adverts, self.flooding)
        self.discoveries = Discoveries(node, neighbours, routes, self.queue, self.retry_plan)
        self.rrep = RrepHandler(node, self.unicast, *shared)
        self.rreq = RreqHandler(node, *shared, self.queue, self.rrep)
        self.repair = Repair(node, neighbours, routes, own, self.rerr, self.discoveries)
        self.traffic = Traffic(node, neighbours, routes, self.discoveries, self.repair)

    def _build_networks(self) -> None:
        parts = self._parts()
        self.attached = Attached(parts)
        self.gateways = Gateways(parts, self.attached, lambda link: True)
        self.forwarding = Forwarding(parts, self.attached)

    def _parts(self) -> Parts:
        links = (self.outbox, self.unicast, self.beacons, self.neighbours)
        table = (self.routes, self.own, self.offers, self.adverts)
        return Parts(self.node, *links, *table, self.discoveries, self.traffic, self.acceptance)

    def _connect(self) -> None:
        forwarding, gateways, repair = self.forwarding, self.gateways, self.repair
        self.tracer = Tracer(
            self.node,
            self.unicast,
            forwarding.next_hop,
            forwarding.ends_here,
            forwarding.need_route,
        )
        self.beacons.additions.append(gateways.for_probe)
        self.beacons.heard.connect(gateways.receive)
        self.neighbours.went_down.connect(repair.link_went_down, gateways.link_went_down)
        self.routes.moved.connect(forwarding.route_moved, gateways.route_moved)
        self.routes.taken.connect(self.discoveries.found, gateways.route_taken)
        self.discoveries.failed.connect(repair.discovery_failed)
        self.discoveries.ended.connect(forwarding.discovery_ended, repair.discovery_ended)
        self.attached.changed.connect(gateways.own_changed, forwarding.review)


class PaperStack(RfcStack):
    """Jevtic and Malnar's AODV-ETX: the same, with probes for HELLOs and ETX for hops."""

    def _handle_hello(self, hello: RouteReply, neighbour: Neighbour) -> None:
        pass

    def _build_links(self) -> None:
        node, outbox = self.node, self.outbox
        self.neighbours = Neighbours(node, PaperJudge(node))
        self.unicast = Unicast(node, outbox, self.acks, self.neighbours)
        self.beacons = Probes(node, outbox, self.neighbours, lambda: self.own.sequence)

    def _build_metric(self, link_cost: LinkCost | None) -> Metric:
        node, neighbours, outbox, unicast = self.node, self.neighbours, self.outbox, self.unicast
        if node.policy.settings.metric != "ett":
            etx = self._build_etx()
            return CustomMetric(node, neighbours, link_cost, etx) if link_cost else etx
        links = LinkBandwidths(node, outbox, neighbours, unicast)
        self.reservations = Reservations(node, neighbours, outbox, unicast, links)
        leases = self.reservations.leases
        metric = EttMetric(node, neighbours, links, self.reservations.ledger.reserved_kbit)

        self.beacons.additions.append(metric.for_probe)
        neighbours.suspected.connect(leases.link_suspected)
        neighbours.went_down.connect(lambda link, _: leases.link_went_down(link))
        neighbours.went_down.connect(lambda link, _: links.forget(link))
        return metric

    def _build_etx(self) -> Metric:
        return Etx(self.node, self.neighbours)
