"""Finds the IPv4 packets in a link-layer frame.

No trailer needs removing, be it padding or an FCS: IP and UDP carry their own lengths.
A frame that ends inside a header raises IndexError or struct.error.
"""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass

_IPV4 = b"\x08\x00"
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_SNAP = (b"\xaa\xaa\x03\x00\x00\x00", b"\xaa\xaa\x03\x00\x00\xf8")

# IEEE 802.11 frame control: first byte, then second.
_KIND_MASK, _DATA, _NO_BODY, _QOS = 0x0F, 0x08, 0x40, 0x80
_TO_AND_FROM_DS, _RETRY, _PROTECTED, _HT_CONTROL = 0x03, 0x08, 0x40, 0x80
_AGGREGATE = 0x80  # in QoS control
_CIPHER_HEADER_BYTES = 8

_RADIOTAP_TSFT, _RADIOTAP_FLAGS, _RADIOTAP_MORE = 1, 2, 1 << 31
_RADIOTAP_PADDED, _RADIOTAP_BAD_FCS = 0x20, 0x40


class Encrypted(Exception):
    """The frame's body is ciphertext."""


class BadChecksum(Exception):
    """The radio says that the frame arrived damaged."""


@dataclass(slots=True)
class Carried:
    """Where an IPv4 packet starts, and what the link layer says about it."""

    offset: int
    transmitter: bytes = b""
    receiver: bytes = b""
    retry: bool = False
    interface: int = 0


def _after_ethertype(data: bytes, ethertype: bytes, at: int) -> int | None:
    while ethertype in _VLAN_TAGS:
        ethertype = data[at + 2 : at + 4]
        at += 4
    if len(ethertype) < 2:
        raise IndexError
    return at if ethertype == _IPV4 else None


def _ethernet(data: bytes) -> Sequence[Carried]:
    at = 14 if data[12:14] == _IPV4 else _after_ethertype(data, data[12:14], 14)
    return () if at is None else (Carried(at, data[6:12], data[:6]),)


def _raw_ip(data: bytes) -> Sequence[Carried]:
    return (Carried(0),) if data[0] >> 4 == 4 else ()


def _cooked_v1(data: bytes) -> Sequence[Carried]:
    at = _after_ethertype(data, data[14:16], 16)
    return () if at is None else (Carried(at, data[6 : 6 + min(data[5], 8)]),)


def _cooked_v2(data: bytes) -> Sequence[Carried]:
    at = _after_ethertype(data, data[:2], 20)
    if at is None:
        return ()
    return (Carried(at, data[12 : 12 + min(data[11], 8)], interface=int.from_bytes(data[4:8])),)


def _radiotap(data: bytes) -> Sequence[Carried]:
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


def _wifi(data: bytes, start: int = 0, *, padded: bool = False) -> Sequence[Carried]:
    kind, flags = data[start], data[start + 1]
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
    return [
        Carried(offset, transmitter, receiver, bool(flags & _RETRY))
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
PARSERS: dict[int, Callable[[bytes], Sequence[Carried]]] = {
    1: _ethernet,
    12: _raw_ip,
    101: _raw_ip,
    105: _wifi,
    113: _cooked_v1,
    127: _radiotap,
    228: _raw_ip,
    276: _cooked_v2,
}
