"""Puts several files on one clock, by the packets that they have in common.

`align` runs before the files are read, and finds offsets of any size. `Drift` runs while they are
read, and follows a clock that wanders, or that of a pipe, which cannot be read twice.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

from etxd.capture.reading.packets import AODV, TCP, UDP, Packet
from etxd.capture.reading.source import Source
from etxd.protocol.wire.messages import RouteRequest

_HEAD_MARKS = 400  # of each kind, from the start of each file
_HEAD_PACKETS, _BATCH_PACKETS = 20_000, 2000
_MAX_GAPS = 400
_LEAST_AGREEING = 3
# The gaps between two files' sightings agree if they lie this close together.
_SAME_FRAME_S, _SAME_PACKET_S = 0.1, 0.5
_NO_OFFSET_S = 0.005
_DRIFT_S, _DRIFT_MESSAGES = 0.05, 8

_Mark = tuple[object, ...]  # its first item is its kind
_FRAME, _FLOOD, _DATA = range(3)


def _marks(packet: Packet) -> Iterator[_Mark]:
    """Neighbours share frames. Distant nodes share only what is passed on from hop to hop."""
    payload, ends = packet.payload, (packet.source, packet.destination)
    if packet.protocol == AODV:
        yield _FRAME, *ends, packet.ip_id, packet.ttl, payload[:24]
        if payload and payload[0] == RouteRequest.TYPE:
            yield _FLOOD, payload[4:12], payload[16:24]
    elif packet.protocol > 0:
        offloaded = packet.protocol in (UDP, TCP)  # its checksum may not be filled in yet
        yield _DATA, *ends, packet.ip_id, payload[:6] + payload[8:16] if offloaded else payload[:16]


class _Evidence:
    """Each file's first packets, and when the other files saw the same."""

    def __init__(self) -> None:
        self._heads: defaultdict[_Mark, dict[int, float]] = defaultdict(dict)
        # By two files and whether they saw the very same frame: how much later the second saw it.
        self.gaps: defaultdict[tuple[int, int, bool], list[float]] = defaultdict(list)

    def add_head(self, file: int, packets: Iterator[Packet]) -> None:
        head: dict[_Mark, float] = {}
        repeated, counts = set(), [0, 0, 0]
        for packet in islice(packets, _HEAD_PACKETS):
            for mark in _marks(packet):
                kind = mark[0]
                assert isinstance(kind, int)
                if mark in head:
                    if packet.timestamp_s - head[mark] > _SAME_PACKET_S:
                        repeated.add(mark)  # like a HELLO, it could be paired with any of its kind
                elif counts[kind] < _HEAD_MARKS:
                    counts[kind] += 1
                    head[mark] = packet.timestamp_s
                else:
                    self._compare(file, mark, packet.timestamp_s)
            if counts[_FRAME] == _HEAD_MARKS:
                break
        for mark, time_s in head.items():
            if mark not in repeated:
                self._compare(file, mark, time_s)
                self._heads[mark][file] = time_s

    def add_more(self, file: int, packets: Iterator[Packet]) -> bool:
        """False at the file's end."""
        batch = list(islice(packets, _BATCH_PACKETS))
        for packet in batch:
            for mark in _marks(packet):
                self._compare(file, mark, packet.timestamp_s)
        return len(batch) == _BATCH_PACKETS

    def _compare(self, file: int, mark: _Mark, time_s: float) -> None:
        for other, other_s in self._heads.get(mark, {}).items():
            gaps = self.gaps[min(file, other), max(file, other), mark[0] == _FRAME]
            if other != file and len(gaps) < _MAX_GAPS:
                gaps.append(time_s - other_s if file > other else other_s - time_s)

    def offsets(
        self, files: Sequence[int], least: int = _LEAST_AGREEING
    ) -> tuple[dict[int, float], list[int]]:
        """How far each clock is ahead, and the files that share nothing with those before."""
        pairs = []
        for (low, high, same_frame), gaps in self.gaps.items():
            agreeing = _densest(gaps, _SAME_FRAME_S if same_frame else _SAME_PACKET_S)
            is_sure = len(agreeing) >= max(_LEAST_AGREEING, len(gaps) / 3)
            if is_sure or (same_frame and len(agreeing) == len(gaps) >= least):
                rank = is_sure, same_frame, len(agreeing)
                pairs.append((rank, low, high, _offset(agreeing, same_frame)))
        pairs.sort(reverse=True)
        leads: dict[int, float] = {}
        apart: list[int] = []
        while len(leads) < len(files):
            for _, low, high, offset_s in pairs:
                if (low in leads) != (high in leads):
                    leads.setdefault(high, leads.get(low, 0) + offset_s)
                    leads.setdefault(low, leads[high] - offset_s)
                    break
            else:
                apart.append(next(file for file in files if file not in leads))
                leads[apart[-1]] = 0.0
        return leads, apart[1:]


def _densest(gaps: list[float], width_s: float) -> list[float]:
    gaps = sorted(gaps)
    runs = ((bisect_right(gaps, gap + width_s) - at, at) for at, gap in enumerate(gaps))
    count, at = max(runs, default=(0, 0))
    return gaps[at : at + count]


def _offset(gaps: list[float], same_frame: bool) -> float:
    """Frames take time to cross, so gaps on both sides of zero show no offset."""
    slack_s = _NO_OFFSET_S if same_frame else _DRIFT_S
    return 0.0 if gaps[0] - slack_s <= 0 <= gaps[-1] + slack_s else gaps[len(gaps) // 2]


def align(files: Mapping[int, Iterator[Packet]]) -> tuple[dict[int, float], list[int]]:
    """As `_Evidence.offsets`. Reads no further than it must.

    Of two files that overlap, the one that starts later has its first packets within the other.
    """
    evidence = _Evidence()
    for file, packets in files.items():
        evidence.add_head(file, packets)
    unread = list(files)
    leads, apart = evidence.offsets(unread)
    while unread and apart:
        known = sum(map(len, evidence.gaps.values()))
        unread = [file for file in unread if evidence.add_more(file, files[file])]
        if sum(map(len, evidence.gaps.values())) > known:
            leads, apart = evidence.offsets(list(files))
    # A file of a second or two may share a single frame, which is better than none.
    return evidence.offsets(list(files), least=1) if apart else (leads, apart)


@dataclass(slots=True)
class _Lag:
    """A run of messages that one file shows well after another."""

    least_s: float
    messages: int = 0
    senders: set[int] = field(default_factory=set)


class Drift:
    """Of two files that disagree, the one that comes later in `sources` is corrected."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources = {source.index: source for source in sources}
        self._rank = {source.index: rank for rank, source in enumerate(sources)}
        self._lags: dict[tuple[int, int], _Lag] = {}

    def compare(self, first: Packet, second: Packet) -> None:
        if not second.ip_id or (second.time_s - first.time_s < _DRIFT_S and not self._lags):
            return  # without an IP ID, a message may simply have come round again
        early, late = first.envelope.place.file, second.envelope.place.file
        # From the timestamps, since a clock may have been corrected between the two packets.
        lead_s = self._sources[late].ahead_s - self._sources[early].ahead_s
        gap_s = second.timestamp_s - first.timestamp_s - lead_s
        self._lags.pop((late, early), None)
        if gap_s < _DRIFT_S:
            self._lags.pop((early, late), None)
            return
        lag = self._lags.setdefault((early, late), _Lag(gap_s))
        lag.least_s = min(lag.least_s, gap_s)
        lag.messages += 1
        lag.senders.add(second.source)
        # One sender's messages may be late because they wait in its queue.
        if lag.messages >= _DRIFT_MESSAGES and len(lag.senders) > 1:
            if self._rank[late] > self._rank[early]:
                self._sources[late].ahead_s += lag.least_s
            else:
                self._sources[early].ahead_s -= lag.least_s
            self._lags.clear()
