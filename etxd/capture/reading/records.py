"""A captured datagram, decoded, and the filters that select among them."""

import math
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from etxd.capture.reading import decoding
from etxd.capture.reading.forms import UNKNOWN, Authentication, Form, checked, form_of
from etxd.capture.reading.packets import AODV, Packet
from etxd.capture.reading.schema import KNOWN_EXTENSIONS, MESSAGES, Kind
from etxd.protocol.addresses import IPV6, Address
from etxd.protocol.wire.codec import DecodeError, decode_afresh
from etxd.protocol.wire.codes import verifying_key
from etxd.protocol.wire.extensions import Code, Counter, Extension, Opaque
from etxd.protocol.wire.messages import Message, RouteReply, RouteRequest

_ROUNDING_S = 5e-7  # so that a time copied from the list selects its own message

#: A message's extensions by their classes, the last of each.
ByType: TypeAlias = Mapping[type[Extension], Any]
#: The message, or None if it does not decode; its form; and its extensions.
Read: TypeAlias = tuple[Message | None, Form, ByType]
NO_MESSAGE: Read = None, Form(UNKNOWN, UNKNOWN), {}


def _forms(kind: type[Message], has_etx: bool = False, is_hello: bool = False) -> list[Form]:
    """Unsigned, and signed."""
    signing = Authentication.NONE, Authentication.UNCHECKED
    return [form_of(kind.TYPE, has_etx, is_hello, each) for each in signing]


_FORMS = {schema.message: _forms(schema.message) for schema in MESSAGES.values()}
_ROUTE_FORMS = {
    kind: [[_forms(kind, etx, hello) for hello in (False, True)] for etx in (False, True)]
    for kind in (RouteRequest, RouteReply)
}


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


def read_records(packets: Sequence[Packet], keys: Sequence[bytes]) -> list[Record]:
    return [
        Record(packet, message, form)
        for packet, (message, form, _) in zip(packets, read_messages(packets, keys), strict=True)
    ]


def read_messages(
    packets: Iterable[Packet], keys: Sequence[bytes], skipped: Container[int] = ()
) -> list[Read]:
    """One for each packet, so that the two can be zipped. Data gives `NO_MESSAGE`."""
    results: list[Read] = []
    for packet in packets:
        if packet.protocol != AODV:
            results.append(NO_MESSAGE)
            continue
        if packet.missing or packet.source >= IPV6:
            results.append(_read_unusual(packet))
            continue
        try:
            message: Any = decode_afresh(packet.payload, None, skipped)
        except DecodeError:
            results.append(_read_unusual(packet))
            continue
        found = {}
        for extension in message.extensions:
            found[type(extension)] = extension
        kind = type(message)
        forms = _FORMS[kind]
        if kind is RouteRequest or kind is RouteReply:
            is_hello = kind is RouteReply and message.destination == message.originator
            forms = _ROUTE_FORMS[kind][message.etx is not None][is_hello]
        read = message, forms[Code in found], found
        results.append(_verified(packet, read, keys) if keys else read)
    return results


def _verified(packet: Packet, decoded: Read, keys: Sequence[bytes]) -> Read:
    message, form, found = decoded
    if form.authentication is Authentication.NONE:
        return message, checked(form, Authentication.MISSING), found
    position = verifying_key(keys, packet.source, packet.destination, packet.payload)
    verdict = Authentication.INVALID if position is None else Authentication.VALID
    return message, checked(form, verdict, position), found


def _read_unusual(packet: Packet) -> Read:
    """A message that is cut, holds IPv6 addresses, or does not decode."""
    payload, is_clear = packet.payload, True
    wide = decoding.ipv6_message(payload, packet.source >= IPV6)
    try:
        if wide:
            message = decoding.decode_ipv6(payload, packet.missing)
        elif packet.missing:
            message, is_clear = decoding.decode_start(payload)
        else:
            message = decode_afresh(payload)
    except DecodeError as error:
        schema = MESSAGES.get(wide.TYPE if wide else payload[0]) if payload else None
        kind = schema.name if schema else UNKNOWN
        return None, Form(kind, kind, error=str(error)), {}
    found = {type(extension): extension for extension in message.extensions}
    authentication = None if packet.missing else Authentication.NONE
    if Counter in found:
        authentication = Authentication.UNCHECKED
    has_etx = getattr(message, "etx", None) is not None if is_clear else None
    is_hello = isinstance(message, RouteReply) and message.is_hello
    return message, form_of(message.TYPE, has_etx, is_hello, authentication), found


@dataclass(frozen=True)
class Selection:
    """What the user asked to see. An empty set selects everything."""

    nodes: frozenset[Address] = frozenset()
    types: frozenset[str] = frozenset()
    since_s: float = -math.inf
    until_s: float = math.inf

    def in_time(self, packets: list[Packet]) -> list[Packet]:
        since_s, until_s = self.since_s - _ROUNDING_S, self.until_s + _ROUNDING_S
        if math.isinf(since_s) and math.isinf(until_s):
            return packets
        return [packet for packet in packets if since_s <= packet.time_s <= until_s]

    def matches(self, record: Record) -> bool:
        if self.types and self.types.isdisjoint((record.form.type, record.form.label)):
            return False
        return not self.nodes or not self.nodes.isdisjoint(record.addresses())
