"""What each neighbour is known to hold of the directory, and two rules that keep out loops.

A prefix is routed through a neighbour only once that neighbour holds all that this node knows of
it. And a withdrawn prefix stays trapped until no neighbour can still be routing it here.
"""

from collections import Counter
from collections.abc import Iterable, Iterator

from etxd.protocol.addresses import Address, Link, Prefix
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.networks.directory import Change
from etxd.protocol.node import LocalNode
from etxd.protocol.signals import Signal

LOST_NEIGHBOUR_S = 15.0  # by then a neighbour that this node has lost has lost it too
MAX_UNCONFIRMED = 64  # changes of one record, for each neighbour


class Agreement:
    def __init__(self, node: LocalNode, neighbours: Neighbours) -> None:
        self._node = node
        self._neighbours = neighbours
        self._synced: set[Link] = set()  # their digest has equalled this node's
        self._unconfirmed: dict[Link, dict[Address, list[Change]]] = {}  # by owner, since then
        self._lost_at: dict[Link, float] = {}
        self._withdrawing: Counter[Prefix] = Counter()
        self.link_synced: Signal[[Link]] = Signal()
        self.confirmed: Signal[[Iterable[Prefix]]] = Signal()

    def knows(self, link: Link, prefix: Prefix, owners: Iterable[Address]) -> bool:
        if link not in self._synced:
            return False
        changes = self._unconfirmed.get(link)
        return not changes or not any(
            prefix in change.added for owner in owners for change in changes.get(owner, ())
        )

    def is_withdrawing(self, prefix: Prefix) -> bool:
        return prefix in self._withdrawing

    def withdrawing(self) -> list[Prefix]:
        return list(self._withdrawing)

    def laggards(self) -> Iterator[Link]:
        """The neighbours that may lack something."""
        for link in self._peers():
            if link not in self._synced or self._unconfirmed.get(link):
                yield link

    def directory_changed(self, change: Change) -> None:
        if not (change.added or change.removed):
            return
        now = self._node.now
        self._lost_at = {k: at for k, at in self._lost_at.items() if now < at + LOST_NEIGHBOUR_S}
        for link in self._peers():
            self._unconfirmed.setdefault(link, {}).setdefault(change.record.owner, []).append(
                change
            )
            self._withdrawing.update(change.removed)
        for link, owners in list(self._unconfirmed.items()):
            if len(owners.get(change.record.owner, ())) > MAX_UNCONFIRMED:
                self.link_went_down(link)  # it must show an equal digest again
        if self._lost_at and change.removed:
            self.hold(change.removed, max(self._lost_at.values()) + LOST_NEIGHBOUR_S)

    def hold(self, prefixes: Iterable[Prefix], until: float) -> None:
        held = tuple(prefixes)
        self._withdrawing.update(held)
        self._node.timers.at(until, lambda: self._release(held))

    def holds_record(self, link: Link, owner: Address) -> None:
        """The neighbour has shown the version of a record that this node holds."""
        for change in self._unconfirmed.get(link, {}).pop(owner, ()):
            self._release(change.removed)
            self.confirmed(change.added)

    def holds_all(self, link: Link) -> None:
        self._lost_at.pop(link, None)
        for owner in list(self._unconfirmed.get(link, ())):
            self.holds_record(link, owner)
        if link not in self._synced:
            self._synced.add(link)
            self.link_synced(link)

    def link_went_down(self, link: Link) -> None:
        now = self._node.now
        if link in self._synced or link in self._unconfirmed:
            self._lost_at[link] = now
            if len(self._lost_at) > self._node.policy.settings.max_neighbors:
                del self._lost_at[next(iter(self._lost_at))]
        self._synced.discard(link)
        for changes in self._unconfirmed.pop(link, {}).values():
            if removed := [prefix for change in changes for prefix in change.removed]:
                self.hold(removed, now + LOST_NEIGHBOUR_S)
                self._release(removed)

    def _peers(self) -> list[Link]:
        return [each.link for each in self._neighbours if each.up and each.features]

    def _release(self, prefixes: Iterable[Prefix]) -> None:
        free = []
        for prefix in prefixes:
            self._withdrawing[prefix] -= 1
            if not self._withdrawing[prefix]:
                del self._withdrawing[prefix]
                free.append(prefix)
        self.confirmed(free)
