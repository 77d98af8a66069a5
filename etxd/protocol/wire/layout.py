"""Where a field lies on the wire follows from its type, and from its place in its class."""

from dataclasses import fields
from struct import Struct
from typing import Annotated, Any, TypeAlias, get_args, get_origin

from etxd.protocol.addresses import Address

U8: TypeAlias = Annotated[int, "B"]
U16: TypeAlias = Annotated[int, "H"]
U32: TypeAlias = Annotated[int, "I"]
U64: TypeAlias = Annotated[int, "Q"]
_PLAIN: dict[object, str] = {Address: "I", bool: "?"}


def codes_of(kind: Any, but: tuple[str, ...] = ()) -> dict[str, str]:
    """Each field's `struct` code. A list has that of one entry."""
    typed = {each.name: each.type for each in fields(kind) if each.name not in but}
    return {name: _PLAIN.get(each) or get_args(each)[1] for name, each in typed.items()}


class Layout:
    """A message on the wire, after its type byte.

    Its booleans fill one byte from the top. Then come its reserved bytes, its numbers, and the
    count and entries of its list, and last the paper's ETX field and the extensions.
    `names` names each item of `fixed`, with "flags" and "count" for those two bytes.
    """

    def __init__(self, message: Any, reserved: int) -> None:
        codes = codes_of(message, but=("etx", "extensions"))
        booleans = [name for name, code in codes.items() if code == "?"]
        lists = [each.name for each in fields(message) if _is_list(each.type)]
        self.flags = {name: 0x80 >> place for place, name in enumerate(booleans)}
        self.numbers = tuple(name for name in codes if name not in booleans + lists)
        self.entries = lists[0] if lists else None
        self.entry = Struct("!" + "".join(codes[name] for name in lists))
        self.has_etx = hasattr(message, "etx")
        head, tail = {"flags": "B"} if booleans else {}, {"count": "B"} if lists else {}
        body = {name: codes[name] for name in self.numbers} | tail
        self.names = (*head, *body)
        self.fixed = Struct("".join(["!", *head.values(), "x" * reserved, *body.values()]))


def _is_list(annotation: object) -> bool:
    return get_origin(annotation) is Annotated and get_origin(get_args(annotation)[0]) is tuple
