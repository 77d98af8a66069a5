"""Which announced prefixes this node carries, and which its neighbours do."""

from collections.abc import Collection, Iterable
from typing import Any

from etxd.protocol.addresses import BORDER, Prefix
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.networks.prefixes import PrefixMap
from etxd.protocol.node import LocalNode
from etxd.protocol.settings import accepted_ranges
from etxd.protocol.signals import Signal


class Acceptance:
    """Without a directory: IPv4 prefixes that lie clear of the mesh and of the host's networks."""

    def __init__(self, node: LocalNode) -> None:
        self._node = node
        self.deny: tuple[Prefix, ...] = ()
        self._is_announced: PrefixMap[bool] = PrefixMap()  # of each of the host's networks

    def set_local(self, local: Iterable[Prefix], announced: Collection[Prefix]) -> bool:
        """True if that may change what is allowed."""
        before = self._private()
        self._is_announced = PrefixMap((each, each in announced) for each in local)
        return self._private() != before

    def allows(self, prefix: Prefix) -> bool:
        node, settings = self._node, self._node.policy.settings
        if prefix.is_ipv6 or _within(prefix, self.deny):
            return False
        if prefix.length == 0:
            return settings.accept_default_route
        clear = not any(map(prefix.overlaps, (*node.mesh, *self._is_announced)))
        return clear and _within(prefix, settings.accept)

    def denied(self) -> list[Prefix]:
        return list(self.deny)

    def _private(self) -> set[Prefix]:
        return {each for each in self._is_announced if not self._is_announced.get(each)}


class EtxdAcceptance(Acceptance):
    """Any prefix in the accepted ranges or the mesh's, of either family."""

    def __init__(self, node: LocalNode) -> None:
        super().__init__(node)
        self._clashes: set[Prefix] = set()
        self.clash_found: Signal[[]] = Signal()

    def allows(self, prefix: Prefix) -> bool:
        settings = self._node.policy.settings
        if (prefix.is_ipv6 and not settings.ipv6) or _within(prefix, self.deny):
            return False
        if prefix.is_default or prefix == BORDER:
            return settings.accept_default_route and prefix != BORDER
        ranges = accepted_ranges(settings.accept, settings.ipv6)
        return not self.clashes(prefix) and self._is_accepted(prefix, ranges)

    def clashes(self, prefix: Prefix) -> bool:
        """Another node must not take over a network that this host keeps to itself."""
        around = self._is_announced.covering(prefix)
        if around is None or self._is_announced.get(around) or around in self._node.mesh:
            return False
        if around not in self._clashes:
            self._clashes.add(around)
            self.clash_found()
        return True

    def overlapped(self, announced: PrefixMap[Any]) -> frozenset[Prefix]:
        """The host's private networks that have clashed, or that lie inside one of these."""
        return frozenset(p for p in self._private() if p in self._clashes or announced.covering(p))

    def denied(self) -> list[Prefix]:
        """For the neighbours to know. A host's network is named only once it has clashed."""
        self._clashes &= self._private()
        return [*sorted(self._clashes), *self.deny]

    def is_carried_by(self, neighbour: Neighbour, prefix: Prefix) -> bool:
        """One that does not route the prefix might send its packets back by a shorter one."""
        features = neighbour.features
        if features is None or (prefix.is_ipv6 and not features.ipv6):
            return False
        ranges = accepted_ranges(neighbour.accept, features.ipv6)
        return self._is_accepted(prefix, ranges) and not _within(prefix, neighbour.denied)

    def _is_accepted(self, prefix: Prefix, ranges: tuple[Prefix, ...]) -> bool:
        mesh = self._node.mesh
        return prefix not in mesh and _within(prefix, (*mesh, *ranges))


def _within(prefix: Prefix, ranges: Iterable[Prefix]) -> bool:
    return any(each.covers(prefix) for each in ranges)
