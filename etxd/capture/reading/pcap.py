"""Reads frames from pcap and pcapng streams, compressed or not.

Nothing beyond the frame in hand is waited for, so a live pipe yields each frame as it arrives.
"""

import struct
from collections.abc import Callable, Iterator
from typing import BinaryIO, TypeAlias

from etxd.capture.reading import compression

# Well above libpcap's 256 KiB; they stop a damaged length field from claiming gigabytes.
MAX_FRAME_BYTES = 1 << 20
MAX_BLOCK_BYTES = 16 << 20
MAX_INTERFACES = 4096
MAX_TIME_S = 2.0**33  # the year 2242
_CHUNK_BYTES = 1 << 16

_PCAP = {  # magic: byte order, seconds in a tick, size of a record's header
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6, 16),
    b"\xa1\xb2\xc3\xd4": (">", 1e-6, 16),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9, 16),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9, 16),
    b"\x34\xcd\xb2\xa1": ("<", 1e-6, 24),  # the "modified" format of some routers
    b"\xa1\xb2\xcd\x34": (">", 1e-6, 24),
}
_OTHER_ARCHIVES = {b"\x04\x22\x4d\x18": "lz4", b"PK\x03\x04": "zip"}

_SECTION = b"\x0a\x0d\x0d\x0a"
_SECTION_ORDER = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_NUMBERED_BY_WIRESHARK = {9, 0xBAD, 0x40000BAD}  # journal entries and custom blocks
_OPTION_RESOLUTION, _OPTION_OFFSET = 9, 14
_SECTION_KIND = int.from_bytes(_SECTION)
_SHORTEST_BLOCK = 12
# By byte order: a block's kind and length; its length again; and for each kind of packet block,
# the frame's interface, time in two halves, and sizes.
_UNPACKERS = {
    order: (
        struct.Struct(order + "II").unpack_from,
        struct.Struct(order + "I").unpack_from,
        {
            _PACKET: struct.Struct(order + "8x5I").unpack_from,
            _OLD_PACKET: struct.Struct(order + "8xH2x4I").unpack_from,
        },
    )
    for order in "<>"
}

Read = Callable[[int], bytes]


class NotACapture(Exception):
    """The stream does not begin like a capture. The text says what it is instead."""


class CutShort(Exception):
    """The stream ends inside a frame or a header."""


class Damaged(Exception):
    """The stream cannot be followed past this point. The text says why."""


#: Its number as Wireshark counts, time in seconds, link type, interface, bytes, and size as sent.
Frame: TypeAlias = tuple[int, float, int, int, bytes, int]


#: Its link type, snap length, ticks a second, and the seconds to add to its times.
_Interface: TypeAlias = tuple[int, int, int, int]


def read_frames(stream: BinaryIO) -> Iterator[Frame]:
    """Yields every whole frame, then raises `CutShort` or `Damaged` if the end is not clean."""
    magic = stream.read(4)
    try:
        packed = compression.unpack(magic, stream)
    except compression.Unsupported as error:
        raise NotACapture(error) from None
    return _unpacked(packed) if packed else _frames(magic, stream)


def _unpacked(packed: compression.Unpacked) -> Iterator[Frame]:
    try:
        yield from _frames(packed.stream.read(4), packed.stream)
    except EOFError:
        raise CutShort from None
    except packed.corrupt:
        raise Damaged("the compressed data is corrupt") from None


def _frames(magic: bytes, stream: BinaryIO) -> Iterator[Frame]:
    read = compression.reading_some(stream)
    if magic in _PCAP:
        return _pcap(magic, read)
    if magic == _SECTION:
        return _pcapng(read)
    raise NotACapture(_what_instead(magic))


def _what_instead(magic: bytes) -> str:
    if not magic:
        return "is empty; check that the capture program wrote to it"
    for start, name in _OTHER_ARCHIVES.items():
        if magic.startswith(start):
            return f"is compressed with {name}; unpack it first"
    return "is not a pcap or pcapng capture; make one with: tcpdump -i IFACE -w FILE"


def _topped_up(chunk: bytes, size: int, read: Read) -> bytes:
    """At least `size` bytes that begin with `chunk`, or none if the stream has ended cleanly."""
    parts, length = [chunk], len(chunk)
    while length < size and (more := read(_CHUNK_BYTES)):
        parts.append(more)
        length += len(more)
    if 0 < length < size:
        raise CutShort
    return b"".join(parts)


def _pcap(magic: bytes, read: Read) -> Iterator[Frame]:
    order, tick_s, header_bytes = _PCAP[magic]
    unpack = struct.Struct(f"{order}4I{header_bytes - 16}x").unpack_from
    chunk, at, number = _topped_up(magic, 24, read), 24, 0
    # The upper bits of the link type describe the FCS, which IP's own length makes moot.
    link_type = struct.unpack_from(order + "20xI", chunk)[0] & 0xFFFF
    while True:
        try:
            seconds, ticks, size, wire_bytes = unpack(chunk, at)
        except struct.error:
            chunk, at = _topped_up(chunk[at:], header_bytes, read), 0
            if not chunk:
                return
            continue
        start = at + header_bytes
        end = start + size
        if end > len(chunk):
            if size > MAX_FRAME_BYTES:
                raise Damaged(f"a frame claims to be {size} bytes long")
            chunk, at = _topped_up(chunk[at:], end - at, read), 0
            continue
        at = end
        number += 1
        yield number, seconds + ticks * tick_s, link_type, 0, chunk[start:end], wire_bytes


def _pcapng(read: Read) -> Iterator[Frame]:
    interfaces: list[_Interface] = []
    number, time_s = 0, 0.0
    order, chunk, end = "<", _SECTION, 0
    block_head, block_tail, packet_heads = _UNPACKERS[order]
    while True:
        at = end
        try:
            kind, length = block_head(chunk, at)
            end = at + length
            is_plain = block_tail(chunk, end - 4)[0] == length >= _SHORTEST_BLOCK
        except struct.error:
            is_plain = False
        if not is_plain or kind == _SECTION_KIND or length % 4:
            if not (chunk := _topped_up(chunk[at:], _SHORTEST_BLOCK, read)):
                return
            order, kind, length, chunk = _first_block(chunk, order, read)
            block_head, block_tail, packet_heads = _UNPACKERS[order]
            at, end = 0, length
        try:
            if kind in packet_heads:
                index, high, low, size, wire_bytes = packet_heads[kind](chunk, at)
                if 32 + size > length:
                    raise Damaged("a frame is longer than its block")
                link_type, _, ticks_per_s, offset_s = interfaces[index]
                time_s = (high << 32 | low) / ticks_per_s + offset_s
                if not 0.0 <= time_s < MAX_TIME_S:
                    raise Damaged("a frame has an impossible time")
                number += 1
                at += 28
                yield number, time_s, link_type, index, chunk[at : at + size], wire_bytes
            elif kind == _SIMPLE_PACKET:  # has no time of its own
                number += 1
                yield _simple_packet(order, chunk[at + 8 : end - 4], interfaces[0], number, time_s)
            else:
                _update(interfaces, kind, order, chunk[at + 8 : end - 4])
                number += kind in _NUMBERED_BY_WIRESHARK
        except struct.error:
            raise Damaged("a block is too short for its kind") from None
        except IndexError:
            raise Damaged("a frame names an interface that is not described") from None


def _update(interfaces: list[_Interface], kind: int, order: str, body: bytes) -> None:
    if kind == _SECTION_KIND:
        interfaces.clear()
    elif kind == _INTERFACE:
        if len(interfaces) == MAX_INTERFACES:
            raise Damaged(f"it describes more than {MAX_INTERFACES} interfaces")
        interfaces.append(_interface(order, body))


def _first_block(chunk: bytes, order: str, read: Read) -> tuple[str, int, int, bytes]:
    """Its byte order, kind and length, and the chunk with all of it."""
    if chunk.startswith(_SECTION):  # which reads the same in either order
        order = _byte_order(chunk[8:12])
    kind, length = struct.unpack_from(order + "II", chunk)
    if length < _SHORTEST_BLOCK or length % 4 or length > MAX_BLOCK_BYTES:
        raise Damaged(f"a block claims to be {length} bytes long")
    chunk = _topped_up(chunk, length, read)
    if chunk[length - 4 : length] != chunk[4:8]:
        raise Damaged("a block's two lengths differ")
    return order, kind, length, chunk


def _byte_order(mark: bytes) -> str:
    if mark not in _SECTION_ORDER:
        raise Damaged("a section header has no byte-order mark")
    return _SECTION_ORDER[mark]


def _interface(order: str, body: bytes) -> _Interface:
    link_type, snap_bytes = struct.unpack_from(order + "H2xI", body)
    ticks_per_s, offset_s = 10**6, 0
    at = 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(order + "HH", body, at)
        if code == _OPTION_RESOLUTION:
            (power,) = struct.unpack_from("B", body, at + 4)
            ticks_per_s = 2 ** (power & 0x7F) if power & 0x80 else 10**power
        elif code == _OPTION_OFFSET:
            (offset_s,) = struct.unpack_from(order + "q", body, at + 4)
        at += 4 + size + -size % 4
    return link_type, snap_bytes, ticks_per_s, offset_s


def _simple_packet(order: str, body: bytes, link: _Interface, number: int, time_s: float) -> Frame:
    (wire_bytes,) = struct.unpack_from(order + "I", body)
    link_type, snap_bytes, *_ = link
    data = body[4 : 4 + min(wire_bytes, snap_bytes or wire_bytes)]
    return number, time_s, link_type, 0, data, wire_bytes
