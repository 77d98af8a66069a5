"""Says where data is lost, and why if the captures rule out every other cause."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence

from etxd.capture.analysis.data.answers import Answer
from etxd.capture.analysis.data.fates import Fate, Passage
from etxd.capture.analysis.data.flows import Flow, Traffic
from etxd.capture.analysis.data.legs import Spot
from etxd.capture.analysis.diagnosis.causes import Cause, Causes
from etxd.capture.analysis.diagnosis.ends import Ends
from etxd.capture.analysis.diagnosis.spells import (
    LEAST_DURATION_S,
    NEARLY_ALL,
    Sizes,
    Spell,
    is_lost,
    size_limit,
    worst_spell,
)
from etxd.capture.analysis.findings import Findings, Trouble, some_of
from etxd.capture.analysis.routing.routes import format_path
from etxd.capture.analysis.routing.ways import Ways
from etxd.capture.reading.names import name
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import UNIT
from etxd.protocol.wire.messages import PORT

_LEAST_LOOPING = 3
# Seven tries lose this share on a link that delivers a third of its frames.
_POOR_LINK_LOSS, _POOR_LINK_LEAST_LOST, _POOR_LINK_FOR_S = 0.06, 3, 20.0
_OWN_FAULT_ETX = 7 * UNIT  # a full channel alone takes a usable link to 5 or 6
_LARGER_THAN_A_PROBE = 256
_HEADER_BYTES = 28  # IP and UDP, which `probe_size` leaves out
_UNKNOWN = "The cause is unknown:"


class Losses:
    def __init__(
        self, traffic: Traffic, causes: Causes, ends: Ends, ways: Ways, findings: Findings
    ) -> None:
        self._traffic, self._causes, self._ends = traffic, causes, ends
        self._ways, self._findings = ways, findings

    def diagnose(self) -> None:
        for cycle, passages in self._traffic.loops.items():
            if (spell := Spell(passages)).count >= _LEAST_LOOPING:
                text = (
                    f"{spell.count} {spell.packets()} go round the loop "
                    f"{format_path((*cycle, cycle[0]))}, {spell.when()}. Compare `ip route get "
                    f"{name(min(spell.destinations))}` on those nodes."
                )
                spell.report(self._findings, Trouble.LOOP, cycle, text)
        for spot, passages in self._traffic.passages.items():
            if worst := worst_spell(passages):
                if not _is_answered(worst):
                    (self._diagnose_node if len(spot) == 1 else self._diagnose_link)(spot, worst)
            elif len(spot) == 2 and any(map(is_lost, passages)):
                self._check_poor_link(spot, passages)
        for flow in self._traffic.flows.values():
            self._check_headers(flow)

    def _check_headers(self, flow: Flow) -> None:
        """What the frames say outright. Of a traceroute's packets, some arrive."""
        if spell := worst_spell(flow.endings, lambda p: p.fate is Fate.EXPIRED, NEARLY_ALL, 1):
            at = spell.bad[-1].last_seen[-1:]
            text = (
                f"The TTL of {spell.count} {spell.packets()} runs out at {name(at[0])}, "
                f"{spell.when()}. They are first seen with a TTL of "
                f"{spell.bad[-1].trail.sightings[0][0]}."
            )
            spell.report(self._findings, Trouble.EXPIRED_TTL, at, text)
        if spell := worst_spell(flow.endings, lambda p: p.fate is Fate.MISADDRESSED):
            at, hardware = spell.bad[-1].last_seen, spell.bad[-1].trail.sightings[-1][1].receiver
            text = (
                f"{name(at[0])} sends {spell.count} {spell.packets()} to the hardware address "
                f"{hardware.hex(':')}, from which no frame comes, {spell.when()}. See `ip neigh` "
                "and `ip route` there."
            )
            spell.report(self._findings, Trouble.WRONG_HARDWARE_ADDRESS, at, text)
        if spell := worst_spell(flow.endings, lambda p: isinstance(p.doubled_by, int)):
            at = tuple(node for node in [spell.bad[-1].doubled_by] if isinstance(node, int))
            text = f"{name(at[0])} sends {spell.count} {spell.packets()} twice, {spell.when()}."
            spell.report(self._findings, Trouble.DUPLICATE_PACKETS, at, text)

    def _check_poor_link(self, spot: Spot, passages: list[Passage]) -> None:
        """Retries hide most of a poor link's losses, so fewer count if its probes agree."""
        times_s = [passage.tally.first_s for passage in passages]
        last_s, ends = times_s[-1], (spot[0], spot[1])
        while (first_s := last_s - _POOR_LINK_FOR_S) > times_s[0] - LEAST_DURATION_S:
            spell = Spell(
                passages[bisect_left(times_s, first_s) : bisect_left(times_s, last_s) + 1]
            )
            if (
                spell.count >= max(_POOR_LINK_LEAST_LOST, spell.total * _POOR_LINK_LOSS)
                and all(each.is_sure and each.fate is Fate.ON_LINK for each in spell.bad)
                and spell.last_s - spell.first_s >= 2 * LEAST_DURATION_S
                and (cause := self._causes.poor(*ends, first_s, last_s, _OWN_FAULT_ETX))
            ):
                if self._causes.is_only_way(*spot):
                    self._report_cause(f"after {name(spot[0])}", cause, spell)
                return
            last_s = times_s[max(0, bisect_left(times_s, last_s - _POOR_LINK_FOR_S / 2) - 1)]

    def _report_cause(self, where: str, cause: Cause, spell: Spell) -> None:
        text = (
            f"{spell.count} of {spell.total} {spell.packets()} are lost {where}, {spell.when()}, "
            f"because {cause.text}.{cause.advice}"
        )
        spell.report(self._findings, cause.kind, cause.at, text, cause.capture_at)

    def _diagnose_node(self, spot: Spot, spell: Spell) -> None:
        node, who, meanwhile = spot[0], name(spot[0]), spell.within(self._traffic.passages[spot])
        # A rule on ports or addresses can pass for a size limit, unless one stream shows both.
        own = Spell([each for each in meanwhile if each.trail.stream in spell.streams])
        limit, cause = self._size_limit(spot, spell, own.passages), self._cause_ahead(node, spell)
        left = own.total - own.count
        leave = {0: "none leaves", 1: "one leaves"}.get(left, f"{left} leave")
        entered = own.total if left else max(own.total, self._never_left(node, own))
        facts = f"{entered} {own.packets()} enter it and {leave}, {own.when()}"
        if self._ends.explain(spell, node, is_cut_off=cause is not None):
            return
        if limit[1]:
            kind = Trouble.SIZE_LIMIT
            text = (
                f"{who} forwards packets of {limit[1]} bytes, and not those of {limit[0]} or more: "
                f"{facts}. Look there for a low MTU, or a rule on length."
            )
        elif cause:
            self._report_cause(f"at {who}", cause, spell)
            return
        elif frame := self._ways.lack(node, spell.destinations, spell.first_s, spell.last_s):
            kind = Trouble.NO_ROUTE
            text = f"{who} has no route: {facts}. It says so in frame {frame}."
        elif own.share >= NEARLY_ALL:
            kind, verb = Trouble.NOT_FORWARDING, "does" if own.bad[0].is_sure else "probably does"
            text = f"{who} {verb} not forward: {facts}. "
            text += "It forwards other packets. " * (len(meanwhile) > len(own.passages))
            text += (
                f"{_UNKNOWN} a firewall, forwarding turned off, rp_filter, an MTU, and a route "
                "that discards them or leads elsewhere would all look like this."
            )
        elif (held := Spell(own.passages, lambda p: p.held_in == node)).count > left / 2:
            kind, longest_s = Trouble.CONGESTED_NODE, max(each.tally.held_s for each in held.bad)
            text = (
                f"{who} holds packets for up to {longest_s:.1f} s, and drops {own.share:.0%}: "
                f"{facts}. See `tc -s qdisc` there."
            )
        else:
            kind = Trouble.DROPPING_NODE
            text = (
                f"{who} drops {own.share:.0%} of what it should forward: {facts}. {_UNKNOWN} a "
                "rate limit, a firewall, a qdisc and a second way out would all look like this."
            )
        spell.report(self._findings, kind, spot, text)

    def _size_limit(self, spot: Spot, spell: Spell, meanwhile: Sequence[Passage]) -> Sizes:
        """By the packets of that time, or else by the same streams' whole history."""
        ever = [each for each in self._traffic.passages[spot] if each.trail.stream in spell.streams]
        then, before = size_limit(meanwhile), size_limit(ever)
        return before if before[1] and then[0] and not then[1] else then

    def _never_left(self, node: Address, spell: Spell) -> int:
        """Packets of flows that the node forwards none of, the capture's very last included."""
        flows = (self._traffic.flows[ends] for ends in {each.trail.ends for each in spell.bad})
        return sum(flow.entered[node] for flow in flows if not flow.left[node])

    def _cause_ahead(self, node: Address, spell: Spell) -> Cause | None:
        """A node drops what it cannot send to its next hop."""
        onward: Counter[Address] = Counter()
        for ends in {passage.trail.ends for passage in spell.bad}:
            for (sender, receiver), hop in self._traffic.flows[ends].hops.items():
                is_in_use = hop.first_s <= spell.last_s and hop.last_s >= spell.first_s - 5
                if sender == node and isinstance(receiver, int) and is_in_use:
                    onward[receiver] += hop.packets
        cause = self._cause(node, onward.most_common(1)[0][0], spell) if onward else None
        # The node's own filter or qdisc may be what takes the checks, too.
        return None if cause and cause.kind is Trouble.UNEXPLAINED_LOSS else cause

    def _cause(self, node: Address, other: Address, spell: Spell) -> Cause | None:
        cause = self._causes.during(node, other, spell.first_s, spell.last_s)
        if not cause or cause.kind is not Trouble.DEAD_LINK:
            return cause
        # Retries get data through where no probe passes.
        if self._traffic.last_crossed_s(node, other) < spell.last_s - LEAST_DURATION_S / 2:
            return cause
        text = f"the link {name(node)} - {name(other)} passes some data, and next to no probes"
        return cause._replace(kind=Trouble.LOSSY_LINK, text=text)

    def _diagnose_link(self, spot: Spot, spell: Spell) -> None:
        (sender, receiver), link = spot, format_path(spot)
        facts = f"{spell.count} of {spell.total} {spell.packets()}"
        fate = Counter(passage.fate for passage in spell.bad).most_common(1)[0][0]
        protocols = {passage.trail.protocol for passage in spell.bad}
        alike = (p for p in self._traffic.passages[spot] if p.trail.protocol in protocols)
        lost, passed = self._size_limit(spot, spell, spell.within(alike))
        cause, ask = self._cause(sender, receiver, spell), None
        if cause and cause.kind is Trouble.LOSSY_LINK and (passed or fate is Fate.LOST_OR_FILTERED):
            cause = None  # a poor link would let some through, and of every size
        if cause and cause.kind is not Trouble.UNEXPLAINED_LOSS:
            self._report_cause(f"after {name(sender)}", cause, spell)
            return
        if fate is not Fate.ON_LINK and self._ends.explain(spell):
            return
        fits = f"probe_size = {max(each.tally.largest for each in spell.bad) - _HEADER_BYTES}"
        if fate in (Fate.BEYOND, Fate.LOST_OR_FILTERED):
            kind, ask = Trouble.UNLOCATED_LOSS, receiver
            text = f"{facts} are sent on the link {link} and "
            text += f"{'never arrive' if fate is Fate.BEYOND else 'are not seen again'}, "
            text += f"{spell.when()}. "
            text += f"Only those of {lost} bytes or more are lost. " * bool(passed)
            text += self._filters(spell, receiver) * (fate is Fate.LOST_OR_FILTERED)
            text += self._ends.ask_for(receiver)
        elif passed:
            kind = Trouble.SIZE_LIMIT
            text = (
                f"Packets of {lost} bytes or more are lost on the link {link}, while those of "
                f"{passed} bytes pass: {facts}, {spell.when()}. Check the link's MTU, or set "
                f"{fits} so that routes avoid such links."
            )
        elif fate is Fate.LINK_OR_NODE:
            kind, ask = Trouble.UNLOCATED_LOSS, receiver
            text = (
                f"{facts} are last seen on their way from {name(sender)} to {name(receiver)}, "
                f"{spell.when()}. Capture at {name(receiver)} to see if they arrive."
            )
        elif spell.share >= NEARLY_ALL:
            kind = Trouble.UNEXPLAINED_LOSS
            is_selective = not all(map(is_lost, spell.within(self._traffic.passages[spot])))
            text = (
                f"{facts} are lost on the link {link}, {spell.when()}, though "
                f"{'other packets' if is_selective else 'its probes'} pass. {_UNKNOWN} the link "
                f"may filter them{', or fail for unicast frames' * (not is_selective)}"
            )
            if lost > _LARGER_THAN_A_PROBE:
                text += f", or be unable to carry {lost} bytes. Check its MTU, or set {fits}"
            text += "."
        else:
            kind = Trouble.LOSSY_LINK
            text = (
                f"The link {link} loses {spell.share:.0%} of the data: {facts}, {spell.when()}. On "
                "radio, look for a weak signal, interference or a full channel."
            )
        spell.report(self._findings, kind, spot, text, ask)

    def _filters(self, spell: Spell, receiver: Address) -> str:
        fates = self._traffic.fates
        ends = {end for each in spell.destinations for end in fates.exits(each)}
        return (
            f"The capture at {some_of(sorted(filter(fates.may_be_filtered, ends)))} holds only "
            f"routing messages: unless it was filtered to port {PORT}, none of them arrives. "
        ) * (not fates.may_be_filtered(receiver))


def _is_answered(spell: Spell) -> bool:
    """Next to none is seen to go on, but they are acknowledged or refused at once."""
    answered = Spell(spell.bad, lambda passage: passage.trail.answer in (Answer.CAME, Answer.RESET))
    return spell.share >= NEARLY_ALL and answered.share > 0.5
