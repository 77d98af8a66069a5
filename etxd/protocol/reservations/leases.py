"""The reserved flows that pass this node: their routes, their bandwidth, and how they end.

A packet that meets no flow route falls to the ordinary one, which may well lead back upstream. So
a node keeps a flow route, if only one that drops, for as long as a neighbour may send it the flow.
That can be longer than its lease: a kernel forwards on while its daemon is stalled.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from itertools import count
from math import inf

from etxd.protocol.actions import InstallFlow, RemoveFlow
from etxd.protocol.addresses import Address, Flow, Link
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbour import LinkState
from etxd.protocol.link.neighbours import FORGET_AFTER_PROBES, Neighbours
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.metric.ett.bandwidth import LinkBandwidths
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import lead
from etxd.protocol.policy import LEASE_S
from etxd.protocol.reservations.model import NO_PATH, Reason, ReservationView, State
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.wire.reservations import PathRelease, Refusal

MAX_LEASES = 256  # a reservation for both ways takes two
SHRINK_TOLERANCE = 0.8  # a measured capacity wavers: only a clear fall evicts what was admitted
CONTENDING_LINKS = 3  # on one channel, no two of three links in a row can send at once
REROUTE_AFTER_S = 0.2  # so that the rest of the path is dear too when other traffic looks again


@dataclass(frozen=True, slots=True)
class Terms:
    """A reservation. `flow` is its direction from the source, which names it."""

    flow: Flow
    rate_kbit: int
    priority: int
    both_ways: bool
    dscp: int | None = None
    nodes: tuple[Address, ...] = ()

    @property
    def turns_on_air(self) -> int:
        """How often each of its bits takes the channel at one place on its path."""
        return max(min(len(self.nodes) - 1, CONTENDING_LINKS), 1) * (2 if self.both_ways else 1)


@dataclass(slots=True, eq=False)
class Lease:
    """One direction of a reservation. It stays until `until`, to turn down older rounds."""

    flow: Flow
    terms: Terms
    round: int
    until: float
    link: Link | None = None  # the next hop
    # Neighbours that may route the flow here: by which round, and when their lease ends.
    feeders: dict[Link, tuple[int, float]] = field(default_factory=dict)
    counted: bool = False  # it holds bandwidth
    seniority: int = 0
    installed: InstallFlow | None = None
    timer: Timer = IDLE


class Leases:
    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        unicast: Unicast,
        links: LinkBandwidths,
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._unicast = unicast
        self._links = links
        self.own_lost: Signal[[Flow, Refusal]] = Signal()  # a direction of this node's own
        self.link_filled: Signal[[Link]] = Signal()
        self._table: dict[Flow, Lease] = {}
        self.get = self._table.get
        self._declined: Recent[Flow, int] = Recent(MAX_LEASES)
        self._arrivals = count()
        self._reroute_timer = IDLE
        self._dearer: set[Link] = set()

    # Bandwidth

    def reserved_kbit(self, link: Link, asker: Terms | None = None) -> tuple[int, int]:
        """Out and in. For an `asker` that is on the link, only what was there before it."""
        if not self._table:
            return 0, 0
        out, back = list(self._leaving(link)), list(self._arriving(link))
        if asker:
            own = [lease.seniority for lease in out + back if lease.terms.flow == asker.flow]
            limit = min(own, default=float("inf"))
            out, back = ([each for each in side if each.seniority < limit] for side in (out, back))
        return _total_kbit(out), _total_kbit(back)

    def room_kbit(self, link: Link, asker: Terms, *, leaving: bool) -> int:
        """What is left in one direction, once lower priorities have given way."""
        taken_kbit = sum(
            kbit
            for lease, kbit in self._demands(link, leaving=leaving).items()
            if lease.terms.flow != asker.flow and lease.terms.priority >= asker.priority
        )
        left_kbit = max(self._links.capacity_kbit(link) - taken_kbit, 0)
        return left_kbit // (asker.turns_on_air if self._links.shares_air(link) else 1)

    def holds(self, link: Link, terms: Terms, *, leaving: bool) -> bool:
        """Whether the reservation was admitted to the link, and the link has not shrunk since."""
        leases = list(self._leaving(link) if leaving else self._arriving(link))
        taken_kbit = sum(self._demands(link, leaving=leaving).values())
        fits = SHRINK_TOLERANCE * taken_kbit <= self._links.capacity_kbit(link)
        return fits and any(
            (each.terms.flow, each.terms.rate_kbit) == (terms.flow, terms.rate_kbit)
            for each in leases
        )

    def _demands(self, link: Link, *, leaving: bool) -> dict[Lease, int]:
        """What each reservation takes of the link's capacity.

        On a radio, each that uses any link of the interface takes its airtime, and counts once.
        """
        if not self._links.shares_air(link):
            leases = self._leaving(link) if leaving else self._arriving(link)
            return {lease: lease.terms.rate_kbit for lease in leases}
        capacity_kbit, demands = self._links.capacity_kbit, dict[Flow, tuple[Lease, int]]()
        for lease in self._table.values():
            feeders = (k for k, (_, until) in lease.feeders.items() if self._node.now < until)
            used = [k for k in (lease.link, *feeders) if k and k.interface == link.interface]
            if lease.counted and used:
                share = lease.terms.rate_kbit / min(map(capacity_kbit, used))
                kbit = round(lease.terms.turns_on_air * share * capacity_kbit(link))
                demands.setdefault(lease.terms.flow, (lease, kbit))
        return dict(demands.values())

    def _leaving(self, link: Link) -> Iterator[Lease]:
        return (each for each in self._table.values() if each.counted and each.link == link)

    def _arriving(self, link: Link) -> Iterator[Lease]:
        fed = (each for each in self._table.values() if each.counted and link in each.feeders)
        return (each for each in fed if self._node.now < each.feeders[link][1])

    # Taking a lease

    def objection(self, flow: Flow, terms: Terms) -> Reason | None:
        lease = self._table.get(flow)
        if lease is None:
            return Reason.TABLE_FULL if len(self._table) >= MAX_LEASES else None
        return Reason.TAKEN if lease.terms.flow != terms.flow else None

    def is_news(self, flow: Flow, number: int) -> bool:
        """A round that is older than one granted or declined may have been released."""
        lease = self._table.get(flow)
        known = (lease.round if lease else None, self._declined.get(flow, self._node.now))
        return all(each is None or lead(number, each) > 0 for each in known)

    def grant(
        self,
        flow: Flow,
        terms: Terms,
        number: int,
        until: float,
        *,
        link: Link | None,
        feeder: Link | None,
    ) -> None:
        """Route the flow to `link`, which has granted this round. At its end there is none."""
        node = self._node
        admitted = link is not None and self.holds(link, terms, leaving=True)
        lease = self._table.setdefault(flow, Lease(flow, terms, number, until))
        left, left_round = lease.link, lease.round
        moved = not lease.counted or link != left or (feeder and feeder not in lease.feeders)
        if moved or terms.rate_kbit != lease.terms.rate_kbit:
            lease.seniority = next(self._arrivals)
            self._move_other_traffic(link, feeder)
        lease.terms, lease.round, lease.link, lease.counted = terms, number, link, True
        lease.until = max(lease.until, until)
        lease.timer.cancel()
        lease.timer = node.timers.at(lease.until, lambda: self._expire(lease))
        self._forget_feeders(lease)
        if feeder:
            lease.feeders[feeder] = (number, lease.until)
        self._install(lease)
        if left and left != link:
            self._send(lease.flow, left, left_round)
        if link:
            self._neighbours.use(link, packets=inf)
            if not admitted:
                self._displace(link, terms.priority)

    def _displace(self, link: Link, priority: int) -> None:
        """The lowest priority goes first, and of equals the latest."""
        capacity_kbit = self._links.capacity_kbit(link)
        lower = [
            each for each in self._demands(link, leaving=True) if each.terms.priority < priority
        ]
        for lease in sorted(lower, key=lambda each: (each.terms.priority, -each.seniority)):
            over_kbit = sum(self._demands(link, leaving=True).values()) - capacity_kbit
            if over_kbit > 0:
                room_kbit = max(lease.terms.rate_kbit - over_kbit, 0)
                self.withdraw(lease.flow, self.refusal(Reason.DISPLACED, link, room_kbit))

    def _move_other_traffic(self, *links: Link | None) -> None:
        node = self._node
        self._dearer.update(filter(None, links))
        if not self._reroute_timer.pending:
            self._reroute_timer = node.after(REROUTE_AFTER_S, self._reroute)

    def _reroute(self) -> None:
        links, self._dearer = sorted(self._dearer), set()
        for link in links:
            self.link_filled(link)

    # Giving one up: the request goes upstream, and the routes go from the flow's start onwards

    def refusal(self, reason: Reason, link: Link, room_kbit: int = 0) -> Refusal:
        interface = self._node.interfaces.get(link.interface)
        near = interface.address if interface else self._node.address or 0
        return Refusal(reason, near, link.address, room_kbit)

    def withdraw(self, flow: Flow, refusal: Refusal = NO_PATH) -> None:
        """Give up the bandwidth, and ask the feeders to stop. Until they do, the route stays."""
        lease = self._table.get(flow)
        if lease is None or not lease.counted:
            return
        lease.counted = False
        self._end_if_unfed(lease)
        self._tell_upstream(lease, refusal)

    def _tell_upstream(self, lease: Lease, refusal: Refusal) -> None:
        for feeder, (number, _) in lease.feeders.items():
            self._send(lease.flow, feeder, number, refusal)
        if lease.terms.flow.source in self._node.addresses:
            self.own_lost(lease.terms.flow, refusal)

    def link_suspected(self, link: Link) -> None:
        for lease in list(self._leaving(link)):
            if lease.flow == lease.terms.flow:
                self._tell_upstream(lease, self.refusal(Reason.SUSPECT, link))

    def link_went_down(self, link: Link) -> None:
        """A feeder's link that seems down may yet deliver, so its claim runs its course."""
        for lease in list(self._table.values()):
            if lease.link == link:
                lease.link = None
                self._install(lease)
                self.withdraw(lease.flow, self.refusal(Reason.BROKEN, link))

    def receive_withdrawal(self, flow: Flow, link: Link, number: int, refusal: Refusal) -> None:
        lease = self._table.get(flow)
        if lease is None or lease.link != link:
            self._release(flow, number, link)  # the last was lost, or this node has restarted
        elif lead(number, lease.round) < 0:
            return
        elif refusal.reason == Reason.SUSPECT:
            self._tell_upstream(lease, refusal)
        else:
            self.withdraw(flow, refusal)

    def receive_release(self, flow: Flow, link: Link, number: int) -> None:
        lease = self._table.get(flow)
        if lease and link in lease.feeders and lead(number, lease.feeders[link][0]) >= 0:
            del lease.feeders[link]
            self._end_if_unfed(lease)

    def decline(self, flow: Flow, number: int, link: Link) -> None:
        """The next hop granted a round that this node will not take: it need not keep the flow."""
        lease = self._table.get(flow)
        if (lease is None or lease.link != link) and self.is_news(flow, number):
            self._release(flow, number, link)

    def _release(self, flow: Flow, number: int, link: Link) -> None:
        if self.is_news(flow, number):  # its reply may still come, and must not be taken
            self._declined.put(flow, number, self._node.now, LEASE_S)
        self._send(flow, link, number)

    def _forget_feeders(self, lease: Lease) -> None:
        lease.feeders = {k: fed for k, fed in lease.feeders.items() if self._may_feed(k, fed[1])}

    def _may_feed(self, link: Link, until: float) -> bool:
        """Without its release, only until the mesh has forgotten it: then no route leads there."""
        now, neighbour = self._node.now, self._neighbours.get(link)
        if neighbour is None:
            return now < until + FORGET_AFTER_PROBES * self._node.policy.settings.probe_interval
        # One that is heard runs its timers, and has ended its lease even if it cannot say so.
        can_answer = neighbour.state is LinkState.UP and neighbour.features is not None
        return can_answer or now < until + LEASE_S or now > neighbour.heard_at + LEASE_S

    def _end_if_unfed(self, lease: Lease) -> None:
        self._forget_feeders(lease)
        if not lease.feeders:
            left, lease.link, lease.counted = lease.link, None, False
            self._install(lease)
            if left:
                self._send(lease.flow, left, lease.round)

    def _expire(self, lease: Lease) -> None:
        """Leases upstream have ended first, so a feeder that has not said so is asked."""
        counted, lease.counted = lease.counted, False
        self._end_if_unfed(lease)
        if counted or lease.feeders:
            self._tell_upstream(lease, NO_PATH)
        if lease.feeders:
            lease.timer = self._node.after(LEASE_S, lambda: self._expire(lease))
        else:
            del self._table[lease.flow]

    def _install(self, lease: Lease) -> None:
        node, wanted = self._node, None
        if lease.flow.destination not in node.addresses and (lease.link or lease.feeders):
            wanted = InstallFlow(lease.flow, lease.link, lease.terms.dscp)
        if wanted != lease.installed:
            lease.installed = wanted
            node.emit(wanted or RemoveFlow(lease.flow))

    def _send(self, flow: Flow, link: Link, number: int, *refusal: Refusal) -> None:
        release = PathRelease(**asdict(flow), round=number, extensions=refusal)
        self._unicast.send(release, link)

    # For the host

    def __iter__(self) -> Iterator[Lease]:
        return iter(list(self._table.values()))

    def restore(self, lease: Lease) -> None:
        """One from the run before. Its next hop is sure to keep the flow only until it ends."""
        node, lease.seniority = self._node, next(self._arrivals)
        if lease.until <= node.now:
            lease.link = None
        self._table[lease.flow] = lease
        lease.timer = node.timers.at(lease.until, lambda: self._expire(lease))
        self._install(lease)

    def routed_flows(self) -> frozenset[Flow]:
        return frozenset(flow for flow, lease in self._table.items() if lease.installed)

    def views(self) -> list[ReservationView]:
        """Other sources' reservations."""
        held = {each.terms.flow: each.terms for each in self._table.values() if each.counted}
        return [
            ReservationView(
                None,
                flow,
                1000 * terms.rate_kbit,
                terms.both_ways,
                terms.priority,
                terms.dscp,
                State.CONFIRMED,
                terms.nodes,
            )
            for flow, terms in held.items()
            if flow.source not in self._node.addresses
        ]


def _total_kbit(leases: list[Lease]) -> int:
    return sum(lease.terms.rate_kbit for lease in leases)
