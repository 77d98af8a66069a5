"""Recognises a message that was captured before: elsewhere, or as an earlier attempt."""

import math
from collections.abc import Callable

from etxd.capture.reading.packets import FrameRef, Packet, Place

# One transmission seen from two places. Under half a HELLO interval, since HELLOs can be identical.
COPY_WINDOW_S = 0.4
# One transmission seen twice in one file: on a bridge and its port, or by two merged captures.
ECHO_WINDOW_S = 0.002
_GENERATION = 4000  # messages; between one and two generations are remembered


def is_same_transmission(earlier: Packet, packet: Packet) -> bool:
    """For two packets with the same contents, seen in one place."""
    if packet.retry or packet.ip_id:
        return True
    if packet.sequence is not None and packet.sequence != earlier.sequence:
        return False
    return bool(packet.sequence) or abs(packet.time_s - earlier.time_s) <= ECHO_WINDOW_S


class Copies:
    """`on_both` is told of each message that two files hold, however far apart in time.

    With one file there is none, and messages are forgotten sooner: small tables are quicker.
    """

    def __init__(self, on_both: Callable[[Packet, Packet], None] | None) -> None:
        self._on_both = on_both
        self._generation_s = math.inf if on_both else 2 * COPY_WINDOW_S
        self._turn_s = self._generation_s
        self._recent: dict[object, Packet] = {}
        self._older: dict[object, Packet] = {}
        self._elsewhere: dict[tuple[FrameRef, Place], Packet] = {}  # by the first sighting

    def original(self, packet: Packet) -> FrameRef | None:
        key = packet.payload, packet.ip_id, packet.source, packet.destination, packet.ttl
        recent = self._recent
        first = recent.get(key) or self._older.get(key)
        if first is not None and self._is_copy(first, packet):
            return first.frame
        recent[key] = packet
        if packet.time_s > self._turn_s or len(recent) == _GENERATION:
            self._recent, self._older = {}, recent
            self._turn_s = packet.time_s + self._generation_s
        return None

    def _is_copy(self, first: Packet, packet: Packet) -> bool:
        place, first_place = packet.envelope.place, first.envelope.place
        if self._on_both and place.file != first_place.file:
            self._on_both(first, packet)
        if abs(packet.time_s - first.time_s) > COPY_WINDOW_S:
            return False
        if place is first_place:
            return is_same_transmission(first, packet)
        if packet.ip_id:
            return True
        here = self._elsewhere.get((first.frame, place))
        if len(self._elsewhere) == _GENERATION:
            self._elsewhere.clear()
        self._elsewhere[first.frame, place] = packet
        return here is None or is_same_transmission(here, packet)
