"""The type-length-value extensions that may follow any message: of links, routes and prefixes."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass
from struct import Struct
from typing import Annotated, ClassVar, Self, TypeAlias, TypeVar, dataclass_transform

from etxd.protocol.addresses import FROM, IPV6, Address, Prefix
from etxd.protocol.wire.layout import U8, U16, U32, U64, codes_of

PADDING_TYPE = 16
HELLO_INTERVAL_TYPES = (1, 2)  # RFC 3561 §9.1 says 1, and AODV-UU sends 2
CODE_BYTES = 16
BUCKETS = 32
_MAPPED = 0xFFFF  # RFC 4291 §2.5.5.2

Address6: TypeAlias = Annotated[bytes, "16s"]
Digests: TypeAlias = Annotated[bytes, f"{4 * BUCKETS}s"]


@dataclass_transform(frozen_default=True)
@dataclass(frozen=True)
class Extension:
    """A subclass is a frozen dataclass. With a `number`, its fields in order make up the value."""

    TYPE: ClassVar[int]
    VALUE: ClassVar[Struct]

    def __init_subclass__(cls, number: int | None = None) -> None:
        dataclass(frozen=True)(cls)
        if number is not None:
            cls.TYPE, cls.VALUE = number, Struct("!" + "".join(codes_of(cls).values()))


class Opaque(Extension):
    """Padding, or an extension of other software."""

    type: int
    value: bytes


class Age(Extension, number=17):
    """How long nodes have held the advertised sequence number since its owner issued it."""

    age_ms: U16


class Token(Extension, number=18):
    """Asks for a RREP-ACK, which carries the same token back."""

    token: U16


class Renewal(Extension, number=19):
    """The request's originator has a route. `on_path`: this copy has followed that route.

    `to_beat` is that route's cost in tenths, or zero if a path of any cost is wanted.
    """

    on_path: bool
    to_beat: U16 = 0


class Restarted(Extension, number=20):
    """Marks a node's first probes. `boot_id` is new at each start."""

    boot_id: U32


class Interval(Extension, number=21):
    """The time between the sender's probes, where it is not one second."""

    interval_ms: U32


class Network(Extension, number=22):
    """The sender's route to a prefix outside the mesh. An infinite cost retracts it."""

    prefix: Address
    length: U8
    gateway: Address
    sequence: U32
    cost: U32
    etx: U32
    hop_count: U8


class NetworkWanted(Extension, number=23):
    """Asks the gateway behind the receiver to announce a prefix with at least this number."""

    prefix: Address
    length: U8
    sequence: U32
    hops_left: U8


class Counter(Extension, number=24):
    """The sender's index and packet counter (RFC 8967 §4.2). Comes just before the code."""

    index: U64
    counter: U32


class Code(Extension, number=25):
    """A truncated HMAC-SHA-256 of both IP addresses and all that precedes it. Comes last."""

    code: Annotated[bytes, f"{CODE_BYTES}s"]


class Features(Extension, number=26):
    """In some probes. `mtu` 0 is unknown, and `digest` sums up the sender's directory."""

    ipv6: bool
    mtu: U16
    digest: U32


class OlderNode(Extension, number=27):
    """Sent by release 0.2, and read only from captures: the nearest node of release 0.1."""

    address: Address
    hops: U8


class Kept(Extension, number=28):
    """The sender keeps the advertised route for minutes, and repairs it when it fails.

    `ipv6`: it forwards IPv6. `period_s`: if not 0, the route's destination will advertise
    itself again within so many seconds.
    """

    ipv6: bool
    period_s: U8


class Attempt(Extension, number=29):
    """Which flood of its discovery a RREQ is; 0 if local. Only IPv6 routers take an `ipv6` one."""

    number: U8
    ipv6: bool


class Target(Extension, number=30):
    """One more destination that a RREQ asks for. Sequence number 0 means that none is known."""

    address: Address
    sequence: U32


class Leaving(Extension, number=31):
    """The sender's daemon is stopping, and its kernel forwards for so much longer."""

    within_ms: U16


class Ett(Extension, number=32):
    """The cost of the sender's route, in milliseconds × 10⁴. In a probe it names the metric."""

    cost: U32


class Owner(Extension, number=34):
    """Heads a piece of a node's record in the directory; its prefixes follow as Owned.

    `base` 0: they are all or part of the record's `size`. Otherwise they are the changes since
    that version, and none makes a summary. `version` 0 asks for the record.
    """

    owner: Address
    version: U32
    checksum: U32
    base: U32
    size: U16
    lifetime_ms: U32  # what is left, on the directory's clock


class Owned(Extension, number=35):
    """A prefix of the Owner before it. In a probe: a range in which the sender accepts prefixes."""

    prefix: Address
    length: U8
    withdrawn: bool

    @property
    def network(self) -> Prefix:
        return Prefix(self.prefix, self.length)


class Owned6(Extension, number=36):
    """Owned, for IPv6."""

    prefix: Address6
    length: U8
    withdrawn: bool

    @property
    def network(self) -> Prefix:
        return Prefix(IPV6 | int.from_bytes(self.prefix), self.length)


class Buckets(Extension, number=37):
    """The digests of the sender's directory, by owner modulo 32. Asks for what differs."""

    digests: Digests


class Network6(Extension, number=38):
    """Network, for IPv6."""

    prefix: Address6
    length: U8
    gateway: Address
    sequence: U32
    cost: U32
    etx: U32
    hop_count: U8


class NetworkWanted6(Extension, number=39):
    """NetworkWanted, for IPv6."""

    prefix: Address6
    length: U8
    sequence: U32
    hops_left: U8


class Clock(Extension, number=40):
    """The sender's clock as it sent this. It counts milliseconds from a random start."""

    clock_ms: U32


class Echo(Extension, number=41):
    """With Clock: that neighbour's clock reads at least this now, or 0 if it is unknown."""

    address: Address
    clock_ms: U32
    answer_wanted: bool


class Issued(Extension, number=42):
    """The advertised sequence number was issued no earlier than this, on the sender's clock.

    `surcharge` is what the route's retransmissions add to its cost in a comparison, in hundredths.
    """

    clock_ms: U32
    surcharge: U16


class Issuer(Extension, number=43):
    """In a RREP for an anycast address: the owner that the route leads to."""

    address: Address


class Complaint(Extension, number=44):
    """Unicast to that neighbour fares worse than probes show: this many tries in 255 succeed."""

    address: Address
    delivery: U8


class Factor(Extension, number=45):
    """The sender's `cost_factor` for the link to that neighbour, or with address 0 to any."""

    address: Address
    hundredths: U16


class Fastest(Extension, number=46):
    """The least time that a full frame takes on any radio link of the mesh, and the hops to it."""

    airtime_us: U32
    hops: U8


class AnyPrefix(Extension):
    """A prefix of either family. An IPv4 one is mapped into ::ffff:0:0/96."""

    prefix: Address6
    length: U8

    @classmethod
    def of(cls, network: Prefix) -> Self:
        if network.is_ipv6:
            return cls((network.address ^ IPV6).to_bytes(16), network.length)
        return cls((_MAPPED << 32 | network.address).to_bytes(16), network.length + 96)

    @property
    def network(self) -> Prefix:
        number = int.from_bytes(self.prefix)
        if number >> 32 == _MAPPED and self.length >= 96:
            return Prefix(number & 0xFFFFFFFF, min(self.length - 96, 32))
        return Prefix(IPV6 | number, min(self.length, 128))


class Denied(AnyPrefix, number=47):
    """With Features: a range in which the sender carries no prefix."""


class Carry(AnyPrefix, number=48):
    """Only nodes that carry this prefix take the RREQ."""


class Relays(Extension, number=49):
    """With Features, if false: the sender carries no other node's traffic."""

    relays: bool


class Dearest(Extension, number=50):
    """With Features: the most that one of the sender's links costs for each unit of probed ETX."""

    hundredths: U16


class SourceNetwork(Network6, number=96):
    """The default route of packets from this prefix (compare RFC 9079)."""


class SourceNetworkWanted(NetworkWanted6, number=97):
    """NetworkWanted, for a SourceNetwork."""


Kind = TypeVar("Kind", bound=Extension)


def find(extensions: tuple[Extension, ...], kind: type[Kind]) -> Kind | None:
    for extension in extensions:
        if isinstance(extension, kind):
            return extension
    return None


def sections(
    extensions: Iterable[Extension], head: type[Kind]
) -> list[tuple[Kind, list[Extension]]]:
    """Each extension of that kind, with those that follow it up to the next."""
    found: list[tuple[Kind, list[Extension]]] = []
    for each in extensions:
        if isinstance(each, head):
            found.append((each, []))
        elif found:
            found[-1][1].append(each)
    return found


def owned(prefix: Prefix, withdrawn: bool = False) -> Owned | Owned6:
    if prefix.is_ipv6:
        return Owned6((prefix.address ^ IPV6).to_bytes(16), prefix.length, withdrawn)
    return Owned(prefix.address, prefix.length, withdrawn)


def to_wire(extension: Network | NetworkWanted) -> Extension:
    """In the core, these two hold a prefix of either family."""
    if extension.prefix < IPV6:
        return extension
    advert, wanted = (
        (SourceNetwork, SourceNetworkWanted)
        if extension.prefix >= FROM
        else (Network6, NetworkWanted6)
    )
    kind = advert if isinstance(extension, Network) else wanted
    return kind((extension.prefix % IPV6).to_bytes(16), *astuple(extension)[1:])


def from_wire(extension: Extension) -> Extension:
    if not isinstance(extension, Network6 | NetworkWanted6):
        return extension
    kind = Network if isinstance(extension, Network6) else NetworkWanted
    family = FROM | IPV6 if isinstance(extension, SourceNetwork | SourceNetworkWanted) else IPV6
    return kind(family | int.from_bytes(extension.prefix), *astuple(extension)[1:])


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
