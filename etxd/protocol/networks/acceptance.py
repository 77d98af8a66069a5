"""Which announced prefixes this node routes, and which its neighbours do."""

from collections.abc import Collection, Iterable

from etxd.protocol.addresses import Prefix
from etxd.protocol.link.neighbours import Neighbour
from etxd.protocol.networks.prefixes import PrefixMap
from etxd.protocol.node import LocalNode
from etxd.protocol.settings import accepted_ranges


class Acceptance:
    def __init__(self, node: LocalNode) -> None:
        self._node = node
        self._local: tuple[Prefix, ...] = ()
        self._is_announced: PrefixMap[bool] = PrefixMap()

    def set_local(self, local: Iterable[Prefix], announced: Collection[Prefix]) -> bool:
        """True if that may change what is allowed."""
        before = self._private()
        self._local = tuple(local)
        self._is_announced = PrefixMap((each, each in announced) for each in self._local)
        return self._private() != before or not self._node.policy.uses.directory

    def allows(self, prefix: Prefix) -> bool:
        node, settings = self._node, self._node.policy.settings
        if prefix.is_ipv6 and not (settings.ipv6 and node.policy.uses.directory):
            return False
        if prefix.length == 0:
            return settings.accept_default_route
        ranges = accepted_ranges(settings.accept, settings.ipv6)
        if not node.policy.uses.directory:
            clear = not any(prefix.overlaps(own) for own in (*node.mesh, *self._local))
            return clear and any(each.covers(prefix) for each in ranges)
        # Another node must not take over a network that this host keeps to itself.
        around = self._is_announced.covering(prefix)
        if around and not self._is_announced.get(around) and around not in node.mesh:
            return False
        return self._lies_within(prefix, ranges)

    def is_allowed_by(self, neighbour: Neighbour, prefix: Prefix) -> bool:
        """One that does not route the prefix might send its packets back by a shorter one."""
        features = neighbour.features
        if features is None or (prefix.is_ipv6 and not features.ipv6):
            return False
        return self._lies_within(prefix, accepted_ranges(neighbour.accept, features.ipv6))

    def _private(self) -> set[Prefix]:
        return {each for each in self._local if not self._is_announced.get(each)}

    def _lies_within(self, prefix: Prefix, ranges: tuple[Prefix, ...]) -> bool:
        mesh = self._node.mesh
        return prefix not in mesh and any(each.covers(prefix) for each in (*mesh, *ranges))
