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


def checksum_of(prefixes: Iterable[Prefix], checksum: int = 0) -> int:
    """Adding a prefix and removing one change it alike."""
    for prefix in prefixes:
        checksum ^= _hash((prefix.address << 8 | prefix.length).to_bytes(18))
    return checksum


class Directory:
    def __init__(self, node: LocalNode) -> None:
        self._node = node
        self._records: dict[Address, Record] = {}
        self.prefixes: PrefixMap[tuple[Address, ...]] = PrefixMap()  # each with its owners
        self._shared: dict[Address, set[Prefix]] = {}  # by anycast address
        self._lapse = IDLE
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
        """The directory's clock. It slows as owners join, for the records issued before too."""
        real, own = self._clock
        return own + (self._node.now - real) / self._slowness

    def real_time(self, at: float) -> float:
        """When the directory's clock will show that, if no owner comes or goes."""
        return self._node.now + (at - self.now) * self._slowness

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

    def issue(self, owner: Address, prefixes: frozenset[Prefix], above: int) -> Record:
        """Make the record that follows version `above`."""
        version, expires_at = successor(above) or 1, self.now + LIFETIME_S
        self.put(record := Record(owner, version, checksum_of(prefixes), prefixes, expires_at))
        return record

    def put(self, record: Record) -> None:
        self._mark_clock()
        old = self._records.get(record.owner)
        if old:
            self._toggle(old)
        self._records[record.owner] = record
        self._toggle(record)
        self._await_lapse(self.real_time(record.expires_at))
        self._index(record, old.prefixes if old else frozenset(), old.version if old else 0)

    def _mark_clock(self) -> None:
        """Before the number of owners changes, or the new pace would apply to the past too."""
        self._clock = (self._node.now, self.now)

    @property
    def _slowness(self) -> float:
        return max(len(self._records) / FEW_OWNERS, 1.0)

    def _index(self, record: Record, before: frozenset[Prefix], base: int) -> None:
        owner, alone = record.owner, (record.owner,)
        added, removed = (
            record.prefixes - before if before else record.prefixes,
            before - record.prefixes,
        )
        for prefix in added:
            others = self.owners(prefix)
            self._set_owners(prefix, others, tuple(sorted((*others, owner))) if others else alone)
        for prefix in removed:
            others = self.owners(prefix)
            self._set_owners(prefix, others, tuple(each for each in others if each != owner))
        self.size += len(added) - len(removed)
        if (added or removed) and owner not in self._node.addresses:
            self._node.emit(NetworksChanged(owner, len(added), len(removed)))
        self.changed(Change(record, base, added, removed))

    def _set_owners(
        self, prefix: Prefix, before: tuple[Address, ...], owners: tuple[Address, ...]
    ) -> None:
        if len(before) > 1:
            self._shared[anycast := _anycast_of(before)].remove(prefix)
            if not self._shared[anycast]:
                del self._shared[anycast]
        if len(owners) > 1:
            self._shared.setdefault(_anycast_of(owners), set()).add(prefix)
        if owners:
            self.prefixes.put(prefix, owners)
        else:
            self.prefixes.remove(prefix)

    def _toggle(self, record: Record) -> None:
        summary = _hash(_SUMMARY.pack(record.owner, record.version, record.checksum))
        self.buckets[record.owner % BUCKETS] ^= summary
        self.digest ^= summary

    def _await_lapse(self, at: float) -> None:
        if at < (self._lapse.due if self._lapse.pending else inf):
            self._lapse.cancel()
            self._lapse = self._node.timers.at(at, self._drop_lapsed)

    def _drop_lapsed(self) -> None:
        """Prefixes end by a newer record, so that no neighbour's late copy can bring them back."""
        self._mark_clock()
        now = self.now
        for record in self:
            if record.expires_at <= now + GRAIN_S and record.prefixes:
                self.issue(record.owner, frozenset(), record.version)
            elif record.expires_at <= now + GRAIN_S:
                del self._records[record.owner]
                self._toggle(record)
                self._index(Record(record.owner, 0, 0, frozenset(), now), record.prefixes, 0)
        self._await_lapse(self.real_time(min((each.expires_at for each in self), default=inf)))


@lru_cache(maxsize=1024)
def _anycast_of(owners: tuple[Address, ...]) -> Address:
    return ANYCAST | _hash(b"".join(owner.to_bytes(4) for owner in owners)) % 0x0FFFFFFF


def _hash(data: bytes) -> int:
    return crc32(data) * _MIXER >> 24 & 0xFFFFFFFF
