"""Generating, receiving and passing on route replies (RFC 3561 §6.6 and §6.7)."""

from etxd.protocol.addresses import Address, Link
from etxd.protocol.aodv.flooding import MAX_PASSES, Flooding, RreqEntry
from etxd.protocol.aodv.refresh import Refresh
from etxd.protocol.events import Replied
from etxd.protocol.link.neighbours import Neighbour
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.link.watch import Watch
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import lead
from etxd.protocol.table.adverts import Adverts
from etxd.protocol.table.offers import Offers
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.wire.messages import RouteReply

PATH_IN_USE_WAIT_S = 0.4  # for the copy of a renewal that follows the route, retries included


class RrepHandler:
    def __init__(
        self,
        node: LocalNode,
        unicast: Unicast,
        watch: Watch,
        routes: RouteTable,
        own: OwnSequence,
        offers: Offers,
        adverts: Adverts,
        flooding: Flooding,
        refresh: Refresh,
    ) -> None:
        self._node = node
        self._unicast = unicast
        self._watch = watch
        self._routes = routes
        self._own = own
        self._offers = offers
        self._adverts = adverts
        self._flooding = flooding
        self._refresh = refresh

    def answer_as_destination(self, flood: RreqEntry, link: Link, *, first: bool) -> None:
        """RFC 3561 §6.6.1. With probes each request gets a new number, which any node may take."""
        node = self._node
        if first and node.policy.probes:
            self._own.advance()
        if not node.policy.ordered_floods:
            self._answer(flood)
            return
        delay_s = self._flooding.delay_s(flood, link)
        if flood.renewal:
            self._refresh.postpone(flood.request.originator)
            if not flood.on_path and not flood.passes:
                delay_s = PATH_IN_USE_WAIT_S
        self._flooding.defer(flood, delay_s, lambda: self._answer(flood))

    def answer_as_intermediate(self, flood: RreqEntry) -> bool:
        """RFC 3561 §6.6.2 and §6.6.3. False if the request must go on instead."""
        _node, request = self._node, flood.request
        route = self._routes.valid(request.destination)
        back = self._routes.valid(request.originator)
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
        known = self._routes.get(reply.destination) is not None
        if not known and not node.allow_new_route(neighbour.link, active=False):
            return
        self._routes.consider(self._offers.in_reply(reply, neighbour), "reply")
        if reply.originator not in node.addresses:
            self._send(reply.destination, reply.originator)

    def _answer(self, flood: RreqEntry) -> bool:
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
        back = self._routes.valid(originator)
        advert = self._adverts.advertise(destination) if back else None
        if back is None or advert is None:
            return None
        self._routes.extend(back, node.policy.route_timeout_s)
        if route := self._routes.valid(destination):
            route.precursors |= {back.link}
            back.precursors |= {route.link}
            self._watch.use(route.link)
        reply = RouteReply(
            hop_count=advert.hops,
            destination=destination,
            destination_sequence=advert.sequence,
            originator=originator,
            lifetime_ms=max(round(1000 * node.stretch * advert.lifetime_s), 1),
            etx=advert.etx,
            extensions=advert.extensions,
        )
        # ns-3 drops a reply whose TTL runs out, and the way back can lengthen while it travels.
        self._unicast.send(reply, back.link, ttl=max(node.policy.net_diameter, back.hops))
        return back.link
