"""A round: one RESV out along the path, and its reply, which renews each node's lease.

A node routes a flow to a neighbour only on that neighbour's word, and counts the lease from when
it passed the message that was answered. Along flow routes the round therefore never falls, within
a round they follow its path, and a lease ends before that of the next hop.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from etxd.protocol.addresses import Flow, Link
from etxd.protocol.limits import Recent
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, lead, successor
from etxd.protocol.policy import LEASE_S
from etxd.protocol.reservations.leases import Leases
from etxd.protocol.reservations.ledger import Ledger
from etxd.protocol.reservations.model import Reason, Terms
from etxd.protocol.wire.reservations import Refusal, Reserve

MAX_PASSAGES = 4096


@dataclass(slots=True)
class _Passage:
    """How a round went through this node. The source has no `back`, the destination no `onward`."""

    terms: Terms
    back: Link | None
    onward: Link | None
    out_at: float
    replied_at: float | None = None


class Rounds:
    def __init__(
        self,
        node: LocalNode,
        unicast: Unicast,
        ledger: Ledger,
        leases: Leases,
        ended: Callable[[Reserve], bool],
    ) -> None:
        self._node = node
        self._unicast = unicast
        self._ledger = ledger
        self._leases = leases
        self._ended = ended  # at the source: given each reply, and says whether it is still wanted
        self._passages: Recent[tuple[Flow, int], _Passage] = Recent(MAX_PASSAGES)
        self._latest: Recent[Flow, int] = Recent(MAX_PASSAGES)
        self.number = node.random.getrandbits(32)  # of the last round or search from this node

    def next_number(self) -> int:
        self.number = successor(self.number)
        return self.number

    def receive(self, message: Reserve, position: int, link: Link) -> None:
        passage = self._passages.get((message.flow, message.round), self._node.now)
        if not message.reply:
            self.go_out(message.refused(None), position, link)
        elif passage and passage.onward == link and passage.terms == Terms.of(message):
            self._go_back(message, passage)

    def go_out(self, message: Reserve, position: int, back: Link | None) -> None:
        node, flow = self._node, message.flow
        latest = self._latest.get(flow, node.now)
        if latest is not None and lead(message.round, latest) <= 0:
            return
        self._latest.put(flow, message.round, node.now, LEASE_S)
        ends = message.path[position] if position < len(message.path) else None
        onward = self._ledger.link_between(*ends, flow) if ends else None
        passage = _Passage(Terms.of(message), back, onward, node.now)
        self._passages.put((flow, message.round), passage, node.now, LEASE_S)
        broken = Refusal(Reason.BROKEN, *ends, 0) if ends and not onward else None
        if refusal := broken or self._objection(passage):
            self._go_back(replace(message, reply=True).refused(refusal), passage)
        elif onward:
            cost = min(message.cost + self._ledger.cost(onward, flow), INFINITY)
            answers = self._grant_way_back(message, passage)
            self._unicast.send(replace(message, cost=cost, answers=answers), onward)
        else:
            self._grant_way_back(message, passage)
            self._go_back(replace(message, reply=True), passage)

    def _go_back(self, reply: Reserve, passage: _Passage) -> None:
        node, flow, terms = self._node, reply.flow, passage.terms
        if passage.replied_at is not None:
            return
        granted = not reply.refusal
        if granted and (refusal := self._objection(passage)):
            reply = reply.refused(refusal)
        elif granted and not self._leases.is_news(flow, reply.round):
            return
        wanted = passage.back is not None or self._ended(reply)
        if wanted and not reply.refusal:
            until, passage.replied_at = passage.out_at + LEASE_S, node.now
            self._leases.grant(
                flow, terms, reply.round, until, link=passage.onward, feeder=passage.back
            )
        elif granted and passage.onward:
            self._leases.decline(flow, reply.round, passage.onward)
        if passage.back:
            self._unicast.send(reply, passage.back)

    def _grant_way_back(self, message: Reserve, passage: _Passage) -> bool:
        """The reverse flow's lease runs from when this node sent the reply now answered."""
        terms, flow = passage.terms, message.flow.reverse
        earlier = self._passages.get((message.flow, message.answered), self._node.now)
        if not (message.answers and terms.both_ways and earlier and earlier.replied_at is not None):
            return False
        same_way = (earlier.terms, earlier.back, earlier.onward)
        if same_way != (terms, passage.back, passage.onward):
            return False
        if not self._leases.is_news(flow, message.answered):
            return False
        until = earlier.replied_at + LEASE_S
        self._leases.grant(
            flow, terms, message.answered, until, link=passage.back, feeder=passage.onward
        )
        return True

    def _objection(self, passage: _Passage) -> Refusal | None:
        """Each node answers for what it would send. Asked again when the reply comes."""
        terms = passage.terms
        for flow, link in zip(terms.flows, (passage.onward, passage.back), strict=False):
            if reason := self._leases.objection(flow, terms):
                return Refusal(reason, self._node.address or 0, 0, 0)
            if link and (refusal := self._ledger.objection(link, terms, leaving=True)):
                return refusal
        return None
