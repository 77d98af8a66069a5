"""What a flow's two ends go through: errors, refusals, silence, delay and translation."""

from etxd.capture.analysis.data.answers import (
    ECHO_REPLY,
    ECHO_REQUEST,
    SLOW_S,
    Answer,
    Answers,
    Error,
)
from etxd.capture.analysis.data.fates import Fate, Passage
from etxd.capture.analysis.data.flows import Flow, Traffic
from etxd.capture.analysis.data.legs import Spot
from etxd.capture.analysis.diagnosis.spells import (
    LEAST_DURATION_S,
    LEAST_EXCESS,
    ORDINARY_UNSEEN,
    Spell,
    worst_spell,
)
from etxd.capture.analysis.findings import Findings, Trouble
from etxd.capture.analysis.places.addresses import Run
from etxd.capture.analysis.places.vantages import Vantages
from etxd.capture.analysis.routing.ways import Ways
from etxd.capture.reading.names import name
from etxd.capture.reading.packets import ICMP, ICMPV6
from etxd.protocol.addresses import Address
from etxd.protocol.wire.messages import PORT

_ADVICE = {
    Trouble.NO_ROUTE: " It has no route, its next hop does not answer, or a rule says so.",
    Trouble.REJECTED: " A rule or a route there refuses them, or nothing listens.",
    Trouble.SIZE_LIMIT: " Compare its MTU with the other nodes'.",
    Trouble.EXPIRED_TTL: " Their TTL runs out there.",
}
_PINGS = ECHO_REQUEST, ECHO_REPLY
_SLOW_PACKETS_SHARE = 0.5


class Ends:
    def __init__(
        self, traffic: Traffic, answers: Answers, vantages: Vantages, ways: Ways, findings: Findings
    ) -> None:
        self._traffic, self._errors, self._vantages = traffic, answers.errors, vantages
        self._ways, self._findings = ways, findings
        self._used: set[Error] = set()

    def explain(self, spell: Spell, node: Address | None = None, is_cut_off: bool = False) -> bool:
        """Reports the ICMP errors about these packets, if they went on for most of that time.

        With `node`, they must be its own. That a node which is cut off has no route is no news.
        """
        protocols = {each.trail.protocol for each in spell.bad}
        protocols |= {ICMP, ICMPV6} if protocols.intersection(_PINGS) else set()
        for error, runs in self._errors.items():
            lasted_s = sum(max(0, run.overlap_s(spell.first_s, spell.last_s)) for run in runs)
            if (
                error.destination in spell.destinations
                and error.protocol in protocols
                and lasted_s >= (spell.last_s - spell.first_s) / 2
                and (node in (None, error.speaker) or not self._ways.is_node(error.speaker))
                and not (is_cut_off and error.kind is Trouble.NO_ROUTE)
            ):
                at = node or error.speaker
                text = (
                    f'{name(at)} answers {spell.count} {spell.packets()} with ICMP "{error.text}" '
                    f"(frame {runs[-1].last.frame}), {spell.when()}.{_ADVICE.get(error.kind, '')}"
                )
                self._used.add(error)
                spell.report(self._findings, error.kind, (at,), text)
                return True
        return False

    def ask_for(self, node: Address) -> str:
        """The capture that would show whether packets reach this node."""
        who = name(node)
        if self._traffic.fates.may_be_filtered(node):
            return (
                f"The capture at {who} holds only routing messages, so either the link loses all "
                f"data, or that capture was filtered to port {PORT}. One at {who} with no filter "
                "would settle it."
            )
        if node in self._vantages.without_data:
            return f"The capture at {who} was filtered: take one with no filter to follow them."
        return f"Capture at {who} to see how far they get."

    def diagnose(self) -> None:
        """After the losses, whose flows need no second finding."""
        known = self._findings.in_order()
        explained = {frozenset(ends) for finding in known for ends in finding.flows}
        congested = {each.nodes for each in known if each.kind is Trouble.CONGESTED_NODE}
        slow = {frozenset(e) for each in known if each.nodes in congested for e in each.flows}
        for spot, passages in self._traffic.passages.items():
            if len(spot) == 1 and spot not in congested:
                slow |= self._check_holding(spot, passages)
        for ends, flow in self._traffic.flows.items():
            if frozenset(ends) not in explained:
                self._check_answers(flow)
                self._check_resets(flow)
            if frozenset(ends) not in slow:
                self._check_round_trips(flow)
        for error, runs in self._errors.items():
            if error.kind is Trouble.REJECTED and error not in self._used:
                self._report_rejection(error, max(runs, key=lambda run: run.duration_s))
        self._report_translations()

    def _check_holding(self, spot: Spot, passages: list[Passage]) -> set[frozenset[Address]]:
        """Returns the flows that the relay holds for long."""
        spell = worst_spell(passages, lambda p: p.held_in == spot[0], _SLOW_PACKETS_SHARE)
        if spell is None:
            return set()
        waits_s = sorted(each.tally.held_s for each in spell.bad)
        text = (
            f"{name(spot[0])} holds {spell.count} {spell.packets()} for up to {waits_s[-1]:.1f} s "
            f"before it sends them on, {spell.when()}. See `tc -s qdisc` there."
        )
        if finding := spell.report(self._findings, Trouble.DELAY, spot, text):
            finding.is_harmless = waits_s[len(waits_s) // 2] < SLOW_S
        is_slow = finding and not finding.is_harmless
        return {frozenset(each.trail.ends) for each in spell.bad if is_slow}

    def _check_round_trips(self, flow: Flow) -> None:
        if spell := worst_spell(flow.endings, lambda p: p.trail.answer is Answer.LATE):
            text = (
                f"{spell.count} {spell.packets()} wait up to "
                f"{max(each.tally.round_trip_s for each in spell.bad):.1f} s for their answers, "
                f"{spell.when()}. The captures do not show where."
            )
            spell.report(self._findings, Trouble.DELAY, (), text)

    def _check_answers(self, flow: Flow) -> None:
        """Pings and TCP expect answers, and the sender's own capture would hold them."""
        entry = max(flow.hops.values(), key=lambda hop: hop.ttl, default=None)
        node = entry.transmitter if entry else None
        if not isinstance(node, int) or (node != flow.source and self._ways.is_node(flow.source)):
            return
        asked = [
            each
            for each in flow.endings
            if each.trail.answer is not Answer.NOT_DUE and each.last_seen
            if any(
                v.covers(each.tally.first_s, each.tally.first_s) for v in self._vantages.of(node)
            )
        ]
        delivered = [each for each in asked if each.fate is Fate.DELIVERED]
        spell = worst_spell(asked, _is_unanswered, ORDINARY_UNSEEN, LEAST_EXCESS / 2)
        spell = spell or worst_spell(delivered, _is_unanswered)
        if spell is None or self.explain(spell):
            return
        last, hop = spell.bad[-1], spell.bad[-1].last_seen
        kind, at, ask, where = Trouble.UNLOCATED_LOSS, hop[-1:], None, name(hop[-1])
        text = f"{spell.count} of {spell.total} {spell.packets()} get no answer, {spell.when()}. "
        if last.fate is Fate.DELIVERED:
            kind = Trouble.NO_ANSWER
            text += (
                f"They reach {where}. The cause is unknown: {name(flow.destination)} may filter or "
                "ignore them, find them damaged, or have no way back."
            )
        elif self._has_data_from(hop[-1]):
            text += (
                f"They are last seen at {where}. It does not forward them, or sends them out of "
                "another interface: capture there with -i any."
            )
        else:
            text += f"They are last seen on their way to {where}. {self.ask_for(hop[-1])}"
            at, ask = hop, hop[-1]
        spell.report(self._findings, kind, at, text, ask)

    def _has_data_from(self, node: Address) -> bool:
        return any(vantage.has_data for vantage in self._vantages.of(node))

    def _check_resets(self, flow: Flow) -> None:
        """A relay that resets a connection uses the destination's address."""
        spell = Spell([p for p in flow.endings if p.trail.answer is Answer.RESET], lambda _: True)
        if spell.count:
            at = tuple(filter(self._has_data_from, spell.bad[-1].last_seen[-1:]))
            who = name(at[0]) if at else f"{name(flow.destination)}, or a node on the way,"
            text = f"{who} answers {spell.count} {spell.packets()} with a reset, {spell.when()}."
            text += _ADVICE[Trouble.REJECTED]
            if finding := spell.report(self._findings, Trouble.REJECTED, at, text):
                finding.is_harmless = spell.last_s - spell.first_s < LEAST_DURATION_S

    def _report_rejection(self, error: Error, run: Run) -> None:
        """One or two end every traceroute, and many a transfer."""
        text = (
            f"{name(error.speaker)} answers packets from {name(run.last.destination)} to "
            f'{name(error.destination)} with ICMP "{error.text}", from {run.first.time_s:.1f} to '
            f"{run.last.time_s:.1f} s.{_ADVICE[error.kind]}"
        )
        at, frames = (error.speaker,), (run.first.frame, run.last.frame)
        is_brief = run.duration_s < LEAST_DURATION_S
        variant = "brief" * is_brief
        if finding := self._findings.add(
            error.kind, at, run.first.time_s, frames, text, variant, [at]
        ):
            finding.is_harmless, finding.stops_traffic = is_brief, True

    def _report_translations(self) -> None:
        for (node, old, new), passages in self._traffic.translations.items():
            spell, at = Spell(passages, lambda _: True), (node,) if isinstance(node, int) else ()
            text = (
                f"{name(at[0]) if at else 'A relay'} rewrites the address {name(old)} to "
                f"{name(new)} (NAT) in {spell.count} {spell.packets()}, {spell.when()}."
            )
            if finding := spell.report(self._findings, Trouble.TRANSLATION, at, text):
                finding.is_harmless = True


def _is_unanswered(passage: Passage) -> bool:
    return passage.trail.answer is Answer.NONE and passage.fate is not Fate.EXPIRED
