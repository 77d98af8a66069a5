"""Groups requests and replies into discoveries: one node's search for one destination."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.packets import FrameRef, Packet
from etxd.capture.reading.records import ByType
from etxd.protocol.addresses import Address
from etxd.protocol.wire.extensions import Age, Ett
from etxd.protocol.wire.messages import RouteReply, RouteRequest

MAX_OPEN = 2000
MAX_STEPS_OF_A_DISCOVERY = 1000
MAX_OPEN_STEPS = 100_000
_MAX_ATTEMPTS = 200
_FEW_TRIES, _FEW_TRIES_SPAN_S, _MANY_TRIES = 3, 2.0, 5

# RFC 3561 §6.3 doubles the wait after each try; the last, with etxd's 64 hops, is 20.5 s.
_LONGEST_WAIT_S = 21.0
_HOP_ROUND_TRIP_S = 0.08  # twice NODE_TRAVERSAL_TIME (§10)
# NET_TRAVERSAL_TIME: by then a flood has died down, and its replies are home or lost.
SETTLE_S = 2.8


class Role(Enum):
    REQUEST = "request"
    REPLY = "reply"
    GRATUITOUS = "gratuitous reply"  # tells the destination the way back (RFC 3561 §6.6.3)


_REPLY = Role.REPLY  # members are slow to look up


@dataclass(slots=True, eq=False, init=False)
class Step:
    """One transmission. `number` is a request's ID or a reply's sequence number."""

    role: Role
    frame_id: int
    time_s: float
    sender: Address
    receiver: Address | None  # None for a broadcast
    hop_count: int
    etx: int | None
    ttl: int
    number: int
    ett: int | None
    is_etxds: bool  # it has an Age, which only etxd sends

    @property
    def frame(self) -> FrameRef:
        return FrameRef(self.frame_id)

    @property
    def cost(self) -> int | None:
        """What routes are compared by, before their hop counts."""
        return self.etx if self.ett is None else self.ett


class Attempt(NamedTuple):
    frame: FrameRef
    time_s: float
    reach: int  # the TTL that the originator gave it


@dataclass(slots=True)
class Discovery:
    originator: Address
    destination: Address
    renewal: bool
    frame: FrameRef
    start_s: float
    last_s: float
    attempts: dict[int, Attempt] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    reply_steps: list[Step] = field(default_factory=list)  # those of `steps` that answer it
    requests: int = 0
    replies: int = 0
    first_reply: Step | None = None
    first_arrival: Step | None = None  # the first reply sent to the originator itself

    @property
    def duration_s(self) -> float | None:
        """From the first request to the first reply that was seen closest to the originator."""
        answer = self.first_arrival or self.first_reply
        return answer.time_s - self.start_s if answer and self.attempts else None

    @property
    def kept_trying(self) -> bool:
        """Replies are unicast and often pass a capture by. Tries that reach no further do tell."""
        tries = list(self.attempts.values())
        if len(tries) < _FEW_TRIES or max(each.reach for each in tries[:-1]) < tries[-1].reach:
            return False
        return len(tries) >= _MANY_TRIES or tries[-1].time_s - tries[0].time_s >= _FEW_TRIES_SPAN_S

    def is_over(self, now_s: float) -> bool:
        """An originator that waits longer than its timers allow has had an answer, seen or not."""
        quiet_s = now_s - self.last_s
        if quiet_s <= SETTLE_S or self.first_reply or self.renewal or not self.attempts:
            return quiet_s > SETTLE_S
        reach = next(reversed(self.attempts.values())).reach
        timer_s = _HOP_ROUND_TRIP_S * (reach + 2) * 2 ** min(len(self.attempts), 8)
        return quiet_s > min(timer_s, _LONGEST_WAIT_S)

    def takes_another_try(self, renewal: bool, route_lost_s: float) -> bool:
        """A reply that died on the way leaves the originator trying; one that arrived does not."""
        was_used = self.first_reply and self.first_reply.time_s <= route_lost_s
        done = self.first_arrival or was_used or len(self.attempts) >= _MAX_ATTEMPTS
        return not done and renewal == self.renewal


class Discoveries:
    """Hands each discovery to `on_end` once nothing more can belong to it."""

    def __init__(self, on_end: Callable[[Discovery], None]) -> None:
        self._on_end = on_end
        self._open: dict[tuple[Address, Address], Discovery] = {}
        self._ended_requests: Recent[tuple[Address, Address, int], float] = Recent()
        self._lost_s: Recent[Address, float] = Recent()
        self._open_steps = 0

    def add_request(self, ends: tuple[Address, Address], step: Step, renewal: bool) -> None:
        discovery = self._open.get(ends)
        # Most are further copies of a flood that is under way.
        if (
            discovery is None
            or step.number not in discovery.attempts
            or step.time_s - discovery.last_s > SETTLE_S
        ):
            discovery = self._add_attempt(ends, step, renewal)
            if discovery is None:
                return
        discovery.requests += 1
        discovery.last_s = step.time_s
        if len(discovery.steps) < MAX_STEPS_OF_A_DISCOVERY and self._open_steps < MAX_OPEN_STEPS:
            discovery.steps.append(step)
            self._open_steps += 1

    def _add_attempt(
        self, ends: tuple[Address, Address], step: Step, renewal: bool
    ) -> Discovery | None:
        ended_s = self._ended_requests.get((*ends, step.number))
        if ended_s is not None and step.time_s - ended_s < SETTLE_S:
            return None  # a straggler from the round before
        discovery = self._current(ends, step.time_s)
        lost_s = self._lost_s.get(ends[1], -math.inf)
        if discovery is None or not (
            step.number in discovery.attempts or discovery.takes_another_try(renewal, lost_s)
        ):
            discovery = self._begin(ends, step, renewal)
        attempt = Attempt(step.frame, step.time_s, step.ttl + step.hop_count)
        discovery.attempts.setdefault(step.number, attempt)
        return discovery

    def add_reply(self, packet: Packet, reply: RouteReply, found: ByType) -> None:
        ends = reply.originator, reply.destination
        step = new_step(
            _REPLY, packet, packet.destination, reply, reply.destination_sequence, found
        )
        discovery = self._current(ends, packet.time_s)
        if discovery is None and (opposite := self._current(ends[::-1], packet.time_s)):
            step.role = Role.GRATUITOUS
            self._append_reply(opposite, step)
            return
        discovery = discovery or self._begin(ends, step, renewal=False)
        discovery.replies += 1
        discovery.first_reply = discovery.first_reply or step
        if packet.destination == reply.originator:
            discovery.first_arrival = discovery.first_arrival or step
        self._append_reply(discovery, step)

    def route_lost(self, destination: Address, time_s: float) -> None:
        """The next request for this destination is a new search, not another try."""
        self._lost_s.store(destination, time_s)

    def sweep(self, now_s: float) -> None:
        settled_s = now_s - SETTLE_S
        for ends in [ends for ends, each in self._open.items() if each.last_s <= settled_s]:
            self._current(ends, now_s)

    def finish(self) -> None:
        for ends in list(self._open):
            self._end(ends)

    def _current(self, ends: tuple[Address, Address], now_s: float) -> Discovery | None:
        discovery = self._open.get(ends)
        if discovery and now_s - discovery.last_s > SETTLE_S and discovery.is_over(now_s):
            self._end(ends)
            return None
        return discovery

    def _begin(self, ends: tuple[Address, Address], step: Step, renewal: bool) -> Discovery:
        if ends in self._open:
            self._end(ends)
        if len(self._open) == MAX_OPEN:
            self._end(next(iter(self._open)))
        self._open[ends] = Discovery(*ends, renewal, step.frame, step.time_s, step.time_s)
        return self._open[ends]

    def _append_reply(self, discovery: Discovery, step: Step) -> None:
        """Replies are fewer and say more, so they are given room when requests no longer are."""
        discovery.last_s = step.time_s
        fits = len(discovery.steps) < 2 * MAX_STEPS_OF_A_DISCOVERY
        if fits and self._open_steps < 2 * MAX_OPEN_STEPS:
            discovery.steps.append(step)
            self._open_steps += 1
            if step.role is _REPLY:
                discovery.reply_steps.append(step)

    def _end(self, ends: tuple[Address, Address]) -> None:
        discovery = self._open.pop(ends)
        self._open_steps -= len(discovery.steps)
        for request_id, attempt in discovery.attempts.items():
            self._ended_requests.store((*ends, request_id), attempt.time_s)
        self._on_end(discovery)
        discovery.reply_steps.clear()


def new_step(
    role: Role,
    packet: Packet,
    receiver: Address | None,
    message: RouteRequest | RouteReply,
    number: int,
    found: ByType,
) -> Step:
    step = Step()  # filling it in is quicker than a constructor
    step.role, step.frame_id, step.time_s = role, packet.frame_id, packet.time_s
    step.sender, step.receiver, step.ttl = packet.source, receiver, packet.ttl
    step.hop_count, step.etx, step.number = message.hop_count, message.etx, number
    step.ett = found[Ett].cost if Ett in found else None
    step.is_etxds = Age in found
    return step
