"""What this node says of its own routes. Each advert lowers the feasibility distance."""

from collections.abc import Callable
from dataclasses import dataclass

from etxd.protocol.addresses import Address, is_anycast
from etxd.protocol.metric.base import Metric
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, add_costs
from etxd.protocol.table.offers import HUNDREDTH, Key
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.wire.extensions import Extension, Issued, Issuer, Kept, age_of


@dataclass(slots=True)
class Advert:
    """The route that this node has selected, ready to go in a message."""

    issuer: Address
    sequence: int
    issued_at: float
    lifetime_s: float
    cost: int = 0
    etx: int = 0
    hops: int = 0
    surcharge: int = 0
    dated: bool = True
    period_s: int = 0


class Adverts:
    """`is_member`: whether this node is one of an anycast address's owners."""

    def __init__(
        self,
        node: LocalNode,
        metric: Metric,
        routes: RouteTable,
        own: OwnSequence,
        is_member: Callable[[Address], bool],
    ) -> None:
        self._node = node
        self._metric = metric
        self._routes = routes
        self._own = own
        self._is_member = is_member

    def is_own(self, destination: Key) -> bool:
        if destination in self._node.addresses:
            return True
        return (
            isinstance(destination, int)
            and is_anycast(destination)
            and self._is_member(destination)
        )

    def advertise(self, key: Key, suspect_cost: int = INFINITY) -> Advert | None:
        """Commit to this node's own route, if it has one that is fresh enough.

        A message never carries an offer that was turned down, only what this returns. A first
        link that takes no new route counts for `suspect_cost`.
        """
        node, policy, own = self._node, self._node.policy, self._own
        if self.is_own(key):
            issuer = key if isinstance(key, int) and key in node.addresses else node.address or 0
            return Advert(issuer, own.sequence, own.issued_at, policy.my_route_timeout_s)
        route = self._routes.valid(key) if policy.settings.relay else None
        if route is None or not self.is_fresh_enough_to_advertise(route.offer.issued_at):
            return None
        offer, cost = route.offer, self._routes.cost(route)
        surcharge = self._routes.rank(offer) - cost
        if cost == INFINITY and (cost := add_costs(offer.advertised, suspect_cost)) == INFINITY:
            return None
        route.feasibility_distance = min(route.feasibility_distance, cost)
        left_s = policy.my_route_timeout_s - (0 if policy.probes else node.now - offer.issued_at)
        return Advert(
            *(offer.issuer, route.sequence, offer.issued_at),
            min(route.expires_at - node.now, left_s),
            *(cost, self._routes.etx(route), offer.hops, surcharge),
            *(offer.dated, offer.period_s),
        )

    def is_fresh_enough_to_advertise(self, issued_at: float) -> bool:
        """An older route may lead through a node that has since forgotten it."""
        policy = self._node.policy
        most_s = policy.delete_period_s if policy.probes else policy.my_route_timeout_s
        return self._node.now - issued_at < most_s

    def on_wire(self, key: Key, advert: Advert) -> tuple[int | None, tuple[Extension, ...]]:
        """The ETX field and the extensions of a RREQ or a RREP."""
        node = self._node
        etx, extensions = self._metric.on_wire(advert.cost, advert.etx)
        if node.policy.probes:
            extensions = (age_of(node.now - advert.issued_at), *self.date(advert), *extensions)
        return etx, extensions if key == advert.issuer else (*extensions, Issuer(advert.issuer))

    def date(self, advert: Advert) -> tuple[Extension, ...]:
        if not advert.dated or not self._node.policy.probes:
            return ()
        surcharge = min(round(advert.surcharge / HUNDREDTH), 0xFFFF)
        return (Issued(self._node.clock_ms(advert.issued_at), surcharge),)


class EtxdAdverts(Adverts):
    """They also say that the route is kept, and when its end will next advertise itself."""

    period_s = 0  # this node's own

    def on_wire(self, key: Key, advert: Advert) -> tuple[int | None, tuple[Extension, ...]]:
        etx, extensions = super().on_wire(key, advert)
        period_s = advert.period_s if advert.hops else self.period_s
        return etx, (*extensions, Kept(self._node.policy.settings.ipv6, period_s))
