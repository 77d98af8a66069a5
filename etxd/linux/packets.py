"""Data packets that passed through the daemon: sending them on, or refusing them with ICMP."""

import socket
import struct

from etxd.linux.ruleset import RELEASED_MARK
from etxd.linux.sockets import enlarge_buffers

IP_NODEFRAG = 22

ICMP_UNREACHABLE, ICMP_HOST_UNREACHABLE = 3, 1
ICMP_ERRORS = frozenset({3, 4, 5, 11, 12})
ICMP_QUOTE_BYTES = 548  # fills the 576 bytes of RFC 1812 §4.3.2.3
FRAGMENT_OFFSET = 0x1FFF


def addresses(packet: bytes) -> tuple[int, int]:
    """Source and destination."""
    return int.from_bytes(packet[12:16]), int.from_bytes(packet[16:20])


def icmp_message(kind: int, code: int, body: bytes) -> bytes:
    message = bytes([kind, code, 0, 0]) + body + bytes(len(body) % 2)
    checksum = -int.from_bytes(message) % 0xFFFF  # 2^16 is 1 modulo 0xFFFF: RFC 1071's sum
    return struct.pack("!BBH", kind, code, checksum) + body


def deserves_icmp_error(packet: bytes) -> bool:
    """RFC 1122 §3.2.2: none about an error, a later fragment, or a source that is not one host."""
    if int.from_bytes(packet[6:8]) & FRAGMENT_OFFSET or not 0 < packet[12] < 224:
        return False
    payload = packet[(packet[0] & 0x0F) * 4 :]
    return packet[9] != socket.IPPROTO_ICMP or (bool(payload) and payload[0] not in ICMP_ERRORS)


class RawSender:
    def __init__(self) -> None:
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        self._socket = socket.socket(socket.AF_INET, kind, socket.IPPROTO_RAW)
        self._socket.setsockopt(socket.IPPROTO_IP, IP_NODEFRAG, 1)
        enlarge_buffers(self._socket)
        self._mark = 0

    def release(self, packet: bytes) -> bool:
        """Hand a held packet back to the kernel, which now has a route for it."""
        return self._send(packet, RELEASED_MARK)

    def refuse(self, packet: bytes, own_address: int) -> bool:
        """Tell the sender that the destination is unreachable."""
        if not deserves_icmp_error(packet):
            return False
        quote = bytes(4) + packet[:ICMP_QUOTE_BYTES]
        # The kernel fills in the length, the identifier and the checksum.
        header = struct.pack("!BB6xBB2xI", 0x45, 0xC0, 64, socket.IPPROTO_ICMP, own_address)
        error = icmp_message(ICMP_UNREACHABLE, ICMP_HOST_UNREACHABLE, quote)
        # Unmarked: connection tracking must see it, to undo NAT on the packet that it quotes.
        return self._send(header + packet[12:16] + error, 0)

    def _send(self, packet: bytes, mark: int) -> bool:
        try:
            if mark != self._mark:
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
                self._mark = mark
            self._socket.sendto(packet, (socket.inet_ntoa(packet[16:20]), 0))
        except OSError:
            return False
        return True

    def close(self) -> None:
        self._socket.close()
