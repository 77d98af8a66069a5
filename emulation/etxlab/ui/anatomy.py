"""A routing message laid open for the page.

All comes from the codec's own classes, so a new message, field or extension shows up by itself.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

from etxd.protocol.addresses import BROADCAST, IPV6, Address, format_address
from etxd.protocol.numbers import as_decimal
from etxd.protocol.wire.messages import Message
from etxlab.ui.view import Json

Namer = Callable[[Address], str]

MAX_ITEMS = 24  # of a list, or of a message's extensions
MAX_BYTES = 16
IPV6_BYTES = 16
_COSTS = ("etx", "cost")
_ADDRESSES = ("address", "destination", "prefix")  # which may be no node's


def dissect(message: Message, name: Namer) -> list[Json]:
    """The message's fields, then each extension's, as titled lists of a name and a text."""
    parts = [_part(message.NAME, message, name)]
    for extension in message.extensions[:MAX_ITEMS]:
        parts.append(_part(f"{type(extension).__name__} extension", extension, name))
    if (left := len(message.extensions) - MAX_ITEMS) > 0:
        parts.append({"title": f"{left} more extensions", "fields": []})
    return parts


def _part(title: str, item: Any, name: Namer) -> Json:
    values = {f.name: getattr(item, f.name) for f in fields(item) if f.name != "extensions"}
    flags = [key.replace("_", " ") for key, value in values.items() if value is True]
    rows = [
        [key.replace("_", " "), _text(key, value, name)]
        for key, value in values.items()
        if value is not None and not isinstance(value, bool)
    ]
    return {"title": title, "fields": ([["flags", ", ".join(flags)]] if flags else []) + rows}


def _text(key: str, value: Any, name: Namer) -> str:
    if isinstance(value, bytes) and key in _ADDRESSES and len(value) == IPV6_BYTES:
        value = IPV6 | int.from_bytes(value)
    if isinstance(value, bytes):
        return value.hex() if 0 < len(value) <= MAX_BYTES else f"{len(value)} bytes"
    if is_dataclass(value):
        return " ".join(_text(f.name, getattr(value, f.name), name) for f in fields(value))
    if type(value) is tuple:
        items = [_text("", item, name) for item in value[:MAX_ITEMS]]
        more = f" and {len(value) - MAX_ITEMS} more" if len(value) > MAX_ITEMS else ""
        return (", ".join(items) + more or "none") if key else f"({', '.join(items)})"
    if type(value) is not int:
        return str(value)
    if key in _COSTS:
        return "∞" if (cost := as_decimal(value)) is None else f"{cost:.2f}"
    # On the wire an address is a number like any other, so it is known by being a node's.
    if value >= IPV6 or (0 <= value <= BROADCAST and key in _ADDRESSES):
        return name(value)
    is_node = 0 <= value <= BROADCAST and name(value) != format_address(value)
    return name(value) if is_node else str(value)
