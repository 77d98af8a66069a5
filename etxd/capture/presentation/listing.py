"""One message as a line of text, or as a JSON object."""

from collections.abc import Callable, Iterable
from functools import partial
from operator import attrgetter, call
from typing import Any

from etxd.capture.reading.bounded import Memo
from etxd.capture.reading.forms import Authentication, Form
from etxd.capture.reading.names import format_etx, name
from etxd.capture.reading.packets import FILE_SHIFT
from etxd.capture.reading.records import Record
from etxd.capture.reading.schema import FOREIGN_EXTENSIONS, KNOWN_EXTENSIONS, MESSAGES, Field, Kind
from etxd.protocol.addresses import IPV6, Address
from etxd.protocol.numbers import PROBE_WINDOW, as_decimal
from etxd.protocol.reservations.model import explain
from etxd.protocol.wire.extensions import PADDING_TYPE, Code, Counter, Extension, Opaque
from etxd.protocol.wire.messages import Message, Probe, RouteError, RouteReply, RouteRequest
from etxd.protocol.wire.reservations import Refusal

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
_AUTHENTICATION_MARKS: dict[Authentication | None, str] = {
    Authentication.UNCHECKED: " [signed]",
    Authentication.VALID: " [verified]",
    Authentication.INVALID: " [BAD CODE]",
    Authentication.MISSING: " [UNSIGNED]",
}
_UNSIGNED = Authentication.NONE
_FIRST_OF_A_FILE = 1 << FILE_SHIFT


def to_json(record: Record) -> dict[str, Any]:
    packet, form = record.packet, record.form
    result: dict[str, Any] = {
        "type": form.type,
        "file": packet.frame.file or 1,
        "frame": packet.frame.number,
        "time": round(packet.time_s, 6),
        "timestamp": round(packet.timestamp_s, 6),
        "from": name(packet.source),
        "to": name(packet.destination),
        "ttl": packet.ttl,
        "bytes": packet.ip_bytes,
        "retry": packet.retry,
        "duplicate_of": packet.copy_of and str(packet.copy_of),
        "dialect": form.dialect,
        "authentication": form.authentication and form.authentication.value,
    }
    if packet.missing:
        result["cut"] = packet.missing
    if form.key_position is not None:
        result["key"] = form.key_position + 1
    if record.message is None:
        return result | {"error": form.error, "payload": packet.payload.hex()}
    extensions = [_extension_json(extension) for extension in record.message.extensions]
    return result | _message_json(record.message) | {"extensions": extensions}


def _plain(field: Field, value: Any) -> Any:
    match field.kind:
        case Kind.ADDRESS:
            return name(value)
        case Kind.ADDRESS6:
            return name(IPV6 | int.from_bytes(value))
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
        result = {"name": "unknown", "type": extension.type, "value": extension.value.hex()}
        title, field = FOREIGN_EXTENSIONS.get(extension.type, (None, None))
        if field and field.size == len(extension.value):
            result |= {"name": title, field.name: int.from_bytes(extension.value)}
        return result
    schema = KNOWN_EXTENSIONS[extension.TYPE]
    return {"name": schema.name, "type": extension.TYPE, **_values(schema.fields, extension)}


def to_line(record: Record) -> str:
    packet, message, form = record.packet, record.message, record.form
    if message is None:
        text = " " + form.error
    else:
        describe, flags_at, flag_words = _WORDING[form.type]
        text = describe(message, packet.ttl)
        if flags_at:
            text += flag_words[packet.payload[flags_at]]
        for extension in message.extensions:
            text += _EXTENSION_WORDS[type(extension)](extension)
    if form.authentication is not _UNSIGNED:
        text += _AUTHENTICATION_MARKS.get(form.authentication, "")
    if packet.copy_of:
        text += f" [{'retry' if packet.retry else 'duplicate'} of {packet.copy_of}]"
    elif packet.retry:
        text += " [retry]"
    if packet.missing and message:
        text += " [cut]"
    heading = _HEADINGS[packet.source, packet.destination, form]
    number = str(packet.frame if packet.frame_id >= _FIRST_OF_A_FILE else packet.frame_id)
    line = f"{number.rjust(6)} {'%11.6f' % packet.time_s}  {heading}{text}"  # noqa: UP031
    return line if text else line.rstrip()


def _heading(key: tuple[Address, Address, Form]) -> str:
    source, destination, form = key
    return f"{f'{name(source)} > {name(destination)}':<27} {form.label:<8} {form.dialect or '-':<5}"


def _flag_words(message_type: int, byte: int) -> str:
    flags = [flag for flag, bit in MESSAGES[message_type].layout.flags.items() if byte & bit]
    letters = "".join(_FLAG_LETTERS.get(flag, "") for flag in flags)
    words = [f"flags {letters}"] * bool(letters) + [f for f in flags if f not in _FLAG_LETTERS]
    return "".join(" " + word for word in words)


def _any_extension(extension: Extension) -> str:
    values = _extension_json(extension)
    title = values.pop("name")
    if title != "unknown":
        del values["type"]
        if isinstance(extension, Opaque):
            values.pop("value", None)
    return f" +{title}({_pairs(values)})"


def _formatter(template: str, fields: Iterable[Field]) -> Callable[..., str]:
    """Like `_pairs` of the owner's JSON, put in place of `{}`, with the work done once."""
    shown = [field for field in fields if field.kind not in _NOT_VALUES]
    text = template.format(" ".join(f"{field.name} %s" for field in shown))
    if not shown:
        return lambda *_: text.rstrip()
    values = attrgetter(*(field.name for field in shown))
    if all(field.kind is Kind.NUMBER for field in shown):
        return lambda owner, _=None: text % values(owner)
    words = list(map(_wording, shown))
    if not shown[1:]:
        return lambda owner, _=None: text % words[0](values(owner))
    lines: Memo[Any, str] = Memo(lambda each: text % tuple(map(call, words, each)), 1 << 10)
    return lambda owner, _=None: lines[values(owner)]


def _wording(field: Field) -> Callable[[Any], str]:
    quick: dict[Kind, Callable[[Any], str]] = {
        Kind.NUMBER: str,
        Kind.ADDRESS: name,
        Kind.COST: format_etx,
        Kind.BOOLEAN: ("no", "yes").__getitem__,
    }
    return quick.get(field.kind) or (lambda value: _word(_plain(field, value)))


def _describe_request(request: RouteRequest, ttl: int) -> str:
    search = _SEARCHES[
        request.originator,
        request.originator_sequence,
        request.destination,
        None if request.unknown_sequence else request.destination_sequence,
        request.request_id,
    ]
    if request.etx is None:
        return f"{search}{request.hop_count} ttl {ttl}"
    return f"{search}{request.hop_count} etx {format_etx(request.etx)} ttl {ttl}"


def _search(key: tuple[Address, int, Address, int | None, int]) -> str:
    """What all copies of one request say."""
    origin, own, target, asked, number = key
    sought = name(target) if asked is None else f"{name(target)} seq {asked}"
    return f" {name(origin)} seq {own} seeks {sought}, id {number} hops "


def _describe_reply(reply: RouteReply, ttl: int) -> str:
    if reply.is_hello:
        return f" seq {reply.destination_sequence} lifetime {reply.lifetime_ms} ms"
    prefix = f"/{reply.prefix_size}" if reply.prefix_size else ""
    etx = "" if reply.etx is None else " etx " + format_etx(reply.etx)
    return (
        f" {name(reply.destination)}{prefix} seq {reply.destination_sequence} for "
        f"{name(reply.originator)}, hops {reply.hop_count}{etx} ttl {ttl} "
        f"lifetime {reply.lifetime_ms} ms"
    )


def _describe_error(error: RouteError, _: int) -> str:
    lost = ", ".join(f"{name(node)} seq {number}" for node, number in error.unreachable)
    return f" {'worse route to' if error.no_delete else 'lost'} {lost}"


def _describe_probe(probe: Probe, _: int) -> str:
    heard = ", ".join(map(_HEARD.__getitem__, probe.neighbours))
    return f" id {probe.probe_id} seq {probe.originator_sequence} hears {heard or '-'}"


def _heard(entry: tuple[Address, int]) -> str:
    return f"{name(entry[0])} {entry[1]}/{PROBE_WINDOW}"


def _describe_any(message: Message, _: int) -> str:
    flags = MESSAGES[message.TYPE].layout.flags
    text = _pairs({key: value for key, value in _message_json(message).items() if key not in flags})
    return text and " " + text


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


_HEADINGS, _SEARCHES, _HEARD = Memo(_heading), Memo(_search, 1 << 8), Memo(_heard)
_DESCRIBERS: dict[int, Callable[[Any, int], str]] = {
    **{n: _formatter(" {}", s.fields) for n, s in MESSAGES.items() if not s.columns},
    RouteRequest.TYPE: _describe_request,
    RouteReply.TYPE: _describe_reply,
    RouteError.TYPE: _describe_error,
    Probe.TYPE: _describe_probe,
}
_WORDING = {
    schema.name: (
        _DESCRIBERS.get(n, _describe_any),
        schema.offset_of(Kind.FLAGS),
        Memo(partial(_flag_words, n)),
    )
    for n, schema in MESSAGES.items()
}
_EXTENSION_WORDS: dict[type[Extension], Callable[[Any], str]] = {
    **{
        schema.extension: _formatter(f" +{schema.name}({{}})", schema.fields)
        for schema in KNOWN_EXTENSIONS.values()
    },
    Opaque: _any_extension,
    Refusal: lambda refusal: f" +refusal({explain(refusal)})",
    # The mark at the line's end stands for these.
    Counter: lambda _: "",
    Code: lambda _: "",
}
