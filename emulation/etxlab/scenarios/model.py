"""What a run is made of. Every medium takes a `Scenario`; times count from the daemons' start."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import Any, Literal

from etxd.protocol.addresses import Prefix, address_of
from etxd.protocol.networks.prefixes import PrefixMap

MESH_PREFIX = IPv4Network("10.0.0.0/16")
PRIVATE_RANGES = [
    ip_network(p) for p in ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7")
]
ADDRESS_OF = re.compile(r"\{address:([^{}]*)\}")
HOSTS_PER_BLOCK = 250  # keeps addresses clear of .0 and .255
FIRST_FLOW_PORT = 5001
DRAIN_S = 1.0  # a flow with no stop ends this long before the run, so that its packets arrive

Position = tuple[float, float]  # metres
Waypoint = tuple[float, ...]  # a time, the position at that time, and perhaps the height
Track = tuple[Waypoint, ...]  # in order of time, with straight lines between
Loss = tuple[float, float]  # share of frames lost: a to b, b to a
IpAddress = IPv4Address | IPv6Address
IpNetwork = IPv4Network | IPv6Network
DaemonSettings = Mapping[str, Any]  # keys and values as in etxd.toml

MovementModel = Literal["waypoint", "bounce", "gauss-markov"]
StandardName = Literal["802.11b", "802.11g", "802.11n"]

POWER_ACTIONS = ("stop", "start", "restart")
NodeAction = Literal[
    "stop",
    "start",
    "restart",
    "pause",  # the daemon stands still, and its kernel goes on forwarding
    "resume",
    "upgrade",  # the daemon exits cleanly, and starts again at once
    "unplug",  # its interface goes down
    "plug",
    "withdraw",  # it loses the networks that it announces
    "announce",
    "misreport",  # its driver says that every link has failed
]


def node_address(index: int) -> IPv4Address:
    """10.0.0.1 for the first node, 10.0.0.2 for the second, and so on."""
    block, host = divmod(index, HOSTS_PER_BLOCK)
    return MESH_PREFIX.network_address + block * 256 + host + 1


@dataclass(frozen=True)
class Movement:
    """Random waypoint; or a straight or a wandering line that bounces off the area's edges."""

    model: MovementModel = "waypoint"
    speed_mps: tuple[float, float] = (1.0, 5.0)  # each leg's speed is drawn from this range
    pause_s: float = 0.0
    memory: float = 0.85  # Gauss-Markov's α: how much of its speed and heading lasts a second


@dataclass(frozen=True)
class Node:
    name: str
    position: Position | None = None
    movement: Movement | None = None
    settings: DaemonSettings = field(default_factory=dict)
    running: bool = True  # False: off until a start event
    sequence: int | None = None  # the number in its state file at the start
    lans: tuple[IpNetwork, ...] = ()  # client networks behind it
    track: Track = ()  # where it goes from `position`
    height_m: float = 0.0
    drops: float = 0.0  # the share of relayed data that it discards, while it routes as usual
    battery_j: float | None = None  # None: as the scenario's `energy` says


@dataclass(frozen=True)
class Link:
    a: str
    b: str
    loss: Loss = (0.0, 0.0)
    delay_s: float = 0.0
    rate_bps: int | None = None  # None: whatever the medium gives
    attenuation_db: float | None = None  # if given, the signal decides and `loss` follows from it
    unicast_loss: Loss = (0.0, 0.0)  # besides `loss`; broadcasts and acknowledgements pass

    def reversed(self) -> "Link":
        loss, unicast_loss = self.loss[::-1], self.unicast_loss[::-1]
        return Link(
            self.b, self.a, loss, self.delay_s, self.rate_bps, self.attenuation_db, unicast_loss
        )


@dataclass(frozen=True)
class Reservation:
    rate_bps: int
    both_ways: bool = False
    priority: int = 0


@dataclass(frozen=True)
class Member:
    """Of a multicast group."""

    node: str
    join_s: float = 0.0
    leave_s: float = math.inf

    def is_in(self, at_s: float) -> bool:
        return self.join_s <= at_s < self.leave_s


@dataclass(frozen=True)
class Flow:
    source: str
    destination: str  # a node's name, or an address in a prefix that some node announces
    start_s: float = 0.0
    stop_s: float | None = None  # see Scenario.flow_stop_s
    rate_bps: int | None = 10_000  # of payload; None (TCP only): as fast as it goes
    size: int = 512  # bytes of payload in a packet
    protocol: Literal["udp", "tcp"] = "udp"
    port: int = FIRST_FLOW_PORT  # at the destination; the loader gives each flow its own
    reservation: Reservation | None = None
    source_address: str | None = None  # a client in the source's LAN
    members: tuple[Member, ...] = ()  # if any, the destination is a multicast group

    @property
    def sender(self) -> str:
        """The source as a scenario's file spells it."""
        return self.source_address or self.source

    @property
    def interval_s(self) -> float:
        """The time between packets of a flow that has a rate."""
        assert self.rate_bps is not None
        return self.size * 8 / self.rate_bps


@dataclass(frozen=True)
class LinkEvent:
    """A link's loss changes. The link need not have existed before."""

    at_s: float
    a: str
    b: str
    loss: Loss
    attenuation_db: float | None = None
    unicast_loss: Loss = (0.0, 0.0)


@dataclass(frozen=True)
class NodeEvent:
    """A node loses power (stop), boots (start), or does both at once (restart).

    The other actions befall a node that is on, and leave it on.
    """

    at_s: float
    node: str
    action: NodeAction
    keep_state: bool = True  # False: its state directory is emptied


@dataclass(frozen=True)
class MoveEvent:
    at_s: float
    node: str
    position: Position
    height_m: float | None = None  # None: as it was


Event = LinkEvent | NodeEvent | MoveEvent


@dataclass(frozen=True)
class Program:
    """A user's shell command, run in a node of a live medium."""

    node: str
    command: str  # {address:NAME} stands for a node's address
    start_s: float = 0.0
    stop_s: float | None = None  # None: when the run ends

    @property
    def mentions(self) -> list[str]:
        """The nodes whose addresses the command needs."""
        return ADDRESS_OF.findall(self.command)


@dataclass(frozen=True)
class PathLoss:
    """The log-distance model, with log-normal shadowing."""

    exponent: float = 3.0
    at_1m_db: float = 40.0  # free space at 2.4 GHz
    shadowing_db: float = 0.0  # the standard deviation


@dataclass(frozen=True)
class Radio:
    """Links from distance, between nodes that have positions. A listed link overrides it."""

    range_m: float = 250.0
    clear_m: float = 150.0
    least_loss: float = 0.0  # at any distance
    path_loss: PathLoss | None = None  # if given, it decides, and the range is only for pictures

    def loss(self, distance_m: float) -> float:
        """The least up to `clear_m`, then rising as the excess squared, to all at `range_m`."""
        if distance_m >= self.range_m:
            return 1.0
        if distance_m <= self.clear_m:
            return self.least_loss
        fading = round(((distance_m - self.clear_m) / (self.range_m - self.clear_m)) ** 2, 2)
        return fading + (1 - fading) * self.least_loss


@dataclass(frozen=True)
class Channel:
    """The link layer, for the media that model one."""

    standard: StandardName = "802.11b"
    rate_bps: int = 2_000_000  # of broadcasts and, before 802.11n, of links that name none
    retries: int = 6  # after a unicast frame's first try; 802.11's short retry limit is 7 tries
    queue: int = 100  # frames that a node can have waiting
    duplicate: float = 0.0  # share of frames that arrive twice
    reorder: float = 0.0  # share of frames that are held back...
    reorder_s: float = 0.05  # ...by up to this long
    shared: bool = False  # True: nodes in range of each other take turns on the air
    qos: bool = False  # True: unicast that is marked as urgent does not wait behind the rest
    queue_timeout_s: float = 0.5  # on a shared channel, a frame that waits longer is dropped; 0: no
    rts: bool = False  # True: long unicast frames follow an RTS and a CTS
    power_dbm: float = 16.0
    fading: float = 0.0  # Nakagami's m, on links that have an attenuation; 0: none
    burst_s: float = 0.0  # how long a link's luck lasts, on average; 0: for one frame


@dataclass(frozen=True)
class Energy:
    """What a radio draws. The defaults are those of ns-3's WifiRadioEnergyModel."""

    transmit_w: float = 1.14
    receive_w: float = 0.94
    idle_w: float = 0.82
    battery_j: float | None = None  # None: mains power


@dataclass(frozen=True)
class Scenario:
    name: str
    duration_s: float
    nodes: tuple[Node, ...]
    links: tuple[Link, ...] = ()  # as listed; World(scenario).links() adds those from distance
    flows: tuple[Flow, ...] = ()
    events: tuple[Event, ...] = ()  # in order of time
    settings: DaemonSettings = field(default_factory=dict)
    radio: Radio | None = None
    area_m: tuple[float, float] | None = None  # where nodes move: from (0, 0) to this corner
    channel: Channel = Channel()
    description: str = ""
    programs: tuple[Program, ...] = ()
    energy: Energy = Energy()
    built_in: bool = field(default=False, repr=False, compare=False)
    # What the user should know about how its files were read.
    notes: tuple[str, ...] = field(default=(), compare=False)

    @cached_property
    def addresses(self) -> dict[str, IPv4Address]:
        """Each node's address, by its name."""
        return {node.name: node_address(index) for index, node in enumerate(self.nodes)}

    @cached_property
    def names(self) -> dict[IPv4Address, str]:
        """Each node's name, by its address."""
        return {address: name for name, address in self.addresses.items()}

    @cached_property
    def has_public_lan(self) -> bool:
        """Whether some LAN lies outside the ranges that a daemon accepts by default."""
        return not all(
            any(lan.network_address in p and lan.prefixlen >= p.prefixlen for p in PRIVATE_RANGES)
            for node in self.nodes
            for lan in node.lans
        )

    @cached_property
    def has_ipv6(self) -> bool:
        return any(prefix.version == 6 for prefix, _ in self._offers)

    @cached_property
    def _offers(self) -> list[tuple[IpNetwork, str]]:
        return [(prefix, node.name) for node in self.nodes for prefix in self.announced(node)]

    @cached_property
    def _gateways(self) -> PrefixMap[set[str]]:
        gateways: dict[Prefix, set[str]] = {}
        for prefix, name in self._offers:
            gateways.setdefault(Prefix.of(prefix), set()).add(name)
        return PrefixMap(gateways.items())

    def battery_j(self, node: Node) -> float | None:
        return node.battery_j or self.energy.battery_j

    def uplinks(self, node: Node) -> list[IpNetwork]:
        """The prefixes of a node's `announce` setting."""
        prefixes = {**self.settings, **node.settings}.get("announce", [])
        return [ip_network(p) for p in ([prefixes] if isinstance(prefixes, str) else prefixes)]

    def announced(self, node: Node) -> list[IpNetwork]:
        """The prefixes for which a node is a gateway."""
        return [*self.uplinks(node), *node.lans]

    def owners(self, address: IpAddress) -> frozenset[str]:
        """The node that has an address, or else the gateways of the longest prefix around it."""
        if isinstance(address, IPv4Address) and address in self.names:
            return frozenset([self.names[address]])
        prefix = self._gateways.match(address_of(address))
        return frozenset((prefix and self._gateways.get(prefix)) or ())

    def flow_address(self, flow: Flow) -> IpAddress:
        """Where a flow's packets are sent."""
        return self.addresses.get(flow.destination) or ip_address(flow.destination)

    def flow_ends(self, flow: Flow) -> frozenset[str]:
        """The nodes at which a flow may leave the mesh."""
        members = frozenset(member.node for member in flow.members)
        return members or self.owners(self.flow_address(flow))

    def flow_stop_s(self, flow: Flow) -> float:
        """When a flow's source stops sending."""
        if flow.stop_s is not None:
            return min(flow.stop_s, self.duration_s)
        return self.duration_s - min(DRAIN_S, (self.duration_s - flow.start_s) / 2)
