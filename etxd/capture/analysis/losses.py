"""Tells a fault from a mesh's ordinary losses, and names its likely cause.

A spot has a fault if it loses a large share of some packets, all of them or one flow's or the
largest, for longer than a repair takes.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from etxd.capture.analysis.findings import Findings, Trouble, some_of
from etxd.capture.analysis.flows import Fate, Flow, Spot, Trial, count_lost, lost_share
from etxd.capture.analysis.journeys import ECHO_REPLY, ECHO_REQUEST
from etxd.capture.analysis.obstacles import Obstacle, Obstacles
from etxd.capture.analysis.routes import format_path
from etxd.capture.analysis.traffic import Traffic
from etxd.capture.analysis.vantage import Vantages
from etxd.capture.analysis.ways import Complaint, Ways
from etxd.capture.reading.names import name
from etxd.capture.reading.packets import TCP
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import UNIT
from etxd.protocol.wire.messages import PORT

ORDINARY_LOSS = 0.25
ORDINARY_UNSEEN = 0.5  # where a capture may itself have missed the packet
LEAST_EXCESS = 4.0  # packets lost beyond the ordinary share
LEAST_DURATION_S = 4.0  # if nearly all are lost, and else twice as long
NEARLY_ALL = 0.9
LEAST_LOOPING = 3
# Seven tries lose this share on a link that delivers a third of its frames.
_POOR_LINK_LOSS, _POOR_LINK_LEAST_LOST, _POOR_LINK_FOR_S = 0.06, 3, 20.0
_OWN_FAULT_ETX = 7 * UNIT  # a full channel alone takes a usable link to 5 or 6
_LARGER_THAN_A_PROBE = 256
_HEADER_BYTES = 28  # IP and UDP, which `probe_size` leaves out
_FRAMES_CITED = 6


@dataclass(frozen=True)
class Spell:
    """A time in which a spot lost too many packets of some kind."""

    trials: Sequence[Trial]
    excess: float

    @property
    def losses(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.fate is not Fate.PASSED]

    @property
    def first_s(self) -> float:
        return min(trial.tally.first_s for trial in self.losses)

    @property
    def last_s(self) -> float:
        return max(trial.tally.last_s for trial in self.losses)

    @property
    def destinations(self) -> set[Address]:
        return {trial.trail.destination for trial in self.losses}

    def packets(self) -> str:
        sources = {trial.trail.source for trial in self.trials}
        destinations = sorted({trial.trail.destination for trial in self.trials})
        origin = f"from {name(sources.pop())} " if len(sources) == 1 else ""
        return f"packets {origin}to {some_of(destinations)}"

    def when(self) -> str:
        return f"from {self.first_s:.1f} to {self.last_s:.1f} s"


def _worst_spell(trials: Sequence[Trial]) -> Spell | None:
    """The run of trials with the greatest excess of losses (Kadane's algorithm)."""
    ordinary = ORDINARY_LOSS if all(trial.is_sure for trial in trials) else ORDINARY_UNSEEN
    best, excess, start = (0.0, 0, 0), 0.0, 0
    for index, trial in enumerate(trials):
        if excess <= 0:
            excess, start = 0.0, index
        excess += trial.tally.packets * ((trial.fate is not Fate.PASSED) - ordinary)
        best = max(best, (excess, start, index + 1))
    if best[0] < LEAST_EXCESS:
        return None
    spell = Spell(trials[best[1] : best[2]], best[0])
    least_s = LEAST_DURATION_S * (1 if lost_share(spell.trials) >= NEARLY_ALL else 2)
    return spell if spell.last_s - spell.first_s >= least_s else None


def _groups(trials: list[Trial]) -> Iterator[Sequence[Trial]]:
    yield trials
    losses = [trial.trail for trial in trials if trial.fate is not Fate.PASSED]
    flows: dict[tuple[int, ...], list[Trial]] = {trail[1:4]: [] for trail in losses}
    for trial in trials:
        flows.get(trial.trail[1:4], []).append(trial)
    yield from flows.values()
    for size_class in sorted({trail.size_class for trail in losses}):
        yield [trial for trial in trials if trial.trail.size_class >= size_class]


def _size_limit(trials: list[Trial], spell: Spell) -> tuple[int, int | None] | None:
    """The smallest size that is lost and the largest that passes, if size is what decides."""
    first_s, last_s = spell.first_s, spell.last_s
    classes: defaultdict[int, list[Trial]] = defaultdict(list)
    for trial in trials:
        if first_s <= trial.tally.first_s <= last_s:
            classes[trial.trail.size_class].append(trial)
    large: list[Trial] = []
    small = sorted(classes)
    while small and lost_share(classes[small[-1]]) > 0.5:
        large += classes[small.pop()]
    passing = [trial for size_class in small for trial in classes[size_class]]
    if count_lost(large)[0] < count_lost(spell.trials)[0] / 2 or lost_share(passing) > 0.5:
        return None
    # The limit may lie within a class, which then has both fates.
    smallest = min(trial.tally.smallest for trial in large if trial.fate is not Fate.PASSED)
    passed = [trial.tally.largest for trial in trials if trial.fate is Fate.PASSED]
    if lost_share([t for t in large if t.tally.largest >= smallest]) < NEARLY_ALL:
        return None
    if not passing and max(passed, default=0) >= smallest:
        passed = []  # smaller packets passed before the fault began, but so did these
    return smallest, max((size for size in passed if size < smallest), default=None)


class Losses:
    def __init__(
        self,
        traffic: Traffic,
        obstacles: Obstacles,
        vantages: Vantages,
        ways: Ways,
        findings: Findings,
    ) -> None:
        self._traffic, self._obstacles, self._vantages = traffic, obstacles, vantages
        self._ways, self._findings = ways, findings
        self._explained: set[frozenset[Address]] = set()  # flows, by their two ends

    def diagnose(self) -> None:
        for cycle, trials in self._traffic.loops.items():
            if count_lost(trials)[0] >= LEAST_LOOPING:
                self._report_loop(cycle, Spell(trials, 0))
        for spot, trials in self._traffic.trials.items():
            if not count_lost(trials)[0]:
                continue
            spells = filter(None, map(_worst_spell, _groups(trials)))
            spell = max(spells, key=lambda spell: spell.excess, default=None)
            if spell:
                (self._diagnose_node if len(spot) == 1 else self._diagnose_link)(spot, spell)
            elif len(spot) == 2:
                self._check_poor_link(spot, trials)
        for flow in self._traffic.flows.values():
            if frozenset((flow.source, flow.destination)) not in self._explained:
                self._check_answers(flow)

    def _check_poor_link(self, spot: Spot, trials: list[Trial]) -> None:
        """Retries hide most of a poor link's losses, so fewer count if its probes agree."""
        times_s = [trial.tally.first_s for trial in trials]
        last_s, ends = times_s[-1], (spot[0], spot[1])
        while (first_s := last_s - _POOR_LINK_FOR_S) > times_s[0] - LEAST_DURATION_S:
            start, end = bisect_left(times_s, first_s), bisect_left(times_s, last_s) + 1
            spell = Spell(trials[start:end], 0)
            lost, total = count_lost(spell.trials)
            if (
                lost >= max(_POOR_LINK_LEAST_LOST, total * _POOR_LINK_LOSS)
                and all(trial.is_sure and trial.fate is Fate.ON_LINK for trial in spell.losses)
                and spell.last_s - spell.first_s >= 2 * LEAST_DURATION_S
                and (obstacle := self._obstacles.poor(*ends, first_s, last_s, _OWN_FAULT_ETX))
            ):
                if self._obstacles.is_only_way(*spot):
                    self._report_obstacle(spot[0], obstacle, spell)
                return
            last_s = times_s[max(0, bisect_left(times_s, last_s - _POOR_LINK_FOR_S / 2) - 1)]

    def _report_obstacle(self, sender: Address, obstacle: Obstacle, spell: Spell) -> None:
        lost, total = count_lost(spell.trials)
        text = (
            f"{lost} of {total} {spell.packets()} are lost after {name(sender)}, {spell.when()}, "
            f"because {obstacle.text}."
        )
        self._report(obstacle.kind, obstacle.at, spell, text, obstacle.capture_at)

    def _report(
        self, kind: Trouble, at: Spot, spell: Spell, text: str, capture_at: Address | None = None
    ) -> None:
        losses = spell.losses
        self._explained.update(frozenset(trial.trail[1:3]) for trial in losses)
        step = max(1, len(losses) // _FRAMES_CITED)
        frames = [trial.tally.frame for trial in losses[::step][:_FRAMES_CITED]]
        finding = self._findings.add(kind, at, spell.first_s, frames, text, "data", [at])
        if finding:
            finding.lost += count_lost(losses)[0]
            finding.last_s, finding.capture_at = max(finding.last_s, spell.last_s), capture_at
            finding.flows |= {trial.trail[1:3] for trial in losses}

    def _report_loop(self, cycle: Spot, spell: Spell) -> None:
        path = " > ".join(map(name, (*cycle, cycle[0])))
        text = (
            f"{count_lost(spell.trials)[0]} {spell.packets()} go round the loop {path}, "
            f"{spell.when()}. Compare `ip route get {name(min(spell.destinations))}` on those "
            "nodes, and look for a route that etxd did not install."
        )
        self._report(Trouble.LOOP, cycle, spell, text)

    def _diagnose_node(self, spot: Spot, spell: Spell) -> None:
        node, (lost, total) = spot[0], count_lost(spell.trials)
        who, trials = name(node), self._traffic.trials[spot]
        if lost == total:
            lost = total = max(total, self._never_left(node, spell))
        leave = {0: "none leaves", 1: "one leaves"}.get(total - lost, f"{total - lost} leave")
        facts = f"{total} {spell.packets()} enter it and {leave}, {spell.when()}"
        said = self._ways.complaint(node, spell.destinations, spell.first_s, spell.last_s)
        limit, is_total = _size_limit(trials, spell), lost >= total * NEARLY_ALL
        # Without a route it drops one flow's packets, which may happen to be the largest.
        is_by_size = said.complaint is Complaint.TOO_BIG if said else limit and limit[1]
        if limit and is_by_size:
            text = (
                f"{who} does not forward packets of {limit[0]} bytes or more: {facts}. Compare "
                "its MTU with the other nodes'."
            )
            self._report(Trouble.SIZE_LIMIT, spot, spell, text)
        elif obstacle := self._obstacle_ahead(node, spell):
            text = f"Packets are lost at {who}, because {obstacle.text}: {facts}."
            self._report(obstacle.kind, obstacle.at, spell, text, obstacle.capture_at)
        elif said and said.complaint is Complaint.NO_ROUTE:
            text = f"{who} has no route: {facts}. It says so in frame {said.frame}."
            self._report(Trouble.NO_ROUTE, spot, spell, text)
        elif is_total:
            verb = "does" if spell.losses[0].is_sure else "probably does"
            text = (
                f"{who} {verb} not forward: {facts}. Check its firewall's forward chain, and that "
                "IP forwarding is on."
            )
            self._report(Trouble.NOT_FORWARDING, spot, spell, text)
        else:
            text = (
                f"{who} drops {lost / total:.0%} of what it should forward: {facts}. Its queue is "
                "probably full: see `tc -s qdisc` there."
            )
            self._report(Trouble.CONGESTED_NODE, spot, spell, text)

    def _never_left(self, node: Address, spell: Spell) -> int:
        """Packets of flows that the node forwards none of, the capture's very last included."""
        flows = (self._traffic.flows[ends] for ends in {t.trail[1:3] for t in spell.losses})
        return sum(flow.entered[node] for flow in flows if not flow.left[node])

    def _obstacle_ahead(self, node: Address, spell: Spell) -> Obstacle | None:
        """A node drops what it cannot send to its next hop."""
        onward: Counter[Address] = Counter()
        for ends in {trial.trail[1:3] for trial in spell.losses}:
            for (sender, receiver), hop in self._traffic.flows[ends].hops.items():
                is_in_use = hop.first_s <= spell.last_s and hop.last_s >= spell.first_s - 5
                if sender == node and isinstance(receiver, int) and is_in_use:
                    onward[receiver] += hop.packets
        return self._obstacle(node, onward.most_common(1)[0][0], spell) if onward else None

    def _obstacle(self, node: Address, other: Address, spell: Spell) -> Obstacle | None:
        obstacle = self._obstacles.during(node, other, spell.first_s, spell.last_s)
        if not obstacle or obstacle.kind is not Trouble.DEAD_LINK:
            return obstacle
        # Retries get data through where no probe passes.
        if self._traffic.last_crossed_s(node, other) < spell.last_s - LEAST_DURATION_S / 2:
            return obstacle
        text = f"the link {name(node)} - {name(other)} passes some data, and next to no probes"
        return obstacle._replace(kind=Trouble.LOSSY_LINK, text=text)

    def _diagnose_link(self, spot: Spot, spell: Spell) -> None:
        (sender, receiver), (lost, total) = spot, count_lost(spell.trials)
        link = format_path(spot)
        facts = f"{lost} of {total} {spell.packets()}"
        fate = Counter(trial.fate for trial in spell.losses).most_common(1)[0][0]
        limit = _size_limit(self._traffic.trials[spot], spell)
        obstacle = self._obstacle(sender, receiver, spell)
        is_beyond = fate in (Fate.BEYOND, Fate.LOST_OR_FILTERED)
        is_poor = obstacle and obstacle.kind is Trouble.LOSSY_LINK
        if is_poor and ((limit and limit[1]) or fate is Fate.LOST_OR_FILTERED):
            obstacle = None  # a poor link would let some through, and of every size
        if obstacle:
            self._report_obstacle(sender, obstacle, spell)
        elif is_beyond:
            self._report_unlocated(spot, spell, fate, limit[0] if limit and limit[1] else None)
        elif limit and (limit[1] or (fate is Fate.ON_LINK and limit[0] > _LARGER_THAN_A_PROBE)):
            passing = f"those of {limit[1]} bytes" if limit[1] else "the small routing messages"
            text = (
                f"Packets of {limit[0]} bytes or more are lost on the link {link}, while {passing} "
                f"pass: {facts}, {spell.when()}. Check the link's MTU, or set probe_size = "
                f"{max(t.tally.largest for t in spell.losses) - _HEADER_BYTES} so that routes "
                "avoid such links."
            )
            self._report(Trouble.SIZE_LIMIT, spot, spell, text)
        elif fate is Fate.LINK_OR_NODE and lost >= total * NEARLY_ALL:
            text = (
                f"{name(receiver)} probably does not forward: {name(sender)} sends it {facts} that "
                f"go no further, {spell.when()}. Capture at {name(receiver)} to see if they arrive."
            )
            self._report(Trouble.NOT_FORWARDING, (receiver,), spell, text, receiver)
        else:
            doubt = f" Or {name(receiver)} drops them: capture there." * (fate is not Fate.ON_LINK)
            text = (
                f"The link {link} loses {lost / total:.0%} of the data: {facts}, {spell.when()}."
                f"{doubt or ' Look for a weak signal, interference or a full channel.'}"
            )
            self._report(Trouble.LOSSY_LINK, spot, spell, text, receiver if doubt else None)

    def _report_unlocated(self, spot: Spot, spell: Spell, fate: Fate, size: int | None) -> None:
        """`size` is the smallest that is lost, if smaller packets pass."""
        receiver, (lost, total) = spot[1], count_lost(spell.trials)
        text = f"{lost} of {total} {spell.packets()} are sent on the link {format_path(spot)} and "
        text += "never arrive" if fate is Fate.BEYOND else "are not seen again"
        text += f", {spell.when()}. "
        if size:
            text += f"Only those of {size} bytes or more are lost. "
        ends = {end for each in spell.destinations for end in self._traffic.fates.exits(each)}
        empty = sorted(filter(self._traffic.fates.may_be_filtered, ends))
        if fate is Fate.LOST_OR_FILTERED and not self._traffic.fates.may_be_filtered(receiver):
            text += (
                f"The capture at {some_of(empty)} holds only routing messages: unless it was "
                f"filtered to port {PORT}, none of them arrives. "
            )
        self._report(Trouble.UNLOCATED_LOSS, spot, spell, text + self._ask_for(receiver), receiver)

    def _ask_for(self, node: Address) -> str:
        """The capture that would show whether packets reach this node."""
        who = name(node)
        if self._traffic.fates.may_be_filtered(node):
            return (
                f"The capture at {who} holds only routing messages, so either the link loses all "
                f"data (check its MTU), or that capture was filtered to port {PORT}. One at {who} "
                "with no filter would settle it."
            )
        if node in self._vantages.without_data:
            return f"The capture at {who} was filtered: take one with no filter to follow them."
        return f"Capture at {who} to see how far they get."

    def _check_answers(self, flow: Flow) -> None:
        """Pings and TCP expect answers, and the sender's own capture would hold them."""
        back = self._traffic.flows.get((flow.destination, flow.source))
        answers: Counter[tuple[int, int]] = Counter()
        for trial, _ in back.endings if back else ():
            answers[trial.trail.protocol, trial.trail.size_class] += trial.tally.packets
        asked: defaultdict[tuple[int, int], list[tuple[Trial, Spot]]] = defaultdict(list)
        for trial, hop in flow.endings:
            if trial.trail.protocol == ECHO_REQUEST:
                asked[ECHO_REPLY, trial.trail.size_class].append((trial, hop))
            elif trial.trail.protocol == TCP and not back:
                asked[TCP, 0].append((trial, hop))
        entry = max(flow.hops.values(), key=lambda hop: hop.ttl, default=None)
        node = entry.transmitter if entry else None
        is_origin = isinstance(node, int) and (
            node == flow.source or not self._ways.is_node(flow.source)
        )
        if not (is_origin and isinstance(node, int) and self._vantages.of(node)):
            return
        for kind, endings in asked.items():
            spell = Spell([trial for trial, _ in endings], 0)
            sent = count_lost(spell.trials)[1]
            is_long = spell.last_s - spell.first_s >= LEAST_DURATION_S
            if is_long and sent * (1 - ORDINARY_UNSEEN) - answers[kind] >= LEAST_EXCESS / 2:
                self._report_no_answer(flow, spell, endings[-1][1], answers[kind], len(asked) > 1)

    def _report_no_answer(
        self, flow: Flow, spell: Spell, hop: Spot, answers: int, by_size: bool
    ) -> None:
        if not hop:
            return
        size = f", of {spell.trials[0].tally.smallest} bytes," * by_size
        sent, target = count_lost(spell.trials)[1], flow.destination
        text = f"{sent} {spell.packets()}{size} get {answers or 'no'} answers, {spell.when()}. "
        if spell.trials[-1].fate is Fate.DELIVERED:
            text += f"They reach {name(hop[-1])}: check the firewall of {name(target)}."
            self._report(Trouble.NO_ANSWER, hop[-1:], spell, text)
        elif any(vantage.has_data for vantage in self._vantages.of(hop[-1])):
            text += (
                f"They are last seen entering {name(hop[-1])}. It does not forward them, or sends "
                "them out of another interface: capture there with -i any."
            )
            self._report(Trouble.UNLOCATED_LOSS, hop[-1:], spell, text)
        else:
            text += f"They are last seen on their way to {name(hop[-1])}. {self._ask_for(hop[-1])}"
            self._report(Trouble.UNLOCATED_LOSS, hop, spell, text, hop[-1])
