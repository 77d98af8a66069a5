"""Keeps neighbours' directories alike: a change is flooded, and a digest shows what was missed.

A node whose digest differs from a neighbour's sends the digests of its buckets. The neighbour
answers with a summary of each record in those that differ, and is asked for the newer ones.
"""

import struct
from math import inf

from etxd.protocol.addresses import Address, Link, Prefix
from etxd.protocol.directory.agreement import Agreement
from etxd.protocol.directory.records import LIFETIME_S, MAX_OWNERS, Change, Record
from etxd.protocol.directory.updates import Updates
from etxd.protocol.events import Fault
from etxd.protocol.limits import Recent, Trickle
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.networks.parts import Parts
from etxd.protocol.networks.prefixes import is_network
from etxd.protocol.settings import MAX_MESH_NETWORKS, MAX_OWN_NETWORKS
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE
from etxd.protocol.wire import extensions as wire
from etxd.protocol.wire.extensions import BUCKETS, Owner
from etxd.protocol.wire.messages import Notice

ASK_AGAIN_S, ANSWER_AGAIN_S = 1.0, 0.5
COMPARE_GAP_S = (0.5, 8.0)  # it doubles while the difference lasts
AFRESH_S = 60.0  # so seldom may a neighbour's buckets undo that, or the two would never slow down
SETTLE_S, MOST_SETTLE_S = 0.5, 5.0  # digests differ for as long as changes are on their way
MAX_PARTS, PART_MEMORY_S = 32, 30.0
MOST_PREFIXES = 2 * MAX_MESH_NETWORKS  # owners keep to the limit, but may pass it at one moment
_BUCKETS = struct.Struct(f"!{BUCKETS}I")


class Exchange:
    def __init__(self, parts: Parts, agreement: Agreement, updates: Updates) -> None:
        self._node, self._neighbours = parts.node, parts.neighbours
        self._agreement, self._directory, self._updates = agreement, agreement.directory, updates
        self._partial: Recent[tuple[Address, int, int], set[Prefix]] = Recent(MAX_PARTS)
        self._answered_at: Recent[tuple[Link, Address], float] = Recent(MAX_OWNERS)
        self._differences: dict[Link, tuple[float, Trickle]] = {}  # since when; when to compare
        self._changed_at = -inf
        self._timer = IDLE
        self.outdone: Signal[[Owner]] = Signal()  # the mesh holds a newer record of this node's

    def directory_changed(self, change: Change) -> None:
        self._changed_at = self._node.now
        if change.record.version:  # every node sees an empty record lapse for itself
            self._updates.flood(self._updates.news(change))
        self._chase_soon()

    def greet(self) -> None:
        """After a restart, routes to prefixes wait for the neighbours' digests."""
        if self._directory.size:
            self._changed_at = -inf
            self._chase()

    def link_went_down(self, link: Link) -> None:
        self._differences.pop(link, None)
        self._agreement.forget(link)

    def digest_heard(self, neighbour: Neighbour) -> None:
        if neighbour.up and self._agreement.has_equal_digest(neighbour):
            self._differences.pop(neighbour.link, None)
            self._agreement.holds_all(neighbour.link)
        elif neighbour.up:
            self._compare(neighbour.link)

    def receive(self, notice: Notice, neighbour: Neighbour) -> None:
        features, link = wire.find(notice.extensions, wire.Features), neighbour.link
        if features is None or not neighbour.up:
            return
        neighbour.features = features
        for header, body in wire.sections(notice.extensions, Owner):
            if header.version:
                self._receive_piece(header, body, link)
            else:
                self._answer(header.owner, link)
        buckets, now = wire.find(notice.extensions, wire.Buckets), self._node.now
        if buckets and not self._updates.has_backlog(link):
            pairs = zip(_BUCKETS.unpack(buckets.digests), self._directory.buckets, strict=True)
            differs = [theirs != ours for theirs, ours in pairs]
            records = (record for record in self._directory if differs[record.owner % BUCKETS])
            self._updates.send(link, *map(self._updates.summary, records))
        # It may have ignored this node's buckets, as long as its end of the link was not up.
        if buckets and self._node.buckets.allow(("afresh", link), now, 1 / AFRESH_S, AFRESH_S):
            self._differences[link] = (-inf, Trickle(-inf, COMPARE_GAP_S[0]))
        self.digest_heard(neighbour)

    def _answer(self, owner: Address, link: Link) -> None:
        """A request that is repeated while its answer waits in the queue gets no second one."""
        now, record = self._node.now, self._directory.get(owner)
        last = self._answered_at.get((link, owner), now)
        is_repeat = last and (now < last + ANSWER_AGAIN_S or self._updates.has_backlog(link))
        if record and not is_repeat:
            self._answered_at.put((link, owner), now, now, PART_MEMORY_S)
            self._updates.send(link, *self._updates.whole(record))

    def _receive_piece(self, header: Owner, body: list[wire.Extension], link: Link) -> None:
        record = self._directory.get(header.owner)
        if header.lifetime_ms and (record is None or record.yields_to(header)):
            listed = [each for each in body if isinstance(each, wire.Owned | wire.Owned6)]
            added = {each.network for each in listed if not each.withdrawn}
            removed = {each.network for each in listed if each.withdrawn}
            before = record.prefixes if record else frozenset()
            if header.owner in self._node.addresses:
                self.outdone(header)
            elif fault := self._fault(header, added, record):
                self._node.drop(link.address, fault, "announced networks")
            elif header.base:
                self._adopt(header, (before | added) - removed, link)
            elif (whole := self._assemble(header, added)) is not None:
                self._adopt(header, whole, link)
        if (record := self._directory.get(header.owner)) and record.matches(header):
            self._agreement.holds_record(link, header.owner)

    def _fault(self, header: Owner, added: set[Prefix], record: Record | None) -> Fault | None:
        if not (
            self._node.in_mesh(header.owner) and all(p.length and is_network(p) for p in added)
        ):
            return Fault.BAD_ADDRESS
        size = self._directory.size + header.size - (len(record.prefixes) if record else 0)
        full = size > MOST_PREFIXES or (record is None and len(self._directory) >= MAX_OWNERS)
        return Fault.TABLE_FULL if full or header.size > MAX_OWN_NETWORKS else None

    def _assemble(self, header: Owner, added: set[Prefix]) -> frozenset[Prefix] | None:
        """A whole record comes in pieces. None while some are missing."""
        key, now = (header.owner, header.version, header.checksum), self._node.now
        added |= self._partial.get(key, now) or set()
        if len(added) < header.size:
            self._partial.put(key, added, now, PART_MEMORY_S)
            return None
        self._partial.discard(key)
        return frozenset(added)

    def _adopt(self, header: Owner, prefixes: frozenset[Prefix], link: Link) -> None:
        """If they are not what the header sums up, ask for the whole record."""
        node, directory, owner = self._node, self._directory, header.owner
        expires_at = directory.now + min(header.lifetime_ms / 1000, LIFETIME_S)
        record = directory.revise(owner, header.version, prefixes, expires_at)
        if record.matches(header) and len(prefixes) == header.size:
            directory.put(record)
        elif node.buckets.allow(("record", owner), node.now, 1 / ASK_AGAIN_S, ASK_AGAIN_S):
            self._updates.send(link, (Owner(owner, 0, 0, 0, 0, 0),))

    def _chase_soon(self) -> None:
        if not self._timer.pending:
            self._timer = self._node.after(SETTLE_S, self._chase)

    def _chase(self) -> None:
        for neighbour in self._neighbours:
            if neighbour.up and self._agreement.lags(neighbour.link):
                self._compare(neighbour.link)

    def _compare(self, link: Link) -> None:
        now = self._node.now
        self._chase_soon()
        since, trickle = self._differences.setdefault(link, (now, Trickle(-inf, COMPARE_GAP_S[0])))
        settling = now < min(self._changed_at + SETTLE_S, since + MOST_SETTLE_S)
        if not settling and now >= trickle.due_at() and not self._updates.has_backlog(link):
            trickle.done(now, COMPARE_GAP_S[1], self._node.random)
            self._updates.send(link, (wire.Buckets(_BUCKETS.pack(*self._directory.buckets)),))
