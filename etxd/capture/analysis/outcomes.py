"""What came of each discovery, and the trouble that shows only across several."""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass

from etxd.capture.analysis import defects
from etxd.capture.analysis.breaks import Break
from etxd.capture.analysis.breaks import Outcome as BreakOutcome
from etxd.capture.analysis.discoveries import SETTLE_S, Discovery, Step
from etxd.capture.analysis.findings import MAX_FRAMES_CITED, Findings, Trouble
from etxd.capture.analysis.floods import Floods, Stop
from etxd.capture.analysis.links import Links
from etxd.capture.analysis.routes import Route, choose, format_path, reasons
from etxd.capture.analysis.traffic import Traffic
from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.names import name
from etxd.protocol.addresses import Address

MAX_KEPT = 10_000
MAX_STEPS_KEPT = 50_000
_FEW_TRIES, _FEW_TRIES_SPAN_S, _MANY_TRIES = 3, 2.0, 5
_SLOW_S = 10.0
_MAX_STOPS_EXPLAINED = 200
_RENEWAL_WITHIN_S = 15.0
_FLAP_WINDOW_S = 60.0
_FLAP_CHANGES, _FLAP_RETURNS = 4, 2
_FLAP_BREAKS = 4


@dataclass(slots=True)
class Outcome:
    discovery: Discovery
    route: Route | None
    rival: Route | None
    changed: bool  # the route is not the one that this pair had before
    followed_by_renewal: bool = False
    relays: dict[Address, Step] | None = None  # if unanswered: each node's last request
    stop: Stop | None = None
    why_no_reply: str = ""

    @property
    def is_routine(self) -> bool:
        """A look for a better route that changed nothing."""
        return self.discovery.renewal and not self.changed


class Outcomes:
    def __init__(self, links: Links, findings: Findings) -> None:
        self._links, self._findings = links, findings
        self.kept: list[Outcome] = []
        self.total = 0
        self._steps_kept = self._failures = 0
        self._latest: Recent[tuple[Address, Address], Outcome] = Recent(2000)
        self._routes: Recent[tuple[Address, Address], deque[Route]] = Recent(2000)

    def add(self, discovery: Discovery) -> None:
        defects.check(discovery, self._links, self._findings)
        ends = discovery.originator, discovery.destination
        route, rival = choose(discovery, self._links)
        outcome = Outcome(discovery, route, rival, bool(route and self._note_route(ends, route)))
        before = self._latest.get(ends)
        if before and discovery.renewal:
            gap_s = discovery.start_s - before.discovery.last_s
            before.followed_by_renewal = gap_s < _RENEWAL_WITHIN_S
        self._latest.store(ends, outcome)
        self.total += 1
        # Routine rounds give way first, so that a long capture keeps its news.
        share = 0.5 if outcome.is_routine else 1
        if len(self.kept) < MAX_KEPT * share:
            self.kept.append(outcome)
            has_failed = not (discovery.first_reply or discovery.renewal) and _kept_trying(
                discovery
            )
            if has_failed and self._failures < _MAX_STOPS_EXPLAINED:
                self._failures += 1
                outcome.relays = {step.sender: step for step in discovery.steps}
        if self._steps_kept + len(discovery.steps) > MAX_STEPS_KEPT * share:
            discovery.steps = []
        self._steps_kept += len(discovery.steps)

    def why(self, outcome: Outcome) -> str:
        """Worked out only for those that are shown, since it searches the links of the time."""
        if outcome.route is None:
            return outcome.why_no_reply
        return reasons(outcome.route, outcome.rival, self._links)

    def _note_route(self, ends: tuple[Address, Address], route: Route) -> bool:
        """Returns whether the route is a change."""
        history = self._routes.store(
            ends, self._routes.get(ends) or deque(maxlen=_FLAP_CHANGES + 1)
        )
        if history and not route.differs_from(history[-1]):
            return False
        history.append(route)
        self._check_flapping(ends, list(history))
        return True

    def _check_flapping(self, ends: tuple[Address, Address], routes: list[Route]) -> None:
        if len(routes) <= _FLAP_CHANGES:
            return
        changes = [route.replies[0] for route in routes[1:]]
        span_s = changes[-1].time_s - changes[0].time_s
        if span_s > _FLAP_WINDOW_S:
            return
        returns = sum(
            any(not route.differs_from(earlier) for earlier in routes[:index])
            for index, route in enumerate(routes)
        )
        if returns >= _FLAP_RETURNS:
            text = (
                f"The route from {name(ends[0])} to {name(ends[1])} changed {len(changes)} times "
                f"in {span_s:.0f} s, last from {format_path(routes[-2].nodes)} to "
                f"{format_path(routes[-1].nodes)}. Look for an unsteady link on those paths."
            )
            self._report_flapping(ends, changes, text)

    def _report_flapping(
        self, ends: tuple[Address, Address], signs: Sequence[Step | Break], text: str
    ) -> None:
        kind, frames = Trouble.FLAPPING_ROUTE, [sign.frame for sign in signs]
        if finding := self._findings.add(kind, ends, signs[0].time_s, frames, text):
            finding.last_s = max(finding.last_s, signs[-1].time_s)

    def finish(self, end_s: float, breaks: list[Break], floods: Floods, traffic: Traffic) -> None:
        self.kept.sort(key=lambda outcome: outcome.discovery.start_s)
        for outcome in self.kept:
            discovery = outcome.discovery
            if discovery.first_reply:
                self._check_slow(discovery)
            elif why := _why_no_reply(outcome, end_s, traffic):
                outcome.why_no_reply = why
            else:
                if outcome.relays is not None:
                    outcome.stop = floods.explain(discovery, outcome.relays)
                    outcome.why_no_reply = outcome.stop.text
                self._report(
                    discovery, f"no reply was captured. {outcome.why_no_reply}", outcome.stop
                )
        self._check_repeated_breaks(breaks)

    def _check_slow(self, discovery: Discovery) -> None:
        duration_s = discovery.duration_s or 0
        if not discovery.renewal and duration_s > _SLOW_S and _kept_trying(discovery):
            self._report(discovery, f"had no reply for {duration_s:.0f} s.", None)

    def _report(self, discovery: Discovery, result: str, stop: Stop | None) -> None:
        ends, tries = (discovery.originator, discovery.destination), discovery.attempts.values()
        text = f"{name(ends[0])} asked {len(tries)} times for {name(ends[1])}, and {result}".strip()
        obstacles = stop.obstacles if stop else ()
        frames = [frame for obstacle in obstacles[:2] for frame in obstacle.frames[:1]]
        frames = [attempt.frame for attempt in tries][: MAX_FRAMES_CITED - len(frames)] + frames
        kind, at = Trouble.UNANSWERED_DISCOVERY, [obstacle.at for obstacle in obstacles]
        finding = self._findings.add(kind, ends, discovery.start_s, frames, text, at=at)
        if finding and stop and (finding.count == 1 or (at and not finding.at)):
            finding.text, finding.at, finding.capture_at = text, at, stop.capture_at
            finding.cause = obstacles[0].kind if obstacles else None

    def _check_repeated_breaks(self, breaks: list[Break]) -> None:
        by_route: defaultdict[tuple[Address, Address], list[Break]] = defaultdict(list)
        for each in breaks:
            if each.outcome is not BreakOutcome.REPAIRED or each.silent is not None:
                continue
            ends = each.reporter, each.destination
            by_route[ends].append(each)
            run = by_route[ends][-_FLAP_BREAKS:]
            if len(run) == _FLAP_BREAKS and each.time_s - run[0].time_s <= _FLAP_WINDOW_S:
                text = (
                    f"{name(ends[0])}'s route to {name(ends[1])} broke and came back {len(run)} "
                    f"times in {each.time_s - run[0].time_s:.0f} s. Look for an unsteady link."
                )
                self._report_flapping(ends, run, text)


def _why_no_reply(outcome: Outcome, end_s: float, traffic: Traffic) -> str:
    """Empty if the discovery has failed."""
    discovery = outcome.discovery
    origin = name(discovery.originator)
    if discovery.renewal:
        return f"The reply was lost or went another way; {origin} keeps the route that it has."
    if outcome.followed_by_renewal:
        return f"A reply went another way: {origin} later renews the route."
    if traffic.gets_through(discovery.originator, discovery.destination, discovery.last_s):
        return f"A reply went another way: {origin}'s data gets through."
    if _kept_trying(discovery) and end_s - discovery.start_s >= SETTLE_S:
        ends, by_s = (discovery.originator, discovery.destination), discovery.start_s + _SLOW_S
        is_mended = traffic.resumes(*ends, discovery.last_s, by_s)
        return f"{origin} gave up, and the data soon found a way." * is_mended
    if end_s - discovery.last_s < SETTLE_S:
        return "The capture ends before a reply was due."
    return f"{origin} soon stopped asking: a reply went another way, or it gave up."


def _kept_trying(discovery: Discovery) -> bool:
    """Replies are unicast and often pass a capture by. Tries that reach no further do tell."""
    tries = list(discovery.attempts.values())
    if len(tries) < _FEW_TRIES or max(each.reach for each in tries[:-1]) < tries[-1].reach:
        return False
    return len(tries) >= _MANY_TRIES or tries[-1].time_s - tries[0].time_s >= _FEW_TRIES_SPAN_S
