"""The messages on UDP port 654: RFC 3561's, the paper's LPP, and etxd's own (docs/wire.md)."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Annotated, Any, ClassVar, TypeAlias, TypeVar, cast, dataclass_transform

from etxd.protocol.addresses import Address
from etxd.protocol.wire.extensions import Ett, Extension, Features, Kept, find
from etxd.protocol.wire.layout import U8, U16, U32, U64, Layout

PORT = 654
FEATURES_EVERY = 4  # a probe whose ID is a multiple of this tells its sender's features

Pairs: TypeAlias = tuple[tuple[Address, int], ...]


class Dialect(Enum):
    RFC = "rfc"
    PAPER = "paper"  # RREQ and RREP end in an ETX field, which no flag announces


@dataclass(frozen=True, slots=True, kw_only=True)
class Message:
    TYPE: ClassVar[int]
    NAME: ClassVar[str]
    LAYOUT: ClassVar[Layout]
    extensions: tuple[Extension, ...] = ()


Kind = TypeVar("Kind", bound=type[Message])


@dataclass_transform(frozen_default=True, kw_only_default=True)
def message(number: int, name: str, reserved: int = 0) -> Callable[[Kind], Kind]:
    """Make a frozen dataclass, whose fields in order give its `Layout`."""

    def declare(declared: Kind) -> Kind:
        kind: Any = dataclass(frozen=True, slots=True, kw_only=True)(declared)
        kind.TYPE, kind.NAME, kind.LAYOUT = number, name, Layout(kind, reserved)
        return cast(Kind, kind)

    return declare


@message(1, "RREQ", reserved=1)
class RouteRequest(Message):
    """RFC 3561 §5.1. `etx` is None in the RFC's dialect."""

    join: bool = False
    repair: bool = False
    gratuitous: bool = False
    destination_only: bool = False
    unknown_sequence: bool = False
    hop_count: U8 = 0
    request_id: U32
    destination: Address
    destination_sequence: U32
    originator: Address
    originator_sequence: U32
    etx: int | None = None


@message(2, "RREP")
class RouteReply(Message):
    """RFC 3561 §5.2. `etx` is None in the RFC's dialect."""

    repair: bool = False
    ack_required: bool = False
    prefix_size: U8 = 0
    hop_count: U8 = 0
    destination: Address
    destination_sequence: U32
    originator: Address
    lifetime_ms: U32
    etx: int | None = None

    @property
    def is_hello(self) -> bool:
        """RFC 3561 §6.9 leaves the originator open; implementations repeat the destination."""
        return self.destination == self.originator


@message(3, "RERR", reserved=1)
class RouteError(Message):
    """RFC 3561 §5.3. `unreachable` pairs each destination with its sequence number."""

    no_delete: bool = False
    unreachable: Annotated[Pairs, "II"]


@message(4, "RREP-ACK", reserved=1)
class Ack(Message):
    """RFC 3561 §5.4."""


@message(5, "LPP")
class Probe(Message):
    """The paper's Fig. 3. `neighbours` pairs each address with its probes heard, out of ten."""

    probe_id: U8
    originator: Address
    originator_sequence: U32
    neighbours: Annotated[Pairs, "IB"] = ()


@message(6, "CHECK")
class Check(Message):
    """An echo across a link that carries traffic.

    `unanswered`: the sender has heard no reply for too long. `using`: it sends data this way.
    `seldom` and `delivery` are release 0.2's, and are read only from captures.
    """

    reply: bool = False
    unanswered: bool = False
    using: bool = False
    seldom: bool = False
    check_id: U8
    delivery: U8 = 0


@message(7, "NOTICE", reserved=1)
class Notice(Message):
    """No fields: a sign of life between probes, or extensions that cannot wait for the next."""


@message(8, "CHALLENGE")
class Challenge(Message):
    """Proves that a sender's index is in use now (RFC 8967 §4.3.1)."""

    reply: bool = False
    nonce: U64


@message(9, "TRACE")
class Trace(Message):
    """Follows a route. `hops` pairs each node reached with the ETX of the link to it."""

    reply: bool = False
    complete: bool = False
    trace_id: U16
    destination: Address
    originator: Address
    hops: Annotated[Pairs, "II"] = ()


def metric_of(message: Message) -> str | None:
    """The name of the metric that the sender uses, where the message shows it."""
    if not isinstance(message, (RouteRequest, RouteReply, Probe)):
        return None
    if find(message.extensions, Ett):
        return "ett"
    return "etx" if isinstance(message, Probe) or message.etx is not None else "hops"


def behaviour_of(message: Message) -> str | None:
    """The behaviour of a sender that probes, where the message shows it."""
    if find(message.extensions, Features) or find(message.extensions, Kept):
        return "default"
    full = isinstance(message, Probe) and message.probe_id % FEATURES_EVERY == 0
    return "paper" if full else None
