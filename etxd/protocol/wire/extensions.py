"""The type-length-value extensions that may follow any message. docs/wire.md specifies them.

`FORMAT` is the value's `struct` layout, with one item for each field in order.
"""

from dataclasses import dataclass
from typing import ClassVar, TypeVar

from etxd.protocol.addresses import Address

CODE_BYTES = 16


@dataclass(frozen=True, slots=True)
class Extension:
    TYPE: ClassVar[int]
    FORMAT: ClassVar[str]


@dataclass(frozen=True, slots=True)
class Opaque(Extension):
    """Padding, or an extension of other software."""

    type: int
    value: bytes


PADDING_TYPE = 16


@dataclass(frozen=True, slots=True)
class Age(Extension):
    """How long nodes have held the advertised sequence number since its owner issued it."""

    TYPE, FORMAT = 17, "!H"
    age_ms: int


@dataclass(frozen=True, slots=True)
class Token(Extension):
    """Asks for a RREP-ACK, which carries the same token back."""

    TYPE, FORMAT = 18, "!H"
    token: int


@dataclass(frozen=True, slots=True)
class Renewal(Extension):
    """The request's originator has a route. `on_path`: this copy has followed that route.

    `to_beat` is that route's cost in tenths, or zero if a path of any cost is wanted.
    """

    TYPE, FORMAT = 19, "!?H"
    on_path: bool
    to_beat: int = 0


@dataclass(frozen=True, slots=True)
class Restarted(Extension):
    """Marks a node's first probes. `boot_id` is new at each start."""

    TYPE, FORMAT = 20, "!I"
    boot_id: int


@dataclass(frozen=True, slots=True)
class Interval(Extension):
    """The time between the sender's probes, where it is not one second."""

    TYPE, FORMAT = 21, "!I"
    interval_ms: int


@dataclass(frozen=True, slots=True)
class Network(Extension):
    """The sender's route to a prefix outside the mesh. An infinite cost retracts it."""

    TYPE, FORMAT = 22, "!IBIIIIB"
    prefix: Address
    length: int
    gateway: Address
    sequence: int
    cost: int
    etx: int
    hop_count: int


@dataclass(frozen=True, slots=True)
class NetworkWanted(Extension):
    """Asks the gateway behind the receiver to announce a prefix with at least this number."""

    TYPE, FORMAT = 23, "!IBIB"
    prefix: Address
    length: int
    sequence: int
    hops_left: int


@dataclass(frozen=True, slots=True)
class Counter(Extension):
    """The sender's index and packet counter (RFC 8967 §4.2). Comes just before the code."""

    TYPE, FORMAT = 24, "!QI"
    index: int
    counter: int


@dataclass(frozen=True, slots=True)
class Code(Extension):
    """A truncated HMAC-SHA-256 of both IP addresses and all that precedes it. Comes last."""

    TYPE, FORMAT = 25, f"!{CODE_BYTES}s"
    code: bytes


@dataclass(frozen=True, slots=True)
class Ett(Extension):
    """The cost of the sender's route, in milliseconds × 10⁴. In a probe it names the metric."""

    TYPE, FORMAT = 32, "!I"
    cost: int


@dataclass(frozen=True, slots=True)
class Refusal(Extension):
    """Why a reservation cannot have the link from `near` to `far`, and what is left of it."""

    TYPE, FORMAT = 33, "!BIII"
    reason: int
    near: Address
    far: Address
    room_kbit: int


EXTENSIONS: tuple[type[Extension], ...] = (
    Age,
    Token,
    Renewal,
    Restarted,
    Interval,
    Network,
    NetworkWanted,
    Counter,
    Code,
    Ett,
    Refusal,
)

Kind = TypeVar("Kind", bound=Extension)


def find(extensions: tuple[Extension, ...], kind: type[Kind]) -> Kind | None:
    for extension in extensions:
        if isinstance(extension, kind):
            return extension
    return None


def age_of(age_s: float) -> Age:
    return Age(min(round(1000 * age_s), 0xFFFF))
