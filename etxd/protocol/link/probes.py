"""Periodic broadcasts: the paper's link probe packets, or RFC 3561's HELLOs with `hops`."""

from collections.abc import Callable
from dataclasses import dataclass

from etxd.protocol.addresses import Address, Interface, Link
from etxd.protocol.events import Cause, DuplicateAddress
from etxd.protocol.link.features import EVERY_PROBES, MeshFeatures
from etxd.protocol.link.measure import JITTER
from etxd.protocol.link.neighbours import Neighbour, Neighbours
from etxd.protocol.link.state import LinkNews, LinkState
from etxd.protocol.node import LocalNode
from etxd.protocol.policy import ALLOWED_HELLO_LOSS
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import Ett, Extension, Interval, Restarted, find, interval_ms
from etxd.protocol.wire.messages import Message, Probe, RouteReply

MARKED_PROBES = 10
FIRST_PROBE_WITHIN_S = 0.1
EARLY_PROBE_RATE = 0.25  # a second, in bursts of four: enough to greet, too few to storm
EARLY_PROBE_BURST_S = 16.0
INTERVAL_RANGE_S = (0.1, 6000.0)  # all that the settings allow
FEW_LINKS = 3
ID_JUMPS_OF_TWINS = 4


@dataclass(slots=True)
class Sender:
    sent: int = 0
    early: bool = False
    timer: Timer = IDLE


class Probes:
    """`sequence` gives the node's own number, and `riders` what higher layers add to a probe."""

    def __init__(
        self,
        node: LocalNode,
        outbox: Outbox,
        neighbours: Neighbours,
        features: MeshFeatures,
        sequence: Callable[[], int],
        riders: Callable[[], tuple[Extension, ...]],
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._neighbours = neighbours
        self._features = features
        self._sequence = sequence
        self._riders = riders
        self.senders: dict[str, Sender] = {}
        self.boot_id = node.random.getrandbits(32)
        self.beacon_heard: Signal[[Neighbour, Address, int]] = Signal()  # its name and its number

    def start(self, name: str) -> None:
        self.senders.setdefault(name, Sender()).early = True
        self._schedule(name, self._soon_s())

    def stop(self, name: str) -> None:
        self.senders[name].timer.cancel()

    def due_at(self, name: str) -> float:
        return self.senders[name].timer.due

    def interval_s(self, interface: Interface) -> float:
        return interface.probe_interval_s or self._node.policy.settings.probe_interval

    def receive_probe(self, probe: Probe, link: Link) -> Neighbour | None:
        node = self._node
        neighbour = self._sender_of(probe, link)
        if neighbour is None:
            return None
        measure, counts = neighbour.measure, dict(probe.neighbours)
        before, reported = measure.reported, counts.get(node.interfaces[link.interface].address, 0)
        stranger = not measure.window or (before > 1 and not reported)
        self._note_beacon(neighbour, probe, probe.originator, probe.originator_sequence)
        measure.record_probe(node.now - node.waited_s, probe.probe_id, reported)
        measure.counts = counts
        if neighbour.state is LinkState.BROKEN and reported > before:
            self._neighbours.change(neighbour, LinkNews.ANSWERED)
        self._neighbours.review(neighbour)
        self._features.receive(probe, neighbour)
        if measure.id_jumps == ID_JUMPS_OF_TWINS:
            node.emit(DuplicateAddress(link.address))
        # Between two nodes that have other links, a new one can wait for the next probe.
        if stranger and (
            self._is_lonely() or len(counts) < FEW_LINKS or find(probe.extensions, Restarted)
        ):
            self.probe_early(link.interface)
        return neighbour

    def receive_hello(self, hello: RouteReply, neighbour: Neighbour) -> None:
        """RFC 3561 §6.9."""
        self._note_beacon(neighbour, hello, hello.destination, hello.destination_sequence)
        self._neighbours.review(neighbour)

    def probe_early(self, name: str | None = None) -> None:
        """Let neighbours have news at once: a newcomer, that it is heard. None: every interface."""
        node = self._node
        for each in (name,) if name else node.interfaces:
            sender, delay_s = (
                self.senders[each],
                self._soon_s() if node.policy.uses.long_memory else 0,
            )
            sender.early = True
            if delay_s and sender.timer.due > node.now + delay_s:
                key = ("early probe", each)
                if node.buckets.allow(key, node.now, EARLY_PROBE_RATE, EARLY_PROBE_BURST_S):
                    self._schedule(each, delay_s)

    def tell_features(self) -> None:
        for sender in self.senders.values():
            sender.early = True

    def _is_lonely(self) -> bool:
        return sum(each.up for each in self._neighbours) < FEW_LINKS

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
            neighbour.arriving = False  # it has started, and not moved
        return neighbour

    def _note_beacon(
        self, neighbour: Neighbour, beacon: Message, address: Address, sequence: int
    ) -> None:
        least_s, most_s = INTERVAL_RANGE_S
        interval_s = min(max(interval_ms(beacon.extensions) / 1000, least_s), most_s)
        neighbour.measure.interval_s = interval_s / self._node.stretch
        neighbour.beacons, neighbour.heard_at = True, self._node.now
        self.beacon_heard(neighbour, address, sequence)

    def _soon_s(self) -> float:
        return self._node.random.uniform(0.5, 1) * FIRST_PROBE_WITHIN_S

    def _schedule(self, name: str, delay_s: float) -> None:
        sender = self.senders[name]
        sender.timer.cancel()
        sender.timer = self._node.after(delay_s, lambda: self._send(name))

    def _send(self, name: str) -> None:
        node = self._node
        interface = node.interfaces[name]
        interval_s = self.interval_s(interface)
        self._schedule(name, interval_s * node.random.uniform(1 - JITTER, 1 + JITTER))
        if node.waiting:
            return  # silence makes the neighbours drop their routes through this node
        extensions, real_ms = self._riders(), round(1000 * interval_s * node.stretch)
        if real_ms != 1000:
            extensions += (Interval(real_ms),)
        if node.policy.probes:
            self._send_probe(interface, extensions)
        else:
            self._send_hello(interface, extensions, ALLOWED_HELLO_LOSS * real_ms)

    def _send_probe(self, interface: Interface, extensions: tuple[Extension, ...]) -> None:
        node, sender = self._node, self.senders[interface.name]
        counts = []
        for neighbour in self._neighbours:
            if neighbour.link.interface == interface.name:
                self._neighbours.count_silence(neighbour)
                if count := neighbour.measure.count(scaled=node.policy.uses.long_memory):
                    counts.append((neighbour.link.address, count))
        if sender.sent < MARKED_PROBES:
            extensions += (Restarted(self.boot_id),)
        if sender.sent < MARKED_PROBES or sender.sent % EVERY_PROBES == 0 or sender.early:
            extensions += self._features.extensions(interface)
        if node.policy.settings.metric == "ett":
            extensions += (Ett(0),)
        probe = Probe(
            probe_id=sender.sent % 256,
            originator=node.address_on(interface),
            originator_sequence=self._sequence(),
            neighbours=tuple(sorted(counts)),
            extensions=extensions,
        )
        sender.sent, sender.early = sender.sent + 1, False
        size = (
            node.policy.settings.probe_size
            if interface.probe_size is None
            else interface.probe_size
        )
        self._outbox.broadcast(probe, (interface.name,), size=size)

    def _send_hello(
        self, interface: Interface, extensions: tuple[Extension, ...], lifetime_ms: int
    ) -> None:
        """RFC 3561 §6.9. Sent even after another broadcast: on a lossy link that may be lost."""
        address = self._node.address_on(interface)
        hello = RouteReply(
            destination=address,
            destination_sequence=self._sequence(),
            originator=address,
            lifetime_ms=lifetime_ms,
            extensions=extensions,
        )
        self._outbox.broadcast(hello, (interface.name,))
