"""A captured datagram, decoded, and the filters that select among them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, TypeAlias

from etxd.capture.reading import decoding
from etxd.capture.reading.decoding import Tail
from etxd.capture.reading.packets import Packet
from etxd.capture.reading.schema import KNOWN_EXTENSIONS, MESSAGES, Kind
from etxd.protocol.addresses import IPV6, Address
from etxd.protocol.wire.codec import MAX_DATAGRAM_BYTES, DecodeError
from etxd.protocol.wire.codes import verifying_key
from etxd.protocol.wire.extensions import Code, Counter, Opaque, find
from etxd.protocol.wire.messages import (
    Ack,
    Dialect,
    Message,
    Probe,
    RouteError,
    RouteReply,
    RouteRequest,
)

UNKNOWN = "unknown"
HELLO = "HELLO"
_ROUNDING_S = 5e-7  # so that a time copied from the list selects its own message
OWN_DIALECT = "etxd"
RFC, PAPER = Dialect.RFC.value, Dialect.PAPER.value
# RERR and RREP-ACK are the RFC's, whoever sends them. None: the ETX field tells.
_DIALECTS = {
    **dict.fromkeys(MESSAGES, OWN_DIALECT),
    **dict.fromkeys((RouteRequest.TYPE, RouteReply.TYPE)),
    RouteError.TYPE: RFC,
    Ack.TYPE: RFC,
    Probe.TYPE: PAPER,
}
TYPE_NAMES = (*(schema.name for schema in MESSAGES.values()), HELLO, UNKNOWN)


#: A message's known extensions by type number, the last of each.
ByType: TypeAlias = Mapping[int, Any]
_CODE = Code.TYPE


class Authentication(Enum):
    NONE = "none"
    UNCHECKED = "unchecked"  # it carries a code, and no key was given
    VALID = "valid"
    INVALID = "invalid"
    MISSING = "missing"  # a key was given, and it carries no code


_UNSIGNED, _UNCHECKED = Authentication.NONE, Authentication.UNCHECKED  # members are slow to look up


@dataclass(slots=True)
class Record:
    packet: Packet
    type: str
    label: str  # the type, except that a HELLO is told from other replies
    message: Message | None = None
    dialect: str | None = None  # whose layout this is, if that shows
    authentication: Authentication | None = None  # None if that does not show
    by_type: ByType = field(default_factory=dict)
    error: str = ""
    key_position: int | None = None

    def addresses(self) -> Iterator[Address]:
        """Its sender, its receiver, and every node that it names."""
        yield self.packet.source
        yield self.packet.destination
        if (message := self.message) is None:
            return
        schema = MESSAGES[message.TYPE]
        yield from (getattr(message, f.name) for f in schema.fields if f.kind is Kind.ADDRESS)
        if schema.layout.entries:
            yield from (entry[0] for entry in getattr(message, schema.layout.entries))
        for extension in message.extensions:
            if not isinstance(extension, Opaque):
                known = KNOWN_EXTENSIONS[extension.TYPE].fields
                yield from (getattr(extension, f.name) for f in known if f.kind is Kind.ADDRESS)


_QUICK = {n: (read, MESSAGES[n].name, _DIALECTS[n]) for n, read in decoding.READERS.items()}
_new = object.__new__


def read_record(packet: Packet, keys: Sequence[bytes] = ()) -> Record:
    """This runs for every message, so it makes as few calls as it can."""
    payload = packet.payload
    if packet.missing or packet.source >= IPV6 or len(payload) > MAX_DATAGRAM_BYTES:
        return _read_unusual(packet)
    try:
        read, kind, dialect = _QUICK[payload[0]]
        message: Any = read(payload)
    except decoding.SURPRISES:
        return _read_unusual(packet)
    record = _new(Record)
    record.packet, record.message = packet, message
    record.type = record.label = kind
    if dialect is None:
        dialect = RFC if message.etx is None else PAPER
        if kind == "RREP" and message.destination == message.originator:
            record.label = HELLO
    record.dialect, record.error, record.key_position = dialect, "", None
    record.by_type = found = message.extensions.by_type
    if _CODE not in found:
        record.authentication = Authentication.MISSING if keys else _UNSIGNED
    elif keys:
        record.key_position = verifying_key(keys, packet.source, packet.destination, payload)
        verified = record.key_position is not None
        record.authentication = Authentication.VALID if verified else Authentication.INVALID
    else:
        record.authentication = _UNCHECKED
    return record


def _read_unusual(packet: Packet) -> Record:
    """A message that is cut, holds IPv6 addresses, or does not decode."""
    payload = packet.payload
    wide = decoding.ipv6_message(payload, packet.source >= IPV6)
    schema = MESSAGES.get(wide.TYPE if wide else payload[0]) if payload else None
    kind = schema.name if schema else UNKNOWN
    record, is_clear = Record(packet, kind, kind), True
    try:
        if wide:
            message = decoding.decode_ipv6(payload, packet.missing)
        elif packet.missing:
            message, is_clear = decoding.decode_start(payload)
        else:
            message = decoding.decode(payload)
    except DecodeError as error:
        record.error = str(error)
        return record
    record.message, record.by_type = message, Tail.of(message.extensions).by_type
    if isinstance(message, RouteReply) and message.is_hello:
        record.label = HELLO
    if is_clear:
        has_etx = getattr(message, "etx", None) is not None
        record.dialect = _DIALECTS[message.TYPE] or (PAPER if has_etx else RFC)
    if find(message.extensions, Counter):
        record.authentication = Authentication.UNCHECKED
    elif not packet.missing:
        record.authentication = Authentication.NONE
    return record


@dataclass(frozen=True)
class Selection:
    """What the user asked to see. An empty set selects everything."""

    nodes: frozenset[Address] = frozenset()
    types: frozenset[str] = frozenset()
    since_s: float = -math.inf
    until_s: float = math.inf

    @property
    def is_timed(self) -> bool:
        return math.isfinite(self.since_s) or math.isfinite(self.until_s)

    def covers(self, packet: Packet) -> bool:
        return self.since_s - _ROUNDING_S <= packet.time_s <= self.until_s + _ROUNDING_S

    def matches(self, record: Record) -> bool:
        if self.types and record.type not in self.types and record.label not in self.types:
            return False
        return not self.nodes or not self.nodes.isdisjoint(record.addresses())
