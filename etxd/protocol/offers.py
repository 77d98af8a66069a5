"""Routes as they travel: the offer in a neighbour's message, and the advert in this node's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from etxd.protocol.addresses import Address, Link
from etxd.protocol.numbers import INFINITY, LARGEST_COST
from etxd.protocol.wire.extensions import Age, Extension, find
from etxd.protocol.wire.messages import RouteReply, RouteRequest

if TYPE_CHECKING:
    from etxd.protocol.neighbours import Neighbour
    from etxd.protocol.node import Node

MAX_HOPS = 255


@dataclass(slots=True)
class Offer:
    """`advertised` and `advertised_etx` are the neighbour's own; `hops` includes the link."""

    destination: Address
    link: Link
    sequence: int
    advertised: int
    advertised_etx: int
    hops: int
    issued_at: float  # or earlier, by the time that its messages spent in transit
    dated: bool  # `issued_at` comes from an Age extension
    expires_at: float


@dataclass(slots=True)
class Advert:
    """The route that this node has selected, ready to go in a message."""

    sequence: int
    cost: int
    etx: int | None
    hops: int
    lifetime_s: float
    extensions: tuple[Extension, ...]


class Offers:
    def __init__(self, node: Node) -> None:
        self._node = node

    def in_request(self, request: RouteRequest, neighbour: Neighbour) -> Offer:
        """RFC 3561 §6.5: the reverse route."""
        rules = self._node.rules
        lifetime_s = rules.path_discovery_s - 2 * (request.hop_count + 1) * rules.node_traversal_s
        return self._offer(
            request,
            neighbour,
            request.originator,
            request.originator_sequence,
            max(lifetime_s, rules.net_traversal_s),
            assumed_age_s=0.0,
        )

    def in_reply(self, reply: RouteReply, neighbour: Neighbour) -> Offer:
        """RFC 3561 §6.7: the forward route. What is gone of its lifetime shows its age."""
        full_s, lifetime_s = self._node.rules.my_route_timeout_s, reply.lifetime_ms / 1000
        return self._offer(
            reply,
            neighbour,
            reply.destination,
            reply.destination_sequence,
            min(lifetime_s, 2 * full_s),
            assumed_age_s=max(full_s - lifetime_s, 0) if reply.hop_count else 0.0,
        )

    def advertise(self, destination: Address) -> Advert | None:
        """Commit to this node's own route, if it has one that it can vouch for.

        A message never carries an offer that was turned down, only what this returns.
        """
        node, rules = self._node, self._node.rules
        if destination in node.addresses:
            own = node.own
            return self._advert(own.sequence, 0, 0, 0, own.issued_at, rules.my_route_timeout_s)
        route = node.routes.valid(destination)
        if route is None or not self.can_vouch(route.issued_at):
            return None
        cost = node.routes.cost(route)
        if cost == INFINITY:
            return None
        route.least_advertised = min(route.least_advertised, cost)
        lifetime_s = route.expires_at - node.now
        if not rules.probed:
            lifetime_s = min(lifetime_s, route.issued_at + rules.my_route_timeout_s - node.now)
        etx = node.routes.etx(route)
        return self._advert(route.sequence, cost, etx, route.hops, route.issued_at, lifetime_s)

    def can_vouch(self, issued_at: float) -> bool:
        """An older route may lead through a node that has since forgotten it."""
        rules = self._node.rules
        if rules.probed:
            return self._node.now - issued_at < rules.delete_period_s - rules.net_traversal_s
        return self._node.now - issued_at < rules.my_route_timeout_s

    def _offer(
        self,
        message: RouteRequest | RouteReply,
        neighbour: Neighbour,
        destination: Address,
        sequence: int,
        lifetime_s: float,
        assumed_age_s: float,
    ) -> Offer:
        node = self._node
        age = find(message.extensions, Age)
        hops = message.hop_count + 1
        return Offer(
            destination,
            neighbour.link,
            sequence,
            node.metric.advertised(message) if hops < MAX_HOPS else INFINITY,
            message.etx or 0,
            hops,
            node.now - (age.age_ms / 1000 * node.rules.scale if age else assumed_age_s),
            age is not None,
            node.now + lifetime_s,
        )

    def _advert(
        self, sequence: int, cost: int, etx: int, hops: int, issued_at: float, lifetime_s: float
    ) -> Advert:
        node = self._node
        if not node.rules.probed:
            return Advert(sequence, cost, None, hops, lifetime_s, ())
        etx = etx if etx <= LARGEST_COST else INFINITY
        extensions = (age_of(node.now - issued_at, node.rules.scale),)
        return Advert(
            sequence, cost, etx, hops, lifetime_s, extensions + node.metric.cost_extensions(cost)
        )


def age_of(age_s: float, scale: float) -> Age:
    return Age(min(round(1000 * age_s / scale), 0xFFFF))
