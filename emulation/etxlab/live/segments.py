"""When each segment of a real TCP flow left its source, and when it reached its destination.

The record is whole or absent: a segment that a tap missed must not pass for a lost one.
"""

import socket
import struct
import time
from collections.abc import Iterator

from etxlab.live.ends import Ends
from etxlab.live.sockets import ETH_P_ALL, Filter, attach_filter, drain, stamp_arrivals
from etxlab.packets import PacketRecord

MAX_SEGMENTS = 500_000  # about 200 MB of memory
HEADER_BYTES = 128
IPV6_HEADER_BYTES = 40
SOL_PACKET, PACKET_STATISTICS = 263, 6
_LOAD_ETHERTYPE = (0x28, 0, 0, 0xFFFFF000)

#: The source port and sequence number, then what tells a retransmission from the original: TCP's
#: timestamp and IPv4's ID.
Transmission = bytes
_SEGMENT_BYTES = 6


class Segments:
    """It taps every interface at both ends, so a wait for a route is part of the delay."""

    def __init__(self, ends: Ends, port: int) -> None:
        self.failure: str | None = None
        self._address = ends.address
        self._sent: dict[Transmission, tuple[float, int]] = {}  # when, and bytes of payload
        self._arrived: dict[Transmission, tuple[float, int]] = {}
        wanted = _to_port(ends.address.version, port)
        self._taps = [
            (ends.sender.call(_open_tap, wanted), self._sent),
            *((each.call(_open_tap, wanted), self._arrived) for each in ends.receivers),
        ]

    def read(self, wall_zero_s: float) -> None:
        """What has come until now. Reading on would let a fast flow hold up the whole run."""
        until_s = time.time()
        if any(_dropped(tap) for tap, _ in self._taps):
            self._give_up("its segments came faster than the lab can record them")
        for tap, seen in self._taps:
            for at_s, packet in drain(tap, HEADER_BYTES):
                if segment := self._segment(packet):
                    seen.setdefault(segment[0], (at_s - wall_zero_s, segment[1]))
                if at_s > until_s:
                    break
        if len(self._sent) > MAX_SEGMENTS:
            self._give_up(f"it sent over {MAX_SEGMENTS:,} segments")

    def records(self) -> Iterator[PacketRecord]:
        """One for each transmission. A retransmission has the number of its original."""
        numbers: dict[bytes, int] = {}
        for transmission, (sent_s, size) in self._sent.items():
            number = numbers.setdefault(transmission[:_SEGMENT_BYTES], len(numbers))
            arrival = self._arrived.get(transmission)
            yield PacketRecord(number, sent_s, arrival[0] if arrival else None, size)

    def close(self) -> None:
        while self._taps:
            self._taps.pop()[0].close()

    def _give_up(self, reason: str) -> None:
        self.failure = reason
        self._sent.clear()
        self._arrived.clear()
        self.close()

    def _segment(self, packet: bytes) -> tuple[Transmission, int] | None:
        """What identifies a packet, and its bytes of payload, if it carries this flow's data."""
        if self._address.version == 4:
            destination, ip_id, ip_bytes = packet[16:20], packet[4:6], (packet[0] & 15) * 4
            tcp_bytes = int.from_bytes(packet[2:4]) - ip_bytes
        else:
            destination, ip_id, ip_bytes = packet[24:40], b"", IPV6_HEADER_BYTES
            tcp_bytes = int.from_bytes(packet[4:6])
        tcp = packet[ip_bytes:]
        size = tcp_bytes - (tcp[12] >> 4) * 4
        if size <= 0 or destination != self._address.packed:
            return None
        return tcp[0:2] + tcp[4:8] + tcp[24:28] + ip_id, size


def _to_port(version: int, port: int) -> Filter:
    """Keeps the headers of TCP packets to that port. Offsets count from the IP header."""
    ethertype, protocol_at, load_header_length = (
        (0x0800, 9, (0xB1, 0, 0, 0)) if version == 4 else (0x86DD, 6, (1, 0, 0, IPV6_HEADER_BYTES))
    )
    return (
        _LOAD_ETHERTYPE,
        (0x15, 0, 6, ethertype),
        (0x30, 0, 0, protocol_at),
        (0x15, 0, 4, socket.IPPROTO_TCP),
        load_header_length,
        (0x48, 0, 0, 2),  # load the destination port
        (0x15, 0, 1, port),
        (0x06, 0, 0, HEADER_BYTES),
        (0x06, 0, 0, 0),
    )


def _open_tap(wanted: Filter) -> socket.socket:
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_ALL))
    attach_filter(tap, wanted)
    stamp_arrivals(tap)
    list(drain(tap, 1))  # what came before the filter,
    _dropped(tap)  # and what of that did not fit
    return tap


def _dropped(tap: socket.socket) -> int:
    """How many packets found its queue full since it was last asked."""
    _, dropped = struct.unpack("II", tap.getsockopt(SOL_PACKET, PACKET_STATISTICS, 8))
    return int(dropped)
