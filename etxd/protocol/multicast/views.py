"""A read-only picture of each group."""

from dataclasses import dataclass

from etxd.protocol.addresses import Address, Link
from etxd.protocol.multicast.trees import Tree, Trees


@dataclass(frozen=True, slots=True)
class GroupView:
    group: Address
    joined: bool  # by a program on this node, or by a host on its LANs
    refusal: str | None  # why this node is no member although it was asked to be
    leader: Address | None
    members: tuple[Address, ...]
    parent: Link | None
    children: tuple[Link, ...]
    packets_per_s: float


def group_views(trees: Trees) -> list[GroupView]:
    views, membership = [], trees.membership
    for group in sorted(trees.trees.keys() | membership.refused.keys()):
        tree, members = trees.trees.get(group, Tree()), trees.records.groups.get(group, {})
        live = tuple(sorted(owner for owner, each in members.items() if not each.lost))
        own = (group in membership.joined, membership.refused.get(group))
        links = (tree.parent, tuple(trees.children(group)))
        views.append(GroupView(group, *own, tree.leader, live, *links, tree.packets))
    return views
