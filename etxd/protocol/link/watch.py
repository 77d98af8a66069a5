"""The close watch on links that carry traffic: finds a break or a worsening in under a second.

Both ends of such a link broadcast something a few times a second, which serves all their links at
once. An end that hears nothing sends checks, in a run whose length depends on the link's loss. If
none is answered the link is first suspect, and later broken.
"""

from collections import OrderedDict
from dataclasses import dataclass, field
from math import ceil, inf

from etxd.protocol.addresses import Link
from etxd.protocol.events import Cause, LinkSuspected
from etxd.protocol.link.alarm import LossAlarm
from etxd.protocol.link.neighbours import Neighbour, Neighbours
from etxd.protocol.link.probes import Probes
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import tries_needed
from etxd.protocol.policy import IN_USE_S
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.messages import Check, Notice

# A neighbour's word that it uses the link holds for as long as the use has lasted, within these.
LEASE_RANGE_S = (6.0, 18.0)
LEASE_MARGIN_S = 1.5
SLACK_S = 0.001  # so that a probe which is due goes first
SILENCE_RISK = 0.03  # of starting a run of checks for ordinary losses
MOST_SILENT_PULSES = 8
SUSPICION_RISK = 1e-7  # of a run of ordinary losses looking like a break
DOUBT = 0.8  # the measured delivery may flatter the link by this much
MOST_MISSES = 200
RUN_GAP_S = 0.020
GAPS_IN_TIMEOUT = 5
# A long timeout slows the finding of a break, so its cause is measured more often.
SLOW_TIMEOUT_S, SLOW_CHECK_S = 0.06, 1.0
BREAK_FACTOR = 2  # a link is broken after this many times the misses that made it suspect
SUSPECT_GAPS = 3  # and meanwhile the checks are this much further apart
QUEUE_PATIENCE_S = 2.5
SUSPICION_S = 0.5  # how long a neighbour's word that it gets no answer is believed
VERIFY_CHECKS = 3
WARNING_HEAD_START_S = 0.06  # so that the neighbour knows the new cost before a search arrives
MAX_UNANSWERED = 128  # half of the IDs


@dataclass(slots=True)
class _Watched:
    neighbour: Neighbour
    alarm: LossAlarm
    since: float
    using_until: float = -inf  # this node sends data over the link
    leased_until: float = -inf  # the neighbour believes that
    used_until: float = -inf  # the neighbour sends data over it
    unanswered: OrderedDict[int, float] = field(default_factory=OrderedDict)  # ID: time sent
    next_id: int = 0
    misses: int = 0  # checks sent since the last answer
    run_began_at: float = -inf
    patient: bool = False  # the run is long enough, but its checks may be waiting in a queue
    suspected_at_miss: int = 0
    timer: Timer = IDLE


class Watch:
    def __init__(
        self,
        node: LocalNode,
        outbox: Outbox,
        neighbours: Neighbours,
        unicast: Unicast,
        probes: Probes,
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._neighbours = neighbours
        self._unicast = unicast
        self._probes = probes
        self._watched: dict[Link, _Watched] = {}
        self._pulses: dict[str, Timer] = {}
        self.suspected: Signal[[Link]] = Signal()
        self.cleared: Signal[[Link]] = Signal()
        self.worsened: Signal[[Link]] = Signal()

    def use(self, link: Link) -> None:
        """Data goes over the link: watch it for the next few seconds."""
        node = self._node
        neighbour = self._neighbours.get(link)
        if neighbour and (watched := self._watch(neighbour)):
            watched.using_until = node.now + IN_USE_S
            self._plan(watched)

    def forget(self, link: Link) -> None:
        if watched := self._watched.pop(link, None):
            watched.neighbour.watched = False
            watched.timer.cancel()

    def verify(self, neighbour: Neighbour, span_s: float = RUN_GAP_S) -> None:
        """See whether a link works both ways, where probes alone cannot tell.

        The checks are spread over `span_s`, since a full queue would drop them together.
        """
        node, asked_at = self._node, self._node.now

        def ask() -> None:
            if neighbour.answered_at < asked_at:
                self._outbox.unicast(Check(check_id=0), neighbour.link)

        ask()
        for number in range(1, VERIFY_CHECKS):
            node.after(span_s * number / (VERIFY_CHECKS - 1), ask)

    def users(self) -> list[Link]:
        """The neighbours that send traffic through this node."""
        return [link for link, each in self._watched.items() if self._node.now < each.used_until]

    def is_busy(self, link: Link) -> bool:
        return link in self._watched

    def receive(self, check: Check, neighbour: Neighbour) -> None:
        node = self._node
        if check.reply:
            self._receive_answer(check, neighbour)
            return
        self._outbox.unicast(Check(reply=True, check_id=check.check_id), neighbour.link)
        if check.delivery and node.policy.watch:
            self._neighbours.degrade(neighbour, check.delivery / 255)
            self.worsened(neighbour.link)
        watched = self._watch(neighbour) if check.using else self._watched.get(neighbour.link)
        if watched is None:
            return
        if check.using:
            watched.used_until = node.now + self._lease_s(watched)
            self._plan(watched)
        if check.unanswered and not watched.suspected_at_miss:
            # This end may pick the way back, and must not pick a link that fails the other way.
            neighbour.suspect_until = node.now + SUSPICION_S
            if not watched.misses:
                self._send_check(watched)

    def _watch(self, neighbour: Neighbour) -> _Watched | None:
        if not (self._node.policy.watch and neighbour.up and neighbour.extended):
            return None
        link = neighbour.link
        if link not in self._watched:
            neighbour.watched = True
            self._watched[link] = _Watched(neighbour, LossAlarm(neighbour.delivery), self._node.now)
            if link.interface not in self._pulses:
                self._pulses[link.interface] = self._node.after(
                    self._interval_s / 2, lambda: self._pulse(link.interface)
                )
        return self._watched[link]

    @property
    def _interval_s(self) -> float:
        return self._node.policy.settings.check_interval

    def _lease_s(self, watched: _Watched) -> float:
        node, (least_s, most_s) = self._node, LEASE_RANGE_S
        return min(max(node.now - watched.since, least_s), most_s)

    def _pulse(self, name: str, silent_since: float = -inf) -> None:
        """Broadcast a sign of life, unless a probe or a request has just done so."""
        node = self._node
        if not any(link.interface == name for link in self._watched):
            del self._pulses[name]
            return
        if self._outbox.broadcast_at(name) <= max(silent_since, node.now - self._interval_s):
            self._outbox.broadcast(Notice(), (name,))
        last_at = self._outbox.broadcast_at(name)
        # Even gaps up to the next probe take the fewest pulses, and share the probe's jitter.
        span_s = max(self._probes.due_at(name) - last_at, SLACK_S)
        due = last_at + span_s / ceil(span_s / self._interval_s) + SLACK_S
        self._pulses[name] = node.timers.at(due, lambda: self._pulse(name, last_at))

    def _silent_pulses(self, neighbour: Neighbour) -> int:
        return tries_needed(neighbour.measure.reverse.ratio, SILENCE_RISK, MOST_SILENT_PULSES)

    def _silent_at(self, neighbour: Neighbour) -> float:
        lateness_s = self._neighbours.timeout_s(neighbour)
        return neighbour.heard_at + self._silent_pulses(neighbour) * self._interval_s + lateness_s

    def _next_check_at(self, watched: _Watched) -> float:
        node, neighbour = self._node, watched.neighbour
        due, timeout_s = self._silent_at(neighbour), self._neighbours.timeout_s(neighbour)
        if watched.alarm.needs_more_checks and not self._neighbours.congested:
            due = min(due, neighbour.answered_at + timeout_s)
        elif timeout_s > SLOW_TIMEOUT_S:
            due = min(due, neighbour.answered_at + SLOW_CHECK_S)
        if node.now < watched.using_until:
            due = min(due, watched.leased_until - LEASE_MARGIN_S)
        return due

    def _plan(self, watched: _Watched) -> None:
        """Not at once: the message that set up the route is more urgent."""
        node = self._node
        due = max(self._next_check_at(watched), node.now + RUN_GAP_S)
        if not watched.misses and (not watched.timer.pending or due < watched.timer.due):
            watched.timer.cancel()
            watched.timer = node.timers.at(due, lambda: self._look(watched))

    def _look(self, watched: _Watched) -> None:
        node, neighbour = self._node, watched.neighbour
        leased_until = watched.leased_until  # the neighbour listens for this node until then
        if node.now >= max(watched.using_until, watched.used_until, leased_until):
            self.forget(neighbour.link)
        elif node.now < self._next_check_at(watched):
            self._plan(watched)
        else:
            leased = node.now < max(leased_until, watched.used_until)
            silent = leased and node.now >= self._silent_at(neighbour)
            if silent and self._silent_pulses(neighbour) == 1:
                watched.alarm.note_silence()
            self._send_check(watched)

    def _miss(self, watched: _Watched) -> None:
        """Misses are counted, not timed: a stall of this node's own must not condemn a link."""
        node, neighbour = self._node, watched.neighbour
        if watched.misses >= BREAK_FACTOR * watched.suspected_at_miss > 0:
            neighbour.suspect_until = node.now
            self._neighbours.fail(neighbour, Cause.UNANSWERED)
            return
        delivery = DOUBT * min(neighbour.delivery, watched.alarm.long_run)
        limit = tries_needed(delivery, SUSPICION_RISK, MOST_MISSES)
        # If the neighbour is heard and has no complaint, the checks are more likely in a queue.
        queued = neighbour.suspect_until <= node.now < self._silent_at(neighbour)
        patience_s = QUEUE_PATIENCE_S if queued else 0
        overdue = watched.misses >= limit and node.now >= watched.run_began_at + patience_s
        watched.patient = watched.misses >= limit and not overdue
        newly_suspect = overdue and not watched.suspected_at_miss
        if newly_suspect:
            watched.suspected_at_miss = watched.misses
        self._send_check(watched)
        if newly_suspect:
            neighbour.suspect_until = inf
            node.emit(LinkSuspected(neighbour.link))
            self.suspected(neighbour.link)

    def _send_check(self, watched: _Watched) -> None:
        node, neighbour = self._node, watched.neighbour
        check = Check(
            check_id=watched.next_id,
            unanswered=watched.suspected_at_miss > 0,
            using=node.now < watched.using_until,
        )
        self._outbox.unicast(check, neighbour.link)
        watched.next_id = (check.check_id + 1) % 256
        watched.unanswered[check.check_id] = node.now
        if len(watched.unanswered) > MAX_UNANSWERED:
            watched.unanswered.popitem(last=False)
        wait_s = self._neighbours.timeout_s(neighbour)
        if watched.misses:
            wait_s = max(wait_s / GAPS_IN_TIMEOUT, RUN_GAP_S)
        else:
            watched.run_began_at = node.now
        if watched.suspected_at_miss or (watched.patient and watched.misses):
            wait_s *= SUSPECT_GAPS
        watched.misses += 1
        watched.timer.cancel()
        watched.timer = node.after(wait_s, lambda: self._miss(watched))

    def _receive_answer(self, check: Check, neighbour: Neighbour) -> None:
        node = self._node
        neighbour.answered_at = node.now
        if neighbour.broken:
            neighbour.broken = False
            self._neighbours.review(neighbour)
        watched = self._watched.get(neighbour.link)
        if watched is None or check.check_id not in watched.unanswered:
            return
        lost = 0  # answers keep their order, so an earlier check is lost and not merely late
        while (oldest := watched.unanswered.popitem(last=False))[0] != check.check_id:
            lost += 1
        sent_at = oldest[1]
        self._neighbours.record_round_trip(neighbour.link, sent_at)
        watched.misses = 0
        if sent_at < watched.using_until:
            watched.leased_until = sent_at + self._lease_s(watched)
        neighbour.suspect_until = node.now
        delivery = watched.alarm.record(lost, neighbour.delivery)
        watched.timer.cancel()
        self._plan(watched)
        if watched.suspected_at_miss:
            watched.suspected_at_miss = 0
            self.cleared(neighbour.link)
        if delivery and not self._neighbours.congested:
            self._sound_alarm(watched, delivery)

    def _sound_alarm(self, watched: _Watched, delivery: float) -> None:
        node, link = self._node, watched.neighbour.link
        self._neighbours.degrade(watched.neighbour, delivery)
        answered_id = (watched.next_id - 1) % 256
        self._unicast.send(Check(check_id=answered_id, delivery=round(255 * delivery) or 1), link)
        node.after(WARNING_HEAD_START_S, lambda: self.worsened(link))
