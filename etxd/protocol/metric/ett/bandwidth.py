"""Each link's bandwidth, which both ends work out from the same two reports."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from math import inf

from etxd.protocol.addresses import Address, Link
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.metric.ett.capacity import TRAIN_BYTES, TRAIN_LENGTH, Capacity
from etxd.protocol.metric.ett.load import Load, counted_kbit
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import lead, successor
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.bandwidth import Bandwidth, Train, as_kbit

ASSUMED_KBIT = 1000  # until either end has a figure: 802.11's lowest rate
REPEAT_S = 60.0  # for a report that has not changed, and between trains
BUSY_REPEAT_S = 5.0  # for one that names a load
STALE_LOAD_S = 3 * BUSY_REPEAT_S
NEWS_SHARE = 0.02  # of the capacity; a smaller change waits for the next repeat
FIRST_TRAINS = 3
TRAIN_GAP_S = 0.5
EAGER_TRAINS = 10  # after so many requests in a row, a link that loses them is asked seldom
ANSWER_RATE = 2.0  # a second for each link: trains, and reports on request

_NOTHING = Bandwidth(serial=0, capacity_kbit=0)


@dataclass(slots=True)
class _LinkState:
    capacity: Capacity = field(default_factory=Capacity)
    load: Load = field(default_factory=Load)
    ours: Bandwidth = _NOTHING  # as last sent
    theirs: Bandwidth = _NOTHING
    sent_at: float = -inf
    heard_at: float = -inf
    train_asked_at: float = -inf
    eager_trains: int = 0


class LinkBandwidths:
    def __init__(
        self, node: LocalNode, outbox: Outbox, neighbours: Neighbours, unicast: Unicast
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._neighbours = neighbours
        self._unicast = unicast
        self.configured: Mapping[Address, int] = {}  # bit/s, by neighbour
        self._states: dict[Link, _LinkState] = {}
        self._serial = node.random.getrandbits(32)

    def capacity_kbit(self, link: Link) -> int:
        """The lesser of the two ends' figures."""
        state = self._states.get(link)
        figures = (state.ours.capacity_kbit, state.theirs.capacity_kbit) if state else ()
        return min(filter(None, figures), default=ASSUMED_KBIT)

    def shares_air(self, link: Link) -> bool:
        """Its capacity is that of a radio's whole channel. A configured one is the link's own."""
        state = self._states.get(link)
        return bool(state and state.capacity.radio_bps and not self._configured_bps(link))

    def load_kbit(self, link: Link, ends: Collection[Address]) -> tuple[int, int]:
        """Unreserved traffic out and in, as it counts against a route between `ends`."""
        state = self._states.get(link)
        if state is None:
            return 0, 0
        fresh = self._node.now < state.heard_at + STALE_LOAD_S
        return counted_kbit(state.ours, ends), counted_kbit(state.theirs, ends) if fresh else 0

    def forget(self, link: Link) -> None:
        self._states.pop(link, None)

    def review(self, neighbour: Neighbour, *, asked: bool = False) -> None:
        """Send a report if there is news, or something is wanted of the neighbour."""
        node, link = self._node, neighbour.link
        if not neighbour.up:
            return
        state = self._state(link)
        other_kbit, loads = state.load.figures(node.now)
        report = Bandwidth(
            answer_wanted=state.theirs is _NOTHING,
            train_wanted=self._wants_train(link, state),
            serial=self._serial,
            capacity_kbit=self._own_kbit(link, state),
            other_kbit=other_kbit,
            loads=loads,
        )
        repeat_s = BUSY_REPEAT_S if state.ours.loads or state.ours.other_kbit else REPEAT_S
        due = node.now >= state.sent_at + repeat_s
        wants = report.answer_wanted or report.train_wanted
        if asked or due or wants or _differ(report, state.ours, self.capacity_kbit(link)):
            self._serial = successor(self._serial)
            state.ours, state.sent_at = report, node.now
            self._unicast.send(report, link)

    def record_load(self, elapsed_s: float, sent: Mapping[Link, Mapping[Address, int]]) -> None:
        for neighbour in self._neighbours:
            if state := self._states.get(neighbour.link):
                state.load.record(self._node.now, elapsed_s, sent.get(neighbour.link, {}))
                self.review(neighbour)

    def record_bit_rate(self, link: Link, bit_rate_bps: int) -> None:
        if state := self._states.get(link):
            state.capacity.record_bit_rate(bit_rate_bps)

    def receive_report(self, report: Bandwidth, neighbour: Neighbour) -> None:
        node, link = self._node, neighbour.link
        if not neighbour.up:
            return
        state = self._state(link)
        newer = state.theirs is _NOTHING or lead(report.serial, state.theirs.serial) > 0
        if not newer and not report.answer_wanted:  # which a restarted neighbour would set
            return
        state.theirs, state.heard_at = replace(report, extensions=()), node.now
        if report.answer_wanted and self._may("report", link):
            self.review(neighbour, asked=True)
        if report.train_wanted and self._may("train", link):
            train_id = node.random.getrandbits(8)
            for position in range(TRAIN_LENGTH):
                train = Train(train_id=train_id, position=position, size=TRAIN_BYTES)
                self._outbox.unicast(train, link, size=TRAIN_BYTES)

    def receive_train(self, train: Train, neighbour: Neighbour, arrived_at: float) -> None:
        if state := self._states.get(neighbour.link):
            state.capacity.record_train(train, arrived_at)
            if train.position == TRAIN_LENGTH - 1:
                self.review(neighbour)

    def _state(self, link: Link) -> _LinkState:
        return self._states.get(link) or self._states.setdefault(link, _LinkState())

    def _may(self, what: str, link: Link) -> bool:
        node = self._node
        return node.buckets.allow((what, link), node.now, ANSWER_RATE)

    def _configured_bps(self, link: Link) -> int | None:
        neighbour = self._neighbours.get(link)
        interface_bps = neighbour.interface.capacity_bps if neighbour else None
        return self.configured.get(link.address) or interface_bps

    def _given_bps(self, link: Link, state: _LinkState) -> float | None:
        return self._configured_bps(link) or state.capacity.radio_bps

    def _own_kbit(self, link: Link, state: _LinkState) -> int:
        capacity_bps = self._given_bps(link, state) or state.capacity.measured_bps
        return max(as_kbit(capacity_bps), 1) if capacity_bps else 0

    def _wants_train(self, link: Link, state: _LinkState) -> bool:
        node, capacity = self._node, state.capacity
        if self._given_bps(link, state):
            return False
        unsure = capacity.trains < FIRST_TRAINS or capacity.in_doubt
        eager = unsure and state.eager_trains < EAGER_TRAINS
        gap_s = TRAIN_GAP_S if eager else REPEAT_S
        if node.now < state.train_asked_at + gap_s:
            return False
        state.train_asked_at = node.now
        state.eager_trains = state.eager_trains + 1 if unsure else 0
        return True


def _differ(new: Bandwidth, old: Bandwidth, capacity_kbit: int) -> bool:
    least_kbit = NEWS_SHARE * capacity_kbit
    before = {(address, settled): rate for address, rate, settled in old.loads}
    after = {(address, settled): rate for address, rate, settled in new.loads}
    moved_kbit = sum(abs(after.get(key, 0) - before.get(key, 0)) for key in before | after)
    return (
        abs(new.capacity_kbit - old.capacity_kbit) > NEWS_SHARE * old.capacity_kbit
        or moved_kbit + abs(new.other_kbit - old.other_kbit) > least_kbit
    )
