"""The route that a neighbour's RREQ, RREP or gateway advert offers to this node."""

from dataclasses import dataclass
from typing import TypeAlias

from etxd.protocol.addresses import Address, Link, Prefix, is_anycast
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.metric.base import Metric
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, UNIT
from etxd.protocol.wire.extensions import Age, Extension, Issued, Issuer, Kept, Network, find
from etxd.protocol.wire.messages import RouteReply, RouteRequest

MAX_HOPS = 255
HUNDREDTH = UNIT // 100

# What a row of the route table is for: a node, an anycast address, or a gateway's network.
Key: TypeAlias = Address | Prefix


@dataclass(slots=True)
class Offer:
    """The costs are the neighbour's own; `hops` includes the link."""

    key: Key
    issuer: Address  # of the sequence number: the node at which the route ends
    link: Link
    sequence: int
    advertised: int
    advertised_etx: int
    hops: int
    expires_at: float
    issued_at: float
    dated: bool = False  # `issued_at` is a sure bound. Other software leaves it to be assumed
    surcharge: int = 0
    period_s: int = 0  # within which the issuer will advertise itself again


class Offers:
    def __init__(self, node: LocalNode, metric: Metric) -> None:
        self._node = node
        self._metric = metric

    def in_request(self, request: RouteRequest, neighbour: Neighbour) -> Offer:
        """RFC 3561 §6.5: the reverse route."""
        policy, hops, issuer = self._node.policy, request.hop_count + 1, request.originator
        lifetime_s = policy.path_discovery_s - 2 * hops * policy.node_traversal_s
        times = (max(lifetime_s, policy.net_traversal_s), 0.0)
        return self._offer(request, neighbour, issuer, issuer, request.originator_sequence, *times)

    def in_reply(self, reply: RouteReply, neighbour: Neighbour) -> Offer:
        """RFC 3561 §6.7: the forward route. What is gone of its lifetime shows its age."""
        node, key = self._node, reply.destination
        full_s, lifetime_s = node.policy.my_route_timeout_s, reply.lifetime_ms / 1000 / node.stretch
        times = (min(lifetime_s, 2 * full_s), max(full_s - lifetime_s, 0) * bool(reply.hop_count))
        member = find(reply.extensions, Issuer) if is_anycast(key) else None
        issuer = member.address if member else key
        return self._offer(reply, neighbour, key, issuer, reply.destination_sequence, *times)

    def in_advert(
        self, advert: Network, issued: Issued | None, neighbour: Neighbour, expires_at: float
    ) -> Offer:
        hops, now = advert.hop_count + 1, self._node.now
        cost = advert.cost if hops < MAX_HOPS else INFINITY
        route = (advert.gateway, neighbour.link, advert.sequence, cost, advert.etx, hops)
        return _dated(
            Offer(Prefix(advert.prefix, advert.length), *route, expires_at, now), issued, neighbour
        )

    def _offer(
        self,
        message: RouteRequest | RouteReply,
        neighbour: Neighbour,
        key: Address,
        issuer: Address,
        sequence: int,
        lifetime_s: float,
        age_s: float,
    ) -> Offer:
        node, hops = self._node, message.hop_count + 1
        cost = self._metric.advertised(message) if hops < MAX_HOPS else INFINITY
        route = (issuer, neighbour.link, sequence, cost, message.etx or 0, hops)
        offer = Offer(key, *route, node.now + lifetime_s, node.arrived_at - age_s)
        issued: Extension | None = None
        for each in message.extensions:
            if isinstance(each, Issued):
                issued = each
            elif isinstance(each, Age):
                offer.issued_at = node.arrived_at - each.age_ms / 1000
            elif isinstance(each, Kept):
                offer.period_s = each.period_s
        return _dated(offer, issued, neighbour) if isinstance(issued, Issued) else offer


def _dated(offer: Offer, issued: Issued | None, neighbour: Neighbour) -> Offer:
    if issued:
        offer.issued_at, offer.dated = neighbour.clock.earliest(issued.clock_ms), True
        offer.surcharge = HUNDREDTH * issued.surcharge
    return offer
