"""A round: one RESV out along the path, and its reply, which renews each node's lease.

A node routes a flow to a neighbour only on that neighbour's word, and counts the lease from when
it passed the message that was answered. Along flow routes the round therefore never falls, within
a round they follow its path, and a lease ends before that of the next hop.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from etxd.protocol.addresses import Flow, Link
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, lead
from etxd.protocol.policy import LEASE_S
from etxd.protocol.reservations.leases import Leases, Terms
from etxd.protocol.reservations.model import Reason, reverse
from etxd.protocol.reservations.paths import Paths, terms_of
from etxd.protocol.wire.extensions import find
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
        neighbours: Neighbours,
        unicast: Unicast,
        paths: Paths,
        leases: Leases,
        ended: Callable[[Reserve], bool],
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._unicast = unicast
        self._paths = paths
        self._leases = leases
        self._ended = ended  # at the source: given each reply, and says whether it is still wanted
        self._passages: Recent[tuple[Flow, int], _Passage] = Recent(MAX_PASSAGES)
        self._latest: Recent[Flow, int] = Recent(MAX_PASSAGES)

    def start(self, message: Reserve) -> None:
        self._go_out(message, 0, None)

    def receive(self, message: Reserve, link: Link) -> None:
        position = self._paths.position(message, link)
        if position is None:
            return
        refusal = find(message.extensions, Refusal)
        message = replace(message, extensions=(refusal,) if refusal and message.reply else ())
        if not message.reply:
            self._go_out(message, position, link)
            return
        passage = self._passages.get((message.flow, message.round), self._node.now)
        if passage and passage.onward == link and passage.terms == terms_of(message):
            self._go_back(message, passage)

    @property
    def _lease_s(self) -> float:
        return LEASE_S

    def _go_out(self, message: Reserve, position: int, back: Link | None) -> None:
        node, terms = self._node, terms_of(message)
        latest = self._latest.get(message.flow, node.now)
        if latest is not None and lead(message.round, latest) <= 0:
            return
        self._latest.put(message.flow, message.round, node.now, self._lease_s)
        last = position == len(message.path)
        onward = None if last else self._paths.onward(message.path, position, terms)
        passage = _Passage(terms, back, onward, node.now)
        self._passages.put((message.flow, message.round), passage, node.now, self._lease_s)
        if onward is None and not last:
            refusal: Refusal | None = Refusal(Reason.BROKEN, *message.path[position], 0)
        else:
            refusal = self._objection(passage)
        if refusal or onward is None:
            if not refusal:
                self._grant_way_back(message, passage)
            extensions = (refusal,) if refusal else ()
            self._go_back(replace(message, reply=True, extensions=extensions), passage)
        else:
            cost = min(message.cost + self._paths.cost(onward, terms), INFINITY)
            answers = self._grant_way_back(message, passage)
            self._unicast.send(replace(message, cost=cost, answers=answers), onward)

    def _go_back(self, reply: Reserve, passage: _Passage) -> None:
        node, flow, terms = self._node, reply.flow, passage.terms
        if passage.replied_at is not None:
            return
        granted = not reply.extensions
        if granted and (refusal := self._objection(passage)):
            reply = replace(reply, extensions=(refusal,))
        elif granted and not self._leases.is_news(flow, reply.round):
            return
        wanted = passage.back is not None or self._ended(reply)
        if wanted and not reply.extensions:
            until, passage.replied_at = passage.out_at + self._lease_s, node.now
            self._leases.grant(
                flow, terms, reply.round, until, link=passage.onward, feeder=passage.back
            )
        elif granted and passage.onward:
            self._leases.decline(flow, reply.round, passage.onward)
        if passage.back:
            self._unicast.send(reply, passage.back)

    def _grant_way_back(self, message: Reserve, passage: _Passage) -> bool:
        """The reverse flow's lease runs from when this node sent the reply now answered."""
        terms, flow = passage.terms, reverse(message.flow)
        earlier = self._passages.get((message.flow, message.answered), self._node.now)
        if not (message.answers and terms.both_ways and earlier and earlier.replied_at is not None):
            return False
        same_way = (earlier.terms, earlier.back, earlier.onward)
        if same_way != (terms, passage.back, passage.onward):
            return False
        if not self._leases.is_news(flow, message.answered):
            return False
        until = earlier.replied_at + self._lease_s
        self._leases.grant(
            flow, terms, message.answered, until, link=passage.back, feeder=passage.onward
        )
        return True

    def _objection(self, passage: _Passage) -> Refusal | None:
        """Each node answers for what it would send. Asked again when the reply comes."""
        node, terms = self._node, passage.terms
        ways = [(terms.flow, passage.onward)]
        if terms.both_ways:
            ways.append((reverse(terms.flow), passage.back))
        for flow, link in ways:
            if reason := self._leases.objection(flow, terms):
                return Refusal(reason, node.address or 0, 0, 0)
            if link is None:
                continue
            neighbour = self._neighbours.get(link)
            if neighbour is None or not neighbour.up:
                return self._leases.refusal(Reason.BROKEN, link)
            if refusal := self._paths.shortage(link, terms, leaving=True):
                return refusal
        return None
