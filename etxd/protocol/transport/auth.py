"""Authentication after RFC 8967, with RFC 9467's separate counters for unicast and broadcast.

A code proves that a key holder sent the datagram between these addresses. A random index and a
counter prove that it is new. An unknown index is trusted after a challenge, so no clock is needed.
"""

from dataclasses import dataclass, field
from math import inf

from etxd.protocol.addresses import Link
from etxd.protocol.events import Fault
from etxd.protocol.limits import Recent
from etxd.protocol.node import LocalNode
from etxd.protocol.signals import Signal
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import Counter, find
from etxd.protocol.wire.messages import Challenge, Message

MAX_PEERS = 1024
PEER_LIFETIME_S = 300.0  # RFC 8967 §4.4: bounds how long a held-back datagram stays good
CHALLENGE_LIFETIME_S = 30.0
CHALLENGE_RATE = 10.0  # a second for each peer, and as many answers
REORDER_WINDOW = 128
_ALL_SEEN = (1 << REORDER_WINDOW) - 1


@dataclass(slots=True)
class _Window:
    """The greatest counter seen, and a bit for each of those just below it."""

    greatest: int
    seen: int = _ALL_SEEN

    def admit(self, counter: int) -> bool:
        behind = self.greatest - counter
        if behind < 0:
            self.seen = (self.seen << min(-behind, REORDER_WINDOW) | 1) & _ALL_SEEN
            self.greatest = counter
            return True
        if behind >= REORDER_WINDOW or self.seen >> behind & 1:
            return False
        self.seen |= 1 << behind
        return True


@dataclass(slots=True)
class _Peer:
    index: int | None = None
    windows: dict[bool, _Window] = field(default_factory=dict)  # by "was it unicast?"
    accepted_at: float = -inf
    nonce: int | None = None
    nonce_until: float = -inf

    def is_trusted(self, counter: Counter, now: float) -> bool:
        return counter.index == self.index and now <= self.accepted_at + PEER_LIFETIME_S


class Verifier:
    def __init__(self, node: LocalNode, outbox: Outbox) -> None:
        self._node = node
        self._outbox = outbox
        self.peer_verified: Signal[[Link]] = Signal()
        self._peers: Recent[Link, _Peer] = Recent(MAX_PEERS)

    def objection(self, message: Message, link: Link, *, unicast: bool) -> Fault | None:
        """RFC 8967 §4.3, for a datagram whose code is good."""
        node = self._node
        counter = find(message.extensions, Counter)
        if counter is None:
            return Fault.UNAUTHENTICATED
        peer = self._peers.get(link, node.now) or _Peer()
        self._peers.put(link, peer, node.now, PEER_LIFETIME_S)
        if isinstance(message, Challenge) and unicast:
            self._receive_challenge(message, link, peer, counter)
            return None
        if not peer.is_trusted(counter, node.now):
            self._challenge(link, peer)
            return Fault.UNCHALLENGED
        if not peer.windows[unicast].admit(counter.counter):
            return Fault.REPLAYED
        peer.accepted_at = node.now
        return None

    def _challenge(self, link: Link, peer: _Peer) -> None:
        node = self._node
        if not node.buckets.allow(("challenge", link), node.now, CHALLENGE_RATE, 0.2):
            return
        if peer.nonce is None or node.now >= peer.nonce_until:
            peer.nonce = node.random.getrandbits(64)
            peer.nonce_until = node.now + CHALLENGE_LIFETIME_S
        self._outbox.unicast(Challenge(nonce=peer.nonce), link)

    def _receive_challenge(
        self, challenge: Challenge, link: Link, peer: _Peer, counter: Counter
    ) -> None:
        node = self._node
        if challenge.reply and challenge.nonce == peer.nonce and node.now < peer.nonce_until:
            peer.nonce = None
            # An old datagram can start a challenge, and its answer must not reopen the windows.
            if not peer.is_trusted(counter, node.now):
                peer.index, peer.accepted_at = counter.index, node.now
                peer.windows = {unicast: _Window(counter.counter) for unicast in (False, True)}
            self.peer_verified(link)
        elif not challenge.reply:
            if node.buckets.allow(("answer", link), node.now, CHALLENGE_RATE):
                self._outbox.unicast(Challenge(reply=True, nonce=challenge.nonce), link)
            if counter.index != peer.index:
                self._challenge(link, peer)
