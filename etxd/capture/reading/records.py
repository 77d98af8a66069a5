"""A captured datagram, decoded by the daemon's codec, and the filters that select among them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum

from etxd.capture.reading.packets import Packet
from etxd.capture.reading.schema import KNOWN_EXTENSIONS, MESSAGES, Kind
from etxd.protocol.addresses import Address
from etxd.protocol.wire.codec import DecodeError, decode
from etxd.protocol.wire.codes import verifying_key
from etxd.protocol.wire.extensions import Code, Opaque, find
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
TYPE_NAMES = (*(schema.name for schema in MESSAGES.values()), HELLO, UNKNOWN)


class Authentication(Enum):
    NONE = "none"
    UNCHECKED = "unchecked"  # it carries a code, and no key was given
    VALID = "valid"
    INVALID = "invalid"
    MISSING = "missing"  # a key was given, and it carries no code


@dataclass(slots=True)
class Record:
    packet: Packet
    type: str
    message: Message | None = None
    error: str = ""
    authentication: Authentication | None = None
    key_position: int | None = None

    @property
    def label(self) -> str:
        """The type, except that a HELLO is told from other replies."""
        is_hello = isinstance(self.message, RouteReply) and self.message.is_hello
        return HELLO if is_hello else self.type

    @property
    def dialect(self) -> str | None:
        """Whose layout this is. RERR and RREP-ACK are the RFC's, whoever sends them."""
        match self.message:
            case None:
                return None
            case RouteRequest(etx=None) | RouteReply(etx=None) | RouteError() | Ack():
                return Dialect.RFC.value
            case RouteRequest() | RouteReply() | Probe():
                return Dialect.PAPER.value
        return OWN_DIALECT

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


def read_record(packet: Packet, keys: Sequence[bytes] = ()) -> Record:
    payload = packet.payload
    schema = MESSAGES.get(payload[0]) if payload else None
    record = Record(packet, schema.name if schema else UNKNOWN)
    if packet.cut:
        # What is left might decode, but as something else: a paper RREQ without its ETX.
        record.error = f"only its first {len(payload)} bytes were captured"
        return record
    try:
        record.message = decode(payload)
    except DecodeError as error:
        record.error = str(error)
        return record
    signed = find(record.message.extensions, Code) is not None
    if not keys:
        record.authentication = Authentication.UNCHECKED if signed else Authentication.NONE
    elif not signed:
        record.authentication = Authentication.MISSING
    else:
        record.key_position = verifying_key(keys, packet.source, packet.destination, payload)
        verified = record.key_position is not None
        record.authentication = Authentication.VALID if verified else Authentication.INVALID
    return record


@dataclass(frozen=True)
class Selection:
    """What the user asked to see. An empty set selects everything."""

    nodes: frozenset[Address] = frozenset()
    types: frozenset[str] = frozenset()
    since_s: float = -math.inf
    until_s: float = math.inf

    def covers(self, packet: Packet) -> bool:
        return self.since_s - _ROUNDING_S <= packet.time_s <= self.until_s + _ROUNDING_S

    def matches(self, record: Record) -> bool:
        if self.types and record.type not in self.types and record.label not in self.types:
            return False
        return not self.nodes or not self.nodes.isdisjoint(record.addresses())
