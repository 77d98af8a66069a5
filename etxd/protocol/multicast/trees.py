"""Each group's tree at this node: the route to its leader, and the neighbours that have joined.

A packet goes to every link of the tree but the one that it came by. Routes have no loops, so a tree
that has settled has none. While it moves, the host's memory of packets stops the copies.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from math import inf
from zlib import crc32

from etxd.protocol.actions import InstallGroup, RemoveGroup
from etxd.protocol.addresses import BROADCAST, Address, Interface, Link
from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.aodv.traffic import Traffic
from etxd.protocol.events import GroupBlocked, Purpose, TreeChanged
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.multicast.membership import Membership
from etxd.protocol.multicast.records import MAX_GROUPS, Records
from etxd.protocol.node import LocalNode
from etxd.protocol.policy import IN_USE_S
from etxd.protocol.signals import Signal
from etxd.protocol.table.routes import Route, RouteTable
from etxd.protocol.timers import IDLE
from etxd.protocol.wire.extensions import Extension, Features, find
from etxd.protocol.wire.messages import Message
from etxd.protocol.wire.multicast import Group, Join, Joined, Members, Multicast

LINGER_S = 1.0  # a former parent serves until the new branch has grown
SENDER_MEMORY_S = 60.0  # for so long after its last packet, a node off the tree keeps a way to it
SETTLE_S = (0.4, 0.8)  # members that join together each lead for a moment: no search is for those
UPKEEP_S = 2.0
STEADY_PACKETS = 10  # a second: when so many cease at once, the parent's link is checked


@dataclass(slots=True)
class Tree:
    leader: Address | None = None
    parent: Link | None = None
    former: Link | None = None
    former_until: float = -inf
    settles_at: float = -inf
    used_at: float = -inf
    packets: float = 0.0
    installed: InstallGroup | None = None


def _checksum(groups: frozenset[Address]) -> int:
    return crc32(b"".join(each.to_bytes(17) for each in sorted(groups))) & 0xFFFF if groups else -1


class Trees:
    """`check` has a link checked at once."""

    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        unicast: Unicast,
        routes: RouteTable,
        discoveries: Discoveries,
        traffic: Traffic,
        records: Records,
        check: Callable[[Link], None],
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._unicast = unicast
        self._routes = routes
        self._discoveries = discoveries
        self._traffic = traffic
        self._check = check
        self._asked: dict[Link, frozenset[Address]] = {}  # of each parent
        self._children: dict[Link, frozenset[Address]] = {}
        self._timer = IDLE
        self.records = records
        self.membership = Membership(node, records)
        self.trees: dict[Address, Tree] = {}
        self.led: Signal[[list[Address]]] = Signal()  # the members of busy groups that it leads

    def review_soon(self, *_: object) -> None:
        """Once for all the news of one moment."""
        if self._node.policy.settings.multicast or self.trees:
            self._timer = self._node.timers.by(self._timer, self._node.now, self._review)

    def route_moved(self, route: Route) -> None:
        if any(tree.leader == route.offer.key for tree in self.trees.values()):
            self.review_soon()

    def link_came_up(self, link: Link) -> None:
        """Its probes would tell what it lacks, but only some seconds later."""
        if self._node.policy.settings.multicast:
            self.records.send_all(link)
        self.review_soon()

    def link_went_down(self, link: Link, *_: object) -> None:
        self._children.pop(link, None)
        self._asked.pop(link, None)
        self.review_soon()

    def discovery_failed(self, destination: Address, local: bool) -> None:
        leads = any(tree.leader == destination for tree in self.trees.values())
        if leads and not local and not self._routes.valid(destination):
            self.records.report_lost(destination)

    def receive(self, message: Members | Join, neighbour: Neighbour) -> None:
        if not self._node.policy.settings.multicast:
            return
        if isinstance(message, Members):
            self.records.receive(message, neighbour)
            return
        groups = [each.address for each in message.extensions if isinstance(each, Group)]
        self._children.pop(neighbour.link, None)
        if groups and neighbour.up:
            self._children[neighbour.link] = frozenset(groups[:MAX_GROUPS])
        self.review_soon()

    def for_probe(self, interface: Interface, full: bool) -> Iterator[Extension]:
        if full and self._node.policy.settings.multicast:
            yield Multicast(self.records.digest)
            for link, groups in self._children.items():
                if link.interface == interface.name:
                    yield Joined(link.address, _checksum(groups))

    def probe_heard(self, probe: Message, neighbour: Neighbour) -> None:
        """It shows what the neighbour holds, which mends any lost message or restart."""
        if not self._node.policy.settings.multicast or not find(probe.extensions, Features):
            return
        link, own = neighbour.link, neighbour.interface.address
        if (summary := find(probe.extensions, Multicast)) is None:
            self._children.pop(link, None)
            if any(tree.parent == link for tree in self.trees.values()):
                self._node.warn_once(GroupBlocked(link))
            return
        if neighbour.up:
            self.records.digest_heard(summary.digest, link)
        held = (e.checksum for e in probe.extensions if isinstance(e, Joined) and e.address == own)
        if neighbour.up and next(held, -1) != _checksum(self._asked.get(link, frozenset())):
            self._send_join(link)

    def set_joined(self, groups: Iterable[Address]) -> None:
        """All that the host's programs and LANs have joined, carried or not."""
        self.membership.wanted = frozenset(groups)
        self.review_soon()

    def need_group(self, group: Address) -> None:
        """The host holds a packet. It may send it to the `parent` of the next `InstallGroup`."""
        if tree := self.trees.get(group):
            tree.used_at = tree.settles_at = self._node.now
            self.review_soon()

    def note_traffic(self, packets: Mapping[Address, float]) -> None:
        """Report about once a second each group's packets since the last report.

        A tree that carries packets has its routes renewed and its links watched.
        """
        load, members = dict[Link, float](), list[Address]()
        for group, tree in self.trees.items():
            before, tree.packets = tree.packets, packets.get(group, 0)
            if tree.parent and before >= STEADY_PACKETS and tree.packets < before / 2:
                self._check(tree.parent)
            if not tree.packets or not tree.installed or self._node.policy.settings.multicast_flood:
                continue
            tree.used_at = self._node.now
            for link in tree.installed.links:
                load[link] = load.get(link, 0) + tree.packets
            if tree.leader in self._node.addresses:
                members += self.records.groups.get(group, ())
            elif route := self._routes.valid(tree.leader or 0):
                self._traffic.note_use(route, tree.packets, sent=not self.children(group))
        for link, count in load.items():
            self._neighbours.use(link, count)
        if members:
            self.led([each for each in members if each not in self._node.addresses])

    def children(self, group: Address) -> list[Link]:
        return sorted(link for link, groups in self._children.items() if group in groups)

    def _review(self) -> None:
        node = self._node
        self.membership.review()
        carried = self.membership.carried()
        for group in sorted(self.trees.keys() - carried):
            del self.trees[group]
            node.emit(RemoveGroup(group))
        asks: dict[Link, set[Address]] = {}
        for group in carried:
            tree = self.trees.setdefault(group, Tree())
            if node.policy.settings.multicast_flood:
                self._install(tree, self._flood(group))
                continue
            children = self.children(group)
            is_wanted = group in self.membership.joined or bool(children)
            self._follow_leader(group, tree, is_wanted or node.now < tree.used_at + SENDER_MEMORY_S)
            upward = [link for link in (tree.parent, tree.former) if link]
            for link in upward if is_wanted else ():
                asks.setdefault(link, set()).add(group)
            holds = tree.parent is None and tree.leader not in (None, *node.addresses)
            links = tuple(sorted({*upward, *children}))
            self._install(tree, InstallGroup(group, links, tree.parent, holds))
        before, self._asked = self._asked, {link: frozenset(each) for link, each in asks.items()}
        for link in sorted(before.keys() | self._asked.keys()):
            if before.get(link) != self._asked.get(link):
                self._send_join(link)
        if self.trees:
            times = (at for t in self.trees.values() for at in (t.former_until, t.settles_at))
            due = min([node.now + UPKEEP_S, *(at for at in times if at > node.now)])
            self._timer = node.timers.by(self._timer, due, self._review)

    def _flood(self, group: Address) -> InstallGroup:
        """RFC 6621 §4's classic flooding."""
        return InstallGroup(group, tuple(Link(name, BROADCAST) for name in self._node.interfaces))

    def _follow_leader(self, group: Address, tree: Tree, is_needed: bool) -> None:
        """While a route is being found, the parent that there was is better than none."""
        node, record = self._node, self.records.leader(group)
        leader = record.owner if record and not record.lost else None
        if leader != tree.leader:
            is_awaited = node.now < tree.used_at + IN_USE_S
            tree.settles_at = node.now + (0 if is_awaited else node.random.uniform(*SETTLE_S))
        parent = None
        if is_needed and leader is not None and leader not in node.addresses:
            if route := self._routes.valid(leader):
                self._routes.keep_alive(route)
            elif leader not in self._discoveries and node.now >= tree.settles_at:
                self._discoveries.start(leader, Purpose.TRAFFIC)
            parent = route.link if route else self._if_up(tree.parent)
        if (leader, parent) != (tree.leader, tree.parent) and parent and leader:
            node.emit(TreeChanged(group, leader, parent))
        if tree.parent not in (None, parent):
            tree.former, tree.former_until = tree.parent, node.now + LINGER_S
        tree.former = self._if_up(tree.former) if node.now < tree.former_until else None
        tree.leader, tree.parent = leader, parent

    def _if_up(self, link: Link | None) -> Link | None:
        neighbour = self._neighbours.get(link) if link else None
        return link if neighbour and neighbour.up else None

    def _install(self, tree: Tree, entry: InstallGroup) -> None:
        if entry != tree.installed:
            tree.installed = entry
            self._node.emit(entry)

    def _send_join(self, link: Link) -> None:
        groups = tuple(Group.of(each) for each in sorted(self._asked.get(link, ())))
        self._unicast.send(Join(extensions=groups), link)
