"""Messages to bytes and back. The daemon and `etxd inspect` share this one decoder."""

import struct
from collections.abc import Callable, Container, Iterable
from dataclasses import fields, make_dataclass
from functools import lru_cache
from typing import Any

from etxd.protocol.wire import bandwidth, extensions, fleet, messages, multicast, reservations
from etxd.protocol.wire.extensions import PADDING_TYPE, Extension, Opaque
from etxd.protocol.wire.messages import Ack, Dialect, Message, RouteError, RouteReply

MAX_DATAGRAM_BYTES = 2304  # the largest 802.11 frame body
FIRST_MANDATORY_EXTENSION = 128  # RFC 3561 §9: from here on, an extension may not be skipped
# Hello Interval is type 1 in the RFC and 2 in AODV-UU; 3 is the drafts' timestamp.
_RFC_EXTENSION_BYTES = {1: 4, 2: 4, 3: 8}
_ETX = struct.Struct("!I")
_RFC, _PAPER = Dialect.RFC, Dialect.PAPER  # members are slow to look up


class DecodeError(ValueError):
    """The bytes are no well-formed message."""


class UnknownType(DecodeError):
    """The first byte names no message that etxd knows."""


def _declared(base: type) -> list[Any]:
    """Its subclasses that have a type number, in that order."""
    modules = (messages, extensions, bandwidth, reservations, multicast, fleet)
    classes = {each for module in modules for each in vars(module).values() if type(each) is type}
    kinds: list[Any] = [each for each in classes if issubclass(each, base) and "TYPE" in vars(each)]
    return sorted(kinds, key=lambda kind: kind.TYPE)


MESSAGE_TYPES: dict[int, type[Message]] = {kind.TYPE: kind for kind in _declared(Message)}
EXTENSIONS: dict[int, type[Extension]] = {kind.TYPE: kind for kind in _declared(Extension)}
_BYTES = {number: 2 + kind.VALUE.size for number, kind in EXTENSIONS.items()}
_FIELDS = {number: [each.name for each in fields(kind)] for number, kind in EXTENSIONS.items()}


def encode(message: Message) -> bytes:
    layout = message.LAYOUT
    values = [getattr(message, name) for name in layout.numbers]
    if layout.flags:
        values.insert(0, sum(bit for name, bit in layout.flags.items() if getattr(message, name)))
    entries = getattr(message, layout.entries) if layout.entries else ()
    if layout.entries:
        values.append(len(entries))
    parts = [bytes((message.TYPE,)), layout.fixed.pack(*values)]
    parts += [layout.entry.pack(*entry) for entry in entries]
    if (etx := getattr(message, "etx", None)) is not None:
        parts.append(_ETX.pack(etx))
    parts += map(encode_extension, message.extensions)
    return b"".join(parts)


def encode_extension(extension: Extension) -> bytes:
    if isinstance(extension, Opaque):
        return bytes((extension.type, len(extension.value))) + extension.value
    value = extension.VALUE.pack(*[getattr(extension, name) for name in _FIELDS[extension.TYPE]])
    return bytes((extension.TYPE, len(value))) + value


def extension_bytes(extension: Extension) -> int:
    return _BYTES[extension.TYPE]


def padding(size: int) -> bytes:
    """Extensions that fill `size` bytes, or one more: the smallest takes two."""
    parts = []
    while size > 0:
        parts.append(encode_extension(Opaque(PADDING_TYPE, bytes(min(max(size - 2, 0), 255)))))
        size -= len(parts[-1])
    return b"".join(parts)


def _draft_of(message: type[Message], names: Iterable[str]) -> Callable[..., Any]:
    """A subclass that is not frozen, and takes these fields in order.

    A frozen dataclass takes four times as long to make. Setting `__class__` freezes the draft.
    """
    body = {
        "__slots__": (),
        "__init__": vars(make_dataclass("Draft", names, repr=False, eq=False))["__init__"],
        "__setattr__": object.__setattr__,
        "__delattr__": object.__delattr__,
    }
    return type(message.__name__, (message,), body)


def _reader(kind: type[Message]) -> Callable[[bytes, Dialect | None, Container[int]], Message]:
    layout, has_etx = kind.LAYOUT, kind.LAYOUT.has_etx
    unpack, fixed_end = layout.fixed.unpack_from, 1 + layout.fixed.size
    first, last = bool(layout.flags), bool(layout.flags) + len(layout.numbers)
    flags = [tuple(byte & bit != 0 for bit in layout.flags.values()) for byte in range(256)]
    draft = _draft_of(kind, (*layout.numbers, *layout.flags))

    def read(data: bytes, dialect: Dialect | None, skipped: Container[int]) -> Message:
        end, size = fixed_end, len(data)
        if size < end:
            raise _too_short(kind, size, end)
        values = unpack(data, 1)
        it = draft(*values[first:last], *flags[values[0] if first else 0])
        if has_etx:
            it.etx = None
            is_plain_etx = dialect is None and size >= end + 4 and not data[end]  # as most are
            if is_plain_etx or (dialect or dialect_of(data[end:])) is _PAPER:
                if size < (end := end + 4):
                    raise _too_short(kind, size, end)
                (it.etx,) = _ETX.unpack_from(data, fixed_end)
            if kind is RouteReply:
                it.prefix_size &= 0x1F
        elif layout.entries:
            if size < (end := end + values[-1] * layout.entry.size):
                raise _too_short(kind, size, end)
            if kind is RouteError and end == fixed_end:
                raise DecodeError("a RERR must name at least one destination")
            setattr(it, layout.entries, tuple(layout.entry.iter_unpack(data[fixed_end:end])))
        has_more = end < size and not (kind is Ack and _is_zero_filled(data))
        it.extensions = _decode_extensions(data, end, skipped) if has_more else ()
        it.__class__ = kind
        message: Message = it
        return message

    return read


_READERS = {number: _reader(kind) for number, kind in MESSAGE_TYPES.items()}


def _too_short(kind: type[Message], size: int, needed: int) -> DecodeError:
    return DecodeError(f"the {kind.NAME} has {size} bytes and needs {needed}")


def decode_afresh(
    data: bytes, dialect: Dialect | None = None, skipped: Container[int] = ()
) -> Message:
    """Return the message or raise DecodeError. Without a dialect, the bytes decide it.

    Extensions of the known types in `skipped` are checked, and left out.
    """
    if not data:
        raise DecodeError("the datagram is empty")
    if len(data) > MAX_DATAGRAM_BYTES:
        raise DecodeError(f"{len(data)} bytes is over the limit of {MAX_DATAGRAM_BYTES}")
    if (read := _READERS.get(data[0])) is None:
        raise UnknownType(f"unknown message type {data[0]}")
    return read(data, dialect, skipped)


# In the simulator every neighbour gets the same broadcast.
decode = lru_cache(maxsize=128)(decode_afresh)


def _is_zero_filled(ack: bytes) -> bool:
    """AODV-UU sends its RREP-ACK with 48 spare bytes."""
    return not any(ack[2:])


def dialect_of(tail: bytes) -> Dialect:
    """Tell an ETX field from an RFC extension, by what follows the RFC's fields."""
    if len(tail) < _ETX.size:
        return _RFC
    if tail[0] in (0x00, 0xFF) or _RFC_EXTENSION_BYTES.get(tail[0], tail[1]) != tail[1]:
        return _PAPER
    offset = 0
    while offset + 1 < len(tail):
        offset += 2 + tail[offset + 1]
    return _RFC if offset == len(tail) else _PAPER


def _decode_extensions(data: bytes, start: int, skipped: Container[int]) -> tuple[Extension, ...]:
    found, size = [], len(data)
    while start < size:
        number = data[start]
        if start + 1 == size or (end := start + 2 + data[start + 1]) > size:
            raise DecodeError(f"extension {number} runs past the end of the message")
        if number not in skipped or end - start < _BYTES[number]:
            found.append(_decode_extension(data[start:end]))
        start = end
    return tuple(found)


@lru_cache(maxsize=512)  # most come again and again
def _decode_extension(data: bytes) -> Extension:
    if kind := EXTENSIONS.get(number := data[0]):
        if data[1] < kind.VALUE.size:
            raise DecodeError(f"extension {number} is shorter than {kind.VALUE.size} bytes")
        # A longer value leaves a later version room for more fields.
        return kind(*kind.VALUE.unpack_from(data, 2))
    if 0 < number < FIRST_MANDATORY_EXTENSION:
        return Opaque(number, data[2:])
    raise DecodeError(f"extension {number} is unknown and may not be skipped")
