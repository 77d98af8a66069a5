"""The link layer: queues, airtime, loss by direction, retries, and optionally contention."""

import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from etxd.linux.links.radio import BUSY_POLL_S
from etxlab.media.sim.clock import Clock
from etxlab.media.sim.frames import Datagram, DropReason, Frame, Transmission
from etxlab.scenarios.model import Channel, Link
from etxlab.scenarios.world import World

MAC_BYTES = 24 + 8 + 4  # 802.11 header, LLC/SNAP, checksum
ETHERNET_BYTES = 14
MAX_WINDOW_SLOTS = 1023


@dataclass(frozen=True)
class Timing:
    """802.11's distributed coordination function."""

    slot_s: float
    difs_s: float
    preamble_s: float
    ack_s: float  # the short gap, then the acknowledgement at the basic rate
    window_slots: int


TIMINGS = {
    "802.11b": Timing(20e-6, 50e-6, 192e-6, 314e-6, 31),
    "802.11g": Timing(9e-6, 28e-6, 26e-6, 60e-6, 15),
}


@dataclass(slots=True, eq=False)
class _Port:
    """A node's radio, or its end of a link that has a rate of its own."""

    node: str
    is_radio: bool = True
    queue: deque[Frame] = field(default_factory=deque)  # the first is being sent
    started_s: float = 0.0
    # Kept only on a shared channel:
    signal_until_s: float = 0.0
    busy_until_s: float = 0.0
    collided_s: float = -1.0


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
        self.failing: Callable[[str, str], None] | None = None  # told the sender and the receiver
        self._failures: set[tuple[str, str]] = set()  # counted, and not yet polled
        self._clock = clock
        self._world = world
        self._timing = TIMINGS[channel.standard]
        self._random = rng.random
        self._deliver = deliver
        self._drop = drop
        self._ports: dict[str, dict[str | None, _Port]] = {}  # by node, then far end; None: radio

    def switch_on(self, node: str) -> None:
        self._ports[node] = {None: _Port(node)}

    def switch_off(self, node: str) -> None:
        for port in self._ports.pop(node, {}).values():
            while port.queue:
                self._give_up(port.queue.popleft(), "node off")

    def send(self, frame: Frame) -> None:
        port = self._port_for(frame)
        place = self._place_in(port.queue, frame)
        if place >= self.channel.queue:
            self._drop(frame, "queue full")
            return
        port.queue.insert(place, frame)
        if len(port.queue) == 1:
            self._begin(port, 0.0)

    def _place_in(self, queue: deque[Frame], frame: Frame) -> int:
        if self.channel.qos and isinstance(frame.payload, Datagram):
            for place, waiting in enumerate(queue):
                if place and not isinstance(waiting.payload, Datagram):
                    return place
        return len(queue)

    def _port_for(self, frame: Frame) -> _Port:
        ports = self._ports[frame.sender]
        link = self._link(frame)
        if link is None or link.rate_bps is None or self.channel.shared:
            return ports[None]
        if link.b not in ports:
            ports[link.b] = _Port(frame.sender, is_radio=False)
        return ports[link.b]

    def _link(self, frame: Frame) -> Link | None:
        if frame.receiver is None:
            return None
        return self._world.near[frame.sender].get(frame.receiver)

    def _airtime_s(self, port: _Port, frame: Frame) -> float:
        link = self._link(frame)
        rate_bps = (link and link.rate_bps) or self.channel.rate_bps
        if port.is_radio:
            return self._timing.preamble_s + (frame.size + MAC_BYTES) * 8 / rate_bps
        return (frame.size + ETHERNET_BYTES) * 8 / rate_bps

    def _begin(self, port: _Port, wait_s: float) -> None:
        """Back off, then try the frame at the head of the queue."""
        frame, timing = port.queue[0], self._timing
        if port.is_radio:
            slots = min(((timing.window_slots + 1) << frame.tries) - 1, MAX_WINDOW_SLOTS)
            wait_s += timing.difs_s + self._random() * slots * timing.slot_s
        else:
            wait_s = 0.0
        if self.channel.shared:
            self._clock.after(wait_s, self._contend, port)
        else:
            port.started_s = self._clock.now + wait_s
            self._clock.after(wait_s + self._airtime_s(port, frame), self._finish, port)

    def _contend(self, port: _Port) -> None:
        """Wait while the air is busy. Two senders that cannot hear each other collide."""
        now = self._clock.now
        if not port.queue:  # the node went off
            return
        if port.busy_until_s > now:
            self._begin(port, port.busy_until_s - now)
            return
        frame = port.queue[0]
        airtime_s = self._airtime_s(port, frame)
        busy_s = airtime_s + (self._timing.ack_s if frame.receiver else 0.0)
        near = self._world.near[port.node]
        for name in (port.node, *(name for name, link in near.items() if link.loss[0] < 1)):
            if name in self._ports:
                other = self._ports[name][None]
                if other.signal_until_s > now:
                    other.collided_s = now
                other.signal_until_s = max(other.signal_until_s, now + airtime_s)
                other.busy_until_s = max(other.busy_until_s, now + busy_s)
        port.started_s = now
        self._clock.after(airtime_s, self._finish, port)

    def _finish(self, port: _Port) -> None:
        if not port.queue:  # the node went off
            return
        frame, started_s = port.queue[0], port.started_s
        frame.tries += 1
        heard = (
            self._broadcast(port, frame) if frame.receiver is None else self._unicast(port, frame)
        )
        if self.watch:
            self.watch(self._describe(frame, started_s, heard))
        for link in heard:
            self._propagate(link, frame)

    def _broadcast(self, port: _Port, frame: Frame) -> list[Link]:
        heard = [link for link in self._world.near[port.node].values() if self._hears(port, link)]
        self._next_frame(port, 0.0)
        return heard

    def _unicast(self, port: _Port, frame: Frame) -> list[Link]:
        link = self._link(frame)
        heard, acknowledged = [], False
        if link and self._hears(port, link):
            heard = [] if frame.received else [link]
            frame.received = True
            acknowledged = self._random() >= link.loss[1]
        if acknowledged or frame.tries > self.channel.retries:
            self._next_frame(port, self._timing.ack_s)
            self._give_up(frame, "lost on a link")
            if not acknowledged and self.channel.retries:
                self._count_failure(frame.sender, frame.receiver or "")
        else:
            self._begin(port, self._timing.ack_s)
        return heard

    def _count_failure(self, sender: str, receiver: str) -> None:
        """As a Wi-Fi driver does. The daemon sees it at its next poll."""
        if (sender, receiver) not in self._failures:
            self._failures.add((sender, receiver))
            self._clock.after(self._random() * BUSY_POLL_S, self._poll, sender, receiver)

    def _poll(self, sender: str, receiver: str) -> None:
        self._failures.remove((sender, receiver))
        if self.failing:
            self.failing(sender, receiver)

    def _hears(self, port: _Port, link: Link) -> bool:
        if link.b not in self._ports or self._random() < link.loss[0]:
            return False
        return not self.channel.shared or self._ports[link.b][None].collided_s < port.started_s

    def _next_frame(self, port: _Port, wait_s: float) -> None:
        port.queue.popleft()
        if port.queue:
            self._begin(port, wait_s)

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

    def _describe(self, frame: Frame, started_s: float, heard: list[Link]) -> Transmission:
        heard_by = tuple(link.b for link in heard)
        if frame.receiver is None:
            near = self._world.near[frame.sender]
            missed = [n for n, link in near.items() if link.loss[0] < 1 and n not in heard_by]
        else:
            missed = [] if frame.received else [frame.receiver]
        return Transmission(self._clock.now, started_s, frame, heard_by, tuple(missed))
