"""The reserved flows that pass this node: their routes, and how they end.

A packet that meets no flow route falls to the ordinary one, which may well lead back upstream. So
a node keeps a flow route, if only one that drops, for as long as a neighbour may send it the flow.
That can be longer than its lease: a kernel forwards on while its daemon is stalled.
"""

from itertools import count
from math import inf

from etxd.protocol.actions import InstallFlow, RemoveFlow
from etxd.protocol.addresses import Flow, Link
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbour import LinkState
from etxd.protocol.link.neighbours import FORGET_AFTER_PROBES, Neighbours
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import lead
from etxd.protocol.policy import LEASE_S
from etxd.protocol.reservations.ledger import Lease, Ledger
from etxd.protocol.reservations.model import NO_PATH, Reason, Terms
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE
from etxd.protocol.wire.reservations import FlowMessage, PathRelease, Refusal

MAX_LEASES = 256  # a reservation for both ways takes two
REROUTE_AFTER_S = 0.2  # so that the rest of the path is dear too when other traffic looks again


class Leases:
    def __init__(
        self, node: LocalNode, neighbours: Neighbours, unicast: Unicast, ledger: Ledger
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._unicast = unicast
        self._ledger = ledger
        self.own_lost: Signal[[Flow, Refusal]] = Signal()  # a direction of this node's own
        self.link_filled: Signal[[Link]] = Signal()
        self._table = ledger.leases
        self._declined: Recent[Flow, int] = Recent(MAX_LEASES)
        self._arrivals = count()
        self._reroute_timer = IDLE
        self._dearer: set[Link] = set()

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
        admitted = link is not None and self._ledger.holds(link, terms, leaving=True)
        lease = self._table.setdefault(flow, Lease(flow, terms, number, until))
        left, left_round = lease.link, lease.round
        moved = not lease.counted or link != left or (feeder and feeder not in lease.feeders)
        if moved or terms.rate_kbit != lease.terms.rate_kbit:
            lease.seniority = next(self._arrivals)
            self._move_other_traffic(link, feeder)
        lease.terms, lease.round, lease.link, lease.counted = terms, number, link, True
        lease.until = max(lease.until, until)
        self._expire_at(lease, lease.until)
        self._forget_feeders(lease)
        if feeder:
            lease.feeders[feeder] = (number, lease.until)
        self._install(lease)
        if left and left != link:
            self._send(lease.flow, left, left_round)
        if link:
            self._neighbours.use(link, packets=inf)
            for lower, refusal in () if admitted else self._ledger.displaced(link, terms.priority):
                self._withdraw(lower, refusal)

    def restore(self, lease: Lease) -> None:
        """One from the run before. Its next hop is sure to keep the flow only until it ends."""
        self._table[lease.flow], lease.seniority = lease, next(self._arrivals)
        if lease.until <= self._node.now:
            lease.link = None
        self._expire_at(lease, lease.until)
        self._install(lease)

    def _move_other_traffic(self, *links: Link | None) -> None:
        self._dearer.update(filter(None, links))
        if not self._reroute_timer.pending:
            self._reroute_timer = self._node.after(REROUTE_AFTER_S, self._reroute)

    def _reroute(self) -> None:
        links, self._dearer = sorted(self._dearer), set()
        for link in links:
            self.link_filled(link)

    # Giving one up: the request goes upstream, and the routes go from the flow's start onwards

    def give_up(self, flow: Flow) -> None:
        """Both directions of a reservation of this node's own."""
        for lease in filter(None, map(self._table.get, (flow, flow.reverse))):
            if lease.terms.flow == flow:
                self._withdraw(lease, NO_PATH)

    def _withdraw(self, lease: Lease, refusal: Refusal) -> None:
        """Give up the bandwidth, and ask the feeders to stop. Until they do, the route stays."""
        if lease.counted:
            lease.counted = False
            self._end_if_unfed(lease)
            self._tell_upstream(lease, refusal)

    def _tell_upstream(self, lease: Lease, refusal: Refusal) -> None:
        for feeder, (number, _) in lease.feeders.items():
            self._send(lease.flow, feeder, number, refusal)
        if lease.terms.flow.source in self._node.addresses:
            self.own_lost(lease.terms.flow, refusal)

    def link_suspected(self, link: Link) -> None:
        for lease in self._ledger.using(link, leaving=True):
            if lease.flow == lease.terms.flow:
                self._tell_upstream(lease, self._ledger.refusal(Reason.SUSPECT, link))

    def link_went_down(self, link: Link) -> None:
        """A feeder's link that seems down may yet deliver, so its claim runs its course."""
        for lease in list(self._table.values()):
            if lease.link == link:
                lease.link = None
                self._install(lease)
                self._withdraw(lease, self._ledger.refusal(Reason.BROKEN, link))

    def receive(self, message: FlowMessage, link: Link) -> None:
        """A feeder's release or, with a Refusal, the next hop's request for one."""
        lease, number, refusal = self._table.get(message.flow), message.round, message.refusal
        if refusal is None:
            if lease and link in lease.feeders and lead(number, lease.feeders[link][0]) >= 0:
                del lease.feeders[link]
                self._end_if_unfed(lease)
        elif lease is None or lease.link != link:
            self._release(message.flow, number, link)  # the last was lost, or this node restarted
        elif lead(number, lease.round) >= 0:
            pass_on = self._tell_upstream if refusal.reason == Reason.SUSPECT else self._withdraw
            pass_on(lease, refusal)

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

    def _expire_at(self, lease: Lease, due: float) -> None:
        lease.timer.cancel()
        lease.timer = self._node.timers.at(due, lambda: self._expire(lease))

    def _expire(self, lease: Lease) -> None:
        """Leases upstream have ended first, so a feeder that has not said so is asked."""
        counted, lease.counted = lease.counted, False
        self._end_if_unfed(lease)
        if counted or lease.feeders:
            self._tell_upstream(lease, NO_PATH)
        if lease.feeders:
            self._expire_at(lease, self._node.now + LEASE_S)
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
        self._unicast.send(PathRelease(**flow._asdict(), round=number, extensions=refusal), link)
