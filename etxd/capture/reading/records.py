"""A captured datagram, decoded, and the filters that select among them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from etxd.capture.reading import decoding
from etxd.capture.reading.decoding import READERS, SURPRISES, ByType, Tail
from etxd.capture.reading.forms import UNKNOWN, Authentication, Form, checked, form_of
from etxd.capture.reading.packets import Packet
from etxd.capture.reading.schema import KNOWN_EXTENSIONS, MESSAGES, Kind
from etxd.protocol.addresses import IPV6, Address
from etxd.protocol.wire.codec import MAX_DATAGRAM_BYTES, DecodeError
from etxd.protocol.wire.codes import verifying_key
from etxd.protocol.wire.extensions import Counter, Opaque, find
from etxd.protocol.wire.messages import Message, RouteReply

_ROUNDING_S = 5e-7  # so that a time copied from the list selects its own message


@dataclass(slots=True)
class Record:
    packet: Packet
    message: Message | None  # None if it does not decode
    form: Form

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


def read_record(packet: Packet, keys: Sequence[bytes]) -> Record:
    message, form, _ = read_message(packet, keys)
    return Record(packet, message, form)


def read_message(packet: Packet, keys: Sequence[bytes]) -> tuple[Message | None, Form, ByType]:
    payload = packet.payload
    if packet.missing or packet.source >= IPV6 or len(payload) > MAX_DATAGRAM_BYTES:
        return _read_unusual(packet)
    try:
        decoded = READERS[payload[0]](payload)
    except SURPRISES:
        return _read_unusual(packet)
    if not keys:
        return decoded
    message, form, found = decoded
    if form.authentication is Authentication.NONE:
        return message, checked(form, Authentication.MISSING), found
    position = verifying_key(keys, packet.source, packet.destination, payload)
    verdict = Authentication.INVALID if position is None else Authentication.VALID
    return message, checked(form, verdict, position), found


def _read_unusual(packet: Packet) -> tuple[Message | None, Form, ByType]:
    """A message that is cut, holds IPv6 addresses, or does not decode."""
    payload, is_clear = packet.payload, True
    wide = decoding.ipv6_message(payload, packet.source >= IPV6)
    try:
        if wide:
            message = decoding.decode_ipv6(payload, packet.missing)
        elif packet.missing:
            message, is_clear = decoding.decode_start(payload)
        else:
            message = decoding.decode(payload)
    except DecodeError as error:
        schema = MESSAGES.get(wide.TYPE if wide else payload[0]) if payload else None
        kind = schema.name if schema else UNKNOWN
        return None, Form(kind, kind, error=str(error)), {}
    authentication = None if packet.missing else Authentication.NONE
    if find(message.extensions, Counter):
        authentication = Authentication.UNCHECKED
    has_etx = getattr(message, "etx", None) is not None if is_clear else None
    is_hello = isinstance(message, RouteReply) and message.is_hello
    form = form_of(message.TYPE, has_etx, is_hello, authentication)
    return message, form, Tail.of(message.extensions).by_type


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
        if self.types and self.types.isdisjoint((record.form.type, record.form.label)):
            return False
        return not self.nodes or not self.nodes.isdisjoint(record.addresses())
