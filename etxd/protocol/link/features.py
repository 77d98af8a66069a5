"""What a node tells of itself in its probes: what it carries, and how it rates its links."""

from collections.abc import Callable, Iterator, Mapping

from etxd.protocol.addresses import Address, Interface, Link, Prefix
from etxd.protocol.link.neighbour import LinkState, Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.node import LocalNode
from etxd.protocol.settings import PRIVATE_RANGES
from etxd.protocol.signals import Signal
from etxd.protocol.wire.extensions import (
    Complaint,
    Dearest,
    Denied,
    Extension,
    Factor,
    Features,
    Owned,
    Owned6,
    Relays,
    find,
    owned,
)
from etxd.protocol.wire.messages import Message

MAX_LISTED = 16  # of each kind, so that a probe fits one frame
MAX_RANGES = 32


class NodeFeatures:
    """`digest` sums up the directory, and `denied` gives the ranges that this node refuses."""

    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        factors: Mapping[Address, float],
        digest: Callable[[], int],
        denied: Callable[[], list[Prefix]],
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._factors = factors
        self._digest = digest
        self._denied = denied
        self.changed: Signal[[Link]] = Signal()  # what that neighbour carries
        self.heard: Signal[[Neighbour]] = Signal()

    def own(self, interface: Interface) -> Features:
        mtu = min(interface.mtu or 0, 0xFFFF)
        return Features(self._node.policy.settings.ipv6, mtu, self._digest())

    def for_probe(self, interface: Interface, full: bool) -> Iterator[Extension]:
        yield from self.complaints(heard_only=True)
        if not full:
            return
        settings = self._node.policy.settings
        yield self.own(interface)
        if settings.accept != PRIVATE_RANGES:  # an empty list goes as a range that holds nothing
            yield from map(owned, settings.accept[:MAX_RANGES] or (Prefix(0, 32),))
        yield from map(Denied.of, self._denied()[:MAX_LISTED])
        if not settings.relay:
            yield Relays(False)
        factors = [(0, interface.cost_factor), *self._factors.items()][:MAX_LISTED]
        yield from (Factor(a, round(min(100 * each, 0xFFFF))) for a, each in factors if each != 1)

    def complaints(self, *, heard_only: bool = False) -> list[Extension]:
        """The end that hears a RREQ chooses the path, so it must know what this end has found.

        With `heard_only`, a silent neighbour gets none: it may only be paused.
        """
        found: list[Extension] = []
        for neighbour in self._neighbours:
            doubt = neighbour.doubt
            suspect = neighbour.state is LinkState.SUSPECT and doubt.is_of_unicast
            if (
                suspect
                and heard_only
                and self._node.now > neighbour.heard_at + neighbour.window.interval_s
            ):
                continue
            delivery = 0.0 if suspect else neighbour.estimate.complaint
            if delivery is not None:
                found.append(Complaint(neighbour.link.address, round(255 * delivery)))
        return found[:MAX_LISTED]

    def hear_complaint(self, message: Message, neighbour: Neighbour) -> None:
        """Each probe and RREQ carries all that its sender has."""
        own, complaint, neighbour.complains = neighbour.interface.address, None, False
        for each in message.extensions:
            if isinstance(each, Complaint):
                neighbour.complains = True
                complaint = each.delivery / 255 if each.address == own else complaint
        if complaint != neighbour.complaint:
            neighbour.complaint = complaint
            self._neighbours.review(neighbour)

    def probe_heard(self, probe: Message, neighbour: Neighbour) -> None:
        extensions = probe.extensions
        if extensions or neighbour.complains:
            self.hear_complaint(probe, neighbour)
        if (features := find(extensions, Features)) is None:
            return
        before = _carried(neighbour)
        ranges = (each.network for each in extensions if isinstance(each, Owned | Owned6))
        neighbour.accept = tuple(each for each in ranges if each.host_bits >= 0) or PRIVATE_RANGES
        neighbour.denied = tuple(each.network for each in extensions if isinstance(each, Denied))
        neighbour.relays = find(extensions, Relays) in (None, Relays(True))
        dearest = find(extensions, Dearest)
        neighbour.dearest = dearest.hundredths / 100 if dearest else 1.0
        neighbour.features, neighbour.factor = features, 1.0
        for each in extensions:
            if isinstance(each, Factor) and each.address in (0, neighbour.interface.address):
                neighbour.factor *= max(each.hundredths, 1) / 100
        if not neighbour.up:
            self._neighbours.review(neighbour)
        if before != _carried(neighbour):
            self.changed(neighbour.link)
        self.heard(neighbour)


def _carried(neighbour: Neighbour) -> object:
    ipv6 = neighbour.features and neighbour.features.ipv6
    return ipv6, neighbour.accept, neighbour.denied, neighbour.relays
