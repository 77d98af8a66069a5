"""What each neighbour has shown that it knows of the directory, and what this node had shown.

A neighbour is *synced* once its digest has equalled this node's. From then on each change is
pending for it, until it shows that record's version or an equal digest again.

A node that starts without its tables is *catching up*, and forwards nothing, while a neighbour may
still rely on what its last run had shown.
"""

from collections.abc import Iterable
from functools import partial
from itertools import chain

from etxd.protocol.addresses import Address, Link, Prefix
from etxd.protocol.directory.records import Change, Directory
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.probes import MARKED_PROBES
from etxd.protocol.networks.parts import Parts
from etxd.protocol.networks.prefixes import PrefixMap
from etxd.protocol.signals import Signal

WITHDRAWN_S = 60.0  # a neighbour that has not shown a withdrawal by then must sync again
CATCH_UP_POLL_S = 0.05


class Agreement:
    def __init__(self, parts: Parts, directory: Directory) -> None:
        self._parts, self._node, self.directory = parts, parts.node, directory
        self._pending: dict[Link, dict[Address, frozenset[Prefix]]] = {}  # if synced; by owner
        self._caught_up_with: set[Link] = set()
        self.withdrawn: PrefixMap[float] = PrefixMap()  # lately, by their last owner; and when
        self.link_changed: Signal[[Link]] = Signal()
        self.confirmed: Signal[[Iterable[Prefix]]] = Signal()
        self.start(catching_up=True)

    def start(self, *, catching_up: bool) -> None:
        """Again when the last run's tables are restored, which waits for the interfaces."""
        self.is_catching_up = catching_up
        self._node.after(self._node.policy.start_s, self._catch_up)

    def is_synced(self, link: Link) -> bool:
        return link in self._pending

    def knows(self, link: Link, prefix: Prefix) -> bool:
        pending = self._pending.get(link)
        return pending is not None and not any(prefix in each for each in pending.values())

    def has_equal_digest(self, neighbour: Neighbour) -> bool:
        return neighbour.features is not None and neighbour.features.digest == self.directory.digest

    def lags(self, link: Link) -> bool:
        return self._pending.get(link) != {}

    def disputed_within(self, cover: Prefix) -> list[Prefix]:
        """The withdrawn prefixes inside it of which some neighbour has yet to hear."""
        if self.withdrawn.longest(cover.is_ipv6) <= cover.length:
            return []
        inside = (each for each in self.withdrawn if each != cover and cover.covers(each))
        return [p for p in inside if not all(self.knows(link, p) for link in self._pending)]

    def directory_changed(self, change: Change) -> None:
        owner, prefixes = change.record.owner, change.added | change.removed
        for pending in self._pending.values() if prefixes else ():
            pending[owner] = pending[owner] | prefixes if owner in pending else prefixes
        for prefix in change.added:
            self.withdrawn.discard(prefix)
        self.note_withdrawn([p for p in change.removed if not self.directory.owners(p)])

    def note_withdrawn(self, prefixes: list[Prefix]) -> None:
        for prefix in prefixes:
            self.withdrawn.put(prefix, self._node.now)
        if prefixes:
            self._node.after(WITHDRAWN_S, partial(self._expire, prefixes, self._node.now))

    def holds_record(self, link: Link, owner: Address) -> None:
        """The neighbour has shown the version of a record that this node holds."""
        if news := self._pending.get(link, {}).pop(owner, None):
            self.confirmed(news)

    def holds_all(self, link: Link) -> None:
        before, self._pending[link] = self._pending.get(link), {}
        if before is None:
            self.link_changed(link)
        elif before:
            self.confirmed(chain(*before.values()))

    def forget(self, link: Link) -> None:
        self._pending.pop(link, None)

    def _expire(self, prefixes: list[Prefix], withdrawn_at: float) -> None:
        prefixes = [each for each in prefixes if self.withdrawn.get(each) == withdrawn_at]
        for link in [k for k in self._pending if not all(self.knows(k, p) for p in prefixes)]:
            self.forget(link)
            self.link_changed(link)
        # Routes to nodes need no sync, so a prefix among them is remembered until there is one.
        in_doubt = any(each.up and not self.is_synced(each.link) for each in self._parts.neighbours)
        for prefix in prefixes:
            self.withdrawn.discard(prefix)
        mesh = self._node.mesh if in_doubt else ()
        self.note_withdrawn([p for p in prefixes if any(each.covers(p) for each in mesh)])
        self.confirmed(prefixes)

    def _catch_up(self) -> None:
        """A neighbour that does not list this node in its probes has no route through it."""
        node, neighbours, senders = self._node, self._parts.neighbours, self._parts.beacons.senders
        for each in neighbours:
            # An echo shows that it has heard this run: of the start too, while probes mark that.
            heard = each.clock.after and senders[each.link.interface].sent <= MARKED_PROBES
            if heard or self.has_equal_digest(each):
                self._caught_up_with.add(each.link)
        relying = {each.link for each in neighbours if each.window.reported} - self._caught_up_with
        if self.is_catching_up and relying and node.uptime_s < self._parts.hold_s:
            node.after(CATCH_UP_POLL_S, self._catch_up)
        elif self.is_catching_up:
            self.is_catching_up = False
            for neighbour in neighbours:
                self.link_changed(neighbour.link)
