"""scapy layers for AODV and AODV-ETX. Importing this module binds them to UDP port 654.

    IP(dst="10.0.0.255") / UDP() / RREQ(originator="10.0.0.1", destination="10.0.0.5", etx=0)

Fields have the names that `etxd inspect --json` gives them, and the values that are on the wire:
a perfect link's `etx` is 10000. `etx=None`, the default, leaves the field out, as RFC 3561 has it.
"""

from collections.abc import Iterator
from typing import Any

from scapy import fields as sf
from scapy.base_classes import Packet_metaclass
from scapy.layers.inet import UDP
from scapy.packet import Packet, Raw, bind_bottom_up, bind_top_down

from etxd.capture.reading.schema import KNOWN_EXTENSIONS, MESSAGES, Field, Kind, MessageSchema
from etxd.protocol.wire import extensions as wire
from etxd.protocol.wire.codec import EXTENSIONS, MAX_DATAGRAM_BYTES, dialect_of
from etxd.protocol.wire.messages import PORT, Dialect

_NUMBERS = {1: sf.ByteField, 2: sf.ShortField, 4: sf.IntField, 8: sf.LongField}
_PREFIX_SIZE_BITS = 5  # RFC 3561 §5.2
_ENTRY_NAMES = {"path": "PathLink"}  # any other list is named for its entries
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


class _List(sf.PacketListField):
    """scapy 2.6 stops at 100 items unless it is told more, and 2.5 takes no such argument."""

    __slots__ = ("max_count",)

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.max_count = MAX_DATAGRAM_BYTES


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


def _message_fields(schema: MessageSchema) -> Iterator[sf.AnyField]:
    layout = schema.layout
    yield sf.ByteField("type", schema.message.TYPE)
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
        name = _ENTRY_NAMES.get(schema.entries) or schema.entries.title().removesuffix("s")
        columns = [_plain_field(column) for column in schema.columns]
        entry = globals().setdefault(name, _layer(name, _Item, columns, name))
        yield _List(schema.entries, [], entry, count_from=lambda packet: packet.count)
    if layout.has_etx:
        yield _OptionalEtx()
    yield _List("extensions", [], next_cls_cb=_next_extension)


def _next_extension(_message: Packet, _before: Any, _last: Any, rest: bytes) -> type[Packet] | None:
    if not rest:
        return None
    if len(rest) < 2 or len(rest) < 2 + rest[1]:
        return Raw
    known = KNOWN_EXTENSIONS.get(rest[0])
    if known and rest[1] >= known.extension.VALUE.size:
        return _EXTENSION_LAYERS[rest[0]]
    return Extension


def _message(schema: MessageSchema) -> Any:
    layer = _layer(schema.name.replace("-", "_"), AODV, list(_message_fields(schema)), schema.name)
    _MESSAGE_LAYERS[schema.message.TYPE] = layer
    bind_top_down(UDP, layer, sport=PORT, dport=PORT)
    return layer


def _extension(extension: type[wire.Extension]) -> Any:
    size = extension.VALUE.size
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


# Each layer is named as in the codec: RREQ, RREP_ACK, Age, Token and so on.
_LAYERS = *map(_message, MESSAGES.values()), *map(_extension, EXTENSIONS.values())
globals().update({layer.__name__: layer for layer in _LAYERS})

bind_top_down(UDP, AODV, sport=PORT, dport=PORT)
bind_bottom_up(UDP, AODV, dport=PORT)
bind_bottom_up(UDP, AODV, sport=PORT)
