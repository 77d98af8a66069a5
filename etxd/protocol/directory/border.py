"""A border: a node that exchanges networks with another routing daemon.

Two borders must not hand each other's networks round. So a border exports none that a border owns,
and takes in none that another kind of node owns, or lately did.
"""

from collections.abc import Collection, Mapping

from etxd.protocol.actions import Export
from etxd.protocol.addresses import BORDER, Address, Prefix
from etxd.protocol.directory.owners import Owners
from etxd.protocol.directory.records import Change, Directory
from etxd.protocol.events import Purpose
from etxd.protocol.networks.parts import Parts
from etxd.protocol.table.routes import Route
from etxd.protocol.timers import IDLE

SEARCH_INTERVAL_S = 15.0  # no traffic may come to show that an owner has died
ECHO_S = 30.0  # for the other daemon to forget a network that was exported
REVIEW_DELAY_S = 0.2


class Border:
    def __init__(self, parts: Parts, directory: Directory, owners: Owners) -> None:
        self._parts, self._node = parts, parts.node
        self._directory, self._owners = directory, owners
        self._offered: Mapping[Prefix, float] = {}
        self._external: Collection[Prefix] = ()
        self._withdrawn_at: dict[Prefix, float] = {}  # by owners that are not borders
        self._absent: set[Address] = set()
        self._exported: frozenset[Prefix] = frozenset()
        self._review = self._search = IDLE

    def announce(
        self, offered: Mapping[Prefix, float], external: Collection[Prefix] | None
    ) -> None:
        """`external`: those that another daemon gave the host. None: this node is no border."""
        self._offered, self._external = offered, external or ()
        self._owners.is_border = external is not None
        self._update()
        if self._owners.is_border and not self._search.pending:
            self._search_for_owners()

    def directory_changed(self, change: Change) -> None:
        record, node = change.record, self._node
        if self._owners.is_border and record.owner not in node.addresses:
            if BORDER not in record.prefixes and BORDER not in change.removed:
                self._withdrawn_at |= dict.fromkeys(change.removed, node.now)
            self._absent.discard(record.owner)
            self._review_soon()

    def discovery_failed(self, destination: Address, local: bool) -> None:
        if self._owners.is_border and not local and self._directory.get(destination):
            self._absent.add(destination)
            self._review_soon()

    def route_taken(self, route: Route) -> None:
        if route.offer.issuer in self._absent:
            self._absent.remove(route.offer.issuer)
            self._review_soon()

    def _review_soon(self) -> None:
        node = self._node
        self._review = node.timers.by(self._review, node.now + REVIEW_DELAY_S, self._update)

    def _natives(self) -> dict[Address, frozenset[Prefix]]:
        """The other owners that are not borders, with their prefixes."""
        others = (r for r in self._directory if r.owner not in self._node.addresses)
        return {r.owner: r.prefixes for r in others if r.prefixes and BORDER not in r.prefixes}

    def _update(self) -> None:
        node, is_border = self._node, self._owners.is_border
        natives = self._natives() if is_border else {}
        self._withdrawn_at = {p: t for p, t in self._withdrawn_at.items() if node.now < t + ECHO_S}
        echoes = set(self._withdrawn_at).union(*natives.values()).intersection(self._external)
        self._owners.announce({p: cost for p, cost in self._offered.items() if p not in echoes})
        live = (p for owner, each in natives.items() if owner not in self._absent for p in each)
        own = (p for p in self._offered if not p.is_default and p not in self._external)
        allowed = filter(self._parts.acceptance.allows, live)
        exported = frozenset((*node.mesh, *own, *allowed) if is_border else ())
        if exported != self._exported:
            self._exported = exported
            node.emit(Export(exported))

    def _search_for_owners(self) -> None:
        node, natives = self._node, self._natives()
        if not self._owners.is_border:
            return
        self._absent &= natives.keys()
        for owner in natives:
            route = self._parts.routes.valid(owner)
            if route is None or node.now >= route.heard_at + SEARCH_INTERVAL_S / 2:
                self._parts.discoveries.start(owner, Purpose.RENEWAL)
        if self._withdrawn_at:
            self._review_soon()
        self._search = node.after(SEARCH_INTERVAL_S, self._search_for_owners)
