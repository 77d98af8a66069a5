"""The directory: each owner's record of its prefixes. Every node comes to hold the same one.

Of two records of an owner, the one with the newer version wins, or else the greater checksum.
"""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import inf
from zlib import crc32

from etxd.protocol.addresses import ANYCAST, Address, Prefix
from etxd.protocol.events import NetworksChanged
from etxd.protocol.networks.prefixes import PrefixMap
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import is_newer, successor
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE
from etxd.protocol.wire.extensions import BUCKETS, Owner

MAX_OWNERS = 4096
LIFETIME_S = 210.0  # of a record, on the directory's clock
GRAIN_S = 0.001  # as on the wire
FEW_OWNERS = 6  # with more that clock runs slower, so that all renewals together cost the same
_SUMMARY = struct.Struct("!III")
_MIXER = 0x9E3779B97F4A7C15  # a CRC is linear, so XORs of plain ones would often cancel


@dataclass(frozen=True, slots=True)
class Record:
    owner: Address
    version: int
    checksum: int
    prefixes: frozenset[Prefix]
    expires_at: float  # on the directory's clock

    @property
    def summary(self) -> int:
        """Its share of the digest."""
        return self.version and _hash(_SUMMARY.pack(self.owner, self.version, self.checksum))

    def yields_to(self, other: Owner) -> bool:
        if other.version == self.version:
            return other.checksum > self.checksum
        return is_newer(other.version, self.version)

    def matches(self, other: Owner) -> bool:
        return other.version == self.version and other.checksum == self.checksum


@dataclass(frozen=True, slots=True)
class Change:
    record: Record
    base: int  # the version that it replaced, or 0
    added: frozenset[Prefix]
    removed: frozenset[Prefix]


class Directory:
    def __init__(self, node: LocalNode) -> None:
        self._node = node
        self._records: dict[Address, Record] = {}
        self.prefixes: PrefixMap[tuple[Address, ...]] = PrefixMap()  # each with its owners
        self._shared: dict[Address, set[Prefix]] = {}  # by anycast address
        self._lapses_at, self._timer = inf, IDLE  # the first record does
        self._clock = (node.now, node.now)  # one moment, on the node's clock and on this one
        self.get = self._records.get
        self.buckets = [0] * BUCKETS  # each sums up the records of some owners
        self.digest = 0
        self.size = 0  # prefixes, counted for each owner
        self.changed: Signal[[Change]] = Signal()

    def __iter__(self) -> Iterator[Record]:
        return iter(list(self._records.values()))

    def __len__(self) -> int:
        return len(self._records)

    @property
    def now(self) -> float:
        """The directory's clock. It slows as owners join, for the records issued before too.

        It never runs fast, so a timer for the time left on it is early at worst, and is set again.
        """
        real, own = self._clock
        return own + (self._node.now - real) / max(len(self._records) / FEW_OWNERS, 1.0)

    def owners(self, prefix: Prefix) -> tuple[Address, ...]:
        return self.prefixes.get(prefix) or ()

    def destination(self, prefix: Prefix) -> Address | None:
        """What to find a route to: its owner, or the anycast address of several."""
        owners = self.prefixes.get(prefix)
        return None if not owners else owners[0] if len(owners) == 1 else _anycast_of(owners)

    def members(self, destination: Address) -> tuple[Address, ...]:
        shared = self._shared.get(destination)
        return self.owners(next(iter(shared))) if shared else (destination,)

    def prefixes_of(self, destination: Address) -> Iterable[Prefix]:
        record = self._records.get(destination)
        return record.prefixes if record else list(self._shared.get(destination, ()))

    def is_member(self, anycast: Address) -> bool:
        return not self._node.addresses.isdisjoint(self.members(anycast))

    def revise(
        self, owner: Address, version: int, prefixes: frozenset[Prefix], expires_at: float
    ) -> Record:
        """A record to `put`. Adding a prefix and removing one change the checksum alike."""
        old = self._records.get(owner) or _no_record(owner)
        checksum = old.checksum
        for prefix in prefixes ^ old.prefixes:
            checksum ^= _hash((prefix.address << 8 | prefix.length).to_bytes(18))
        return Record(owner, version, checksum, prefixes, expires_at)

    def issue(self, owner: Address, prefixes: frozenset[Prefix], above: int) -> None:
        """Put the record that follows version `above`."""
        self.put(self.revise(owner, successor(above) or 1, prefixes, self.now + LIFETIME_S))

    def put(self, record: Record) -> None:
        """Version 0 takes the owner's record out."""
        owner, node = record.owner, self._node
        self._clock = (node.now, self.now)  # or another pace would apply to the past too
        old = self._records.pop(owner, None) or _no_record(owner)
        if record.version:
            self._records[owner] = record
            self._await_lapse(record.expires_at)
        difference = old.summary ^ record.summary
        self.buckets[owner % BUCKETS] ^= difference
        self.digest ^= difference
        added, removed = record.prefixes - old.prefixes, old.prefixes - record.prefixes
        self._index(owner, added | removed)
        self.size += len(added) - len(removed)
        if (added or removed) and owner not in node.addresses:
            node.emit(NetworksChanged(owner, len(added), len(removed)))
        self.changed(Change(record, old.version, added, removed))

    def _index(self, owner: Address, prefixes: Iterable[Prefix]) -> None:
        """The owner joins those of each prefix, or leaves them."""
        alone = (owner,)
        for prefix in prefixes:
            before = self.owners(prefix)
            owners = tuple(sorted({*before} ^ {owner})) if before else alone
            if len(before) > 1:
                self._shared[anycast := _anycast_of(before)].remove(prefix)
                if not self._shared[anycast]:
                    del self._shared[anycast]
            if len(owners) > 1:
                self._shared.setdefault(_anycast_of(owners), set()).add(prefix)
            if owners:
                self.prefixes.put(prefix, owners)
            else:
                self.prefixes.discard(prefix)

    def _await_lapse(self, at: float) -> None:
        self._lapses_at = min(self._lapses_at, at)
        due = self._node.now + self._lapses_at - self.now
        self._timer = self._node.timers.by(self._timer, due, self._drop_lapsed)

    def _drop_lapsed(self) -> None:
        """Prefixes end by a newer record, so that no neighbour's late copy can bring them back."""
        if (now := self.now + GRAIN_S) >= self._lapses_at:
            for record in self:
                if record.expires_at <= now and record.prefixes:
                    self.issue(record.owner, frozenset(), record.version)
                elif record.expires_at <= now:
                    self.put(_no_record(record.owner))
            self._lapses_at = min((each.expires_at for each in self), default=inf)
            self._timer.cancel()
        if self._records:
            self._await_lapse(inf)


def _no_record(owner: Address) -> Record:
    return Record(owner, 0, 0, frozenset(), 0.0)


@lru_cache(maxsize=1024)
def _anycast_of(owners: tuple[Address, ...]) -> Address:
    return ANYCAST | _hash(b"".join(owner.to_bytes(4) for owner in owners)) % 0x0FFFFFFF


def _hash(data: bytes) -> int:
    return crc32(data) * _MIXER >> 24 & 0xFFFFFFFF
