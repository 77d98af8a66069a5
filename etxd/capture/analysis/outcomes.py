"""What came of each discovery, and the trouble that shows only across several."""

from collections import defaultdict, deque
from dataclasses import dataclass

from etxd.capture.analysis import defects
from etxd.capture.analysis.breaks import Break
from etxd.capture.analysis.breaks import Outcome as BreakOutcome
from etxd.capture.analysis.discoveries import SETTLE_S, Discovery
from etxd.capture.analysis.findings import Findings, Trouble
from etxd.capture.analysis.links import Links
from etxd.capture.analysis.routes import Route, choose, dead_ends, format_path
from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.names import name
from etxd.capture.reading.packets import FrameRef
from etxd.protocol.addresses import Address

MAX_KEPT = 10_000
MAX_STEPS_KEPT = 50_000
_FEW_TRIES, _FEW_TRIES_SPAN_S, _MANY_TRIES = 3, 2.0, 5
_SLOW_S = 10.0
_MAX_LINKS_NAMED = 4
_RENEWAL_WITHIN_S = 15.0
_FLAP_WINDOW_S = 60.0
_FLAP_CHANGES, _FLAP_RETURNS = 4, 2
_FLAP_BREAKS = 4


@dataclass(slots=True)
class Outcome:
    discovery: Discovery
    route: Route | None
    why: str
    changed: bool  # the route is not the one that this pair had before
    followed_by_renewal: bool = False

    @property
    def is_routine(self) -> bool:
        """A look for a better route that changed nothing."""
        return self.discovery.renewal and not self.changed


class Outcomes:
    def __init__(self, links: Links, findings: Findings) -> None:
        self._links, self._findings = links, findings
        self.kept: list[Outcome] = []
        self.total = 0
        self._steps_kept = 0
        self._latest: Recent[tuple[Address, Address], Outcome] = Recent(2000)
        self._routes: Recent[tuple[Address, Address], deque[Route]] = Recent(2000)

    def add(self, discovery: Discovery) -> None:
        defects.check(discovery, self._links, self._findings)
        ends = discovery.originator, discovery.destination
        route, why = choose(discovery, self._links)
        outcome = Outcome(discovery, route, why, bool(route and self._note_route(ends, route)))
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
        if self._steps_kept + len(discovery.steps) > MAX_STEPS_KEPT * share:
            discovery.steps = []
        self._steps_kept += len(discovery.steps)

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
        returns = sum(
            any(not route.differs_from(earlier) for earlier in routes[:index])
            for index, route in enumerate(routes)
        )
        if span_s <= _FLAP_WINDOW_S and returns >= _FLAP_RETURNS:
            text = (
                f"The route from {name(ends[0])} to {name(ends[1])} changed {len(changes)} times "
                f"in {span_s:.0f} s, last from {format_path(routes[-2].nodes)} to "
                f"{format_path(routes[-1].nodes)}. Look for an unsteady link on those paths."
            )
            frames = [change.frame for change in changes]
            self._findings.add(Trouble.FLAPPING_ROUTE, ends, changes[0].time_s, frames, text)

    def finish(
        self, end_s: float, breaks: list[Break], last_heard: dict[Address, tuple[float, FrameRef]]
    ) -> None:
        self.kept.sort(key=lambda outcome: outcome.discovery.start_s)
        for outcome in self.kept:
            discovery = outcome.discovery
            if not discovery.first_reply:
                outcome.why = self._why_no_reply(outcome, end_s, last_heard)
            self._check_answered(outcome)
        self._check_repeated_breaks(breaks)

    def _why_no_reply(
        self, outcome: Outcome, end_s: float, last_heard: dict[Address, tuple[float, FrameRef]]
    ) -> str:
        discovery = outcome.discovery
        origin = name(discovery.originator)
        if discovery.renewal:
            return f"The reply was lost or went another way; {origin} keeps the route that it has."
        if outcome.followed_by_renewal:
            return f"A reply went another way: {origin} later renews the route."
        if _kept_trying(discovery):
            return self._what_stood_in_the_way(discovery, last_heard)
        if end_s - discovery.last_s < SETTLE_S:
            return "The capture ends before a reply was due."
        return f"{origin} soon stopped asking: a reply went another way, or it gave up."

    def _what_stood_in_the_way(
        self, discovery: Discovery, last_heard: dict[Address, tuple[float, FrameRef]]
    ) -> str:
        origin, target = discovery.originator, discovery.destination
        heard = last_heard.get(target)
        if heard is None and not self._links.of(target):
            return f"{name(target)} is not heard here: it is down, far away, or no node's address."
        clues = []
        if heard and heard[0] < discovery.start_s:
            clues.append(f"{name(target)} was last heard at {heard[0]:.3f} s (frame {heard[1]}).")
        # From the destination's side, since dead links near the originator may lead elsewhere.
        near_target = dead_ends(self._links, target, origin, discovery.last_s)
        near_origin = dead_ends(self._links, origin, target, discovery.last_s)
        if dead := [link for link in near_target if link in near_origin] or near_target:
            listed = ", ".join(" - ".join(map(name, link.ends)) for link in dead[:_MAX_LINKS_NAMED])
            clues.append(f"Every known path to it crosses a dead or one-way link: {listed}.")
        return " ".join(clues) or f"Capture at {name(target)} to see whether the requests reach it."

    def _check_answered(self, outcome: Outcome) -> None:
        discovery = outcome.discovery
        if discovery.renewal or not _kept_trying(discovery):
            return
        ends = discovery.originator, discovery.destination
        asked = f"{name(ends[0])} asked {len(discovery.attempts)} times for {name(ends[1])}"
        if discovery.duration_s is not None and discovery.duration_s > _SLOW_S:
            text = f"{asked}, and had no reply for {discovery.duration_s:.0f} s."
        elif discovery.duration_s is None and not outcome.followed_by_renewal:
            text = f"{asked}, and no reply was captured. {outcome.why}"
        else:
            return
        frames = [attempt.frame for attempt in discovery.attempts.values()]
        self._findings.add(Trouble.UNANSWERED_DISCOVERY, ends, discovery.start_s, frames, text)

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
                frames = [one.frame for one in run]
                self._findings.add(Trouble.FLAPPING_ROUTE, ends, run[0].time_s, frames, text)


def _kept_trying(discovery: Discovery) -> bool:
    """Replies are unicast and often pass a capture by. Tries that reach no further do tell."""
    tries = list(discovery.attempts.values())
    if len(tries) < _FEW_TRIES or max(each.reach for each in tries[:-1]) < tries[-1].reach:
        return False
    return len(tries) >= _MANY_TRIES or tries[-1].time_s - tries[0].time_s >= _FEW_TRIES_SPAN_S
