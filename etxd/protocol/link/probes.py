"""Periodic broadcasts: RFC 3561's HELLOs (§6.9), or the paper's link probe packets."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from etxd.protocol.addresses import Interface, Link
from etxd.protocol.events import Cause, DuplicateAddress
from etxd.protocol.link.clock import LAST_ASK_S
from etxd.protocol.link.motion import Motion
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.window import CALM_STRETCH, JITTER, patience_s
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import PROBE_WINDOW
from etxd.protocol.policy import ALLOWED_HELLO_LOSS
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.budget import Budget
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import (
    Clock,
    Echo,
    Extension,
    Interval,
    Restarted,
    find,
    interval_ms,
)
from etxd.protocol.wire.messages import FEATURES_EVERY, Message, Probe, RouteReply

MARKED_PROBES = 10
SOON_S = 0.1
EARLY_PROBE_RATE, EARLY_PROBE_BURST = 0.25, 16.0  # in intervals: enough to greet, not to storm
INTERVAL_RANGE_S = (0.1, 6000.0)  # all that the settings allow
FEW_LINKS = 3
ID_JUMPS_OF_TWINS = 4
MAX_ECHOES = 32
SETTLING_PROBES, CALM_MOTION = 40, 0.25

# What a layer above adds to a beacon. The flag is set for those that tell the node's features.
Additions = Callable[[Interface, bool], Iterable[Extension]]


@dataclass(slots=True)
class Sender:
    sent: int = 0
    calm_from: int = SETTLING_PROBES
    has_news: bool = True
    timer: Timer = IDLE


class Hellos:
    """`sequence` gives the node's own number."""

    def __init__(
        self, node: LocalNode, outbox: Outbox, neighbours: Neighbours, sequence: Callable[[], int]
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._neighbours = neighbours
        self._sequence = sequence
        self.senders: defaultdict[str, Sender] = defaultdict(Sender)
        self.boot_id = node.random.getrandbits(32)
        self.additions: list[Additions] = []
        self.heard: Signal[[Message, Neighbour]] = Signal()

    def start(self, name: str) -> None:
        self._schedule(name, self._node.random.uniform(0.5, 1) * SOON_S)

    def interval_s(self, interface: Interface) -> float:
        return interface.probe_interval_s or self._node.policy.settings.probe_interval

    @property
    def patience_s(self) -> float:
        """For how long a neighbour may go by a beacon of this node's, or of its last run's."""
        intervals_s = (
            max(self.interval_s(each), CALM_STRETCH * Hellos.interval_s(self, each))
            for each in self._node.interfaces.values()
        )
        return patience_s(max(intervals_s, default=1.0))

    def sender_of(self, message: Message, link: Link) -> Neighbour | None:
        """Any message makes a neighbour."""
        return self._neighbours.get(link) or self._neighbours.add(link)

    def receive(self, beacon: Message, neighbour: Neighbour) -> None:
        least_s, most_s = INTERVAL_RANGE_S
        interval_s = min(max(interval_ms(beacon.extensions) / 1000, least_s), most_s)
        neighbour.window.interval_s = interval_s / self._node.stretch
        neighbour.beacons, neighbour.heard_at = True, self._node.now
        self._neighbours.review(neighbour, changed=self._measure(beacon, neighbour))
        self.heard(beacon, neighbour)

    def _measure(self, beacon: Message, neighbour: Neighbour) -> bool:
        return False

    def _stretch(self, sender: Sender) -> int:
        return 1

    def _schedule(self, name: str, delay_s: float) -> None:
        sender = self.senders[name]
        sender.timer.cancel()
        sender.timer = self._node.after(delay_s, lambda: self._beat(name))

    def _beat(self, name: str) -> None:
        node, sender = self._node, self.senders[name]
        if (interface := node.interfaces.get(name)) is None:
            return
        interval_s = self.interval_s(interface)
        self._schedule(name, interval_s * node.random.uniform(1 - JITTER, 1 + JITTER))
        if node.waiting:
            return  # silence makes the neighbours drop their routes through this node
        every = FEATURES_EVERY // self._stretch(sender)
        full = sender.has_news or sender.sent < MARKED_PROBES or sender.sent % every == 0
        extensions = [each for add in self.additions for each in add(interface, full)]
        if (real_ms := round(1000 * interval_s * node.stretch)) != 1000:
            extensions.append(Interval(real_ms))
        self._send(interface, extensions, real_ms)
        sender.sent, sender.has_news = sender.sent + 1, False

    def _send(self, interface: Interface, extensions: list[Extension], interval_ms: int) -> None:
        """Sent even after another broadcast: on a lossy link that may be lost."""
        address = self._node.address_on(interface)
        hello = RouteReply(
            destination=address,
            destination_sequence=self._sequence(),
            originator=address,
            lifetime_ms=ALLOWED_HELLO_LOSS * interval_ms,
            extensions=tuple(extensions),
        )
        self._outbox.broadcast(hello, (interface.name,))


class Probes(Hellos):
    """The paper's §III.A. They also mark a restart and compare clocks, for the loop argument."""

    def sender_of(self, message: Message, link: Link) -> Neighbour | None:
        """Only a probe makes a neighbour. One that has restarted has forgotten its routes."""
        neighbours = self._neighbours
        neighbour = neighbours.get(link)
        if not isinstance(message, Probe):
            return neighbour
        mark = find(message.extensions, Restarted)
        if neighbour and mark and mark.boot_id != neighbour.boot_id:
            neighbours.remove(neighbour, Cause.RESTART)
            neighbour = None
        neighbour = neighbour or neighbours.add(link)
        if neighbour and mark:
            neighbour.boot_id = mark.boot_id
        return neighbour

    def _measure(self, beacon: Message, neighbour: Neighbour) -> bool:
        node, window = self._node, neighbour.window
        if not isinstance(beacon, Probe):
            return False
        steps = window.record(node.arrived_at, beacon.probe_id)
        if not steps:
            return False
        if window.id_jumps == ID_JUMPS_OF_TWINS:
            node.emit(DuplicateAddress(neighbour.link.address))
        window.counts = dict(beacon.neighbours)
        window.reported = min(window.counts.get(neighbour.interface.address, 0), PROBE_WINDOW)
        if clock := find(beacon.extensions, Clock):
            neighbour.clock.note_reading(clock.clock_ms)
            for echo in beacon.extensions:
                if isinstance(echo, Echo) and echo.address == neighbour.interface.address:
                    neighbour.clock.owes_echo = echo.answer_wanted
                    if echo.clock_ms:
                        neighbour.clock.note_echo(clock.clock_ms, echo.clock_ms)
        return self._neighbours.judge.observe_probe(neighbour, steps)

    def _send(self, interface: Interface, extensions: list[Extension], interval_ms: int) -> None:
        node, neighbours, sent = self._node, self._neighbours, self.senders[interface.name].sent
        counts, echoes = [], list[Extension]()
        for neighbour in neighbours:
            if neighbour.link.interface == interface.name:
                if count := neighbours.judge.count(neighbour):
                    counts.append((neighbour.link.address, count))
                if count and len(echoes) < MAX_ECHOES and (echo := self._echo(neighbour)):
                    echoes.append(echo)
        if sent < MARKED_PROBES:
            extensions.append(Restarted(self.boot_id))
        if (echoes or sent < MARKED_PROBES) and not find(tuple(extensions), Clock):
            extensions.append(Clock(node.clock_ms(node.now)))
        probe = Probe(
            probe_id=sent % 256,
            originator=node.address_on(interface),
            originator_sequence=self._sequence(),
            neighbours=tuple(sorted(counts)),
            extensions=(*extensions, *echoes),
        )
        size = interface.probe_size
        self._outbox.broadcast(
            probe, (interface.name,), size=node.policy.settings.probe_size if size is None else size
        )

    def _echo(self, neighbour: Neighbour) -> Echo | None:
        """A node asks until it has an answer. Then, or if it hears no clock at all, ever less."""
        node, clock = self._node, neighbour.clock
        unanswered = neighbour.up and clock.before is not None and clock.after is None
        asks = unanswered or node.now >= clock.asking.due_at()
        if not asks and not clock.owes_echo:
            return None
        if asks:
            clock.asking.done(node.now, LAST_ASK_S, node.random)
        clock.owes_echo = False
        return Echo(neighbour.link.address, clock.echo_ms(), asks)


class EtxdProbes(Probes):
    """They come early when there is news, and seldom when all is still or the budget is short."""

    def __init__(
        self,
        node: LocalNode,
        outbox: Outbox,
        neighbours: Neighbours,
        sequence: Callable[[], int],
        budget: Budget,
        motion: Motion,
    ) -> None:
        super().__init__(node, outbox, neighbours, sequence)
        self._budget = budget
        self._motion = motion

    def interval_s(self, interface: Interface) -> float:
        sharing = sum(each.interface is interface for each in self._neighbours)
        wanted_s = super().interval_s(interface) * self._stretch(self.senders[interface.name])
        return self._budget.probe_interval_s(interface.name, wanted_s, sharing)

    def _stretch(self, sender: Sender) -> int:
        is_calm = sender.sent > sender.calm_from and self._motion.level < CALM_MOTION
        return CALM_STRETCH if is_calm else 1

    def receive(self, beacon: Message, neighbour: Neighbour) -> None:
        """Between two nodes that have other links, a new one can wait for the next probe."""
        is_new = not neighbour.window.slots or neighbour.clock.after is None
        if neighbour.is_stranger and not neighbour.window.slots:  # the first sign of motion
            self._stay_quick(neighbour.link.interface, PROBE_WINDOW)
        super().receive(beacon, neighbour)
        if is_new and not (
            neighbour.up and neighbour.clock.after and not neighbour.clock.owes_echo
        ):
            self.senders[neighbour.link.interface].has_news = True
            lonely = len(neighbour.window.counts) < FEW_LINKS or find(beacon.extensions, Restarted)
            if lonely and len(neighbour.window.slots) <= FEW_LINKS:
                self.hasten(neighbour.link.interface)

    def link_suspected(self, link: Link) -> None:
        """It may heal, or another be needed."""
        self._stay_quick(link.interface, SETTLING_PROBES)

    def _stay_quick(self, name: str, probes: int) -> None:
        sender = self.senders[name]
        sender.calm_from = max(sender.calm_from, sender.sent + probes)

    def hasten(self, name: str | None = None) -> None:
        """Let the neighbours have news at once. None: on every interface."""
        node = self._node
        for interface in node.interfaces.values():
            if name in (None, interface.name):
                sender, interval_s = self.senders[interface.name], self.interval_s(interface)
                sender.has_news = True
                delay_s = node.random.uniform(0.5, 1) * SOON_S * max(interval_s, 1)
                rate, burst_s = EARLY_PROBE_RATE / interval_s, EARLY_PROBE_BURST * interval_s
                key = ("early probe", interface.name)
                if sender.timer.due > node.now + delay_s and node.buckets.allow(
                    key, node.now, rate, burst_s
                ):
                    self._schedule(interface.name, delay_s)
