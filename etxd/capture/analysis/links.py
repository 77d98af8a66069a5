"""Each link's delivery both ways, from what its two ends say in their probes."""

import math
from array import array
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from etxd.capture.analysis.findings import Findings, Trouble
from etxd.capture.reading.packets import FrameRef, Packet
from etxd.protocol.addresses import Address, format_address
from etxd.protocol.numbers import INFINITY, PROBE_WINDOW, link_etx
from etxd.protocol.wire.messages import Check, Probe

MAX_LINKS = 5000
MAX_SAMPLES = 2_000_000  # over all links, at 10 bytes each
_MIN_SAMPLES_OF_A_LINK = 16
_UNKNOWN = 255
_NEVER = math.inf
_MEAN_STEPS = 16
_SILENCES_KEPT = 32
_PROBES_A_FOLD = 20_000

# After a clean break one end may reach zero first, but the other's count then only falls, and is
# zero within a window. So a link is one-way if that count holds up, or outlasts the window.
# A poor link loses a whole window now and then, so one that has worked needs more evidence.
_ONE_WAY_LEAST_COUNT, _ONE_WAY_STEADY_PROBES = 3, 6
_ONE_WAY_IF_NEVER_UP, _ONE_WAY_IF_ONCE_UP = (6, 15), (9, 30)  # the steady count; the long run


class Sample(NamedTuple):
    """Probes delivered out of ten, from a link's lower address to its higher and back."""

    time_s: float
    forward: int | None
    reverse: int | None

    @property
    def etx(self) -> int | None:
        """None if it is not known."""
        return _ETX_OF_COUNTS[
            _UNKNOWN if self.forward is None else self.forward,
            _UNKNOWN if self.reverse is None else self.reverse,
        ]


def _etx(forward: float | None, reverse: float | None) -> int | None:
    if forward == 0 or reverse == 0:
        return link_etx(0, 0)
    return None if forward is None or reverse is None else link_etx(forward, reverse)


# The ETX for each pair of counts, as a link's history stores them.
_COUNTS = {**{count: count / PROBE_WINDOW for count in range(PROBE_WINDOW + 1)}, _UNKNOWN: None}
_ETX_OF_COUNTS = {(a, b): _etx(_COUNTS[a], _COUNTS[b]) for a in _COUNTS for b in _COUNTS}


@dataclass(slots=True)
class _Direction:
    """What one end has said about the probes that reach it."""

    count: int = _UNKNOWN
    sampled: int = _UNKNOWN  # as in the link's last sample
    probe: Packet | None = None  # that said so
    stale_s: float = 0.0
    steady_s: float = _NEVER  # from when its counts go into the mean
    last_up_s: float = -math.inf
    # Its counts since then. The last window's leave the mean again if it goes down, and older
    # ones are added up from time to time.
    latest: bytearray = field(default_factory=bytearray)
    total: int = 0
    folded: int = 0
    unanswered: list[tuple[int, float, FrameRef]] = field(default_factory=list)

    @property
    def said_s(self) -> float:
        return self.probe.time_s if self.probe else 0.0

    @property
    def is_poor(self) -> bool:
        return (self.delivery or 0) < 0.5

    @property
    def reports(self) -> int:
        return self.folded + len(self.latest)

    def fold(self, keep: int) -> None:
        end = max(0, len(self.latest) - keep)
        self.total += sum(self.latest[:end])
        self.folded += end
        del self.latest[:end]

    def go_down(self) -> None:
        self.fold(PROBE_WINDOW)
        self.latest.clear()
        self.steady_s = _NEVER

    @property
    def delivery(self) -> float | None:
        """The mean while it was up, or the last report if it was never up for long."""
        if self.reports:
            return (self.total + sum(self.latest)) / self.reports / PROBE_WINDOW
        return None if self.count == _UNKNOWN else self.count / PROBE_WINDOW


@dataclass(slots=True)
class Silence:
    """A time in which one end said that its checks went unanswered."""

    checker: Address
    frame: FrameRef
    since_s: float
    until_s: float


class Link:
    """`ends` is in address order, and forward is from the first to the second."""

    def __init__(self, ends: tuple[Address, Address]) -> None:
        self.ends = ends
        self.forward, self.reverse = _Direction(), _Direction()
        self._times_s = array("d")
        self._counts = bytearray()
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
            (w.last_up_s for w in (self.forward, self.reverse) if w.probe), default=-math.inf
        )

    def _towards(self, node: Address) -> _Direction:
        return self.forward if node == self.ends[1] else self.reverse

    def delivery_to(self, node: Address) -> float | None:
        return self._towards(node).delivery

    def steady_delivery_to(self, node: Address) -> float | None:
        """None unless the link has been up for long."""
        return self.delivery_to(node) if self._towards(node).reports > PROBE_WINDOW else None

    def latest_count_at(self, node: Address) -> int | None:
        count = self._towards(node).count
        return None if count == _UNKNOWN else count

    def count_at(self, node: Address, time_s: float) -> int | None:
        sample = self.at(time_s)
        return sample.forward if node == self.ends[1] else sample.reverse

    def said_s(self, node: Address) -> float:
        """When this end last reported on the link."""
        return self._towards(node).said_s

    def last_reports(self) -> tuple[FrameRef, ...]:
        return tuple(way.probe.frame for way in (self.forward, self.reverse) if way.probe)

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
        return map(self._sample, range(len(self._times_s)))

    def at(self, time_s: float) -> Sample:
        index = bisect_right(self._times_s, time_s) - 1
        if index < 0 or time_s > self.reported_until_s:
            return Sample(time_s, None, None)
        return self._sample(index)

    def silence_at(self, time_s: float) -> Silence | None:
        for silence in reversed(self.silences):
            if silence.since_s <= time_s:
                return silence if time_s <= silence.until_s else None
        return None

    def cost(self, time_s: float) -> int | None:
        """Checks find a break long before the probes do."""
        if self.silences and self.silence_at(time_s):
            return INFINITY
        at = 2 * bisect_right(self._times_s, time_s)
        if not at or (time_s > self.forward.stale_s and time_s > self.reverse.stale_s):
            return None
        return _ETX_OF_COUNTS[self._counts[at - 2], self._counts[at - 1]]

    def _sample(self, index: int) -> Sample:
        forward, reverse = self._counts[2 * index : 2 * index + 2]
        return Sample(
            self._times_s[index],
            None if forward == _UNKNOWN else forward,
            None if reverse == _UNKNOWN else reverse,
        )

    def take_sample(self, now_s: float, limit: int) -> None:
        """Of what the two directions hold as `sampled`."""
        times_s = self._times_s
        if len(times_s) >= limit:
            times_s = self._times_s = times_s[::2]
            pairs = zip(self._counts[::4], self._counts[1::4], strict=True)
            self._counts = bytearray(count for pair in pairs for count in pair)
        times_s.append(times_s[-1] if times_s and times_s[-1] > now_s else now_s)
        self._counts.append(self.forward.sampled)
        self._counts.append(self.reverse.sampled)


_NO_LINKS: dict[Address, Link] = {}


class _OneWay(NamedTuple):
    time_s: float
    heard: int
    frames: list[FrameRef]
    deaf_way: _Direction


class Links:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._links: dict[tuple[Address, Address], Link] = {}
        self._of: defaultdict[Address, dict[Address, Link]] = defaultdict(dict)
        # By node: each neighbour, the link, and its directions to the node and from it.
        self._sides: defaultdict[Address, list[tuple[Address, Link, _Direction, _Direction]]]
        self._sides = defaultdict(list)
        self._sample_limit = MAX_SAMPLES
        self._probes = 0
        self._one_way: dict[tuple[Address, Address], _OneWay] = {}  # by hearer and deaf end
        self.overflowed = False
        self._components: dict[tuple[Address, int], set[Address]] = {}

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
        return all(any(side[2].stale_s >= time_s for side in self._sides[node]) for node in nodes)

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

    def join(self, node: Address, other: Address) -> None:
        """Note that two nodes are neighbours, whatever is known of the link's quality."""
        if node == other or other in self.of(node):
            return
        if len(self._links) == MAX_LINKS:
            self.overflowed = True
            return
        low, high = min(node, other), max(node, other)
        link = self._links[low, high] = self._of[node][other] = self._of[other][node] = Link(
            (low, high)
        )
        self._sides[low].append((high, link, link.reverse, link.forward))
        self._sides[high].append((low, link, link.forward, link.reverse))
        self._sample_limit = max(_MIN_SAMPLES_OF_A_LINK, MAX_SAMPLES // len(self._links))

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
        """One loop does it all, since it runs for each neighbour of each probe."""
        now_s, heard = packet.time_s, dict(probe.neighbours)
        stale_s = now_s + PROBE_WINDOW * interval_s
        self._probes += 1
        if not self._probes % _PROBES_A_FOLD:
            self._fold()
        sides = self._sides.get(packet.source, ())
        if packet.missing or not heard.keys() <= self._of.get(packet.source, _NO_LINKS).keys():
            sides = self._reported_on(packet, heard)
        for neighbour, link, inward, outward in sides:
            # A neighbour that is left out is not heard. The paper's code can count eleven.
            count = heard.get(neighbour, 0)
            if count > PROBE_WINDOW:
                count = PROBE_WINDOW
            inward.count, inward.probe, inward.stale_s = count, packet, stale_s
            if count:
                inward.last_up_s = now_s
                if now_s >= inward.steady_s:
                    inward.latest.append(count)
                elif inward.steady_s == _NEVER:
                    # The paper's code counts up from zero, so its first window understates a link.
                    inward.steady_s = stale_s
            elif inward.steady_s != _NEVER:
                inward.go_down()
            back = outward.count if now_s <= outward.stale_s else _UNKNOWN
            if count != inward.sampled or back != outward.sampled:
                inward.sampled, outward.sampled = count, back
                link.take_sample(now_s, self._sample_limit)
            if (back == 0 and count >= _ONE_WAY_LEAST_COUNT) or inward.unanswered:
                self._check_one_way(packet, neighbour, inward, outward)

    def _fold(self) -> None:
        for link in self._links.values():
            link.forward.fold(PROBE_WINDOW)
            link.reverse.fold(PROBE_WINDOW)

    def _reported_on(
        self, packet: Packet, heard: dict[Address, int]
    ) -> list[tuple[Address, Link, _Direction, _Direction]]:
        node = packet.source
        for neighbour in heard:
            self.join(node, neighbour)
        if packet.missing:  # the list is in address order, and its end may have been cut
            return [side for side in self._sides[node] if side[0] <= max(heard, default=0)]
        return self._sides[node]

    def _check_one_way(
        self, packet: Packet, neighbour: Address, inward: _Direction, outward: _Direction
    ) -> None:
        run, count = inward.unanswered, inward.count
        if count < _ONE_WAY_LEAST_COUNT or outward.sampled != 0:
            run.clear()
            return
        was_up = outward.last_up_s > -math.inf
        steady_count, long_run = _ONE_WAY_IF_ONCE_UP if was_up else _ONE_WAY_IF_NEVER_UP
        if len(run) > long_run:  # named already
            return
        run.append((count, packet.time_s, packet.frame))
        if len(run) < _ONE_WAY_STEADY_PROBES or outward.probe is None:
            return
        earlier_count, earlier_s, _ = run[-_ONE_WAY_STEADY_PROBES]
        steady = count >= max(earlier_count - 1, steady_count)
        if outward.said_s > earlier_s and (steady or len(run) >= long_run):
            frames = [run[0][2], outward.probe.frame, packet.frame]
            suspicion = _OneWay(run[0][1], count, frames, outward)
            self._one_way.setdefault((packet.source, neighbour), suspicion)
            run += run[-1:] * long_run

    def finish(self) -> None:
        self._fold()
        for ends, (time_s, count, frames, deaf_way) in self._one_way.items():
            if deaf_way.last_up_s > time_s and deaf_way.is_poor:
                continue  # it was a long run of losses
            hearer, deaf = map(format_address, ends)
            text = (
                f"{hearer} hears {count} in {PROBE_WINDOW} of {deaf}'s probes, but {deaf} reports "
                f"none of {hearer}'s, so no route uses the link. Check {hearer}'s transmit power, "
                f"and {deaf}'s firewall and keys."
            )
            self._findings.add(Trouble.ONE_WAY_LINK, ends, time_s, frames, text, at=[ends])
