"""One simulated box: it plays the kernel and the daemon around the real protocol core."""

import math
import random
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

from etxd.config.file import Config
from etxd.linux.holding.held import OVERHEAD_BYTES, PACKETS_PER_DESTINATION, TOTAL_BYTES
from etxd.linux.links.stations import IDLE_POLL_S, Feed
from etxd.protocol import actions
from etxd.protocol.addresses import Address, Flow, Link, Prefix, is_multicast
from etxd.protocol.events import Event, Forgotten
from etxd.protocol.metric.custom import LinkCost
from etxd.protocol.multicast.trees import Trees
from etxd.protocol.reservations.model import Demand
from etxd.protocol.router import Router
from etxlab.media.sim.air import Air
from etxlab.media.sim.bandwidth import Bandwidth
from etxlab.media.sim.checker import Checker
from etxlab.media.sim.clock import Clock
from etxlab.media.sim.energy import Meter
from etxlab.media.sim.forwarding import ForwardingTable, RouteAction, Stop, best_match
from etxlab.media.sim.frames import (
    IP_UDP_BYTES,
    MAX_HOPS,
    VIDEO,
    VOICE,
    CoreEvent,
    Datagram,
    DropReason,
    Frame,
    Observation,
    Packet,
    PacketDelivered,
)
from etxlab.media.sim.groups import GroupKernel
from etxlab.packets import NodePath
from etxlab.scenarios.model import MESH_PREFIX

MESH = Prefix.parse(str(MESH_PREFIX))
INTERFACE = "mesh0"
TRAFFIC_REPORT_S = 1.0
TIMER = "a timer"
TIMER_GRAIN_S = 0.001  # a deadline that has already passed is served this much later
SOCKET_DATAGRAMS = 256  # that wait for a paused daemon
UPGRADE_S = 0.6  # from a daemon's exit until the next one runs


class Surroundings(Protocol):
    """What a node needs of its network."""

    seed: int
    clock: Clock
    air: Air
    meter: Meter
    checker: Checker
    thorough: bool
    addresses: dict[str, Address]  # of removed nodes too
    watch: Callable[[Observation], None] | None

    def name_of(self, address: Address) -> str: ...

    def count_control(self, datagram: Datagram) -> None: ...

    def route_changed(self, node: Address, action: RouteAction | None) -> None: ...

    def drop(self, path: NodePath, packet: Packet, reason: DropReason) -> None: ...


class SimNode:
    """While the node is off, `router` is None."""

    def __init__(self, network: Surroundings, name: str, address: Address, config: Config) -> None:
        self.name = name
        self.address = address
        self.config = config
        self.settings = config.settings
        self.is_on = False
        self.router: Router | None = None
        self.table = ForwardingTable(address, MESH)
        self.saved_sequence: int | None = None  # the state file
        self.held: dict[Address, list[tuple[Packet, NodePath]]] = {}  # each with its path so far
        self.bandwidth: Bandwidth | None = None  # with ETT, while the node is on
        self.drops = 0.0  # the share of relayed data that it discards
        self.keys: tuple[bytes, ...] = ()
        self.link_cost: LinkCost | None = None
        self._demands: list[Demand] = []  # asked for again after a restart
        self._network = network
        self._clock = network.clock
        self._random = random.Random(f"{network.seed} core {name}")
        self._chance = random.Random(f"{network.seed} drops {name}").random
        self._wake_s = math.inf
        self._carried: Counter[tuple[Address, Address]] = Counter()  # by source and destination
        self._backlog: deque[Callable[[], None]] | None = None  # while the daemon is paused
        self._exited: Router | None = None
        self._plugged = True
        self._had_interface = False
        self.groups = GroupKernel(
            *(name, self.settings.multicast_rate, self._clock, network.name_of, network.air.send),
            lambda group: self._tell_multicast(lambda trees: trees.need_group(group)),
        )

    def start(self, snapshot: dict[str, Any] | None = None) -> None:
        now, self.is_on = self._clock.now, True
        if snapshot is None:
            self.table.attached, self._plugged = self.settings.announce, True
            self.groups.booted_s = now
        self.router = Router(
            now,
            self.settings,
            [MESH],
            self._random,
            sequence=self.saved_sequence,
            keys=self.keys,
            link_cost=self.link_cost,
            snapshot=snapshot,
        )
        self._wake_s, self._had_interface = math.inf, False
        self.router.set_attached(now, self.table.attached, ())
        self._tell_interfaces()
        if self.router.ett(now):
            self.bandwidth = Bandwidth(self.router, self.config, now)
            for demand in self._demands:
                self.bandwidth.reserve(now, demand)
        self.act("start")
        self._tell_joined()
        # Boxes do not tick in step.
        first_s = TRAFFIC_REPORT_S * self._random.random()
        self._clock.after(first_s, self._report_traffic, self.router)
        if self._network.air.channel.retries:  # else it is no radio
            first_s *= IDLE_POLL_S / TRAFFIC_REPORT_S
            self._clock.after(first_s, self._poll_driver, self.router, Feed())

    def undergo(self, action: str) -> None:
        """One of a scenario's events that leave the box's power on."""
        router = self.router
        if router is None:
            return
        if router is self._exited:  # the box goes on, and the next daemon finds it as it is then
            if action in ("unplug", "plug"):
                self._plugged = action == "plug"
            elif action in ("withdraw", "announce"):
                self.table.attached = self.settings.announce if action == "announce" else ()
        elif action == "pause":
            self._backlog = self._backlog or deque()
        elif action == "resume":
            self._resume(router)
        elif self._backlog is not None:
            self._backlog.append(partial(self.undergo, action))
        elif action == "upgrade":
            router.stop(self._clock.now)
            self.act("the daemon is told to stop")
        elif action in ("unplug", "plug"):
            self._plugged = action == "plug"
            self._tell_interfaces()
        elif action in ("withdraw", "announce"):
            self.set_uplink(action == "announce")
        else:
            for neighbour in router.neighbours(self._clock.now):
                self.link_failed(neighbour.link.address)

    def join(self, group: Address, sockets: int) -> None:
        self.groups.joined[group] += sockets
        self._tell_joined()

    def _tell_joined(self) -> None:
        self._tell_multicast(lambda trees: trees.set_joined(+self.groups.joined))

    def _tell_multicast(self, tell: Callable[[Trees], None]) -> None:
        now = self._clock.now
        if self._backlog is not None:
            self._backlog.append(partial(self._tell_multicast, tell))
        elif self.settings.multicast and (trees := self.router and self.router.multicast(now)):
            tell(trees)
            self.act("multicast")

    def link_failed(self, neighbour: Address) -> None:
        if self.router and self._backlog is None:
            self.router.link_failed(self._clock.now, Link(INTERFACE, neighbour))
            self.act("the driver reports failures")

    def _poll_driver(self, router: Router, feed: Feed[str]) -> None:
        if router is not self.router:
            return
        if self._backlog is None and self._plugged:
            now, reading = self._clock.now, self._network.air.read_driver(self.name)
            if (busy := feed.busy_share(reading)) is not None:
                router.note_channel(now, INTERFACE, busy)
            for name, report in feed.stations(now, reading).items():
                router.note_station(now, Link(INTERFACE, self._network.addresses[name]), report)
            self.act("the driver's counters")
        self._clock.after(feed.next_poll_s, self._poll_driver, router, feed)

    def _tell_interfaces(self) -> None:
        assert self.router is not None
        interface = self.config.interface(INTERFACE, self.address)
        interface = replace(interface, retries=self._network.air.channel.retries > 0)
        if self._plugged and not self._had_interface:
            # Only now is a snapshot restored. No number that the router had before has left it.
            self._had_interface = True
            self._network.checker.forget(self.address)
        self.router.set_interfaces(self._clock.now, [interface] * self._plugged)
        self.act("its interface comes or goes")

    def _resume(self, router: Router) -> None:
        """A real daemon may find its timers or its socket first."""
        backlog, self._backlog = self._backlog or deque(), None
        if self._random.random() < 0.5:
            router.handle_timer(self._clock.now)
            self.act(TIMER)
        for work in backlog:
            work()
        self._wake_s = math.inf
        self.act("the daemon resumes")

    def _exit(self, router: Router) -> None:
        """The daemon has stopped cleanly, and the next one is starting."""
        snapshot = router.snapshot(self._clock.now)
        self._backlog = deque()
        self.table.clear()
        self.groups.clear()
        self._network.route_changed(self.address, None)

        def start() -> None:
            if self.router is router:
                self._drop_held("no route")
                self._backlog = None
                self._network.checker.forget(self.address)
                self.start(snapshot)

        self._wake_s, self._exited = math.inf, router
        self._clock.after(UPGRADE_S, start)

    def _drop_held(self, reason: DropReason) -> None:
        while self.held:
            for packet, path in self.held.popitem()[1]:
                self._network.drop(path, packet, reason)

    def stop(self) -> None:
        """Lose power: nothing is said, and only the state file is left."""
        self.is_on = False
        self.router = self.bandwidth = None
        self.table = ForwardingTable(self.address, MESH)
        self._wake_s = math.inf
        self._carried.clear()
        self.groups.clear()
        self._backlog = None
        self._drop_held("node off")

    def set_uplink(self, alive: bool) -> None:
        """Let a gateway lose or regain the networks that it announces."""
        if self.router:
            self.table.attached = self.settings.announce if alive else ()
            self.router.set_attached(self._clock.now, self.table.attached, ())
            self.act("uplink")

    def reserve(self, demand: Demand) -> None:
        self._demands.append(demand)
        if self.bandwidth and self._backlog is None:
            self.bandwidth.reserve(self._clock.now, demand)
            self.act("a reservation is made")

    def release(self, demand: Demand) -> None:
        self._demands.remove(demand)
        if self.bandwidth and self._backlog is None:
            self.bandwidth.release(self._clock.now, demand)
            self.act("a reservation is released")

    def receive(self, frame: Frame) -> None:
        payload = frame.payload
        if isinstance(payload, Packet):
            if self._plugged:
                self.forward(payload, frame.path)
            else:
                self._network.drop((*frame.path, self.name), payload, "node off")
        elif self._backlog is None:
            self._read(payload, self._clock.now)
        elif len(self._backlog) < SOCKET_DATAGRAMS:
            self._backlog.append(partial(self._read, payload, self._clock.now))

    def _read(self, datagram: Datagram, arrived_s: float) -> None:
        if self.router:
            now = self._clock.now
            self.router.receive(
                now,
                datagram.data,
                interface=INTERFACE,
                source=datagram.source,
                destination=datagram.destination,
                ttl=datagram.ttl,
                waited_s=now - arrived_s,
            )
            self.act(datagram)

    def forward(self, packet: Packet, came_by: NodePath = (), released: bool = False) -> None:
        network, destination = self._network, packet.destination
        path = (*came_by, self.name)
        if packet.record:
            packet.record.reach(path)
        if not self.is_on:
            network.drop(path, packet, "node off")
            return
        if is_multicast(destination):
            self.groups.forward(packet, path)
            return
        way = self.table.lookup(destination, five_tuple(packet) if self.table.flows else None)
        if way is Stop.TRAP and self.router and not released:
            self._hold(self.router, packet, path)
        elif way is Stop.HERE:
            self._carried[packet.source, self.address] += 1
            if self.bandwidth:
                self.bandwidth.count(five_tuple(packet), packet.size, arrived=True)
            if packet.record:
                packet.record.arrive(self._clock.now)
            if network.watch:
                network.watch(PacketDelivered(self._clock.now, self.name, packet))
            if packet.on_arrival:
                packet.on_arrival(packet, self.name)
        elif isinstance(way, Stop):
            network.drop(path, packet, "no route")
        elif len(came_by) >= MAX_HOPS:
            network.drop(path, packet, "hop limit")
        else:
            self._transmit(packet, path, way)

    def _transmit(self, packet: Packet, path: NodePath, next_hop: Address) -> None:
        network = self._network
        self._carried[packet.source, packet.destination] += 1
        if self.bandwidth:
            self.bandwidth.count(five_tuple(packet), packet.size)
        if self.drops and len(path) > 1 and self._chance() < self.drops:
            network.drop(path, packet, "discarded")
        else:
            frame = Frame(self.name, network.name_of(next_hop), packet, packet.size, path)
            if self.table.flows and best_match(self.table.flows, five_tuple(packet)):
                frame.access = VIDEO
            elif self.bandwidth and self.bandwidth.pace_bps:
                self._pace(frame, packet, self.bandwidth)
                return
            network.air.send(frame)

    def _pace(self, frame: Frame, packet: Packet, bandwidth: Bandwidth) -> None:
        def send() -> None:
            if bandwidth is self.bandwidth:
                self._network.air.send(frame)
            else:
                self._network.drop(frame.path, packet, "node off")

        if (due_s := bandwidth.turn_s(self._clock.now, frame.size)) is None:
            self._network.drop(frame.path, packet, "queue full")
        else:
            self._clock.at(due_s, send)

    def act(self, cause: Datagram | str) -> None:
        """Carry out what the core asks. Call after anything that feeds the router."""
        router, network = self.router, self._network
        assert router is not None
        batch = router.take_actions()
        # These go first: the checker reads numbers as they stand after the whole batch.
        for forgotten in (each for each in batch if isinstance(each, Forgotten)):
            network.checker.entry_dropped(self.address, forgotten.prefix)
        for action in batch:
            self._carry_out(action, router, cause)
        if network.thorough:
            network.checker.audit(self.address, router)
        deadline_s = router.next_deadline()
        if router.stopped and router is not self._exited:
            self._exit(router)
        elif deadline_s is not None and deadline_s < self._wake_s:
            self._set_timer(router, deadline_s, overdue=cause is TIMER)

    def _carry_out(self, action: actions.Action, router: Router, cause: Datagram | str) -> None:
        network = self._network
        if isinstance(action, Event):
            if network.watch:
                network.watch(CoreEvent(self._clock.now, self.name, action))
        elif isinstance(action, actions.Send):
            self._send(action)
        elif isinstance(action, actions.Release | actions.Refuse):
            self._let_go(action)
        elif isinstance(action, actions.InstallGroup | actions.RemoveGroup):
            self.groups.apply(action)
        elif isinstance(action, actions.SaveSequence):
            self.saved_sequence = action.sequence
        elif not isinstance(action, actions.Export):  # no other daemon is simulated
            self.table.apply(action)
            network.checker.route_changed(self.address, router, action, cause)
            network.route_changed(self.address, action)

    def _set_timer(self, router: Router, deadline_s: float, overdue: bool = False) -> None:
        now = self._clock.now
        self._wake_s = deadline_s if deadline_s > now else now + TIMER_GRAIN_S * overdue
        self._clock.at(self._wake_s, self._wake, router, self._wake_s)

    def _wake(self, router: Router, wake_s: float) -> None:
        if router is not self.router or wake_s != self._wake_s:  # set before a newer one
            return
        if self._backlog is not None:
            return
        self._wake_s = math.inf
        deadline_s = router.next_deadline()
        if deadline_s is not None and deadline_s > self._clock.now:
            self._set_timer(router, deadline_s)
        elif deadline_s is not None:
            router.handle_timer(self._clock.now)
            self.act(TIMER)

    def _send(self, send: actions.Send) -> None:
        network = self._network
        datagram = Datagram(self.address, send.destination, send.data, send.ttl)
        receiver = None if send.broadcast else network.name_of(send.destination)
        network.count_control(datagram)
        network.air.send(
            Frame(self.name, receiver, datagram, len(send.data) + IP_UDP_BYTES, access=VOICE)
        )

    def _hold(self, router: Router, packet: Packet, path: NodePath) -> None:
        waiting = len(self.held.get(packet.destination, ()))
        held_bytes = sum(p.size + OVERHEAD_BYTES for queue in self.held.values() for p, _ in queue)
        if waiting >= PACKETS_PER_DESTINATION or held_bytes >= TOTAL_BYTES:
            self._network.drop(path, packet, "queue full")
            return
        self.held.setdefault(packet.destination, []).append((packet, path))
        if self._backlog is None:
            self._ask_for_route(router, packet)
        else:
            self._backlog.append(partial(self._ask_for_route, router, packet))

    def _ask_for_route(self, router: Router, packet: Packet) -> None:
        router.need_route(self._clock.now, packet.source, packet.destination)
        self.act("a packet with no route")

    def _let_go(self, action: actions.Release | actions.Refuse) -> None:
        for packet, path in self.held.pop(action.destination, ()):
            if isinstance(action, actions.Release):
                self.forward(packet, path[:-1], released=True)
            else:
                self._network.drop(path, packet, "no route")

    def _report_traffic(self, router: Router) -> None:
        if router is not self.router:
            return
        if self.link_cost and self._backlog is None:
            queue, energy = (
                self._network.air.queued(self.name),
                self._network.meter.remaining(self.name),
            )
            router.note_host(self._clock.now, queue=queue, energy=energy)
        if self.bandwidth and self._backlog is None:
            self.bandwidth.set_pace(self._clock.now, INTERFACE)
        routed = self._carried or self.table.hosts or self.table.networks or self.table.flows
        if routed and self._backlog is None:
            if self.bandwidth:
                self.bandwidth.report(self._clock.now)
            carried, self._carried = self._carried, Counter()
            sent, relayed, delivered = Counter[Address](), Counter[Address](), []
            for (source, destination), packets in carried.items():
                if destination == self.address:
                    delivered.append(source)
                else:
                    (sent if router.originates(source) else relayed)[destination] += packets
            router.note_traffic(
                self._clock.now,
                sent_to=sent,
                relayed_to=relayed,
                heard_from=[source for source, _ in carried if source != self.address],
                delivered_from=delivered,
            )
            self.act("traffic")
        if self.groups.entries and self._backlog is None:
            counts, self.groups.counts = self.groups.counts, Counter()
            self._tell_multicast(lambda trees: trees.note_traffic(counts))
        self._network.checker.audit(self.address, router)
        self._clock.after(TRAFFIC_REPORT_S, self._report_traffic, router)


class FrozenNode(SimNode):
    """A box with fixed routes and no daemon."""

    def __init__(
        self,
        network: Surroundings,
        name: str,
        address: Address,
        config: Config,
        next_hops: dict[Prefix, Address],
    ) -> None:
        super().__init__(network, name, address, config)
        self._next_hops = next_hops

    def start(self, snapshot: dict[str, Any] | None = None) -> None:
        self.is_on = True
        self.table.attached = self.settings.announce
        for destination, next_hop in self._next_hops.items():
            self.table.install(destination, next_hop)


def five_tuple(packet: Packet) -> Flow:
    return Flow(packet.source, packet.destination, packet.protocol, packet.source_port, packet.port)
