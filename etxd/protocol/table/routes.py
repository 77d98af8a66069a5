"""The route table (RFC 3561 §6.2): which offers it takes, and how entries age."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import inf

from etxd.protocol.actions import InstallRoute, RemoveRoute
from etxd.protocol.addresses import Address, Link, Prefix
from etxd.protocol.events import Cause, Forgotten, OfferJudged, RouteChanged, RouteLost, Verdict
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.metric.base import Metric
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, UNIT, add_costs, are_opposite, newest, successor
from etxd.protocol.policy import AGE_TOLERANCE_S
from etxd.protocol.signals import Signal
from etxd.protocol.table import feasibility
from etxd.protocol.table.offers import Offer
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.wire.extensions import Kept

MISSED_ADVERTS = 2.5
CLEARLY_DEARER = 1.15
PROVEN_S = 3.0  # a route whose number is no older than this is taken to work


@dataclass(slots=True, eq=False)
class Route:
    """An invalid entry keeps its last link and hop count, for repair and the expanding ring."""

    destination: Address
    sequence: int
    link: Link
    valid: bool = False
    advertised: int = INFINITY  # by the next hop
    advertised_etx: int = INFINITY
    link_cost: int = INFINITY  # when the route was taken
    hops: int = 0
    issued_at: float = -inf
    feasibility_distance: int = INFINITY  # by this node, for this sequence number
    expires_at: float = -inf  # when invalid: the time of deletion
    precursors: frozenset[Link] = frozenset()
    used_until: float = -inf  # packets go to the destination
    sent_until: float = -inf  # and some of them start here
    sent_reports: float = 0  # in a row
    relayed_until: float = -inf  # or elsewhere
    ipv6_until: float = -inf  # or are IPv6, for a network of the destination's
    heard_until: float = -inf  # packets come from the destination
    repairable_until: float = -inf  # RFC 3561 §6.12, once it is invalid
    kept: Kept | None = None  # every node on the route keeps it for minutes while it is idle
    advertised_until: float = -inf  # the destination advertises itself
    timer: Timer = IDLE

    @property
    def carries_ipv6(self) -> bool:
        return self.kept is not None and self.kept.ipv6


class RouteTable:
    """`is_announced`: the address has a prefix's route, which replaces one that is lost."""

    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        metric: Metric,
        is_announced: Callable[[Prefix], bool],
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._metric = metric
        self._is_announced = is_announced
        self._table: dict[Address, Route] = {}
        self._through: dict[Link, dict[Address, Route]] = {}
        self.get = self._table.get
        self.moved: Signal[[Route]] = Signal()  # the kernel's route has changed, or gone
        self.taken: Signal[[Route]] = Signal()

    def __iter__(self) -> Iterator[Route]:
        return iter(list(self._table.values()))

    def valid(self, destination: Address) -> Route | None:
        route = self._table.get(destination)
        return route if route is not None and route.valid else None

    def through(self, link: Link) -> list[Route]:
        return list(self._through.get(link, {}).values())

    def cost(self, route: Route) -> int:
        """With the first link as it is now."""
        link_cost = self._metric.cost(route.link, route.destination)
        return add_costs(route.advertised, link_cost)

    def etx(self, route: Route) -> int:
        neighbour = self._neighbours.get(route.link)
        return add_costs(route.advertised_etx, neighbour.etx if neighbour else INFINITY)

    def consider(self, offer: Offer, message: str = "", favoured: Link | None = None) -> Verdict:
        """Take the offer if it is safe and better. Only a clear gain displaces `favoured`."""
        route = self._table.get(offer.destination)
        link_cost = self._metric.cost(offer.link, offer.destination)
        cost = add_costs(offer.advertised, link_cost)
        rival_cost = self.cost(route) if route and route.valid else None
        verdict = Verdict.NO_LINK if cost == INFINITY else self._objection(offer, route)
        if verdict is None:
            if route is None or rival_cost is None:
                verdict = Verdict.FIRST
            else:
                verdict = self._compare(offer, cost, route, rival_cost, favoured)
        if message:
            rival = route.link if route and route.valid else None
            self.report(offer, message, verdict, cost, rival, rival_cost)
        if verdict.accepted:
            self._take(offer, route, link_cost)
        elif route and route.valid and route.sequence == offer.sequence:
            if offer.link == route.link and verdict is Verdict.NOT_BETTER:
                _confirm(route, offer)
        elif message == "reply" and route and _shuts_out(route, offer):
            self.invalidate(route, Cause.RESTART)
        return verdict

    def report(
        self,
        offer: Offer,
        message: str,
        verdict: Verdict,
        cost: int = INFINITY,
        rival: Link | None = None,
        rival_cost: int | None = None,
    ) -> None:
        about = (message, offer.link, offer.destination, verdict, self._metric.LABEL)
        self._node.emit(OfferJudged(*about, cost, rival, rival_cost))

    def margin(self, cost: int, etx: int, hops: int) -> float:
        """The least gain that is more than noise. Only lossy links are measured with noise."""
        lossy_share = max(1 - hops * UNIT / max(etx, 1), 0)
        return self._node.policy.settings.switch_margin * cost * min(0.5 + 4 * lossy_share, 1.5)

    def extend(self, route: Route, lifetime_s: float) -> None:
        route.expires_at = max(route.expires_at, self._node.now + lifetime_s)

    def keep_alive(self, route: Route) -> None:
        """Routes are kept for long only while the table has room, so a new one always fits."""
        policy = self._node.policy
        keeps = route.kept and 2 * len(self._table) < policy.settings.max_routes
        self.extend(route, policy.kept_timeout_s if keeps else policy.route_timeout_s)

    def excuse_stall(self, stalled_s: float) -> None:
        """The kernel has gone on forwarding, unreported."""
        for route in self._table.values():
            if route.valid and route.used_until > self._node.now - stalled_s:
                route.used_until += stalled_s
                route.expires_at += stalled_s

    def invalidate(self, route: Route, cause: Cause, reported: int | None = None) -> None:
        """RFC 3561 §6.11. This is the only place where a stored number goes up by itself.

        The RFC copies a RERR's number, which could lower the stored one, so the greater is kept.
        """
        node = self._node
        self._unlink(route)
        route.valid, route.feasibility_distance = False, INFINITY
        route.sequence = successor(route.sequence)
        if reported:  # zero is what a node sends that knows no number
            route.sequence = newest(route.sequence, reported)
        if cause is not Cause.ROUTE_ERROR:
            route.repairable_until = node.now + node.policy.route_timeout_s
        route.expires_at = node.now + node.policy.delete_period_s
        self._arm(route)
        if not self._is_announced(host := Prefix(route.destination, 32)):
            node.emit(RemoveRoute(host))
        node.emit(RouteLost(route.destination, cause))
        self.moved(route)

    def restore(self, route: Route) -> None:
        """An entry from the run before."""
        self._table[route.destination] = route
        self._arm(route)
        if route.valid:
            self._through.setdefault(route.link, {})[route.destination] = route
            self._node.emit(InstallRoute(Prefix(route.destination, 32), route.link))
            self.moved(route)
            if self._metric.cost(route.link, route.destination) == INFINITY:
                self.invalidate(route, Cause.SILENT)

    def _objection(self, offer: Offer, route: Route | None) -> Verdict | None:
        node, policy = self._node, self._node.policy
        if offer.destination in node.addresses:
            return Verdict.ECHO
        if route is None or offer.dated:
            uncounted_s = policy.transit_allowance_s + offer.hops * policy.node_traversal_s
            age_s = node.now - offer.issued_at + uncounted_s
            if feasibility.may_be_forgotten(age_s, node.memory_s(offer.destination)):
                return Verdict.TOO_OLD
        if route is None:
            return Verdict.TABLE_FULL if len(self._table) >= policy.settings.max_routes else None
        if feasibility.is_stale(offer.sequence, route.sequence):
            return Verdict.STALE
        tolerance_s = AGE_TOLERANCE_S
        if offer.dated and feasibility.predates(offer.issued_at, route.issued_at, tolerance_s):
            return Verdict.TOO_OLD
        return None

    def _compare(
        self, offer: Offer, cost: int, route: Route, rival_cost: int, favoured: Link | None
    ) -> Verdict:
        if offer.sequence != route.sequence:
            stays = cost > CLEARLY_DEARER * rival_cost and self._outweighs_newer(route, offer)
            return Verdict.NOT_BETTER if stays else Verdict.NEWER
        cost = self._metric.rank(cost, offer.hops)
        rival_cost = self._metric.rank(rival_cost, route.hops)
        if cost < rival_cost:
            verdict = Verdict.BETTER
        elif cost == rival_cost and offer.hops < route.hops:
            verdict = Verdict.SHORTER
        else:
            verdict = Verdict.NOT_BETTER
        if offer.link == route.link:
            return verdict
        if route.link == favoured and verdict.accepted:
            if cost + self.margin(rival_cost, self.etx(route), route.hops) >= rival_cost:
                return Verdict.NOT_CLEARLY_BETTER
        elif offer.link == favoured and not verdict.accepted:
            etx = offer.advertised_etx + UNIT
            if rival_cost + self.margin(cost, etx, offer.hops) >= cost:
                verdict = Verdict.IN_USE
        if verdict.accepted and not feasibility.is_feasible(
            offer.advertised, route.feasibility_distance
        ):
            return Verdict.UNFEASIBLE
        return verdict

    def _outweighs_newer(self, route: Route, offer: Offer) -> bool:
        """RFC 3561 §6.2 takes any newer number.

        But a busy node issues many, and one may come only by a poor link. RREPs would then follow
        that link, and move other routes onto it.
        """
        return (
            self._node.policy.uses.clean_paths
            and offer.link != route.link
            and offer.issued_at < route.issued_at + PROVEN_S
            and self._neighbours.is_poor(offer.link)
        )

    def _take(self, offer: Offer, route: Route | None, link_cost: int) -> None:
        node = self._node
        if route is None:
            route = self._table[offer.destination] = Route(
                offer.destination, offer.sequence, offer.link
            )
        moved = not route.valid or route.link != offer.link
        carried_ipv6 = route.carries_ipv6
        outlasts = route.valid and (offer.kept or not route.kept)
        route.expires_at = max(route.expires_at if outlasts else -inf, offer.expires_at)
        route.kept = offer.kept
        if offer.kept:
            self.keep_alive(route)
        route.advertised_until = node.now + MISSED_ADVERTS * (
            offer.kept.period_s if offer.kept else 0
        )
        if offer.sequence != route.sequence:
            route.sequence, route.feasibility_distance = offer.sequence, INFINITY
        if moved:
            self._unlink(route)
            self._through.setdefault(offer.link, {})[route.destination] = route
        route.valid, route.link, route.link_cost = True, offer.link, link_cost
        route.advertised, route.advertised_etx = offer.advertised, offer.advertised_etx
        route.hops, route.issued_at = offer.hops, offer.issued_at
        self._arm(route)
        if moved:
            etx = self.etx(route) if node.policy.probes else None
            node.emit(InstallRoute(Prefix(route.destination, 32), route.link))
            node.emit(RouteChanged(route.destination, route.link, route.hops, etx))
        if moved or route.carries_ipv6 != carried_ipv6:
            self.moved(route)
        self.taken(route)

    def _unlink(self, route: Route) -> None:
        if route.valid:
            siblings = self._through[route.link]
            del siblings[route.destination]
            if not siblings:
                del self._through[route.link]

    def _arm(self, route: Route) -> None:
        """A timer that fires too early sets itself again, so use need not touch it."""
        if not route.timer.pending or route.timer.due > route.expires_at:
            route.timer.cancel()
            route.timer = self._node.timers.at(route.expires_at, lambda: self._expire(route))

    def _expire(self, route: Route) -> None:
        if self._node.now < route.expires_at:
            self._arm(route)
        elif route.valid:
            self.invalidate(route, Cause.IDLE)
        else:
            del self._table[route.destination]
            self._node.emit(Forgotten(Prefix(route.destination, 32)))


def _confirm(route: Route, offer: Offer) -> None:
    """The next hop has offered the same route again."""
    route.expires_at = max(route.expires_at, offer.expires_at)
    if not offer.dated:
        route.issued_at = max(route.issued_at, offer.issued_at)


def _shuts_out(route: Route, offer: Offer) -> bool:
    """The destination has lost its state, and none of its RREPs passes until this node forgets."""
    return route.valid and route.kept is not None and are_opposite(offer.sequence, route.sequence)
