"""The one route table (RFC 3561 §6.2): which offers it takes, and how entries age.

A row is for a node, for an anycast address, or for a network that gateways advertise.
Every route comes in through `consider`, and so through the rules in `feasibility`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from math import inf

from etxd.protocol.addresses import Address, Link, Prefix
from etxd.protocol.events import Cause, Forgotten, OfferJudged, RouteChanged, RouteLost, Verdict
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.metric.base import Metric
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, add_costs, newest, successor
from etxd.protocol.signals import Signal
from etxd.protocol.table import feasibility
from etxd.protocol.table.offers import Key, Offer
from etxd.protocol.timers import IDLE, Timer

UNDATED_TRANSIT_S = 1.5  # allowed for the messages of software that dates no offer
NOBODY = frozenset[Link]()  # shared, since each empty set takes more room than a route
PROVEN_S = 3.0  # a route that was offered so lately is taken to work, as one in use is


class Move(Enum):
    """When a route that works gives way to a safe offer from another neighbour."""

    IF_NEWER = auto()  # to any newer number (RFC 3561 §6.2), or to a lower cost
    UNLESS_WORSE = auto()  # the same, unless the newer number costs clearly more
    IF_BETTER = auto()  # only to a clearly lower cost


@dataclass(slots=True, eq=False)
class Route:
    """An invalid entry keeps its last offer, for repair and the expanding ring."""

    offer: Offer  # as it was taken
    sequence: int
    valid: bool = False
    heard_at: float = -inf  # when this node first had the number
    feasibility_distance: int = INFINITY  # the least cost that it has advertised with it
    link_cost: int = INFINITY  # with its surcharge, when the route was taken
    expires_at: float = -inf  # when invalid: the time of deletion
    lost_at: float = -inf
    precursors: frozenset[Link] = NOBODY
    used_until: float = -inf  # packets go to the destination
    sent_until: float = -inf  # and some of them start here
    relayed_until: float = -inf  # or elsewhere
    heard_until: float = -inf  # packets come from the destination
    repairable_until: float = -inf  # RFC 3561 §6.12, once it is invalid
    carries: Prefix | None = None  # the destination's network that the latest packets were for
    timer: Timer = IDLE

    @property
    def destination(self) -> Address:
        key = self.offer.key
        return key.address if isinstance(key, Prefix) else key

    @property
    def link(self) -> Link:
        return self.offer.link

    @property
    def hops(self) -> int:
        return self.offer.hops


class RouteTable:
    def __init__(self, node: LocalNode, neighbours: Neighbours, metric: Metric) -> None:
        self._node = node
        self._neighbours = neighbours
        self._metric = metric
        self._table: dict[Key, Route] = {}
        self._through: dict[Link, dict[Key, Route]] = {}
        self.get = self._table.get
        self.moved: Signal[[Route]] = Signal()  # it has another next hop or end, or none
        self.taken: Signal[[Route]] = Signal()

    def __iter__(self) -> Iterator[Route]:
        return iter(list(self._table.values()))

    def valid(self, key: Key) -> Route | None:
        route = self._table.get(key)
        return route if route is not None and route.valid else None

    def through(self, link: Link) -> list[Route]:
        """The valid routes that are found on demand."""
        routes = self._through.get(link, {})
        return [route for key, route in routes.items() if not isinstance(key, Prefix)]

    def cost(self, route: Route) -> int:
        """With the first link as it is now."""
        return add_costs(route.offer.advertised, self._link_cost(route.offer))

    def etx(self, route: Route) -> int:
        neighbour = self._neighbours.get(route.link)
        return add_costs(route.offer.advertised_etx, neighbour.etx if neighbour else INFINITY)

    def rank(self, offer: Offer) -> int:
        """What routes are compared by: the cost, and a surcharge for expected retransmissions."""
        return add_costs(offer.advertised + offer.surcharge, self.link_rank(offer))

    def link_rank(self, offer: Offer) -> int:
        cost = self._link_cost(offer)
        return cost + self._metric.surcharge(offer.link, cost)

    def margin(self, offer: Offer) -> float:
        """The least gain that is more than noise. Only lossy links are measured with noise."""
        rank = self.rank(offer)
        lossy_share = 1 - add_costs(offer.advertised, self._link_cost(offer)) / rank
        return self._node.policy.settings.switch_margin * rank * min(0.5 + 16 * lossy_share, 1.5)

    def consider(self, offer: Offer, message: str = "", move: Move = Move.IF_NEWER) -> Verdict:
        """Take the offer if it is safe, and better or newer. `message` names it in an event."""
        route = self._table.get(offer.key)
        rival = route if route and route.valid else None
        verdict = self.objection(offer)
        if verdict is None:
            verdict = self._compare(offer, rival, move) if rival else Verdict.FIRST
        if message:
            self.report(offer, message, verdict, rival)
        if verdict.accepted:
            self._take(offer, route)
        elif rival and rival.link == offer.link and rival.sequence == offer.sequence:
            rival.expires_at = max(rival.expires_at, offer.expires_at)
            if not offer.dated:
                rival.offer.issued_at = max(rival.offer.issued_at, offer.issued_at)
        return verdict

    def objection(self, offer: Offer) -> Verdict | None:
        """Why the offer's number may not be taken, whatever it costs."""
        node, route = self._node, self._table.get(offer.key)
        if offer.issuer in node.addresses:
            return Verdict.ECHO
        if add_costs(offer.advertised, self._link_cost(offer)) == INFINITY:
            return Verdict.NO_LINK
        if route is None:
            age_s = node.now - offer.issued_at
            if not offer.dated:
                age_s += UNDATED_TRANSIT_S + offer.hops * node.policy.node_traversal_s
            if feasibility.may_be_forgotten(age_s, node.memory_s(offer.issuer)):
                return Verdict.TOO_OLD
            full = len(self._table) >= node.policy.settings.max_routes
            return Verdict.TABLE_FULL if full else None
        if _is_later(offer, route):
            return None
        if feasibility.is_stale(offer.sequence, route.sequence):
            return Verdict.STALE
        other = feasibility.is_unordered(offer.issuer, route.offer.issuer)
        if offer.dated and (other or feasibility.predates(offer.issued_at, route.heard_at)):
            return Verdict.TOO_OLD
        return None

    def report(
        self, offer: Offer, message: str, verdict: Verdict, rival: Route | None = None
    ) -> None:
        cost = add_costs(offer.advertised, self._link_cost(offer))
        about = (message, offer.link, offer.issuer, verdict, self._metric.LABEL, cost)
        link, rival_cost = (rival.link, self.cost(rival)) if rival else (None, None)
        self._node.emit(OfferJudged(*about, link, rival_cost))

    def update_cost(self, route: Route, offer: Offer) -> None:
        """The next hop repeats its offer with the same number, and it may cost more."""
        route.offer = replace(offer, issued_at=route.offer.issued_at)

    def extend(self, route: Route, lifetime_s: float) -> None:
        route.expires_at = max(route.expires_at, self._node.now + lifetime_s)

    def keep_alive(self, route: Route) -> None:
        """Routes are kept for long only while the table has room, so a new one always fits."""
        policy = self._node.policy
        roomy = 2 * len(self._table) < policy.settings.max_routes
        self.extend(route, policy.kept_timeout_s if roomy else policy.route_timeout_s)

    def excuse_stall(self, stalled_s: float) -> None:
        """The kernel has gone on forwarding, unreported."""
        for key, route in self._table.items():
            used = route.valid and route.used_until > self._node.now - stalled_s
            if used and not isinstance(key, Prefix):
                route.used_until += stalled_s
                route.expires_at += stalled_s

    def invalidate(self, route: Route, cause: Cause, reported: int = 0) -> None:
        """RFC 3561 §6.11. This is the only place where a stored number goes up by itself.

        The RFC copies a RERR's number, which could lower the stored one, so the greater is kept.
        """
        node = self._node
        self._unlink(route)
        route.valid, route.feasibility_distance, route.lost_at = False, INFINITY, node.now
        route.sequence = successor(route.sequence)
        if reported and newest(route.sequence, reported) != route.sequence:
            route.sequence, route.heard_at = reported, node.now
        if cause is not Cause.ROUTE_ERROR:
            route.repairable_until = node.now + node.policy.route_timeout_s
        route.expires_at = node.now + node.policy.delete_period_s
        self._arm(route)
        self.moved(route)
        if not isinstance(route.offer.key, Prefix):
            node.emit(RouteLost(route.offer.issuer, cause))

    def put(self, route: Route) -> None:
        """An entry from the run before, or for a network that this node advertises as its own."""
        if old := self._table.get(route.offer.key):
            self._unlink(old)
            old.timer.cancel()
        self._table[route.offer.key] = route
        self._arm(route)
        if route.valid:
            self._through.setdefault(route.link, {})[route.offer.key] = route
        self.moved(route)

    def _link_cost(self, offer: Offer) -> int:
        neighbour = self._neighbours.get(offer.link)
        if neighbour is None or (offer.hops > 1 and not neighbour.relays):
            return INFINITY
        return self._metric.cost(offer.link, offer.issuer)

    def _compare(self, offer: Offer, route: Route, move: Move) -> Verdict:
        now, newer = self._node.now, offer.sequence != route.sequence or _is_later(offer, route)
        gain = self.rank(route.offer) - self.rank(offer)
        in_use = now < route.used_until
        if move is not Move.IF_NEWER and offer.link != route.link:
            margin = self.margin(route.offer)
            proven = in_use or now < route.heard_at + PROVEN_S
            if newer and proven and gain < -margin:
                return Verdict.NOT_BETTER
            if in_use and gain <= margin and (move is Move.IF_BETTER or not newer):
                return Verdict.NOT_CLEARLY_BETTER if gain > 0 else Verdict.NOT_BETTER
        if newer:
            return Verdict.NEWER
        if gain < 0 or (gain == 0 and offer.hops >= route.hops):
            return Verdict.NOT_BETTER
        if offer.link != route.link and not feasibility.is_feasible(
            offer.advertised, route.feasibility_distance
        ):
            return Verdict.UNFEASIBLE
        return Verdict.BETTER if gain else Verdict.SHORTER

    def _take(self, offer: Offer, route: Route | None) -> None:
        node = self._node
        if route is None:
            route = self._table[offer.key] = Route(offer, offer.sequence)
        moved = not route.valid or (route.link, route.offer.issuer) != (offer.link, offer.issuer)
        if not route.valid or offer.sequence != route.sequence or _is_later(offer, route):
            route.heard_at, route.feasibility_distance = node.now, INFINITY
        self._unlink(route)
        self._through.setdefault(offer.link, {})[offer.key] = route
        route.expires_at = max(route.expires_at if route.valid else -inf, offer.expires_at)
        route.valid, route.offer, route.sequence = True, offer, offer.sequence
        route.link_cost = self.link_rank(offer)
        self._arm(route)
        if moved:
            self.moved(route)  # `Forwarding` installs it
        if moved and not isinstance(offer.key, Prefix):
            etx = self.etx(route) if node.policy.probes else None
            node.emit(RouteChanged(offer.issuer, offer.link, offer.hops, etx))
        self.taken(route)

    def _unlink(self, route: Route) -> None:
        if route.valid:
            siblings = self._through[route.link]
            del siblings[route.offer.key]
            if not siblings:
                del self._through[route.link]

    def _arm(self, route: Route) -> None:
        """A timer that fires too early sets itself again, so use need not touch it."""
        route.timer = self._node.timers.by(
            route.timer, route.expires_at, lambda: self._expire(route)
        )

    def _expire(self, route: Route) -> None:
        key = route.offer.key
        if self._node.now < route.expires_at:
            self._arm(route)
        elif route.valid:
            self.invalidate(route, Cause.IDLE)
        else:
            del self._table[key]
            self._node.emit(Forgotten(key if isinstance(key, Prefix) else Prefix(key, 32)))


def _is_later(offer: Offer, route: Route) -> bool:
    return offer.dated and feasibility.is_later(offer.issued_at, route.heard_at)
