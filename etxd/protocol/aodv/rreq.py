"""Processing and forwarding RREQs (RFC 3561 §6.5, and the paper's §III.C)."""

from etxd.protocol.aodv.entries import RreqEntry
from etxd.protocol.aodv.flooding import Flooding
from etxd.protocol.aodv.queue import RreqQueue
from etxd.protocol.aodv.rrep import RrepHandler
from etxd.protocol.events import DuplicateAddress, Fault, Verdict
from etxd.protocol.link.neighbours import Neighbour, Neighbours
from etxd.protocol.metric.base import Metric
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, lead
from etxd.protocol.signals import Signal
from etxd.protocol.table.offers import Offer, Offers
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.wire.extensions import Renewal, find
from etxd.protocol.wire.messages import RouteRequest

HEAD_START_S = 0.08  # for the path in use and for good links, before another copy counts


class RreqHandler:
    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        metric: Metric,
        routes: RouteTable,
        own: OwnSequence,
        offers: Offers,
        flooding: Flooding,
        queue: RreqQueue,
        rrep: RrepHandler,
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._metric = metric
        self._routes = routes
        self._own = own
        self._offers = offers
        self._flooding = flooding
        self._queue = queue
        self._rrep = rrep
        self.handled: Signal[[RreqEntry]] = Signal()  # once for each RREQ

    def receive(self, request: RouteRequest, neighbour: Neighbour, ttl: int) -> None:
        """RFC 3561 §6.5, first part: discard echoes and (with hops) duplicates; note the ID.

        No route to the previous hop is made: the direct link may be the worst path to it.
        """
        node = self._node
        if request.destination in node.addresses and not request.unknown_sequence:
            self._own.raise_to(request.destination_sequence)  # §6.1
        if node.waiting:  # §6.13
            return
        offer, entry = self._offers.in_request(request, neighbour), self._flooding.get(request)
        if entry:  # even a copy that is discarded shows who needs no rebroadcast
            self._note_heard(entry, offer)
        if refusal := self._refusal(request, neighbour, entry):
            self._routes.report(offer, "request", refusal)
            return
        entry = entry or self._open_entry(request, offer)
        if entry is None:  # over the neighbour's rate limit
            return
        if entry.attempt and entry.attempt.ipv6 and not offer.carries_ipv6:
            return  # the route is wanted for IPv6, which a node on this path does not forward
        # A renewal's copy that has followed the path in use is favoured over the flood's copies.
        renewal = entry.renewal and find(request.extensions, Renewal)
        on_path = renewal is not None and renewal.on_path
        if on_path:
            entry.favoured = offer.link
        if self._must_wait(entry, offer):
            node.after(HEAD_START_S, lambda: self._process(entry, request, offer, ttl, on_path))
        else:
            self._process(entry, request, offer, ttl, on_path)

    def _process(
        self, entry: RreqEntry, request: RouteRequest, offer: Offer, ttl: int, on_path: bool
    ) -> None:
        """RFC 3561 §6.5, second part: make the reverse route, then reply (§6.6) or rebroadcast.

        The RFC takes only the first copy. The paper also takes one that improves the reverse
        route, and etxd one that has followed the path in use. `Offers` has added one to the hop
        count, and `Flooding` fills in the copy that leaves.
        """
        verdict = self._routes.consider(offer, "request", entry.favoured)
        if verdict is Verdict.NO_LINK or self._routes.valid(request.originator) is None:
            return
        joins_path = on_path and not entry.on_path
        if entry.handled and not verdict.accepted and not joins_path:
            return
        first, entry.handled = not entry.handled, True
        entry.on_path |= on_path
        entry.request, entry.ttl = request, max(entry.ttl, ttl - 1)  # a copy may be due to leave
        if first:
            self.handled(entry)
        if entry.own_destination is not None:
            self._rrep.answer_as_destination(entry, offer.link, first=first)
            # Unlike the RFC's, a destination rebroadcasts too, so that nodes which route through
            # it to the originator learn the new sequence number over the path that they use.
            rebroadcast = self._node.policy.uses.ordered_floods and verdict.accepted
        else:
            rebroadcast = not self._rrep.answer_as_intermediate(entry)
        if entry.is_local and self._flooding.follow_routes(entry, offer.link) and not entry.targets:
            return
        if rebroadcast and entry.ttl > 0:
            self._flooding.rebroadcast(entry, offer.link, at_once=first or joins_path)

    def _refusal(
        self, request: RouteRequest, neighbour: Neighbour, entry: RreqEntry | None
    ) -> Verdict | None:
        node = self._node
        if request.originator in node.addresses:
            if not self._queue.has_sent(request.request_id):
                # Soon after a start, it may be from before the restart.
                if node.uptime_s > node.policy.path_discovery_s:
                    node.warn_once(DuplicateAddress(request.originator))
                node.drop(neighbour.link.address, Fault.BAD_ADDRESS, "this node's own")
            return Verdict.ECHO
        if node.now < neighbour.blacklisted_until:  # §6.8
            return Verdict.BLACKLISTED
        if entry is not None and not node.policy.probes:  # with hop count, as the RFC says
            return Verdict.DUPLICATE
        return None

    def _open_entry(self, request: RouteRequest, offer: Offer) -> RreqEntry | None:
        node, reverse = self._node, self._routes.get(request.originator)
        # Data to or from the originator passes here.
        active = reverse is not None and node.now < max(reverse.used_until, reverse.heard_until)
        if not node.allow_new_route(offer.link, active=active):
            return None
        entry = self._flooding.open(request)
        self._note_heard(entry, offer)
        if reverse and reverse.valid and active and node.policy.uses.ordered_floods:
            entry.favoured = reverse.link
        if request.destination in node.addresses:
            entry.own_destination = request.destination
        for target in entry.targets:
            if target.address in node.addresses:
                entry.own_destination = target.address
                self._own.raise_to(target.sequence or self._own.sequence)
        return entry

    def _note_heard(self, entry: RreqEntry, offer: Offer) -> None:
        rank = self._metric.rank(offer.advertised, offer.hops - 1)
        entry.heard[offer.link] = min(entry.heard.get(offer.link, INFINITY), rank)

    def _must_wait(self, entry: RreqEntry, offer: Offer) -> bool:
        """A newer number displaces any route, so let a better path bring that number first."""
        if entry.favoured == offer.link:
            return False
        if self._node.policy.uses.ordered_floods and self._neighbours.is_poor(offer.link):
            return True
        if entry.favoured is None:
            return False
        reverse = self._routes.valid(offer.destination)
        return (
            reverse is not None
            and lead(offer.sequence, reverse.sequence) > 0
            and self._routes.cost(reverse) != INFINITY
        )
