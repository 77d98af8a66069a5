"""The kernel's routes where there is a directory: a prefix follows the route to its owner.

One rule keeps prefixes that nest, move or vanish from looping. A packet goes to a neighbour only
once that neighbour has shown that it knows all that this node knows about the packet's address.
"""

from collections.abc import Iterable

from etxd.protocol.addresses import Address, Link, Prefix, is_anycast
from etxd.protocol.directory.agreement import Agreement
from etxd.protocol.directory.records import Change
from etxd.protocol.networks.acceptance import EtxdAcceptance
from etxd.protocol.networks.attached import Attached
from etxd.protocol.networks.forwarding import Barred, Forwarding
from etxd.protocol.networks.parts import Parts
from etxd.protocol.table.offers import Key
from etxd.protocol.table.routes import Route


class DirectoryForwarding(Forwarding):
    def __init__(
        self, parts: Parts, attached: Attached, agreement: Agreement, acceptance: EtxdAcceptance
    ) -> None:
        super().__init__(parts, attached)
        self._agreement, self._directory = agreement, agreement.directory
        self._acceptance = acceptance

    def key_of(self, prefix: Prefix) -> Key:
        return self._directory.destination(prefix) or super().key_of(prefix)

    def node_of(self, address: Address) -> Address | None:
        """The node that has this address or its network, whether or not there is a route."""
        key = self.sought(address)
        return key if isinstance(key, int) and not is_anycast(key) else None

    def directory_changed(self, change: Change) -> None:
        self.knowledge_changed([*change.removed, *change.added])

    def knowledge_changed(self, prefixes: Iterable[Prefix]) -> None:
        """Of these prefixes, here or at a neighbour. It bears on the nodes inside them too."""
        # Covers go first: a trap must outlast the route that its packets would fall to.
        prefixes, mesh = sorted(prefixes, key=lambda each: each.length), self._node.mesh
        self.review(prefixes)
        if inner := [p for p in prefixes if not p.is_host and any(m.covers(p) for m in mesh)]:
            hosts = (r.destination for r in self._routes if r.offer.key == r.offer.issuer)
            self.review(Prefix(a, 32) for a in hosts if any(each.holds(a) for each in inner))

    def link_changed(self, link: Link) -> None:
        for route in self._routes:
            if route.valid and route.link == link:
                self.review(self._followers(route.offer.key))
        self.review(self._agreement.withdrawn)

    def acceptance_changed(self) -> None:
        """A prefix that is no longer carried is refused until the neighbours have heard so."""
        carried = (p for p in self.installed if self.installed.get(p) is not Barred.REFUSE)
        dropped = (p for p in carried if self._directory.owners(p))
        allows, clashes = self._acceptance.allows, self._acceptance.clashes
        self._refuse([p for p in dropped if not (allows(p) or clashes(p))])
        self.knowledge_changed(sorted({*self.installed, *self._directory.prefixes}))

    def _followers(self, key: Key) -> Iterable[Prefix]:
        if isinstance(key, Prefix):
            return (key,)
        prefixes = self._directory.prefixes_of(key)
        return prefixes if is_anycast(key) else (Prefix(key, 32), *prefixes)

    def _wanted(self, prefix: Prefix) -> Link | Barred | None:
        wanted = self._agreed(prefix)
        return Barred.TRAP if self._agreement.is_catching_up and type(wanted) is Link else wanted

    def _agreed(self, prefix: Prefix) -> Link | Barred | None:
        if prefix.is_default:
            way = super()._wanted(prefix)
            return Barred.TRAP if type(way) is Link and not self._agreement.is_synced(way) else way
        addresses = self._node.addresses
        if prefix in self._attached.own or (prefix.is_host and prefix.address in addresses):
            return None
        if not self._directory.owners(prefix):
            return self._wanted_unlisted(prefix)
        if not self._acceptance.allows(prefix):
            return self._unrouted(prefix)
        route = self._routes.valid(self.key_of(prefix))
        agreed = route and self._agreement.knows(route.link, prefix)
        return route.link if route and agreed and self._is_carried(route, prefix) else Barred.TRAP

    def _wanted_unlisted(self, prefix: Prefix) -> Link | Barred | None:
        """A node's address, or a withdrawn prefix. A node inside a prefix must be listed."""
        cover = self._cover(prefix)
        route = self._routes.valid(prefix.address) if prefix.is_host and cover is None else None
        link = route.link if route else self.installed.get(cover) if cover else None
        if not isinstance(link, Link):
            return None
        withdrawn, knows = self._agreement.withdrawn, self._agreement.knows
        if route:
            return link if all(knows(link, p) for p in withdrawn.around(prefix)) else Barred.TRAP
        return Barred.TRAP if prefix in withdrawn and not knows(link, prefix) else None

    def _cover(self, prefix: Prefix) -> Prefix | None:
        """The prefix that takes its packets if it has no route. None: the mesh's trap, or none."""
        shortest = max((m.length + 1 for m in self._node.mesh if m.covers(prefix)), default=0)
        for each in self._directory.prefixes.around(prefix):
            if each.length >= shortest and self._acceptance.allows(each):
                return each
        return None if shortest else self.installed.match(prefix.address, 0)

    def _is_carried(self, route: Route, prefix: Prefix) -> bool:
        neighbour = self._parts.neighbours.get(route.link)
        if route.hops == 1 or not self._directory.owners(prefix):  # its owner; a node, or a default
            return True
        return bool(neighbour and self._acceptance.is_carried_by(neighbour, prefix))

    def _change(self, prefix: Prefix, wanted: Link | Barred | None) -> None:
        """The withdrawn prefixes inside it are trapped while their packets change hands."""
        inside = self._agreement.disputed_within(prefix)
        for each in inside:
            if each not in self.installed and each not in self._attached.own:
                super()._change(each, Barred.TRAP)
        super()._change(prefix, wanted)
        self.review(inside)
