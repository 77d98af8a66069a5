"""Which nodes have joined which groups. Every node comes to hold the same record of each.

A change is flooded, and a neighbour whose probes show another digest is sent all records.
"""

import struct
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from zlib import crc32

from etxd.protocol.addresses import Address, Link, is_multicast
from etxd.protocol.events import Fault
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import is_newer, successor
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import Extension, sections
from etxd.protocol.wire.multicast import Group, Member, Members

MAX_GROUPS, MAX_OWN_GROUPS, MAX_MEMBERS = 64, 32, 1024
MOST_EXTENSIONS = 56  # in one message, so that it fits a frame
FLOOD_DELAYS_S = (0.03, 0.3)  # the most, before each copy: no link layer repeats a broadcast
SYNC_GAP_S, DIGEST_MEMORY_S, MAX_DIGESTS = 3.0, 5.0, 256
#: A record lasts longer as members join, so that all renewals together cost the same.
LEAST_LIFETIME_S, LIFETIME_PER_MEMBER_S = 600.0, 120.0


@dataclass(frozen=True)
class Record:
    owner: Address
    version: int
    terms: Mapping[Address, int]  # by group. The member with the highest term leads it
    lost: bool = False  # a node has searched for the owner in vain
    expires_at: float = 0.0

    @cached_property
    def checksum(self) -> int:
        groups = b"".join(
            g.to_bytes(17) + term.to_bytes(4) for g, term in sorted(self.terms.items())
        )
        return crc32(struct.pack("!II?", self.owner, self.version, self.lost) + groups)

    def replaces(self, other: "Record") -> bool:
        if self.version == other.version:
            return self.checksum > other.checksum
        return is_newer(self.version, other.version)


class Records:
    def __init__(self, node: LocalNode, outbox: Outbox, unicast: Unicast) -> None:
        self._node = node
        self._outbox = outbox
        self._unicast = unicast
        self._records: dict[Address, Record] = {}
        self._news: dict[Address, int] = {}  # by owner: the copies that have been broadcast
        self._digests: Recent[Link, int] = Recent(MAX_DIGESTS)
        self._leaders: dict[Address, Record] = {}
        self._flood = self._lapse = IDLE
        self.get = self._records.get
        self.groups: dict[Address, dict[Address, Record]] = {}  # each with its members, by owner
        self.digest = 0
        self.changed: Signal[[]] = Signal()

    def __len__(self) -> int:
        return len(self._records)

    def leader(self, group: Address) -> Record | None:
        """The member with the highest term, and then the lowest address."""
        if group not in self._leaders and group in self.groups:
            members = self.groups[group].values()
            self._leaders[group] = max(members, key=lambda each: (each.terms[group], -each.owner))
        return self._leaders.get(group)

    def issue(self, owner: Address, terms: Mapping[Address, int]) -> None:
        old = self.get(owner)
        lifetime_s = max(LEAST_LIFETIME_S, LIFETIME_PER_MEMBER_S * len(self._records))
        version, expires_at = successor(old.version if old else 0), self._node.now + lifetime_s
        self._put(Record(owner, version, terms, False, expires_at))

    def report_lost(self, owner: Address) -> None:
        """If the owner lives, it answers with a newer record."""
        if (record := self.get(owner)) and not record.lost:
            self._put(replace(record, version=successor(record.version), lost=True))

    def receive(self, message: Members, neighbour: Neighbour) -> None:
        for record in self._read(message.extensions):
            old = self.get(record.owner)
            if old is None and len(self._records) >= MAX_MEMBERS:
                self._node.drop(neighbour.link.address, Fault.TABLE_FULL, "members")
            elif old is None or record.replaces(old):
                self._put(record)

    def digest_heard(self, digest: int, link: Link) -> None:
        self._digests.put(link, digest, self._node.now, DIGEST_MEMORY_S)
        if not self._news:  # or else a flood that is under way explains the difference
            self.send_all(link)

    def send_all(self, link: Link) -> None:
        """Unless the neighbour is known to have them."""
        node = self._node
        if self._digests.get(link, node.now) == self.digest or not self._records:
            return
        if node.buckets.allow(("members", link), node.now, 1 / SYNC_GAP_S, SYNC_GAP_S):
            for message in self._write(self._records.values()):
                self._unicast.send(message, link)

    def _put(self, record: Record) -> None:
        node = self._node
        self._remove(record.owner)
        self._records[record.owner] = record
        self.digest ^= record.checksum
        for group in record.terms:
            self.groups.setdefault(group, {})[record.owner] = record
            self._leaders.pop(group, None)
        self._news[record.owner] = 0
        self._flood_after(FLOOD_DELAYS_S[0])
        self._lapse = node.timers.by(self._lapse, record.expires_at, self._drop_lapsed)
        self.changed()

    def _remove(self, owner: Address) -> None:
        if old := self._records.pop(owner, None):
            self.digest ^= old.checksum
            self._news.pop(owner, None)
            for group in old.terms:
                del self.groups[group][owner]
                self._leaders.pop(group, None)
                if not self.groups[group]:
                    del self.groups[group]

    def _drop_lapsed(self) -> None:
        node = self._node
        for record in list(self._records.values()):
            if record.expires_at <= node.now:
                self._remove(record.owner)
            else:
                self._lapse = node.timers.by(self._lapse, record.expires_at, self._drop_lapsed)
        self.changed()

    def _flood_after(self, most_s: float) -> None:
        due = self._node.now + most_s * self._node.random.uniform(0.3, 1)
        self._flood = self._node.timers.by(self._flood, due, self._broadcast)

    def _broadcast(self) -> None:
        for message in self._write(self._records[owner] for owner in self._news):
            self._outbox.broadcast(message)
        self._news = {o: n + 1 for o, n in self._news.items() if n + 1 < len(FLOOD_DELAYS_S)}
        if self._news:
            self._flood_after(FLOOD_DELAYS_S[min(self._news.values())])

    def _write(self, records: Iterable[Record]) -> Iterator[Members]:
        batch: list[Extension] = []
        for record in records:
            if len(batch) + len(record.terms) >= MOST_EXTENSIONS:
                yield Members(extensions=tuple(batch))
                batch = []
            left_s = max(int(record.expires_at - self._node.now), 0)
            batch.append(Member(record.owner, record.version, record.lost, left_s))
            batch += (Group.of(*each) for each in record.terms.items())
        if batch:
            yield Members(extensions=tuple(batch))

    def _read(self, extensions: Iterable[Extension]) -> Iterator[Record]:
        node = self._node
        for head, body in sections(extensions, Member):
            groups = (each for each in body if isinstance(each, Group))
            terms = {each.address: each.term for each in groups if is_multicast(each.address)}
            left_s = min(head.lifetime_s, LIFETIME_PER_MEMBER_S * MAX_MEMBERS)
            if node.in_mesh(head.owner) and left_s and len(terms) <= MAX_OWN_GROUPS:
                yield Record(head.owner, head.version, terms, head.lost, node.now + left_s)
