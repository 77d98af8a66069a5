"""The watch on links that carry data. It sends the checks that feed estimator and detector.

A check is a unicast echo. One is sent now and then as a matter of routine, and a run of them while
the link is in doubt. It also asks the neighbour for pulses, as often as the traffic is worth.
"""

from dataclasses import dataclass, field
from math import inf

from etxd.protocol.addresses import Link
from etxd.protocol.link.detector import CHECK_DOUBT, SUSPECT_DOUBT
from etxd.protocol.link.judges import EtxdJudge
from etxd.protocol.link.neighbour import LinkState, Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.pulses import Pulses
from etxd.protocol.node import LocalNode
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.budget import OVERLOADED, Budget
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import Clock, Extension, Interval, find
from etxd.protocol.wire.messages import Check, Message

ROUTINE_S = 2.0
SELDOM_S = 8.0  # where the radio tells the fate of data, or data has left because of the checks
LEASE_S = 20.0  # for which `using` holds: longer than the budget can put off a routine check
# Between checks: in a run, on a radio that is polled, on a saturated radio, and on a suspect link.
RUN_GAP_S, POLL_GAP_S, BUSY_GAP_S, SUSPECT_GAP_S = 0.025, 0.1, 2.0, 0.8
SLOWING_MISSES = 8  # after so many, a run that may be filling a queue is half as fast
FULL_RATE_PACKETS = 50  # a second. With fewer, pulses are fewer, and a cut costs as many packets
LEAST_BEAT_S = 0.05
EXCHANGE_BYTES = 70  # a check and its answer, of which the neighbour pays a part
MOST_LOST = 3  # in a row, for the estimator: a longer outage is the detector's to judge
MAX_UNANSWERED = 128  # half of the IDs


@dataclass(slots=True)
class _Watched:
    neighbour: Neighbour
    packets: float = 0.0  # a second, in the last two reports
    last_packets: float = 0.0
    is_blamed: bool = False  # the neighbour says that its own checks go unanswered
    sent: dict[int, tuple[float, float]] = field(default_factory=dict)  # ID: time, and beat asked
    missed: int = 0  # of those, counted in the doubt
    sent_at: float = -inf
    next_id: int = 0
    timer: Timer = IDLE


class Watch:
    def __init__(
        self,
        node: LocalNode,
        outbox: Outbox,
        budget: Budget,
        neighbours: Neighbours,
        judge: EtxdJudge,
        pulses: Pulses,
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._budget = budget
        self._neighbours = neighbours
        self._judge = judge
        self._pulses = pulses
        self._watched: dict[Link, _Watched] = {}
        self.acknowledging: set[str] = set()  # radios that tell which frames were acknowledged

    def link_used(self, neighbour: Neighbour, packets: float) -> None:
        """One burst is no heavy use, so a rise counts from its second report."""
        watched = self._watch(neighbour)
        if packets:
            watched.packets, watched.last_packets = min(packets, watched.last_packets), packets
            if not watched.sent and self._beat_s(
                neighbour, watched.packets
            ) < 0.7 * self._agreed_beat_s(neighbour):
                self._send(watched)
        self._plan(watched)

    def check_now(self, link: Link) -> None:
        """Something hints that the link has failed. Only the checks can say so."""
        neighbour = self._neighbours.get(link)
        if neighbour and neighbour.up and not (watched := self._watch(neighbour)).sent:
            self._send(watched)
            self._plan(watched)

    def link_suspected(self, link: Link) -> None:
        """Silence ends by itself. Unanswered checks need an answered one."""
        if (neighbour := self._neighbours.get(link)) and neighbour.doubt.is_of_unicast:
            self._plan(self._watch(neighbour))

    def probe_heard(self, probe: Message, neighbour: Neighbour) -> None:
        """A suspect neighbour that is heard may be back. Better probes may cause a complaint."""
        watched = self._watched.get(neighbour.link)
        if watched is None and neighbour.estimate.complaint is not None:
            self._plan(self._watch(neighbour))
        if (
            watched
            and neighbour.state is LinkState.SUSPECT
            and len(watched.sent) < MAX_UNANSWERED / 2
        ):
            self._send(watched)

    def doubt_changed(self, neighbour: Neighbour) -> None:
        if watched := self._watched.get(neighbour.link):
            self._plan(watched)

    def neighbour_leaves(self, neighbour: Neighbour) -> None:
        """Its daemon is stopping, and may be back at once."""
        neighbour.doubt.checks = SUSPECT_DOUBT
        self._neighbours.review(neighbour)

    def forget(self, link: Link) -> None:
        if watched := self._watched.pop(link, None):
            watched.timer.cancel()

    def receive(self, check: Check, neighbour: Neighbour) -> None:
        if check.reply:
            self._receive_answer(check, neighbour)
            return
        node, clock = self._node, neighbour.clock
        self._outbox.unicast(Check(reply=True, check_id=check.check_id), neighbour.link)
        if (reading := find(check.extensions, Clock)) and clock.least_trip_s < inf:
            clock.note_trip(clock.least_trip_s + clock.note_reading(reading.clock_ms))
        if check.using and neighbour.up:
            neighbour.user_until = node.now + LEASE_S
            if asked := find(check.extensions, Interval):
                self._agree(neighbour, max(asked.interval_ms / 1000 / node.stretch, LEAST_BEAT_S))
                self._plan(self._watch(neighbour))
        if check.unanswered and neighbour.up:  # the direction from here may be the one that fails
            self._watch(neighbour).is_blamed = True
            self.check_now(neighbour.link)

    def _watch(self, neighbour: Neighbour) -> _Watched:
        if neighbour.link not in self._watched:
            self._watched[neighbour.link] = _Watched(neighbour)
        return self._watched[neighbour.link]

    def _beat_s(self, neighbour: Neighbour, packets: float) -> float:
        """Infinite where probes will do, or where the radio's acknowledgements do the job."""
        if not packets or neighbour.link.interface in self.acknowledging:
            return inf
        worth = packets / (FULL_RATE_PACKETS * self._budget.stretch)
        beat_s = self._node.policy.settings.check_interval / min(worth, 1)
        return beat_s if beat_s < neighbour.window.interval_s else inf

    def _agreed_beat_s(self, neighbour: Neighbour) -> float:
        return neighbour.beat_s if self._node.now < neighbour.beat_until else inf

    def _agree(self, neighbour: Neighbour, beat_s: float) -> None:
        """The quicker of the two ends' wishes holds until it is no longer renewed."""
        now = self._node.now
        if beat_s <= 1.2 * neighbour.beat_s or now > neighbour.beat_until - LEASE_S / 2:
            neighbour.beat_s, neighbour.beat_until = beat_s, now + LEASE_S
        self._pulses.start(neighbour.link.interface)

    def _next_check_at(self, watched: _Watched) -> float:
        """Infinite once there is nothing left to watch for."""
        now, neighbour = self._node.now, watched.neighbour
        doubt, estimate, timeout_s = neighbour.doubt, neighbour.estimate, neighbour.clock.timeout_s
        used = now < neighbour.used_until
        if not neighbour.up:
            return inf
        if neighbour.state is LinkState.SUSPECT:  # only an answer clears it
            wait_s = 0.0 if used else min(len(watched.sent) / 4, SELDOM_S)
            return watched.sent_at + max(wait_s, SUSPECT_GAP_S, timeout_s)
        self._judge.update_silence(neighbour)
        earliest = watched.sent_at + self._gap_s(watched)
        idle, unicast = not used and now >= neighbour.beat_until, estimate.unicast
        if idle and unicast and estimate.complaint is not None:  # it may heal
            heals = unicast.may_be_better and not watched.sent
            return earliest if heals else watched.sent_at + SELDOM_S
        measured = neighbour.link.interface in self.acknowledging  # by its data
        worsens = unicast and unicast.may_be_worse and not (measured or idle or watched.sent)
        if watched.missed or doubt.frames >= CHECK_DOUBT or worsens:
            return earliest  # a run of checks
        if watched.sent:  # one is on its way
            return max(watched.sent_at + timeout_s, earliest)
        if idle:
            return inf
        routine_at = self._routine_at(neighbour) if used else neighbour.beat_until
        return max(min(routine_at, self._judge.silent_at(neighbour, CHECK_DOUBT)), earliest)

    def _routine_at(self, neighbour: Neighbour) -> float:
        least_s = SELDOM_S if neighbour.link.interface in self.acknowledging else 0.0
        return neighbour.claimed_at + max(ROUTINE_S * self._budget.stretch, least_s)

    def _gap_s(self, watched: _Watched) -> float:
        """Between two checks of a run, which must not itself fill a queue."""
        neighbour, budget = watched.neighbour, self._budget
        name = neighbour.link.interface
        gap_s = max(
            POLL_GAP_S if name in self.acknowledging else RUN_GAP_S,
            BUSY_GAP_S * self._judge.load(neighbour) ** 2 * neighbour.interface.retries,
            neighbour.clock.timeout_s / 4,
            10 * budget.frame_s(name) * budget.stretch,
        )
        return gap_s * (1 + watched.missed / SLOWING_MISSES * self._may_be_queued(watched))

    def _plan(self, watched: _Watched) -> None:
        due = max(self._next_check_at(watched), self._node.now)
        if due == inf:
            self.forget(watched.neighbour.link)
        else:
            watched.timer = self._node.timers.by(watched.timer, due, lambda: self._look(watched))

    def _look(self, watched: _Watched) -> None:
        self._count_misses(watched)
        if self._node.now >= self._next_check_at(watched):
            self._send(watched)
        self._plan(watched)

    def _count_misses(self, watched: _Watched) -> None:
        """One at a time, so that a stall of this node's condemns no link."""
        neighbour, times = watched.neighbour, list(watched.sent.values())[watched.missed :]
        if times and self._node.now >= times[0][0] + neighbour.clock.timeout_s - 1e-9:
            watched.missed += 1
            load = OVERLOADED * self._may_be_queued(watched)
            neighbour.doubt.checks += self._judge.surprise(
                neighbour, neighbour.estimate.delivery, load
            )
            self._neighbours.review(neighbour)

    def _may_be_queued(self, watched: _Watched) -> bool:
        """If the neighbour is heard and has no complaint, a queue is likelier than a cut."""
        doubt = watched.neighbour.doubt
        return not (doubt.beats or doubt.frames or watched.is_blamed)

    def _send(self, watched: _Watched) -> None:
        node, neighbour = self._node, watched.neighbour
        using = node.now < neighbour.used_until
        beat_s = self._beat_s(neighbour, watched.packets * using)
        extensions: list[Extension] = [Clock(node.clock_ms(node.now))]
        if beat_s < inf:
            extensions.append(Interval(round(1000 * node.stretch * beat_s)))
        check = Check(
            check_id=watched.next_id,
            unanswered=neighbour.doubt.total >= SUSPECT_DOUBT / 2 and watched.missed > 0,
            using=using,
            extensions=tuple(extensions),
        )
        self._outbox.unicast(check, neighbour.link)
        watched.sent[check.check_id], watched.sent_at = (node.now, beat_s), node.now
        watched.next_id = (check.check_id + 1) % 256
        if len(watched.sent) > MAX_UNANSWERED:
            del watched.sent[next(iter(watched.sent))]
            watched.missed = max(watched.missed - 1, 0)

    def _receive_answer(self, check: Check, neighbour: Neighbour) -> None:
        node, watched = self._node, self._watched.get(neighbour.link)
        if watched is None or check.check_id not in watched.sent:
            return
        # Answers keep their order, so an earlier check is lost and not merely late.
        ids, (sent_at, beat_s) = list(watched.sent), watched.sent[check.check_id]
        lost = ids.index(check.check_id)
        watched.sent, watched.missed = {each: watched.sent[each] for each in ids[lost + 1 :]}, 0
        neighbour.clock.note_trip(node.arrived_at - sent_at)
        neighbour.answered_at, neighbour.doubt.checks, neighbour.doubt.frames = node.now, 0.0, 0.0
        lost = min(lost, MOST_LOST) if neighbour.state is LinkState.UP else 0
        counted = neighbour.link.interface in self.acknowledging  # by the driver, with its tries
        weather = self._judge.weather(neighbour)
        changed = not counted and neighbour.estimate.observe_unicast(1, lost, weather)
        watched.is_blamed = False
        if sent_at < neighbour.used_until:
            self._budget.spend(EXCHANGE_BYTES * (node.now >= self._routine_at(neighbour)))
            neighbour.claimed_at = node.now - node.random.uniform(0, ROUTINE_S / 4)
        if beat_s < inf:
            self._agree(neighbour, beat_s)
        self._neighbours.review(neighbour, changed=changed)
        self._plan(watched)
