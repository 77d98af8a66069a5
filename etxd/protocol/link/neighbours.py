"""The neighbour table. It asks the judge about each link, and tells the layers above of changes.

It is apart from the route table: hearing a neighbour does not make the direct link the route.
"""

from collections.abc import Iterator

from etxd.protocol.addresses import Link
from etxd.protocol.events import (
    Cause,
    Fault,
    LinkDegraded,
    LinkSuspected,
    NeighbourLost,
    NeighbourUp,
)
from etxd.protocol.limits import Recent
from etxd.protocol.link.clock import NeighbourClock
from etxd.protocol.link.judges import RfcJudge
from etxd.protocol.link.neighbour import LinkState, Neighbour
from etxd.protocol.link.window import JITTER, Window
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, UNIT
from etxd.protocol.policy import IN_USE_S
from etxd.protocol.signals import Signal

FORGET_AFTER_PROBES = 45
WORSE = 1.25  # a link this much dearer than it lately was is news to its routes
EVICTABLE_ETX = 2 * UNIT
PROVING_PROBES = 5  # in a row, before a newcomer may displace a poor neighbour
MAX_NEWCOMERS = 256


class Neighbours:
    def __init__(self, node: LocalNode, judge: RfcJudge) -> None:
        self._node = node
        self.judge = judge
        self._table: dict[Link, Neighbour] = {}
        self._newcomers: Recent[Link, int] = Recent(MAX_NEWCOMERS)
        self.get = self._table.get
        self.came_up: Signal[[Link]] = Signal()
        self.suspected: Signal[[Link]] = Signal()
        self.cleared: Signal[[Link]] = Signal()
        self.worsened: Signal[[Link]] = Signal()
        self.went_down: Signal[[Link, Cause]] = Signal()
        self.used: Signal[[Neighbour, float]] = Signal()  # with packets a second

    def __iter__(self) -> Iterator[Neighbour]:
        return iter(list(self._table.values()))

    def add(self, link: Link) -> Neighbour | None:
        """None if the table is full of neighbours that have a better claim."""
        node = self._node
        if len(self._table) >= node.policy.settings.max_neighbors and not self._evict_for(link):
            node.drop(link.address, Fault.TABLE_FULL, "neighbours")
            return None
        self._table[link] = self.make(link)
        return self._table[link]

    def make(self, link: Link) -> Neighbour:
        node, now = self._node, self._node.now
        return Neighbour(
            link, node.interfaces[link.interface], now, now, Window(now), NeighbourClock(node)
        )

    def put(self, neighbour: Neighbour) -> None:
        """One from the run before."""
        self._table[neighbour.link] = neighbour
        self.review(neighbour)

    def remove(self, neighbour: Neighbour, cause: Cause) -> None:
        self._move(neighbour, LinkState.DOWN, INFINITY, cause)
        neighbour.timer.cancel()
        del self._table[neighbour.link]

    def interfaces_changed(self, kept: set[str]) -> None:
        for neighbour in self:
            if neighbour.link.interface in kept:
                neighbour.interface = self._node.interfaces[neighbour.link.interface]
            else:
                self.remove(neighbour, Cause.INTERFACE)

    def heard(self, neighbour: Neighbour) -> None:
        neighbour.heard_at = self._node.now
        if neighbour.state is not LinkState.UP:
            self.review(neighbour)

    def use(self, link: Link, packets: float = 0) -> None:
        """Data goes over the link, so many packets a second."""
        if (neighbour := self._table.get(link)) and neighbour.up:
            neighbour.used_until = self._node.now + IN_USE_S
            self.used(neighbour, packets)

    def users(self) -> list[Link]:
        """The neighbours that say that they send data through this node."""
        return [link for link, each in self._table.items() if self._node.now < each.user_until]

    def review(self, neighbour: Neighbour, *, changed: bool = False) -> None:
        """After any news of the link. `changed`: the estimator has found it changed."""
        node, link = self._node, neighbour.link
        state, etx, until = self.judge.judge(neighbour)
        if state is not neighbour.state:
            self._move(neighbour, state, etx, self._cause(neighbour))
        neighbour.etx, neighbour.best_etx = etx, min(neighbour.best_etx, etx)
        if etx > WORSE * neighbour.best_etx and state is LinkState.UP:
            neighbour.best_etx = etx
            if changed:
                node.emit(LinkDegraded(link, etx))
            self.worsened(link)
        due = min(until, self._forget_at(neighbour))
        neighbour.timer = node.timers.by(neighbour.timer, due, lambda: self._time_out(neighbour))

    def excuse_silence(self, stalled_s: float) -> None:
        """This node heard nothing for so long, through no fault of its links."""
        for neighbour in self._table.values():
            neighbour.heard_at += stalled_s
            neighbour.window.probed_at += stalled_s
            neighbour.window.last_id = None

    def _move(self, neighbour: Neighbour, state: LinkState, etx: int, cause: Cause) -> None:
        was_up, link, emit = neighbour.up, neighbour.link, self._node.emit
        neighbour.state, neighbour.up, neighbour.etx = state, state is not LinkState.DOWN, etx
        if was_up and not neighbour.up:
            neighbour.best_etx = INFINITY
            emit(NeighbourLost(link, cause))
            self.went_down(link, cause)
        elif neighbour.up and not was_up:
            emit(NeighbourUp(link))
            self.came_up(link)
        elif state is LinkState.UP:
            self.cleared(link)
        if state is LinkState.SUSPECT:
            emit(LinkSuspected(link))
            self.suspected(link)

    def _cause(self, neighbour: Neighbour) -> Cause:
        if neighbour.doubt.checks or neighbour.doubt.frames:
            return Cause.UNANSWERED
        return Cause.ONE_WAY if neighbour.heard_at == self._node.now else Cause.SILENT

    def _forget_at(self, neighbour: Neighbour) -> float:
        return neighbour.heard_at + FORGET_AFTER_PROBES * neighbour.window.interval_s

    def _time_out(self, neighbour: Neighbour) -> None:
        if self._node.now >= self._forget_at(neighbour):
            self.remove(neighbour, Cause.SILENT)
        else:
            self.review(neighbour)

    def _evict_for(self, link: Link) -> bool:
        """Make room at the cost of a link that is down or poor; never one in use."""
        now = self._node.now
        run = (self._newcomers.get(link, now) or 0) + 1
        interval_s = self._node.policy.settings.probe_interval
        self._newcomers.put(link, run, now, (1 + 5 * JITTER) * interval_s)
        spare = [each for each in self._table.values() if now >= each.used_until]
        victim = next((each for each in spare if not each.up), None)
        if victim is None and run >= PROVING_PROBES:
            lossy = (each for each in spare if each.etx > EVICTABLE_ETX)
            victim = max(lossy, key=lambda each: each.etx, default=None)
        if victim:
            self.remove(victim, Cause.EVICTED)
        return victim is not None
