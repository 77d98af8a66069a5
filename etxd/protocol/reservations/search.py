"""The search for a reservation's path. It installs nothing, so it needs no rule against loops."""

from dataclasses import dataclass, replace

from etxd.protocol.addresses import Address, Link
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY
from etxd.protocol.reservations.ledger import Ledger
from etxd.protocol.reservations.model import Terms
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.reservations import PathSearch

MAX_LINKS = 64
MAX_SEARCHES = 1024
MEMORY_S = 10.0
MAX_PASSES = 8  # of one search, each time with a better path
HOLD_S = 0.01  # so that copies which arrive together go on as one
MAX_UNICASTS = 8  # more neighbours than this share broadcasts, which may be lost
BROADCASTS = 2


def rank(search: PathSearch) -> tuple[int, int, int]:
    """Less is better: the cheapest path with room, or else the one that comes closest."""
    short_kbit = max(search.rate_kbit - search.refusal.room_kbit, 1) if search.refusal else 0
    return short_kbit, search.cost, len(search.path)


@dataclass(slots=True)
class _Best:
    search: PathSearch
    passes: int = 0
    timer: Timer = IDLE


class PathSearches:
    def __init__(
        self,
        node: LocalNode,
        outbox: Outbox,
        neighbours: Neighbours,
        unicast: Unicast,
        ledger: Ledger,
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._neighbours = neighbours
        self._unicast = unicast
        self._ledger = ledger
        self.found: Signal[[PathSearch]] = Signal()  # at the source
        self._best: Recent[tuple[Address, int], _Best] = Recent(MAX_SEARCHES)

    def flood(self, search: PathSearch) -> None:
        """The receiver adds the link, since a broadcast cannot name its far end."""
        passed = {address for ends in search.path for address in ends}
        onward = [e.link for e in self._neighbours if e.up and e.link.address not in passed]
        for name in self._node.interfaces:
            links = [link for link in onward if link.interface == name]
            if len(links) <= MAX_UNICASTS:
                for link in links:
                    self._unicast.send(search, link)
            else:
                for _ in range(BROADCASTS):
                    self._outbox.broadcast(search, (name,))

    def consider(self, search: PathSearch, link: Link) -> None:
        node, key = self._node, (search.source, search.round)
        passed = {search.source, *(address for ends in search.path for address in ends)}
        if passed & node.addresses or len(search.path) + 1 >= MAX_LINKS:
            return
        longer = self._extended(search, link)
        if longer is None:
            return
        best = self._best.get(key, node.now)
        if best is None:
            if not node.allow_new_route(link, active=False):
                return
            best = _Best(longer)
            self._best.put(key, best, node.now, MEMORY_S)
        elif rank(longer) >= rank(best.search):
            return
        best.search = longer
        if not best.timer.pending and best.passes < MAX_PASSES:
            delay_s = HOLD_S * node.random.uniform(0.5, 1)
            best.timer = node.after(delay_s, lambda: self._pass_on(best))

    def _extended(self, search: PathSearch, link: Link) -> PathSearch | None:
        ends = (link.address, self._node.interfaces[link.interface].address)
        search = replace(search, path=(*search.path, ends))
        cost = search.cost + self._ledger.cost(link, search.flow)
        if cost >= INFINITY:
            return None
        terms, ways = Terms.of(search), (False, True) if search.both_ways else (False,)
        here = (self._ledger.objection(link, terms, leaving=leaving) for leaving in ways)
        refusals = filter(None, (search.refusal, *here))
        narrowest = min(refusals, key=lambda refusal: refusal.room_kbit, default=None)
        return replace(search, cost=cost).refused(narrowest)

    def _pass_on(self, best: _Best) -> None:
        best.passes += 1
        if best.search.destination in self._node.addresses:
            self.send_back(replace(best.search, reply=True), len(best.search.path))
        else:
            self.flood(best.search)

    def send_back(self, reply: PathSearch, position: int) -> None:
        if position == 0:
            self.found(reply)
            return
        near, far = reply.path[position - 1]
        if link := self._ledger.link_between(far, near, reply.flow):
            self._unicast.send(reply, link)
