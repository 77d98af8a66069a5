"""Whether this node or those round it are moving, which makes a lost frame likelier to be news.

The sign of it is strangers who come into range. Load can hide a neighbour, but it makes no new one.
"""

from math import exp

from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import PROBE_WINDOW

ARRIVED = 4  # probes of the last ten; a neighbour at the edge of range comes and goes with fewer
EACH, MOST, MEMORY_S = 0.7, 2.0, 60.0


class Motion:
    def __init__(self, node: LocalNode) -> None:
        self._node = node
        self._arrivals, self._at = 0.0, node.now

    @property
    def level(self) -> float:
        """From 0 to 1."""
        return min(self._recent, 1.0)

    def probe_heard(self, neighbour: Neighbour) -> None:
        node, window = self._node, neighbour.window
        if neighbour.is_stranger and sum(window.slots) >= ARRIVED:
            neighbour.is_stranger = False
            if neighbour.since > node.started_at + PROBE_WINDOW * window.interval_s:
                self._arrivals, self._at = min(self._recent + EACH, MOST), node.now

    @property
    def _recent(self) -> float:
        return self._arrivals and self._arrivals * exp((self._at - self._node.now) / MEMORY_S)
