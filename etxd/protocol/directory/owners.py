"""This node's record in the directory, and the one rule for an owner's life and death.

Whoever needs an owner and cannot find it withdraws, in the owner's name, the prefixes that another
can take over. A live owner answers with a newer record, as in SWIM.
"""

from functools import partial

from etxd.protocol.addresses import BORDER, Address, Prefix
from etxd.protocol.directory.records import GRAIN_S, LIFETIME_S, MAX_OWNERS, Change, Directory
from etxd.protocol.events import OwnerLost
from etxd.protocol.limits import Recent
from etxd.protocol.networks.attached import Attached
from etxd.protocol.networks.parts import Parts
from etxd.protocol.settings import MAX_MESH_NETWORKS, MAX_OWN_NETWORKS
from etxd.protocol.table.routes import Route
from etxd.protocol.timers import IDLE
from etxd.protocol.wire.extensions import Owner

LIFETIME_RENEWALS = 3.5
ROOM_DELAY_S = (0.2, 1.0)
UNFOUND_S = 12.0  # a search that failed counts for so long: until a suspect link is given up
REASSERT_RATE = 1.0  # two nodes with one address would outbid each other for ever


class Owners(Attached):
    def __init__(self, parts: Parts, directory: Directory) -> None:
        super().__init__(parts)
        self._directory = directory
        self.is_border = False
        self._owner: Address | None = None
        self._unfound: Recent[Address, bool] = Recent(MAX_OWNERS)
        self._renewal = self._review = IDLE

    def is_advertised(self, prefix: Prefix) -> bool:
        return prefix.is_default

    def discovery_failed(self, destination: Address, local: bool) -> None:
        if self._node.address is not None:  # or it never searched
            self._unfound.put(destination, True, self._node.now, UNFOUND_S)
            self._withdraw_if_dead(destination)

    def route_taken(self, route: Route) -> None:
        self._unfound.discard(route.destination)

    def route_moved(self, route: Route) -> None:
        if not route.valid and self._unfound.get(route.destination, self._node.now):
            self._node.after(0, partial(self._withdraw_if_dead, route.destination))

    def reassert(self, theirs: Owner) -> None:
        """The mesh holds a record from before a restart, or has taken this node for dead."""
        if self._node.buckets.allow("reassert", self._node.now, REASSERT_RATE):
            listed = self._listed() if theirs.owner == self._node.address else frozenset()
            self._directory.issue(theirs.owner, listed, theirs.version)
            self._plan_renewal()

    def directory_changed(self, change: Change) -> None:
        node = self._node
        if change.record.owner in node.addresses:
            return
        if any(
            p.holds(address) for p in change.added | change.removed for address in node.addresses
        ):
            node.after(0, self._publish)
        overfull = self._directory.size > MAX_MESH_NETWORKS
        if overfull or (self._is_short and change.removed):
            due = node.now + node.random.uniform(*ROOM_DELAY_S)
            self._review = node.timers.by(self._review, due, self.announce)

    def _withdraw_if_dead(self, destination: Address) -> None:
        """A search has failed, and no route is left: one over a suspect link may still work."""
        directory, node = self._directory, self._node
        members = () if self._routes.valid(destination) else directory.members(destination)
        for record in filter(None, map(directory.get, members)):
            kept = frozenset(p for p in record.prefixes if not self._has_heir(p, destination))
            if kept != record.prefixes and record.owner not in node.addresses:
                node.emit(OwnerLost(record.owner, len(record.prefixes) - len(kept)))
                directory.issue(record.owner, kept, record.version)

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
        free = MAX_MESH_NETWORKS - sum(len(record.prefixes) for record in before)
        return max(min(free, MAX_OWN_NETWORKS) - self.is_border, 0)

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
        address, directory = self._node.address, self._directory
        if address is None:
            return
        if self._owner not in (None, address) and (old := directory.get(self._owner or 0)):
            directory.issue(old.owner, frozenset(), old.version)
        self._owner, listed, record = address, self._listed(), directory.get(address)
        is_news = listed != (record.prefixes if record else frozenset()) or (renew and listed)
        if is_news:
            directory.issue(address, listed, record.version if record else 0)
        if is_news or not self._renewal.pending:
            self._plan_renewal()

    def _plan_renewal(self) -> None:
        """An empty record is left to lapse."""
        self._renewal.cancel()
        record, now = self._directory.get(self._node.address or 0), self._directory.now
        if record and record.prefixes:
            period_s = min(record.expires_at - now, LIFETIME_S) / LIFETIME_RENEWALS
            self._renew_at(now + period_s * self._node.random.uniform(0.7, 1))

    def _renew_at(self, due: float) -> None:
        """`due` is on the directory's clock."""
        if (left_s := due - self._directory.now) > GRAIN_S:
            self._renewal = self._node.after(left_s, partial(self._renew_at, due))
        else:
            self._publish(renew=True)
