"""Groups requests and replies into discoveries: one node's search for one destination."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.packets import FrameRef, Packet
from etxd.protocol.addresses import Address
from etxd.protocol.wire.extensions import Ett, find
from etxd.protocol.wire.messages import RouteReply, RouteRequest

MAX_OPEN = 2000
MAX_STEPS_OF_A_DISCOVERY = 1000
MAX_OPEN_STEPS = 100_000
_MAX_ATTEMPTS = 200

# RFC 3561 §6.3 doubles the wait after each try; the last, with etxd's 64 hops, is 20.5 s.
_LONGEST_WAIT_S = 21.0
_HOP_ROUND_TRIP_S = 0.08  # twice NODE_TRAVERSAL_TIME (§10)
# NET_TRAVERSAL_TIME: by then a flood has died down, and its replies are home or lost.
SETTLE_S = 2.8


class Role(Enum):
    REQUEST = "request"
    REPLY = "reply"
    GRATUITOUS = "gratuitous reply"  # tells the destination the way back (RFC 3561 §6.6.3)


class Step(NamedTuple):
    """One transmission. `number` is a request's ID or a reply's sequence number."""

    role: Role
    frame: FrameRef
    time_s: float
    sender: Address
    receiver: Address | None  # None for a broadcast
    hop_count: int
    etx: int | None
    ttl: int
    number: int
    ett: int | None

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
    requests: int = 0
    replies: int = 0
    first_reply: Step | None = None
    first_arrival: Step | None = None  # the first reply sent to the originator itself

    @property
    def duration_s(self) -> float | None:
        """From the first request to the first reply that was seen closest to the originator."""
        answer = self.first_arrival or self.first_reply
        return answer.time_s - self.start_s if answer and self.attempts else None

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

    def add_request(
        self, packet: Packet, request: RouteRequest, renewal: bool, broadcast: bool
    ) -> None:
        ends = request.originator, request.destination
        ended_s = self._ended_requests.get((*ends, request.request_id))
        if ended_s is not None and packet.time_s - ended_s < SETTLE_S:
            return  # a straggler from the round before
        discovery = self._current(ends, packet.time_s)
        lost_s = self._lost_s.get(request.destination, -math.inf)
        if discovery is None or not (
            request.request_id in discovery.attempts or discovery.takes_another_try(renewal, lost_s)
        ):
            discovery = self._begin(ends, packet, renewal)
        attempt = Attempt(packet.frame, packet.time_s, packet.ttl + request.hop_count)
        discovery.attempts.setdefault(request.request_id, attempt)
        discovery.requests += 1
        receiver = None if broadcast else packet.destination
        self._append(discovery, _step(Role.REQUEST, packet, receiver, request, request.request_id))

    def add_reply(self, packet: Packet, reply: RouteReply) -> None:
        ends = reply.originator, reply.destination
        step = _step(Role.REPLY, packet, packet.destination, reply, reply.destination_sequence)
        discovery = self._current(ends, packet.time_s)
        if discovery is None and (opposite := self._current(ends[::-1], packet.time_s)):
            self._append(opposite, step._replace(role=Role.GRATUITOUS))
            return
        discovery = discovery or self._begin(ends, packet, renewal=False)
        discovery.replies += 1
        discovery.first_reply = discovery.first_reply or step
        if packet.destination == reply.originator:
            discovery.first_arrival = discovery.first_arrival or step
        self._append(discovery, step)

    def route_lost(self, destination: Address, time_s: float) -> None:
        """The next request for this destination is a new search, not another try."""
        self._lost_s.store(destination, time_s)

    def sweep(self, now_s: float) -> None:
        for ends in list(self._open):
            self._current(ends, now_s)

    def finish(self) -> None:
        for ends in list(self._open):
            self._end(ends)

    def _current(self, ends: tuple[Address, Address], now_s: float) -> Discovery | None:
        if ends in self._open and self._open[ends].is_over(now_s):
            self._end(ends)
        return self._open.get(ends)

    def _begin(self, ends: tuple[Address, Address], packet: Packet, renewal: bool) -> Discovery:
        if ends in self._open:
            self._end(ends)
        if len(self._open) == MAX_OPEN:
            self._end(next(iter(self._open)))
        self._open[ends] = Discovery(*ends, renewal, packet.frame, packet.time_s, packet.time_s)
        return self._open[ends]

    def _append(self, discovery: Discovery, step: Step) -> None:
        discovery.last_s = step.time_s
        # Replies are fewer and say more, so they are given room when requests no longer are.
        room = 1 if step.role is Role.REQUEST else 2
        fits = len(discovery.steps) < room * MAX_STEPS_OF_A_DISCOVERY
        if fits and self._open_steps < room * MAX_OPEN_STEPS:
            discovery.steps.append(step)
            self._open_steps += 1

    def _end(self, ends: tuple[Address, Address]) -> None:
        discovery = self._open.pop(ends)
        self._open_steps -= len(discovery.steps)
        for request_id, attempt in discovery.attempts.items():
            self._ended_requests.store((*ends, request_id), attempt.time_s)
        self._on_end(discovery)


def _step(
    role: Role,
    packet: Packet,
    receiver: Address | None,
    message: RouteRequest | RouteReply,
    number: int,
) -> Step:
    ett = find(message.extensions, Ett)
    return Step(
        role,
        packet.frame,
        packet.time_s,
        packet.source,
        receiver,
        message.hop_count,
        message.etx,
        packet.ttl,
        number,
        ett.cost if ett else None,
    )
