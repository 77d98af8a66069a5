"""This node's own networks: its record in the directory, and those that ride on probes as well."""

from collections.abc import Iterable
from heapq import nsmallest
from itertools import chain

from etxd.protocol.addresses import Address, Prefix
from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.events import NetworksRefused, OlderNodeInTheWay, Purpose
from etxd.protocol.link.features import MeshFeatures
from etxd.protocol.networks.directory import (
    GRAIN_S,
    LIFETIME_S,
    Change,
    Directory,
    Record,
    checksum_of,
)
from etxd.protocol.networks.gateways import Gateways
from etxd.protocol.networks.prefixes import PrefixMap, is_network
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import successor
from etxd.protocol.settings import MAX_MESH_NETWORKS, MAX_NETWORKS, MAX_OWN_NETWORKS
from etxd.protocol.signals import Signal
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.timers import IDLE
from etxd.protocol.wire.extensions import Owner

LIFETIME_RENEWALS = 3.5
REVIEW_DELAY_S = 0.2
SHARED_AFTER_S = 5.0  # a prefix that moves has two owners for a moment
REASSERT_RATE = 1.0  # two nodes with one address would outbid each other for ever


class Attached:
    def __init__(
        self,
        node: LocalNode,
        features: MeshFeatures,
        routes: RouteTable,
        discoveries: Discoveries,
        directory: Directory,
        gateways: Gateways,
    ) -> None:
        self._node = node
        self._features = features
        self._routes = routes
        self._discoveries = discoveries
        self._directory = directory
        self._gateways = gateways
        self.own: PrefixMap[None] = PrefixMap()
        self._wanted: list[Prefix] = []
        self._owner: Address | None = None
        self._rivals: dict[Address, float] = {}  # owners of this node's prefixes, and since when
        self._renew_at = 0.0  # on the directory's clock
        self._renewal = self._review = IDLE
        self.changed: Signal[[Iterable[Prefix]]] = Signal()

    def announce(self, prefixes: Iterable[Prefix] | None = None) -> None:
        """None: the same as before, after a change of settings or addresses."""
        node, before = self._node, set(self.own)
        if prefixes is not None:
            self._wanted = sorted(filter(is_network, set(prefixes)))
        directory = node.policy.uses.directory
        ipv6 = directory and node.policy.settings.ipv6
        wanted = [each for each in self._wanted if ipv6 or not each.is_ipv6]
        record = self._directory.get(self._owner or 0)
        free = MAX_MESH_NETWORKS - self._directory.size + (len(record.prefixes) if record else 0)
        room = min(MAX_OWN_NETWORKS, max(free, len(before))) if directory else MAX_NETWORKS
        # What is announced stays, and a default route takes no room.
        lans = sorted((each for each in wanted if each.length), key=lambda p: p not in before)
        if refused := lans[room:]:
            node.warn_once(NetworksRefused(refused[0], len(refused), room))
        own = {*lans[:room], *(each for each in wanted if not each.length)}
        self.own = PrefixMap((prefix, None) for prefix in sorted(own))
        self._publish()
        self._choose_adverts()
        self.changed(sorted(own ^ before))

    def reassert(self, theirs: Owner) -> None:
        """The mesh holds a record from before a restart, or has taken this node for dead."""
        if self._node.buckets.allow("reassert", self._node.now, REASSERT_RATE):
            listed = self._listed() if theirs.owner == self._node.address else frozenset()
            self._put(theirs.owner, listed, theirs.version)

    def directory_changed(self, change: Change) -> None:
        if not change.record.version and self._renewal.pending:  # a lapse quickens the clock
            self._await_renewal()
        touched = chain(change.added, change.removed)
        if any(p.holds(address) for p in touched for address in self._node.addresses):
            self._node.after(0, self._publish)
        if self._features.older_node or any(prefix in self.own for prefix in change.added):
            self.review_soon()

    def review_soon(self) -> None:
        if self._wanted and not self._review.pending:
            self._review = self._node.after(REVIEW_DELAY_S, self._choose_adverts)

    def discovery_ended(self, destination: Address) -> None:
        """A rival that cannot be found is taken for dead. If it lives, it will say so."""
        if destination in self._rivals:
            record = self._directory.get(destination)
            if record and self._routes.valid(destination) is None:
                self._put(destination, frozenset(), record.version)
            self.review_soon()

    def _listed(self) -> frozenset[Prefix]:
        if not self._node.policy.uses.directory:
            return frozenset()
        nodes = {Prefix(address, 32) for address in self._node.addresses}
        networks = (prefix for prefix in self.own if prefix.length and prefix not in nodes)
        return frozenset((*networks, *self._find_covered()))

    def _find_covered(self) -> list[Prefix]:
        """Own addresses inside another node's prefix.

        Unless they are listed too, a node without a route to one would send its packets there.
        """
        node = self._node
        return [
            Prefix(address, 32)
            for address in sorted(node.addresses)
            if any(
                owner not in node.addresses
                for mesh in node.mesh
                if mesh.holds(address)
                for bits in range(1, mesh.host_bits)
                for owner in self._directory.owners(Prefix(address >> bits << bits, 32 - bits))
            )
        ]

    def _publish(self, *, renew: bool = False) -> None:
        address = self._node.address
        if address is None:
            return
        if self._owner not in (None, address) and (old := self._directory.get(self._owner or 0)):
            self._put(old.owner, frozenset(), old.version)
        self._owner, listed, record = address, self._listed(), self._directory.get(address)
        if listed != (record.prefixes if record else frozenset()) or (renew and listed):
            self._put(address, listed, record.version if record else 0)
        elif record and not self._renewal.pending:
            self._renew_before(record)

    def _put(self, owner: Address, prefixes: frozenset[Prefix], above: int) -> None:
        expires_at = self._directory.now + LIFETIME_S
        record = Record(owner, successor(above) or 1, checksum_of(prefixes), prefixes, expires_at)
        self._directory.put(record)
        if owner == self._node.address:
            self._renew_before(record)

    def _renew_before(self, record: Record) -> None:
        now = self._directory.now
        period_s = (record.expires_at - now) / LIFETIME_RENEWALS
        self._renew_at = now + period_s * self._node.random.uniform(0.7, 1)
        self._await_renewal()

    def _await_renewal(self) -> None:
        self._renewal.cancel()
        self._renewal = self._node.timers.at(self._directory.real_time(self._renew_at), self._renew)

    def _renew(self) -> None:
        if self._directory.now + GRAIN_S < self._renew_at:  # owners have joined
            self._await_renewal()
        else:
            self._publish(renew=True)

    def _choose_adverts(self) -> None:
        """Once chosen a prefix stays, since the end of its adverts makes nodes refuse it."""
        older, own = self._features.older_node, list(self.own)
        if not self._node.policy.uses.directory:
            self._gateways.set_own(own)
            return
        chosen = {p for p in own if not p.length or self._gateways.is_own(p)}
        wanted = self._shared(own)
        if older:
            mesh = self._node.mesh
            plain = (
                p
                for p in self._directory.prefixes()
                if not p.is_ipv6 and not any(map(p.overlaps, mesh))
            )
            wanted += [p for p in nsmallest(MAX_NETWORKS, plain) if p in self.own]
        self._gateways.set_own(chosen, if_room=wanted)
        if older and any(not self._gateways.is_own(p) or p.is_ipv6 for p in own):
            self._node.warn_once(OlderNodeInTheWay(older.address))

    def _shared(self, own: list[Prefix]) -> list[Prefix]:
        """Those with another live owner. Adverts take each node to the nearest."""
        node = self._node
        rivals = {o for p in own for o in self._directory.owners(p) if o not in node.addresses}
        found_before, self._rivals = self._rivals, {}
        for rival in sorted(rivals):
            since = self._rivals[rival] = found_before.get(rival, node.now)
            if node.now < since + SHARED_AFTER_S:
                self.review_soon()
            if rival not in found_before:
                self._discoveries.start(rival, Purpose.RENEWAL)
        live = {
            r
            for r, since in self._rivals.items()
            if node.now >= since + SHARED_AFTER_S and r not in self._discoveries
        }
        return [prefix for prefix in own if live.intersection(self._directory.owners(prefix))]
