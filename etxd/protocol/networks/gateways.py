"""Gateway adverts: each node's route to a default route rides on its probes, as in Babel.

Without a directory, every announced network's does. An advert is an offer to the one route table.
A node that wants a route which is not feasible asks the gateway for a new sequence number.
So does one whose gateway has failed: another's advert is taken only if it was issued since.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from math import inf

from etxd.protocol.addresses import Interface, Link, Prefix
from etxd.protocol.events import Cause, Fault, GatewayChosen, GatewayLost, Verdict
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.probes import Hellos
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.networks.acceptance import Acceptance
from etxd.protocol.networks.prefixes import is_network
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, UNIT, lead, newest, successor
from etxd.protocol.settings import MAX_NETWORKS
from etxd.protocol.table.adverts import Advert, Adverts
from etxd.protocol.table.offers import Offer, Offers
from etxd.protocol.table.routes import UNDATED_TRANSIT_S, Route, RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.timers import IDLE
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import (
    Clock,
    Extension,
    Issued,
    Network,
    NetworkWanted,
    find,
    from_wire,
    to_wire,
)
from etxd.protocol.wire.messages import Message, Notice

ADVERT_PROBES = 11.5  # an advert lasts so many of its sender's intervals: over a pause of ten
REISSUE_S = 60.0  # a node with no entry takes only a young number
SUSPECT_COST = 100 * UNIT  # of a suspect link: it is kept only while there is no other way
NOTICE_DELAY_S, NOTICE_RATE = (0.02, 0.06), 5.0
ASK_RATE, ASKED_S = 3.0, 2.0
# Another gateway breaks every NAT session, so it must save more, and for a while or by far.
GATEWAY_MARGIN_LINKS, GATEWAY_MARGIN_FACTOR = 0.5, 2.0
PATIENCE_S, FAR_BETTER = 10.0, 2.5
REPEAT = 1  # as `hops_left`: it asks only that a neighbour repeat its advert
NOWHERE = Link("", 0)


class Gateways:
    """`is_advertised` picks the prefixes that go by adverts, and `is_fit` their next hops."""

    def __init__(
        self,
        node: LocalNode,
        outbox: Outbox,
        unicast: Unicast,
        beacons: Hellos,
        routes: RouteTable,
        own: OwnSequence,
        offers: Offers,
        adverts: Adverts,
        acceptance: Acceptance,
        is_advertised: Callable[[Prefix], bool] = lambda prefix: True,
        is_fit: Callable[[Link], bool] = lambda link: True,
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._unicast = unicast
        self._beacons = beacons
        self._routes = routes
        self._sequence = own
        self._offers = offers
        self._adverts = adverts
        self._acceptance = acceptance
        self.is_advertised = is_advertised
        self._is_fit = is_fit
        self._own: Mapping[Prefix, int] = {}  # with the cost of each
        self._issued: Advert | None = None
        self._gateway_of: dict[Prefix, int] = {}  # each row's gateway; 0 while it has none
        self._outdone: Recent[tuple[Prefix, int], float] = Recent(4 * MAX_NETWORKS)  # since when
        self._asked_at = -inf
        self._notice = IDLE

    def __iter__(self) -> Iterator[Route]:
        """The rows that are valid."""
        return filter(None, map(self._routes.valid, list(self._gateway_of)))

    @property
    def hold_s(self) -> float:
        """By when every neighbour has dropped this node's last advert."""
        intervals_s = map(self._beacons.interval_s, self._node.interfaces.values())
        return UNDATED_TRANSIT_S + ADVERT_PROBES * max(intervals_s, default=1.0)

    def set_own(self, costs: Mapping[Prefix, int]) -> None:
        before, self._own = self._own, costs
        for prefix in before.keys() - costs.keys():
            if self._routes.valid(prefix) is None:
                self._note_own(prefix)
        if costs.keys() - before.keys():
            self._issued = None
        if costs != before:
            self._give_notice()
        self.review()

    def review(self) -> None:
        """Drop the routes that are no longer accepted, or that this node's own network beats."""
        for route in self:
            prefix, offer = _prefix(route), route.offer
            own_cost = self._own.get(prefix, INFINITY)
            beaten = own_cost < INFINITY and own_cost <= self._routes.rank(offer)
            if beaten or not self._acceptance.allows(prefix):
                self._routes.invalidate(route, Cause.SETTINGS)

    def route_moved(self, route: Route) -> None:
        if not isinstance(prefix := route.offer.key, Prefix):
            return
        before, end = self._gateway_of.get(prefix, 0), route.offer.issuer if route.valid else 0
        self._gateway_of[prefix] = end
        if end != before:
            self._node.emit(GatewayChosen(prefix, end) if end else GatewayLost(prefix))
            self._give_notice()
        if before and not end and prefix in self._own:
            self._issued = None
        elif before and not end:
            self._ask(prefix, None, route.sequence)

    def route_taken(self, route: Route) -> None:
        if isinstance(route.offer.key, Prefix) and self._node.now < self._asked_at + ASKED_S:
            self._give_notice()

    def link_is_unfit(self, link: Link) -> None:
        for route in self:
            if route.link == link and self._routes.cost(route) == INFINITY:
                self._ask(_prefix(route), None, successor(route.sequence))
                self._give_notice()

    def link_went_down(self, link: Link, cause: Cause) -> None:
        for route in self:
            if route.link == link:
                self._routes.invalidate(route, cause)

    def for_probe(self, interface: Interface, full: bool) -> list[Extension]:
        """Only the gateway in use is advertised, and a lost route is retracted."""
        if not self._gateway_of and not self._own:
            return []
        node = self._node
        self.review()
        if self._issued is None or node.now > self._issued.issued_at + REISSUE_S:
            self._issue(0)
        self._gateway_of = {
            prefix: end for prefix, end in self._gateway_of.items() if self._routes.get(prefix)
        }
        adverts = [each for prefix in sorted(self._gateway_of) for each in self._advert(prefix)]
        return (
            [Clock(node.clock_ms(node.now)), *adverts]
            if adverts and node.policy.probes
            else adverts
        )

    def receive(self, message: Message, neighbour: Neighbour) -> None:
        """An advert lasts from when it was sent, however long a queue has held it."""
        issued = None
        for each in map(from_wire, message.extensions):
            if isinstance(each, Network):
                clock = find(message.extensions, Clock)
                sent_at = (
                    neighbour.clock.earliest(clock.clock_ms) if clock else self._node.arrived_at
                )
                expires_at = sent_at + ADVERT_PROBES * neighbour.window.interval_s
                self._receive_advert(self._offers.in_advert(each, issued, neighbour, expires_at))
            elif isinstance(each, NetworkWanted):
                self._receive_wanted(each, neighbour.link)
            issued = each if isinstance(each, Issued) else None

    def _receive_advert(self, offer: Offer) -> None:
        node, route, prefix = self._node, self._routes.valid(offer.key), offer.key
        assert isinstance(prefix, Prefix)
        retracts, from_next_hop = offer.advertised == INFINITY, route and route.link == offer.link
        if not is_network(prefix) or not (retracts or node.in_mesh(offer.issuer)):
            node.drop(offer.link.address, Fault.BAD_ADDRESS, "an announced network")
        elif route and from_next_hop and retracts:
            self._routes.invalidate(route, Cause.ROUTE_ERROR)
        elif route and from_next_hop:
            route.expires_at = max(route.expires_at, offer.expires_at)
            if (offer.issuer, offer.sequence) == (route.offer.issuer, route.sequence):
                self._routes.update_cost(route, offer)
            else:
                self._consider(prefix, offer)
        elif (
            not retracts and self._may_take(prefix, offer) and self._is_worth_a_move(prefix, offer)
        ):
            self._consider(prefix, offer)

    def _may_take(self, prefix: Prefix, offer: Offer) -> bool:
        """After a start, a neighbour may still send this node a longer prefix than it knows of."""
        node = self._node
        if node.uptime_s < self.hold_s or node.waiting or offer.expires_at <= node.now:
            return False
        if not (self.is_advertised(prefix) and self._acceptance.allows(prefix)):
            return False
        if (
            prefix.length
            and prefix not in self._gateway_of
            and len(self._gateway_of) > MAX_NETWORKS
        ):
            node.drop(offer.link.address, Fault.TABLE_FULL, "announced networks")
            return False
        return self._is_fit(offer.link)

    def _is_worth_a_move(self, prefix: Prefix, offer: Offer) -> bool:
        routes, now, route = self._routes, self._node.now, self._routes.valid(prefix)
        rank, rival = routes.rank(offer), routes.rank(route.offer) if route else INFINITY
        rival = min(rival, self._own.get(prefix, INFINITY))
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
        return now >= since + PATIENCE_S or now < self._node.started_at + self.hold_s + PATIENCE_S

    def _consider(self, prefix: Prefix, offer: Offer) -> None:
        verdict, route = self._routes.consider(offer), self._routes.get(prefix)
        if verdict in (Verdict.STALE, Verdict.TOO_OLD, Verdict.UNFEASIBLE):
            known = newest(offer.sequence, route.sequence) if route else offer.sequence
            self._ask(prefix, offer.link, successor(known))

    def _receive_wanted(self, wanted: NetworkWanted, link: Link) -> None:
        prefix = Prefix(wanted.prefix, wanted.length)
        if route := self._routes.valid(prefix):
            if lead(route.sequence, wanted.sequence) >= 0 and wanted.hops_left == REPEAT:
                self._give_notice()
            elif route.link != link and wanted.hops_left > REPEAT:
                self._ask(prefix, route.link, wanted.sequence, wanted.hops_left - 1)
        elif prefix in self._own:
            if wanted.hops_left > REPEAT and self._node.buckets.allow(
                "issue", self._node.now, ASK_RATE
            ):
                self._issue(wanted.sequence)
            self._give_notice()

    def _issue(self, least: int) -> None:
        """One new number for all of this node's networks."""
        node, own = self._node, self._sequence
        serving = [prefix for prefix in self._own if self._routes.valid(prefix) is None]
        if node.ready_in_s or node.address is None or not serving:
            return
        for route in filter(None, map(self._routes.get, serving)):
            own.raise_to(route.sequence)
        own.raise_to(least or own.sequence)
        own.advance()
        self._issued = Advert(node.address, own.sequence, node.now, 0.0)
        for prefix in serving:
            self._note_own(prefix)

    def _note_own(self, prefix: Prefix) -> None:
        """The table must remember this node's advert, lest it take back a route made from it."""
        node, sequence = self._node, self._sequence.sequence
        offer = Offer(prefix, node.address or 0, NOWHERE, sequence, 0, 0, 0, node.now, node.now)
        route = Route(offer, successor(sequence), heard_at=node.now, lost_at=node.now)
        route.expires_at = node.now + max(node.policy.delete_period_s, 2 * REISSUE_S)
        self._routes.put(route)

    def _advert(self, prefix: Prefix) -> Iterator[Extension]:
        now, route = self._node.now, self._routes.get(prefix)
        advert = self._adverts.advertise(prefix, SUSPECT_COST)
        if route and route.valid:
            # A run of lost probes must not cost the gateway: ask for the advert before it expires.
            if route.expires_at < now + self.hold_s / 3:
                self._ask(prefix, route.link, route.sequence, hops_left=REPEAT)
        elif prefix in self._own and self._issued:
            advert = replace(self._issued, cost=self._own[prefix])
        if advert:
            yield from self._adverts.date(advert)
            costs = (advert.cost, advert.etx, advert.hops)
            yield to_wire(Network(*prefix, advert.issuer, advert.sequence, *costs))
        elif route and (route.valid or now < route.lost_at + self.hold_s):
            yield to_wire(Network(*prefix, 0, route.sequence, INFINITY, INFINITY, 0))

    def _ask(self, prefix: Prefix, link: Link | None, sequence: int, hops_left: int = 0) -> None:
        """With no link, ask every neighbour."""
        node, self._asked_at = self._node, self._node.now
        if node.buckets.allow(("wanted", prefix, link), node.now, ASK_RATE, 1.0):
            wanted = NetworkWanted(*prefix, sequence, hops_left or node.policy.net_diameter)
            notice = Notice(extensions=(to_wire(wanted),))
            if link:
                self._unicast.send(notice, link)
            else:
                self._outbox.broadcast(notice)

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
                self._outbox.broadcast(Notice(extensions=tuple(adverts)), (interface.name,))


def _prefix(route: Route) -> Prefix:
    assert isinstance(route.offer.key, Prefix)
    return route.offer.key
