"""A simulated mesh that can be stepped, changed while it runs, and watched."""

import math
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from etxd.config.file import Config
from etxd.errors import UserError
from etxd.protocol.actions import InstallRoute, RemoveRoute
from etxd.protocol.addresses import Address, Prefix, address_of, format_address
from etxd.protocol.reservations.model import Demand
from etxd.protocol.wire.codec import MESSAGE_TYPES
from etxlab.measure import FRAME_HEADER_BYTES, EnergyUse
from etxlab.media.sim.air import Air
from etxlab.media.sim.checker import Checker
from etxlab.media.sim.clock import Clock
from etxlab.media.sim.contention import SharedAir
from etxlab.media.sim.energy import METER_S, Meter
from etxlab.media.sim.forwarding import ForwardingTable, RouteAction, Stop, follow
from etxlab.media.sim.frames import (
    IP_UDP_BYTES,
    UDP,
    Datagram,
    DropReason,
    Frame,
    Observation,
    Packet,
    PacketDropped,
)
from etxlab.media.sim.groups import GroupTraffic
from etxlab.media.sim.metric import OwnMetric
from etxlab.media.sim.node import FrozenNode, SimNode, five_tuple
from etxlab.media.sim.tcp import TcpTraffic
from etxlab.media.sim.traffic import Traffic, UdpTraffic
from etxlab.options import RunOptions
from etxlab.packets import NodePath
from etxlab.result import Overhead, PathSample
from etxlab.routers.frozen import frozen_routes
from etxlab.scenarios.model import (
    POWER_ACTIONS,
    Event,
    Flow,
    LinkEvent,
    Loss,
    MoveEvent,
    Node,
    Position,
    Scenario,
    node_address,
)
from etxlab.scenarios.values import MAX_NODES
from etxlab.scenarios.world import MOVE_STEP_S, World

THOROUGH_NODES = 12  # up to this size, sequence numbers are compared after every step of a core
DISCARD_PORT = 9


@dataclass
class _Tracked:
    traffic: Traffic
    first: Address  # the node at which its packets enter the mesh
    visited: list[Address] = field(default_factory=list)  # only these nodes can change its path


class Network:
    """Time passes only in `step` and `run_until`; it does not end with the scenario's duration.

    `world` holds positions and links, and may be changed directly. `nodes[name].router` has a
    node's tables. The scenario's flows and events are scheduled from the start.
    """

    def __init__(self, scenario: Scenario, options: RunOptions) -> None:
        self.scenario = scenario
        self.options = options
        self.seed = options.seed
        self.clock = Clock()
        self.world = World(scenario, options.seed)
        self.nodes: dict[str, SimNode] = {}
        self.traffic: list[Traffic] = []
        self.drops: Counter[DropReason] = Counter()
        self.watch: Callable[[Observation], None] | None = None
        self.thorough = len(scenario.nodes) <= THOROUGH_NODES
        self._names: dict[Address, str] = {}  # of removed nodes too: no address is used twice
        self.addresses: dict[str, Address] = {}
        self._tables: dict[Address, ForwardingTable] = {}  # of running nodes
        self._tracked: list[_Tracked] = []
        self._control = {number: [0, 0] for number in MESSAGE_TYPES}  # packets and bytes, by type
        self._reserved: dict[Traffic, tuple[SimNode, Demand]] = {}
        self._sent_singly = 0
        self.own_metric = OwnMetric(options.metric_file) if options.metric_file else None
        self.checker = Checker(self.clock, self._tables, self.name_of)
        rng = random.Random(f"{options.seed} air")
        air = SharedAir if scenario.channel.shared else Air
        self.air = air(self.clock, self.world, scenario.channel, rng, self._deliver, self._lose)
        self.meter = Meter(scenario.energy, self.world.near)
        self._frozen = frozen_routes(scenario, options.seed) if options.router else None
        for node in scenario.nodes:
            self._create(node, self._config(node))
        for event in scenario.events:
            self.clock.at(event.at_s, self.apply, event)
        for flow in scenario.flows:
            self.start_flow(flow, scenario.flow_stop_s(flow))
        self.clock.after(MOVE_STEP_S, self._step_movers)
        self.clock.after(METER_S, self._tick_meter)

    @property
    def now(self) -> float:
        return self.clock.now

    def step(self) -> None:
        """Run one event: a timer, a packet from an application, or one try at sending a frame."""
        self.clock.step()

    def run_until(self, until_s: float) -> None:
        self.clock.run_until(until_s)

    def observe(self, watch: Callable[[Observation], None] | None) -> None:
        """Have `watch` told of all that happens, or nobody. It must not change the network."""
        self.watch = self.air.watch = watch

    def add_node(self, node: Node) -> None:
        if node.name in self.nodes:
            raise UserError(f"there is a node named {node.name!r} already")
        if len(self._names) >= MAX_NODES:
            raise UserError(f"a network can have had at most {MAX_NODES} nodes")
        config = self._config(node)
        self.world.add_node(node)
        self._create(node, config)

    def remove_node(self, name: str) -> None:
        """Flows from the node stop; flows to it go on, and fail."""
        self.stop_node(name)
        for traffic in self.traffic:
            if traffic.flow.source == name:
                self.stop_flow(traffic)
        self.world.remove_node(name)
        del self.nodes[name]

    def stop_node(self, name: str) -> None:
        node = self.nodes[name]
        if node.is_on:
            self.checker.note(f"{name} stops")
            self.checker.forget(node.address)
            self.world.stopped.add(name)
            self.air.switch_off(name)
            del self._tables[node.address]
            node.stop()
            self.route_changed(node.address, None)

    def start_node(self, name: str, keep_state: bool = True) -> None:
        node = self.nodes[name]
        if not node.is_on and name not in self.meter.use.exhausted_s:
            if not keep_state:
                node.saved_sequence = None
            if node.saved_sequence is None and self.now > 0:
                self.checker.lost_state.add(node.address)
            if self.now > 0:
                self.checker.note(f"{name} starts with{'' if keep_state else 'out'} its state")
            self.world.stopped.discard(name)
            self.air.switch_on(name)
            self._tables[node.address] = node.table
            node.start()
            for tracked in self._tracked:
                self._sample_path(tracked)

    def set_loss(self, a: str, b: str, loss: Loss) -> None:
        self.apply(LinkEvent(self.now, a, b, loss))

    def move(self, name: str, position: Position, height_m: float | None = None) -> None:
        self.checker.note(f"{name} moves to {position[0]:.0f}, {position[1]:.0f}")
        self.world.apply(MoveEvent(self.now, name, position, height_m))

    def apply(self, event: Event) -> None:
        """Do now what a scenario's event says, unless it names a node that was removed."""
        if isinstance(event, LinkEvent):
            if event.a in self.nodes and event.b in self.nodes:
                loss = self.world.apply(event)[0].loss
                self.checker.note(
                    f"the link {event.a}–{event.b} now loses {loss[0]:.0%} and {loss[1]:.0%}"
                )
        elif event.node not in self.nodes:
            return
        elif isinstance(event, MoveEvent):
            self.move(event.node, event.position, event.height_m)
        elif event.action not in POWER_ACTIONS:
            self.checker.note(f"{event.node}: {event.action}")
            self.nodes[event.node].undergo(event.action)
        else:
            if event.action != "start":
                self.stop_node(event.node)
                if not event.keep_state:
                    self.nodes[event.node].saved_sequence = None
            if event.action != "stop":
                self.start_node(event.node, event.keep_state)

    def send_packet(self, source: str, destination: str, size: int = Flow.size) -> Packet:
        """Send one UDP packet to a node or an address. An observer sees this same object."""
        self._sent_singly += 1
        ends = (self.nodes[source].address, self.address_of(destination))
        ports = (DISCARD_PORT, DISCARD_PORT)
        packet = Packet(*ends, UDP, *ports, size + IP_UDP_BYTES, self._sent_singly, self.now)
        self._inject(source, packet)
        return packet

    def start_flow(self, flow: Flow, stop_s: float | None = None) -> Traffic:
        """Send from `flow.start_s` until `stop_s`, the flow's own stop, or `stop_flow`."""
        kind = (
            GroupTraffic if flow.members else UdpTraffic if flow.protocol == "udp" else TcpTraffic
        )
        ends = (self.address_of(flow.sender), self.address_of(flow.destination))
        traffic = kind(flow, ends, stop_s or flow.stop_s or math.inf, self.clock, self._inject)
        if self.options.out:
            traffic.samples.packets = []
        self.traffic.append(traffic)
        if isinstance(traffic, GroupTraffic):
            traffic.plan_joins(self._join)
            return traffic
        self._tracked.append(_Tracked(traffic, self.nodes[flow.source].address))
        self._sample_path(self._tracked[-1])
        if flow.reservation:
            self.clock.at(flow.start_s, self._reserve, traffic)
            if traffic.stop_s < math.inf:
                self.clock.at(traffic.stop_s, self._release, traffic)
        return traffic

    def stop_flow(self, traffic: Traffic) -> None:
        traffic.stop_s = min(traffic.stop_s, self.now)
        self._release(traffic)
        self._tracked = [tracked for tracked in self._tracked if tracked.traffic is not traffic]

    def path(self, source: str, destination: str) -> tuple[str, ...]:
        """The nodes that an unreserved packet would pass now; empty without a whole route."""
        visited, end = follow(
            self._tables, self.nodes[source].address, self.address_of(destination)
        )
        return tuple(map(self.name_of, visited)) if end is Stop.HERE else ()

    def control(self) -> dict[str, Overhead]:
        """The routing messages that nodes have sent, by type. Link-layer retries do not count."""
        used = {number: counts for number, counts in self._control.items() if counts[0]}
        return {MESSAGE_TYPES[number].NAME: Overhead(*counts) for number, counts in used.items()}

    def read_meter(self) -> EnergyUse:
        """Up to now. A node whose battery has run out stops for good."""
        for name in self.meter.charge(self.now, self.air.stations, self.air.sent_s):
            self.stop_node(name)
        self.air.sent_s.clear()
        return self.meter.use

    def name_of(self, address: Address) -> str:
        return self._names.get(address) or format_address(address)

    def address_of(self, destination: str) -> Address:
        node = self.nodes.get(destination)
        return node.address if node else address_of(destination)

    # What nodes report.

    def count_control(self, datagram: Datagram) -> None:
        counts = self._control[datagram.data[0]]
        counts[0] += 1
        counts[1] += len(datagram.data) + FRAME_HEADER_BYTES

    def drop(
        self, path: NodePath, packet: Packet, reason: DropReason, next_hop: str | None = None
    ) -> None:
        """The packet ends at the last node of `path`."""
        self.drops[reason] += 1
        if packet.record:
            packet.record.lose(path, reason, next_hop)
        if self.watch:
            self.watch(PacketDropped(self.now, path[-1], packet, reason))

    def route_changed(self, node: Address, action: RouteAction | None) -> None:
        prefix = action.destination if isinstance(action, InstallRoute | RemoveRoute) else None
        for tracked in self._tracked:
            if node in tracked.visited and (
                not prefix or prefix.holds(tracked.traffic.destination)
            ):
                self._sample_path(tracked)

    def _sample_path(self, tracked: _Tracked) -> None:
        traffic = tracked.traffic
        packet = five_tuple(traffic.packet(0))
        tracked.visited, end = follow(self._tables, tracked.first, traffic.destination, packet)
        path = tuple(map(self.name_of, tracked.visited)) if end is Stop.HERE else ()
        history = traffic.samples.paths
        if not history or history[-1].path != path:
            history.append(PathSample(self.now, path))

    def _reserve(self, traffic: Traffic) -> None:
        if self.now < traffic.stop_s and (demand := traffic.demand()):
            node = self.nodes[traffic.flow.source]
            self._reserved[traffic] = (node, demand)
            node.reserve(demand)

    def _release(self, traffic: Traffic) -> None:
        if traffic in self._reserved:
            node, demand = self._reserved.pop(traffic)
            traffic.reservation = node.bandwidth.view(self.now, demand) if node.bandwidth else None
            node.release(demand)

    def _config(self, node: Node) -> Config:
        return self.options.config(self.scenario, node)

    def _create(self, node: Node, config: Config) -> None:
        address = int(node_address(len(self._names)))
        self._names[address] = node.name
        self.addresses[node.name] = address
        if self._frozen is None:
            self.nodes[node.name] = SimNode(self, node.name, address, config)
        else:
            addresses, routes = self.scenario.addresses, self._frozen[node.name]
            hops = {Prefix.parse(str(to)): int(addresses[hop]) for to, hop in routes.items()}
            self.nodes[node.name] = FrozenNode(self, node.name, address, config, hops)
        self.nodes[node.name].saved_sequence = node.sequence
        self.nodes[node.name].drops = node.drops
        if battery_j := self.scenario.battery_j(node):
            self.meter.batteries_j[node.name] = battery_j
        self.nodes[node.name].link_cost = self.own_metric
        if node.running:
            self.start_node(node.name)

    def _join(self, name: str, group: Address, sockets: int) -> None:
        if name in self.nodes:
            self.checker.note(
                f"{name} {'joins' if sockets > 0 else 'leaves'} {self.name_of(group)}"
            )
            self.nodes[name].join(group, sockets)

    def _inject(self, name: str, packet: Packet) -> None:
        if name in self.nodes:
            self.nodes[name].forward(packet)

    def _deliver(self, name: str, frame: Frame) -> None:
        if node := self.nodes.get(name):
            node.receive(frame)

    def _lose(self, frame: Frame, reason: DropReason) -> None:
        if isinstance(frame.payload, Packet):
            self.drop(frame.path or (frame.sender,), frame.payload, reason, frame.receiver)

    def _tick_meter(self) -> None:
        self.read_meter()
        self.clock.after(METER_S, self._tick_meter)

    def _step_movers(self) -> None:
        if self.world.movers:
            self.world.step_movers()
        self.clock.after(MOVE_STEP_S, self._step_movers)
