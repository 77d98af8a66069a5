"""A node in demand advertises itself: one flood of its own replaces one from each of its peers.

The advert is a RREQ for its own originator, which draws no RREP. A peer that receives traffic from
that node then gives it the way back by unicast.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import ceil, inf

from etxd.protocol.addresses import Address, Link
from etxd.protocol.aodv.entries import RreqEntry
from etxd.protocol.aodv.flooding import ASKERS
from etxd.protocol.aodv.queue import RreqQueue, Wanted
from etxd.protocol.aodv.renewal import BACKOFF, FIRST_RENEWAL_S, JITTER, LASTING_REPORTS
from etxd.protocol.aodv.rrep import RrepHandler
from etxd.protocol.events import Advertised
from etxd.protocol.node import LocalNode
from etxd.protocol.policy import IN_USE_S
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.timers import IDLE

MANY_PEERS = 3
MAX_PEERS, PEER_MEMORY_S = 4096, 60.0
LEAST_GAP_S = 0.5
ASKED_PERIOD_S = 3  # until reports of traffic show whether the demand lasts
MOVED_WAIT_S, MOVED_GAP_S = (2.0, 4.0), 8.0  # new links need a few probes to earn their cost
WAY_BACK_WAIT_S = (0.3, 1.5)  # for the flood to settle, and to spread the RREPs
WAY_BACK_HOLDS_S = 120.0


@dataclass(slots=True)
class _Peer:
    last_at: float = -inf
    reports: int = 0  # of its traffic, in a row
    received_at: float = -inf
    given: tuple[Link, int, int] | None = None  # the way back: its next hop, hops and cost
    given_at: float = -inf


class Demand:
    def __init__(
        self,
        node: LocalNode,
        routes: RouteTable,
        own: OwnSequence,
        queue: RreqQueue,
        rrep: RrepHandler,
    ) -> None:
        self._node = node
        self._routes = routes
        self._own = own
        self._queue = queue
        self._rrep = rrep
        self._peers: dict[Address, _Peer] = {}
        self._askers: dict[Address, float] = {}  # since this node's last flood
        self._flooded_at = self._asked_at = -inf
        self._interval_s = FIRST_RENEWAL_S
        self._timer = IDLE

    def note_peers(self, sent_to: Iterable[Address], received_from: Iterable[Address]) -> None:
        """The nodes at the other end of this node's own traffic, since the last report."""
        node, now = self._node, self._node.now
        if not node.policy.uses.self_adverts:
            return
        for address in sent_to:
            self._note(address)
        for address in received_from:
            self._note(address).received_at = now
        self._peers = {a: p for a, p in self._peers.items() if now < p.last_at + PEER_MEMORY_S}
        lasting = sum(
            p.reports >= LASTING_REPORTS and now < p.last_at + IN_USE_S
            for p in self._peers.values()
        )
        if lasting >= MANY_PEERS:
            self._own.period_s = min(ceil(self._interval_s), 255)
            if now >= self._flooded_at + self._interval_s * (1 - JITTER):
                most_s = node.policy.settings.renewal_interval
                self._interval_s = min(BACKOFF * self._interval_s, most_s)
                self._own.period_s = min(ceil(self._interval_s), 255)
                self._advertise_in(0)
        elif now > self._asked_at + ASKED_PERIOD_S:
            self._own.period_s, self._interval_s = 0, FIRST_RENEWAL_S

    def request_handled(self, entry: RreqEntry) -> None:
        node, originator = self._node, entry.request.originator
        if not node.policy.uses.self_adverts:
            return
        repairs_many = entry.targets and self._peers  # this node's traffic was already flowing
        if entry.own_destination and entry.attempt and entry.attempt.number and not repairs_many:
            recent = {a: at for a, at in self._askers.items() if node.now < at + PEER_MEMORY_S}
            self._askers = recent | {originator: node.now} if len(recent) < ASKERS else recent
            if len(self._askers) >= ASKERS:
                self._asked_at = node.now
                self._own.period_s = self._own.period_s or ASKED_PERIOD_S
                self._advertise_in(self._flooded_at + LEAST_GAP_S - node.now)
        peer = self._peers.get(originator) if entry.is_advert else None
        if peer and node.now < peer.received_at + IN_USE_S:
            delay_s = node.random.uniform(*WAY_BACK_WAIT_S)
            node.after(delay_s, lambda: self._give_way_back(originator, peer))

    def request_sent(self, wanted: Wanted) -> None:
        """Any RREQ that goes everywhere does an advert's job for those who asked."""
        if wanted.ttl == self._node.policy.net_diameter and not wanted.renewal:
            if wanted.destination in self._node.addresses:
                self._flooded_at = self._node.now
            self._askers = {}

    def links_changed(self, link: Link) -> None:
        """This node or its neighbours have moved, so the routes that others keep to it are bad."""
        now = self._node.now
        peers = sum(now < peer.last_at + PEER_MEMORY_S for peer in self._peers.values())
        if peers >= MANY_PEERS:
            delay_s = self._node.random.uniform(*MOVED_WAIT_S)
            self._advertise_in(max(delay_s, self._flooded_at + MOVED_GAP_S - now))

    def _note(self, address: Address) -> _Peer:
        now = self._node.now
        peer = self._peers.get(address) or _Peer()
        if len(self._peers) < MAX_PEERS:
            self._peers[address] = peer
        if now > peer.last_at:
            peer.reports = peer.reports * (now < peer.last_at + IN_USE_S) + 1
            peer.last_at = now
        return peer

    def _advertise_in(self, delay_s: float) -> None:
        due = self._node.now + max(delay_s, 0)
        if not self._timer.pending or due < self._timer.due:
            self._timer.cancel()
            self._timer = self._node.timers.at(due, self._advertise)

    def _advertise(self) -> None:
        node = self._node
        if node.address is not None:
            node.emit(Advertised())
            self._queue.add(Wanted(node.address, ttl=node.policy.net_diameter))

    def _give_way_back(self, hub: Address, peer: _Peer) -> None:
        """Only if the path seems to have changed."""
        node, route = self._node, self._routes.valid(hub)
        if route is None or node.address is None:
            return
        cost = self._routes.cost(route)
        if peer.given and node.now < peer.given_at + WAY_BACK_HOLDS_S:
            link, hops, given_cost = peer.given
            margin = self._routes.margin(cost, self._routes.etx(route), route.hops)
            if (link, hops) == (route.link, route.hops) and abs(cost - given_cost) <= margin:
                return
        peer.given, peer.given_at = (route.link, route.hops, cost), node.now
        self._own.advance()
        self._rrep.send(node.address, hub)
