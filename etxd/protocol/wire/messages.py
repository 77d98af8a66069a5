"""The messages on UDP port 654: RFC 3561's, the paper's LPP, and etxd's own (docs/wire.md)."""

from dataclasses import dataclass
from enum import Enum
from typing import ClassVar

from etxd.protocol.addresses import Address
from etxd.protocol.wire.extensions import Extension

PORT = 654
FEATURES_EVERY = 4  # a probe whose ID is a multiple of this tells its sender's features


class Dialect(Enum):
    RFC = "rfc"
    PAPER = "paper"  # RREQ and RREP end in an ETX field, which no flag announces


@dataclass(frozen=True, slots=True, kw_only=True)
class Message:
    TYPE: ClassVar[int]
    NAME: ClassVar[str]
    extensions: tuple[Extension, ...] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class RouteRequest(Message):
    """RFC 3561 §5.1. `etx` is None in the RFC's dialect."""

    TYPE, NAME = 1, "RREQ"
    join: bool = False
    repair: bool = False
    gratuitous: bool = False
    destination_only: bool = False
    unknown_sequence: bool = False
    hop_count: int = 0
    request_id: int
    destination: Address
    destination_sequence: int
    originator: Address
    originator_sequence: int
    etx: int | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class RouteReply(Message):
    """RFC 3561 §5.2. `etx` is None in the RFC's dialect."""

    TYPE, NAME = 2, "RREP"
    repair: bool = False
    ack_required: bool = False
    prefix_size: int = 0
    hop_count: int = 0
    destination: Address
    destination_sequence: int
    originator: Address
    lifetime_ms: int
    etx: int | None = None

    @property
    def is_hello(self) -> bool:
        """RFC 3561 §6.9 leaves the originator open; implementations repeat the destination."""
        return self.destination == self.originator


@dataclass(frozen=True, slots=True, kw_only=True)
class RouteError(Message):
    """RFC 3561 §5.3. `unreachable` pairs each destination with its sequence number."""

    TYPE, NAME = 3, "RERR"
    no_delete: bool = False
    unreachable: tuple[tuple[Address, int], ...]


@dataclass(frozen=True, slots=True, kw_only=True)
class Ack(Message):
    """RFC 3561 §5.4."""

    TYPE, NAME = 4, "RREP-ACK"


@dataclass(frozen=True, slots=True, kw_only=True)
class Probe(Message):
    """The paper's Fig. 3. `neighbours` pairs each address with its probes heard, out of ten."""

    TYPE, NAME = 5, "LPP"
    probe_id: int
    originator: Address
    originator_sequence: int
    neighbours: tuple[tuple[Address, int], ...] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class Check(Message):
    """An echo across a link that carries traffic.

    `unanswered`: the sender has heard no reply for too long. `using`: it sends data this way.
    `seldom` and `delivery` are release 0.2's, and are read only from captures.
    """

    TYPE, NAME = 6, "CHECK"
    reply: bool = False
    unanswered: bool = False
    using: bool = False
    seldom: bool = False
    check_id: int
    delivery: int = 0


@dataclass(frozen=True, slots=True, kw_only=True)
class Notice(Message):
    """No fields: a sign of life between probes, or extensions that cannot wait for the next."""

    TYPE, NAME = 7, "NOTICE"


@dataclass(frozen=True, slots=True, kw_only=True)
class Challenge(Message):
    """Proves that a sender's index is in use now (RFC 8967 §4.3.1)."""

    TYPE, NAME = 8, "CHALLENGE"
    reply: bool = False
    nonce: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Trace(Message):
    """Follows a route. `hops` pairs each node reached with the ETX of the link to it."""

    TYPE, NAME = 9, "TRACE"
    reply: bool = False
    complete: bool = False
    trace_id: int
    destination: Address
    originator: Address
    hops: tuple[tuple[Address, int], ...] = ()
