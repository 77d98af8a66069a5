"""Each link's delivery both ways, from what its two ends say in their probes."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from etxd.capture.analysis.links.probes import ROW_BYTES, UNKNOWN, Direction, ProbeTable
from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.packets import FrameRef, Packet
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import INFINITY, PROBE_WINDOW, link_etx
from etxd.protocol.wire.messages import Check, Probe

MAX_LINKS = 5000
MAX_HISTORY_BYTES = 20_000_000  # over all links
_MEAN_STEPS = 16
_SILENCES_KEPT = 32
_TARGETS_KEPT = 100


class Sample(NamedTuple):
    """Probes delivered out of ten, from a link's lower address to its higher and back."""

    time_s: float
    forward: int | None
    reverse: int | None

    @property
    def etx(self) -> int | None:
        """None if it is not known."""
        return _ETX_OF_COUNTS[
            UNKNOWN if self.forward is None else self.forward,
            UNKNOWN if self.reverse is None else self.reverse,
        ]


def _etx(forward: float | None, reverse: float | None) -> int | None:
    if forward == 0 or reverse == 0:
        return link_etx(0, 0)
    return None if forward is None or reverse is None else link_etx(forward, reverse)


# The ETX for each pair of counts, as a link's history stores them.
_COUNTS = {**{count: count / PROBE_WINDOW for count in range(PROBE_WINDOW + 1)}, UNKNOWN: None}
_KNOWN = {count: None if share is None else count for count, share in _COUNTS.items()}
_ETX_OF_COUNTS = {(a, b): _etx(_COUNTS[a], _COUNTS[b]) for a in _COUNTS for b in _COUNTS}


@dataclass(slots=True)
class Silence:
    """A time in which one end said that its checks went unanswered."""

    checker: Address
    frame: FrameRef
    since_s: float
    until_s: float


class Link:
    """`ends` is in address order, and forward is from the first to the second."""

    def __init__(
        self, ends: tuple[Address, Address], forward: Direction, reverse: Direction
    ) -> None:
        self.ends, self.forward, self.reverse = ends, forward, reverse
        self.silences: list[Silence] = []  # the latest few

    @property
    def etx(self) -> int | None:
        return _etx(self.forward.delivery, self.reverse.delivery)

    @property
    def reported_until_s(self) -> float:
        return max(self.forward.stale_s, self.reverse.stale_s)

    @property
    def last_up_s(self) -> float:
        """When either end last said that it hears the other."""
        return max(self.forward.last_up_s, self.reverse.last_up_s)

    @property
    def both_up_s(self) -> float:
        """When it last worked both ways, by the ends that were captured."""
        return min(
            (w.last_up_s for w in (self.forward, self.reverse) if w.frame), default=-math.inf
        )

    def towards(self, node: Address) -> Direction:
        return self.forward if node == self.ends[1] else self.reverse

    def steady_delivery_to(self, node: Address) -> float | None:
        """None unless the link has been up for long."""
        way = self.towards(node)
        return way.delivery if way.steady_reports > PROBE_WINDOW else None

    def latest_count_at(self, node: Address) -> int | None:
        count = self.towards(node).count
        return None if count == UNKNOWN else count

    def count_at(self, node: Address, time_s: float) -> int | None:
        sample = self.at(time_s)
        return sample.forward if node == self.ends[1] else sample.reverse

    def said_s(self, node: Address) -> float:
        """When this end last reported on the link."""
        return self.towards(node).said_s

    def last_reports(self) -> tuple[FrameRef, ...]:
        return tuple(way.frame for way in (self.forward, self.reverse) if way.frame)

    def mean_deliveries(
        self, sender: Address, first_s: float, last_s: float
    ) -> tuple[float, float] | None:
        """From the sender and back to it, over that time. None unless both ends reported."""
        last_s = min(last_s, self.forward.said_s, self.reverse.said_s)
        if last_s < first_s:
            return None
        times_s = (last_s - (last_s - first_s) * step / _MEAN_STEPS for step in range(_MEAN_STEPS))
        known = [s for s in map(self.at, times_s) if None not in s]
        if not known:
            return None
        forward = sum(s.forward or 0 for s in known) / len(known) / PROBE_WINDOW
        reverse = sum(s.reverse or 0 for s in known) / len(known) / PROBE_WINDOW
        return (forward, reverse) if sender == self.ends[0] else (reverse, forward)

    def samples(self) -> Iterator[Sample]:
        """One for each change."""
        before = UNKNOWN, UNKNOWN
        times_s = {*self.forward.changes_s(self.reverse), *self.reverse.changes_s(self.forward)}
        for time_s in sorted(times_s):
            if (counts := self._counts(time_s)) != before:
                yield Sample(time_s, _KNOWN[counts[0]], _KNOWN[counts[1]])
            before = counts

    def at(self, time_s: float) -> Sample:
        forward, reverse = self._counts(time_s)
        return Sample(time_s, _KNOWN[forward], _KNOWN[reverse])

    def _counts(self, time_s: float) -> tuple[int, int]:
        """One end's count lapses when the other speaks after it has gone stale."""
        forward, reverse = self.forward, self.reverse
        ours, theirs = forward.table, reverse.table
        if time_s > ours.last_stale_s and time_s > theirs.last_stale_s:
            return UNKNOWN, UNKNOWN
        row, back_row = (
            bisect_right(ours.times_s, time_s) - 1,
            bisect_right(theirs.times_s, time_s) - 1,
        )
        return (
            forward.count_in(row, theirs.times_s[back_row] if back_row >= 0 else -math.inf),
            reverse.count_in(back_row, ours.times_s[row] if row >= 0 else -math.inf),
        )

    def silence_at(self, time_s: float) -> Silence | None:
        for silence in reversed(self.silences):
            if silence.since_s <= time_s:
                return silence if time_s <= silence.until_s else None
        return None

    def cost(self, time_s: float) -> int | None:
        """Checks find a break long before the probes do."""
        if self.silences and self.silence_at(time_s):
            return INFINITY
        return _ETX_OF_COUNTS[self._counts(time_s)]


_NO_LINKS: dict[Address, Link] = {}


class Links:
    def __init__(self) -> None:
        self._links: dict[tuple[Address, Address], Link] = {}
        self._of: defaultdict[Address, dict[Address, Link]] = defaultdict(dict)
        self._tables: defaultdict[Address, ProbeTable] = defaultdict(ProbeTable)
        self._room_bytes = MAX_HISTORY_BYTES
        self.overflowed = False
        self._components: dict[tuple[Address, int], set[Address]] = {}
        self._hops: Recent[Address, dict[Address, int]] = Recent(_TARGETS_KEPT)

    def __iter__(self) -> Iterator[Link]:
        return (self._links[ends] for ends in sorted(self._links))

    def __len__(self) -> int:
        return len(self._links)

    def of(self, node: Address) -> dict[Address, Link]:
        return self._of.get(node, _NO_LINKS)

    def etx(self, node: Address, other: Address, time_s: float) -> int | None:
        link = self.of(node).get(other)
        return link.cost(time_s) if link else None

    def all_report(self, nodes: Iterable[Address], time_s: float) -> bool:
        """Whether each one's probes were captured at that time, so that all its links are known."""
        return all(
            any(link.towards(node).stale_s >= time_s for link in self.of(node).values())
            for node in nodes
        )

    def component(self, node: Address, time_s: float) -> set[Address]:
        """The nodes joined to this one by links that were up lately. For use at the end."""
        second = int(time_s)
        if (node, second) not in self._components:
            reached, waiting = {node}, [node]
            while waiting:
                for other, link in self.of(waiting.pop()).items():
                    if other not in reached and link.both_up_s >= second - PROBE_WINDOW / 2:
                        reached.add(other)
                        waiting.append(other)
            self._components |= {(each, second): reached for each in reached}
        return self._components[node, second]

    def hops_to(self, target: Address) -> dict[Address, int]:
        """The fewest from each node, over links that ever existed. For use at the end."""
        if target not in self._hops:
            hops, reached = {target: 0}, [target]
            for node in reached:
                further = [other for other in self.of(node) if other not in hops]
                hops |= dict.fromkeys(further, hops[node] + 1)
                reached += further
            self._hops.store(target, hops)
        return self._hops[target]

    def join(self, node: Address, other: Address) -> None:
        """Note that two nodes are neighbours, whatever is known of the link's quality."""
        if other in self._of.get(node, _NO_LINKS) or node == other:
            return
        if len(self._links) == MAX_LINKS:
            self.overflowed = True
            return
        low, high = min(node, other), max(node, other)
        ways = self._tables[high].add_neighbour(low), self._tables[low].add_neighbour(high)
        link = Link((low, high), *ways)
        self._links[low, high] = self._of[node][other] = self._of[other][node] = link

    def add_check(self, packet: Packet, check: Check) -> None:
        link, now_s = self.of(packet.source).get(packet.destination), packet.time_s
        if link is None:
            return
        silence = link.silence_at(now_s) if link.silences else None
        if check.unanswered and silence is None:
            silence = Silence(packet.source, packet.frame, now_s, now_s + PROBE_WINDOW)
            link.silences = [*link.silences[-_SILENCES_KEPT:], silence]
        elif silence and check.unanswered:
            silence.until_s = now_s + PROBE_WINDOW
        elif silence and silence.checker == packet.source and not check.reply:
            silence.until_s = now_s

    def add_probe(self, packet: Packet, probe: Probe, interval_s: float) -> None:
        table = self._tables.get(packet.source)
        if table is None:
            for neighbour, _ in probe.neighbours:
                self.join(packet.source, neighbour)
            if (table := self._tables.get(packet.source)) is None:
                return
        table.add(packet, len(probe.neighbours), interval_s, self.join)
        self._room_bytes -= ROW_BYTES + len(table.directions)
        if self._room_bytes < 0:
            self.read()
            for each in self._tables.values():
                each.thin()
            size = sum(each.size for each in self._tables.values())
            self._room_bytes = max(MAX_HISTORY_BYTES - size, MAX_HISTORY_BYTES // 4)

    def read(self) -> None:
        """Before this, all that can be asked of a link is its cost or counts at some time."""
        for table in self._tables.values():
            table.fill_columns()
            for direction in table.directions.values():
                direction.read()
