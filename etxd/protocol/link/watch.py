"""The watch on links that carry traffic: it alone decides that such a link has failed.

A node listens for the neighbour's probes, and on a heavily used link for its pulses too. When it
misses them it sends checks, in a run whose length depends on the link's loss. If none is answered
the link is suspect. Misses are counted, not timed, so a stall of this node's condemns no link.
"""

from collections import OrderedDict
from dataclasses import dataclass, field
from math import inf, sqrt

from etxd.protocol.addresses import Link
from etxd.protocol.link.alarm import LossAlarm
from etxd.protocol.link.lease import PulseLease
from etxd.protocol.link.measure import JITTER
from etxd.protocol.link.neighbours import Neighbour, Neighbours
from etxd.protocol.link.pulses import Pulses
from etxd.protocol.link.state import LinkNews, LinkState
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import UNIT, tries_needed
from etxd.protocol.policy import IN_USE_S
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.messages import Check

SILENCE_RISK = 0.03  # of starting a run of checks for ordinary losses
MOST_SILENT_PULSES, MOST_SILENT_PROBES = 8, 2
SUSPICION_RISK = 1e-6  # of a run of ordinary losses looking like a break
DOUBT = 0.8  # the measured delivery may flatter the link by this much
# The most checks in a run, and the time between them: on a heavily used link, and on any other.
MOST_MISSES, RUN_GAP_S = 40, 0.020
MOST_LIGHT_MISSES, LIGHT_GAP_S = 8, 0.050
BACKOFF, LONGEST_GAP_S = 2.0, 0.8  # between checks, once a run has failed
QUEUE_PATIENCE_S = 2.5  # a check and its answer may each wait in a full queue
HOLD_S = 12.0  # a suspect neighbour's daemon may only be paused, while its kernel forwards
MOST_RETRIED_MISSES = 3  # where the link layer tries each one seven times
DRIVER_RUNS = (0.3, 4.0)  # a second, and seconds saved up: collisions fail frames too
LOST_FRAME_MEMORY_S = 10.0
WARNING_RISK, MOST_WARNINGS = 0.01, 8  # that all copies of the news of a worsening are lost
MAX_UNANSWERED = 128  # half of the IDs


@dataclass(slots=True)
class _Watched:
    neighbour: Neighbour
    alarm: LossAlarm
    lease: PulseLease
    needed_until: float = -inf  # this node sends data over the link
    unanswered: OrderedDict[int, float] = field(default_factory=OrderedDict)  # ID: time sent
    next_id: int = 0
    answered_at: float = -inf
    misses: int = 0  # checks sent since the last answer
    run_began_at: float = -inf
    heard_in_time: bool = True  # the run began for another reason than silence
    gap_s: float = RUN_GAP_S
    frames_fail: bool = False  # says the driver, during this run: so it is no queue, and no pause
    frame_lost_at: float = -inf  # unless the link has been rated worse for it
    timer: Timer = IDLE


class Watch:
    def __init__(
        self,
        node: LocalNode,
        outbox: Outbox,
        neighbours: Neighbours,
        pulses: Pulses,
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._neighbours = neighbours
        self._pulses = pulses
        self._watched: dict[Link, _Watched] = {}

    def use(self, link: Link, packets: float = 0) -> None:
        """Data goes over the link, so many packets a second: watch it for the next few seconds."""
        neighbour = self._neighbours.get(link)
        if neighbour and (watched := self._watch(neighbour)):
            now = self._node.now
            watched.needed_until = now + IN_USE_S
            watched.lease.note_use(now, packets)
            neighbour.heavy_until = max(neighbour.heavy_until, watched.lease.heavy_until)
            self._plan(watched)

    def driver_reported(self, link: Link) -> None:
        """Data may have been lost. Failures on an idle link are those of checks, and no news.

        On a still mesh a cut is rare, and a light flow can wait for a missing probe.
        """
        node, watched = self._node, self._watched.get(link)
        if not (watched and node.now < watched.needed_until and node.policy.uses.driver_reports):
            return
        if self._neighbours.moving or node.now < watched.lease.heavy_until:
            if node.buckets.allow(("driver", link), node.now, *DRIVER_RUNS):
                self.check_now(link)
            watched.frames_fail = True
        loaded = node.now < watched.neighbour.heavy_until or self._neighbours.queueing_s
        if not loaded and watched.neighbour.measure.is_spared_collisions:
            self._count_lost_frame(watched)

    def warn(self, neighbour: Neighbour) -> None:
        """Tell it that a link in use has worsened: the end that hears a RREQ chooses the path.

        It must know before that RREQ arrives, so there is no time for an ACK.
        """
        if neighbour.watched and self._node.policy.uses.loss_alarm:
            delivery = UNIT / neighbour.usual_etx
            warning = Check(check_id=0, delivery=round(255 * delivery) or 1)
            most = 1 if self._neighbours.is_retried(neighbour) else MOST_WARNINGS
            for _ in range(tries_needed(sqrt(delivery), WARNING_RISK, most)):
                self._outbox.unicast(warning, neighbour.link)

    def check_now(self, link: Link) -> None:
        """Something hints that the link has failed. Only the checks can say so."""
        neighbour = self._neighbours.get(link)
        if neighbour and (watched := self._watch(neighbour)) and not watched.misses:
            self._send_check(watched)

    def suspect(self, neighbour: Neighbour) -> None:
        """The neighbour is stopping, and may be back at once."""
        neighbour.measure.stopped = True
        self.use(neighbour.link)
        self.check_now(neighbour.link)
        if watched := self._watched.get(neighbour.link):
            watched.frames_fail = False
            self._neighbours.change(neighbour, LinkNews.UNANSWERED)

    def forget(self, link: Link) -> None:
        if watched := self._watched.pop(link, None):
            watched.neighbour.watched = False
            watched.timer.cancel()

    def users(self) -> list[Link]:
        """The neighbours that say that they send traffic through this node."""
        now = self._node.now
        return [link for link, each in self._watched.items() if now < each.lease.used_until]

    def probe_heard(self, neighbour: Neighbour) -> None:
        """Its counts show what its probes cannot: that this node's frames no longer arrive."""
        measure, watched = neighbour.measure, self._watched.get(neighbour.link)
        if watched and measure.unheard >= self._silent_beats(measure.forward.ratio, False):
            if not watched.misses:
                self._send_check(watched)
        elif neighbour.state is LinkState.BROKEN and measure.reported:
            self._outbox.unicast(Check(check_id=0), neighbour.link)

    def receive(self, check: Check, neighbour: Neighbour) -> None:
        if check.reply:
            self._receive_answer(check, neighbour)
            return
        self._outbox.unicast(Check(reply=True, check_id=check.check_id), neighbour.link)
        if check.delivery and self._node.policy.uses.loss_alarm:
            self._neighbours.degrade(neighbour, check.delivery / 255, told=True)
        if check.using and (watched := self._watch(neighbour)):
            watched.lease.note_neighbours_use(self._node.now, seldom=check.seldom)
            until = neighbour.heavy_until = watched.lease.used_until
            self._pulses.keep_up(neighbour.link.interface, until, seldom=check.seldom)
            self._plan(watched)
        if (
            check.unanswered
            and neighbour.state is LinkState.UP
            and (watched := self._watch(neighbour))
        ):
            # This end may pick the way back, and must not pick a link that fails the other way.
            self._neighbours.change(neighbour, LinkNews.COMPLAINT)
            self._send_check(watched)  # a run that was waiting for a queue need wait no longer

    def _watch(self, neighbour: Neighbour) -> _Watched | None:
        answers = neighbour.up and neighbour.extended
        if answers and not neighbour.watched and self._node.policy.uses.watch:
            neighbour.watched = True
            alarm = LossAlarm(UNIT / neighbour.usual_etx)
            self._watched[neighbour.link] = _Watched(neighbour, alarm, PulseLease(self._node.now))
        return self._watched.get(neighbour.link)

    def _count_lost_frame(self, watched: _Watched) -> None:
        """A fade hides in the probes' long history, so a second lost frame doubles the cost."""
        now, neighbour = self._node.now, watched.neighbour
        if now < watched.frame_lost_at + LOST_FRAME_MEMORY_S:
            watched.frame_lost_at = -inf
            self._neighbours.degrade(neighbour, UNIT / neighbour.usual_etx / 2)
        else:
            watched.frame_lost_at = now

    def _silent_beats(self, ratio: float, pulsed: bool) -> int:
        most = MOST_SILENT_PULSES if pulsed else MOST_SILENT_PROBES
        return tries_needed(ratio, SILENCE_RISK, most)

    def _silent_at(self, watched: _Watched) -> float:
        now, neighbour = self._node.now, watched.neighbour
        pulsed = watched.lease.is_pulsed(now)
        beat_s = (1 + JITTER) * neighbour.measure.interval_s
        if pulsed:
            beat_s = min(beat_s, self._pulses.interval_s(seldom=watched.lease.is_seldom(now)))
        beats = self._silent_beats(neighbour.measure.reverse.ratio, pulsed)
        lateness_s = self._neighbours.timeout_s(neighbour) if pulsed else 0.0
        return (
            neighbour.heard_at + beats * beat_s + max(lateness_s, RUN_GAP_S + 2 * self._node.lag_s)
        )

    def _next_check_at(self, watched: _Watched) -> float:
        now, neighbour = self._node.now, watched.neighbour
        due = min(self._silent_at(watched), watched.lease.renew_at(now))
        doubtful = watched.lease.is_pulsed(now) and watched.alarm.needs_more_checks
        if doubtful and not neighbour.round_trip.is_congested(now):
            return min(due, watched.answered_at + self._neighbours.timeout_s(neighbour))
        return due

    def _plan(self, watched: _Watched) -> None:
        """Not at once: the message that set up the route is more urgent."""
        if watched.misses:
            return
        due = max(self._next_check_at(watched), self._node.now + RUN_GAP_S)
        if not watched.timer.pending or due < watched.timer.due:
            watched.timer.cancel()
            watched.timer = self._node.timers.at(due, lambda: self._look(watched))

    def _look(self, watched: _Watched) -> None:
        now, neighbour = self._node.now, watched.neighbour
        if now >= watched.needed_until and not watched.lease.is_pulsed(now):
            self.forget(neighbour.link)
        elif now < self._next_check_at(watched):
            self._plan(watched)
        else:
            seldom_silent = self._silent_beats(neighbour.measure.reverse.ratio, True) == 1
            if now >= self._silent_at(watched) and seldom_silent:
                watched.alarm.note_silence()
            self._send_check(watched)
            self._neighbours.review(neighbour)  # probes that are overdue count at once

    def _miss(self, watched: _Watched) -> None:
        now, neighbour = self._node.now, watched.neighbour
        delivery = DOUBT * min(neighbour.delivery, watched.alarm.long_run)
        if neighbour.state is LinkState.SUSPECT:
            needed_until = max(watched.needed_until, watched.run_began_at + IN_USE_S)
            if watched.frames_fail or now >= min(watched.run_began_at + HOLD_S, needed_until):
                self._neighbours.change(neighbour, LinkNews.ABANDONED)
                return
        elif watched.misses < tries_needed(delivery, SUSPICION_RISK, self._most_misses(watched)):
            self._send_check(watched)
            return
        else:
            # If the neighbour is heard and has no complaint, the checks are more likely in a queue.
            heard = neighbour.heard_at > watched.run_began_at
            heard |= watched.heard_in_time and not watched.frames_fail
            queued = heard and neighbour.state is LinkState.UP and now < self._silent_at(watched)
            # Only a heavy flow would hold up this node's probes as well.
            queued &= not neighbour.measure.unheard or now < neighbour.heavy_until
            timeout_s = self._neighbours.timeout_s(neighbour)
            if now >= watched.run_began_at + max(timeout_s, queued * QUEUE_PATIENCE_S):
                self._neighbours.change(neighbour, LinkNews.UNANSWERED)
                if watched.frames_fail:
                    self._send_check(watched)  # the neighbour may hear it, and not know
                    self._neighbours.change(neighbour, LinkNews.ABANDONED)
                    return
        self._send_check(watched, min(BACKOFF * watched.gap_s, LONGEST_GAP_S))

    def _most_misses(self, watched: _Watched) -> int:
        if self._node.now < watched.neighbour.heavy_until and not watched.frames_fail:
            return MOST_MISSES
        retried = self._neighbours.is_retried(watched.neighbour)
        return MOST_RETRIED_MISSES if retried else MOST_LIGHT_MISSES

    def _send_check(self, watched: _Watched, gap_s: float = 0.0) -> None:
        now, neighbour = self._node.now, watched.neighbour
        check = Check(
            check_id=watched.next_id,
            unanswered=neighbour.state is LinkState.SUSPECT,
            using=now < watched.lease.heavy_until,
            seldom=watched.lease.wants_seldom(now) and neighbour.features is not None,
        )
        self._outbox.unicast(check, neighbour.link)
        if check.using:
            self._pulses.keep_up(
                neighbour.link.interface, watched.lease.end(now), seldom=check.seldom
            )
        watched.next_id = (check.check_id + 1) % 256
        watched.unanswered[check.check_id] = now
        if len(watched.unanswered) > MAX_UNANSWERED:
            watched.unanswered.popitem(last=False)
        wait_s = max(RUN_GAP_S if now < neighbour.heavy_until else LIGHT_GAP_S, gap_s)
        if not watched.misses:
            wait_s = self._neighbours.timeout_s(neighbour)
            watched.run_began_at, watched.heard_in_time = now, now < self._silent_at(watched)
            watched.frames_fail = False
        watched.misses, watched.gap_s = watched.misses + 1, wait_s
        watched.timer.cancel()
        watched.timer = self._node.after(wait_s, lambda: self._miss(watched))

    def _receive_answer(self, check: Check, neighbour: Neighbour) -> None:
        now, watched = self._node.now, self._watched.get(neighbour.link)
        if watched is None or check.check_id not in watched.unanswered:
            if watched is None:
                self._neighbours.change(neighbour, LinkNews.ANSWERED)
            return
        lost = 0  # answers keep their order, so an earlier check is lost and not merely late
        while (oldest := watched.unanswered.popitem(last=False))[0] != check.check_id:
            lost += 1
        sent_at = oldest[1]
        self._neighbours.record_round_trip(neighbour.link, sent_at)
        watched.misses, watched.answered_at = 0, now
        watched.lease.note_answer(sent_at)
        self._neighbours.change(neighbour, LinkNews.ANSWERED)
        if self._node.policy.uses.loss_alarm:
            delivery = watched.alarm.record(lost, UNIT / neighbour.usual_etx)
            if delivery and not neighbour.round_trip.has_queued(now):
                self._neighbours.degrade(neighbour, delivery)
        watched.timer.cancel()
        self._plan(watched)
