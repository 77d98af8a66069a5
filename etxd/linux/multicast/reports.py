"""IGMP and MLD in bytes: what hosts report, and the query that asks them to.

Source filters are not followed. A host that wants any source of a group is a member of it.
"""

import socket
import struct
from collections.abc import Iterator
from contextlib import suppress

from etxd.linux.holding.packets import icmp_message, is_ipv6
from etxd.linux.system.families import pack, unpack
from etxd.protocol.addresses import IPV6, Address

IGMP_QUERY, MLD_QUERY = 0x11, 130
_OLD = {0x12: True, 0x16: True, 0x17: False, 131: True, 132: False}  # by type: whether it joins
_LISTS = (0x22, 143)  # the reports of IGMPv3 and MLDv2
_EXCLUDING, _BLOCK_OLD_SOURCES = (2, 4), 6
ROBUSTNESS = 2


def read_report(packet: bytes) -> Iterator[tuple[Address, bool]]:
    """Each group, with True if the host is a member, or False if it may have left."""
    with suppress(IndexError, struct.error):
        if not is_ipv6(packet):
            size, body = 4, packet[4 * (packet[0] & 15) :]
        elif packet[40] == socket.IPPROTO_ICMPV6:  # after the hop-by-hop header
            size, body = 16, packet[48 + 8 * packet[41] :]
        else:
            return
        if body[0] in _OLD:
            (group,) = struct.unpack_from(f"{size}s", body, 4 if size == 4 else 8)
            yield unpack(group), _OLD[body[0]]
        offset = 8
        for _ in range(int.from_bytes(body[6:8]) if body[0] in _LISTS else 0):
            kind, more, sources, group = struct.unpack_from(f"!BBH{size}s", body, offset)
            offset += 4 + size * (1 + sources) + 4 * more
            yield unpack(group), kind in _EXCLUDING or (sources > 0 and kind != _BLOCK_OLD_SOURCES)


def query(group: Address, within_s: float, interval_s: int) -> bytes:
    """RFC 3376 §4.1 and RFC 3810 §5.1. The unspecified address asks about every group."""
    tail = pack(group) + struct.pack("!BBH", ROBUSTNESS, interval_s, 0)
    if group >= IPV6:
        return icmp_message(MLD_QUERY, 0, struct.pack("!H2x", round(1000 * within_s)) + tail)
    return icmp_message(IGMP_QUERY, round(10 * within_s), tail)
