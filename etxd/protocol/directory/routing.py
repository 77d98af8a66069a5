"""The kernel's routes where there is a directory: a prefix follows the route to its owner.

One rule keeps prefixes that nest, move or vanish from looping. A packet goes to a neighbour only
once that neighbour has shown that it knows all that this node knows about the packet's address.
"""

from collections.abc import Iterable
from functools import partial

from etxd.protocol.addresses import Address, Link, Prefix, is_anycast
from etxd.protocol.aodv.traffic import Traffic
from etxd.protocol.directory.agreement import Agreement
from etxd.protocol.directory.records import Change, Directory
from etxd.protocol.events import NetworkNotCarried
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.networks.acceptance import EtxdAcceptance
from etxd.protocol.networks.attached import Attached
from etxd.protocol.networks.forwarding import Barred, Forwarding, Waiting
from etxd.protocol.networks.gateways import Gateways
from etxd.protocol.node import LocalNode
from etxd.protocol.table.offers import Key
from etxd.protocol.table.routes import Route, RouteTable

AGREEMENT_WAIT_S = 2.0


class DirectoryForwarding(Forwarding):
    def __init__(
        self,
        node: LocalNode,
        routes: RouteTable,
        traffic: Traffic,
        gateways: Gateways,
        attached: Attached,
        neighbours: Neighbours,
        acceptance: EtxdAcceptance,
        directory: Directory,
        agreement: Agreement,
    ) -> None:
        super().__init__(node, routes, traffic, gateways, attached)
        self._neighbours = neighbours
        self._acceptance = acceptance
        self._directory = directory
        self._agreement = agreement
        self._dropped_until: dict[Prefix, float] = {}

    def key_of(self, prefix: Prefix) -> Key:
        return self._directory.destination(prefix) or super().key_of(prefix)

    def route_moved(self, route: Route) -> None:
        key = route.offer.key
        if isinstance(key, Prefix) or not is_anycast(key):
            self.review((key if isinstance(key, Prefix) else Prefix(key, 32),))
        if not isinstance(key, Prefix):
            self.review(self._directory.prefixes_of(key))
        elif key.source and not route.valid:
            self._node.after(self._gateways.hold_s, partial(self.review, (key,)))

    def directory_changed(self, change: Change) -> None:
        self.knowledge_changed([*change.removed, *change.added])

    def knowledge_changed(self, prefixes: Iterable[Prefix]) -> None:
        """Of these prefixes, here or at a neighbour. It bears on the nodes inside them too."""
        # Covers go first: a trap must outlast the route that its packets would fall to.
        prefixes, mesh = sorted(prefixes, key=lambda each: each.length), self._node.mesh
        self.review(prefixes)
        inner = [p for p in prefixes if not p.is_host and any(each.covers(p) for each in mesh)]
        if inner:
            hosts = (
                r.destination for r in self._routes if r.valid and r.offer.key == r.offer.issuer
            )
            self.review(Prefix(a, 32) for a in hosts if any(each.holds(a) for each in inner))

    def link_changed(self, link: Link) -> None:
        for route in (*self._routes.through(link), *self._gateways):
            if route.link == link:
                self.route_moved(route)
        self.review(self._agreement.withdrawn)

    def acceptance_changed(self) -> None:
        """A prefix that is no longer carried is refused until the neighbours have heard so."""
        node, hold_s = self._node, self._gateways.hold_s
        listed = [each for each in self.installed if self._directory.owners(each)]
        dropped = [
            p for p in listed if not (self._acceptance.allows(p) or self._acceptance.clashes(p))
        ]
        self._dropped_until = {p: at for p, at in self._dropped_until.items() if at > node.now}
        self._dropped_until = dict.fromkeys(dropped, node.now + hold_s) | self._dropped_until
        node.after(hold_s, partial(self.review, dropped))
        self.knowledge_changed(sorted({*self.installed, *self._directory.prefixes}))

    def _wanted(self, prefix: Prefix) -> Link | Barred | None:
        node, directory = self._node, self._directory
        if prefix.is_default:
            if (route := self._routes.valid(prefix)) is None:
                return super()._wanted(prefix)
            return route.link if self._agreement.is_synced(route.link) else Barred.TRAP
        if prefix in self._attached.own or (prefix.is_host and prefix.address in node.addresses):
            return None
        if not directory.owners(prefix):
            return self._wanted_unlisted(prefix)
        if not self._acceptance.allows(prefix):
            return Barred.REFUSE if node.now < self._dropped_until.get(prefix, 0.0) else None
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
        withdrawn = self._agreement.withdrawn
        if route:
            agreed = all(self._agreement.knows(link, each) for each in withdrawn.around(prefix))
            return link if agreed else Barred.TRAP
        return (
            Barred.TRAP if prefix in withdrawn and not self._agreement.knows(link, prefix) else None
        )

    def _cover(self, prefix: Prefix) -> Prefix | None:
        """The prefix that takes its packets if it has no route. None: the mesh's trap, or none."""
        shortest = max((m.length + 1 for m in self._node.mesh if m.covers(prefix)), default=0)
        for each in self._directory.prefixes.around(prefix):
            if each.length >= shortest and self._acceptance.allows(each):
                return each
        return None if shortest else self.installed.match(prefix.address, 0)

    def _is_carried(self, route: Route, prefix: Prefix) -> bool:
        neighbour = self._neighbours.get(route.link)
        is_owner = route.hops == 1
        return is_owner or bool(neighbour and self._acceptance.is_carried_by(neighbour, prefix))

    def _change(self, prefix: Prefix, wanted: Link | Barred | None) -> None:
        """The withdrawn prefixes inside it are trapped while their packets change hands."""
        inside = self._agreement.disputed_within(prefix)
        for each in inside:
            if each not in self.installed and each not in self._attached.own:
                super()._change(each, Barred.TRAP)
        super()._change(prefix, wanted)
        self.review(inside)
        for key in {prefix, self.key_of(prefix)} if self._waiting else ():
            if waiting := self._waiting.get(key):
                self._node.after(0, partial(self._settle, key, waiting, give_up=False))

    def _pursue(self, key: Key, waiting: Waiting, *, again: bool) -> None:
        """Find the owner, then a way round a next hop that refuses the prefix; let it agree."""
        route = self._routes.valid(key)
        if route is None and not isinstance(key, Prefix):
            super()._pursue(key, waiting, again=again)
            return
        self._settle(key, waiting, give_up=False)
        prefix = self.match(next(iter(waiting.addresses))) if waiting.addresses else None
        if (
            route
            and prefix
            and self._directory.owners(prefix)
            and not self._is_carried(route, prefix)
        ):
            if not self._search(key, waiting, prefix, again=again):
                self._node.warn_once(NetworkNotCarried(prefix, route.link))
                self._settle(key, waiting, give_up=True)
        elif waiting.addresses and not waiting.timer.pending:
            give_up = partial(self._settle, key, waiting, give_up=True)
            waiting.timer = self._node.after(AGREEMENT_WAIT_S, give_up)

    def node_of(self, address: Address) -> Address | None:
        """The node that has this address or its network, whether or not there is a route."""
        key = self.sought(address)
        return key if isinstance(key, int) and not is_anycast(key) else None
