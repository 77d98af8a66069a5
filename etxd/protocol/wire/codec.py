"""Messages to bytes and back. The daemon and `etxd inspect` share this one decoder."""

import struct
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field, fields, make_dataclass
from functools import lru_cache
from typing import Any

from etxd.protocol.wire.bandwidth import Bandwidth, Train
from etxd.protocol.wire.extensions import (
    EXTENSIONS,
    PADDING_TYPE,
    Ett,
    Extension,
    Features,
    Kept,
    Opaque,
    find,
)
from etxd.protocol.wire.messages import (
    FEATURES_EVERY,
    Ack,
    Challenge,
    Check,
    Dialect,
    Message,
    Notice,
    Probe,
    RouteError,
    RouteReply,
    RouteRequest,
    Trace,
)
from etxd.protocol.wire.multicast import Join, Members
from etxd.protocol.wire.reservations import PathRelease, PathSearch, Reserve

MAX_DATAGRAM_BYTES = 2304  # the largest 802.11 frame body
FIRST_MANDATORY_EXTENSION = 128  # RFC 3561 §9: from here on, an extension may not be skipped
# Hello Interval is type 1 in the RFC and 2 in AODV-UU; 3 is the drafts' timestamp.
_RFC_EXTENSION_BYTES = {1: 4, 2: 4, 3: 8}
_ETX = struct.Struct("!I")
_RFC, _PAPER = Dialect.RFC, Dialect.PAPER  # members are slow to look up
_FLOW = ("protocol", "source", "destination", "source_port", "destination_port", "round")


class DecodeError(ValueError):
    """The bytes are no well-formed message."""


class UnknownType(DecodeError):
    """The first byte names no message that etxd knows."""


@dataclass(frozen=True, slots=True)
class Layout:
    """A message on the wire, after its type byte.

    `names` gives a field for each item of `fixed`, where "flags" stands for the byte that holds
    the bits in `flags`, and "count" for the number of `entry` items that follow and make up the
    field `entries`. "flags" comes first, and "count" last.
    """

    message: type[Message]
    fixed: struct.Struct
    names: tuple[str, ...]
    flags: dict[str, int] = field(default_factory=dict)
    entries: str | None = None
    entry: struct.Struct = field(default=struct.Struct(""))
    has_etx: bool = False


LAYOUTS: dict[int, Layout] = {
    layout.message.TYPE: layout
    for layout in (
        Layout(
            RouteRequest,
            struct.Struct("!BxBIIIII"),
            (
                "flags",
                "hop_count",
                "request_id",
                "destination",
                "destination_sequence",
                "originator",
                "originator_sequence",
            ),
            {
                "join": 0x80,
                "repair": 0x40,
                "gratuitous": 0x20,
                "destination_only": 0x10,
                "unknown_sequence": 0x08,
            },
            has_etx=True,
        ),
        Layout(
            RouteReply,
            struct.Struct("!BBBIIII"),
            (
                "flags",
                "prefix_size",
                "hop_count",
                "destination",
                "destination_sequence",
                "originator",
                "lifetime_ms",
            ),
            {"repair": 0x80, "ack_required": 0x40},
            has_etx=True,
        ),
        Layout(
            RouteError,
            struct.Struct("!BxB"),
            ("flags", "count"),
            {"no_delete": 0x80},
            "unreachable",
            struct.Struct("!II"),
        ),
        Layout(Ack, struct.Struct("!x"), ()),
        Layout(
            Probe,
            struct.Struct("!BIIB"),
            ("probe_id", "originator", "originator_sequence", "count"),
            entries="neighbours",
            entry=struct.Struct("!IB"),
        ),
        Layout(
            Check,
            struct.Struct("!BBB"),
            ("flags", "check_id", "delivery"),
            {"reply": 0x80, "unanswered": 0x40, "using": 0x20, "seldom": 0x10},
        ),
        Layout(Notice, struct.Struct("!x"), ()),
        Layout(Challenge, struct.Struct("!BQ"), ("flags", "nonce"), {"reply": 0x80}),
        Layout(
            Trace,
            struct.Struct("!BHIIB"),
            ("flags", "trace_id", "destination", "originator", "count"),
            {"reply": 0x80, "complete": 0x40},
            "hops",
            struct.Struct("!II"),
        ),
        Layout(
            Bandwidth,
            struct.Struct("!BIIIB"),
            ("flags", "serial", "capacity_kbit", "other_kbit", "count"),
            {"answer_wanted": 0x80, "train_wanted": 0x40},
            "loads",
            struct.Struct("!II?"),
        ),
        Layout(Train, struct.Struct("!BBH"), ("train_id", "position", "size")),
        Layout(
            PathSearch,
            struct.Struct("!BBIIHHIBIIB"),
            ("flags", *_FLOW, "priority", "rate_kbit", "cost", "count"),
            {"reply": 0x80, "both_ways": 0x40},
            "path",
            struct.Struct("!II"),
        ),
        Layout(
            Reserve,
            struct.Struct("!BBIIHHIBIIIBB"),
            ("flags", *_FLOW, "priority", "rate_kbit", "cost", "answered", "dscp", "count"),
            {"reply": 0x80, "both_ways": 0x40, "answers": 0x20},
            "path",
            struct.Struct("!II"),
        ),
        Layout(PathRelease, struct.Struct("!xBIIHHI"), _FLOW),
        Layout(Members, struct.Struct("!x"), ()),
        Layout(Join, struct.Struct("!x"), ()),
    )
}
_EXTENSIONS = {
    kind.TYPE: (kind, struct.Struct(kind.FORMAT), tuple(each.name for each in fields(kind)))
    for kind in EXTENSIONS
}
_EXTENSION_BYTES = {number: 2 + layout.size for number, (_, layout, _) in _EXTENSIONS.items()}


def encode(message: Message) -> bytes:
    layout = LAYOUTS[message.TYPE]
    entries = getattr(message, layout.entries) if layout.entries else ()
    derived = {
        "flags": sum(bit for name, bit in layout.flags.items() if getattr(message, name)),
        "count": len(entries),
    }
    values = [derived[name] if name in derived else getattr(message, name) for name in layout.names]
    parts = [bytes((message.TYPE,)), layout.fixed.pack(*values)]
    parts += [layout.entry.pack(*entry) for entry in entries]
    if isinstance(message, RouteRequest | RouteReply) and message.etx is not None:
        parts.append(_ETX.pack(message.etx))
    parts += map(encode_extension, message.extensions)
    return b"".join(parts)


def encode_extension(extension: Extension) -> bytes:
    if isinstance(extension, Opaque):
        return bytes((extension.type, len(extension.value))) + extension.value
    _, layout, names = _EXTENSIONS[extension.TYPE]
    value = layout.pack(*(getattr(extension, name) for name in names))
    return bytes((extension.TYPE, layout.size)) + value


def extension_bytes(extension: Extension) -> int:
    return _EXTENSION_BYTES[extension.TYPE]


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


def _reader(layout: Layout) -> Callable[[bytes, Dialect | None, Container[int]], Message]:
    kind, has_etx = layout.message, layout.has_etx
    unpack, fixed_end = layout.fixed.unpack_from, 1 + layout.fixed.size
    first, last = bool(layout.flags), len(layout.names) - bool(layout.entries)
    flags = [tuple(byte & bit != 0 for bit in layout.flags.values()) for byte in range(256)]
    draft = _draft_of(kind, (*layout.names[first:last], *layout.flags))

    def read(data: bytes, dialect: Dialect | None, skipped: Container[int]) -> Message:
        end, size = fixed_end, len(data)
        if size < end:
            raise _too_short(layout, size, end)
        values = unpack(data, 1)
        it = draft(*values[first:last], *flags[values[0] if first else 0])
        if has_etx:
            it.etx = None
            is_plain_etx = dialect is None and size >= end + 4 and not data[end]  # as most are
            if is_plain_etx or (dialect or dialect_of(data[end:])) is _PAPER:
                if size < (end := end + 4):
                    raise _too_short(layout, size, end)
                (it.etx,) = _ETX.unpack_from(data, fixed_end)
            if kind is RouteReply:
                it.prefix_size &= 0x1F
        elif layout.entries:
            if size < (end := end + values[-1] * layout.entry.size):
                raise _too_short(layout, size, end)
            if kind is RouteError and end == fixed_end:
                raise DecodeError("a RERR must name at least one destination")
            setattr(it, layout.entries, tuple(layout.entry.iter_unpack(data[fixed_end:end])))
        has_more = end < size and not (kind is Ack and _is_zero_filled(data))
        it.extensions = _decode_extensions(data, end, skipped) if has_more else ()
        it.__class__ = kind
        message: Message = it
        return message

    return read


_READERS = {number: _reader(layout) for number, layout in LAYOUTS.items()}


def _too_short(layout: Layout, size: int, needed: int) -> DecodeError:
    return DecodeError(f"the {layout.message.NAME} has {size} bytes and needs {needed}")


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


def metric_of(message: Message) -> str | None:
    """The name of the metric that the sender uses, where the message shows it."""
    if not isinstance(message, (RouteRequest, RouteReply, Probe)):
        return None
    if find(message.extensions, Ett):
        return "ett"
    return "etx" if isinstance(message, Probe) or message.etx is not None else "hops"


def behaviour_of(message: Message) -> str | None:
    """The behaviour of a sender that probes, where the message shows it."""
    if find(message.extensions, Features) or find(message.extensions, Kept):
        return "default"
    full = isinstance(message, Probe) and message.probe_id % FEATURES_EVERY == 0
    return "paper" if full else None


def _decode_extensions(data: bytes, start: int, skipped: Container[int]) -> tuple[Extension, ...]:
    extensions, size = [], len(data)
    while start < size:
        number = data[start]
        if start + 1 == size or (end := start + 2 + data[start + 1]) > size:
            raise DecodeError(f"extension {number} runs past the end of the message")
        if number not in skipped or end - start < _EXTENSION_BYTES[number]:
            extensions.append(_decode_extension(data[start:end]))
        start = end
    return tuple(extensions)


@lru_cache(maxsize=512)  # most come again and again
def _decode_extension(data: bytes) -> Extension:
    if (number := data[0]) in _EXTENSIONS:
        kind, layout, _ = _EXTENSIONS[number]
        if data[1] < layout.size:
            raise DecodeError(f"extension {number} is shorter than {layout.size} bytes")
        # A longer value leaves a later version room for more fields.
        return kind(*layout.unpack_from(data, 2))
    if 0 < number < FIRST_MANDATORY_EXTENSION:
        return Opaque(number, data[2:])
    raise DecodeError(f"extension {number} is unknown and may not be skipped")
