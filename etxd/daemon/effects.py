"""Carrying out what the protocol core asks for."""

from collections.abc import Callable, Mapping
from pathlib import Path

from etxd.control.feed import News
from etxd.linux import packets
from etxd.linux.datapath import Datapath
from etxd.linux.held import HeldPackets
from etxd.linux.sequence import SequenceStore
from etxd.linux.udp import Datagram
from etxd.protocol import actions
from etxd.protocol.addresses import Address, Interface, Link, Prefix
from etxd.protocol.events import Event
from etxd.protocol.router import Router

CATCH_UP_ROUNDS = 4  # a sender that is quicker than the daemon must not keep the route out
COUNTERS = (
    *("datagrams_received", "bytes_received", "datagrams_sent", "bytes_sent", "send_failures"),
    *("packets_held", "packets_released", "packets_refused", "packets_dropped"),
)


class Effects:
    def __init__(self, kernel: Datapath, state_dir: Path) -> None:
        self.counters = dict.fromkeys(COUNTERS, 0)
        self.publish: Callable[[News], None] = lambda news: None
        self.store = SequenceStore(state_dir)
        self._kernel = kernel
        self._held = HeldPackets()
        self._addresses: dict[str, Address] = {}
        self._sequence: int | None = None

    def set_interfaces(self, interfaces: Mapping[str, Interface]) -> None:
        addresses = {name: interface.address for name, interface in interfaces.items()}
        new = {*addresses.values()} - {*self._addresses.values()}
        if new and self._sequence is not None:
            self.store.save(new, self._sequence)
        self._addresses = addresses

    def hold(self, destination: Address, packet: bytes) -> None:
        held = self._held.hold(destination, packet)
        self.counters["packets_held" if held else "packets_dropped"] += 1

    def refuse(self, packet: bytes, notify: bool) -> None:
        self.counters["packets_refused"] += 1
        if notify:
            _, destination = packets.addresses(packet)
            self._kernel.raw.refuse(packet, self._kernel.plan.own_address(Prefix(destination, 32)))

    def carry_out(self, action: actions.Action, router: Router) -> None:
        match action:
            case Event():
                self.publish(action)
            case actions.Send():
                self._send(action)
            case actions.InstallRoute(destination, next_hop):
                self._install(destination, next_hop)
            case actions.RemoveRoute(destination):
                self._kernel.remove_route(destination)
            case actions.InstallFlow(flow, next_hop, dscp):
                self._kernel.set_flow(flow, next_hop, dscp)
            case actions.RemoveFlow(flow):
                self._kernel.remove_flow(flow)
            case actions.Release(destination):
                self._release(self._held.take(destination))
                self.publish(action)
            case actions.Refuse():
                self._refuse_held(action, router)
            case actions.SaveSequence(sequence):
                self._sequence = sequence
                self.store.save({*self._addresses.values()}, sequence)

    def _send(self, send: actions.Send) -> None:
        source = self._addresses.get(send.interface, 0)
        datagram = Datagram(send.data, source, send.destination, send.ttl)
        if source and self._kernel.ports.send(send.interface, datagram):
            self.counters["datagrams_sent"] += 1
            self.counters["bytes_sent"] += len(send.data)
        else:
            self.counters["send_failures"] += 1

    def _install(self, destination: Prefix, next_hop: Link | None) -> None:
        if not next_hop or destination.length < 32 or destination.address not in self._held:
            self._kernel.set_route(destination, next_hop)
            return
        # What waits leaves first, or a packet sent just after the route is in would overtake it.
        with self._kernel.route_for_released(destination, next_hop):
            self._release(self._held.take(destination.address))
            for _ in range(CATCH_UP_ROUNDS):
                if not self._release_unread(destination.address):
                    break
            self._kernel.set_route(destination, next_hop)
            self._release_unread(destination.address)

    def _release_unread(self, destination: Address) -> bool:
        unread = self._kernel.trap.take_unread(destination)
        self.counters["packets_held"] += len(unread)
        self._release(unread)
        return bool(unread)

    def _release(self, waiting: list[bytes]) -> None:
        for packet in waiting:
            sent = self._kernel.raw.release(packet)
            self.counters["packets_released" if sent else "packets_dropped"] += 1

    def _refuse_held(self, refusal: actions.Refuse, router: Router) -> None:
        for packet in self._held.take(refusal.destination):
            source, _ = packets.addresses(packet)
            self.refuse(packet, refusal.notify and router.originates(source))
        self.publish(refusal)
