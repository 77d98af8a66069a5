"""The link layer where every node has the air to itself: queues, airtime, loss and retries."""

import random
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from etxd.linux.links.stations import Reading
from etxlab.media.sim.clock import Clock
from etxlab.media.sim.driver import Station
from etxlab.media.sim.frames import BEST_EFFORT, Datagram, DropReason, Frame, Transmission
from etxlab.media.sim.minstrel import Minstrel
from etxlab.media.sim.signals import Signals
from etxlab.scenarios import phy
from etxlab.scenarios.model import Channel, Link
from etxlab.scenarios.world import World

ETHERNET_BYTES = 14
MAX_WINDOW_SLOTS = 1024


@dataclass(slots=True, eq=False)
class Port:
    """A node's radio, or its end of a link that has a rate of its own."""

    node: str
    rate: phy.Rate  # of the try under way
    is_radio: bool = True
    queues: tuple[deque[Frame], ...] = field(default_factory=lambda: (deque(), deque(), deque()))
    queue: deque[Frame] | None = None  # whose first frame is being tried
    started_s: float = 0.0
    failures: int = 0  # tries in a row; a frame that times out leaves its count to the next


class Air:
    def __init__(
        self,
        clock: Clock,
        world: World,
        channel: Channel,
        rng: random.Random,
        deliver: Callable[[str, Frame], None],
        drop: Callable[[Frame, DropReason], None],
    ) -> None:
        self.channel = channel
        self.watch: Callable[[Transmission], None] | None = None
        self.stations: dict[str, dict[str, Station]] = {}  # of each node that is on
        self.sent_s: dict[str, float] = defaultdict(float)  # airtime, by sender, for the meter
        self.control_airtime_s = self.airtime_s = 0.0
        self._clock = clock
        self._near = world.near
        self._standard = phy.STANDARDS[channel.standard]
        self._basic_rate = phy.rate_of(self._standard, channel.rate_bps)
        self._signals = Signals(clock, channel, rng)
        self._random = rng.random
        self._deliver = deliver
        self._drop = drop
        self._ports: dict[str, dict[str | None, Port]] = {}  # by node, then far end; None: radio

    def switch_on(self, node: str) -> None:
        self._ports[node] = {None: Port(node, self._basic_rate)}
        self.stations[node] = defaultdict(Station)

    def switch_off(self, node: str) -> None:
        self.stations.pop(node, None)
        for port in self._ports.pop(node, {}).values():
            port.queue = None
            for queue in port.queues:
                while queue:
                    self._give_up(queue.popleft(), "node off")

    def send(self, frame: Frame) -> None:
        port = self._port_for(frame)
        # mac80211 sends every broadcast as best effort, however it is marked.
        queue = port.queues[frame.access if self.channel.qos and frame.receiver else BEST_EFFORT]
        if len(queue) >= self.channel.queue:
            self._drop(frame, "queue full")
            return
        frame.queued_s = self._clock.now
        queue.append(frame)
        if port.queue is None:
            self._next_try(port, 0.0)

    def queued(self, node: str) -> int:
        return sum(len(queue) for port in self._ports[node].values() for queue in port.queues)

    def read_driver(self, node: str) -> Reading[str]:
        fixed, near = not self._standard.adaptive_rates, self._near[node]

        def fixed_bps(name: str) -> int | None:
            own_bps = near[name].rate_bps if name in near else None
            if own_bps and not self.channel.shared:  # a cable, whose rate no driver knows
                return None
            return own_bps or self.channel.rate_bps

        stations = self.stations[node].items()
        reports = {name: each.report(fixed_bps(name) if fixed else None) for name, each in stations}
        return Reading(reports, self._survey_ms(node), fixed)

    def _survey_ms(self, node: str) -> tuple[float, float] | None:
        return None

    def _port_for(self, frame: Frame) -> Port:
        ports = self._ports[frame.sender]
        link = self._link(frame)
        if link is None or link.rate_bps is None:
            return ports[None]
        if link.b not in ports:
            ports[link.b] = Port(frame.sender, self._basic_rate, is_radio=False)
        return ports[link.b]

    def _link(self, frame: Frame) -> Link | None:
        if frame.receiver is None:
            return None
        return self._near[frame.sender].get(frame.receiver)

    def _next_try(self, port: Port, wait_s: float) -> None:
        voice, video, best_effort = port.queues
        port.queue = queue = voice or video or best_effort or None
        if queue is None:
            return
        window = self._standard.window_slots + 1
        if queue is not best_effort:  # a shorter window, which doubles only once
            window //= 4 if queue is voice else 2
            slots = int(self._random() * (2 * window if port.failures else window))
        else:
            slots = int(self._random() * min(window << port.failures, MAX_WINDOW_SLOTS))
            slots += self.channel.qos  # best effort waits one slot longer than DIFS
        self._back_off(port, queue[0], wait_s, slots)

    def _back_off(self, port: Port, frame: Frame, wait_s: float, slots: int) -> None:
        port.rate = rate = self._rate_for(port, frame)
        port.started_s = self._clock.now
        if port.is_radio:
            port.started_s += wait_s + self._standard.difs_s + slots * self._standard.slot_s
            airtime_s = rate.airtime_s(frame.size + phy.MAC_BYTES)
        else:
            airtime_s = (frame.size + ETHERNET_BYTES) * 8 / rate.bps
        self._clock.at(port.started_s + airtime_s, self._finish, port)

    def _rate_for(self, port: Port, frame: Frame) -> phy.Rate:
        if frame.receiver is None:
            return self._basic_rate
        if self._standard.adaptive_rates:
            station = self.stations[frame.sender][frame.receiver]
            station.minstrel = station.minstrel or Minstrel(self._standard, self._random)
            return station.minstrel.rate_for(self._clock.now, port.failures)
        link = self._link(frame)
        return phy.rate_of(self._standard, (link and link.rate_bps) or self.channel.rate_bps)

    def _finish(self, port: Port) -> None:
        if port.queue is None:  # the node went off
            return
        frame, rate, hears = port.queue[0], port.rate, self._signals.heard_alone
        size = frame.size + phy.MAC_BYTES
        if frame.receiver is None:
            links = self._near[port.node].values()
            heard = [(k, mw) for k in links if k.b in self._ports and (mw := hears(k, rate, size))]
            self._sent(port, frame, heard)
            self._next_frame(port, 0.0)
            return
        link, heard, acknowledged = self._link(frame), [], False
        if link and link.b in self._ports and (mw := hears(link, rate, size)) and self._keeps(link):
            heard = [(link, mw)]
            back, ack_rate = self._near[link.b][link.a], phy.ack_rate(self._standard, rate)
            acknowledged = hears(back, ack_rate, phy.ACK_BYTES) > 0
        self._sent(port, frame, heard)
        self._conclude(port, acknowledged, phy.ack_s(self._standard, rate))

    def _keeps(self, link: Link) -> bool:
        """Whether a unicast frame escapes the link's loss of unicast."""
        return not link.unicast_loss[0] or self._random() >= link.unicast_loss[0]

    def _sent(self, port: Port, frame: Frame, heard: list[tuple[Link, float]]) -> None:
        """A try has left the air. `heard` has each link that decoded it, with the power."""
        frame.tries += 1
        self.sent_s[port.node] += self._clock.now - port.started_s
        self.airtime_s += self._clock.now - port.started_s
        if heard and frame.receiver and port.is_radio:
            self.sent_s[frame.receiver] += (ack_s := phy.ack_s(self._standard, port.rate))
            self.airtime_s += ack_s
        if isinstance(frame.payload, Datagram):
            self.control_airtime_s += self._clock.now - port.started_s
        if frame.received:
            heard = []
        elif heard and frame.receiver:
            frame.received = True
        if self.watch:
            self.watch(self._describe(frame, port.started_s, [link.b for link, _ in heard]))
        for link, signal_mw in heard:
            self.stations[link.b][link.a].signal_mw = signal_mw
            self._propagate(link, frame)

    def _conclude(self, port: Port, acknowledged: bool, wait_s: float) -> None:
        """A unicast try has been acknowledged, or never will be."""
        assert port.queue
        frame = port.queue[0]
        assert frame.receiver
        station = self.stations[port.node][frame.receiver]
        retries = self.channel.retries
        if station.minstrel:
            retries = len(station.minstrel.chain) - 1
            station.minstrel.note(port.rate, acknowledged)
        if acknowledged:
            station.rate = port.rate
        elif port.failures < retries:
            port.failures += 1
            self._next_try(port, wait_s)
            return
        station.sent += 1
        station.retries += frame.tries - 1
        self._next_frame(port, wait_s)
        if not acknowledged:
            station.failed += 1
            self._give_up(frame, "lost on a link")

    def _next_frame(self, port: Port, wait_s: float) -> None:
        assert port.queue
        port.queue.popleft()
        port.failures = 0
        self._next_try(port, wait_s)

    def _give_up(self, frame: Frame, reason: DropReason) -> None:
        if not frame.received:
            self._drop(frame, reason)

    def _propagate(self, link: Link, frame: Frame) -> None:
        channel, delay_s = self.channel, link.delay_s
        if channel.duplicate and self._random() < channel.duplicate:
            late_s = delay_s + self._random() * channel.reorder_s
            self._clock.after(late_s, self._deliver, link.b, frame)
        if channel.reorder and self._random() < channel.reorder:
            delay_s += self._random() * channel.reorder_s
        if delay_s:
            self._clock.after(delay_s, self._deliver, link.b, frame)
        else:
            self._deliver(link.b, frame)

    def _describe(self, frame: Frame, started_s: float, heard_by: list[str]) -> Transmission:
        if frame.receiver is None:
            near = self._near[frame.sender]
            missed = [n for n, link in near.items() if link.loss[0] < 1 and n not in heard_by]
        else:
            missed = [] if frame.received else [frame.receiver]
        return Transmission(self._clock.now, started_s, frame, tuple(heard_by), tuple(missed))
