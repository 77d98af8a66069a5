"""Routes that broke, and how long each took to mend."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

from etxd.capture.analysis.routing.discoveries import SETTLE_S
from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.packets import FrameRef, Packet
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import lead
from etxd.protocol.wire.messages import Check, RouteReply, RouteRequest

MAX_BREAKS = 10_000
_GIVEN_UP_S = 25.0  # longer than any wait between two tries
_SAME_EVENT_S = 1.0


class Repair(Enum):
    NOT_SOUGHT = "no search seen"
    NOT_REPAIRED = "searched, no reply seen"
    REPAIRED = "repaired"


_REPAIRED, _NOT_REPAIRED = Repair.REPAIRED, Repair.NOT_REPAIRED  # members are slow to look up


@dataclass(slots=True)
class Break:
    destination: Address
    reporter: Address
    silent: Address | None  # the neighbour that stopped answering checks; None after a RERR
    frame: FrameRef
    time_s: float
    active_s: float
    repair: Repair = Repair.NOT_SOUGHT
    repair_frame: FrameRef | None = None
    repair_s: float | None = None
    sequence: int = 0  # of the reply that repaired it
    reply_is_home: bool = False


class Breaks:
    def __init__(self) -> None:
        self.all: list[Break] = []
        self.overflowed = False
        self._latest: Recent[Address, Break] = Recent()
        self._waiting_since_s: Recent[tuple[Address, Address], float] = Recent()
        self._unanswered: Recent[Address, Packet] = Recent()

    def add_check(self, packet: Packet, check: Check) -> None:
        if check.reply:
            self._waiting_since_s.pop((packet.destination, packet.source), None)
            return
        ends = packet.source, packet.destination
        if packet.time_s - self._waiting_since_s.get(ends, -math.inf) > _GIVEN_UP_S:
            self._waiting_since_s.store(ends, packet.time_s)
        if check.unanswered:
            self._unanswered.store(packet.source, packet)

    def add_error(self, packet: Packet, lost: Iterable[tuple[Address, int]]) -> list[Break]:
        """`lost` has each destination with its number. Returns the breaks that are new."""
        begun = []
        for destination, sequence in lost:
            if destination == packet.destination:  # tells a restarted node its old number
                continue
            known = self._current(destination, packet.time_s)
            if known and known.repair is not _REPAIRED:
                known.active_s = packet.time_s
            elif not known or lead(sequence, known.sequence) > 0:
                begun.append(self._begin(destination, packet, None, packet.time_s))
        return begun

    def add_request(self, packet: Packet, request: RouteRequest, destination: Address) -> None:
        known = self._current(destination, packet.time_s) if destination in self._latest else None
        if not known and not request.hop_count and not request.unknown_sequence:
            known = self._local_repair(packet, destination)
        if known and known.repair is not _REPAIRED:
            known.repair, known.active_s = _NOT_REPAIRED, packet.time_s

    def _local_repair(self, packet: Packet, destination: Address) -> Break | None:
        """A node that mends a route itself sends no RERR: only its unanswered checks tell."""
        check = self._unanswered.get(packet.source)
        if check is None or packet.time_s - check.time_s > _SAME_EVENT_S:
            return None
        since_s = self._waiting_since_s.get((check.source, check.destination), check.time_s)
        latest = self._latest.get(destination)
        if latest and (latest.reporter, latest.time_s) == (check.source, since_s):
            return None  # the same silence, for which it is looking for a better detour
        return self._begin(destination, check, check.destination, since_s)

    def add_reply(self, packet: Packet, reply: RouteReply) -> None:
        known = self._current(reply.destination, packet.time_s)
        if known is None or known.reply_is_home:
            return
        known.repair, known.active_s = _REPAIRED, packet.time_s
        known.repair_frame, known.repair_s = packet.frame, packet.time_s - known.time_s
        known.sequence = reply.destination_sequence
        known.reply_is_home = packet.destination == reply.originator

    def _current(self, destination: Address, now_s: float) -> Break | None:
        known = self._latest.get(destination)
        if known is None:
            return None
        if known.repair is _REPAIRED:
            limit_s = _SAME_EVENT_S
        else:
            limit_s = _GIVEN_UP_S if known.repair is _NOT_REPAIRED else 2 * SETTLE_S
        if now_s - known.active_s <= limit_s:
            return known
        if now_s - known.active_s > _GIVEN_UP_S:
            del self._latest[destination]
        return None

    def _begin(
        self, destination: Address, packet: Packet, silent: Address | None, time_s: float
    ) -> Break:
        new = Break(destination, packet.source, silent, packet.frame, time_s, packet.time_s)
        if len(self.all) < MAX_BREAKS:
            self.all.append(new)
        else:
            self.overflowed = True
        return self._latest.store(destination, new)
