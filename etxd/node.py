"""The protocol core joined to the kernel: what the kernel reports goes in, actions come out."""

import asyncio
import logging
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from ipaddress import IPv4Network

from etxd.config import Config
from etxd.control.feed import News
from etxd.control.node import InterfaceState
from etxd.linux import packets
from etxd.linux.datapath import Datapath, Wishes
from etxd.linux.held import HeldPackets
from etxd.linux.layout import UP
from etxd.linux.plan import as_prefix
from etxd.linux.radio import RadioWatch
from etxd.linux.sequence import SequenceStore
from etxd.linux.udp import Datagram
from etxd.protocol import actions
from etxd.protocol.addresses import Address, Interface, Link, Prefix
from etxd.protocol.events import Event
from etxd.protocol.messages import PORT
from etxd.protocol.router import Router

log = logging.getLogger("etxd")

USAGE_INTERVAL_S = 1.0
COUNTERS = (
    *("datagrams_received", "bytes_received", "datagrams_sent", "bytes_sent", "send_failures"),
    *("packets_held", "packets_released", "packets_refused", "packets_dropped"),
)


def wishes(config: Config) -> Wishes:
    announce = tuple(IPv4Network(prefix) for prefix in config.settings.announce)
    measure = config.settings.metric == "ett"
    return Wishes(config.interfaces, config.prefix, announce, config.uplink_probes, measure)


class Node:
    """`ended` completes with an exception if anything here fails."""

    def __init__(self, config: Config, ended: asyncio.Future[None]) -> None:
        self.router: Router | None = None  # until an interface works
        self.publish: Callable[[News], None] = lambda news: None
        self._config = config
        self._ended = ended
        self._loop = asyncio.get_running_loop()
        self._held = HeldPackets()
        self._store = SequenceStore(config.state_dir)
        self._saved_sequence: int | None = None
        self._counters = dict.fromkeys(COUNTERS, 0)
        self._timer: asyncio.TimerHandle | None = None
        self._usage_timer: asyncio.TimerHandle | None = None
        self._said: dict[str, str] = {}
        # What the router was last told.
        self._interfaces: dict[str, Interface] = {}
        self._indexes: dict[str, int] = {}
        self._setup: object = None
        self._attached: object = None
        self._radios = RadioWatch(self._link_failed)
        self.kernel = Datapath(wishes(config), config.table, PORT, self)

    async def close(self) -> None:
        self._radios.close()
        await self.kernel.close()

    # For the control plane.

    def now(self) -> float:
        return self._loop.time()  # monotonic: setting the date has no effect

    @property
    def prefixes(self) -> tuple[IPv4Network, ...]:
        return self.kernel.layout.prefixes

    @property
    def counters(self) -> Mapping[str, int]:
        overflows = {"netlink_overflows": self.kernel.netlink_overflows}
        return {**self._counters, **self.kernel.counters, **overflows}

    def interfaces(self) -> list[InterfaceState]:
        return [
            InterfaceState(name, str(each.address) if each.address else None, each.state)
            for name, each in self.kernel.layout.interfaces.items()
        ]

    async def apply(self, config: Config) -> None:
        self._config = config
        await self.kernel.reconfigure(wishes(config))

    def flush(self) -> None:
        with self._driving():
            pass

    # From the kernel.

    def failed(self, error: BaseException) -> None:
        if not self._ended.done():
            self._ended.set_exception(error)

    def datagram_received(self, interface: str, datagram: Datagram) -> None:
        if self.router and interface in self._interfaces:
            data, source, destination, ttl, _ = datagram
            self._counters["datagrams_received"] += 1
            self._counters["bytes_received"] += len(data)
            with self._driving() as now:
                self.router.receive(
                    now, data, interface=interface, source=source, destination=destination, ttl=ttl
                )

    def packet_trapped(self, packet: bytes) -> None:
        source, destination = packets.addresses(packet)
        if self.router is None or self.kernel.plan.is_unreachable(destination):
            self._refuse(packet, notify=True)
            return
        held = self._held.hold(destination, packet)
        self._counters["packets_held" if held else "packets_dropped"] += 1
        with self._driving() as now:
            self.router.need_route(now, source, destination)

    def _link_failed(self, link: Link) -> None:
        if self.router:
            with self._driving() as now:
                self.router.link_failed(now, link)

    def host_changed(self) -> None:
        self._report_changes()
        indexes, interfaces = self._working_interfaces()
        if self.router is None and not interfaces:
            return
        with self._driving() as now:
            router = self._configured_router(now, interfaces)
            # An interface that was deleted and made again between two looks has lost its links.
            kept = {n: i for n, i in self._interfaces.items() if indexes.get(n) == self._indexes[n]}
            self._set_interfaces(router, now, kept)
            self._set_interfaces(router, now, interfaces)
            self._indexes = indexes
            self._radios.set_interfaces(indexes)
            alive = {as_prefix(n) for n, fault in self.kernel.uplink_faults.items() if not fault}
            local = set(map(as_prefix, self.kernel.layout.own_networks))
            if self._attached != (alive, local):
                self._attached = (alive, local)
                router.set_attached(now, alive, local)

    def _working_interfaces(self) -> tuple[dict[str, int], dict[str, Interface]]:
        indexes, interfaces = {}, {}
        for name, each in self.kernel.layout.interfaces.items():
            if each.state == UP and each.link and each.address and name in self.kernel.ports:
                indexes[name] = each.link.index
                interfaces[name] = self._config.interface(
                    name, int(each.address), int(each.broadcast)
                )
        return indexes, interfaces

    def _configured_router(self, now: float, interfaces: dict[str, Interface]) -> Router:
        settings, keys = self._config.settings, self._config.keys
        mesh = [as_prefix(prefix) for prefix in self.prefixes]
        if self.router is None:
            sequence = self._store.load(_addresses(interfaces))
            # Unpredictable even without keys, since a reload may bring some.
            chance = random.SystemRandom()
            self.router = Router(now, settings, mesh, chance, sequence=sequence, keys=keys)
        elif self._setup != (settings, mesh, keys):
            self.router.reconfigure(now, settings, mesh, keys)
            self._attached = None
        self._setup = (settings, mesh, keys)
        return self.router

    def _set_interfaces(self, router: Router, now: float, interfaces: dict[str, Interface]) -> None:
        if interfaces == self._interfaces:
            return
        new = _addresses(interfaces) - _addresses(self._interfaces)
        if new and self._saved_sequence is not None:
            self._store.save(new, self._saved_sequence)
        self._interfaces = interfaces
        router.set_interfaces(now, list(interfaces.values()))

    def _report_changes(self) -> None:
        for name, each in self.kernel.layout.interfaces.items():
            if each.state == UP:
                self._say(name, logging.INFO, "routing on %s as %s", each.address)
            else:
                self._say(name, logging.WARNING, "%s %s; waiting for it", each.state)
        for network, fault in self.kernel.uplink_faults.items():
            if fault:
                self._say(str(network), logging.WARNING, "not announcing %s: %s", fault)
            else:
                self._say(str(network), logging.INFO, "announcing %s")

    def _say(self, subject: str, level: int, template: str, *details: object) -> None:
        """Log the state of something, if it is not what was last logged."""
        text = template % (subject, *details)
        if self._said.get(subject) != text:
            self._said[subject] = text
            log.log(level, template, subject, *details)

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
        self._usage_timer = None
        with self._driving() as now, suppress(OSError):  # the table is being replaced
            if self.router:
                usage = self.kernel.read_usage()
                self.router.note_traffic(
                    now,
                    sent_to=usage.sent_to,
                    relayed_to=usage.forwarded_to,
                    heard_from=usage.came_from,
                )

    def _arm_timers(self, deadline: float | None) -> None:
        if self._timer and self._timer.when() != deadline:
            self._timer.cancel()
            self._timer = None
        if self._timer is None and deadline is not None:
            self._timer = self._loop.call_at(deadline, self._timer_fired)
        if self._usage_timer is None and self.kernel.plan.has_routes:
            self._usage_timer = self._loop.call_later(USAGE_INTERVAL_S, self._report_usage)

    # From the router.

    @contextmanager
    def _driving(self) -> Iterator[float]:
        """Give the time for calls to the router, then do what it asks, in order."""
        try:
            yield self.now()
            if self.router and not self._ended.done():
                for action in self.router.take_actions():
                    self._carry_out(action)
                self._arm_timers(self.router.next_deadline())
        except Exception as error:  # asyncio would log it and go on, with the router half-way
            self.failed(error)

    def _carry_out(self, action: actions.Action) -> None:
        match action:
            case Event():
                self.publish(action)
            case actions.Send():
                self._send(action)
            case actions.InstallRoute(destination, next_hop):
                self.kernel.set_route(destination, next_hop)
            case actions.RemoveRoute(destination):
                self.kernel.remove_route(destination)
            case actions.InstallFlow(flow, next_hop, dscp):
                self.kernel.set_flow(flow, next_hop, dscp)
            case actions.RemoveFlow(flow):
                self.kernel.remove_flow(flow)
            case actions.Release(destination):
                self._release(destination)
                self.publish(action)
            case actions.Refuse(destination, notify):
                for packet in self._held.take(destination):
                    self._refuse(packet, notify)
                self.publish(action)
            case actions.SaveSequence(sequence):
                self._saved_sequence = sequence
                self._store.save(_addresses(self._interfaces), sequence)

    def _send(self, send: actions.Send) -> None:
        if interface := self._interfaces.get(send.interface):
            datagram = Datagram(send.data, interface.address, send.destination, send.ttl)
            if self.kernel.ports.send(send.interface, datagram):
                self._counters["datagrams_sent"] += 1
                self._counters["bytes_sent"] += len(send.data)
                return
        self._counters["send_failures"] += 1

    def _release(self, destination: Address) -> None:
        for packet in self._held.take(destination):
            sent = self.kernel.raw.release(packet)
            self._counters["packets_released" if sent else "packets_dropped"] += 1

    def _refuse(self, packet: bytes, notify: bool) -> None:
        self._counters["packets_refused"] += 1
        source, destination = packets.addresses(packet)
        if notify and (self.router is None or self.router.originates(source)):
            self.kernel.raw.refuse(packet, self.kernel.plan.own_address(Prefix(destination, 32)))


def _addresses(interfaces: Mapping[str, Interface]) -> set[Address]:
    return {interface.address for interface in interfaces.values()}
