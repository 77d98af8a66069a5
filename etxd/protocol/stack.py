"""Builds the layers from the bottom up, and connects each one's news to those above it."""

from collections.abc import Sequence

from etxd.protocol.addresses import Address, Link
from etxd.protocol.aodv.audience import Audience
from etxd.protocol.aodv.demand import Demand
from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.aodv.flooding import Flooding
from etxd.protocol.aodv.queue import RreqQueue
from etxd.protocol.aodv.renewal import Renewals
from etxd.protocol.aodv.repair import Repair
from etxd.protocol.aodv.rerr import RerrSender
from etxd.protocol.aodv.rrep import RrepHandler
from etxd.protocol.aodv.rreq import RreqHandler
from etxd.protocol.aodv.trace import Tracer
from etxd.protocol.aodv.traffic import Traffic
from etxd.protocol.events import Cause
from etxd.protocol.link.features import MeshFeatures
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.probes import Probes
from etxd.protocol.link.pulses import Pulses
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.link.watch import Watch
from etxd.protocol.metric.base import CustomMetric, Etx, Hops, Metric
from etxd.protocol.metric.custom import LinkCost
from etxd.protocol.metric.ett.bandwidth import LinkBandwidths
from etxd.protocol.metric.ett.metric import EttMetric
from etxd.protocol.networks.acceptance import Acceptance
from etxd.protocol.networks.agreement import Agreement
from etxd.protocol.networks.attached import Attached
from etxd.protocol.networks.directory import Directory
from etxd.protocol.networks.exchange import Exchange
from etxd.protocol.networks.gateways import Gateways
from etxd.protocol.networks.routing import PrefixRoutes
from etxd.protocol.networks.updates import Updates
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
from etxd.protocol.wire.extensions import Extension


class Stack:
    """No part holds the stack. A part that needs a fact from above is given a function."""

    def __init__(
        self,
        node: LocalNode,
        sequence: int | None,
        keys: Sequence[bytes],
        link_cost: LinkCost | None,
    ) -> None:
        self.node = node
        self.own = OwnSequence(node, sequence)
        self.directory = Directory(node)
        self.reservations: Reservations | None = None
        self._build_links(node, keys)
        self.metric = self._build_metric(node, link_cost)
        self._build_aodv(node)
        self._build_networks(node)
        self.neighbours.went_down.connect(self._link_went_down)

    def _build_links(self, node: LocalNode, keys: Sequence[bytes]) -> None:
        self.signer = Signer(node, keys)
        self.outbox = outbox = Outbox(node, self.signer)
        verifier = Verifier(node, outbox)
        self.acks = Acks(node, outbox)
        self.neighbours = neighbours = Neighbours(node)
        self.inbox = Inbox(node, self.signer, verifier, outbox, neighbours.get)
        self.unicast = Unicast(node, outbox, self.acks, neighbours)
        self.features = MeshFeatures(node, lambda: self.directory.digest)
        self.probes = probes = Probes(
            node, outbox, neighbours, self.features, lambda: self.own.sequence, self._riders
        )
        self.watch = Watch(node, outbox, neighbours, Pulses(node, outbox, probes))

        self.inbox.probe_shed.connect(neighbours.pass_over_probe)
        neighbours.found_worse.connect(self.watch.warn)
        verifier.peer_verified.connect(lambda link: probes.probe_early(link.interface))
        self.acks.answered.connect(neighbours.record_round_trip)
        self.acks.gave_up.connect(self.watch.check_now)
        self.features.changed.connect(probes.probe_early)

    def _build_metric(self, node: LocalNode, link_cost: LinkCost | None) -> Metric:
        neighbours, outbox, unicast = self.neighbours, self.outbox, self.unicast
        if not node.policy.probes:
            return Hops(node, neighbours)
        if node.policy.settings.metric != "ett":
            return CustomMetric(node, neighbours, link_cost) if link_cost else Etx(node, neighbours)
        links = LinkBandwidths(node, outbox, neighbours, unicast)
        leases = Leases(node, neighbours, unicast, self.watch, links)
        self.reservations = Reservations(node, neighbours, outbox, unicast, links, leases)

        neighbours.suspected.connect(leases.link_suspected)
        neighbours.went_down.connect(lambda link, _: leases.link_went_down(link))
        neighbours.went_down.connect(lambda link, _: links.forget(link))
        leases.link_filled.connect(lambda link: self.renewals.link_filled(link))
        return EttMetric(node, neighbours, links, leases.reserved_kbit)

    def _build_aodv(self, node: LocalNode) -> None:
        outbox, unicast, watch, own = self.outbox, self.unicast, self.watch, self.own
        neighbours, features, metric = self.neighbours, self.features, self.metric
        self.routes = routes = RouteTable(
            node, neighbours, metric, lambda host: self.prefixes.is_routed(host)
        )
        self.offers = offers = Offers(node, metric)
        self.adverts = adverts = Adverts(node, metric, routes, own)
        self.rerr = rerr = RerrSender(node, outbox, neighbours, unicast, watch, routes)
        audience = Audience(node, neighbours, metric)
        flooding = Flooding(
            node, outbox, neighbours, features, unicast, watch, routes, adverts, audience
        )
        self.queue = queue = RreqQueue(node, features, routes, own, flooding)
        self.discoveries = discoveries = Discoveries(node, neighbours, features, routes, queue)
        self.rrep = rrep = RrepHandler(node, unicast, watch, routes, own, offers, adverts, flooding)
        self.rreq = RreqHandler(
            node, neighbours, metric, routes, own, offers, flooding, queue, rrep
        )
        self.renewals: Renewals = Renewals(
            node, neighbours, metric, routes, own, rerr, queue, discoveries
        )
        renewals = self.renewals
        self.demand = demand = Demand(node, routes, own, queue, rrep)
        self.repair = repair = Repair(node, routes, own, rerr, discoveries, renewals)
        self.traffic = Traffic(node, neighbours, watch, routes, discoveries, renewals, repair)

        self.probes.beacon_heard.connect(rerr.remind)
        neighbours.came_up.connect(flooding.link_came_up, demand.links_changed)
        neighbours.suspected.connect(repair.link_suspected)
        neighbours.cleared.connect(repair.link_cleared)
        neighbours.worsened.connect(renewals.link_worsened)
        routes.taken.connect(
            self.traffic.route_was_taken, repair.route_was_taken, discoveries.found
        )
        queue.sent.connect(demand.request_sent)
        self.rreq.handled.connect(renewals.request_handled, demand.request_handled)
        discoveries.failed.connect(repair.discovery_failed)
        discoveries.ended.connect(repair.discovery_ended)

    def _build_networks(self, node: LocalNode) -> None:
        outbox, unicast, neighbours, features = (
            self.outbox,
            self.unicast,
            self.neighbours,
            self.features,
        )
        routes, discoveries, directory = self.routes, self.discoveries, self.directory
        self.acceptance = acceptance = Acceptance(node)
        self.gateways: Gateways = Gateways(
            node,
            outbox,
            neighbours,
            unicast,
            self.watch,
            self.probes,
            self.metric,
            routes,
            self.own,
            acceptance,
        )
        gateways = self.gateways
        self.agreement = agreement = Agreement(node, neighbours)
        updates = Updates(node, outbox, neighbours, features, unicast, directory)
        self.exchange = exchange = Exchange(node, directory, agreement, updates)
        self.attached = attached = Attached(
            node, features, routes, discoveries, directory, gateways
        )
        self.prefixes: PrefixRoutes = PrefixRoutes(
            node,
            neighbours,
            routes,
            discoveries,
            self.traffic,
            acceptance,
            directory,
            agreement,
            gateways,
            attached,
        )
        prefixes = self.prefixes
        self.tracer = Tracer(node, unicast, routes, discoveries, self._next_hop, prefixes.ends_here)

        neighbours.suspected.connect(gateways.link_changed)
        neighbours.cleared.connect(gateways.link_changed)
        features.heard.connect(exchange.digest_heard)
        features.neighbour_changed.connect(prefixes.link_changed)
        features.changed.connect(attached.review_soon)
        routes.moved.connect(prefixes.route_moved)
        discoveries.ended.connect(
            prefixes.discovery_ended, attached.discovery_ended, self.tracer.discovery_ended
        )
        directory.changed.connect(
            agreement.directory_changed,
            prefixes.directory_changed,
            exchange.directory_changed,
            attached.directory_changed,
        )
        agreement.link_synced.connect(prefixes.link_changed)
        agreement.confirmed.connect(prefixes.review)
        exchange.outdone.connect(attached.reassert)
        gateways.changed.connect(prefixes.review)
        attached.changed.connect(prefixes.review)

    def _link_went_down(self, link: Link, cause: Cause) -> None:
        self.watch.forget(link)
        self.features.link_went_down(link)
        self.repair.link_went_down(link, cause)
        self.gateways.link_went_down(link)
        self.agreement.link_went_down(link)
        self.exchange.link_went_down(link)
        self.demand.links_changed(link)

    def _next_hop(self, destination: Address) -> Link | None:
        way = self.prefixes.way(destination)
        return way.link if way else None

    def _riders(self) -> tuple[Extension, ...]:
        self.gateways.review_all()
        return self.gateways.adverts()
