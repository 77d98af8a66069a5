"""Finds the IPv4, IPv6 and ARP packets in a link-layer frame.

No trailer needs removing, be it padding or an FCS: IP and UDP carry their own lengths.
A frame that ends inside a header raises IndexError or struct.error.
"""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

_WANTED = (b"\x08\x00", b"\x86\xdd", b"\x08\x06")  # IPv4, IPv6, ARP
_PPP_IP = (0x21, 0x57)
_NULL_IP = (2, 10, 24, 28, 30)  # AF_INET, and AF_INET6 on each system that writes this header
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_SNAP = (b"\xaa\xaa\x03\x00\x00\x00", b"\xaa\xaa\x03\x00\x00\xf8")

# IEEE 802.11 frame control: first byte, then second.
_KIND_MASK, _DATA, _NO_BODY, _QOS = 0x0F, 0x08, 0x40, 0x80
_TO_AND_FROM_DS, _RETRY, _PROTECTED, _HT_CONTROL = 0x03, 0x08, 0x40, 0x80
_ACK = 0xD4
_AGGREGATE = 0x80  # in QoS control
_CIPHER_HEADER_BYTES = 8

_RADIOTAP_TSFT, _RADIOTAP_FLAGS, _RADIOTAP_MORE = 1, 2, 1 << 31
_RADIOTAP_PADDED, _RADIOTAP_BAD_FCS = 0x20, 0x40
_PPI_WIFI_FIELD, _PPI_BAD_FCS = 2, 0x04
_AVS = b"\x80\x21\x10"
_PRISM_BYTES = 144
_COOKED_OUTGOING, _COOKED_OVERHEARD = 4, 3


class Encrypted(Exception):
    """The frame's body is ciphertext."""


class BadChecksum(Exception):
    """The radio says that the frame arrived damaged."""


class Acknowledgement(NamedTuple):
    """An 802.11 ACK, which says that the frame before it arrived."""

    receiver: bytes


@dataclass(slots=True)
class Carried:
    """Where a packet starts, and what the link layer says about it."""

    offset: int
    transmitter: bytes = b""
    receiver: bytes = b""
    retry: bool = False
    sequence: int | None = None  # 802.11's, which only retries of one frame share
    interface: int = 0
    outgoing: bool | None = None  # only a cooked header says


Contents: TypeAlias = Sequence[Carried] | Acknowledgement


def _after_ethertype(data: bytes, ethertype: bytes, at: int) -> int | None:
    while ethertype in _VLAN_TAGS:
        ethertype = data[at + 2 : at + 4]
        at += 4
    if len(ethertype) < 2:
        raise IndexError
    return at if ethertype in _WANTED else None


def _ethernet(data: bytes) -> Contents:
    at = _after_ethertype(data, data[12:14], 14)
    return () if at is None else (Carried(at, data[6:12], data[:6]),)


def _raw_ip(data: bytes) -> Contents:
    return (Carried(0),) if data[0] >> 4 in (4, 6) else ()


def _null(data: bytes) -> Contents:
    """The address family is in the byte order of the machine that wrote it."""
    return (Carried(4),) if data[0] + data[3] in _NULL_IP else ()


def _ppp(data: bytes) -> Contents:
    """RFC 1661 §6.5 and §6.6: the address, the control byte and a leading zero may be left out."""
    at = 2 if data.startswith(b"\xff\x03") else 0
    at += data[at] == 0
    return (Carried(at + 1),) if data[at] in _PPP_IP else ()


def _cooked_v1(data: bytes) -> Contents:
    at = _after_ethertype(data, data[14:16], 16)
    return _cooked(at, data[6 : 6 + min(data[5], 8)], data[1], 0)


def _cooked_v2(data: bytes) -> Contents:
    at = _after_ethertype(data, data[:2], 20)
    return _cooked(at, data[12 : 12 + min(data[11], 8)], data[10], int.from_bytes(data[4:8]))


def _cooked(at: int | None, transmitter: bytes, way: int, interface: int) -> Contents:
    outgoing = None if way == _COOKED_OVERHEARD else way == _COOKED_OUTGOING
    return () if at is None else (Carried(at, transmitter, interface=interface, outgoing=outgoing),)


def _ppi(data: bytes) -> Contents:
    aligned, header_bytes, link_type = struct.unpack_from("<xBHI", data)
    at = 8
    while at + 4 <= header_bytes:
        field, size = struct.unpack_from("<HH", data, at)
        if field == _PPI_WIFI_FIELD and data[at + 12] & _PPI_BAD_FCS:
            raise BadChecksum
        at += 4 + size + (-size % 4 if aligned & 1 else 0)
    parse = PARSERS.get(link_type)
    contents = parse(data[header_bytes:]) if parse and parse is not _ppi else ()
    if not isinstance(contents, Acknowledgement):
        for carried in contents:
            carried.offset += header_bytes
    return contents


def _prism(data: bytes) -> Contents:
    """Some drivers write an AVS header under this link type."""
    return _wifi(data, int.from_bytes(data[4:8]) if data.startswith(_AVS) else _PRISM_BYTES)


def _radiotap(data: bytes) -> Contents:
    header_bytes, present = struct.unpack_from("<2xHI", data)
    at, word = 8, present
    while word & _RADIOTAP_MORE:
        (word,) = struct.unpack_from("<I", data, at)
        at += 4
    if present & _RADIOTAP_TSFT:
        at += -at % 8 + 8
    flags = data[at] if present & _RADIOTAP_FLAGS else 0
    if flags & _RADIOTAP_BAD_FCS:
        raise BadChecksum
    return _wifi(data, header_bytes, padded=bool(flags & _RADIOTAP_PADDED))


def _wifi(data: bytes, start: int = 0, *, padded: bool = False) -> Contents:
    kind, flags = data[start], data[start + 1]
    if kind == _ACK:
        return Acknowledgement(data[start + 4 : start + 10])
    if kind & _KIND_MASK != _DATA or kind & _NO_BODY:
        return ()
    at = start + (30 if flags & _TO_AND_FROM_DS == _TO_AND_FROM_DS else 24)
    aggregate = False
    if kind & _QOS:
        aggregate = bool(data[at] & _AGGREGATE)
        at += 6 if flags & _HT_CONTROL else 2
    if padded:
        at += (start - at) % 4
    if flags & _PROTECTED:
        at = _decrypted_body(data, at)
    if at + 8 > len(data):
        raise IndexError
    transmitter, receiver = data[start + 10 : start + 16], data[start + 4 : start + 10]
    sequence = data[start + 22] | data[start + 23] << 8
    return [
        Carried(offset, transmitter, receiver, bool(flags & _RETRY), sequence)
        for body in (_subframes(data, at) if aggregate else (at,))
        if (offset := _after_llc(data, body)) is not None
    ]


def _decrypted_body(data: bytes, at: int) -> int:
    """Some drivers decrypt a frame yet leave it marked, with or without the cipher's header."""
    for body in (at, at + _CIPHER_HEADER_BYTES):
        if data.startswith(_SNAP, body):
            return body
    raise Encrypted


def _subframes(data: bytes, at: int) -> list[int]:
    """The bodies in an A-MSDU. Each follows two addresses and a length, and is padded to four."""
    bodies = []
    while at + 14 < len(data):
        bodies.append(at + 14)
        size = 14 + int.from_bytes(data[at + 12 : at + 14])
        at += size + -size % 4
    return bodies


def _after_llc(data: bytes, at: int) -> int | None:
    # An 802.11s mesh header starts with its number of extra addresses, where LLC has 0xAA.
    # That is surer than the QoS bit, which means something else outside a mesh.
    if data[at] <= 2:
        at += 6 + 6 * data[at]
    if not data.startswith(_SNAP, at):
        return None
    return _after_ethertype(data, data[at + 6 : at + 8], at + 8)


# Keyed by the LINKTYPE_ numbers of pcap and pcapng.
PARSERS: dict[int, Callable[[bytes], Contents]] = {
    0: _null,
    1: _ethernet,
    9: _ppp,
    12: _raw_ip,
    14: _raw_ip,
    50: _ppp,
    101: _raw_ip,
    105: _wifi,
    108: _null,
    113: _cooked_v1,
    119: _prism,
    127: _radiotap,
    163: _prism,
    192: _ppi,
    228: _raw_ip,
    229: _raw_ip,
    276: _cooked_v2,
}
# The link types whose header has one size, and is the same on frame after frame.
HEADER_BYTES = {0: 4, 1: 14, 12: 0, 14: 0, 101: 0, 108: 4, 113: 16, 228: 0, 229: 0, 276: 20}
