"""scapy layers for AODV and AODV-ETX. Importing this module binds them to UDP port 654.

    IP(dst="10.0.0.255") / UDP() / RREQ(originator="10.0.0.1", destination="10.0.0.5", etx=0)

Fields have the names that `etxd inspect --json` gives them, and the values that are on the wire:
a perfect link's `etx` is 10000. `etx=None`, the default, leaves the field out, as RFC 3561 has it.
"""

import struct
from collections.abc import Iterator
from typing import Any

from scapy import fields as sf
from scapy.base_classes import Packet_metaclass
from scapy.layers.inet import UDP
from scapy.packet import Packet, Raw, bind_bottom_up, bind_top_down

from etxd.capture.reading.schema import KNOWN_EXTENSIONS, MESSAGES, Field, Kind, MessageSchema
from etxd.protocol.wire import bandwidth as ett
from etxd.protocol.wire import extensions as wire
from etxd.protocol.wire import messages
from etxd.protocol.wire import reservations as reservations
from etxd.protocol.wire.codec import dialect_of
from etxd.protocol.wire.messages import PORT, Dialect

_NUMBERS = {1: sf.ByteField, 2: sf.ShortField, 4: sf.IntField, 8: sf.LongField}
_PREFIX_SIZE_BITS = 5  # RFC 3561 §5.2
_MESSAGE_LAYERS: dict[int, type[Packet]] = {}
_EXTENSION_LAYERS: dict[int, type[Packet]] = {}


class AODV(Packet):
    """Any message: `AODV(data)` gives the layer for its type, and `AODV in packet` finds any."""

    name = "AODV"
    match_subclass = True
    fields_desc = [sf.ByteField("type", 0)]  # noqa: RUF012 (scapy declares it so)

    @classmethod
    def dispatch_hook(cls, _pkt: bytes = b"", *_: Any, **__: Any) -> type[Packet]:
        return _MESSAGE_LAYERS.get(_pkt[0], cls) if _pkt and cls is AODV else cls

    def mysummary(self) -> str:
        named = ("originator", "destination", "hop_count", "etx")
        values = ((f.name, self.getfieldval(f.name)) for f in self.fields_desc if f.name in named)
        return " ".join([self.name, *(f"{k}={v}" for k, v in values if v is not None)])


class _Item(Packet):
    """An element of a list: what follows it belongs to the next."""

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


class Extension(_Item):
    """An extension of any type, with its value as bytes."""

    fields_desc = [  # noqa: RUF012 (scapy declares it so)
        sf.ByteField("type", wire.PADDING_TYPE),
        sf.FieldLenField("size", None, length_of="value", fmt="B"),
        sf.XStrLenField("value", b"", length_from=lambda packet: packet.size),
    ]


class _OptionalEtx(sf.Field[int | None, int | None]):
    """No flag announces this field, so the codec's rule decides whether it is there."""

    def __init__(self) -> None:
        super().__init__("etx", None, "!I")

    def addfield(self, pkt: Packet, s: bytes, val: int | None) -> bytes:
        return s if val is None else super().addfield(pkt, s, val)

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, int | None]:
        return super().getfield(pkt, s) if dialect_of(s) is Dialect.PAPER else (s, None)


def _plain_field(field: Field) -> sf.AnyField:
    if field.kind is Kind.ADDRESS:
        return sf.IPField(field.name, "0.0.0.0")
    if field.kind is Kind.ADDRESS6:
        return sf.IP6Field(field.name, "::")
    if field.kind is Kind.BYTES:
        return sf.XStrFixedLenField(field.name, bytes(field.size), field.size)
    number: sf.AnyField = _NUMBERS[field.size](field.name, 0)
    return number


def _layer(name: str, base: type[Packet], fields: list[sf.AnyField], title: str) -> Any:
    body = {"name": title, "fields_desc": fields, "__module__": __name__}
    return Packet_metaclass(name, (base,), body)


def _entry(name: str, message: type[messages.Message]) -> Any:
    return _layer(name, _Item, [_plain_field(f) for f in MESSAGES[message.TYPE].columns], name)


def _message_fields(schema: MessageSchema, entry: type[Packet] | None) -> Iterator[sf.AnyField]:
    layout = schema.layout
    yield sf.ByteField("type", layout.message.TYPE)
    for field in schema.fields:
        if field.kind is Kind.FLAGS:
            # Flags fill their byte from the top.
            for flag in sorted(layout.flags, key=layout.flags.__getitem__, reverse=True):
                yield sf.BitField(flag, 0, 1)
            yield sf.BitField("reserved_flags", 0, 8 - len(layout.flags))
        elif field.kind is Kind.COUNT:
            yield sf.FieldLenField("count", None, count_of=schema.entries, fmt="B")
        elif field.name == "prefix_size":
            yield sf.BitField("reserved", 0, 8 - _PREFIX_SIZE_BITS)
            yield sf.BitField(field.name, 0, _PREFIX_SIZE_BITS)
        else:
            yield _plain_field(field)
    if layout.entries:
        yield sf.PacketListField(
            schema.entries, [], entry, count_from=lambda packet: packet.count, max_count=255
        )
    if layout.has_etx:
        yield _OptionalEtx()
    yield sf.PacketListField("extensions", [], next_cls_cb=_next_extension, max_count=2**15)


def _next_extension(_message: Packet, _before: Any, _last: Any, rest: bytes) -> type[Packet] | None:
    if not rest:
        return None
    if len(rest) < 2 or len(rest) < 2 + rest[1]:
        return Raw
    known = KNOWN_EXTENSIONS.get(rest[0])
    if known and rest[1] >= struct.calcsize(known.extension.FORMAT):
        return _EXTENSION_LAYERS[rest[0]]
    return Extension


def _message(message: type[messages.Message], entry: type[Packet] | None = None) -> Any:
    fields = list(_message_fields(MESSAGES[message.TYPE], entry))
    layer = _layer(message.NAME.replace("-", "_"), AODV, fields, message.NAME)
    _MESSAGE_LAYERS[message.TYPE] = layer
    bind_top_down(UDP, layer, sport=PORT, dport=PORT)
    return layer


def _extension(extension: type[wire.Extension]) -> Any:
    size = struct.calcsize(extension.FORMAT)
    own = KNOWN_EXTENSIONS[extension.TYPE].fields
    length = "extension_size" if any(field.name == "size" for field in own) else "size"
    fields = [
        sf.ByteField("type", extension.TYPE),
        sf.FieldLenField(length, None, length_of="more", fmt="B", adjust=lambda _, n: n + size),
        *map(_plain_field, own),
        sf.XStrLenField("more", b"", length_from=lambda packet: getattr(packet, length) - size),
    ]
    name = extension.__name__
    _EXTENSION_LAYERS[extension.TYPE] = layer = _layer(name, _Item, fields, name)
    return layer


Unreachable = _entry("Unreachable", messages.RouteError)
Neighbor = _entry("Neighbor", messages.Probe)
Hop = _entry("Hop", messages.Trace)
Load = _entry("Load", ett.Bandwidth)
PathLink = _entry("PathLink", reservations.Reserve)

RREQ = _message(messages.RouteRequest)
RREP = _message(messages.RouteReply)
RERR = _message(messages.RouteError, Unreachable)
RREP_ACK = _message(messages.Ack)
LPP = _message(messages.Probe, Neighbor)
CHECK = _message(messages.Check)
NOTICE = _message(messages.Notice)
CHALLENGE = _message(messages.Challenge)
TRACE = _message(messages.Trace, Hop)
BANDWIDTH = _message(ett.Bandwidth, Load)
TRAIN = _message(ett.Train)
RESV_SEARCH = _message(reservations.PathSearch, PathLink)
RESV = _message(reservations.Reserve, PathLink)
RESV_RELEASE = _message(reservations.PathRelease)

# Each extension's layer has the name of its class in the codec: Age, Token, Target and so on.
globals().update({kind.__name__: _extension(kind) for kind in wire.EXTENSIONS})

bind_top_down(UDP, AODV, sport=PORT, dport=PORT)
bind_bottom_up(UDP, AODV, dport=PORT)
bind_bottom_up(UDP, AODV, sport=PORT)
