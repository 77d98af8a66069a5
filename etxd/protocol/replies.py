"""Generating, receiving and passing on route replies (RFC 3561 §6.6 and §6.7)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from etxd.protocol.addresses import Address, Link
from etxd.protocol.events import Replied
from etxd.protocol.floods import MAX_PASSES, Flood
from etxd.protocol.neighbours import Neighbour
from etxd.protocol.numbers import lead
from etxd.protocol.wire.messages import RouteReply

if TYPE_CHECKING:
    from etxd.protocol.node import Node

PATH_IN_USE_WAIT_S = 0.4  # for the copy of a renewal that follows the route, retries included


class Replies:
    def __init__(self, node: Node) -> None:
        self._node = node

    def answer_as_destination(self, flood: Flood, link: Link, *, first: bool) -> None:
        """RFC 3561 §6.6.1. With probes each request gets a new number, which any node may take."""
        node = self._node
        if first and node.rules.probed:
            node.own.advance()
        if not node.rules.tuned:
            self._answer(flood)
            return
        delay_s = node.floods.delay_s(flood, link)
        if flood.renewal:
            node.upkeep.postpone(flood.request.originator)
            if not flood.on_path and not flood.passes:
                delay_s = PATH_IN_USE_WAIT_S * node.rules.scale
        node.floods.defer(flood, delay_s, lambda: self._answer(flood))

    def answer_as_intermediate(self, flood: Flood) -> bool:
        """RFC 3561 §6.6.2 and §6.6.3. False if the request must go on instead."""
        node, request = self._node, flood.request
        route = node.routes.valid(request.destination)
        back = node.routes.valid(request.originator)
        if request.destination_only or route is None or back is None:
            return False
        if not request.unknown_sequence and lead(route.sequence, request.destination_sequence) < 0:
            return False
        # The neighbour that asks has no use for a route that leads through itself.
        if route.link == back.link or not self._answer(flood):
            return False
        if request.gratuitous:
            self._send(request.originator, request.destination)
        return True

    def receive(self, reply: RouteReply, neighbour: Neighbour) -> None:
        """RFC 3561 §6.7, but a reply goes on even if it improved nothing here.

        Otherwise a second source would get no answer, and a better way back would carry none.
        """
        node = self._node
        if node.waiting:
            return
        known = node.routes.get(reply.destination) is not None
        if not known and not node.allow_new_route(neighbour.link, active=False):
            return
        node.routes.consider(node.offers.in_reply(reply, neighbour), "reply")
        if reply.originator not in node.addresses:
            self._send(reply.destination, reply.originator)

    def _answer(self, flood: Flood) -> bool:
        request = flood.request
        if flood.passes >= MAX_PASSES:
            return True
        link = self._send(request.destination, request.originator)
        if link is None:
            return False
        flood.passes += 1
        intermediate = request.destination not in self._node.addresses
        self._node.emit(Replied(request.originator, request.destination, link, intermediate))
        return True

    def _send(self, destination: Address, originator: Address) -> Link | None:
        """Tell the next hop towards `originator` of this node's route to `destination`."""
        node = self._node
        back = node.routes.valid(originator)
        advert = node.offers.advertise(destination) if back else None
        if back is None or advert is None:
            return None
        node.routes.extend(back, node.rules.route_timeout_s)
        if route := node.routes.valid(destination):
            route.precursors |= {back.link}
            back.precursors |= {route.link}
            node.watch.use(route.link)
        reply = RouteReply(
            hop_count=advert.hops,
            destination=destination,
            destination_sequence=advert.sequence,
            originator=originator,
            lifetime_ms=max(round(1000 * advert.lifetime_s), 1),
            etx=advert.etx,
            extensions=advert.extensions,
        )
        # ns-3 drops a reply whose TTL runs out, and the way back can lengthen while it travels.
        node.outbox.deliver(reply, back.link, ttl=max(node.rules.net_diameter, back.hops))
        return back.link
