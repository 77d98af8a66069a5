"""What each neighbour has shown that it knows of the directory.

A neighbour is *synced* once its digest has equalled this node's. From then on each change is
pending for it, until it shows that record's version or an equal digest again.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from etxd.protocol.addresses import Address, Link, Prefix
from etxd.protocol.directory.records import Change, Directory
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.networks.prefixes import PrefixMap
from etxd.protocol.node import LocalNode
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE

PENDING_S = 60.0  # a neighbour that has not shown a change by then must sync again


@dataclass(slots=True)
class _Shown:
    """The serial number of the last change that a neighbour is known to have."""

    of_all: int
    by_owner: dict[Address, int] = field(default_factory=dict)

    def has(self, owner: Address, serial: int) -> bool:
        return serial <= self.of_all or serial <= self.by_owner.get(owner, 0)


@dataclass(frozen=True, slots=True)
class _Logged:
    serial: int
    at: float
    owner: Address
    prefixes: tuple[Prefix, ...]


class Agreement:
    def __init__(self, node: LocalNode, neighbours: Neighbours, directory: Directory) -> None:
        self._node = node
        self._neighbours = neighbours
        self._directory = directory
        self._synced: dict[Link, _Shown] = {}
        self._log: deque[_Logged] = deque()
        self._serial = 0
        self._recent: dict[Prefix, tuple[_Logged, ...]] = {}
        self._timer = IDLE
        self.withdrawn: PrefixMap[None] = PrefixMap()  # lately, by their last owner
        self.link_changed: Signal[[Link]] = Signal()
        self.confirmed: Signal[[Iterable[Prefix]]] = Signal()

    def is_synced(self, link: Link) -> bool:
        return link in self._synced

    def knows(self, link: Link, prefix: Prefix) -> bool:
        shown = self._synced.get(link)
        changes = self._recent.get(prefix, ())
        return shown is not None and all(shown.has(each.owner, each.serial) for each in changes)

    def disputed_within(self, cover: Prefix) -> list[Prefix]:
        """The withdrawn prefixes inside it of which some neighbour has yet to hear."""
        if self.withdrawn.longest(cover.is_ipv6) <= cover.length:
            return []
        inside = (each for each in self.withdrawn if each != cover and cover.covers(each))
        return [p for p in inside if not all(self.knows(link, p) for link in self._synced)]

    def laggards(self) -> Iterator[Link]:
        """The neighbours that may lack something."""
        for neighbour in self._neighbours:
            shown = self._synced.get(neighbour.link)
            if neighbour.up and (shown is None or any(self._pending(shown))):
                yield neighbour.link

    def directory_changed(self, change: Change) -> None:
        self.log(change.record.owner, (*change.added, *change.removed))

    def log(self, owner: Address, prefixes: tuple[Prefix, ...]) -> None:
        if not prefixes:
            return
        node, self._serial = self._node, self._serial + 1
        logged = _Logged(self._serial, node.now, owner, prefixes)
        self._log.append(logged)
        alone = (logged,)
        for prefix in prefixes:
            self._recent[prefix] = (
                (*self._recent[prefix], logged) if prefix in self._recent else alone
            )
            if not self._directory.owners(prefix):
                self.withdrawn.put(prefix, None)
            elif prefix in self.withdrawn:
                self.withdrawn.remove(prefix)
        self._timer = node.timers.by(self._timer, node.now + PENDING_S, self._trim)

    def holds_record(self, link: Link, owner: Address) -> None:
        """The neighbour has shown the version of a record that this node holds."""
        if shown := self._synced.get(link):
            news = [
                p for each in self._pending(shown) if each.owner == owner for p in each.prefixes
            ]
            shown.by_owner[owner] = self._serial
            self.confirmed(news)

    def holds_all(self, link: Link) -> None:
        before, self._synced[link] = self._synced.get(link), _Shown(self._serial)
        if before is None:
            self.link_changed(link)
        elif news := [prefix for each in self._pending(before) for prefix in each.prefixes]:
            self.confirmed(news)

    def forget(self, link: Link) -> None:
        self._synced.pop(link, None)

    def _pending(self, shown: _Shown) -> Iterator[_Logged]:
        for each in reversed(self._log):
            if each.serial <= shown.of_all:
                return
            if not shown.has(each.owner, each.serial):
                yield each

    def _trim(self) -> None:
        node = self._node
        while self._log and self._log[0].at + PENDING_S <= node.now:
            old = self._log[0]
            for link in [
                k for k, shown in self._synced.items() if not shown.has(old.owner, old.serial)
            ]:
                self.forget(link)
                self.link_changed(link)
            self._log.popleft()
            for prefix in old.prefixes:
                if later := self._recent.pop(prefix)[1:]:
                    self._recent[prefix] = later
                elif prefix in self.withdrawn:
                    self.withdrawn.remove(prefix)
                    self.confirmed((prefix,))
        if self._log:
            self._timer = node.timers.at(self._log[0].at + PENDING_S, self._trim)
