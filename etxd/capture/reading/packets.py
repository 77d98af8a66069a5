"""An IPv4 packet from a capture, and how to tell that it has been seen before."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from etxd.capture.reading import linklayer
from etxd.capture.reading.bounded import Recent

# One transmission seen from two places. Under half a HELLO interval, since HELLOs can be identical.
COPY_WINDOW_S = 0.4
# One transmission seen twice in one place, as on a bridge and its port.
ECHO_WINDOW_S = 0.002
MAX_REMEMBERED = 10_000
_MAX_DATA_REMEMBERED = 2000  # a small table stays in the processor's cache
_SKEWED_MESSAGES = 5


class FrameRef(NamedTuple):
    """A frame's number in its file. `file` counts from 1, and is 0 when only one file is read."""

    file: int
    number: int

    def __str__(self) -> str:
        return f"{self.file}:{self.number}" if self.file else str(self.number)


@dataclass(slots=True)
class Packet:
    frame: FrameRef
    timestamp_s: float
    link: linklayer.Carried
    place: tuple[int, int, int]  # file, its interface, and the interface a cooked header names
    source: int
    destination: int
    ttl: int
    ip_id: int
    ip_bytes: int
    is_aodv: bool
    payload: bytes  # the AODV message; of other traffic, only enough to tell packets apart
    cut: bool = False
    time_s: float = 0.0  # since the first frame
    copy_of: FrameRef | None = None


class _Sighting(NamedTuple):
    frame: FrameRef
    time_s: float
    places: dict[tuple[int, int, int], float]


class Copies:
    """Recognises a transmission that was captured before: elsewhere, or as an earlier attempt."""

    def __init__(self) -> None:
        self._control: Recent[int, _Sighting] = Recent(MAX_REMEMBERED)
        self._data: dict[int, tuple[FrameRef, float, tuple[int, int, int]]] = {}
        self._older_data = self._data.copy()
        # For each pair of files: messages seen in both at once, less those seen far apart.
        self._agreement: Counter[tuple[int, int]] = Counter()
        self._gaps_s: dict[tuple[int, int], float] = {}

    def of_message(self, packet: Packet) -> FrameRef | None:
        now_s = packet.time_s
        key = hash((packet.source, packet.destination, packet.ip_id, packet.ttl, packet.payload))
        seen = self._control.get(key)
        if seen and seen.frame.file != packet.frame.file:
            self._compare_clocks(seen, packet)
        if seen and abs(now_s - seen.time_s) <= COPY_WINDOW_S:
            here_s = seen.places.get(packet.place)
            echo = here_s is not None and packet.ip_id and abs(now_s - here_s) <= ECHO_WINDOW_S
            if here_s is None or packet.link.retry or echo:
                seen.places[packet.place] = now_s
                return seen.frame
        self._control.store(key, _Sighting(packet.frame, now_s, {packet.place: now_s}))
        return None

    def of_data(self, packet: Packet) -> FrameRef | None:
        """A cheaper test, since most frames are data. The IP ID tells its packets apart."""
        # Data is followed by link-layer address, so a copy with one says more than one without.
        bare = not packet.link.receiver
        key = hash(
            (packet.source, packet.destination, packet.ip_id, packet.ttl, packet.payload, bare)
        )
        if seen := self._data.get(key) or self._older_data.get(key):
            frame, time_s, place = seen
            same = packet.ip_id or packet.link.retry or place != packet.place
            if same and abs(packet.time_s - time_s) <= COPY_WINDOW_S:
                return frame
        if len(self._data) == _MAX_DATA_REMEMBERED:
            self._data, self._older_data = {}, self._data
        self._data[key] = packet.frame, packet.time_s, packet.place
        return None

    def _compare_clocks(self, seen: _Sighting, packet: Packet) -> None:
        files, gap_s = (seen.frame.file, packet.frame.file), packet.time_s - seen.time_s
        if gap_s <= COPY_WINDOW_S:
            self._agreement[files] += 1
        elif packet.ip_id:  # without one, a message may simply have come round again
            self._agreement[files] -= 1
            self._gaps_s[files] = gap_s

    def clocks_ahead(self) -> dict[int, tuple[int, float]]:
        """For each file whose clock is ahead: of which other file, and by how much."""
        return {
            late: (early, gap_s)
            for (early, late), gap_s in self._gaps_s.items()
            if self._agreement[early, late] + self._agreement[late, early] <= -_SKEWED_MESSAGES
        }
