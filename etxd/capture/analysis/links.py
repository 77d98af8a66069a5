"""Each link's delivery both ways, from what its two ends say in their probes."""

import math
from array import array
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from etxd.capture.analysis.findings import Findings, Trouble
from etxd.capture.reading.packets import FrameRef, Packet
from etxd.protocol.addresses import Address, format_address
from etxd.protocol.numbers import INFINITY, PROBE_WINDOW, link_etx
from etxd.protocol.wire.extensions import Interval, find
from etxd.protocol.wire.messages import Check, Probe

MAX_LINKS = 5000
MAX_SAMPLES = 2_000_000  # over all links, at 10 bytes each
_MIN_SAMPLES_OF_A_LINK = 16
_UNKNOWN = 255
_MEAN_STEPS = 16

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
        return _etx(*(None if n is None else n / PROBE_WINDOW for n in self[1:]))


def _etx(forward: float | None, reverse: float | None) -> int | None:
    if forward == 0 or reverse == 0:
        return link_etx(0, 0)
    return None if forward is None or reverse is None else link_etx(forward, reverse)


@dataclass(slots=True)
class _Direction:
    """What one end has said about the probes that reach it."""

    count: int | None = None
    frame: FrameRef | None = None
    said_s: float = 0.0
    stale_s: float = 0.0
    up_since_s: float | None = None
    last_up_s: float = -math.inf
    was_up: bool = False
    total: int = 0
    reports: int = 0
    latest: bytes = b""  # the last window's reports, which are in `total` only if it stays up
    unanswered: list[tuple[int, float, FrameRef]] = field(default_factory=list)

    def report(self, count: int, packet: Packet, window_s: float) -> None:
        self.count, self.frame = count, packet.frame
        self.said_s, self.stale_s = packet.time_s, packet.time_s + window_s
        if not count:
            self.up_since_s, self.latest = None, b""
            return
        self.last_up_s = packet.time_s
        if self.up_since_s is None:
            self.up_since_s, self.was_up = packet.time_s, True
        # The paper's code counts up from zero, so its first window understates a link.
        elif packet.time_s - self.up_since_s >= window_s:
            if len(self.latest) == PROBE_WINDOW:
                self.total += self.latest[0]
                self.reports += 1
            self.latest = self.latest[1 - PROBE_WINDOW :] + bytes([count])

    def current(self, now_s: float) -> int | None:
        return self.count if now_s <= self.stale_s else None

    @property
    def delivery(self) -> float | None:
        """The mean while it was up, or the last report if it was never up for long."""
        if reports := self.reports + len(self.latest):
            return (self.total + sum(self.latest)) / reports / PROBE_WINDOW
        return None if self.count is None else self.count / PROBE_WINDOW


class Silence(NamedTuple):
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
        self.silence: Silence | None = None  # the latest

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

    def _towards(self, node: Address) -> _Direction:
        return self.forward if node == self.ends[1] else self.reverse

    def delivery_to(self, node: Address) -> float | None:
        return self._towards(node).delivery

    def steady_delivery_to(self, node: Address) -> float | None:
        """None unless the link has been up for long."""
        return self.delivery_to(node) if self._towards(node).reports else None

    def latest_count_at(self, node: Address) -> int | None:
        return self._towards(node).count

    def mean_deliveries(
        self, sender: Address, first_s: float, last_s: float
    ) -> tuple[float, float] | None:
        """From the sender and back to it, over that time. None unless both ends reported."""
        last_s = min(last_s, self.forward.said_s, self.reverse.said_s)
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

    def is_silent(self, time_s: float) -> bool:
        return self.silence is not None and self.silence.since_s <= time_s <= self.silence.until_s

    def cost(self, time_s: float) -> int | None:
        """Checks find a break long before the probes do."""
        return INFINITY if self.is_silent(time_s) else self.at(time_s).etx

    def _sample(self, index: int) -> Sample:
        counts = self._counts[2 * index : 2 * index + 2]
        return Sample(self._times_s[index], *(None if n == _UNKNOWN else n for n in counts))

    def take_sample(self, now_s: float, limit: int) -> None:
        both = self.forward.current(now_s), self.reverse.current(now_s)
        counts = bytes(_UNKNOWN if count is None else count for count in both)
        if self._counts.endswith(counts):
            return
        if len(self._times_s) >= limit:
            self._times_s = self._times_s[::2]
            pairs = zip(self._counts[::4], self._counts[1::4], strict=True)
            self._counts = bytearray(count for pair in pairs for count in pair)
        self._times_s.append(max(now_s, self._times_s[-1]) if self._times_s else now_s)
        self._counts += counts


class Links:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._links: dict[tuple[Address, Address], Link] = {}
        self._of: defaultdict[Address, dict[Address, Link]] = defaultdict(dict)
        self.overflowed = False
        self._components: dict[tuple[Address, int], set[Address]] = {}

    def __iter__(self) -> Iterator[Link]:
        return (self._links[ends] for ends in sorted(self._links))

    def __len__(self) -> int:
        return len(self._links)

    def of(self, node: Address) -> dict[Address, Link]:
        return self._of.get(node, {})

    def etx(self, node: Address, other: Address, time_s: float) -> int | None:
        link = self.of(node).get(other)
        return link.cost(time_s) if link else None

    def component(self, node: Address, time_s: float) -> set[Address]:
        """The nodes joined to this one by links that were up lately. For use at the end."""
        second = int(time_s)
        if (node, second) not in self._components:
            reached, waiting = {node}, [node]
            while waiting:
                for other, link in self.of(waiting.pop()).items():
                    if other not in reached and link.last_up_s >= second - PROBE_WINDOW / 2:
                        reached.add(other)
                        waiting.append(other)
            self._components |= {(each, second): reached for each in reached}
        return self._components[node, second]

    def join(self, node: Address, other: Address) -> None:
        """Note that two nodes are neighbours, whatever is known of the link's quality."""
        ends = (min(node, other), max(node, other))
        if node == other or ends in self._links:
            return
        if len(self._links) == MAX_LINKS:
            self.overflowed = True
            return
        self._links[ends] = self._of[node][other] = self._of[other][node] = Link(ends)

    def add_check(self, packet: Packet, check: Check) -> None:
        link, now_s = self.of(packet.source).get(packet.destination), packet.time_s
        if link is None:
            return
        silence = link.silence if link.is_silent(now_s) else None
        if check.unanswered:
            silence = silence or Silence(packet.source, packet.frame, now_s, now_s)
            link.silence = silence._replace(until_s=now_s + PROBE_WINDOW)
        elif silence and silence.checker == packet.source and not check.reply:
            link.silence = silence._replace(until_s=now_s)

    def add_probe(self, packet: Packet, probe: Probe) -> None:
        node, heard = packet.source, dict(probe.neighbours)
        for neighbour in heard.keys() - self.of(node).keys():
            self.join(node, neighbour)
        interval = find(probe.extensions, Interval)
        window_s = PROBE_WINDOW * (interval.interval_ms / 1000 if interval else 1.0)
        limit = max(_MIN_SAMPLES_OF_A_LINK, MAX_SAMPLES // (len(self._links) or 1))
        for neighbour, link in self.of(node).items():
            inward, outward = link.forward, link.reverse
            if node < neighbour:
                inward, outward = outward, inward
            if packet.missing and neighbour > max(heard, default=0):
                continue  # the list is in address order, and its end may have been cut
            # A neighbour that is left out is not heard. The paper's code can count eleven.
            inward.report(min(heard.get(neighbour, 0), PROBE_WINDOW), packet, window_s)
            link.take_sample(packet.time_s, limit)
            self._check_one_way(packet, neighbour, inward, outward)

    def _check_one_way(
        self, packet: Packet, neighbour: Address, inward: _Direction, outward: _Direction
    ) -> None:
        run, count = inward.unanswered, inward.count or 0
        if count < _ONE_WAY_LEAST_COUNT or outward.current(packet.time_s) != 0:
            run.clear()
            return
        steady_count, long_run = _ONE_WAY_IF_ONCE_UP if outward.was_up else _ONE_WAY_IF_NEVER_UP
        if len(run) > long_run:  # named already
            return
        run.append((count, packet.time_s, packet.frame))
        if len(run) < _ONE_WAY_STEADY_PROBES or outward.frame is None:
            return
        earlier_count, earlier_s, _ = run[-_ONE_WAY_STEADY_PROBES]
        steady = count >= max(earlier_count - 1, steady_count)
        if outward.said_s > earlier_s and (steady or len(run) >= long_run):
            hearer, deaf = format_address(packet.source), format_address(neighbour)
            self._findings.add(
                Trouble.ONE_WAY_LINK,
                (packet.source, neighbour),
                run[0][1],
                [run[0][2], outward.frame, packet.frame],
                f"{hearer} hears {count} in {PROBE_WINDOW} of {deaf}'s probes, but {deaf} reports "
                f"none of {hearer}'s, so no route uses the link. Check {hearer}'s transmit power, "
                f"and {deaf}'s firewall and keys.",
                at=[(packet.source, neighbour)],
            )
            run += run[-1:] * long_run
