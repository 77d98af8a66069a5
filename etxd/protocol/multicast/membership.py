"""This node's own record: the groups that it has joined, and those that it claims to lead.

It takes a higher term only if the group has no fit leader, so that members come and go without
moving the tree.
"""

from collections.abc import Iterable
from math import inf

from etxd.protocol.addresses import Address, Prefix
from etxd.protocol.events import GroupJoined, GroupLeft, GroupRefused
from etxd.protocol.multicast.records import MAX_GROUPS, MAX_MEMBERS, MAX_OWN_GROUPS, Record, Records
from etxd.protocol.node import LocalNode
from etxd.protocol.policy import is_baseline
from etxd.protocol.settings import Settings
from etxd.protocol.timers import IDLE

#: Groups by which one link's hosts and routers manage that link. They are never carried.
LINK_GROUPS = tuple(
    map(
        Prefix.parse,
        ("224.0.0.0/25", "ff01::/16", "ff02::/121", "ff02::1:0/112", "ff02::1:ff00:0/104"),
    )
)
CLAIM_WAIT_S = (0.5, 2.0)  # so that one member's claim spares the others theirs
GRAIN_S, RENEW_AHEAD_S = 0.001, 120.0
LAST_TERM = 0xFFFFFFFF


def carried_ranges(settings: Settings) -> tuple[Prefix, ...]:
    ranges = () if is_baseline(settings) else settings.multicast
    return tuple(each for each in ranges if settings.ipv6 or not each.is_ipv6)


def is_carried(group: Address, ranges: Iterable[Prefix]) -> bool:
    return any(each.holds(group) for each in ranges) and not any(
        each.holds(group) for each in LINK_GROUPS
    )


class Membership:
    def __init__(self, node: LocalNode, records: Records) -> None:
        self._node = node
        self._records = records
        self.wanted: frozenset[Address] = frozenset()
        self._claim_at: dict[Address, float] = {}
        self._timer = IDLE
        self._owner: Address | None = None
        self.joined: frozenset[Address] = frozenset()
        self.refused: dict[Address, str] = {}

    def is_carried(self, group: Address) -> bool:
        return is_carried(group, carried_ranges(self._node.policy.settings))

    def carried(self) -> list[Address]:
        """Two meshes that merge may have too many between them. All nodes then choose alike."""
        return list(filter(self.is_carried, sorted(self._records.groups)[:MAX_GROUPS]))

    def review(self) -> None:
        node, records, owner = self._node, self._records, self._node.address
        # Until the node is ready, it may not have heard of the leaders that there are.
        if owner is None or node.ready_in_s:
            due = node.now + (node.ready_in_s + GRAIN_S if owner else CLAIM_WAIT_S[1])
            self._timer = node.timers.by(self._timer, due, self.review)
            return
        if self._owner and self._owner != owner and records.get(self._owner):
            records.issue(self._owner, {})
        self._owner, own = owner, records.get(owner)
        before, self.joined = self.joined, self._admit(own)
        for group in sorted(before ^ self.joined):
            node.emit(GroupJoined(group) if group in self.joined else GroupLeft(group))
        self._claim_at = {g: at for g, at in self._claim_at.items() if g in self.joined}
        terms = {group: self._term(group, own) for group in sorted(self.joined)}
        is_ending = own and own.terms and (own.lost or own.expires_at < node.now + RENEW_AHEAD_S)
        if is_ending or terms != (own.terms if own else {}):
            records.issue(owner, terms)

    def _admit(self, own: Record | None) -> frozenset[Address]:
        """Groups that have been joined keep their places."""
        joined, known, self.refused = set[Address](), set(self._records.groups), {}
        carried = set(self.carried())
        for group in sorted(self.wanted, key=lambda each: (each not in self.joined, each)):
            if not self.is_carried(group):
                continue
            if len(joined) >= MAX_OWN_GROUPS:
                self.refused[group] = f"a node and its LANs may join {MAX_OWN_GROUPS} groups"
            elif group not in carried and len(known) >= MAX_GROUPS:
                self.refused[group] = f"the mesh carries at most {MAX_GROUPS} groups"
            elif own is None and len(self._records) >= MAX_MEMBERS:
                self.refused[group] = f"at most {MAX_MEMBERS} nodes may be members"
            else:
                joined.add(group)
                known.add(group)
        for group, reason in self.refused.items():
            self._node.warn_once(GroupRefused(group, reason), ("group refused", reason))
        return frozenset(joined)

    def _term(self, group: Address, own: Record | None) -> int:
        """A leader relays between its branches, so one that does not relay is the last choice."""
        node, leader = self._node, self._records.leader(group)
        term, relays = own.terms.get(group, 0) if own else 0, node.policy.settings.relay
        best = leader.terms[group] if leader else 0
        is_first = leader is None or leader is own
        if not (leader and leader.lost and not is_first) and (best or not relays):
            self._claim_at.pop(group, None)
            return term
        if not is_first and group not in self._claim_at:
            wait_s = node.random.uniform(*CLAIM_WAIT_S) + (not relays) * CLAIM_WAIT_S[1]
            self._claim_at[group] = node.now + wait_s
        if is_first or node.now >= self._claim_at.get(group, inf):
            self._claim_at.pop(group, None)
            return min(best + 1, LAST_TERM)
        self._timer = node.timers.by(self._timer, self._claim_at[group], self.review)
        return term
