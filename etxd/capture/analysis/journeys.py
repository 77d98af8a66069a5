"""Recognises one data packet at each hop and in each file, and counts those that went alike.

Nothing is interpreted here, because who took a capture is known only at its end. Packets with the
same sightings share one `Tally` for each slot of time. When the table fills, the slots widen.
"""

import math
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

from etxd.capture.reading.copies import COPY_WINDOW_S, is_same_transmission
from etxd.capture.reading.packets import ICMP, ICMPV6, TCP, UDP, Envelope, FrameRef, Packet, Place
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import lead

MAX_TALLIES = 30_000
SIZE_STEP = 64  # packets whose sizes differ by less may share a tally
_FIRST_SLOT_S = 2.0
# A journey stays open for one to two generations: longer than a relay holds a packet for a repair.
_GENERATION_S, _GENERATION_SIGHTINGS = 6.0, 10_000
_IN_FLIGHT_S = 1.0
_MAX_SIGHTINGS = 160
_LEAST_TRIES = 4  # of an 802.11 frame with no ACK in sight, to call it lost

ECHO_REQUEST, ECHO_REPLY = -10, -11  # in place of the protocol
_ECHOES = {
    (ICMP, b"\x08"): ECHO_REQUEST,
    (ICMP, b"\x00"): ECHO_REPLY,
    (ICMPV6, b"\x80"): ECHO_REQUEST,
    (ICMPV6, b"\x81"): ECHO_REPLY,
}

#: A packet's TTL, and where it was seen with it.
Sighting = tuple[int, Envelope]


class Trail(NamedTuple):
    """All that packets must share to be counted together."""

    slot: int
    source: Address
    destination: Address
    protocol: int
    size_class: int
    acknowledged: bool | None  # what 802.11 shows of the last hop
    sightings: tuple[Sighting, ...]


@dataclass(slots=True)
class Tally:
    packets: int
    first_s: float
    last_s: float
    smallest: int
    largest: int
    frame: FrameRef  # where the first of them was last seen

    def absorb(self, other: "Tally") -> None:
        self.packets += other.packets
        self.first_s, self.last_s = min(self.first_s, other.first_s), max(self.last_s, other.last_s)
        self.smallest = min(self.smallest, other.smallest)
        self.largest = max(self.largest, other.largest)


class Journeys:
    def __init__(self, merged: Container[Place]) -> None:
        self._merged = merged  # fills as the capture is read
        self.overflowed = False
        self._recent: dict[object, list[Packet]] = {}
        self._older: dict[object, list[Packet]] = {}
        self._room = _GENERATION_SIGHTINGS
        self._turn_s = _GENERATION_S
        self._slot_s = _FIRST_SLOT_S
        self._tallies: dict[tuple[object, ...], Tally] = {}
        self._coalesced: dict[tuple[object, ...], tuple[int, list[Packet]]] = {}

    def add(self, packet: Packet) -> None:
        head, protocol = packet.payload, packet.protocol
        # Checksums are left out, since a card may fill them in after the sender's capture.
        if packet.ip_id:
            mark = head[:8] if protocol != UDP else head[:6]
        elif protocol == UDP:
            mark = head[:6] + head[8:32]
        else:
            mark = head[:12] + head[20:32] if protocol == TCP else head[:32]
        key = packet.ip_id, packet.source, packet.destination, mark
        journey = self._recent.get(key) or self._older.get(key)
        if journey is None:
            self._recent[key] = [packet]
        else:
            journey.append(packet)
        self._room -= 1
        if not self._room or packet.time_s > self._turn_s:
            self._turn(packet.time_s)
            self._turn_s = packet.time_s + _GENERATION_S

    def finish(self) -> list[tuple[Trail, Tally]]:
        self._turn(math.inf)
        self._turn(math.inf)
        return [(Trail._make(key), tally) for key, tally in self._tallies.items()]

    def _turn(self, now_s: float) -> None:
        ended, self._older, self._recent = self._older, self._recent, {}
        self._room = _GENERATION_SIGHTINGS
        for key, journey in ended.items():
            if len(journey) == 1 or journey[0].ip_id:
                self._count(journey)
                continue
            *earlier, latest = _told_apart(journey, self._merged)
            for each in earlier:
                self._count(each)
            if earlier and latest[-1].time_s > now_s - _IN_FLIGHT_S:
                self._older[key] = latest
            else:
                self._count(latest)

    def _count(self, journey: list[Packet]) -> None:
        first, protocol = journey[0], journey[0].protocol
        if protocol == TCP:
            journey = self._with_coalescing(journey)
        elif protocol != UDP:
            protocol = _ECHOES.get((protocol, first.payload[:1]), protocol)
        acknowledged: bool | None
        if len(journey) == 1:
            last, acknowledged = first, first.acknowledged or None
            sightings: tuple[Sighting, ...] = ((first.ttl, first.envelope),)
        else:
            last, acknowledged, sightings = _outline(journey)
        time_s, size = first.time_s, first.ip_bytes
        slot, size_class = int(time_s // self._slot_s), size // SIZE_STEP
        key = slot, first.source, first.destination, protocol, size_class, acknowledged, sightings
        tally = self._tallies.get(key)
        if tally is None:
            if len(self._tallies) < MAX_TALLIES:
                self._tallies[key] = Tally(1, time_s, time_s, size, size, last.frame)
                if len(self._tallies) == MAX_TALLIES:
                    self._widen_slots()
            else:
                self.overflowed = True
            return
        tally.packets += 1
        tally.last_s = time_s
        if size > tally.largest:
            tally.largest = size
        elif size < tally.smallest:
            tally.smallest = size

    def _with_coalescing(self, journey: list[Packet]) -> list[Packet]:
        """A receiver may join segments (GRO). Those that it swallowed go on as the first does."""
        first = journey[0]
        stream = first.source, first.destination, first.payload[:4]
        sequence, largest = int.from_bytes(first.payload[4:8]), journey[-1].ip_bytes
        if len(journey) > 2:
            largest = max(packet.ip_bytes for packet in journey)
        if largest > first.ip_bytes:
            if len(self._coalesced) == _GENERATION_SIGHTINGS:
                self._coalesced.clear()
            self._coalesced[stream] = sequence + largest - first.ip_bytes, journey[1:]
        elif joined := self._coalesced.get(stream):
            last_start, onward = joined
            if 0 <= lead(last_start, sequence) < 1 << 16 and len(journey) <= len(onward):
                return [first, *onward]
        return journey

    def _widen_slots(self) -> None:
        while len(self._tallies) > MAX_TALLIES * 0.75 and len({k[0] for k in self._tallies}) > 2:
            self._slot_s *= 2
            narrow, self._tallies = self._tallies, {}
            for key, tally in narrow.items():
                wider = (int(tally.first_s // self._slot_s), *key[1:])
                if (known := self._tallies.setdefault(wider, tally)) is not tally:
                    known.absorb(tally)


def _told_apart(journey: list[Packet], merged: Container[Place]) -> list[list[Packet]]:
    """Without an IP ID, packets may be identical. The nth sighting in a place is of the nth.

    A merged file has two of each hop, the sender's and the receiver's, however slow the link.
    """
    journeys: list[list[Packet]] = [[]]
    latest: dict[Sighting, tuple[int, Packet | None, bool]] = {}
    for packet in journey:
        nth, earlier, was_copy = latest.get((packet.ttl, packet.envelope), (0, None, False))
        is_due = not was_copy and packet.envelope.place in merged
        is_copy = earlier is not None and (
            is_same_transmission(earlier, packet)
            or (is_due and packet.time_s - earlier.time_s <= COPY_WINDOW_S)
        )
        nth += earlier is not None and not is_copy
        latest[packet.ttl, packet.envelope] = nth, packet, is_copy
        if nth == len(journeys):
            journeys.append([])
        journeys[nth].append(packet)
    return journeys


def _outline(journey: list[Packet]) -> tuple[Packet, bool | None, tuple[Sighting, ...]]:
    """The last sighting, what 802.11 shows of it, and all of them in the order of the path."""
    last = min(reversed(journey), key=attrgetter("ttl"))
    journey.sort(key=lambda packet: (-packet.ttl, packet.frame_id))
    if not last.envelope.place.is_radio:
        return last, None, tuple([(p.ttl, p.envelope) for p in journey[:_MAX_SIGHTINGS]])
    tries = Counter(packet.envelope for packet in journey if packet.ttl == last.ttl)
    acknowledged: bool | None = any(p.acknowledged for p in journey if p.ttl == last.ttl)
    if not acknowledged and max(tries.values()) < _LEAST_TRIES:
        acknowledged = None
    distinct = dict.fromkeys((packet.ttl, packet.envelope) for packet in journey)
    return last, acknowledged, tuple(distinct)[:_MAX_SIGHTINGS]
