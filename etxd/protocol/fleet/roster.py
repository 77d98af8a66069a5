"""The roster: the best claim to each address. Every node comes to hold the same one.

A change is flooded once, and a digest shows what was missed. Nothing here says who is alive, so a
claim needs renewing only every few days. It is apart from the directory, whose records cost more.
"""

import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import islice
from math import inf
from operator import xor
from weakref import WeakKeyDictionary

from etxd.protocol.addresses import Address, Link
from etxd.protocol.events import Fault
from etxd.protocol.limits import Trickle
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.signals import Signal
from etxd.protocol.stack import RfcStack
from etxd.protocol.timers import IDLE
from etxd.protocol.wire.extensions import BUCKETS, Extension
from etxd.protocol.wire.fleet import Claim, RosterBuckets, RosterDigest
from etxd.protocol.wire.messages import Notice

MAX_CLAIMS = 8192
HOUR_S = 3600.0
# Nodes count hours out of step, so one that has dropped a claim must not take it back.
LIFETIME_HOURS, OLDEST_TAKEN_HOURS = 168, 166
NOTICE_CLAIMS = 16  # they fit IPv6's least MTU
GATHER_S, BACKLOG_GAP_S = (0.1, 0.3), (0.04, 0.1)
SLOW_FRAMES = 200  # on a slow link, a NOTICE waits for as long as so many probes take to send
ENOUGH_COPIES = 3  # of a claim heard from others, after which this node keeps its own back
DIGEST_EVERY = 4  # of the probes that tell features, while nothing changes
NEWS_S, SETTLE_S = 8.0, 0.7
ANSWER_RATE = 2.0
COMPARE_GAP_S = (1.0, 64.0)  # it doubles while the difference lasts
_BUCKETS = struct.Struct(f"!{BUCKETS}I")
_MIXER = 0x9E3779B97F4A7C15


def precedence(claim: Claim) -> tuple[int, int, int]:
    return claim.serial, claim.standing, claim.nonce


class Roster:
    def __init__(self, stack: RfcStack) -> None:
        self._node = stack.node
        self._outbox, self._neighbours, self._budget = stack.outbox, stack.neighbours, stack.budget
        self.claims: dict[Address, Claim] = {}
        # The neighbours that keep a roster, and when to compare it with this one.
        self.peers: WeakKeyDictionary[Neighbour, Trickle | None] = WeakKeyDictionary()
        self._buckets, self._digest = [0] * BUCKETS, 0
        self._unsent: dict[Address, int] = {}  # with the copies heard since
        self._changed_at = self._news_until = -inf
        self._probes = Counter[str]()
        self._differing: dict[Link, tuple[Neighbour, int, Trickle]] = {}  # with the digest heard
        self._timer = self._comparison = IDLE
        self.outbid: Signal[[Claim, bool]] = Signal()  # for an own address; from a twin in range?
        self.rival_named: Signal[[Claim]] = Signal()
        self.aged: Signal[[]] = Signal()

    def put(self, claim: Claim) -> None:
        if old := self.claims.get(claim.address):
            self._toggle(old)
        self.claims[claim.address] = claim
        self._toggle(claim)
        self._changed_at, self._news_until = self._node.now, self._node.now + NEWS_S
        self._unsent[claim.address] = 0
        self._wake()

    def hear(self, claim: Claim, sender: Address) -> None:
        node, address = self._node, claim.address
        old = self.claims.get(address)
        if old and precedence(claim) <= precedence(old):
            if claim.nonce != old.nonce:  # the sender, or a node behind it, has lost an address
                self._unsent.setdefault(address, 0)
                self._wake()
            elif address in self._unsent and claim.serial == old.serial:
                self._unsent[address] += 1
        elif old is None and len(self.claims) >= MAX_CLAIMS:
            node.drop(sender, Fault.TABLE_FULL, "nodes")
        elif claim.age_hours < OLDEST_TAKEN_HOURS and (old or node.in_mesh(address)):
            self.put(claim)
            # What looks like the sender alone may be two nodes, if the address is contested.
            self._unsent[address] = -ENOUGH_COPIES if old and old.nonce != claim.nonce else 1
            if address in node.addresses:
                self.outbid(claim, sender == address)
            elif claim.rival:
                self.rival_named(claim)

    def for_probe(self, name: str) -> Iterator[Extension]:
        self._probes[name] += 1
        if self._node.now < self._news_until or self._probes[name] % DIGEST_EVERY == 0:
            yield RosterDigest(self._digest)

    def greet(self) -> None:
        self._news_until = self._node.now + NEWS_S / 2

    def hear_digest(self, digest: int, neighbour: Neighbour) -> None:
        if digest == self._digest:
            self.peers[neighbour] = None
            return
        trickle = self.peers.get(neighbour) or Trickle(-inf, COMPARE_GAP_S[0])
        self.peers[neighbour] = trickle
        self._wake()
        self._differing[neighbour.link] = (neighbour, digest, trickle)
        if not self._comparison.pending:
            self._comparison = self._node.after(SETTLE_S, self._compare)

    def hear_buckets(self, buckets: RosterBuckets, neighbour: Neighbour) -> None:
        """The answer is broadcast at the usual pace, so a forged source draws nothing to itself."""
        node, theirs, ours = self._node, _BUCKETS.unpack(buckets.digests), self._buckets
        if neighbour.up and node.buckets.allow("roster", node.now, ANSWER_RATE):
            differing = (a for a in self.claims if theirs[a % BUCKETS] != ours[a % BUCKETS])
            self._unsent |= dict.fromkeys(differing, -ENOUGH_COPIES)
            self.hear_digest(reduce(xor, theirs), neighbour)

    def _compare(self) -> None:
        """Digests differ for as long as changes are on their way."""
        node = self._node
        if node.now < self._changed_at + SETTLE_S:
            self._comparison = node.timers.at(self._changed_at + SETTLE_S, self._compare)
            return
        while self._differing:
            neighbour, digest, trickle = self._differing.popitem()[1]
            differs = self.peers[neighbour] is trickle and digest != self._digest
            if differs and neighbour.up and node.now >= trickle.due_at():
                trickle.done(node.now, COMPARE_GAP_S[1], node.random)
                buckets = RosterBuckets(_BUCKETS.pack(*self._buckets))
                self._outbox.unicast(Notice(extensions=(buckets,)), neighbour.link)
                self.greet()

    def age(self) -> None:
        """Once an hour."""
        for address, claim in list(self.claims.items()):
            self.claims[address] = replace(claim, age_hours=claim.age_hours + 1)
            if claim.age_hours + 1 >= LIFETIME_HOURS:
                self._toggle(self.claims.pop(address))
                self._unsent.pop(address, None)
        self._node.after(HOUR_S, self.age)
        self.aged()

    def _toggle(self, claim: Claim) -> None:
        mixed = ((claim.address << 32) + 4 * claim.serial + claim.standing) * _MIXER >> 32
        summary = (mixed ^ claim.nonce) * _MIXER >> 32 & 0xFFFFFFFF
        self._buckets[claim.address % BUCKETS] ^= summary
        self._digest ^= summary

    def _wake(self) -> None:
        if self._unsent and not self._timer.pending:
            node, budget = self._node, self._budget
            slow_s = SLOW_FRAMES * max(map(budget.frame_s, node.interfaces), default=0.0)
            gather_s = GATHER_S if len(self._unsent) < NOTICE_CLAIMS else BACKLOG_GAP_S
            delay_s = max(node.random.uniform(*gather_s), slow_s) * (1 + 4 * budget.most_load)
            self._timer = node.after(delay_s, self._broadcast)

    def _broadcast(self) -> None:
        """What waits for want of a listener goes when a digest is next heard."""
        peers = [each.link.interface for each in self._neighbours if each in self.peers]
        if not peers:
            return
        enough = min(ENOUGH_COPIES, len(peers))
        self._unsent = {a: copies for a, copies in self._unsent.items() if copies < enough}
        claims = [self.claims[address] for address in islice(self._unsent, NOTICE_CLAIMS)]
        for claim in claims:
            del self._unsent[claim.address]
        if claims:
            digest = () if self._unsent else (RosterDigest(self._digest),)
            self._outbox.broadcast(Notice(extensions=(*claims, *digest)), dict.fromkeys(peers))
        self._wake()
