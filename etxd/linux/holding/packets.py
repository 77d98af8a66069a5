"""Data packets that passed through the daemon: sending them on, or refusing them with ICMP."""

import socket
import struct
from contextlib import suppress

from etxd.linux.system.clock import since_boot
from etxd.linux.system.families import socket_family, unpack
from etxd.linux.system.marks import Marks
from etxd.linux.system.sockets import enlarge_buffers
from etxd.protocol.addresses import Address, is_unicast

IP_NODEFRAG, ICMP6_FILTER, IPV6_FREEBIND = 22, 1, 78
HEADER_BYTES = {4: 20, 6: 40}  # by version

ICMP_UNREACHABLE, ICMP_HOST_UNREACHABLE = 3, 1
ICMP_ERRORS = frozenset({3, 4, 5, 11, 12})
ICMP_QUOTE_BYTES = 548  # fills the 576 bytes of RFC 1812 §4.3.2.3
FRAGMENT_OFFSET = 0x1FFF

ICMP6_UNREACHABLE, ICMP6_ADDRESS_UNREACHABLE = 1, 3
ICMP6_FIRST_INFORMATIONAL = 128
ICMP6_QUOTE_BYTES = 1232  # fills the 1,280 bytes of RFC 4443 §2.4(c)
ICMP6_ERRORS_A_SECOND = 1000  # §2.4(f) asks for a limit
OPTION_HEADERS = (socket.IPPROTO_HOPOPTS, socket.IPPROTO_ROUTING, socket.IPPROTO_DSTOPTS)


def is_ipv6(packet: bytes) -> bool:
    return packet[0] >> 4 == 6


def addresses(packet: bytes) -> tuple[Address, Address]:
    """Source and destination."""
    if is_ipv6(packet):
        return unpack(packet[8:24]), unpack(packet[24:40])
    return int.from_bytes(packet[12:16]), int.from_bytes(packet[16:20])


def is_routable(packet: bytes) -> bool:
    """Not so IPv6's router solicitations and the like, which the kernel sends on any device."""
    if not packet or len(packet) < HEADER_BYTES.get(packet[0] >> 4, 1 << 16):
        return False
    is_data = packet[6] not in (socket.IPPROTO_HOPOPTS, socket.IPPROTO_ICMPV6)
    return not is_ipv6(packet) or is_data or is_unicast(addresses(packet)[1])


def icmp_message(kind: int, code: int, body: bytes) -> bytes:
    """For ICMPv6 the kernel replaces the checksum."""
    message = bytes([kind, code, 0, 0]) + body + bytes(len(body) % 2)
    checksum = -int.from_bytes(message) % 0xFFFF  # 2^16 is 1 modulo 0xFFFF: RFC 1071's sum
    return struct.pack("!BBH", kind, code, checksum) + body


def icmp6_filter(*passed: int) -> bytes:
    """A bit for each type that is kept out (RFC 3542 §3.2)."""
    words = [0xFFFFFFFF] * 8
    for kind in passed:
        words[kind // 32] ^= 1 << kind % 32
    return struct.pack("=8I", *words)


def deserves_icmp_error(packet: bytes) -> bool:
    """RFC 1122 §3.2.2: none about an error, a later fragment, or a source that is not one host."""
    if is_ipv6(packet):
        return is_unicast(addresses(packet)[0]) and _deserves_icmp6_error(packet[6], packet[40:])
    if int.from_bytes(packet[6:8]) & FRAGMENT_OFFSET or not 0 < packet[12] < 224:
        return False
    payload = packet[(packet[0] & 0x0F) * 4 :]
    return packet[9] != socket.IPPROTO_ICMP or (bool(payload) and payload[0] not in ICMP_ERRORS)


def _deserves_icmp6_error(header: int, rest: bytes) -> bool:
    """RFC 4443 §2.4(e), looking past the extension headers."""
    while header in (*OPTION_HEADERS, socket.IPPROTO_FRAGMENT):
        is_fragment = header == socket.IPPROTO_FRAGMENT
        if len(rest) < 8 or (is_fragment and int.from_bytes(rest[2:4]) >> 3):
            return False
        header, rest = rest[0], rest[8 if is_fragment else 8 * (rest[1] + 1) :]
    return header != socket.IPPROTO_ICMPV6 or (bool(rest) and rest[0] >= ICMP6_FIRST_INFORMATIONAL)


class RawSender:
    """IPv4's sockets are opened at once, or they would look like a leak. IPv6's when needed."""

    def __init__(self) -> None:
        self._sockets: dict[tuple[bool, int, int], socket.socket] = {}
        self._second, self._errors = 0, 0
        self.marks = Marks()
        with suppress(OSError):  # each packet tries again
            for mark in (0, self.marks.released):
                self._socket(False, socket.IPPROTO_RAW, mark)

    def release(self, packet: bytes) -> bool:
        """Hand a held packet back to the kernel, which now has a route for it."""
        if not is_ipv6(packet):
            return self._send(packet, packet[16:20], socket.IPPROTO_RAW, self.marks.released)
        # The route may depend on the source, which the kernel does not read from the header.
        source = (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, packet[8:24] + bytes(4))
        return self._send(packet, packet[24:40], socket.IPPROTO_RAW, self.marks.released, source)

    def refuse(self, packet: bytes, own_address: Address) -> bool:
        """Tell the sender that the destination is unreachable.

        The error is unmarked: connection tracking must see it, to undo NAT on what it quotes.
        """
        if not deserves_icmp_error(packet):
            return False
        if is_ipv6(packet):
            quote = bytes(4) + packet[:ICMP6_QUOTE_BYTES]
            error = icmp_message(ICMP6_UNREACHABLE, ICMP6_ADDRESS_UNREACHABLE, quote)
            return self._within_rate() and self._send(error, packet[8:24], socket.IPPROTO_ICMPV6)
        quote = bytes(4) + packet[:ICMP_QUOTE_BYTES]
        # The kernel fills in the length, the identifier and the checksum.
        header = struct.pack("!BB6xBB2xI", 0x45, 0xC0, 64, socket.IPPROTO_ICMP, own_address)
        error = icmp_message(ICMP_UNREACHABLE, ICMP_HOST_UNREACHABLE, quote)
        return self._send(header + packet[12:16] + error, packet[12:16], socket.IPPROTO_RAW)

    def _within_rate(self) -> bool:
        second = int(since_boot())
        self._second, self._errors = second, self._errors + 1 if second == self._second else 1
        return self._errors <= ICMP6_ERRORS_A_SECOND

    def _send(
        self,
        data: bytes,
        destination: bytes,
        protocol: int,
        mark: int = 0,
        *options: tuple[int, int, bytes],
    ) -> bool:
        with suppress(OSError):
            sock = self._socket(len(destination) == 16, protocol, mark)
            sock.sendmsg([data], options, 0, (socket.inet_ntop(sock.family, destination), 0))
            return True
        return False

    def _socket(self, ipv6: bool, protocol: int, mark: int) -> socket.socket:
        key = (ipv6, protocol, mark)
        if key not in self._sockets:
            self._sockets[key] = _open(*key)
        return self._sockets[key]

    def close(self) -> None:
        for sock in self._sockets.values():
            sock.close()


def _open(ipv6: bool, protocol: int, mark: int) -> socket.socket:
    sock = socket.socket(socket_family(ipv6), socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
    if protocol == socket.IPPROTO_ICMPV6:
        sock.setsockopt(protocol, ICMP6_FILTER, icmp6_filter())
    elif ipv6:
        sock.setsockopt(socket.IPPROTO_IPV6, IPV6_FREEBIND, 1)
    else:
        sock.setsockopt(socket.IPPROTO_IP, IP_NODEFRAG, 1)
    enlarge_buffers(sock)
    return sock
