"""Feeding the protocol core with what the kernel reports, and with time."""

import asyncio
import random
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from ipaddress import IPv4Network

from etxd import __version__
from etxd.config.file import Config
from etxd.config.metric import load_metric
from etxd.control.node import InterfaceState
from etxd.daemon.changes import ChangeLog
from etxd.daemon.effects import Effects
from etxd.daemon.handover import Handover
from etxd.daemon.identity import AddressKeeper, node_name
from etxd.linux.datapath import Datapath
from etxd.linux.holding import packets
from etxd.linux.host.layout import UP
from etxd.linux.host.resources import battery_share, queued_packets
from etxd.linux.links.radio import Radios, RadioWatch
from etxd.linux.links.station_file import SUFFIX
from etxd.linux.links.udp import Datagram
from etxd.linux.multicast.carrier import Carrier
from etxd.linux.routing.plan import NoHop
from etxd.linux.settings import KernelSettings
from etxd.linux.system.tasks import in_background
from etxd.protocol.addresses import Address, Interface, Link, Prefix, address_of
from etxd.protocol.events import NetworksChanged
from etxd.protocol.link.stations import StationReport
from etxd.protocol.multicast.trees import Trees
from etxd.protocol.router import MAX_HOLD_S, Router
from etxd.protocol.settings import accepted_ranges
from etxd.protocol.wire.messages import PORT

USAGE_INTERVAL_S = 1.0
LEAVE_POLL_S = 0.01


def kernel_settings(config: Config) -> KernelSettings:
    settings = config.settings
    return KernelSettings(
        config.interfaces,
        config.prefix,
        settings.announce,
        config.redistribute,
        tuple(map(address_of, config.uplink_probes)),
        accepted_ranges(settings.accept, settings.ipv6),
        settings.accept_default_route,
        settings.ipv6,
        config.gateway_cost,
        measure=settings.metric == "ett",
    )


class Daemon:
    """`ended` completes with an exception if anything here fails."""

    def __init__(self, config: Config, ended: asyncio.Future[None]) -> None:
        self.router: Router | None = None  # until an interface works
        self._config = config
        self._ended = ended
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._usage_timer: asyncio.TimerHandle | None = None
        self._changes = ChangeLog()
        self._link_cost = load_metric(config.metric_file) if config.metric_file else None
        self._handover = Handover(config.state_dir)
        self._leaving = False
        self._told_time = 0.0  # the last reading of the clock that can have gone to the router
        # What the router was last told.
        self._interfaces: dict[str, Interface] = {}
        self._indexes: dict[str, int] = {}
        self._setup: object = None
        self._ett_setup: object = None
        self._attached: object = None
        self._limits: object = None
        self._radios = RadioWatch(self)
        self._resources = self._link_cost and in_background(self._report_resources(), self.failed)
        self.kernel = Datapath(kernel_settings(config), config.table, PORT, self)
        self._address = AddressKeeper(config)
        self.kernel.mesh_address.choose = self._address.choose
        self.multicast = Carrier(self)
        self.effects = Effects(self.kernel, self.multicast, config.state_dir, self._address.move)

    async def leave(self) -> None:
        """Keep forwarding while the neighbours move away, then hand over to the next daemon."""
        self._leaving = True
        if (router := self.router) is None:
            return
        self._report_usage()  # a flow that began since the last report counts too
        with self._driving() as now:
            router.stop(now)
        while not router.stopped and not self._ended.done():
            await asyncio.sleep(LEAVE_POLL_S)
        if not self._ended.done():
            self._ended.set_result(None)
            if addresses := [each.address for each in self._interfaces.values()]:
                sequence = self.effects.store.load(addresses)
                self._handover.leave(addresses[0], sequence, router.snapshot(self.now()))

    async def close(self) -> None:
        self._radios.close()
        if self._resources:
            self._resources.cancel()
        self.effects.plain_hosts.close()
        await self.multicast.close()
        await self.kernel.close()

    # For the control plane.

    def now(self) -> float:
        self._told_time = self._loop.time()  # since boot: setting the date has no effect
        return self._told_time

    @property
    def prefixes(self) -> tuple[IPv4Network, ...]:
        return self.kernel.layout.prefixes

    @property
    def counters(self) -> Mapping[str, int]:
        overflows = {"netlink_overflows": self.kernel.netlink_overflows}
        return {
            **self.effects.counters,
            **self.kernel.counters,
            **self.multicast.counters,
            **overflows,
        }

    @property
    def problems(self) -> list[str]:
        return self.kernel.problems.texts + self.multicast.problems.texts

    @property
    def offers(self) -> Mapping[Prefix, str | None]:
        return self.kernel.edges.offers

    @property
    def uplink_costs(self) -> Mapping[Prefix, float]:
        return self.kernel.edges.costs

    def interfaces(self) -> list[InterfaceState]:
        return [
            InterfaceState(name, str(each.address) if each.address else None, each.state)
            for name, each in self.kernel.layout.interfaces.items()
        ]

    async def apply(self, config: Config) -> None:
        self._config = config
        await self.kernel.reconfigure(kernel_settings(config))

    def flush(self) -> None:
        with self._driving(self._told_time):
            pass

    # From the kernel.

    def failed(self, error: BaseException) -> None:
        if not self._ended.done():
            self._ended.set_exception(error)

    def datagram_received(self, interface: str, datagram: Datagram) -> None:
        if self.router is None or interface not in self._interfaces:
            return
        self.effects.counters["datagrams_received"] += 1
        self.effects.counters["bytes_received"] += len(datagram.data)
        self.effects.plain_hosts.heard(datagram.source)
        with self._driving() as now:
            self.router.receive(
                now,
                datagram.data,
                interface=interface,
                source=datagram.source,
                destination=datagram.destination,
                ttl=datagram.ttl,
                arrived_at=datagram.stamp,
                waited_s=max(now - datagram.arrived_at, 0),
            )

    def packet_trapped(self, packet: bytes) -> None:
        if self.multicast.take(packet):
            return
        source, destination = packets.addresses(packet)
        destination = self.kernel.plan.deciding_address(source, destination)
        router, hop = self.router, self.kernel.plan.hop_to(destination)
        if router is None or hop is NoHop.REFUSE:
            self.effects.refuse(packet, router is None or self.effects.enters_here(router, source))
            return
        self.effects.hold(destination, packet)
        # Whichever of its addresses the host speaks from, it is this node that asks. So it is for
        # a packet that another daemon's route has brought this far: no RERR would stop its source.
        edges = self.kernel.edges
        asks = source in edges.addresses or self._loop.time() < edges.rival_until
        if asks and not router.originates(source):
            source = next((each.address for each in self._interfaces.values()), source)
        if hop is None and (router.originates(source) or not router.in_mesh(source)):
            self.effects.plain_hosts.look_for(destination)
        with self._driving() as now:
            router.need_route(now, source, destination)

    def groups_joined(self, groups: frozenset[Address]) -> None:
        self._tell_multicast(lambda trees: trees.set_joined(groups))

    def groups_used(self, packets: Counter[Address]) -> None:
        self._tell_multicast(lambda trees: trees.note_traffic(packets))

    def group_needed(self, group: Address) -> None:
        self._tell_multicast(lambda trees: trees.need_group(group))

    def _tell_multicast(self, tell: Callable[[Trees], None]) -> None:
        if self.router and not self._leaving:
            with self._driving() as now:
                if trees := self.router.multicast(now):
                    tell(trees)

    def has_neighbours(self) -> bool:
        views = self.router.neighbours(self.now()) if self.router else ()
        return any(each.usable for each in views)

    def lans_of(self, group: Address) -> list[str]:
        return self.multicast.lans_of(group)

    def station_left(self, link: Link) -> None:
        if self.router:
            with self._driving() as now:
                self.router.link_failed(now, link)

    def radio_read(
        self, interface: str, stations: Mapping[Link, StationReport], busy: float | None
    ) -> None:
        if self.router:
            with self._driving() as now:
                if busy is not None:
                    self.router.note_channel(now, interface, busy)
                for link, report in stations.items():
                    self.router.note_station(now, link, report)

    def host_changed(self) -> None:
        if self._leaving:
            return
        self._changes.report(self.kernel.layout, self.kernel.edges.offers)
        self.effects.plain_hosts.set_layout(self.kernel.layout)
        self.multicast.set_host(self._config.settings, self.kernel.layout, self.kernel.edges)
        indexes, interfaces = self._working_interfaces()
        if self.router is None and not interfaces:
            return
        with self._driving() as now:
            router = self._configured_router(now, interfaces)
            # First, so that a restart does not withdraw for a moment what it goes on to announce.
            edges = self.kernel.edges
            alive = {p: edges.costs.get(p, 0.0) for p, fault in edges.offers.items() if not fault}
            is_border = any(each.proto or each.table for each in self._config.redistribute)
            attached = (alive, edges.local, edges.external if is_border else None)
            if self._attached != attached:
                self._attached = attached
                router.set_attached(now, *attached)
            limits = (self._config.deny, self._config.neighbor_factors)
            if self._limits != limits:
                self._limits = limits
                router.set_limits(now, *limits)
            self.kernel.set_clashes(router.clashes())
            # An interface that was deleted and made again between two looks has lost its links.
            kept = {n: i for n, i in self._interfaces.items() if indexes.get(n) == self._indexes[n]}
            self._set_interfaces(router, now, kept)
            self._set_interfaces(router, now, interfaces)
            self._indexes = indexes
            if fleet := router.fleet(now):
                fleet.introduce(node_name(self._config), __version__, self._address.lease)
            self._radios.set_interfaces({name: self._radios_of(name) for name in interfaces})
            bandwidth = (self._config.neighbor_capacities, self._config.reservations)
            if (
                (ett := router.ett(now))
                and interfaces
                and self._ett_setup != (bandwidth, interfaces)
            ):
                self._ett_setup = (bandwidth, interfaces)
                ett.configure(*bandwidth)

    def _radios_of(self, name: str) -> Radios:
        if indexes := self.kernel.layout.interfaces[name].radios:
            return Radios(indexes)
        declared = self._interfaces[name].retries
        return Radios(file=self._config.control.with_name(name + SUFFIX) if declared else None)

    def _working_interfaces(self) -> tuple[dict[str, int], dict[str, Interface]]:
        indexes, interfaces = {}, {}
        for name, each in self.kernel.layout.interfaces.items():
            if each.state == UP and each.link and each.address and name in self.kernel.ports:
                indexes[name] = each.link.index
                configured = self._config.interface(name, int(each.address), int(each.broadcast))
                radio = bool(each.radios) or configured.retries
                interfaces[name] = replace(
                    configured, wired=each.wired and not radio, retries=radio, mtu=each.link.mtu
                )
        return indexes, interfaces

    def _configured_router(self, now: float, interfaces: dict[str, Interface]) -> Router:
        settings, keys = self._config.settings, self._config.keys
        mesh = [Prefix.of(prefix) for prefix in self.prefixes]
        if self.router is None:
            addresses = [each.address for each in interfaces.values()]
            sequence = self.effects.store.load(addresses)
            self.router = Router(
                now,
                settings,
                mesh,
                random.SystemRandom(),  # unpredictable even without keys: a reload may bring some
                sequence=sequence,
                keys=keys,
                link_cost=self._link_cost,
                snapshot=self._handover.take(addresses[0], sequence),
            )
        elif self._setup != (settings, mesh, keys):
            self.router.reconfigure(now, settings, mesh, keys)
            self._attached = None
        self._setup = (settings, mesh, keys)
        return self.router

    def _set_interfaces(self, router: Router, now: float, interfaces: dict[str, Interface]) -> None:
        if interfaces == self._interfaces:
            return
        self.effects.set_interfaces(interfaces)
        self._interfaces = interfaces
        router.set_interfaces(now, list(interfaces.values()))

    # Timers.

    def _timer_fired(self) -> None:
        # One more turn of the loop lets in the datagrams that came while this process was waiting
        # for the processor. They may be the very answers that the timer is about to miss.
        self._loop.call_soon(self._handle_timer)
        self._timer = None

    def _handle_timer(self) -> None:
        if self.router:
            with self._driving() as now:
                self.router.handle_timer(now)

    def _report_usage(self) -> None:
        if self._usage_timer:
            self._usage_timer.cancel()
        self._usage_timer = None
        if self.router is None:
            return
        with self._driving() as now, suppress(OSError):  # the table is being replaced
            self.router.note_traffic(now, **self.kernel.read_usage()._asdict())
            if ett := self.router.ett(now):
                ett.note_load(*self.kernel.read_load())
                self.kernel.meter(ett.metered_flows())
                self.kernel.pace(ett.paces())

    async def _report_resources(self) -> None:
        """For a user's metric. A driver or a battery can be slow to answer, so a thread asks."""
        while True:
            await asyncio.sleep(USAGE_INTERVAL_S)
            radios = [n for each in self.kernel.layout.interfaces.values() for n in each.radios]
            queue = await asyncio.to_thread(queued_packets, [*self._indexes.values()], radios)
            energy = await asyncio.to_thread(battery_share)
            if self.router:
                with self._driving() as now:
                    self.router.note_host(now, queue=queue, energy=energy)

    def _arm_timers(self, router: Router) -> None:
        deadline = router.next_deadline()
        if self._timer and self._timer.when() != deadline:
            self._timer.cancel()
            self._timer = None
        if self._timer is None and deadline is not None:
            self._timer = self._loop.call_at(deadline, self._timer_fired)
        meters = self._config.settings.metric == "ett"
        if self._usage_timer is None and (self.kernel.plan.has_routes or meters):
            self._usage_timer = self._loop.call_later(USAGE_INTERVAL_S, self._report_usage)

    @contextmanager
    def _driving(self, now: float | None = None) -> Iterator[float]:
        """Give the time for calls to the router, then do what it asks, in order."""
        try:
            now = self.now() if now is None else now
            yield now
            if self.router and not self._ended.done():
                send_by = now + MAX_HOLD_S * self._config.settings.time_scale
                actions = self.router.take_actions()
                self.effects.carry_out(actions, self.router, send_by)
                if any(isinstance(each, NetworksChanged) for each in actions):
                    self.kernel.set_clashes(self.router.clashes())
                self._arm_timers(self.router)
        except Exception as error:  # asyncio would log it and go on, with the router half-way
            self.failed(error)
