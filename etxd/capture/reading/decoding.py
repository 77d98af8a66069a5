"""What the codec leaves out, since no daemon meets it: a cut message, and AODV over IPv6."""

import struct
from typing import Any

from etxd.capture.reading.schema import MESSAGES
from etxd.protocol.addresses import IPV6
from etxd.protocol.wire import codec
from etxd.protocol.wire.codec import DecodeError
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
