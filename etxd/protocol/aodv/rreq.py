"""Receiving route requests (RFC 3561 §6.5, and the paper's §III.C)."""

from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.aodv.flooding import Flooding, RreqEntry
from etxd.protocol.aodv.rrep import RrepHandler
from etxd.protocol.events import DuplicateAddress, Fault, OfferJudged, Verdict
from etxd.protocol.link.neighbours import Neighbour
from etxd.protocol.metric.base import Metric
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, lead
from etxd.protocol.table.offers import Offer, Offers
from etxd.protocol.table.routes import Route, RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.wire.extensions import Renewal, find
from etxd.protocol.wire.messages import RouteRequest

HEAD_START_S = 0.08  # for the path in use, before a copy from elsewhere may displace it


class RreqHandler:
    def __init__(
        self,
        node: LocalNode,
        metric: Metric,
        routes: RouteTable,
        own: OwnSequence,
        offers: Offers,
        flooding: Flooding,
        discoveries: Discoveries,
        rrep: RrepHandler,
    ) -> None:
        self._node = node
        self._metric = metric
        self._routes = routes
        self._own = own
        self._offers = offers
        self._flooding = flooding
        self._discoveries = discoveries
        self._rrep = rrep

    def receive(self, request: RouteRequest, neighbour: Neighbour, ttl: int) -> None:
        node = self._node
        if request.destination in node.addresses and not request.unknown_sequence:
            self._own.raise_to(request.destination_sequence)
        if node.waiting:
            return
        offer = self._offers.in_request(request, neighbour)
        flood = self._flooding.get(request)
        if flood:
            flood.heard[offer.link] = min(flood.heard.get(offer.link, INFINITY), offer.advertised)
        if refusal := self._refusal(request, neighbour, flood):
            about = ("request", offer.link, offer.destination, refusal, self._metric.LABEL)
            node.emit(OfferJudged(*about, INFINITY, None, None))
            return
        flood = flood or self._open_flood(request, offer)
        if flood is None:
            return
        renewal = find(request.extensions, Renewal)
        on_path = renewal is not None and renewal.on_path
        if on_path:
            flood.favoured = offer.link
        if self._must_wait(flood, offer):
            delay_s = HEAD_START_S
            node.after(delay_s, lambda: self._process(flood, request, offer, ttl, on_path))
        else:
            self._process(flood, request, offer, ttl, on_path)

    def _refusal(
        self, request: RouteRequest, neighbour: Neighbour, flood: RreqEntry | None
    ) -> Verdict | None:
        node = self._node
        if request.originator in node.addresses:
            if not self._discoveries.has_sent(request.request_id):
                if node.uptime_s > node.policy.path_discovery_s:  # or it may be the last run's
                    node.warn_once(DuplicateAddress(request.originator))
                node.drop(neighbour.link.address, Fault.BAD_ADDRESS, "this node's own")
            return Verdict.ECHO
        if node.now < neighbour.blacklisted_until:
            return Verdict.BLACKLISTED
        if flood is not None and not node.policy.probes:
            return Verdict.DUPLICATE
        return None

    def _open_flood(self, request: RouteRequest, offer: Offer) -> RreqEntry | None:
        node = self._node
        back = self._routes.get(request.originator)
        active = back is not None and self._is_active(back)
        if not node.allow_new_route(offer.link, active=active):
            return None
        flood = self._flooding.open(request, find(request.extensions, Renewal))
        flood.heard[offer.link] = offer.advertised
        if back and back.valid and active and node.policy.ordered_floods:
            flood.favoured = back.link
        return flood

    def _is_active(self, route: Route) -> bool:
        return self._node.now < max(route.used_until, route.heard_until)

    def _must_wait(self, flood: RreqEntry, offer: Offer) -> bool:
        """A newer number displaces any route, so let the one in use bring that number first."""
        if flood.favoured is None or flood.favoured == offer.link:
            return False
        routes = self._routes
        back = routes.valid(offer.destination)
        return (
            back is not None
            and lead(offer.sequence, back.sequence) > 0
            and routes.cost(back) != INFINITY
        )

    def _process(
        self, flood: RreqEntry, request: RouteRequest, offer: Offer, ttl: int, on_path: bool
    ) -> None:
        """A copy counts if it is the first, improves the way back, or followed the path in use."""
        node = self._node
        verdict = self._routes.consider(offer, "request", flood.favoured)
        if verdict is Verdict.NO_LINK or self._routes.valid(request.originator) is None:
            return
        joins_path = on_path and not flood.on_path
        if flood.handled and not verdict.accepted and not joins_path:
            return
        first, flood.handled = not flood.handled, True
        flood.on_path |= on_path
        flood.request, flood.ttl = request, max(flood.ttl, ttl - 1)  # a copy may be due to leave
        if request.destination in node.addresses:
            self._rrep.answer_as_destination(flood, offer.link, first=first)
            if flood.ttl > 0 and verdict.accepted:
                # Or those who route through this node would hear the new number only by a detour.
                self._flooding.send_along_routes(flood)
        elif not self._rrep.answer_as_intermediate(flood) and flood.ttl > 0:
            self._flooding.pass_on(flood, offer.link, at_once=first or joins_path)
