"""What makes ETX a cost of time: a link's airtime against the mesh's fastest, and its delay.

With the fastest link as the unit, the cost is plain ETX wherever all rates are equal or unknown.
Word of that link spreads as a distance vector does, and dies out by counting up to the diameter.
"""

from collections.abc import Iterator
from math import inf

from etxd.protocol.addresses import Interface, Link
from etxd.protocol.link.clock import SHORT_TRIP_S
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.node import LocalNode
from etxd.protocol.wire.extensions import Extension, Fastest, Features, find
from etxd.protocol.wire.messages import Message

MOST_SLOWNESS = 32.0  # so that a long path of the slowest links still fits the ETX field
EQUAL = 1.02
# Rate control knows nothing of a link before data has used it, so the signal stands in. 802.11's
# rates fall about tenfold, and evenly, between these two.
STRONG_DBM, WEAK_DBM, WEAK_SPEED = -68.0, -90.0, 0.1
# A tunnel's round trip costs a clean hop for each 100 ms. A radio's is all queue, and is free.
DELAY_PER_HOP_S, MOST_DELAY_HOPS = 0.1, 8.0


class Airtime:
    def __init__(self, node: LocalNode, neighbours: Neighbours) -> None:
        self._node = node
        self._neighbours = neighbours
        self._heard: dict[Link, Fastest] = {}
        self._least_s = inf

    def slowness(self, neighbour: Neighbour) -> float:
        if neighbour.airtime_s is None:
            return _guess_slowness(neighbour.mean_dbm)
        self._least_s = min(self._least_s, neighbour.airtime_s)
        slowness = neighbour.airtime_s / self._least_s
        return min(slowness, MOST_SLOWNESS) if slowness > EQUAL else 1.0

    def delay_hops(self, neighbour: Neighbour) -> float:
        delay_s = neighbour.clock.delay_s
        if delay_s is None or delay_s < SHORT_TRIP_S or neighbour.interface.retries:
            return 0.0
        return min((delay_s - SHORT_TRIP_S) / DELAY_PER_HOP_S, MOST_DELAY_HOPS)

    def for_probe(self, interface: Interface, full: bool) -> Iterator[Extension]:
        if not full:
            return
        known = [(each.airtime_us, each.hops + 1) for each in self._heard.values()]
        known += [(round(1e6 * n.airtime_s), 0) for n in self._neighbours if n.up and n.airtime_s]
        fastest = Fastest(*min(known)) if known else None
        self._least_s = fastest.airtime_us / 1e6 if fastest else inf
        if fastest:
            yield fastest

    def probe_heard(self, probe: Message, neighbour: Neighbour) -> None:
        if find(probe.extensions, Features):
            self.forget(neighbour.link)
            fastest, diameter = find(probe.extensions, Fastest), self._node.policy.net_diameter
            if fastest and fastest.airtime_us and fastest.hops < diameter - 1 and neighbour.up:
                self._heard[neighbour.link] = fastest
                self._least_s = min(self._least_s, fastest.airtime_us / 1e6)

    def forget(self, link: Link) -> None:
        self._heard.pop(link, None)


def _guess_slowness(signal_dbm: float | None) -> float:
    if signal_dbm is None:
        return 1.0
    weakness = min(max((STRONG_DBM - signal_dbm) / (STRONG_DBM - WEAK_DBM), 0), 1)
    return 1 / (1 - weakness * (1 - WEAK_SPEED))
