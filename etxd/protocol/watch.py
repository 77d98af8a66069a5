"""The close watch on links that carry traffic: finds a break or a worsening in under a second.

A check goes out a few times a second. One that is not answered is followed by a quick run, whose
length depends on the link's loss. If all are lost, the link is first suspect and later broken.
"""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import dataclass, field
from math import ceil, log, sqrt
from typing import TYPE_CHECKING

from etxd.protocol.addresses import Link
from etxd.protocol.delivery import tries_needed
from etxd.protocol.events import Cause, LinkSuspected
from etxd.protocol.messages import Check
from etxd.protocol.neighbours import Neighbour
from etxd.protocol.numbers import UNIT
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.upkeep import IN_USE_S

if TYPE_CHECKING:
    from etxd.protocol.node import Node

SUSPICION_RISK = 1e-7  # of a run of ordinary losses looking like a break
DOUBT = 0.8  # the measured delivery may flatter the link by this much
MOST_MISSES = 200
RUN_GAP_S = 0.020
BREAK_FACTOR = 4  # a link is broken after this many times the silence that made it suspect
SUSPICION_S = 0.5  # how long a neighbour's word that it gets no answer is believed
VERIFY_CHECKS = 3
WARNING_HEAD_START_S = 0.06  # so that the neighbour knows the new cost before a search arrives
MAX_UNANSWERED = 128  # half of the IDs

# Page's cumulative sum test, between the expected delivery and this share of it.
WORSE_SHARE = 0.45
ALARM_EVIDENCE = 12.0
BEST_DELIVERY = 0.95
MEMORY_CHECKS = 200


@dataclass(slots=True)
class LossAlarm:
    """Tells from the fate of checks that a link has got clearly worse."""

    long_run: float
    evidence: float = 0.0
    answered: int = 0  # since the evidence was last zero
    lost: int = 0

    def record(self, lost: int, probed_delivery: float) -> float | None:
        """Count one answer after `lost` misses. Return the new delivery if the alarm sounds."""
        expected = min(probed_delivery, self.long_run, BEST_DELIVERY)
        worse = WORSE_SHARE * expected
        # A full queue drops a whole run together, so one run must not be enough.
        counted = min(lost, ceil(2.8 / expected))
        self.evidence += counted * log((1 - worse) / (1 - expected)) + log(WORSE_SHARE)
        self.long_run += (1 - (counted + 1) * self.long_run) / MEMORY_CHECKS
        self.long_run = max(self.long_run, 1 / MOST_MISSES)
        self.answered, self.lost = self.answered + 1, self.lost + counted
        if 0 < self.evidence < ALARM_EVIDENCE:
            return None
        delivery = self.answered / (self.answered + self.lost) if self.evidence > 0 else None
        self.long_run = delivery or self.long_run
        self.evidence, self.answered, self.lost = 0.0, 0, 0
        return delivery


@dataclass(slots=True)
class _Watched:
    neighbour: Neighbour
    alarm: LossAlarm
    until: float = 0.0
    unanswered: OrderedDict[int, float] = field(default_factory=OrderedDict)  # ID: time sent
    next_id: int = 0
    misses: int = 0  # checks sent since the last answer
    suspected_at_miss: int = 0
    timer: Timer = IDLE


class Watch:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._watched: dict[Link, _Watched] = {}

    def use(self, link: Link) -> None:
        """Watch the link for the next few seconds."""
        node = self._node
        neighbour = node.neighbours.get(link)
        if not node.rules.tuned or neighbour is None or not (neighbour.up and neighbour.extended):
            return
        watched = self._watched.get(link)
        if watched is None:
            watched = self._watched[link] = _Watched(neighbour, LossAlarm(neighbour.delivery))
            self._check_in(watched, node.random.uniform(0.2, 1) * self._interval_s(neighbour))
        watched.until = node.now + IN_USE_S * node.rules.scale

    def forget(self, link: Link) -> None:
        if watched := self._watched.pop(link, None):
            watched.timer.cancel()

    def verify(self, neighbour: Neighbour) -> None:
        """A broken link has carried a probe: see whether it works both ways."""
        for _ in range(VERIFY_CHECKS):
            self._node.outbox.unicast(Check(check_id=0), neighbour.link)

    def checkers(self) -> list[Link]:
        """The neighbours that send traffic through this node."""
        return [each.link for each in self._node.neighbours if self._checks_us(each)]

    def is_busy(self, link: Link) -> bool:
        neighbour = self._node.neighbours.get(link)
        return neighbour is not None and (link in self._watched or self._checks_us(neighbour))

    def receive(self, check: Check, neighbour: Neighbour) -> None:
        node = self._node
        if check.reply:
            self._receive_answer(check, neighbour)
            return
        node.outbox.unicast(Check(reply=True, check_id=check.check_id), neighbour.link)
        if not node.rules.tuned:
            return
        neighbour.checked_us_at = node.now
        if check.delivery:
            node.neighbours.degrade(neighbour, check.delivery / 255)
            node.upkeep.link_worsened(neighbour.link)
        watched = self._watched.get(neighbour.link)
        if not (watched and watched.suspected_at_miss):
            # This end picks the way back, so it must not pick a link that fails the other way.
            neighbour.suspect_until = node.now + check.unanswered * SUSPICION_S * node.rules.scale

    def _checks_us(self, neighbour: Neighbour) -> bool:
        node = self._node
        return neighbour.up and node.now < neighbour.checked_us_at + IN_USE_S * node.rules.scale

    def _interval_s(self, neighbour: Neighbour) -> float:
        """On a lossy link each answer takes several checks, so there are fewer rounds."""
        rules = self._node.rules
        return rules.settings.check_interval * rules.scale * sqrt(neighbour.etx / UNIT)

    def _check_in(self, watched: _Watched, delay_s: float) -> None:
        watched.timer.cancel()
        watched.timer = self._node.after(delay_s, lambda: self._check(watched))

    def _check(self, watched: _Watched) -> None:
        """Misses are counted, not timed: a stall of this node's own must not condemn a link."""
        node, neighbour = self._node, watched.neighbour
        if node.now >= watched.until and not watched.misses:
            self.forget(neighbour.link)
            return
        if watched.misses >= BREAK_FACTOR * watched.suspected_at_miss > 0:
            neighbour.suspect_until = node.now
            node.neighbours.fail(neighbour, Cause.UNANSWERED)
            return
        delivery = DOUBT * min(neighbour.delivery, watched.alarm.long_run)
        limit = tries_needed(delivery, SUSPICION_RISK, MOST_MISSES)
        newly_suspect = watched.misses >= limit and not watched.suspected_at_miss
        if newly_suspect:
            watched.suspected_at_miss = watched.misses
        self._send_check(watched)
        if newly_suspect:
            neighbour.suspect_until = float("inf")
            node.emit(LinkSuspected(neighbour.link))
            node.upkeep.link_suspected(neighbour.link)

    def _send_check(self, watched: _Watched) -> None:
        node, neighbour = self._node, watched.neighbour
        check_id, watched.next_id = watched.next_id, (watched.next_id + 1) % 256
        watched.unanswered[check_id] = node.now
        if len(watched.unanswered) > MAX_UNANSWERED:
            watched.unanswered.popitem(last=False)
        check = Check(check_id=check_id, unanswered=watched.suspected_at_miss > 0)
        node.outbox.unicast(check, neighbour.link)
        wait_s = node.neighbours.timeout_s(neighbour)
        if watched.misses:
            wait_s = max(wait_s / 2, RUN_GAP_S * node.rules.scale)
        watched.misses += 1
        self._check_in(watched, wait_s)

    def _receive_answer(self, check: Check, neighbour: Neighbour) -> None:
        node = self._node
        if neighbour.broken:
            neighbour.broken = False
            node.neighbours.review(neighbour)
        watched = self._watched.get(neighbour.link)
        if watched is None or check.check_id not in watched.unanswered:
            return
        lost = 0  # answers keep their order, so an earlier check is lost and not merely late
        while (oldest := watched.unanswered.popitem(last=False))[0] != check.check_id:
            lost += 1
        neighbour.round_trip.record(node.now - oldest[1])
        watched.misses = 0
        self._check_in(watched, self._interval_s(neighbour))
        if watched.suspected_at_miss:
            watched.suspected_at_miss, neighbour.suspect_until = 0, node.now
            node.upkeep.link_cleared(neighbour.link)
        if delivery := watched.alarm.record(lost, neighbour.delivery):
            self._sound_alarm(neighbour, delivery)

    def _sound_alarm(self, neighbour: Neighbour, delivery: float) -> None:
        node = self._node
        node.neighbours.degrade(neighbour, delivery)
        watched = self._watched.get(neighbour.link)
        if watched is None:
            return
        warning = Check(
            check_id=(watched.next_id - 1) % 256, delivery=max(round(255 * delivery), 1)
        )
        node.outbox.deliver(warning, neighbour.link)
        delay_s = WARNING_HEAD_START_S * node.rules.scale
        node.after(delay_s, lambda: node.upkeep.link_worsened(neighbour.link))
