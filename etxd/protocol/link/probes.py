"""Periodic broadcasts: the paper's link probe packets, or RFC 3561's HELLOs with `hops`."""

from collections.abc import Callable
from dataclasses import dataclass

from etxd.protocol.addresses import Address, Interface, Link
from etxd.protocol.events import Cause, DuplicateAddress
from etxd.protocol.link.measure import JITTER
from etxd.protocol.link.neighbours import Neighbour, Neighbours
from etxd.protocol.node import LocalNode
from etxd.protocol.policy import ALLOWED_HELLO_LOSS
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import Ett, Extension, Interval, Restarted, find
from etxd.protocol.wire.messages import Message, Probe, RouteReply

MARKED_PROBES = 10
FIRST_PROBE_WITHIN_S = 0.1
EARLY_PROBE_RATE = 0.25  # a second, in bursts of four: enough to greet, too few to storm
EARLY_PROBE_BURST_S = 16.0
INTERVAL_RANGE_S = (0.1, 6000.0)  # all that the settings allow
ID_JUMPS_OF_TWINS = 4


@dataclass(slots=True)
class _Sender:
    sent: int = 0
    timer: Timer = IDLE


class Probes:
    def __init__(
        self,
        node: LocalNode,
        outbox: Outbox,
        neighbours: Neighbours,
        sequence: Callable[[], int],
        riders: Callable[[], tuple[Extension, ...]],
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._neighbours = neighbours
        self._sequence = sequence
        self._riders = riders
        self._senders: dict[str, _Sender] = {}
        self.beacon_heard: Signal[[Neighbour, Address, int]] = Signal()
        self._boot_id = node.random.getrandbits(32)

    def start(self, name: str) -> None:
        self._senders.setdefault(name, _Sender())
        self._schedule(name, self._soon_s())

    def stop(self, name: str) -> None:
        self._senders[name].timer.cancel()

    def due_at(self, name: str) -> float:
        return self._senders[name].timer.due

    def interval_s(self, interface: Interface) -> float:
        policy = self._node.policy
        return interface.probe_interval_s or policy.settings.probe_interval

    def receive_probe(self, probe: Probe, link: Link) -> Neighbour | None:
        node = self._node
        neighbour = self._sender_of(probe, link)
        if neighbour is None:
            return None
        measure = neighbour.measure
        reported = dict(probe.neighbours).get(node.interfaces[link.interface].address, 0)
        stranger = not measure.window or (measure.reported > 1 and not reported)
        self._note_beacon(neighbour, probe, probe.originator, probe.originator_sequence)
        measure.record_probe(node.now, probe.probe_id, reported)
        self._neighbours.review(neighbour)
        if measure.id_jumps == ID_JUMPS_OF_TWINS:
            node.emit(DuplicateAddress(link.address))
        if neighbour.broken:
            self._neighbours.doubted(neighbour, 0.020)
        if stranger:
            self.probe_early(link.interface)
        return neighbour

    def receive_hello(self, hello: RouteReply, neighbour: Neighbour) -> None:
        """RFC 3561 §6.9. The direct route is an offer like any other, and must be as fresh."""
        self._note_beacon(neighbour, hello, hello.destination, hello.destination_sequence)
        self._neighbours.review(neighbour)

    def _sender_of(self, probe: Probe, link: Link) -> Neighbour | None:
        """A new boot ID means that the neighbour has forgotten its routes: so must this node."""
        neighbours = self._neighbours
        neighbour, mark = neighbours.get(link), find(probe.extensions, Restarted)
        if neighbour and mark and mark.boot_id != neighbour.boot_id:
            neighbours.remove(neighbour, Cause.RESTART)
            neighbour = None
        neighbour = neighbour or neighbours.add(link)
        if neighbour and mark:
            neighbour.boot_id, neighbour.extended = mark.boot_id, True
        return neighbour

    def _note_beacon(
        self, neighbour: Neighbour, beacon: Message, address: Address, sequence: int
    ) -> None:
        interval = find(beacon.extensions, Interval)
        least_s, most_s = INTERVAL_RANGE_S
        interval_s = interval.interval_ms / 1000 if interval else 1.0
        neighbour.measure.interval_s = min(max(interval_s, least_s), most_s) / self._node.stretch
        neighbour.beacons, neighbour.heard_at = True, self._node.now
        self.beacon_heard(neighbour, address, sequence)

    def probe_early(self, name: str) -> None:
        """Let a newcomer know at once that it is heard, so that the link is usable sooner."""
        node = self._node
        if not node.policy.long_memory:
            return
        delay_s = self._soon_s()
        if self._senders[name].timer.due > node.now + delay_s and node.buckets.allow(
            ("early probe", name), node.now, EARLY_PROBE_RATE, EARLY_PROBE_BURST_S
        ):
            self._schedule(name, delay_s)

    def _soon_s(self) -> float:
        return self._node.random.uniform(0.5, 1) * FIRST_PROBE_WITHIN_S

    def _schedule(self, name: str, delay_s: float) -> None:
        sender = self._senders[name]
        sender.timer.cancel()
        sender.timer = self._node.after(delay_s, lambda: self._send(name))

    def _send(self, name: str) -> None:
        node = self._node
        interface = node.interfaces[name]
        interval_s = self.interval_s(interface)
        self._schedule(name, interval_s * node.random.uniform(1 - JITTER, 1 + JITTER))
        if node.waiting:
            return  # silence makes the neighbours drop their routes through this node
        extensions = self._riders()
        if interval_s * node.stretch != 1:
            extensions += (Interval(round(interval_s * node.stretch * 1000)),)
        if node.policy.probes:
            self._send_probe(interface, extensions)
        else:
            self._send_hello(interface, extensions)

    def _send_probe(self, interface: Interface, extensions: tuple[Extension, ...]) -> None:
        node, sender = self._node, self._senders[interface.name]
        counts = []
        for neighbour in self._neighbours:
            if neighbour.link.interface == interface.name:
                neighbour.measure.record_silence(node.now)
                self._neighbours.review(neighbour)
                if count := neighbour.measure.count(scaled=node.policy.long_memory):
                    counts.append((neighbour.link.address, count))
        if sender.sent < MARKED_PROBES:
            extensions += (Restarted(self._boot_id),)
        probe = Probe(
            probe_id=sender.sent % 256,
            originator=node.address_on(interface),
            originator_sequence=self._sequence(),
            neighbours=tuple(sorted(counts)),
            extensions=extensions + ((Ett(0),) if node.policy.settings.metric == "ett" else ()),
        )
        sender.sent += 1
        size = interface.probe_size
        self._outbox.broadcast(
            probe, (interface.name,), size=node.policy.settings.probe_size if size is None else size
        )

    def _send_hello(self, interface: Interface, extensions: tuple[Extension, ...]) -> None:
        """RFC 3561 §6.9. Sent even after another broadcast: on a lossy link that may be lost."""
        node = self._node
        address = node.address_on(interface)
        lifetime_s = ALLOWED_HELLO_LOSS * self.interval_s(interface)
        hello = RouteReply(
            destination=address,
            destination_sequence=self._sequence(),
            originator=address,
            lifetime_ms=round(1000 * lifetime_s * node.stretch),
            extensions=extensions,
        )
        self._outbox.broadcast(hello, (interface.name,))
