"""The search for a reservation's path. It installs nothing, so it needs no rule against loops."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

from etxd.protocol.addresses import Address, Link
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY
from etxd.protocol.reservations.paths import MAX_LINKS, Paths, terms_of
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import find
from etxd.protocol.wire.reservations import PathSearch, Refusal

MAX_SEARCHES = 1024
MEMORY_S = 10.0
MAX_PASSES = 8  # of one search, each time with a better path
HOLD_S = 0.01  # so that copies which arrive together go on as one
MAX_UNICASTS = 8  # more neighbours than this share broadcasts, which may be lost
BROADCASTS = 2

Rank: TypeAlias = tuple[int, int, int]


def rank(search: PathSearch) -> Rank:
    """Less is better: the cheapest path with room, or else the one that comes closest."""
    refusal = find(search.extensions, Refusal)
    short_kbit = max(search.rate_kbit - refusal.room_kbit, 1) if refusal else 0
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
        paths: Paths,
        found: Callable[[PathSearch], None],
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._neighbours = neighbours
        self._unicast = unicast
        self._paths = paths
        self._found = found
        self._best: Recent[tuple[Address, int], _Best] = Recent(MAX_SEARCHES)

    def flood(self, search: PathSearch) -> None:
        """The receiver adds the link, since a broadcast cannot name its far end."""
        node = self._node
        passed = {address for ends in search.path for address in ends}
        for name, interface in node.interfaces.items():
            links = [
                each.link
                for each in self._neighbours
                if each.up and each.link.interface == name and each.link.address not in passed
            ]
            if len(links) <= MAX_UNICASTS:
                for link in links:
                    self._unicast.send(search, link)
            else:
                for _ in range(BROADCASTS):
                    self._outbox.broadcast(search, (interface.name,))

    def receive(self, search: PathSearch, link: Link) -> None:
        refusal = find(search.extensions, Refusal)
        search = replace(search, extensions=(refusal,) if refusal else ())
        if not search.reply:
            self._consider(search, link)
        elif (position := self._paths.position(search, link)) is not None:
            self._send_back(search, position)

    def _consider(self, search: PathSearch, link: Link) -> None:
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
        terms = terms_of(search)
        cost = search.cost + self._paths.cost(link, terms)
        if cost >= INFINITY:
            return None
        shortages = [find(search.extensions, Refusal)]
        shortages.append(self._paths.shortage(link, terms, leaving=False))
        if search.both_ways:
            shortages.append(self._paths.shortage(link, terms, leaving=True))
        narrowest = sorted(filter(None, shortages), key=lambda refusal: refusal.room_kbit)[:1]
        return replace(search, cost=cost, extensions=tuple(narrowest))

    def _pass_on(self, best: _Best) -> None:
        best.passes += 1
        if best.search.destination in self._node.addresses:
            self._send_back(replace(best.search, reply=True), len(best.search.path))
        else:
            self.flood(best.search)

    def _send_back(self, reply: PathSearch, position: int) -> None:
        if position == 0:
            self._found(reply)
        elif link := self._paths.backward(reply.path, position, terms_of(reply)):
            self._unicast.send(reply, link)
