"""Decodes a message as the daemon's codec does, in a third of the time, and decodes more.

The fast path is compiled from the codec's tables. Whatever it does not expect goes to the codec,
so the codec alone decides what is malformed. Two things that no daemon meets are decoded only
here: a message cut by the snap length, and AODV over IPv6.
"""

import struct
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from itertools import starmap
from typing import Any, TypeAlias

from etxd.capture.reading.forms import Authentication, Form, form_of
from etxd.capture.reading.schema import KNOWN_EXTENSIONS, MESSAGES, MessageSchema
from etxd.protocol.addresses import IPV6
from etxd.protocol.wire import codec
from etxd.protocol.wire.codec import MAX_DATAGRAM_BYTES, DecodeError, dialect_of
from etxd.protocol.wire.extensions import Code, Counter, Extension, Opaque, Token
from etxd.protocol.wire.messages import (
    Ack,
    Dialect,
    Message,
    Notice,
    RouteError,
    RouteReply,
    RouteRequest,
)

_EMPTY_NOTICE = codec.encode(Notice())
_ETX_BYTES = 4
_UNIQUE = frozenset((Counter.TYPE, Token.TYPE))  # a tail with one of these seldom comes again
_MAX_TAILS_KEPT, _LONGEST_TAIL_KEPT = 8192, 48

#: A message's extensions by type number, the last of each.
ByType: TypeAlias = Mapping[int, Any]
Decoded: TypeAlias = tuple[Message, Form, ByType]


class Tail(tuple[Extension, ...]):
    """A message's extensions. Messages that end alike share one, and what is worked out for it."""

    by_type: dict[int, Extension]
    words: str | None = None  # as the list shows them, once it has

    @classmethod
    def of(cls, extensions: Iterable[Extension]) -> "Tail":
        tail = cls(extensions)
        tail.by_type = {each.type if isinstance(each, Opaque) else each.TYPE: each for each in tail}
        return tail


_tails: dict[bytes, Tail] = {}


def _writable(frozen: type, computed: Mapping[str, property]) -> Any:
    """A subclass whose fields can be set at once. Most of the codec's time goes to setting them.

    Its flags and its list stay as the bytes that they came in, until someone asks for them.
    """
    plain = {"__setattr__": object.__setattr__, "__delattr__": object.__delattr__}
    slots = {"__slots__": ("flags", "packed"), "__init__": object.__init__}
    return type(frozen.__name__, (frozen,), {**slots, **plain, **computed})


def _computed(layout: codec.Layout) -> dict[str, property]:
    def flag(bit: int) -> property:
        return property(lambda it: it.flags & bit != 0)

    entries = property(lambda it: tuple(layout.entry.iter_unpack(it.packed)))
    flags = {name: flag(bit) for name, bit in layout.flags.items()}
    return flags | ({layout.entries: entries} if layout.entries else {})


def packed_entries(message: Any) -> bytes:
    """A message's list, as on the wire."""
    try:
        packed: bytes = message.packed
    except AttributeError:
        layout = MESSAGES[message.TYPE].layout
        packed = b"".join(starmap(layout.entry.pack, getattr(message, layout.entries or "")))
    return packed


def _compile(lines: list[str], **names: object) -> Any:
    scope: dict[str, Any] = dict(names)
    exec("\n    ".join(["def read(data, at=1):", "it = kind()", *lines]), scope)
    return scope["read"]


def _extension_reader(extension: type[Extension]) -> tuple[int, Callable[[bytes, int], Extension]]:
    layout = struct.Struct(extension.FORMAT)
    targets = "".join(f"it.{each.name}, " for each in fields(extension))
    lines = [f"({targets}) = unpack(data, at)", "return it"]
    return layout.size, _compile(lines, kind=_writable(extension, {}), unpack=layout.unpack_from)


_EXTENSION_READERS = {n: _extension_reader(s.extension) for n, s in KNOWN_EXTENSIONS.items()}


def _read_tail(tail: bytes) -> Tail:
    found: list[Extension] = []
    by_type = {}
    at, end = 0, len(tail)
    while at < end:
        size, reader = tail[at + 1], _EXTENSION_READERS.get(tail[at])
        if reader and reader[0] == size:
            found.append(reader[1](tail, at + 2))
        else:
            found += codec.decode(_EMPTY_NOTICE + tail[at : at + 2 + size]).extensions
        by_type[tail[at]] = found[-1]
        at += 2 + size
    extensions = Tail(found)
    extensions.by_type = by_type
    if end <= _LONGEST_TAIL_KEPT and _UNIQUE.isdisjoint(by_type):
        if len(_tails) == _MAX_TAILS_KEPT:
            _tails.clear()
        _tails[tail] = extensions
    return extensions


def _message_reader(schema: MessageSchema) -> Callable[[bytes], Decoded]:
    layout = schema.layout
    targets = "".join("count, " if n == "count" else f"it.{n}, " for n in layout.names)
    size = 1 + layout.fixed.size
    lines = [f"({targets}) = unpack(data, 1); at = {size}; forms = FORMS"]
    if layout.has_etx:
        lines = [
            f"at = {size}",
            "if len(data) >= at + 4 and (not data[at] or dialect_of(data[at:]) is PAPER):",
            f"    ({targets}it.etx) = with_etx(data, 1); at += 4; forms = FORMS_WITH_ETX",
            f"else: {lines[0]}; it.etx = None",
        ]
    if layout.entries:
        lines += [
            f"at += count * {layout.entry.size}",
            f"if at > len(data) or count < {int(layout.message is RouteError)}: raise IndexError",
            f"it.packed = data[{size}:at]",
        ]
    if layout.message is RouteReply:
        lines += ["it.prefix_size &= 0x1F", "if it.destination == it.originator: forms = forms[2:]"]
    lines += [
        "tail = data[at:]",
        "it.extensions = tail = (known(tail) or read_tail(tail)) if tail else NO_TAIL",
        "found = tail.by_type",
        f"return it, forms[1] if {Code.TYPE} in found else forms[0], found",
    ]

    def forms(has_etx: bool) -> list[Form]:
        """Unsigned and signed, and then the same of a HELLO."""
        return [
            form_of(layout.message.TYPE, has_etx, is_hello, authentication)
            for is_hello in (False, True)
            for authentication in (Authentication.NONE, Authentication.UNCHECKED)
        ]

    reader: Callable[[bytes], Decoded] = _compile(
        lines,
        kind=_writable(layout.message, _computed(layout)),
        FORMS=forms(False),
        FORMS_WITH_ETX=forms(True),
        unpack=layout.fixed.unpack_from,
        with_etx=struct.Struct(layout.fixed.format + "I").unpack_from,
        known=_tails.get,
        read_tail=_read_tail,
        dialect_of=dialect_of,
        PAPER=Dialect.PAPER,
        NO_TAIL=Tail.of(()),
    )
    return reader


#: By type. Each gives a message with a `Tail`, or raises one of `SURPRISES`.
READERS = {number: _message_reader(schema) for number, schema in MESSAGES.items()}
SURPRISES = LookupError, struct.error, DecodeError


def decode(data: bytes) -> Message:
    """The message, or DecodeError. Its class may be a subclass of the codec's."""
    try:
        if len(data) <= MAX_DATAGRAM_BYTES:
            return READERS[data[0]](data)[0]
    except SURPRISES:
        pass
    return codec.decode(data)


def decode_start(data: bytes) -> tuple[Message, bool]:
    """What was captured of a message: its fields, and its whole entries and extensions.

    With it comes whether its dialect shows. DecodeError if even its fixed fields were cut.
    """
    schema = MESSAGES.get(data[0]) if data else None
    if schema is None or len(data) <= schema.layout.fixed.size:
        raise DecodeError(f"only its first {len(data)} bytes were captured")
    layout, dialect = schema.layout, Dialect.RFC
    end = 1 + layout.fixed.size
    if layout.entries:
        values = dict(zip(layout.names, layout.fixed.unpack_from(data, 1), strict=True))
        whole = (len(data) - end) // layout.entry.size
        if whole < values["count"]:
            head = layout.fixed.pack(*(values | {"count": whole}).values())
            data = data[:1] + head + data[end : end + whole * layout.entry.size]
        end += min(whole, values["count"]) * layout.entry.size
    is_clear = not layout.has_etx or len(data) >= end + _ETX_BYTES
    if layout.has_etx and is_clear and data[end] in (0x00, 0xFF):  # as no extension begins
        dialect, end = Dialect.PAPER, end + _ETX_BYTES
    while is_clear and end + 2 <= len(data) and end + 2 + data[end + 1] <= len(data):
        end += 2 + data[end + 1]
    return codec.decode(data[:end], dialect), is_clear


def _layout6(message: type[Message], layout: str, names: str) -> Any:
    return message, struct.Struct(layout), names.split()


# Over IPv6, RFC 3561 §1 only widens the addresses. draft-perkins-manet-aodv6-01 gave the messages
# numbers of their own, and put the sequence numbers first.
_RREQ, _RREP = "flags hop_count request_id", "flags prefix_size hop_count"
_LAYOUTS6 = {
    1: _layout6(
        RouteRequest,
        "!xBxBI16sI16sI",
        f"{_RREQ} destination destination_sequence originator originator_sequence",
    ),
    2: _layout6(
        RouteReply,
        "!xBBB16sI16sI",
        f"{_RREP} destination destination_sequence originator lifetime_ms",
    ),
    3: _layout6(RouteError, "!xBxB", "flags count"),
    16: _layout6(
        RouteRequest,
        "!xBxBIII16s16s",
        f"{_RREQ} destination_sequence originator_sequence destination originator",
    ),
    17: _layout6(
        RouteReply,
        "!xBBBI16s16sI",
        f"{_RREP} destination_sequence destination originator lifetime_ms",
    ),
    18: _layout6(RouteError, "!xBxB", "flags count"),
    19: _layout6(Ack, "!xx", ""),
}
_UNREACHABLE6 = {3: struct.Struct("!16sI"), 18: struct.Struct("!I16s")}
DRAFT_TYPES = range(16, 20)


def ipv6_message(data: bytes, over_ipv6: bool) -> type[Message] | None:
    """The class of the message, if it is one that holds IPv6 addresses."""
    if data and data[0] in _LAYOUTS6 and (over_ipv6 or data[0] in DRAFT_TYPES):
        message: type[Message] = _LAYOUTS6[data[0]][0]
        return message
    return None


def decode_ipv6(data: bytes, missing: int) -> Message:
    """For the messages that `ipv6_message` knows."""
    message, layout, names = _LAYOUTS6[data[0]]
    try:
        values = dict(zip(names, map(_number, layout.unpack_from(data)), strict=True))
        flags, end = values.pop("flags", 0), layout.size
        result: dict[str, Any] = values | {
            flag: flags & bit != 0 for flag, bit in MESSAGES[message.TYPE].layout.flags.items()
        }
        if message is RouteReply:
            result["prefix_size"] &= 0x7F
        if message is RouteError:
            entry, count = _UNREACHABLE6[data[0]], result.pop("count")
            rows = (entry.unpack_from(data, end + n * entry.size) for n in range(count))
            # An address is above any sequence number, so this puts it first in both layouts.
            result["unreachable"] = tuple(tuple(sorted(map(_number, r))[::-1]) for r in rows)
            end += count * entry.size
        extensions = () if missing else codec.decode(_EMPTY_NOTICE + data[end:]).extensions
    except struct.error:
        raise DecodeError(f"the IPv6 {message.NAME} has only {len(data)} bytes") from None
    decoded: Message = message(**result, extensions=extensions)
    return decoded


def _number(value: int | bytes) -> int:
    return value if isinstance(value, int) else IPV6 | int.from_bytes(value)
