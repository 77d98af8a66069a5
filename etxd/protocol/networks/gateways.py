"""Gateway adverts: each node's route to a default route rides on its probes, as in Babel.

Without a directory, every announced network's does. An advert is an offer to the one route table.
A node that wants a route which is not feasible asks the gateway for a new sequence number.
So does one whose gateway has failed: another's advert is taken only if it was issued since.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from math import inf

from etxd.protocol.addresses import Interface, Link, Prefix
from etxd.protocol.events import Cause, Fault, GatewayChosen, GatewayLost, Verdict
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.window import patience_s
from etxd.protocol.networks.attached import Attached
from etxd.protocol.networks.parts import Parts
from etxd.protocol.networks.prefixes import is_network
from etxd.protocol.numbers import INFINITY, UNIT, newest, successor
from etxd.protocol.settings import MAX_NETWORKS
from etxd.protocol.table.offers import Offer
from etxd.protocol.table.routes import Route
from etxd.protocol.timers import IDLE
from etxd.protocol.wire import extensions as wire
from etxd.protocol.wire.messages import Message, Notice

SUSPECT_COST = 100 * UNIT  # of a suspect link: it is kept only while there is no other way
NOTICE_DELAY_S, NOTICE_RATE = (0.02, 0.06), 5.0
ASK_RATE, ASKED_S = 3.0, 2.0
# Another gateway breaks every NAT session, so it must save more, and for a while or by far.
GATEWAY_MARGIN_LINKS, GATEWAY_MARGIN_FACTOR = 0.5, 2.0
PATIENCE_S, FAR_BETTER = 10.0, 2.5
REPEAT = 1  # as `hops_left`: it asks only that a neighbour repeat its advert


class Gateways:
    """`is_fit` picks the neighbours that may be next hops."""

    def __init__(self, parts: Parts, attached: Attached, is_fit: Callable[[Link], bool]) -> None:
        self._parts, self._node, self._routes = parts, parts.node, parts.routes
        self._attached, self._is_fit = attached, is_fit
        self._gateway_of: dict[Prefix, int] = {}  # each row's gateway; 0 while it has none
        self._outdone: Recent[tuple[Prefix, int], float] = Recent(4 * MAX_NETWORKS)  # since when
        self._asked_at = -inf
        self._notice = IDLE

    def routes(self, link: Link | None = None) -> list[tuple[Prefix, Route]]:
        """The rows that are valid: all, or those that lead over one link."""
        rows = ((prefix, self._routes.valid(prefix)) for prefix in self._gateway_of)
        return [(prefix, route) for prefix, route in rows if route and link in (None, route.link)]

    def review(self) -> None:
        """Drop the routes that are no longer accepted, or that this node's own network beats."""
        for prefix, route in self.routes():
            beaten = self._attached.advertised.get(prefix, inf) <= self._routes.rank(route.offer)
            if beaten or not self._parts.acceptance.allows(prefix):
                self._routes.invalidate(route, Cause.SETTINGS)

    def own_changed(self, prefixes: Collection[Prefix]) -> None:
        if any(map(self._attached.is_advertised, prefixes)):
            self._give_notice()
            self.review()

    def route_moved(self, route: Route) -> None:
        if not isinstance(prefix := route.offer.key, Prefix):
            return
        before, end = self._gateway_of.get(prefix, 0), route.offer.issuer if route.valid else 0
        self._gateway_of[prefix] = end
        if end != before:
            self._node.emit(GatewayChosen(prefix, end) if end else GatewayLost(prefix))
            self._give_notice()
        if before and not end and prefix in self._attached.advertised:
            self._attached.issued = None
        elif before and not end:
            self._ask(prefix, None, route.sequence)

    def route_taken(self, route: Route) -> None:
        if isinstance(route.offer.key, Prefix) and self._node.now < self._asked_at + ASKED_S:
            self._give_notice()

    def link_is_unfit(self, link: Link) -> None:
        for prefix, route in self.routes(link):
            if self._routes.cost(route) == INFINITY:
                self._ask(prefix, None, successor(route.sequence))
                self._give_notice()

    def link_went_down(self, link: Link, cause: Cause) -> None:
        for _, route in self.routes(link):
            self._routes.invalidate(route, cause)

    def receive(self, message: Message, neighbour: Neighbour) -> None:
        """An advert lasts from when it was sent, however long a queue has held it."""
        node, issued = self._node, None
        for each in map(wire.from_wire, message.extensions):
            if isinstance(each, wire.Network):
                clock = wire.find(message.extensions, wire.Clock)
                sent_at = neighbour.clock.earliest(clock.clock_ms) if clock else node.arrived_at
                expires_at = sent_at + patience_s(neighbour.window.interval_s)
                offer = self._parts.offers.in_advert(each, issued, neighbour, expires_at)
                self._receive_advert(Prefix(each.prefix, each.length), offer)
            elif isinstance(each, wire.NetworkWanted):
                self._receive_wanted(Prefix(each.prefix, each.length), each, neighbour)
            issued = each if isinstance(each, wire.Issued) else None

    def _receive_advert(self, prefix: Prefix, offer: Offer) -> None:
        route, retracts = self._routes.valid(prefix), offer.advertised == INFINITY
        if not is_network(prefix) or not (retracts or self._node.in_mesh(offer.issuer)):
            self._node.drop(offer.link.address, Fault.BAD_ADDRESS, "an announced network")
        elif route is None or route.link != offer.link:
            if not retracts and self._may_take(prefix, offer) and self._gains(prefix, offer):
                self._consider(prefix, offer)
        elif retracts:
            self._routes.invalidate(route, Cause.ROUTE_ERROR)
        else:
            route.expires_at = max(route.expires_at, offer.expires_at)
            if (offer.issuer, offer.sequence) == (route.offer.issuer, route.sequence):
                self._routes.update_cost(route, offer)
            else:
                self._consider(prefix, offer)

    def _may_take(self, prefix: Prefix, offer: Offer) -> bool:
        """After a start, a neighbour may still send this node a longer prefix than it knows of."""
        node, rows = self._node, self._gateway_of
        if node.uptime_s < self._parts.hold_s or node.waiting or offer.expires_at <= node.now:
            return False
        if not (self._attached.is_advertised(prefix) and self._parts.acceptance.allows(prefix)):
            return False
        if prefix.length and prefix not in rows and len(rows) > MAX_NETWORKS:
            node.drop(offer.link.address, Fault.TABLE_FULL, "announced networks")
            return False
        return self._is_fit(offer.link)

    def _gains(self, prefix: Prefix, offer: Offer) -> bool:
        """Whether it saves enough over the route in use, and over this node's own network."""
        routes, now, route = self._routes, self._node.now, self._routes.valid(prefix)
        rank, rival = routes.rank(offer), routes.rank(route.offer) if route else INFINITY
        rival = min(rival, self._attached.advertised.get(prefix, INFINITY))
        if rank == INFINITY or rival == INFINITY or FAR_BETTER * rank <= rival:
            return rank < rival
        margin = routes.margin(route.offer if route else offer)
        if route and offer.issuer == route.offer.issuer:
            return rank + margin < rival
        needed_gain = GATEWAY_MARGIN_FACTOR * margin + GATEWAY_MARGIN_LINKS * rank / offer.hops
        if rank + needed_gain >= rival:
            return False
        since = self._outdone.get((prefix, offer.issuer), now) or now
        self._outdone.put((prefix, offer.issuer), since, now, (offer.expires_at - now) / 3)
        return now >= since + PATIENCE_S or self._node.uptime_s < self._parts.hold_s + PATIENCE_S

    def _consider(self, prefix: Prefix, offer: Offer) -> None:
        verdict, route = self._routes.consider(offer), self._routes.get(prefix)
        if verdict in (Verdict.STALE, Verdict.TOO_OLD, Verdict.UNFEASIBLE):
            known = newest(offer.sequence, route.sequence) if route else offer.sequence
            self._ask(prefix, offer.link, successor(known))

    def _receive_wanted(self, prefix: Prefix, wanted: wire.NetworkWanted, asker: Neighbour) -> None:
        node, route = self._node, self._routes.valid(prefix)
        if wanted.hops_left <= REPEAT:  # by unicast, since the asker is missing broadcasts
            if not node.waiting and (adverts := self.for_probe(asker.interface, False)):
                self._parts.unicast.send(Notice(extensions=tuple(adverts)), asker.link)
        elif route and route.link != asker.link:
            self._ask(prefix, route.link, wanted.sequence, wanted.hops_left - 1)
        elif not route and prefix in self._attached.advertised:
            if node.buckets.allow("issue", node.now, ASK_RATE):
                self._attached.issue(wanted.sequence)
            self._give_notice()

    def for_probe(self, interface: Interface, full: bool) -> list[wire.Extension]:
        """Only the gateway in use is advertised, and a lost route is retracted."""
        if not self._gateway_of and not self._attached.advertised:
            return []
        node = self._node
        self.review()
        self._attached.keep_fresh()
        self._gateway_of = {p: end for p, end in self._gateway_of.items() if self._routes.get(p)}
        adverts = [each for prefix in sorted(self._gateway_of) for each in self._advert(prefix)]
        clock = [wire.Clock(node.clock_ms(node.now))] if adverts and node.policy.probes else []
        return [*clock, *adverts]

    def _advert(self, prefix: Prefix) -> Iterator[wire.Extension]:
        now, route, attached = self._node.now, self._routes.get(prefix), self._attached
        advert = self._parts.adverts.advertise(prefix, SUSPECT_COST)
        if route and route.valid:
            # A run of lost probes must not cost the gateway: ask for the advert before it expires.
            if route.expires_at < now + self._parts.beacons.patience_s / 3:
                self._ask(prefix, route.link, route.sequence, hops_left=REPEAT)
        elif prefix in attached.advertised and attached.issued:
            advert = replace(attached.issued, cost=attached.advertised[prefix])
        if advert:
            yield from self._parts.adverts.date(advert)
            costs = (advert.cost, advert.etx, advert.hops)
            yield wire.to_wire(wire.Network(*prefix, advert.issuer, advert.sequence, *costs))
        elif route and (route.valid or now < route.lost_at + self._parts.hold_s):
            yield wire.to_wire(wire.Network(*prefix, 0, route.sequence, INFINITY, INFINITY, 0))

    def _ask(self, prefix: Prefix, link: Link | None, sequence: int, hops_left: int = 0) -> None:
        """With no link, ask every neighbour."""
        node, self._asked_at = self._node, self._node.now
        if node.buckets.allow(("wanted", prefix, link), node.now, ASK_RATE, 1.0):
            wanted = wire.NetworkWanted(*prefix, sequence, hops_left or node.policy.net_diameter)
            notice = Notice(extensions=(wire.to_wire(wanted),))
            if link:
                self._parts.unicast.send(notice, link)
            else:
                self._parts.outbox.broadcast(notice)

    def _give_notice(self) -> None:
        node = self._node
        if not self._notice.pending:
            self._notice = node.after(node.random.uniform(*NOTICE_DELAY_S), self._send_notice)

    def _send_notice(self) -> None:
        node = self._node
        if node.waiting or not node.buckets.allow("notice", node.now, NOTICE_RATE):
            return  # the next probe carries the news
        for interface in node.interfaces.values():
            if adverts := self.for_probe(interface, False):
                self._parts.outbox.broadcast(Notice(extensions=tuple(adverts)), (interface.name,))
