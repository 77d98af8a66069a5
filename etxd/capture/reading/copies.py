"""Recognises a message that was captured before: elsewhere, or as an earlier attempt."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, takewhile

from etxd.capture.reading.packets import AODV, FrameRef, Packet, Place

# One transmission seen from two places. Under half a HELLO interval, since HELLOs can be identical.
COPY_WINDOW_S = 0.4
# One transmission seen twice in one file: on a bridge and its port, or by two merged captures.
ECHO_WINDOW_S = 0.002
_MOST_KEPT, _LEAST_ROOM = 4000, 512  # messages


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
        self._elsewhere: dict[tuple[FrameRef, Place], Packet] = {}  # by the first sighting

    def marked(self, packets: Iterable[Packet], start_s: float) -> Iterator[Packet]:
        """Sets `copy_of`, and counts times from `start_s`."""
        seen: dict[object, Packet] = {}
        limit = _LEAST_ROOM
        for packet in packets:
            packet.time_s -= start_s
            if packet.protocol == AODV:
                key = packet.payload, packet.ip_id, packet.source, packet.destination, packet.ttl
                first = seen.setdefault(key, packet)
                if first is packet:
                    if len(seen) > limit:
                        seen = self._still_wanted(seen, packet.time_s)
                        limit = 2 * len(seen) + _LEAST_ROOM
                elif self._is_copy(first, packet):
                    packet.copy_of = first.frame
                else:
                    del seen[key]  # so that the oldest stays first
                    seen[key] = packet
            yield packet

    def _still_wanted(self, seen: dict[object, Packet], now_s: float) -> dict[object, Packet]:
        since_s = -math.inf if self._on_both else now_s - 2 * COPY_WINDOW_S
        latest = islice(reversed(seen.items()), _MOST_KEPT)
        return dict(reversed(list(takewhile(lambda item: item[1].time_s >= since_s, latest))))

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
        if len(self._elsewhere) == _MOST_KEPT:
            self._elsewhere.clear()
        self._elsewhere[first.frame, place] = packet
        return here is None or is_same_transmission(here, packet)
