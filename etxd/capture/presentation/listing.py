"""One message as a line of text, or as a JSON object."""

from collections.abc import Iterable
from typing import Any

from etxd.capture.reading.names import format_etx
from etxd.capture.reading.records import Authentication, Record
from etxd.capture.reading.schema import KNOWN_EXTENSIONS, MESSAGES, Field, Kind
from etxd.protocol.addresses import format_address
from etxd.protocol.numbers import PROBE_WINDOW, as_decimal
from etxd.protocol.reservations.model import explain
from etxd.protocol.wire.extensions import PADDING_TYPE, Code, Counter, Extension, Opaque, Refusal
from etxd.protocol.wire.messages import Message, Probe, RouteError, RouteReply, RouteRequest

_NOT_VALUES = (Kind.FLAGS, Kind.COUNT, Kind.RESERVED)
_FLAG_LETTERS = {  # RFC 3561 §5
    "join": "J",
    "repair": "R",
    "gratuitous": "G",
    "destination_only": "D",
    "unknown_sequence": "U",
    "ack_required": "A",
    "no_delete": "N",
}
_AUTHENTICATION_MARKS = {
    Authentication.UNCHECKED: "signed",
    Authentication.VALID: "verified",
    Authentication.INVALID: "BAD CODE",
    Authentication.MISSING: "UNSIGNED",
}


def to_json(record: Record) -> dict[str, Any]:
    packet = record.packet
    result: dict[str, Any] = {
        "type": record.type,
        "file": packet.frame.file or 1,
        "frame": packet.frame.number,
        "time": round(packet.time_s, 6),
        "timestamp": round(packet.timestamp_s, 6),
        "from": format_address(packet.source),
        "to": format_address(packet.destination),
        "ttl": packet.ttl,
        "bytes": packet.ip_bytes,
        "retry": packet.link.retry,
        "duplicate_of": packet.copy_of and str(packet.copy_of),
        "dialect": record.dialect,
        "authentication": record.authentication and record.authentication.value,
    }
    if record.key_position is not None:
        result["key"] = record.key_position + 1
    if record.message is None:
        return result | {"error": record.error, "payload": packet.payload.hex()}
    extensions = [_extension_json(extension) for extension in record.message.extensions]
    return result | _message_json(record.message) | {"extensions": extensions}


def _plain(field: Field, value: Any) -> Any:
    match field.kind:
        case Kind.ADDRESS:
            return format_address(value)
        case Kind.COST:
            return as_decimal(value)
        case Kind.NONCE:
            return value.to_bytes(field.size).hex()
        case Kind.BYTES:
            return value.hex()
    return value


def _values(fields: Iterable[Field], owner: object) -> dict[str, Any]:
    return {f.name: _plain(f, getattr(owner, f.name)) for f in fields if f.kind not in _NOT_VALUES}


def _message_json(message: Message) -> dict[str, Any]:
    schema = MESSAGES[message.TYPE]
    result = {flag: getattr(message, flag) for flag in schema.layout.flags}
    result |= _values(schema.fields, message)
    if entries := schema.layout.entries:
        result[schema.entries] = [
            {f.name: _plain(f, value) for f, value in zip(schema.columns, entry, strict=True)}
            for entry in getattr(message, entries)
        ]
    if isinstance(message, RouteRequest | RouteReply) and message.etx is not None:
        result["etx"] = as_decimal(message.etx)
    if isinstance(message, RouteReply):
        result["hello"] = message.is_hello
    return result


def _extension_json(extension: Extension) -> dict[str, Any]:
    if isinstance(extension, Opaque):
        if extension.type == PADDING_TYPE:
            return {"name": "padding", "type": extension.type, "bytes": len(extension.value)}
        return {"name": "unknown", "type": extension.type, "value": extension.value.hex()}
    schema = KNOWN_EXTENSIONS[extension.TYPE]
    return {"name": schema.name, "type": extension.TYPE, **_values(schema.fields, extension)}


def to_line(record: Record) -> str:
    packet = record.packet
    ends = f"{format_address(packet.source)} > {format_address(packet.destination)}"
    words = [record.error] if record.message is None else _describe(record.message, packet.ttl)
    if record.authentication in _AUTHENTICATION_MARKS:
        words.append(f"[{_AUTHENTICATION_MARKS[record.authentication]}]")
    if packet.copy_of:
        words.append(f"[{'retry' if packet.link.retry else 'duplicate'} of {packet.copy_of}]")
    elif packet.link.retry:
        words.append("[retry]")
    head = f"{packet.frame!s:>6} {packet.time_s:11.6f}  {ends:<27} {record.label:<8}"
    return " ".join([head, f"{record.dialect or '-':<5}", *words]).rstrip()


def _describe(message: Message, ttl: int) -> list[str]:
    words = _describe_fields(message, ttl)
    flags = [flag for flag in MESSAGES[message.TYPE].layout.flags if getattr(message, flag)]
    if letters := "".join(_FLAG_LETTERS.get(flag, "") for flag in flags):
        words.append(f"flags {letters}")
    words += [flag for flag in flags if flag not in _FLAG_LETTERS]
    for extension in message.extensions:
        if isinstance(extension, Refusal):
            words.append(f"+refusal({explain(extension)})")
        elif not isinstance(
            extension, Counter | Code
        ):  # the mark at the line's end stands for them
            values = _extension_json(extension)
            name = values.pop("name")
            if name != "unknown":
                del values["type"]
            words.append(f"+{name}({_pairs(values)})")
    return words


def _describe_fields(message: Message, ttl: int) -> list[str]:
    name = format_address
    match message:
        case RouteRequest():
            asked = "" if message.unknown_sequence else f" seq {message.destination_sequence}"
            return [
                f"{name(message.originator)} seq {message.originator_sequence}",
                f"seeks {name(message.destination)}{asked}, id {message.request_id}",
                _distance(message, ttl),
            ]
        case RouteReply(is_hello=True):
            return [f"seq {message.destination_sequence} lifetime {message.lifetime_ms} ms"]
        case RouteReply():
            prefix = f"/{message.prefix_size}" if message.prefix_size else ""
            return [
                f"{name(message.destination)}{prefix} seq {message.destination_sequence}",
                f"for {name(message.originator)},",
                _distance(message, ttl),
                f"lifetime {message.lifetime_ms} ms",
            ]
        case RouteError():
            lost = ", ".join(f"{name(node)} seq {number}" for node, number in message.unreachable)
            return [f"{'worse route to' if message.no_delete else 'lost'} {lost}"]
        case Probe():
            heard = ", ".join(
                f"{name(n)} {count}/{PROBE_WINDOW}" for n, count in message.neighbours
            )
            return [f"id {message.probe_id} seq {message.originator_sequence} hears {heard or '-'}"]
    flags = MESSAGES[message.TYPE].layout.flags
    text = _pairs({key: value for key, value in _message_json(message).items() if key not in flags})
    return [text] if text else []


def _distance(message: RouteRequest | RouteReply, ttl: int) -> str:
    etx = "" if message.etx is None else f" etx {format_etx(message.etx)}"
    return f"hops {message.hop_count}{etx} ttl {ttl}"


def _pairs(values: dict[str, Any]) -> str:
    return " ".join(f"{key} {_word(value)}" for key, value in values.items())


def _word(value: Any) -> str:
    match value:
        case None:
            return "inf"
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:.2f}"
        case list():
            return "[" + ", ".join(" ".join(map(_word, entry.values())) for entry in value) + "]"
    return str(value)
