"""What came of each discovery, and the routes that flap."""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass

from etxd.capture.analysis.findings import Findings, Trouble
from etxd.capture.analysis.links.table import Links
from etxd.capture.analysis.routing.breaks import Break, Repair
from etxd.capture.analysis.routing.discoveries import Discovery, Step
from etxd.capture.analysis.routing.routes import Route, choose, format_path
from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.names import name
from etxd.protocol.addresses import Address

MAX_KEPT = 10_000
MAX_STEPS_KEPT = 50_000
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
    stopped_at: tuple[Address, ...] | None = None  # the last nodes that its requests reached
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
            has_failed = not (discovery.first_reply or discovery.renewal) and discovery.kept_trying
            if has_failed and self._failures < _MAX_STOPS_EXPLAINED:
                self._failures += 1
                outcome.relays = {step.sender: step for step in discovery.steps}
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

    def finish(self, breaks: list[Break]) -> None:
        self.kept.sort(key=lambda outcome: outcome.discovery.start_s)
        by_route: defaultdict[tuple[Address, Address], list[Break]] = defaultdict(list)
        for each in breaks:
            if each.repair is not Repair.REPAIRED or each.silent is not None:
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
