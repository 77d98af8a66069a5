"""The type-length-value extensions that may follow any message. docs/wire.md specifies them.

`FORMAT` is the value's `struct` layout, with one item for each field in order.
"""

from dataclasses import astuple, dataclass
from typing import ClassVar, Self, TypeVar

from etxd.protocol.addresses import FROM, IPV6, Address, Prefix

CODE_BYTES = 16
BUCKETS = 32
NAME_BYTES = 32
_MAPPED = 0xFFFF  # RFC 4291 §2.5.5.2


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
    """Sent by release 0.2, and read only from captures: the nearest node of release 0.1."""

    TYPE, FORMAT = 27, "!IB"
    address: Address
    hops: int


@dataclass(frozen=True, slots=True)
class Kept(Extension):
    """The sender keeps the advertised route for minutes, and repairs it when it fails.

    `ipv6`: it forwards IPv6. `period_s`: if not 0, the route's destination will advertise
    itself again within so many seconds.
    """

    TYPE, FORMAT = 28, "!?B"
    ipv6: bool
    period_s: int


@dataclass(frozen=True, slots=True)
class Attempt(Extension):
    """Which flood of its discovery a RREQ is; 0 if local. Only IPv6 routers take an `ipv6` one."""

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


@dataclass(frozen=True, slots=True)
class Clock(Extension):
    """The sender's clock as it sent this. It counts milliseconds from a random start."""

    TYPE, FORMAT = 40, "!I"
    clock_ms: int


@dataclass(frozen=True, slots=True)
class Echo(Extension):
    """With Clock: that neighbour's clock reads at least this now, or 0 if it is unknown."""

    TYPE, FORMAT = 41, "!II?"
    address: Address
    clock_ms: int
    answer_wanted: bool


@dataclass(frozen=True, slots=True)
class Issued(Extension):
    """The advertised sequence number was issued no earlier than this, on the sender's clock.

    `surcharge` is what the route's retransmissions add to its cost in a comparison, in hundredths.
    """

    TYPE, FORMAT = 42, "!IH"
    clock_ms: int
    surcharge: int


@dataclass(frozen=True, slots=True)
class Issuer(Extension):
    """In a RREP for an anycast address: the owner that the route leads to."""

    TYPE, FORMAT = 43, "!I"
    address: Address


@dataclass(frozen=True, slots=True)
class Complaint(Extension):
    """Unicast to that neighbour fares worse than probes show: this many tries in 255 succeed."""

    TYPE, FORMAT = 44, "!IB"
    address: Address
    delivery: int


@dataclass(frozen=True, slots=True)
class Factor(Extension):
    """The sender's `cost_factor` for the link to that neighbour, or with address 0 to any."""

    TYPE, FORMAT = 45, "!IH"
    address: Address
    hundredths: int


@dataclass(frozen=True, slots=True)
class Fastest(Extension):
    """The least time that a full frame takes on any radio link of the mesh, and the hops to it."""

    TYPE, FORMAT = 46, "!IB"
    airtime_us: int
    hops: int


@dataclass(frozen=True, slots=True)
class AnyPrefix(Extension):
    """A prefix of either family. An IPv4 one is mapped into ::ffff:0:0/96."""

    FORMAT = "!16sB"
    prefix: bytes
    length: int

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


@dataclass(frozen=True, slots=True)
class Denied(AnyPrefix):
    """With Features: a range in which the sender carries no prefix."""

    TYPE = 47


@dataclass(frozen=True, slots=True)
class Carry(AnyPrefix):
    """Only nodes that carry this prefix take the RREQ."""

    TYPE = 48


@dataclass(frozen=True, slots=True)
class Relays(Extension):
    """With Features, if false: the sender carries no other node's traffic."""

    TYPE, FORMAT = 49, "!?"
    relays: bool


@dataclass(frozen=True, slots=True)
class Dearest(Extension):
    """With Features: the most that one of the sender's links costs for each unit of probed ETX."""

    TYPE, FORMAT = 50, "!H"
    hundredths: int


@dataclass(frozen=True, slots=True)
class SourceNetwork(Network6):
    """The default route of packets from this prefix (compare RFC 9079)."""

    TYPE = 96


@dataclass(frozen=True, slots=True)
class SourceNetworkWanted(NetworkWanted6):
    """NetworkWanted, for a SourceNetwork."""

    TYPE = 97


@dataclass(frozen=True, slots=True)
class Claim(Extension):
    """An entry of the roster: `node` holds `address`. `nonce` is new at each start.

    `rival` is the nonce of the claim that it outbids, or the address that its node has just left.
    """

    TYPE, FORMAT = 51, f"!IIBIIBI10s{NAME_BYTES}s"
    address: Address
    serial: int
    standing: int
    nonce: int
    rival: int
    age_hours: int
    node: Address
    release: bytes
    node_name: bytes


@dataclass(frozen=True, slots=True)
class RosterDigest(Extension):
    """Sums up the sender's roster. A node that sends it answers roll calls."""

    TYPE, FORMAT = 52, "!I"
    digest: int


@dataclass(frozen=True, slots=True)
class RosterBuckets(Extension):
    """The digests of the sender's roster, by address modulo 32. Asks for what differs."""

    TYPE, FORMAT = 53, f"!{4 * BUCKETS}s"
    digests: bytes


@dataclass(frozen=True, slots=True)
class Call(Extension):
    """A roll call, for one node or with `target` 0 for all. `distance` grows at each hop."""

    TYPE, FORMAT = 54, "!IIII"
    call_id: int
    originator: Address
    target: Address
    distance: int


@dataclass(frozen=True, slots=True)
class Batch(Extension):
    """Heads answers on their way to the caller. With `receipt`: that batch has arrived."""

    TYPE, FORMAT = 55, "!III?"
    call_id: int
    serial: int
    distance: int
    receipt: bool


@dataclass(frozen=True, slots=True)
class Answer(Extension):
    """Heads one part of a node's answer to a roll call."""

    TYPE, FORMAT = 60, "!IBB"
    node: Address
    part: int
    parts: int


@dataclass(frozen=True, slots=True)
class Carries(Extension):
    """In an answer: the node's settings. Its ranges follow, as Owned and Denied."""

    TYPE, FORMAT = 61, "!?????"
    relay: bool
    ipv6: bool
    default_route: bool
    gateway: bool
    gateway6: bool


@dataclass(frozen=True, slots=True)
class Port(Extension):
    """In an answer: the interface of the links that follow."""

    TYPE, FORMAT = 58, "!I15s"
    address: Address
    interface: bytes


@dataclass(frozen=True, slots=True)
class Adjacent(Extension):
    """In an answer: one link. `answers`: that neighbour takes part in roll calls."""

    TYPE, FORMAT = 59, "!I?IIBBHI"
    address: Address
    answers: bool
    etx: int
    cost: int
    forward_percent: int
    reverse_percent: int
    silent_ms: int
    rate_kbit: int


@dataclass(frozen=True, slots=True)
class Multicast(Extension):
    """With Features: the sender carries multicast. `digest` sums up its records of members."""

    TYPE, FORMAT = 64, "!I"
    digest: int


@dataclass(frozen=True, slots=True)
class Joined(Extension):
    """With Multicast: a checksum of the groups that the sender copies to that neighbour."""

    TYPE, FORMAT = 65, "!IH"
    address: Address
    checksum: int


@dataclass(frozen=True, slots=True)
class Member(Extension):
    """Heads a node's record of its groups. `lost`: another node has searched for it in vain."""

    TYPE, FORMAT = 66, "!II?I"
    owner: Address
    version: int
    lost: bool
    lifetime_s: int


@dataclass(frozen=True, slots=True)
class Group(Extension):
    """A multicast group, written as in AnyPrefix. Its member with the highest term leads it."""

    TYPE, FORMAT = 67, "!16sI"
    prefix: bytes
    term: int

    @classmethod
    def of(cls, group: Address, term: int = 0) -> Self:
        return cls(AnyPrefix.of(Prefix.host(group)).prefix, term)

    @property
    def address(self) -> Address:
        return AnyPrefix(self.prefix, 128).network.address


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
    Clock,
    Echo,
    Issued,
    Issuer,
    Complaint,
    Factor,
    Fastest,
    Denied,
    Carry,
    Relays,
    Dearest,
    SourceNetwork,
    SourceNetworkWanted,
    Claim,
    RosterDigest,
    RosterBuckets,
    Call,
    Batch,
    Answer,
    Carries,
    Port,
    Adjacent,
    Multicast,
    Joined,
    Member,
    Group,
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
