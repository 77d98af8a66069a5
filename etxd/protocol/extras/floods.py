"""etxd's floods: the best copy comes first, few are sent, and routes in use are left in peace."""

from collections.abc import Callable

from etxd.protocol.addresses import Address, Link, Prefix
from etxd.protocol.aodv.entries import RreqEntry
from etxd.protocol.aodv.flooding import MAX_ENTRIES, Flooding
from etxd.protocol.extras.pruning import Pruning, may_have_missed, to_beat
from etxd.protocol.limits import Recent
from etxd.protocol.link.features import NodeFeatures
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY
from etxd.protocol.policy import REPAIR_GRACE_S
from etxd.protocol.table.adverts import Advert, Adverts
from etxd.protocol.table.offers import Offer
from etxd.protocol.table.routes import Move, RouteTable
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.budget import Budget
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import Extension, Target
from etxd.protocol.wire.messages import RouteRequest

JITTER_PER_NEIGHBOUR_S = 0.00075
HOLD_PER_HOP_S, MOST_HOLD_S = 0.015, 0.1  # for each clean hop that a link costs beyond its own
HEAD_START_S = 0.04  # for the copy that comes by the next hop in use
PASS_LAGS = 10  # on overloaded processors copies come in any order, so a better one waits for more
REPLY_SPREAD_S = 0.0005  # for each further destination: their RREPs meet in one queue
MAX_COPIES, COPY_GAP_S = 3, 0.025  # of one broadcast, which no link layer repeats
MAX_LOCAL_PASSES = 2
ASKERS = 2  # a destination that so many ask for advertises itself, which answers all the rest
SHARING_S = 0.5
REQUEST_BYTES = 90


class EtxdFlooding(Flooding):
    """`carries`: whether this node routes a prefix."""

    def __init__(
        self,
        node: LocalNode,
        outbox: Outbox,
        routes: RouteTable,
        adverts: Adverts,
        neighbours: Neighbours,
        unicast: Unicast,
        budget: Budget,
        features: NodeFeatures,
        pruning: Pruning,
        carries: Callable[[Prefix], bool],
    ) -> None:
        super().__init__(node, outbox, routes, adverts)
        self._neighbours = neighbours
        self._unicast = unicast
        self._budget = budget
        self._features = features
        self._pruning = pruning
        self._carries = carries
        self._askers: Recent[Address, set[Address]] = Recent(MAX_ENTRIES)
        self._replies: Recent[tuple[Address, ...], Timer] = Recent(MAX_ENTRIES)

    def open(self, request: RouteRequest) -> RreqEntry:
        entry = super().open(request)
        entry.read_extensions()
        return entry

    def originate(self, request: RouteRequest, ttl: int) -> None:
        entry = self.open(request)
        entry.ttl = ttl
        # With one hop to go, it only fetches the cost and a new number along the route in use.
        if not (ttl == 1 and self._follow_routes(entry, None)) and self._admit_asker(entry):
            self._broadcast(entry)

    def admit(self, entry: RreqEntry, offer: Offer, process: Callable[[Move], None]) -> None:
        """A copy that came by a dear link waits, so that a cheaper path can bring it first."""
        node, route = self._node, self._routes.valid(offer.key)
        heard = offer.advertised + offer.surcharge
        entry.heard[offer.link] = min(entry.heard.get(offer.link, INFINITY), heard)
        sender = self._neighbours.get(offer.link)
        entry.is_thorough |= sender is not None and sender.complains
        if entry.carry and not self._carries(entry.carry.network):
            return
        hops = self._in_hops(self._routes.link_rank(offer))
        hold_s = min(HOLD_PER_HOP_S * (hops - 1), MOST_HOLD_S)
        if entry.is_local or entry.is_retry:  # the route that this node has may be what failed
            move = Move.IF_NEWER
        else:
            move = Move.IF_BETTER if entry.renewal or entry.is_advert else Move.UNLESS_WORSE
            if route and route.link != offer.link and node.now < route.used_until:
                hold_s += HEAD_START_S
        if entry.carry and not entry.renewal:
            move = Move.IF_NEWER
        if hold_s > JITTER_PER_NEIGHBOUR_S:
            node.after(hold_s, lambda: process(move))
        else:
            process(move)

    def reply(self, entry: RreqEntry, send: Callable[[], object]) -> None:
        """RREQs that waited in one queue come together, and one RREP answers them all."""
        node, ends = self._node, (entry.request.originator, *entry.own_destinations)
        reverse = self._routes.valid(entry.request.originator)
        if reverse and self._routes.rank(reverse.offer) < to_beat(entry):
            due = node.now + node.random.uniform(0, self._jitter_s(entry))
            if not node.addresses.issuperset(
                entry.own_destinations
            ):  # the nearest owner goes first
                due += HOLD_PER_HOP_S * min(self._in_hops(self._routes.rank(reverse.offer)), 16)
            timer = node.timers.by(self._replies.get(ends, node.now) or IDLE, due, send)
            self._replies.put(ends, timer, node.now, node.policy.net_traversal_s)

    def pass_on(self, entry: RreqEntry, offer: Offer) -> None:
        """A destination passes it on too: nodes that route through it need the new number."""
        node = self._node
        if entry.is_local and not entry.targets:
            if entry.own_destinations or self._follow_routes(entry, offer.link):
                return
        elif entry.is_local:
            self._follow_routes(entry, offer.link)
        if self._admit_asker(entry):
            wait_s = bool(entry.passes) * PASS_LAGS * node.lag_s
            self._rebroadcast_in(entry, wait_s + node.random.uniform(0, self._jitter_s(None)))

    def _in_hops(self, rank: int) -> float:
        return rank / self._pruning.least_link_cost()

    def _jitter_s(self, answered: RreqEntry | None) -> float:
        spread_s = REPLY_SPREAD_S * len(answered.targets) if answered else 0.0
        return JITTER_PER_NEIGHBOUR_S * max(self._pruning.neighbour_count(), 4) + spread_s

    def _follow_routes(self, entry: RreqEntry, came_by: Link | None) -> bool:
        """Unicast a local RREQ along the routes in use to its destinations, if there are any."""
        node, originator = self._node, entry.request.originator
        links = {
            route.link
            for route in filter(None, map(self._routes.valid, entry.destinations))
            if node.now < route.used_until + REPAIR_GRACE_S and self._routes.cost(route) < INFINITY
        }
        onward = sorted(k for k in links if k != came_by and k.address != originator)
        advert = self._adverts.advertise(originator) if onward else None
        if advert and entry.passes < MAX_LOCAL_PASSES and advert.hops < node.policy.net_diameter:
            entry.passes += 1
            for link in onward:
                self._unicast.send(self._copy(entry, advert), link)
        return bool(onward)

    def _admit_asker(self, entry: RreqEntry) -> bool:
        """False if others have just asked: a thousand nodes may want one gateway at once."""
        node, request = self._node, entry.request
        plain = entry.attempt and not (entry.is_local or entry.targets or entry.carry)
        if not plain or not node.in_mesh(request.destination):
            return True
        askers = self._askers.get(request.destination, node.now)
        if askers is None:
            askers = set()
            self._askers.put(request.destination, askers, node.now, SHARING_S)
        if len(askers) < ASKERS or entry.is_advert:
            askers.add(request.originator)
        return request.originator in askers

    def _broadcast(self, entry: RreqEntry, copies: int = 0) -> None:
        node, advert = self._node, self._adverts.advertise(entry.request.originator)
        if advert is None:
            return
        waiting = self._pruning.still_waiting(entry, advert, copies)
        if waiting or not entry.passes:  # it loads the channel even where this node is spared
            self._budget.spend(REQUEST_BYTES)
        if not waiting:
            return
        entry.passes += not copies
        names = {each.link.interface for each in waiting}
        in_order = [name for name in node.interfaces if name in names]
        self._outbox.broadcast(self._copy(entry, advert), in_order, entry.ttl)
        if copies + 1 < MAX_COPIES and any(self._is_worth_a_copy(e, copies + 1) for e in waiting):
            delay_s = COPY_GAP_S * node.random.uniform(0.8, 1.2)
            node.after(delay_s, lambda: self._broadcast(entry, copies + 1))

    def _is_worth_a_copy(self, neighbour: Neighbour, copies: int) -> bool:
        """Not on a shared radio or an overloaded host, where copies make more loss."""
        loaded = neighbour.interface.retries or self._budget.load(neighbour.link.interface)
        return not loaded and may_have_missed(neighbour, copies)

    def _copy(self, entry: RreqEntry, advert: Advert, *more: Extension) -> RouteRequest:
        passed = [each for each in (entry.renewal, entry.attempt, entry.carry) if each]
        for target in entry.targets:
            number = self._number_to_ask(target.address, target.sequence or None)
            more += (Target(target.address, number or 0),)
        return super()._copy(entry, advert, *passed, *self._features.complaints(), *more)
