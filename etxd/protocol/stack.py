"""Builds the layers from the bottom up, and connects each one's news to those above it."""

from collections.abc import Sequence

from etxd.protocol.addresses import Address, Interface, Link
from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.aodv.flooding import Flooding
from etxd.protocol.aodv.refresh import Refresh
from etxd.protocol.aodv.repair import Upkeep
from etxd.protocol.aodv.rerr import RerrSender
from etxd.protocol.aodv.rrep import RrepHandler
from etxd.protocol.aodv.rreq import RreqHandler
from etxd.protocol.aodv.trace import Tracer
from etxd.protocol.events import Cause, Fault
from etxd.protocol.link.neighbours import Neighbour, Neighbours
from etxd.protocol.link.probes import Probes
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.link.watch import Watch
from etxd.protocol.metric.base import Etx, Hops, Metric
from etxd.protocol.metric.ett.bandwidth import LinkBandwidths
from etxd.protocol.metric.ett.metric import EttMetric
from etxd.protocol.networks.gateways import Gateways
from etxd.protocol.node import LocalNode
from etxd.protocol.reservations.dispatch import Reservations
from etxd.protocol.reservations.leases import Leases
from etxd.protocol.table.adverts import Adverts
from etxd.protocol.table.offers import Offers
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.transport.acks import Acks
from etxd.protocol.transport.auth import Verifier
from etxd.protocol.transport.inbox import Inbox
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.transport.signer import Signer
from etxd.protocol.wire.extensions import Age, Extension, find
from etxd.protocol.wire.messages import (
    Ack,
    Check,
    Message,
    Notice,
    Probe,
    RouteError,
    RouteReply,
    RouteRequest,
    Trace,
)
from etxd.protocol.wire.reservations import FlowMessage


class Stack:
    def __init__(self, node: LocalNode, sequence: int | None, keys: Sequence[bytes]) -> None:
        self.node = node
        self.own = own = OwnSequence(node, sequence)
        self.signer = signer = Signer(node, keys)
        self.outbox = outbox = Outbox(node, signer)
        verifier = Verifier(node, outbox)
        self.acks = acks = Acks(node, outbox)
        self.neighbours = neighbours = Neighbours(node, lambda link: self.routes.through(link))
        self.inbox = Inbox(node, signer, verifier, outbox, neighbours.get)
        self.unicast = unicast = Unicast(node, outbox, acks, neighbours)
        self.probes = probes = Probes(node, outbox, neighbours, lambda: own.sequence, self._riders)
        self.watch = watch = Watch(node, outbox, neighbours, unicast, probes)
        self.reservations: Reservations | None = None
        metric: Metric
        if node.policy.settings.metric == "ett":
            links = LinkBandwidths(node, outbox, neighbours, unicast)
            leases = Leases(node, unicast, watch, links)
            self.reservations = Reservations(node, neighbours, outbox, unicast, links, leases)
            metric = EttMetric(node, neighbours, links, leases.reserved_kbit)
        else:
            metric = (Etx if node.policy.probes else Hops)(node, neighbours)
        self.metric = metric
        self.routes: RouteTable = RouteTable(node, neighbours, metric)
        routes = self.routes
        self.offers = offers = Offers(node, metric)
        self.adverts = adverts = Adverts(node, metric, routes, own)
        self.rerr = rerr = RerrSender(node, outbox, neighbours, unicast, watch, routes)
        flooding = Flooding(node, outbox, neighbours, unicast, watch, metric, routes, adverts)
        discoveries = Discoveries(node, neighbours, routes, own, rerr, flooding)
        refresh = Refresh(node, neighbours, metric, routes, rerr, discoveries)
        self.upkeep = upkeep = Upkeep(
            node, watch, routes, own, rerr, discoveries, refresh, self.originates
        )
        self.rrep = rrep = RrepHandler(
            node, unicast, watch, routes, own, offers, adverts, flooding, refresh
        )
        self.rreq = RreqHandler(node, metric, routes, own, offers, flooding, discoveries, rrep)
        self.gateways = gateways = Gateways(
            node, outbox, neighbours, unicast, watch, probes, metric, routes, own
        )
        self.tracer = Tracer(node, unicast, routes, discoveries, self._next_hop, self.originates)

        verifier.peer_verified.connect(lambda link: probes.probe_early(link.interface))
        acks.answered.connect(neighbours.record_round_trip)
        acks.gave_up.connect(watch.use)
        neighbours.came_up.connect(discoveries.retry_soon)
        neighbours.doubted.connect(watch.verify)
        neighbours.went_down.connect(
            lambda link, _: watch.forget(link),
            upkeep.link_went_down,
            lambda link, _: gateways.link_went_down(link),
        )
        probes.beacon_heard.connect(rerr.remind)
        watch.suspected.connect(upkeep.link_suspected)
        watch.cleared.connect(upkeep.link_cleared)
        watch.worsened.connect(upkeep.link_worsened)
        routes.taken.connect(upkeep.route_was_taken, discoveries.found)
        routes.starved.connect(refresh.seek_better_route)
        discoveries.ended.connect(upkeep.search_ended, self.tracer.search_ended)
        discoveries.detour_missed.connect(refresh.seek_better_route)
        if self.reservations:
            leases = self.reservations.leases
            watch.suspected.connect(leases.link_suspected)
            neighbours.went_down.connect(
                lambda link, _: leases.link_went_down(link), lambda link, _: links.forget(link)
            )
            leases.link_filled.connect(upkeep.link_filled)

    def set_interfaces(self, interfaces: Sequence[Interface]) -> None:
        node, old = self.node, list(self.node.interfaces)
        kept = node.set_interfaces(interfaces)
        for name in set(old) - kept:
            self.probes.stop(name)
        for neighbour in self.neighbours:
            if neighbour.link.interface not in kept:
                self.neighbours.remove(neighbour, Cause.INTERFACE)
        for route in self.routes:
            if route.destination in node.addresses or not node.in_mesh(route.destination):
                if route.valid:
                    self.routes.invalidate(route, Cause.SETTINGS)
                    self.rerr.report([route])
                if route.destination in node.addresses:
                    self.own.raise_to(route.sequence)
        for name in node.interfaces:
            if name not in kept:
                self.probes.start(name)

    def receive(
        self, data: bytes, link: Link, destination: Address, ttl: int, arrived_at: float
    ) -> None:
        message = self.inbox.screen(data, link, destination)
        if message is None:
            return
        if isinstance(message, Probe):
            if neighbour := self.probes.receive_probe(message, link):
                self.gateways.receive(message, neighbour)
                self.metric.receive(message, neighbour, arrived_at)
            else:
                self.node.drop(link.address, Fault.TABLE_FULL, "neighbours")
        elif neighbour := self._sender(link):
            if not neighbour.extended:
                neighbour.extended = isinstance(message, Check) or bool(
                    find(message.extensions, Age)
                )
            self.neighbours.heard(neighbour)
            if isinstance(message, Ack):
                self.unicast.receive_ack(message, neighbour)
            elif self.acks.acknowledge(message, link):
                self.metric.receive(message, neighbour, arrived_at)
                self._dispatch(message, neighbour, ttl)

    def _sender(self, link: Link) -> Neighbour | None:
        """With probes, only they make a neighbour: before them its link has no cost."""
        neighbour = self.neighbours.get(link)
        if neighbour is None and not self.node.policy.probes:
            neighbour = self.neighbours.add(link)
            if neighbour is None:
                self.node.drop(link.address, Fault.TABLE_FULL, "neighbours")
        return neighbour

    def _dispatch(self, message: Message, neighbour: Neighbour, ttl: int) -> None:
        match message:
            case RouteRequest():
                self.rreq.receive(message, neighbour, ttl)
            case Check():
                self.watch.receive(message, neighbour)
            case RouteReply() if message.is_hello or not message.originator:
                self.probes.receive_hello(message, neighbour)
                if not self.node.waiting and not self.node.policy.probes:
                    self.routes.consider(self.offers.in_reply(message, neighbour))
                self.gateways.receive(message, neighbour)
            case RouteReply():
                self.rrep.receive(message, neighbour)
            case RouteError():
                self.upkeep.receive_rerr(message, neighbour)
            case Notice():
                self.gateways.receive(message, neighbour)
            case Trace():
                self.tracer.receive(message, neighbour)
            case FlowMessage() if self.reservations:
                self.reservations.receive(message, neighbour)

    def originates(self, source: Address) -> bool:
        if source in self.node.addresses or self.node.in_mesh(source):
            return source in self.node.addresses
        entry = self.gateways.match(source)
        return entry is not None and entry.own

    def way(self, destination: Address) -> tuple[Link, Address] | None:
        """The next hop towards an address, and the node at the route's end."""
        if self.node.in_mesh(destination):
            route = self.routes.valid(destination)
            return (route.link, destination) if route else None
        entry = self.gateways.match(destination)
        return (
            (entry.selected.link, entry.selected.advert.gateway)
            if entry and entry.selected
            else None
        )

    def _next_hop(self, destination: Address) -> Link | None:
        way = self.way(destination)
        return way[0] if way else None

    def _riders(self) -> tuple[Extension, ...]:
        self.gateways.review_all()
        return self.gateways.adverts()
