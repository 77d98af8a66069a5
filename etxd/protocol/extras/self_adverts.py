"""A node in demand advertises itself: one flood of its own replaces one from each of its peers.

The advert is a RREQ for its own originator, which draws no RREP.
"""

from collections.abc import Iterable
from math import ceil, inf

from etxd.protocol.addresses import Address
from etxd.protocol.aodv.entries import RreqEntry
from etxd.protocol.aodv.queue import RreqQueue, Wanted
from etxd.protocol.events import Advertised
from etxd.protocol.extras.floods import ASKERS
from etxd.protocol.extras.renewal import FIRST_RENEWAL_S, LASTING_REPORTS
from etxd.protocol.limits import Trickle
from etxd.protocol.node import LocalNode
from etxd.protocol.policy import IN_USE_S
from etxd.protocol.table.adverts import EtxdAdverts
from etxd.protocol.timers import IDLE

MANY_PEERS = 3
ASKER_MEMORY_S = 60.0
LEAST_GAP_S = 0.5


class SelfAdverts:
    def __init__(self, node: LocalNode, adverts: EtxdAdverts, queue: RreqQueue) -> None:
        self._node = node
        self._adverts = adverts
        self._queue = queue
        self._peers: dict[Address, tuple[float, float]] = {}  # since when each sends, and till when
        self._askers: dict[Address, float] = {}  # since this node's last flood
        self._flooded_at = -inf
        self._trickle = Trickle(-inf, FIRST_RENEWAL_S / 2)
        self._timer = IDLE

    def note_peers(self, received_from: Iterable[Address]) -> None:
        """The nodes whose traffic has ended here since the last report."""
        node, now = self._node, self._node.now
        peers = {peer: span for peer, span in self._peers.items() if now < span[1]}
        for peer in received_from:
            peers[peer] = (peers.get(peer, (now,))[0], now + IN_USE_S)
        self._peers = peers
        lasting = sum(
            until - since > IN_USE_S + LASTING_REPORTS - 1.5 for since, until in peers.values()
        )
        if lasting >= MANY_PEERS and now >= self._trickle.due_at():
            self._trickle.done(now, node.policy.settings.renewal_interval, node.random)
            self._advertise()
        elif lasting < MANY_PEERS and now > self._flooded_at + FIRST_RENEWAL_S:
            self._adverts.period_s = 0
            self._trickle.reset()

    def request_handled(self, entry: RreqEntry) -> None:
        node = self._node
        asks = entry.attempt and not entry.is_local and not (entry.targets and self._peers)
        if asks and node.addresses.intersection(entry.own_destinations):
            recent = {a: at for a, at in self._askers.items() if node.now < at + ASKER_MEMORY_S}
            self._askers = recent | {entry.request.originator: node.now}
            if len(self._askers) >= ASKERS:
                due = max(self._flooded_at + LEAST_GAP_S, node.now)
                self._timer = node.timers.by(self._timer, due, self._advertise)

    def request_sent(self, wanted: Wanted) -> None:
        """Any RREQ that goes everywhere does an advert's job for those who asked."""
        if wanted.ttl == self._node.policy.net_diameter and not wanted.to_beat:
            self._askers = {}

    def _advertise(self) -> None:
        node, self._flooded_at = self._node, self._node.now
        self._adverts.period_s = min(ceil(max(self._trickle.interval_s, FIRST_RENEWAL_S)), 255)
        if node.address is not None:
            node.emit(Advertised())
            self._queue.add(Wanted(node.address, ttl=node.policy.net_diameter))
