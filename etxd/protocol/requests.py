"""Receiving route requests (RFC 3561 §6.5, and the paper's §III.C)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from etxd.protocol.events import DuplicateAddress, Fault, OfferJudged, Verdict
from etxd.protocol.floods import Flood
from etxd.protocol.neighbours import Neighbour
from etxd.protocol.numbers import INFINITY, lead
from etxd.protocol.offers import Offer
from etxd.protocol.routes import Route
from etxd.protocol.wire.extensions import Renewal, find
from etxd.protocol.wire.messages import RouteRequest

if TYPE_CHECKING:
    from etxd.protocol.node import Node

HEAD_START_S = 0.08  # for the path in use, before a copy from elsewhere may displace it


class Requests:
    def __init__(self, node: Node) -> None:
        self._node = node

    def receive(self, request: RouteRequest, neighbour: Neighbour, ttl: int) -> None:
        node = self._node
        if request.destination in node.addresses and not request.unknown_sequence:
            node.own.raise_to(request.destination_sequence)
        if node.waiting:
            return
        offer = node.offers.in_request(request, neighbour)
        flood = node.floods.get(request)
        if flood:
            flood.heard[offer.link] = min(flood.heard.get(offer.link, INFINITY), offer.advertised)
        if refusal := self._refusal(request, neighbour, flood):
            about = ("request", offer.link, offer.destination, refusal, node.metric.LABEL)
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
            delay_s = HEAD_START_S * node.rules.scale
            node.after(delay_s, lambda: self._process(flood, request, offer, ttl, on_path))
        else:
            self._process(flood, request, offer, ttl, on_path)

    def _refusal(
        self, request: RouteRequest, neighbour: Neighbour, flood: Flood | None
    ) -> Verdict | None:
        node = self._node
        if request.originator in node.addresses:
            if not node.searches.has_sent(request.request_id):
                if node.uptime_s > node.rules.path_discovery_s:  # or it may be the last run's
                    node.warn_once(DuplicateAddress(request.originator))
                node.drop(neighbour.link.address, Fault.BAD_ADDRESS, "this node's own")
            return Verdict.ECHO
        if node.now < neighbour.blacklisted_until:
            return Verdict.BLACKLISTED
        if flood is not None and not node.rules.probed:
            return Verdict.DUPLICATE
        return None

    def _open_flood(self, request: RouteRequest, offer: Offer) -> Flood | None:
        node = self._node
        back = node.routes.get(request.originator)
        active = back is not None and self._is_active(back)
        if not node.allow_new_route(offer.link, active=active):
            return None
        flood = node.floods.open(request, find(request.extensions, Renewal))
        flood.heard[offer.link] = offer.advertised
        if back and back.valid and active and node.rules.tuned:
            flood.favoured = back.link
        return flood

    def _is_active(self, route: Route) -> bool:
        return self._node.now < max(route.used_until, route.heard_until)

    def _must_wait(self, flood: Flood, offer: Offer) -> bool:
        """A newer number displaces any route, so let the one in use bring that number first."""
        if flood.favoured is None or flood.favoured == offer.link:
            return False
        routes = self._node.routes
        back = routes.valid(offer.destination)
        return (
            back is not None
            and lead(offer.sequence, back.sequence) > 0
            and routes.cost(back) != INFINITY
        )

    def _process(
        self, flood: Flood, request: RouteRequest, offer: Offer, ttl: int, on_path: bool
    ) -> None:
        """A copy counts if it is the first, improves the way back, or followed the path in use."""
        node = self._node
        verdict = node.routes.consider(offer, "request", flood.favoured)
        if verdict is Verdict.NO_LINK or node.routes.valid(request.originator) is None:
            return
        joins_path = on_path and not flood.on_path
        if flood.handled and not verdict.accepted and not joins_path:
            return
        first, flood.handled = not flood.handled, True
        flood.on_path |= on_path
        flood.request, flood.ttl = request, max(flood.ttl, ttl - 1)  # a copy may be due to leave
        if request.destination in node.addresses:
            node.replies.answer_as_destination(flood, offer.link, first=first)
            if flood.ttl > 0 and verdict.accepted:
                # Or those who route through this node would hear the new number only by a detour.
                node.floods.send_along_routes(flood)
        elif not node.replies.answer_as_intermediate(flood) and flood.ttl > 0:
            node.floods.pass_on(flood, offer.link, at_once=first or joins_path)
