"""Keeps neighbours' directories alike: a change is flooded, and a digest shows what was missed.

A node whose digest differs from a neighbour's sends the digests of its buckets. The neighbour
answers with a summary of each record in those that differ, and is asked for the newer ones.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf

from etxd.protocol.addresses import Address, Link, Prefix
from etxd.protocol.directory.agreement import Agreement
from etxd.protocol.directory.records import (
    LIFETIME_S,
    MAX_OWNERS,
    Change,
    Directory,
    Record,
    checksum_of,
)
from etxd.protocol.directory.updates import Updates
from etxd.protocol.events import Fault
from etxd.protocol.limits import Recent, Trickle
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.networks.prefixes import is_network
from etxd.protocol.node import LocalNode
from etxd.protocol.settings import MAX_MESH_NETWORKS, MAX_OWN_NETWORKS
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE
from etxd.protocol.wire.extensions import BUCKETS, Buckets, Features, Owned, Owned6, Owner, find
from etxd.protocol.wire.messages import Notice

ASK_AGAIN_S = 1.0
COMPARE_GAP_S = (0.5, 8.0)  # it doubles while the difference lasts
SETTLE_S, MOST_SETTLE_S = 0.5, 5.0  # digests differ for as long as changes are on their way
MAX_PARTS, PART_MEMORY_S = 32, 30.0
MOST_PREFIXES = 2 * MAX_MESH_NETWORKS  # owners keep to the limit, but may pass it at one moment
_BUCKETS = struct.Struct(f"!{BUCKETS}I")


@dataclass(slots=True)
class _Comparison:
    differs_since: float
    trickle: Trickle


@dataclass(slots=True)
class _Piece:
    header: Owner
    added: set[Prefix] = field(default_factory=set)
    removed: set[Prefix] = field(default_factory=set)


class Exchange:
    def __init__(
        self, node: LocalNode, directory: Directory, agreement: Agreement, updates: Updates
    ) -> None:
        self._node = node
        self._directory = directory
        self._agreement = agreement
        self._updates = updates
        self._asked: Recent[Address, bool] = Recent(MAX_OWNERS)
        self._parts: Recent[tuple[Address, int, int], set[Prefix]] = Recent(MAX_PARTS)
        self._answered: Recent[tuple[Link, Address], bool] = Recent(MAX_OWNERS)
        self._comparisons: dict[Link, _Comparison] = {}
        self._changed_at = -inf
        self._timer = IDLE
        self.outdone: Signal[[Owner]] = Signal()  # the mesh holds a newer record of this node's

    def directory_changed(self, change: Change) -> None:
        self._changed_at = self._node.now
        if change.record.version:  # every node sees an empty record lapse for itself
            self._updates.flood(self._updates.news(change))
        self.chase_laggards()

    def greet(self) -> None:
        """After a restart, routes to prefixes wait for the neighbours' digests."""
        if self._directory.size:
            self._changed_at = -inf
            self._chase()

    def chase_laggards(self) -> None:
        if not self._timer.pending:
            self._timer = self._node.after(SETTLE_S, self._chase)

    def link_went_down(self, link: Link) -> None:
        self._comparisons.pop(link, None)

    def digest_heard(self, neighbour: Neighbour) -> None:
        link, features = neighbour.link, neighbour.features
        if not neighbour.up or features is None:
            return
        if features.digest == self._directory.digest:
            self._comparisons.pop(link, None)
            self._agreement.holds_all(link)
        else:
            self._compare(link)
            self.chase_laggards()

    def receive(self, notice: Notice, neighbour: Neighbour) -> None:
        features, link = find(notice.extensions, Features), neighbour.link
        if features is None or not neighbour.up:
            return
        neighbour.features = features
        for piece in _pieces(notice):
            self._receive_piece(piece, link)
        if (buckets := find(notice.extensions, Buckets)) and not self._updates.has_backlog(link):
            theirs, ours = _BUCKETS.unpack(buckets.digests), self._directory.buckets
            differing = (
                r for r in self._directory if theirs[r.owner % BUCKETS] != ours[r.owner % BUCKETS]
            )
            self._updates.send(link, *map(self._updates.summary, differing))
        self.digest_heard(neighbour)

    def _receive_piece(self, piece: _Piece, link: Link) -> None:
        header = piece.header
        record = self._directory.get(header.owner)
        if not header.version:  # a request
            # A request that is repeated while its answer waits in the queue gets no second one.
            key, now = (link, header.owner), self._node.now
            queued = self._answered.get(key, now) and self._updates.has_backlog(link)
            if record and not queued and self._node.buckets.allow(key, now, 2.0, 1.0):
                self._answered.put(key, True, now, PART_MEMORY_S)
                self._updates.send(link, *self._updates.whole(record))
            return
        if header.lifetime_ms and (record is None or record.yields_to(header)):
            if header.owner in self._node.addresses:
                self.outdone(header)
            elif self._is_sound(piece, record, link):
                self._adopt(piece, record, link)
            record = self._directory.get(header.owner)
        if record and record.matches(header):
            self._agreement.holds_record(link, header.owner)

    def _is_sound(self, piece: _Piece, record: Record | None, link: Link) -> bool:
        node, header = self._node, piece.header
        sound = all(prefix.length and is_network(prefix) for prefix in piece.added)
        if not sound or not node.in_mesh(header.owner):
            node.drop(link.address, Fault.BAD_ADDRESS, "an announced network")
            return False
        size = self._directory.size + header.size - (len(record.prefixes) if record else 0)
        full = record is None and len(self._directory) >= MAX_OWNERS
        if full or size > MOST_PREFIXES or header.size > MAX_OWN_NETWORKS:
            node.drop(link.address, Fault.TABLE_FULL, "announced networks")
            return False
        return True

    def _adopt(self, piece: _Piece, record: Record | None, link: Link) -> None:
        now, header = self._node.now, piece.header
        prefixes, checksum = (record.prefixes, record.checksum) if record else (frozenset(), 0)
        if header.base == 0:
            key = (header.owner, header.version, header.checksum)
            part = (self._parts.get(key, now) or set()) | piece.added
            if len(part) < header.size:
                self._parts.put(key, part, now, PART_MEMORY_S)
                return
            self._parts.discard(key)
            prefixes, checksum = frozenset(part), checksum_of(part)
        elif piece.added or piece.removed:
            after = (prefixes | piece.added) - piece.removed
            prefixes, checksum = after, checksum_of(after ^ prefixes, checksum)
        if (checksum, len(prefixes)) == (header.checksum, header.size):
            expires_at = self._directory.now + min(header.lifetime_ms / 1000, LIFETIME_S)
            self._directory.put(
                Record(header.owner, header.version, checksum, prefixes, expires_at)
            )
        elif not self._asked.get(header.owner, now):
            self._asked.put(header.owner, True, now, ASK_AGAIN_S)
            self._updates.send(link, (Owner(header.owner, 0, 0, 0, 0, 0),))

    def _chase(self) -> None:
        for link in list(self._agreement.laggards()):
            self._compare(link)
            self.chase_laggards()

    def _compare(self, link: Link) -> None:
        now = self._node.now
        new = _Comparison(now, Trickle(-inf, COMPARE_GAP_S[0]))
        comparison = self._comparisons.setdefault(link, new)
        settling = now < self._changed_at + SETTLE_S
        if settling and now < comparison.differs_since + MOST_SETTLE_S:
            return
        if now >= comparison.trickle.due_at() and not self._updates.has_backlog(link):
            comparison.trickle.done(now, COMPARE_GAP_S[1], self._node.random)
            self._updates.send(link, (Buckets(_BUCKETS.pack(*self._directory.buckets)),))


def _pieces(notice: Notice) -> Iterator[_Piece]:
    piece = None
    for extension in notice.extensions:
        if isinstance(extension, Owner):
            if piece:
                yield piece
            piece = _Piece(extension)
        elif piece and isinstance(extension, Owned | Owned6):
            (piece.removed if extension.withdrawn else piece.added).add(extension.network)
    if piece:
        yield piece
