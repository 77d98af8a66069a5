"""The codec's layouts as lists of typed fields.

The listing, the scapy layers and the Wireshark dissector are all derived from these.
"""

import re
import struct
from collections.abc import Iterable
from dataclasses import dataclass, fields
from enum import Enum
from itertools import accumulate

from etxd.protocol.wire.codec import EXTENSIONS, MESSAGE_TYPES
from etxd.protocol.wire.extensions import Extension
from etxd.protocol.wire.layout import Layout
from etxd.protocol.wire.messages import Message


class Kind(Enum):
    NUMBER = "number"
    ADDRESS = "address"
    ADDRESS6 = "address6"  # sixteen bytes
    COST = "cost"
    BOOLEAN = "boolean"
    NONCE = "nonce"  # a random number, shown in hexadecimal
    BYTES = "bytes"
    FLAGS = "flags"
    COUNT = "count"
    RESERVED = "reserved"


# The codec has all of these as plain integers, so only the name tells them apart.
_KIND_BY_NAME = {
    **dict.fromkeys(("address", "destination", "gateway", "originator", "prefix"), Kind.ADDRESS),
    **dict.fromkeys(("source", "near", "far", "owner", "node", "target"), Kind.ADDRESS),
    **dict.fromkeys(("cost", "etx"), Kind.COST),
    **dict.fromkeys(("index", "nonce", "rival"), Kind.NONCE),
    "flags": Kind.FLAGS,
    "count": Kind.COUNT,
}
_KIND_BY_CODE = {"?": Kind.BOOLEAN, "s": Kind.BYTES}
_ENTRY_COLUMNS = {
    "unreachable": ("address", "sequence"),
    "neighbours": ("address", "heard"),
    "hops": ("address", "etx"),
    "loads": ("address", "rate_kbit", "settled"),
    "path": ("near", "far"),
}


@dataclass(frozen=True, slots=True)
class Field:
    name: str
    kind: Kind
    size: int


ETX = Field("etx", Kind.COST, 4)


@dataclass(frozen=True, slots=True)
class MessageSchema:
    name: str
    message: type[Message]
    layout: Layout
    fields: tuple[Field, ...]
    columns: tuple[Field, ...]  # of each entry in the layout's list

    @property
    def entries(self) -> str:
        """The public name of that list, spelled like the `neighbors` command; "" if it has none."""
        return (self.layout.entries or "").replace("neighbours", "neighbors")

    def offset_of(self, kind: Kind) -> int | None:
        """Where in the message its first field of this kind lies."""
        starts = accumulate((field.size for field in self.fields), initial=1)
        return next(
            (at for at, f in zip(starts, self.fields, strict=False) if f.kind is kind), None
        )


@dataclass(frozen=True, slots=True)
class ExtensionSchema:
    name: str
    extension: type[Extension]
    fields: tuple[Field, ...]


def _fields(layout: str, names: Iterable[str]) -> tuple[Field, ...]:
    unused = iter(names)
    result = []
    for count, code in re.findall(r"(\d*)([a-zA-Z?])", layout):
        if code == "x":
            result.append(Field("reserved", Kind.RESERVED, int(count or 1)))
            continue
        sizes = [int(count)] if code == "s" else [struct.calcsize("!" + code)] * int(count or 1)
        for size in sizes:
            name = next(unused)
            kind = _KIND_BY_CODE.get(code) or _KIND_BY_NAME.get(name, Kind.NUMBER)
            if size == 16 and _KIND_BY_NAME.get(name) is Kind.ADDRESS:
                kind = Kind.ADDRESS6
            result.append(Field(name, kind, size))
    return tuple(result)


def _message(kind: type[Message]) -> MessageSchema:
    layout = kind.LAYOUT
    columns = _fields(layout.entry.format, _ENTRY_COLUMNS[layout.entries]) if layout.entries else ()
    return MessageSchema(
        kind.NAME, kind, layout, _fields(layout.fixed.format, layout.names), columns
    )


MESSAGES = {number: _message(kind) for number, kind in MESSAGE_TYPES.items()}
KNOWN_EXTENSIONS = {
    kind.TYPE: ExtensionSchema(
        re.sub(r"(?<!^)(?=[A-Z])", "_", kind.__name__).lower(),
        kind,
        _fields(kind.VALUE.format, (each.name for each in fields(kind))),
    )
    for kind in EXTENSIONS.values()
}
# Other implementations' extensions, which the daemon skips. RFC 3561 §9.1 numbers the Hello
# Interval 1, and AODV-UU and Wireshark number it 2. The timestamp is from the drafts.
_HELLO_INTERVAL = "hello_interval", Field("interval_ms", Kind.NUMBER, 4)
FOREIGN_EXTENSIONS = {
    1: _HELLO_INTERVAL,
    2: _HELLO_INTERVAL,
    3: ("timestamp", Field("timestamp", Kind.NUMBER, 8)),
}
