"""etxd's own behaviour: the paper's stack, with better parts in some places and more in others."""

from etxd.protocol.addresses import Link
from etxd.protocol.aodv.rerr import RerrSender
from etxd.protocol.directory.agreement import Agreement
from etxd.protocol.directory.border import Border
from etxd.protocol.directory.exchange import Exchange
from etxd.protocol.directory.owners import Owners
from etxd.protocol.directory.records import Directory
from etxd.protocol.directory.routing import DirectoryForwarding
from etxd.protocol.directory.updates import Updates
from etxd.protocol.events import Cause
from etxd.protocol.extras.floods import EtxdFlooding
from etxd.protocol.extras.gathering import GatheringQueue
from etxd.protocol.extras.pruning import Pruning
from etxd.protocol.extras.renewal import Renewals
from etxd.protocol.extras.retries import EtxdRetryPlan
from etxd.protocol.extras.self_adverts import SelfAdverts
from etxd.protocol.fleet.member import Fleet
from etxd.protocol.link.features import NodeFeatures
from etxd.protocol.link.judges import EtxdJudge
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.probes import EtxdProbes
from etxd.protocol.link.pulses import Pulses
from etxd.protocol.link.stations import Stations
from etxd.protocol.link.unicast import EtxdUnicast
from etxd.protocol.link.watch import Watch
from etxd.protocol.metric.airtime import Airtime
from etxd.protocol.metric.base import Metric, TimedEtx
from etxd.protocol.multicast.records import Records
from etxd.protocol.multicast.trees import Trees
from etxd.protocol.networks.acceptance import EtxdAcceptance
from etxd.protocol.networks.gateways import Gateways
from etxd.protocol.stack import PaperStack
from etxd.protocol.table.adverts import EtxdAdverts
from etxd.protocol.wire.extensions import Leaving, find
from etxd.protocol.wire.messages import Check, Message, Notice, RouteRequest
from etxd.protocol.wire.multicast import Join, Members

# In a comparison, an expected retransmission counts for so much more than a transmission. Where the
# link layer makes none, a lost frame is a lost packet, which must cross the whole path again.
LOSS_SURCHARGE, RETRY_SURCHARGE = 1.0, 0.25
GOODBYES, GOODBYE_GAP_S = 3, 0.02
LINGER_S = 0.7  # for the neighbours to move their traffic off a node that is stopping


class EtxdStack(PaperStack):
    acceptance: EtxdAcceptance
    adverts: EtxdAdverts
    attached: Owners
    beacons: EtxdProbes
    forwarding: DirectoryForwarding
    unicast: EtxdUnicast

    def handle(self, message: Message, neighbour: Neighbour, ttl: int) -> None:
        if isinstance(message, Check):
            self.watch.receive(message, neighbour)
            return
        if isinstance(message, RouteRequest):
            self.features.hear_complaint(message, neighbour)
        elif isinstance(message, Notice) and message.extensions:
            if find(message.extensions, Leaving):
                self.watch.neighbour_leaves(neighbour)
            self.exchange.receive(message, neighbour)
            self.fleet.receive(message, neighbour)
        elif isinstance(message, Members | Join):
            self.multicast.receive(message, neighbour)
        super().handle(message, neighbour, ttl)

    def acceptance_changed(self) -> None:
        super().acceptance_changed()
        self.forwarding.acceptance_changed()
        self.multicast.review_soon()
        self.beacons.hasten()

    def say_goodbye(self) -> float:
        node = self.node
        routes = (route for route in self.routes if route.valid)
        relays = self.neighbours.users() or any(node.now < each.relayed_until for each in routes)
        linger_s = LINGER_S if relays else GOODBYES * GOODBYE_GAP_S
        goodbye = Notice(extensions=(Leaving(round(1000 * linger_s)),))
        for number in range(GOODBYES):
            node.after(number * GOODBYE_GAP_S, lambda: self.outbox.broadcast(goodbye))
        return linger_s

    def _build_links(self) -> None:
        node, outbox, budget = self.node, self.outbox, self.budget
        judge, self.directory = EtxdJudge(node, budget), Directory(node)
        self.acceptance = EtxdAcceptance(node)
        self.neighbours = neighbours = Neighbours(node, judge)
        self.unicast = EtxdUnicast(node, outbox, self.acks, neighbours)
        self.beacons = EtxdProbes(
            node, outbox, neighbours, lambda: self.own.sequence, budget, judge.motion
        )
        self.features = NodeFeatures(
            node, neighbours, self.factors, lambda: self.directory.digest, self.acceptance.denied
        )
        pulses = Pulses(node, outbox, neighbours, self.beacons)
        self.watch = Watch(node, outbox, budget, neighbours, judge, pulses)
        self.stations = Stations(node, neighbours, judge, self.watch)

        self.beacons.additions.append(self.features.for_probe)
        self.beacons.heard.connect(self.features.probe_heard, self.watch.probe_heard)
        self.verifier.peer_verified.connect(lambda link: self.beacons.hasten(link.interface))
        self.acceptance.clash_found.connect(self.beacons.hasten)
        self.acks.answered.connect(self._note_round_trip)
        self.acks.gave_up.connect(self.watch.check_now)
        neighbours.used.connect(self.watch.link_used)
        neighbours.suspected.connect(self.watch.link_suspected, self.beacons.link_suspected)

    def _build_etx(self) -> Metric:
        airtime = Airtime(self.node, self.neighbours)
        self.beacons.additions.append(airtime.for_probe)
        self.beacons.heard.connect(airtime.probe_heard)
        self.neighbours.went_down.connect(lambda link, _: airtime.forget(link))
        return TimedEtx(self.node, self.neighbours, airtime)

    def _build_discovery(self) -> None:
        node, outbox, budget, routes = self.node, self.outbox, self.budget, self.routes
        neighbours, unicast = self.neighbours, self.unicast
        self.metric.surcharges = (LOSS_SURCHARGE, RETRY_SURCHARGE)
        self.adverts = EtxdAdverts(node, self.metric, routes, self.own, self.directory.is_member)
        self.pruning = pruning = Pruning(node, neighbours, self.metric, budget)
        self.beacons.additions.append(pruning.for_probe)
        self.flooding = EtxdFlooding(
            *(node, outbox, routes, self.adverts, neighbours, unicast, budget),
            *(self.features, pruning, self.acceptance.allows),
        )
        self.queue = GatheringQueue(node, routes, self.own, self.flooding)
        self.retry_plan = EtxdRetryPlan(node, neighbours, budget)
        self.rerr = RerrSender(node, outbox, neighbours, unicast, routes, repairs_later=True)

    def _build_networks(self) -> None:
        parts, directory = self._parts(), self.directory
        self.agreement = agreement = Agreement(parts, directory)
        updates = Updates(parts, directory, self.features, self.unicast)
        self.exchange = Exchange(parts, agreement, updates)
        self.attached = Owners(parts, directory)
        self.gateways = Gateways(parts, self.attached, agreement.is_synced)
        self.border = Border(parts, directory, self.attached)
        self.forwarding = DirectoryForwarding(parts, self.attached, agreement, self.acceptance)

    def _connect(self) -> None:
        super()._connect()
        self._connect_upkeep()
        self._connect_directory()
        self.fleet = Fleet(self)
        self._connect_multicast()

    def _connect_upkeep(self) -> None:
        node, neighbours, routes, repair = self.node, self.neighbours, self.routes, self.repair
        renewals = Renewals(
            node,
            self.budget,
            routes,
            self.adverts,
            self.queue,
            self.discoveries,
            repair,
            self.pruning,
        )
        self.self_adverts = SelfAdverts(node, self.adverts, self.queue)

        neighbours.suspected.connect(repair.link_is_unfit, self.gateways.link_is_unfit)
        self.features.changed.connect(repair.link_is_unfit, self.gateways.link_is_unfit)
        neighbours.cleared.connect(repair.link_cleared)
        neighbours.worsened.connect(renewals.link_worsened)
        routes.moved.connect(self.traffic.route_moved)
        routes.taken.connect(renewals.route_taken)
        self.traffic.used.connect(renewals.route_used)
        repair.worsened.connect(renewals.route_worsened)
        self.queue.sent.connect(self.self_adverts.request_sent)
        self.rreq.handled.connect(renewals.request_handled, self.self_adverts.request_handled)
        if self.reservations:
            self.reservations.leases.link_filled.connect(renewals.link_filled)

    def _connect_directory(self) -> None:
        forwarding, agreement, exchange = self.forwarding, self.agreement, self.exchange
        self.features.heard.connect(exchange.digest_heard)
        self.features.changed.connect(forwarding.link_changed)
        self.neighbours.came_up.connect(self._link_came_up)
        self.neighbours.went_down.connect(self._link_went_down)
        self.discoveries.failed.connect(
            self.attached.discovery_failed, self.border.discovery_failed
        )
        self.routes.taken.connect(self.attached.route_taken, self.border.route_taken)
        self.routes.moved.connect(self.attached.route_moved)
        self.directory.changed.connect(
            agreement.directory_changed,
            forwarding.directory_changed,
            exchange.directory_changed,
            self.attached.directory_changed,
            self.border.directory_changed,
        )
        agreement.link_changed.connect(forwarding.link_changed)
        agreement.confirmed.connect(forwarding.knowledge_changed)
        exchange.outdone.connect(self.attached.reassert)

    def _connect_multicast(self) -> None:
        records = Records(self.node, self.outbox, self.unicast)
        self.multicast = trees = Trees(
            *(self.node, self.neighbours, self.unicast, self.routes, self.discoveries),
            *(self.traffic, records, self.watch.check_now),
        )
        self.beacons.additions.append(trees.for_probe)
        self.beacons.heard.connect(trees.probe_heard)
        self.neighbours.came_up.connect(trees.link_came_up)
        self.neighbours.went_down.connect(trees.link_went_down)
        self.routes.moved.connect(trees.route_moved)
        self.discoveries.failed.connect(trees.discovery_failed)
        records.changed.connect(trees.review_soon)
        trees.led.connect(self.self_adverts.note_peers)

    def _note_round_trip(self, link: Link, sent_at: float) -> None:
        if neighbour := self.neighbours.get(link):
            neighbour.clock.note_trip(max(self.node.arrived_at - sent_at, 0))

    def _link_came_up(self, link: Link) -> None:
        if neighbour := self.neighbours.get(link):
            self.exchange.digest_heard(neighbour)

    def _link_went_down(self, link: Link, cause: Cause) -> None:
        self.watch.forget(link)
        self.exchange.link_went_down(link)
