"""Processing and forwarding RREQs (RFC 3561 §6.5, and the paper's §III.C)."""

from functools import partial

from etxd.protocol.aodv.entries import RreqEntry
from etxd.protocol.aodv.flooding import Flooding
from etxd.protocol.aodv.queue import RreqQueue
from etxd.protocol.aodv.rrep import RrepHandler
from etxd.protocol.events import DuplicateAddress, Fault, Verdict
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.node import LocalNode
from etxd.protocol.signals import Signal
from etxd.protocol.table.adverts import Adverts
from etxd.protocol.table.offers import Offer, Offers
from etxd.protocol.table.routes import Move, RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.wire.messages import RouteRequest


class RreqHandler:
    def __init__(
        self,
        node: LocalNode,
        routes: RouteTable,
        own: OwnSequence,
        offers: Offers,
        adverts: Adverts,
        flooding: Flooding,
        queue: RreqQueue,
        rrep: RrepHandler,
    ) -> None:
        self._node = node
        self._routes = routes
        self._own = own
        self._offers = offers
        self._adverts = adverts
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
        if refusal := self._refusal(request, neighbour, entry):
            self._routes.report(offer, "request", refusal)
        elif entry := entry or self._open_entry(request, offer):
            self._flooding.admit(entry, offer, partial(self._process, entry, offer, ttl))

    def _process(self, entry: RreqEntry, offer: Offer, ttl: int, move: Move) -> None:
        """RFC 3561 §6.5, second part: make the reverse route, then reply (§6.6) or rebroadcast.

        The RFC takes only the first copy. The paper also takes one that improves the reverse route.
        """
        verdict = self._routes.consider(offer, "request", move)
        if verdict is Verdict.NO_LINK or self._routes.valid(offer.key) is None:
            return
        if entry.handled and not verdict.accepted:
            return
        first, entry.handled = not entry.handled, True
        entry.ttl = max(entry.ttl, ttl - 1)  # an earlier copy may be due to leave
        if first:
            self.handled(entry)
        if entry.own_destinations:
            self._rrep.answer_as_destination(entry, first=first)
        elif self._rrep.answer_as_intermediate(entry):
            return
        self._flooding.pass_on(entry, offer)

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
        """None if the neighbour is over its rate limit."""
        node, reverse = self._node, self._routes.get(request.originator)
        # Data to or from the originator passes here.
        active = reverse is not None and node.now < max(reverse.used_until, reverse.heard_until)
        if not node.allow_new_route(offer.link, active=active):
            return None
        entry = self._flooding.open(request)
        entry.own_destinations = tuple(filter(self._adverts.is_own, entry.destinations))
        for target in entry.targets:
            if target.address in node.addresses and target.sequence:
                self._own.raise_to(target.sequence)
        return entry
