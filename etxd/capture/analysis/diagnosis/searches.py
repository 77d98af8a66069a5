"""Discoveries that failed: where their requests stopped, and what stopped them."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from etxd.capture.analysis.data.flows import Traffic
from etxd.capture.analysis.diagnosis.causes import Cause, Causes
from etxd.capture.analysis.findings import MAX_FRAMES_CITED, Findings, Trouble, some_of
from etxd.capture.analysis.links.table import Links
from etxd.capture.analysis.places.vantages import Vantages
from etxd.capture.analysis.routing.discoveries import SETTLE_S, Discovery, Step
from etxd.capture.analysis.routing.outcomes import Outcome
from etxd.capture.reading.names import name
from etxd.protocol.addresses import Address, is_anycast

_MAX_NODES_SEARCHED = 2000
_MAX_CAUSES_NAMED = 3
_SLOW_S = 10.0

_Block = Callable[[Address, Address], Cause | None]


class Stop(NamedTuple):
    nodes: tuple[Address, ...]  # the last that the requests are known to reach
    text: str
    causes: tuple[Cause, ...] = ()
    capture_at: Address | None = None  # where one more capture would settle it


class Searches:
    def __init__(self, links: Links, vantages: Vantages, causes: Causes) -> None:
        self._links, self._vantages, self._causes = links, vantages, causes

    def diagnose(
        self, outcomes: list[Outcome], end_s: float, traffic: Traffic, findings: Findings
    ) -> None:
        for outcome in outcomes:
            discovery = outcome.discovery
            if discovery.first_reply:
                waited_s = discovery.duration_s or 0
                if not discovery.renewal and waited_s > _SLOW_S and discovery.kept_trying:
                    _report(findings, discovery, f"had no reply for {waited_s:.0f} s.", None)
            elif why := _why_no_reply(outcome, end_s, traffic):
                outcome.why_no_reply = why
            else:
                stop = None if outcome.relays is None else self._explain(discovery, outcome.relays)
                if stop:
                    outcome.stopped_at, outcome.why_no_reply = stop.nodes, stop.text
                _report(findings, discovery, f"no reply was captured. {outcome.why_no_reply}", stop)

    def _explain(self, discovery: Discovery, relays: dict[Address, Step]) -> Stop:
        """`relays` holds the last request that each node was seen to send."""
        target, first_s, last_s = discovery.destination, discovery.start_s, discovery.last_s
        if is_anycast(target):
            return Stop((), "That address stands for the owners of one prefix, such as gateways.")
        start = [discovery.originator, *relays]

        def broken(node: Address, other: Address) -> Cause | None:
            cause = self._causes.between(node, other, last_s)
            return cause and weak(node, other)

        def weak(node: Address, other: Address) -> Cause | None:
            return self._causes.during(node, other, first_s, last_s)

        # Requests may cross a link that is too poor, or too one-sided, for the route back.
        for nodes, block in ((start, broken), (start[:1], broken), (start[:1], weak)):
            reached, barrier = self._spread([n for n in nodes if n != target], block)
            if target not in reached:
                beyond, _ = self._spread([target], lambda *_: None, avoid=reached)
                if on_the_way := {ends: it for ends, it in barrier.items() if ends[1] in beyond}:
                    return self._blocked(on_the_way)
                return self._out_of_sight(discovery, relays, reached, barrier)
        return self._unanswered(discovery, relays, self._spread(start, broken)[0])

    def _spread(
        self, start: Iterable[Address], block: _Block, avoid: Iterable[Address] = ()
    ) -> tuple[dict[Address, Address | None], dict[tuple[Address, Address], Cause]]:
        """Each node that can be reached, with the one before it; and the links that lead out."""
        reached: dict[Address, Address | None] = dict.fromkeys(start)
        barrier, waiting, avoided = {}, deque(reached), set(avoid)
        while waiting and len(reached) < _MAX_NODES_SEARCHED:
            node = waiting.popleft()
            for other in (*self._links.of(node), *self._causes.strangers.get(node, ())):
                if other in reached or other in avoided:
                    continue
                if cause := block(node, other):
                    barrier[node, other] = cause
                else:
                    reached[other] = node
                    waiting.append(other)
        return reached, {ends: it for ends, it in barrier.items() if ends[1] not in reached}

    def _blocked(self, barrier: dict[tuple[Address, Address], Cause]) -> Stop:
        nodes = sorted({near for near, _ in barrier})
        causes = list({cause.at: cause for cause in barrier.values()}.values())
        reasons = [cause.text for cause in causes[:_MAX_CAUSES_NAMED]]
        if more := len(causes) - len(reasons):
            reasons.append(f"so on for {more} more")
        text = f"The requests stop at {some_of(nodes)}, because {', and '.join(reasons)}."
        return Stop(tuple(nodes), text, tuple(causes), causes[0].capture_at)

    def _out_of_sight(
        self,
        discovery: Discovery,
        relays: dict[Address, Step],
        reached: dict[Address, Address | None],
        barrier: dict[tuple[Address, Address], Cause],
    ) -> Stop:
        """No link that the captures know leads to the destination."""
        target, heard = discovery.destination, self._vantages.last_heard
        hops = max((step.hop_count for step in relays.values()), default=0)
        furthest = tuple(sorted(n for n, step in relays.items() if step.hop_count == hops))
        # The mesh is all in sight if each node reached has said who its neighbours are.
        is_whole = all(
            any(v.voices[node].probes for v in self._vantages.hearing(node))
            or self._vantages.of(node)
            for node in reached
        )
        if is_whole and barrier:
            return self._blocked(barrier)
        seen = f"The requests were last seen leaving {some_of(furthest)}. " * bool(furthest)
        if target in heard and heard[target][0] < discovery.start_s:
            time_s, frame = heard[target]
            seen += f"{name(target)} was last heard at {time_s:.3f} s (frame {frame}). "
        if is_whole:
            what = "out of their range" if target in heard else "down, out of range, or no node"
            text = (
                f"The requests can reach only {some_of(sorted(reached))}, and {name(target)} is "
                f"{what}."
            )
            return Stop(furthest, text)
        if self._is_captured(target, discovery):
            unheard = [node for node in reached if node not in heard] or list(furthest)
            text = f"{seen}They do not reach {name(target)}."
            return self._asking(Stop(furthest, text), unheard, "to see where they go", discovery)
        return self._asking(
            Stop(furthest, seen.strip()), [target], "to see if they reach it", discovery
        )

    def _unanswered(
        self,
        discovery: Discovery,
        relays: dict[Address, Step],
        reached: dict[Address, Address | None],
    ) -> Stop:
        """Links that may work lead all the way."""
        target = after = discovery.destination
        while (last := reached.get(after)) is not None and reached.get(last) is not None:
            after = last
        last = discovery.originator if last is None else last
        if last in relays and relays[last].ttl <= 1:
            return Stop((last,), f"The requests stop at {name(last)}, where their TTL runs out.")
        hearers = [
            v
            for v in self._vantages.hearing(after)
            if v.voices[after].last.time_s >= discovery.last_s - 2
        ]
        if after == target:
            text = f"The requests leave {name(last)}, a neighbour of {name(target)}."
            if self._is_captured(target, discovery):
                return Stop((target,), f"{text} {name(target)} does not answer: see its log.")
            return self._asking(Stop((last,), text), [target], "to see if it answers", discovery)
        if hearers:
            text = f"The requests stop at {name(last)}: {name(after)} does not pass them on."
            return Stop((last,), text)
        text = f"The requests were last seen leaving {name(last)}."
        return self._asking(Stop((last,), text), [target], "to see if they reach it", discovery)

    def _asking(self, stop: Stop, nodes: list[Address], why: str, discovery: Discovery) -> Stop:
        node = next((node for node in nodes if not self._is_captured(node, discovery)), None)
        if node is None:
            return stop
        text = f"{stop.text} Capture at {name(node)} {why}.".strip()
        return stop._replace(text=text, capture_at=node)

    def _is_captured(self, node: Address, discovery: Discovery) -> bool:
        spans = (vantage.span for vantage in self._vantages.of(node))
        return any(first <= discovery.last_s and discovery.start_s <= last for first, last in spans)


def _report(findings: Findings, discovery: Discovery, result: str, stop: Stop | None) -> None:
    ends, tries = (discovery.originator, discovery.destination), discovery.attempts.values()
    text = f"{name(ends[0])} asked {len(tries)} times for {name(ends[1])}, and {result}".strip()
    causes = stop.causes if stop else ()
    frames = [frame for cause in causes[:2] for frame in cause.frames[:1]]
    frames = [attempt.frame for attempt in tries][: MAX_FRAMES_CITED - len(frames)] + frames
    kind, at = Trouble.UNANSWERED_DISCOVERY, [cause.at for cause in causes]
    finding = findings.add(kind, ends, discovery.start_s, frames, text, at=at)
    if finding and stop and (finding.count == 1 or (at and not finding.at)):
        finding.text, finding.at, finding.capture_at = text, at, stop.capture_at
        finding.cause = causes[0].kind if causes else None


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
    if discovery.kept_trying and end_s - discovery.start_s >= SETTLE_S:
        ends, by_s = (discovery.originator, discovery.destination), discovery.start_s + _SLOW_S
        is_mended = traffic.resumes(*ends, discovery.last_s, by_s)
        return f"{origin} gave up, and the data soon found a way." * is_mended
    if end_s - discovery.last_s < SETTLE_S:
        return "The capture ends before a reply was due."
    return f"{origin} soon stopped asking: a reply went another way, or it gave up."
