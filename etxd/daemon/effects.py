"""Carrying out what the protocol core asks for."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from etxd.control.feed import News
from etxd.daemon.sequence import SequenceStore
from etxd.linux.datapath import Datapath
from etxd.linux.holding import packets
from etxd.linux.holding.held import HeldPackets
from etxd.linux.holding.onlink import PlainHosts
from etxd.linux.links.udp import Datagram
from etxd.linux.multicast.carrier import Carrier
from etxd.linux.routing.plan import Hop, NoHop
from etxd.linux.system.clock import since_boot
from etxd.protocol import actions
from etxd.protocol.addresses import FROM, Address, Interface, Link, Prefix
from etxd.protocol.events import AddressKept, AddressMoved, Event
from etxd.protocol.router import Router

CATCH_UP_ROUNDS = 4  # a sender that is quicker than the daemon must not keep the route out
MOST_KEPT_IN_ORDER = 4  # addresses in one batch: each costs a pass over the trap's unread packets
COUNTERS = (
    *("datagrams_received", "bytes_received", "datagrams_sent", "bytes_sent", "send_failures"),
    *("sends_too_late", "packets_held", "packets_released", "packets_refused", "packets_dropped"),
)


class Effects:
    def __init__(
        self, kernel: Datapath, multicast: Carrier, state_dir: Path, move: Callable[[Address], None]
    ) -> None:
        self._move = move
        self.counters = dict.fromkeys(COUNTERS, 0)
        self.publish: Callable[[News], None] = lambda news: None
        self.store = SequenceStore(state_dir)
        self.plain_hosts = PlainHosts(self._plain_host_found)
        self._kernel, self._multicast = kernel, multicast
        self._changes: dict[Prefix, Hop | None] = {}  # routes that the kernel has yet to get
        self._postponed: dict[Address, Callable[[], None]] = {}  # refusals that wait for ARP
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
            self._kernel.raw.refuse(packet, self._kernel.plan.own_address(Prefix.host(destination)))

    def enters_here(self, router: Router, source: Address) -> bool:
        return source in self._kernel.edges.addresses or router.originates(source)

    def carry_out(self, batch: Sequence[actions.Action], router: Router, send_by: float) -> None:
        """Route changes that follow each other go to the kernel together.

        A datagram that a stall has delayed past `send_by` might carry stale news, and is dropped.
        """
        for action in batch:
            match action:
                case AddressMoved():
                    self.publish(action)
                    self._move(action.replacement)
                    self._kernel.look_again()
                case AddressKept():
                    self.publish(action)
                    self._kernel.announce_again()
                case Event():
                    self.publish(action)
                case actions.InstallRoute(destination, next_hop):
                    self._change(destination, next_hop or NoHop.REFUSE)
                case actions.TrapRoute(destination):
                    self._change(destination, NoHop.SEARCH)
                case actions.RemoveRoute(destination):
                    self._change(destination, None)
                case actions.Send():
                    self._commit(batch)
                    self._send(action, send_by)
                case _:
                    self._commit(batch)
                    self._act(action, router)
        self._commit(batch)

    def _act(self, action: actions.Action, router: Router) -> None:
        match action:
            case actions.InstallFlow(flow, next_hop, dscp):
                self._kernel.set_flow(flow, next_hop, dscp)
            case actions.Export(prefixes):
                self._kernel.export(prefixes)
            case actions.RemoveFlow(flow):
                self._kernel.remove_flow(flow)
            case actions.InstallGroup() | actions.RemoveGroup():
                self._multicast.apply(action)
            case actions.Release(destination):
                self._release(self._held.take(destination))
                self.publish(action)
            case actions.Refuse(destination, notify):
                self._postponed[destination] = lambda: self._refuse_held(
                    destination, notify, router
                )
                if not self.plain_hosts.is_asking(destination):
                    self._postponed.pop(destination)()
                self.publish(action)
            case actions.SaveSequence(sequence):
                self._sequence = sequence
                self.store.save({*self._addresses.values()}, sequence)

    def _send(self, send: actions.Send, send_by: float) -> None:
        source = self._addresses.get(send.interface, 0)
        datagram = Datagram(send.data, source, send.destination, send.ttl)
        if since_boot() > send_by:
            self.counters["sends_too_late"] += 1
        elif source and self._kernel.ports.send(send.interface, datagram):
            self.counters["datagrams_sent"] += 1
            self.counters["bytes_sent"] += len(send.data)
        else:
            self.counters["send_failures"] += 1

    def _change(self, destination: Prefix, hop: Hop | None) -> None:
        self._changes[destination] = hop
        if destination.is_host:
            self.plain_hosts.forget(destination.address)
            refusal = self._postponed.pop(destination.address, None)
            if refusal and not isinstance(hop, Link):
                refusal()

    def _commit(self, batch: Sequence[actions.Action]) -> None:
        """What waits leaves first, or a packet sent once its route is in would overtake it."""
        if not self._changes:
            return
        kernel, changes, self._changes = self._kernel, self._changes, {}
        waiting = set[Address]()
        if self._held:
            waiting = {each.destination for each in batch if isinstance(each, actions.Release)}
            waiting |= {prefix.address for prefix in changes if prefix.is_host}
        waiting = set(filter(self._held.__contains__, waiting))
        if len(waiting) > MOST_KEPT_IN_ORDER:
            waiting = {prefix.address for prefix in changes if prefix.is_host} & waiting
        early = []
        with kernel.routes_planned(changes):
            for address in waiting:
                if address < FROM and isinstance(hop := kernel.plan.hop_to(address), Link):
                    early.append(address)
                    kernel.set_release_route(address, hop)
                    self._release(self._held.take(address))
                    for _ in range(CATCH_UP_ROUNDS):
                        if not self._release_unread(address):
                            break
        for address in early:
            self._release_unread(address)
            kernel.set_release_route(address, None)

    def _plain_host_found(self, address: Address, link: Link | None) -> None:
        refusal = self._postponed.pop(address, None)
        if refusal and link is None:
            refusal()
        self._changes[Prefix.host(address)] = link
        self._commit(())

    def _release_unread(self, destination: Address) -> bool:
        unread = self._kernel.trap.take_unread(destination)
        self.counters["packets_held"] += len(unread)
        self._release(unread)
        return bool(unread)

    def _release(self, waiting: list[bytes]) -> None:
        for packet in waiting:
            sent = self._kernel.raw.release(packet)
            self.counters["packets_released" if sent else "packets_dropped"] += 1

    def _refuse_held(self, destination: Address, notify: bool, router: Router) -> None:
        for packet in self._held.take(destination):
            source, _ = packets.addresses(packet)
            self.refuse(packet, notify and self.enters_here(router, source))
