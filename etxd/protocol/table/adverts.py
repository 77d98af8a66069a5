"""What this node says of its own routes. Each advert lowers the feasibility distance."""

from dataclasses import dataclass

from etxd.protocol.addresses import Address
from etxd.protocol.metric.base import Metric
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, LARGEST_COST
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.wire.extensions import Extension, Kept, age_of


@dataclass(slots=True)
class Advert:
    """The route that this node has selected, ready to go in a message."""

    sequence: int
    cost: int
    etx: int | None
    hops: int
    lifetime_s: float
    extensions: tuple[Extension, ...]


class Adverts:
    def __init__(
        self, node: LocalNode, metric: Metric, routes: RouteTable, own: OwnSequence
    ) -> None:
        self._node = node
        self._metric = metric
        self._routes = routes
        self._own = own

    def advertise(self, destination: Address) -> Advert | None:
        """Commit to this node's own route, if it has one that is fresh enough.

        A message never carries an offer that was turned down, only what this returns.
        """
        node, policy = self._node, self._node.policy
        if destination in node.addresses:
            own = self._own
            kept = Kept(policy.settings.ipv6, own.period_s) if policy.uses.kept_routes else None
            return self._advert(
                own.sequence, 0, 0, 0, own.issued_at, policy.my_route_timeout_s, kept
            )
        route = self._routes.valid(destination)
        if route is None or not self.is_fresh_enough_to_advertise(route.issued_at):
            return None
        cost = self._routes.cost(route)
        if cost == INFINITY:
            return None
        route.feasibility_distance = min(route.feasibility_distance, cost)
        lifetime_s = route.expires_at - node.now
        if route.kept:  # an older node knows no better
            lifetime_s = min(lifetime_s, policy.my_route_timeout_s)
        if not policy.probes:
            lifetime_s = min(lifetime_s, route.issued_at + policy.my_route_timeout_s - node.now)
        etx = self._routes.etx(route)
        return self._advert(
            route.sequence, cost, etx, route.hops, route.issued_at, lifetime_s, route.kept
        )

    def is_fresh_enough_to_advertise(self, issued_at: float) -> bool:
        """An older route may lead through a node that has since forgotten it."""
        policy = self._node.policy
        if policy.probes:
            return self._node.now - issued_at < policy.delete_period_s - policy.net_traversal_s
        return self._node.now - issued_at < policy.my_route_timeout_s

    def _advert(
        self,
        sequence: int,
        cost: int,
        etx: int,
        hops: int,
        issued_at: float,
        lifetime_s: float,
        kept: Kept | None,
    ) -> Advert:
        node = self._node
        if not node.policy.probes:
            return Advert(sequence, cost, None, hops, lifetime_s, ())
        etx, extensions = self._metric.on_wire(cost, etx)
        extensions = (age_of(node.now - issued_at), *extensions, *((kept,) if kept else ()))
        return Advert(
            sequence, cost, etx if etx <= LARGEST_COST else INFINITY, hops, lifetime_s, extensions
        )
