"""The type-length-value extensions that may follow any message. docs/wire.md specifies them.

`FORMAT` is the value's `struct` layout, with one item for each field in order.
"""

from dataclasses import astuple, dataclass
from typing import ClassVar, TypeVar

from etxd.protocol.addresses import IPV6, Address, Prefix

CODE_BYTES = 16
BUCKETS = 32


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
HELLO_INTERVAL_TYPES = (1, 2)  # RFC 3561 §9.1 says 1, and AODV-UU sends 2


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
class Features(Extension):
    """In some probes. `mtu` 0 is unknown, and `digest` sums up the sender's directory."""

    TYPE, FORMAT = 26, "!?HI"
    ipv6: bool
    mtu: int
    digest: int


@dataclass(frozen=True, slots=True)
class OlderNode(Extension):
    """With Features: the nearest node that sends none, and the hops to it."""

    TYPE, FORMAT = 27, "!IB"
    address: Address
    hops: int


@dataclass(frozen=True, slots=True)
class Kept(Extension):
    """Every node on the advertised route keeps it for minutes, and repairs it when it fails.

    `ipv6`: all of them forward IPv6. `period_s`: if not 0, the route's destination will advertise
    itself again within so many seconds.
    """

    TYPE, FORMAT = 28, "!?B"
    ipv6: bool
    period_s: int


@dataclass(frozen=True, slots=True)
class Attempt(Extension):
    """Which try of its discovery a RREQ is. With `ipv6`, only nodes that forward IPv6 take it."""

    TYPE, FORMAT = 29, "!B?"
    number: int
    ipv6: bool


@dataclass(frozen=True, slots=True)
class Target(Extension):
    """One more destination that a RREQ asks for. Sequence number 0 means that none is known."""

    TYPE, FORMAT = 30, "!II"
    address: Address
    sequence: int


@dataclass(frozen=True, slots=True)
class Leaving(Extension):
    """The sender's daemon is stopping, and its kernel forwards for so much longer."""

    TYPE, FORMAT = 31, "!H"
    within_ms: int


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


@dataclass(frozen=True, slots=True)
class Owner(Extension):
    """Heads a piece of a node's record in the directory; its prefixes follow as Owned.

    `base` 0: they are all or part of the record's `size`. Otherwise they are the changes since
    that version, and none makes a summary. `version` 0 asks for the record.
    """

    TYPE, FORMAT = 34, "!IIIIHI"
    owner: Address
    version: int
    checksum: int
    base: int
    size: int
    lifetime_ms: int  # what is left, on the directory's clock


@dataclass(frozen=True, slots=True)
class Owned(Extension):
    """A prefix of the Owner before it. In a probe: a range in which the sender accepts prefixes."""

    TYPE, FORMAT = 35, "!IB?"
    prefix: Address
    length: int
    withdrawn: bool

    @property
    def network(self) -> Prefix:
        return Prefix(self.prefix, self.length)


@dataclass(frozen=True, slots=True)
class Owned6(Extension):
    """Owned, for IPv6."""

    TYPE, FORMAT = 36, "!16sB?"
    prefix: bytes
    length: int
    withdrawn: bool

    @property
    def network(self) -> Prefix:
        return Prefix(IPV6 | int.from_bytes(self.prefix), self.length)


@dataclass(frozen=True, slots=True)
class Buckets(Extension):
    """The digests of the sender's directory, by owner modulo 32. Asks for what differs."""

    TYPE, FORMAT = 37, f"!{4 * BUCKETS}s"
    digests: bytes


@dataclass(frozen=True, slots=True)
class Network6(Extension):
    """Network, for IPv6."""

    TYPE, FORMAT = 38, "!16sBIIIIB"
    prefix: bytes
    length: int
    gateway: Address
    sequence: int
    cost: int
    etx: int
    hop_count: int


@dataclass(frozen=True, slots=True)
class NetworkWanted6(Extension):
    """NetworkWanted, for IPv6."""

    TYPE, FORMAT = 39, "!16sBIB"
    prefix: bytes
    length: int
    sequence: int
    hops_left: int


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
    Features,
    OlderNode,
    Kept,
    Attempt,
    Target,
    Leaving,
    Ett,
    Refusal,
    Owner,
    Owned,
    Owned6,
    Buckets,
    Network6,
    NetworkWanted6,
)

Kind = TypeVar("Kind", bound=Extension)


def find(extensions: tuple[Extension, ...], kind: type[Kind]) -> Kind | None:
    for extension in extensions:
        if isinstance(extension, kind):
            return extension
    return None


def owned(prefix: Prefix, withdrawn: bool = False) -> Owned | Owned6:
    if prefix.is_ipv6:
        return Owned6((prefix.address ^ IPV6).to_bytes(16), prefix.length, withdrawn)
    return Owned(prefix.address, prefix.length, withdrawn)


def to_wire(extension: Network | NetworkWanted) -> Extension:
    """In the core, these two hold a prefix of either family."""
    if extension.prefix < IPV6:
        return extension
    kind = Network6 if isinstance(extension, Network) else NetworkWanted6
    return kind((extension.prefix ^ IPV6).to_bytes(16), *astuple(extension)[1:])


def from_wire(extension: Extension) -> Extension:
    if not isinstance(extension, Network6 | NetworkWanted6):
        return extension
    kind = Network if isinstance(extension, Network6) else NetworkWanted
    return kind(IPV6 | int.from_bytes(extension.prefix), *astuple(extension)[1:])


def age_of(age_s: float) -> Age:
    return Age(min(round(1000 * age_s), 0xFFFF))


def interval_ms(extensions: tuple[Extension, ...]) -> int:
    """The time between the sender's probes or HELLOs, from etxd's extension or the RFC's."""
    for each in extensions:
        if isinstance(each, Interval):
            return each.interval_ms
        if isinstance(each, Opaque) and each.type in HELLO_INTERVAL_TYPES and len(each.value) == 4:
            return int.from_bytes(each.value)
    return 1000
