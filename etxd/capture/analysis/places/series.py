"""What each place heard from each node: the raw counts behind overhead and vantage points."""

from collections import Counter, deque
from dataclasses import dataclass, field
from typing import NamedTuple

from etxd.capture.reading.forms import Form
from etxd.capture.reading.packets import Envelope, FrameRef, Packet, Place
from etxd.protocol.addresses import Address

MAX_SERIES = 100_000
PROBES_KEPT = 8
STRAY_SHARE = 0.05  # of unicast frames between other nodes, or of frames seen twice
_LONGEST_GAP = 16  # in probe IDs; a longer jump is a restart or a wrap


class SeriesKey(NamedTuple):
    envelope: Envelope
    source: Address
    destination: Address
    label: str


@dataclass(slots=True)
class Series:
    """The messages of one type from one node to one address, as seen in one place."""

    first: Packet
    last: Packet
    seen: int = 0
    twice: int = 0  # copies of what this same file has shown, retries apart
    twice_s: float = 0.0  # the last of those
    copies: int = 0  # captured before, here or elsewhere
    original_bytes: int = 0
    form: Form | None = None  # of the last that was no trouble
    # Only for probes:
    probe_id: int = 0
    probes_missed: int = 0
    longest_gap_s: float = 0.0
    missed_the_first: bool = False
    probes: deque[Packet] | None = None

    @property
    def originals(self) -> int:
        return self.seen - self.copies

    def add_probe(self, packet: Packet, probe_id: int, just_started: bool) -> None:
        if self.probes is None:
            self.probes = deque(maxlen=PROBES_KEPT)
            self.missed_the_first = just_started and probe_id > 0
        elif (step := probe_id - self.probe_id & 0xFF) == 0:
            return
        elif step > 1:
            self.probes_missed += (step - 1) * (step <= _LONGEST_GAP)
            self.longest_gap_s = max(self.longest_gap_s, packet.time_s - self.probes[-1].time_s)
        self.probe_id = probe_id
        self.probes.append(packet)


@dataclass(slots=True)
class Overhead:
    """What one node sent, by type. Bytes are those of the IP packets."""

    messages: Counter[str] = field(default_factory=Counter)
    bytes: Counter[str] = field(default_factory=Counter)


class Hearing:
    def __init__(self) -> None:
        self.series: list[tuple[SeriesKey, Series]] = []
        # Four lookups take less time than making and hashing one tuple.
        self._index: dict[str, dict[Address, dict[Address, dict[Envelope, Series]]]] = {}
        self.senders: set[Address] = set()
        self.relays: set[Address] = set()  # seen to pass on a request
        self.unfiltered: set[Place] = set()  # places that hold more than routing messages
        self.merged: set[Place] = set()  # places that show a frame both sent and received
        self.overflowed = False

    def add(self, packet: Packet, label: str) -> Series | None:
        try:
            series = self._index[label][packet.source][packet.destination][packet.envelope]
        except KeyError:
            if len(self.series) == MAX_SERIES:
                self.overflowed = True
                return None
            series = self._begin(packet, label)
        series.last = packet
        series.seen += 1
        if packet.copy_of is None:
            series.original_bytes += packet.ip_bytes
            return series
        series.copies += 1
        if not packet.retry and packet.copy_of.file == packet.envelope.place.file:
            series.twice += 1
            series.twice_s = packet.time_s
            if series.twice >= max(2, series.seen * STRAY_SHARE):
                self.merged.add(packet.envelope.place)
        return series

    def _begin(self, packet: Packet, label: str) -> Series:
        key = SeriesKey(packet.envelope, packet.source, packet.destination, label)
        sent = self._index.setdefault(label, {}).setdefault(key.source, {})
        series = sent.setdefault(key.destination, {})[key.envelope] = Series(packet, packet)
        self.series.append((key, series))
        self.senders.add(key.source)
        return series

    def overhead(self) -> dict[Address, Overhead]:
        result: dict[Address, Overhead] = {}
        for (_, source, _, label), series in self.series:
            if series.originals:
                sent = result.setdefault(source, Overhead())
                sent.messages[label] += series.originals
                sent.bytes[label] += series.original_bytes
        return result

    def last_heard(self) -> dict[Address, tuple[float, FrameRef]]:
        result: dict[Address, tuple[float, FrameRef]] = {}
        for (_, source, _, _), series in self.series:
            last = series.last.time_s, series.last.frame
            result[source] = max(result.get(source, last), last)
        return result
