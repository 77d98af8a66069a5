"""What neighbours say they can do, and whether the mesh holds a node that says nothing.

Such a node runs an older release, or the paper's behaviour. Word of the nearest one spreads as a
distance vector does, and dies out by counting up to the mesh's diameter.
"""

from collections.abc import Callable

from etxd.protocol.addresses import Address, Interface, Link, Prefix
from etxd.protocol.link.neighbours import Neighbour
from etxd.protocol.node import LocalNode
from etxd.protocol.settings import PRIVATE_RANGES
from etxd.protocol.signals import Signal
from etxd.protocol.wire.extensions import (
    Extension,
    Features,
    OlderNode,
    Owned,
    Owned6,
    Restarted,
    find,
    owned,
)
from etxd.protocol.wire.messages import Probe

MAX_RANGES = 32  # of `accept`, that a probe lists
EVERY_PROBES = 4  # a probe whose ID is a multiple of this tells its sender's features


class MeshFeatures:
    def __init__(self, node: LocalNode, digest: Callable[[], int]) -> None:
        self._node = node
        self._digest = digest
        self._nearest: dict[Link, OlderNode] = {}
        self.older_node: OlderNode | None = None
        self.changed: Signal[[]] = Signal()  # the mesh has gained its first, or lost its last
        self.neighbour_changed: Signal[[Link]] = Signal()
        self.heard: Signal[[Neighbour, Features]] = Signal()

    def own(self, interface: Interface) -> Features:
        mtu = min(interface.mtu or 0, 0xFFFF)
        return Features(self._node.policy.settings.ipv6, mtu, self._digest())

    def extensions(self, interface: Interface) -> tuple[Extension, ...]:
        """For a probe."""
        policy = self._node.policy
        if not policy.uses.directory:
            return ()
        accept = policy.settings.accept
        # An empty list goes as one range that holds nothing.
        ranges = () if accept == PRIVATE_RANGES else accept[:MAX_RANGES] or (Prefix(0, 32),)
        older = (self.older_node,) if self.older_node else ()
        return (self.own(interface), *older, *map(owned, ranges))

    def receive(self, probe: Probe, neighbour: Neighbour) -> None:
        policy, link = self._node.policy, neighbour.link
        features = find(probe.extensions, Features) if probe.extensions else None
        if features:
            before = (neighbour.features and neighbour.features.ipv6, neighbour.accept)
            ranges = (e.network for e in probe.extensions if isinstance(e, Owned | Owned6))
            neighbour.accept = tuple(r for r in ranges if r.host_bits >= 0) or PRIVATE_RANGES
            neighbour.features, neighbour.extended = features, True
            if before != (features.ipv6, neighbour.accept):
                self.neighbour_changed(link)
            older = find(probe.extensions, OlderNode)
            if older and older.hops < min(policy.net_diameter, 254):
                self._note(link, older.address, older.hops)
            else:
                self._note(link, None, 0)
            self.heard(neighbour, features)
        elif probe.probe_id % EVERY_PROBES == 0 or find(probe.extensions, Restarted):
            neighbour.features = None
            self._note(link, probe.originator if neighbour.up else None, 0)

    def link_went_down(self, link: Link) -> None:
        self._note(link, None, 0)

    def _note(self, link: Link, address: Address | None, hops: int) -> None:
        if address is not None:
            self._nearest[link] = OlderNode(address, hops + 1)
        elif self._nearest.pop(link, None) is None:
            return
        before = self.older_node
        self.older_node = min(self._nearest.values(), key=lambda each: each.hops, default=None)
        if (before is None) != (self.older_node is None):
            self.changed()
