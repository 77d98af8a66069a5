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

from etxd.capture.analysis.data.answers import ECHO_REQUEST, ECHOES, Answer, Answers
from etxd.capture.reading.copies import COPY_WINDOW_S, is_same_transmission
from etxd.capture.reading.packets import TCP, UDP, Envelope, FrameRef, Packet, Place
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import lead

MAX_TALLIES = 30_000
SIZE_STEP = 64  # packets whose sizes differ by less may share a tally
_FIRST_SLOT_S = 2.0
# A journey stays open for one to two generations: longer than a repair or a deep queue holds it.
_GENERATION_S, _GENERATION_SIGHTINGS = 15.0, 10_000
_IN_FLIGHT_S = 1.0
_HELD_S = 0.2  # in one relay
_UNIQUE_BYTES = 6  # different values among the first of the contents
_MAX_SIGHTINGS = 160
_MAX_PORTS = 256  # so that a scan does not fill the table
_LEAST_TRIES = 4  # of an 802.11 frame with no ACK in sight, to call it lost
_TTL, _NOT_DUE = attrgetter("ttl"), Answer.NOT_DUE

#: A packet's TTL, and where it was seen with it.
Sighting = tuple[int, Envelope]
#: Sightings by their contents, and then by their addresses and ports.
_Generation = dict[object, dict[object, list[Packet]]]


class Trail(NamedTuple):
    """All that packets must share to be counted together."""

    slot: int
    source: Address  # before any translation
    destination: Address  # after any
    protocol: int
    port: int  # the lower of the two, which is mostly the server's; else 0
    size_class: int
    answer: Answer
    acknowledged: bool | None  # what 802.11 shows of the last hop
    held_ttl: int  # with which they entered a relay that was slow to pass them on; else 0
    translation: tuple[int, Address, Address] | None  # the TTL after it, the old address, the new
    sightings: tuple[Sighting, ...]

    @property
    def ends(self) -> tuple[Address, Address]:
        return self.source, self.destination

    @property
    def stream(self) -> tuple[Address, Address, int, int]:
        """What a firewall's rule mostly goes by."""
        return self.source, self.destination, self.protocol, self.port


@dataclass(slots=True)
class Tally:
    packets: int
    first_s: float
    last_s: float
    smallest: int
    largest: int
    frame: FrameRef  # where the first of them was last seen
    held_s: float  # the longest
    round_trip_s: float

    def absorb(self, other: "Tally") -> None:
        self.packets += other.packets
        self.first_s, self.last_s = min(self.first_s, other.first_s), max(self.last_s, other.last_s)
        self.smallest = min(self.smallest, other.smallest)
        self.largest = max(self.largest, other.largest)
        self.held_s = max(self.held_s, other.held_s)
        self.round_trip_s = max(self.round_trip_s, other.round_trip_s)


class Journeys:
    def __init__(self, merged: Container[Place]) -> None:
        self._merged = merged  # fills as the capture is read
        self.overflowed = False
        self.answers = Answers()
        self._recent: _Generation = {}
        self._older: _Generation = {}
        self._room = _GENERATION_SIGHTINGS
        self._turn_s = _GENERATION_S
        self._slot_s = _FIRST_SLOT_S
        self._ports: set[int] = set()
        self._tallies: dict[tuple[object, ...], Tally] = {}
        self._coalesced: dict[tuple[object, ...], tuple[int, list[Packet]]] = {}

    def add(self, packet: Packet) -> None:
        head, protocol = packet.payload, packet.protocol
        # Checksums are left out, since a card may fill them in after the sender's capture.
        if protocol == UDP:
            ports, rest = head[:4], head[4:6] + head[8 : 16 if packet.ip_id else 32]
        elif protocol == TCP:
            ports, rest = head[:4], head[4:8] if packet.ip_id else head[4:12] + head[20:32]
        else:
            ports, rest = head[4:6], head[:2] + head[6 : 16 if packet.ip_id else 32]
        if protocol != UDP:
            self.answers.add(packet)
        key = packet.ip_id, protocol, rest  # all that NAT leaves alone
        alike = self._recent.get(key) or self._older.get(key)
        if alike is None:
            self._recent[key] = {(packet.source, packet.destination, ports): [packet]}
        else:
            alike.setdefault((packet.source, packet.destination, ports), []).append(packet)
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
        for key, alike in ended.items():
            journeys = []
            for header, sightings in alike.items():
                if len(sightings) == 1 or sightings[0].ip_id:
                    journeys.append(sightings)
                    continue
                *earlier, latest = _told_apart(sightings, self._merged)
                if earlier and latest[-1].time_s > now_s - _IN_FLIGHT_S:
                    self._older.setdefault(key, {})[header] = latest
                else:
                    earlier.append(latest)
                journeys += earlier
            for journey in _through_nat(journeys) if len(alike) > 1 else journeys:
                self._count(journey)

    def _count(self, journey: list[Packet]) -> None:
        first = max(journey, key=_TTL) if journey[1:] else journey[0]
        protocol, head, port = first.protocol, first.payload, 0
        answer, round_trip_s = _NOT_DUE, 0.0
        if protocol == TCP:
            journey, answer = self._with_coalescing(journey), self.answers.to_segment(first)
        if protocol in (TCP, UDP):
            port = int.from_bytes(min(head[:2], head[2:4]))
            if len(self._ports) < _MAX_PORTS:
                self._ports.add(port)
            port *= port in self._ports
        elif (protocol := ECHOES.get((protocol, head[:1]), protocol)) == ECHO_REQUEST:
            answer, round_trip_s = self.answers.to_ping(first)
        held_s, held_ttl = _longest_wait(journey)
        last, acknowledged, sightings = _outline(journey)
        time_s, size = first.time_s, first.ip_bytes
        key = (
            *(int(time_s // self._slot_s), first.source, last.destination, protocol, port),
            *(size // SIZE_STEP, answer, acknowledged, held_ttl),
            *(_translation(first, last, journey), sightings),
        )
        tally = Tally(1, time_s, time_s, size, size, last.frame, held_s, round_trip_s)
        if known := self._tallies.get(key):
            known.absorb(tally)
        elif len(self._tallies) == MAX_TALLIES:
            self.overflowed = True
        else:
            self._tallies[key] = tally
            if len(self._tallies) == MAX_TALLIES:
                self._widen_slots()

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


def _through_nat(journeys: list[list[Packet]]) -> list[list[Packet]]:
    """Joins each journey to one that it goes on from: the same contents, and a lower TTL."""
    joined: list[list[Packet]] = []
    for journey in sorted(journeys, key=lambda each: (each[0].time_s, -each[0].ttl)):
        for other in reversed(joined[-4:]):
            before, after = sorted((other, journey), key=lambda each: -each[0].ttl)
            last, first = min(reversed(before), key=_TTL), max(after, key=_TTL)
            if _goes_on_as(last, first):
                other += journey
                break
        else:
            joined.append(journey)
    return joined


def _goes_on_as(last: Packet, first: Packet) -> bool:
    """Simulators number all flows alike and send zeros, so dull contents need more evidence."""
    if first.ttl >= last.ttl or abs(first.time_s - last.time_s) >= _IN_FLIGHT_S:
        return False
    is_akin = last.source == first.source or last.destination == first.destination
    is_unique = len(set(first.payload[8:32])) >= _UNIQUE_BYTES
    if last.ttl - first.ttl == 1 and last.envelope.receiver in (b"", first.envelope.transmitter):
        return is_akin or is_unique
    return is_akin and is_unique and last.envelope.place is not first.envelope.place


def _translation(
    first: Packet, last: Packet, journey: list[Packet]
) -> tuple[int, Address, Address] | None:
    if first.destination != last.destination:
        ttl = max(p.ttl for p in journey if p.destination == last.destination)
        return ttl, first.destination, last.destination
    if first.source != last.source:
        return max(p.ttl for p in journey if p.source == last.source), first.source, last.source
    return None


def _longest_wait(journey: list[Packet]) -> tuple[float, int]:
    """In one relay, by one capture's clock; and the TTL with which the packet entered it."""
    longest = 0.0, 0
    if journey[-1].time_s - journey[0].time_s >= _HELD_S:
        entered_s = {(p.envelope.place, p.ttl): p.time_s for p in journey}
        left_s = {(p.envelope.place, p.ttl + 1): p.time_s for p in reversed(journey)}
        for where in entered_s.keys() & left_s.keys():
            longest = max(longest, (left_s[where] - entered_s[where], where[1]))
    return longest if longest[0] >= _HELD_S else (0.0, 0)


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
    if len(journey) == 1:
        (only,) = journey
        return only, only.acknowledged or None, ((only.ttl, only.envelope),)
    last = min(reversed(journey), key=_TTL)
    journey.sort(key=lambda packet: (-packet.ttl, packet.frame_id))
    if not last.envelope.place.is_radio:
        return last, None, tuple([(p.ttl, p.envelope) for p in journey[:_MAX_SIGHTINGS]])
    tries = Counter(packet.envelope for packet in journey if packet.ttl == last.ttl)
    acknowledged: bool | None = any(p.acknowledged for p in journey if p.ttl == last.ttl)
    if not acknowledged and max(tries.values()) < _LEAST_TRIES:
        acknowledged = None
    distinct = dict.fromkeys((packet.ttl, packet.envelope) for packet in journey)
    return last, acknowledged, tuple(distinct)[:_MAX_SIGHTINGS]
