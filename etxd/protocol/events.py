"""What the core reports: one stream for the log, `etxd monitor`, the counters and the workbench.

Costs are integers, as on the wire. `Event.details` and `Event.describe` put them in users' terms.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import Enum, IntEnum
from typing import Any, ClassVar, TypeAlias, dataclass_transform

from etxd.protocol.addresses import Address, Link, Prefix, format_address
from etxd.protocol.numbers import as_decimal

Cost: TypeAlias = int
Namer: TypeAlias = Callable[[Address], str]


class Level(IntEnum):
    """The values of the standard library's logging levels."""

    DEBUG = 10
    INFO = 20
    WARNING = 30


class Verdict(Enum):
    """What became of a route that a neighbour offered. The value is the reason in words."""

    FIRST = "it is the first route to {destination}, at {metric} {cost}"
    NEWER = "it has a newer sequence number for {destination}, at {metric} {cost}"
    BETTER = "{metric} {cost} beats {rival_cost} by way of {rival}"
    SHORTER = "it has fewer hops than the way by {rival}, at the same {metric} {cost}"
    NOT_BETTER = "{metric} {cost} does not beat {rival_cost} by way of {rival}"
    NOT_CLEARLY_BETTER = "{metric} {cost} is too close to {rival_cost} in use by way of {rival}"
    DUPLICATE = "it has seen this request already"
    ECHO = "the request is its own"
    STALE = "its sequence number for {destination} is out of date"
    UNFEASIBLE = "the route to {destination} might lead back through this node"
    TOO_OLD = "the route to {destination} is older than what this node remembers"
    NO_LINK = "the link does not work both ways"
    BLACKLISTED = "that neighbour did not acknowledge a reply"
    TABLE_FULL = "the route table is full"

    @property
    def accepted(self) -> bool:
        return self in _ACCEPTED


_ACCEPTED = (Verdict.FIRST, Verdict.NEWER, Verdict.BETTER, Verdict.SHORTER)


class Cause(Enum):
    """Why a link or a route was lost."""

    SILENT = "the neighbour fell silent"
    ONE_WAY = "the neighbour no longer hears this node"
    UNANSWERED = "checks of the link went unanswered"
    INTERFACE = "the interface went down"
    RESTART = "the neighbour restarted"
    EVICTED = "the neighbour table is full"
    ROUTE_ERROR = "the next hop lost its route"
    IDLE = "it was not used"
    WORSENED = "it was not in use, and its link has got worse"
    SETTINGS = "the settings changed"


class Purpose(Enum):
    """Why a search began."""

    TRAFFIC = "there is no route"
    REPAIR = "the link to the next hop failed"
    RENEWAL = "there may be a better route"


class Fault(Enum):
    """Why a datagram was dropped."""

    MALFORMED = "it is malformed"
    UNKNOWN_TYPE = "its type is unknown"
    BAD_ADDRESS = "it names an address that cannot be routed here"
    OTHER_METRIC = "it uses another metric"
    OTHER_BEHAVIOUR = "it has another behaviour"
    RATE_LIMIT = "the neighbour sends too fast"
    TABLE_FULL = "a table is full"
    UNAUTHENTICATED = "no key verifies it"
    UNCHALLENGED = "the sender has not yet answered a challenge"
    STALE = "it waited too long in this host"
    REPLAYED = "it is a replay"


@dataclass_transform(frozen_default=True)
@dataclass(frozen=True)
class Event:
    """A subclass is a frozen dataclass."""

    LEVEL: ClassVar[Level] = Level.DEBUG
    TEXT: ClassVar[str]
    kind: ClassVar[str]  # the class's name in snake case: the key of counters, and of JSON

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True)(cls)
        cls.kind = re.sub(r"(?<!^)(?=[A-Z])", "_", _public(cls.__name__)).lower()

    def details(self, name: Namer = format_address) -> dict[str, Any]:
        """The fields as JSON values."""
        details: dict[str, Any] = {}
        for each in fields(self):
            value = getattr(self, each.name)
            details[_public(each.name)] = _plain(each.name, value, name)
            if isinstance(value, Link):
                details.setdefault("interface", value.interface)
        return details

    def describe(self, name: Namer = format_address) -> str:
        """A sentence without its subject, which is the node: "accepts the request from B: …"."""
        words = self.details(name)
        digits = 0 if words.get("metric") == "hop count" else 1
        costs = {words[key] for key in _COSTS & words.keys()} - {None}
        while len({f"{cost:.{digits}f}" for cost in costs}) < len(costs):  # not "7.7 beats 7.7"
            digits += 1
        for key in _COSTS & words.keys():
            words[key] = "∞" if words[key] is None else f"{words[key]:.{digits}f}"
        for each in fields(self):
            if isinstance(reason := getattr(self, each.name), Enum):
                words[each.name] = reason.value.format(**words)
        return self.template().format(**words)

    def template(self) -> str:
        return self.TEXT


_ADDRESSES = {
    *("address", "destination", "gateway", "group", "leader", "originator", "owner"),
    *("replacement", "source"),
}
_COSTS = {"cost", "etx", "rival_cost"}


def _public(name: str) -> str:
    """Keys are spelled like the `neighbors` command."""
    return name.replace("eighbour", "eighbor")


def _plain(key: str, value: Any, name: Namer) -> Any:
    if isinstance(value, Enum):
        return value.name.lower()
    if isinstance(value, Link):
        return name(value.address)
    if isinstance(value, Prefix):
        return str(value)
    if key == "destinations":
        return [name(address) for address in value]
    if key == "path":
        return [{"address": name(address), "etx": as_decimal(etx)} for address, etx in value]
    if key in _ADDRESSES:
        return name(value)
    return as_decimal(value) if key in _COSTS else value


class NeighbourUp(Event):
    LEVEL, TEXT = Level.INFO, "has a link to {neighbor} on {interface}"
    neighbour: Link


class NeighbourLost(Event):
    """The link is broken, and routes through it are gone."""

    LEVEL, TEXT = Level.INFO, "lost the link to {neighbor} on {interface}: {cause}"
    neighbour: Link
    cause: Cause


class LinkSuspected(Event):
    TEXT = "gets no answer from {neighbor}, and looks for a way round the link"
    neighbour: Link


class LinkDegraded(Event):
    LEVEL, TEXT = Level.INFO, "finds that the link to {neighbor} has worsened to ETX {etx}"
    neighbour: Link
    etx: Cost


class Blacklisted(Event):
    TEXT = "ignores requests from {neighbor} for a while: a reply was not acknowledged"
    neighbour: Link


class SearchStarted(Event):
    TEXT = "asks for a route to {destination} (try {attempt}, hop limit {ttl}): {purpose}"
    destination: Address
    purpose: Purpose
    attempt: int
    ttl: int


class SearchSucceeded(Event):
    TEXT = "found a route to {destination} in {duration_ms:.0f} ms"
    destination: Address
    purpose: Purpose
    duration_ms: float


class SearchFailed(Event):
    LEVEL, TEXT = Level.INFO, "found no route to {destination} in {attempts} tries"
    destination: Address
    purpose: Purpose
    attempts: int


class Advertised(Event):
    TEXT = "is in demand, and floods a route to itself"


class Forgotten(Event):
    TEXT = "forgets the sequence number of {prefix}, long after its route ended"
    prefix: Prefix


class OfferJudged(Event):
    """A request offered a route to its originator, or a reply one to its destination."""

    message: str  # "request" or "reply"
    neighbour: Link
    destination: Address
    verdict: Verdict
    metric: str
    cost: Cost
    rival: Link | None
    rival_cost: Cost | None

    def template(self) -> str:
        # A relay passes a reply on even if it keeps its own route.
        refuses = "takes no route from" if self.message == "reply" else "turns down"
        verb = "accepts" if self.verdict.accepted else refuses
        return verb + " the {message} from {neighbor}: {verdict}"


class Replied(Event):
    originator: Address
    destination: Address
    next_hop: Link
    intermediate: bool

    def template(self) -> str:
        why = "it knows a route to {destination}" if self.intermediate else "it is the destination"
        return "replies to {originator} by way of {next_hop}: " + why


class RouteChanged(Event):
    """A destination has a route where it had none, or has another next hop."""

    destination: Address
    next_hop: Link
    hops: int
    etx: Cost | None

    def template(self) -> str:
        length = "one hop" if self.hops == 1 else "{hops} hops"
        return f"routes to {{destination}} by way of {{next_hop}}, in {length}"


class RouteLost(Event):
    TEXT = "drops its route to {destination}: {cause}"
    destination: Address
    cause: Cause


class ErrorSent(Event):
    destinations: tuple[Address, ...]
    no_delete: bool

    def template(self) -> str:
        names = ", ".join(f"{{destinations[{n}]}}" for n in range(len(self.destinations)))
        if self.no_delete:
            return f"tells its neighbours that its route to {names} has got worse"
        return f"tells its neighbours that it has no route to {names}"


class GatewayChosen(Event):
    LEVEL, TEXT = Level.INFO, "reaches {network} through the gateway {gateway}"
    network: Prefix
    gateway: Address


class GatewayLost(Event):
    LEVEL, TEXT = Level.INFO, "has no gateway to {network}"
    network: Prefix


class NetworksChanged(Event):
    LEVEL = Level.INFO
    TEXT = "learns of a change in the networks of {owner}: {added} added, {removed} withdrawn"
    owner: Address
    added: int
    removed: int


class NetworksRefused(Event):
    LEVEL = Level.WARNING
    TEXT = (
        "does not announce {count} networks, from {network} on: there is room for {room} of this "
        "node's; announce fewer and shorter prefixes"
    )
    network: Prefix
    count: int
    room: int


class NetworkNotCarried(Event):
    LEVEL = Level.WARNING
    TEXT = (
        "finds no way to {network} but through {neighbor}, which does not carry it: check that "
        "node's `accept` and `ipv6`, and whether it has a network with the same numbers"
    )
    network: Prefix
    neighbour: Link


class OwnerLost(Event):
    LEVEL, TEXT = Level.INFO, "cannot find {owner}, and hands {count} of its networks to others"
    owner: Address
    count: int


class TraceFinished(Event):
    """`path` pairs each node after this one with the ETX of the link to it."""

    destination: Address
    path: tuple[tuple[Address, Cost], ...]
    complete: bool

    def template(self) -> str:
        return "traced " + ("" if self.complete else "part of ") + "the route to {destination}"


class Dropped(Event):
    """As frequent as the sender likes: a log must limit its rate."""

    LEVEL = Level.WARNING
    source: Address
    fault: Fault
    detail: str = ""

    def template(self) -> str:
        return "dropped a datagram from {source}: {fault}" + (" ({detail})" if self.detail else "")


class OtherMetricHeard(Event):
    """Once for each neighbour."""

    LEVEL = Level.WARNING
    TEXT = (
        "ignores {neighbor}, which uses the metric {theirs} where this node uses {ours}: "
        "give every node the same --metric"
    )
    neighbour: Link
    theirs: str
    ours: str


class UnsignedHeard(Event):
    """Every few seconds for each such neighbour, with `accept_unsigned`."""

    TEXT = "hears {neighbor}, which does not sign with a key of this node's"
    neighbour: Link


class OtherBehaviourHeard(Event):
    """Once for each neighbour."""

    LEVEL = Level.WARNING
    TEXT = (
        "ignores {neighbor}, which has the behaviour {theirs} where this node has {ours}: "
        "give every node the same `behaviour`"
    )
    neighbour: Link
    theirs: str
    ours: str


class MetricRefused(Event):
    LEVEL, TEXT = Level.WARNING, "does not use the link to {neighbor}: {reason}"
    neighbour: Link
    reason: str


class DuplicateAddress(Event):
    LEVEL = Level.WARNING
    TEXT = "hears two nodes that use the address {address}: give one of them another"
    address: Address


class AddressKept(Event):
    """The neighbours may hold the other node's hardware address, so the host announces its own."""

    LEVEL = Level.INFO
    TEXT = "keeps its address: the node that had it too has moved to {replacement}"
    replacement: Address


class AddressMoved(Event):
    """The host must put `replacement` where it had `address`."""

    LEVEL = Level.WARNING
    TEXT = "moves from {address} to {replacement}, since another node has that address"
    address: Address
    replacement: Address


class GroupJoined(Event):
    LEVEL, TEXT = Level.INFO, "joins the group {group}"
    group: Address


class GroupLeft(Event):
    LEVEL, TEXT = Level.INFO, "leaves the group {group}"
    group: Address


class GroupRefused(Event):
    LEVEL, TEXT = Level.WARNING, "does not join {group}: {reason}; narrow `multicast`"
    group: Address
    reason: str


class GroupBlocked(Event):
    LEVEL = Level.WARNING
    TEXT = "needs {neighbor} to carry a group, and it carries none: set `multicast` on every node"
    neighbour: Link


class TreeChanged(Event):
    TEXT = "reaches {leader}, the leader of {group}, by way of {neighbor}"
    group: Address
    leader: Address
    neighbour: Link
