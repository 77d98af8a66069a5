"""The leases that this node holds, and what they leave of each link's bandwidth."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf

from etxd.protocol.actions import InstallFlow
from etxd.protocol.addresses import Address, Flow, Link
from etxd.protocol.link.neighbour import LinkState
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.metric.ett.bandwidth import LinkBandwidths
from etxd.protocol.metric.ett.cost import link_ett, residual_kbit
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY
from etxd.protocol.reservations.model import CONTENDING_LINKS, Reason, Terms
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.wire.reservations import Refusal

SHRINK_TOLERANCE = 0.8  # a measured capacity wavers: only a clear fall evicts what was admitted
HIDDEN_COST = 2  # as in ALOHA, a frame spoils those that start during it or just before it


@dataclass(slots=True, eq=False)
class Lease:
    """One direction of a reservation. It stays until `until`, to turn down older rounds."""

    flow: Flow
    terms: Terms
    round: int
    until: float
    link: Link | None = None  # the next hop
    counted: bool = False  # it holds bandwidth
    # Neighbours that may route the flow here: by which round, and when their lease ends.
    feeders: dict[Link, tuple[int, float]] = field(default_factory=dict)
    seniority: int = 0
    installed: InstallFlow | None = None
    timer: Timer = IDLE

    def links(self, now: float, *, leaving: bool) -> list[Link]:
        """Those on which it holds bandwidth, in one direction."""
        if not self.counted:
            return []
        if leaving:
            return [self.link] if self.link else []
        return [link for link, (_, until) in self.feeders.items() if now < until]


class Ledger:
    def __init__(self, node: LocalNode, neighbours: Neighbours, links: LinkBandwidths) -> None:
        self._node = node
        self._neighbours = neighbours
        self._links = links
        self.leases: dict[Flow, Lease] = {}

    def using(self, link: Link, *, leaving: bool) -> list[Lease]:
        now = self._node.now
        return [each for each in self.leases.values() if link in each.links(now, leaving=leaving)]

    def reserved_kbit(self, link: Link, asker: Flow | None = None) -> tuple[int, int]:
        """Out and in. For an `asker` that is on the link, only what was there before it."""
        if not self.leases:
            return 0, 0
        out, back = self.using(link, leaving=True), self.using(link, leaving=False)
        own = min((each.seniority for each in out + back if each.terms.flow == asker), default=inf)
        return (
            sum(each.terms.rate_kbit for each in out if each.seniority < own),
            sum(each.terms.rate_kbit for each in back if each.seniority < own),
        )

    def cost(self, link: Link, asker: Flow) -> int:
        """Earlier reservations count. Other traffic does not: it is the one that must move."""
        neighbour = self._neighbours.get(link)
        if neighbour is None or neighbour.state is not LinkState.UP:
            return INFINITY
        taken_kbit = max(self.reserved_kbit(link, asker))
        return link_ett(neighbour.etx, residual_kbit(self._links.capacity_kbit(link), taken_kbit))

    def link_between(self, own: Address, other: Address, asker: Flow) -> Link | None:
        """Two radios that share their addresses are two links: take the better."""
        interfaces = self._node.interfaces.values()
        links = filter(self._is_up, (Link(i.name, other) for i in interfaces if i.address == own))
        return min(links, key=lambda link: self.cost(link, asker), default=None)

    def objection(self, link: Link, terms: Terms, *, leaving: bool) -> Refusal | None:
        """Why one direction of the link cannot take the reservation, though lower ones give way."""
        if not self._is_up(link):
            return self.refusal(Reason.BROKEN, link)
        taken_kbit = sum(
            kbit
            for lease, kbit in self._demands(link, leaving=leaving).items()
            if lease.terms.flow != terms.flow and lease.terms.priority >= terms.priority
        )
        left_kbit = max(self._links.capacity_kbit(link) - taken_kbit, 0)
        room_kbit = left_kbit // (terms.turns_on_air if self._links.shares_air(link) else 1)
        if room_kbit >= terms.rate_kbit or self.holds(link, terms, leaving=leaving):
            return None
        refusal = self.refusal(Reason.NO_ROOM, link, room_kbit)
        return refusal if leaving else Refusal(refusal.reason, refusal.far, refusal.near, room_kbit)

    def holds(self, link: Link, terms: Terms, *, leaving: bool) -> bool:
        """Whether the reservation was admitted to the link, and the link has not shrunk since."""
        held = [(e.terms.flow, e.terms.rate_kbit) for e in self.using(link, leaving=leaving)]
        taken_kbit = sum(self._demands(link, leaving=leaving).values())
        fits = SHRINK_TOLERANCE * taken_kbit <= self._links.capacity_kbit(link)
        return fits and (terms.flow, terms.rate_kbit) in held

    def displaced(self, link: Link, priority: int) -> Iterator[tuple[Lease, Refusal]]:
        """Each must be withdrawn in turn: the lowest priority first, and of equals the latest."""
        lower = [e for e in self._demands(link, leaving=True) if e.terms.priority < priority]
        for lease in sorted(lower, key=lambda each: (each.terms.priority, -each.seniority)):
            taken_kbit = sum(self._demands(link, leaving=True).values())
            if (over_kbit := taken_kbit - self._links.capacity_kbit(link)) > 0:
                room_kbit = max(lease.terms.rate_kbit - over_kbit, 0)
                yield lease, self.refusal(Reason.DISPLACED, link, room_kbit)

    def unreserved_kbit(self) -> dict[str, float]:
        """What else this node may send on each radio: its share of the air that is left.

        Priority counts only among nodes that hear each other. Those two hops apart do not, and
        a burst from one outlasts all the retries of the other. A path of one hop has no such pair.
        """
        now, shares = self._node.now, dict[str, float]()
        relayed = [lease for lease in self.leases.values() if len(lease.terms.nodes) > 2]
        links = {k for e in relayed for out in (True, False) for k in e.links(now, leaving=out)}
        for link in filter(self._links.shares_air, links):
            taken_kbit = sum(self._demands(link, leaving=True).values())
            left_kbit = residual_kbit(self._links.capacity_kbit(link), taken_kbit)
            share_kbit = left_kbit / (CONTENDING_LINKS * HIDDEN_COST)
            shares[link.interface] = min(share_kbit, shares.get(link.interface, inf))
        return shares

    def refusal(self, reason: Reason, link: Link, room_kbit: int = 0) -> Refusal:
        interface = self._node.interfaces.get(link.interface)
        near = interface.address if interface else self._node.address or 0
        return Refusal(reason, near, link.address, room_kbit)

    def _is_up(self, link: Link) -> bool:
        neighbour = self._neighbours.get(link)
        return neighbour is not None and neighbour.up

    def _demands(self, link: Link, *, leaving: bool) -> dict[Lease, int]:
        """What each reservation takes of the link's capacity.

        On a radio, each that uses any link of the interface takes its airtime, and counts once.
        """
        if not self._links.shares_air(link):
            return {lease: lease.terms.rate_kbit for lease in self.using(link, leaving=leaving)}
        now, capacity_kbit = self._node.now, self._links.capacity_kbit
        demands: dict[Flow, tuple[Lease, int]] = {}
        for lease in self.leases.values():
            links = lease.links(now, leaving=True) + lease.links(now, leaving=False)
            if used := [each for each in links if each.interface == link.interface]:
                share = lease.terms.rate_kbit / min(map(capacity_kbit, used))
                kbit = round(lease.terms.turns_on_air * share * capacity_kbit(link))
                demands.setdefault(lease.terms.flow, (lease, kbit))
        return dict(demands.values())
