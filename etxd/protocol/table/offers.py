"""The route that a neighbour's RREQ or RREP offers to this node."""

from dataclasses import dataclass

from etxd.protocol.addresses import Address, Link
from etxd.protocol.link.neighbours import Neighbour
from etxd.protocol.metric.base import Metric
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY
from etxd.protocol.wire.extensions import Age, Kept, find
from etxd.protocol.wire.messages import RouteReply, RouteRequest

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
    kept: Kept | None  # as this node would pass it on

    @property
    def carries_ipv6(self) -> bool:
        return self.kept is not None and self.kept.ipv6


class Offers:
    def __init__(self, node: LocalNode, metric: Metric) -> None:
        self._node = node
        self._metric = metric

    def in_request(self, request: RouteRequest, neighbour: Neighbour) -> Offer:
        """RFC 3561 §6.5: the reverse route."""
        policy = self._node.policy
        lifetime_s = policy.path_discovery_s - 2 * (request.hop_count + 1) * policy.node_traversal_s
        return self._offer(
            request,
            neighbour,
            request.originator,
            request.originator_sequence,
            max(lifetime_s, policy.net_traversal_s),
            assumed_age_s=0.0,
        )

    def in_reply(self, reply: RouteReply, neighbour: Neighbour) -> Offer:
        """RFC 3561 §6.7: the forward route. What is gone of its lifetime shows its age."""
        full_s, lifetime_s = (
            self._node.policy.my_route_timeout_s,
            reply.lifetime_ms / 1000 / self._node.stretch,
        )
        return self._offer(
            reply,
            neighbour,
            reply.destination,
            reply.destination_sequence,
            min(lifetime_s, 2 * full_s),
            assumed_age_s=max(full_s - lifetime_s, 0) if reply.hop_count else 0.0,
        )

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
        hops, policy = message.hop_count + 1, node.policy
        kept = find(message.extensions, Kept) if policy.uses.kept_routes else None
        if kept and kept.ipv6 and not policy.settings.ipv6:
            kept = Kept(False, kept.period_s)
        age_s = age.age_ms / 1000 if age else assumed_age_s
        # What the Age cannot know: the time on the link, and in this host's socket.
        age_s += node.waited_s + neighbour.round_trip.delay_s
        return Offer(
            destination,
            neighbour.link,
            sequence,
            self._metric.advertised(message) if hops < MAX_HOPS else INFINITY,
            message.etx or 0,
            hops,
            node.now - age_s,
            age is not None,
            node.now + lifetime_s,
            kept,
        )
