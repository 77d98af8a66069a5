"""This node's record in the directory, and the one rule for an owner's life and death.

Whoever needs an owner and cannot find it withdraws, in the owner's name, the prefixes that another
can take over. A live owner answers with a newer record, as in SWIM.
"""

from itertools import chain

from etxd.protocol.addresses import BORDER, Address, Prefix
from etxd.protocol.directory.records import GRAIN_S, LIFETIME_S, Change, Directory, Record
from etxd.protocol.events import OwnerLost
from etxd.protocol.networks.attached import Attached
from etxd.protocol.networks.gateways import Gateways
from etxd.protocol.node import LocalNode
from etxd.protocol.settings import MAX_MESH_NETWORKS, MAX_OWN_NETWORKS
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.timers import IDLE
from etxd.protocol.wire.extensions import Owner

LIFETIME_RENEWALS = 3.5
ROOM_DELAY_S = (0.2, 1.0)
REASSERT_RATE = 1.0  # two nodes with one address would outbid each other for ever


class Owners(Attached):
    def __init__(
        self, node: LocalNode, gateways: Gateways, routes: RouteTable, directory: Directory
    ) -> None:
        super().__init__(node, gateways)
        self._routes = routes
        self._directory = directory
        self.is_border = False
        self._owner: Address | None = None
        self._renew_at = 0.0  # on the directory's clock
        self._renewal = self._review = IDLE

    def discovery_failed(self, destination: Address, local: bool) -> None:
        directory, node = self._directory, self._node
        if self._routes.valid(destination) or node.address is None:  # then it never searched
            return
        for record in filter(None, map(directory.get, directory.members(destination))):
            kept = frozenset(p for p in record.prefixes if not self._has_heir(p, destination))
            if kept != record.prefixes and record.owner not in node.addresses:
                node.emit(OwnerLost(record.owner, len(record.prefixes) - len(kept)))
                directory.issue(record.owner, kept, record.version)

    def reassert(self, theirs: Owner) -> None:
        """The mesh holds a record from before a restart, or has taken this node for dead."""
        if self._node.buckets.allow("reassert", self._node.now, REASSERT_RATE):
            listed = self._listed() if theirs.owner == self._node.address else frozenset()
            self._put(theirs.owner, listed, theirs.version)

    def directory_changed(self, change: Change) -> None:
        node = self._node
        if not change.record.version and self._renewal.pending:  # a lapse quickens the clock
            self._await_renewal()
        if change.record.owner in node.addresses:
            return
        touched = chain(change.added, change.removed)
        if any(p.holds(address) for p in touched for address in node.addresses):
            node.after(0, self._publish)
        overfull = self._directory.size > MAX_MESH_NETWORKS
        if overfull or (self._is_short and change.removed):
            due = node.now + node.random.uniform(*ROOM_DELAY_S)
            self._review = node.timers.by(self._review, due, self.announce)

    def _has_heir(self, prefix: Prefix, lost: Address) -> bool:
        """Another prefix covers it, with an owner that was not searched for."""
        directory, members = self._directory, self._directory.members(lost)
        covers = (each for each in directory.prefixes.around(prefix) if each != prefix)
        others = any(owner not in members for each in covers for owner in directory.owners(each))
        return others and directory.destination(prefix) == lost

    def _can_announce(self, prefix: Prefix) -> bool:
        return self._node.policy.settings.ipv6 or not prefix.is_ipv6

    def _room(self) -> int:
        """If owners have passed the mesh's limit together, the lower addresses keep theirs."""
        own, overfull = self._node.address or 0, self._directory.size > MAX_MESH_NETWORKS
        before = (r for r in self._directory if r.owner < own or (r.owner > own and not overfull))
        return max(
            min(MAX_MESH_NETWORKS - sum(len(r.prefixes) for r in before), MAX_OWN_NETWORKS)
            - self.is_border,
            0,
        )

    def _listed(self) -> frozenset[Prefix]:
        """With this node's addresses that lie in another node's prefix, which would take them."""
        node, directory = self._node, self._directory
        hosts = {Prefix(address, 32) for address in node.addresses}
        covered = (
            host
            for host in hosts
            for cover in directory.prefixes.around(host)
            if any(mesh != cover and mesh.covers(cover) for mesh in node.mesh)
            and not node.addresses.issuperset(directory.owners(cover))
        )
        networks = (p for p in self.own if not p.is_default and p not in hosts)
        return frozenset((*networks, *covered, *[BORDER] * self.is_border))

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
        record = self._directory.issue(owner, prefixes, above)
        if owner == self._node.address:
            self._renew_before(record)

    def _renew_before(self, record: Record) -> None:
        """An empty record is left to lapse."""
        self._renewal.cancel()
        if record.prefixes:
            now = self._directory.now
            period_s = min(record.expires_at - now, LIFETIME_S) / LIFETIME_RENEWALS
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
