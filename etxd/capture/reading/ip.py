"""Reads IPv4, IPv6 and ARP headers. One that is cut short raises IndexError or struct.error."""

import struct

from etxd.capture.reading.packets import (
    AODV,
    ARP,
    LATER_FRAGMENT,
    UDP,
    Envelope,
    Packet,
)
from etxd.protocol.addresses import IPV6
from etxd.protocol.wire.messages import PORT

DATA_BYTES_KEPT = 48  # an ICMPv6 error, as far as the addresses of the packet that it is about

_IPV4_AND_UDP = struct.Struct("!BxHHHBB2xIIHHH2x").unpack_from
_IPV6 = struct.Struct("!4xHBB16s16s").unpack_from
_UDP = struct.Struct("!HHH2x").unpack_from
_ARP = struct.Struct("!8x6xI6xI").unpack_from
_ARP_FOR_IPV4 = b"\x08\x00\x06\x04"
_FRAGMENT_OFFSET = 0x1FFF
_IPV6_OPTIONS, _IPV6_FRAGMENT = (0, 43, 60), 44


def read_packet(
    data: bytes,
    start: int,
    frame: int,
    timestamp_s: float,
    ahead_s: float,
    envelope: Envelope,
    with_data: bool,
) -> Packet | None:
    """The packet at `start`. None if it is not IP or ARP, or is not AODV and is not wanted."""
    (
        first,
        size,
        ip_id,
        fragment,
        ttl,
        protocol,
        source,
        destination,
        from_port,
        to_port,
        udp_bytes,
    ) = _IPV4_AND_UDP(data, start)
    if 0x45 <= first <= 0x4F:
        at = start + (first & 0x0F) * 4
        size = size or len(data) - start  # a segment that the card will cut up has no length yet
        if fragment & _FRAGMENT_OFFSET:
            protocol = LATER_FRAGMENT
    elif first >> 4 == 6:
        at, size, ttl, protocol, source, destination = _ipv6(data, start)
        ip_id = 0
    elif first == 0 and data.startswith(_ARP_FOR_IPV4, start + 2):
        source, destination = _ARP(data, start)
        at, size, ip_id, ttl, protocol = start + 6, 8, 0, 0, ARP  # the payload is its operation
    else:
        return None
    end, missing = start + size, 0
    if protocol == UDP:
        if first != 0x45:
            from_port, to_port, udp_bytes = _UDP(data, at)
        if to_port == PORT or from_port == PORT:
            protocol = AODV
            udp_end = at + udp_bytes
            payload = data[at + 8 : udp_end if udp_end < end else end]
            if udp_end > end or udp_end > len(data):
                missing = max(0, udp_bytes - 8 - len(payload))
    if protocol != AODV:
        if not with_data:
            return None
        payload = data[at : at + DATA_BYTES_KEPT if at + DATA_BYTES_KEPT < end else end]
    packet = Packet()
    packet.frame_id = frame
    packet.timestamp_s, packet.time_s = timestamp_s, timestamp_s - ahead_s
    packet.envelope, packet.source, packet.destination = envelope, source, destination
    packet.ttl, packet.ip_id, packet.ip_bytes = ttl, ip_id, size
    packet.protocol, packet.payload, packet.missing = protocol, payload, missing
    packet.retry = packet.acknowledged = False
    packet.sequence = packet.copy_of = None
    return packet


def _ipv6(data: bytes, start: int) -> tuple[int, int, int, int, int, int]:
    """Where the payload starts, the packet's size, hop limit, protocol and two addresses."""
    size, protocol, ttl, source, destination = _IPV6(data, start)
    at = start + 40
    while protocol in _IPV6_OPTIONS:
        protocol, at = data[at], at + 8 + 8 * data[at + 1]
    if protocol == _IPV6_FRAGMENT:
        is_later = int.from_bytes(data[at + 2 : at + 4]) >> 3
        protocol, at = (LATER_FRAGMENT, at) if is_later else (data[at], at + 8)
    size = 40 + size if size else len(data) - start
    return (
        at,
        size,
        ttl,
        protocol,
        IPV6 | int.from_bytes(source),
        IPV6 | int.from_bytes(destination),
    )
