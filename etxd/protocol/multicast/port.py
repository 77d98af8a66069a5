"""Multicast as a host sees it: `Router.multicast`."""

from collections.abc import Callable, Iterable, Mapping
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


class MulticastPort:
    """`at` sets the core's clock."""

    def __init__(self, trees: Trees, at: Callable[[float], object]) -> None:
        self._trees = trees
        self._at = at

    def set_joined(self, now: float, groups: Iterable[Address]) -> None:
        """All that the host's programs and LANs have joined, carried or not."""
        self._at(now)
        self._trees.membership.want(groups)
        self._trees.review_soon()

    def need_group(self, now: float, group: Address) -> None:
        """The host holds a packet. It may send it to the `parent` of the next `InstallGroup`."""
        self._at(now)
        self._trees.need(group)

    def note_traffic(self, now: float, packets: Mapping[Address, float]) -> None:
        """Report about once a second each group's packets since the last report."""
        self._at(now)
        self._trees.note_traffic(packets)

    def groups(self) -> list[GroupView]:
        trees, membership = self._trees, self._trees.membership
        views = []
        for group in sorted(trees.trees.keys() | membership.refused.keys()):
            tree, members = trees.trees.get(group, Tree()), trees.records.groups.get(group, {})
            views.append(
                GroupView(
                    *(group, group in membership.joined, membership.refused.get(group)),
                    tree.leader,
                    tuple(sorted(owner for owner, each in members.items() if not each.lost)),
                    *(tree.parent, tuple(trees.children(group)), tree.packets),
                )
            )
        return views
