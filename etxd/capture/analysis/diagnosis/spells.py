"""Tells a fault from a mesh's ordinary losses.

A spot has a fault if a large share of some packets fare badly there, all of them or one stream's or
the largest, for longer than a repair takes.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from etxd.capture.analysis.data.answers import ECHO_REPLY, ECHO_REQUEST
from etxd.capture.analysis.data.fates import Fate, Passage
from etxd.capture.analysis.data.legs import Spot
from etxd.capture.analysis.findings import Finding, Findings, Trouble, some_of
from etxd.capture.reading.names import name
from etxd.capture.reading.packets import LATER_FRAGMENT, TCP, UDP
from etxd.protocol.addresses import Address

ORDINARY_LOSS = 0.25
ORDINARY_UNSEEN = 0.5  # where a capture may itself have missed the packet
LEAST_EXCESS = 4.0  # packets beyond the ordinary share
LEAST_DURATION_S = 4.0  # if nearly all fare badly, and else twice as long
NEARLY_ALL = 0.9
_FRAMES_CITED = 6
_PROTOCOLS = {
    TCP: "TCP packets",
    UDP: "UDP packets",
    ECHO_REQUEST: "pings",
    ECHO_REPLY: "replies to pings",
    LATER_FRAGMENT: "later fragments",
}

#: The size from which all packets are lost, and the largest that passes. 0 if there is none.
Sizes = tuple[int, int]
_Test = Callable[[Passage], bool]


def is_lost(passage: Passage) -> bool:
    return passage.fate is not Fate.PASSED


class Spell:
    """Some packets at one spot, and those of them that fared badly."""

    def __init__(self, passages: Sequence[Passage], is_bad: _Test = is_lost) -> None:
        self.passages, self.bad = passages, list(filter(is_bad, passages))
        self.total = sum(each.tally.packets for each in passages)
        self.count = sum(each.tally.packets for each in self.bad)
        self.share = self.count / (self.total or 1)
        self.first_s = min((each.tally.first_s for each in self.bad), default=0.0)
        self.last_s = max((each.tally.last_s for each in self.bad), default=0.0)
        self.destinations = {each.trail.destination for each in self.bad}
        self.streams = {each.trail.stream for each in self.bad}

    def within(self, passages: Iterable[Passage]) -> list[Passage]:
        return [each for each in passages if self.first_s <= each.tally.first_s <= self.last_s]

    def packets(self) -> str:
        sources, destinations, protocols, ports = (
            sorted(set(column))
            for column in zip(*(each.trail.stream for each in self.passages), strict=True)
        )
        noun = _PROTOCOLS.get(protocols[0], "packets") if len(protocols) == 1 else "packets"
        noun += f" on port {ports[0]}" if len(ports) == 1 and ports[0] else ""
        origin = f" from {name(sources[0])}" if len(sources) == 1 else ""
        return f"{noun}{origin} to {some_of(destinations)}"

    def when(self) -> str:
        return f"from {self.first_s:.1f} to {self.last_s:.1f} s"

    def report(
        self, findings: Findings, kind: Trouble, at: Spot, text: str, ask: Address | None = None
    ) -> Finding | None:
        """`ask` is the node at which one more capture would settle it."""
        step = max(1, len(self.bad) // _FRAMES_CITED)
        frames = [each.tally.frame for each in self.bad[::step][:_FRAMES_CITED]]
        nodes = at or self.bad[0].trail.ends
        finding = findings.add(kind, nodes, self.first_s, frames, text, "data", [at] * bool(at))
        if finding:
            lost = (each for each in self.bad if each.fate not in (Fate.PASSED, Fate.DELIVERED))
            finding.lost += sum(each.tally.packets for each in lost)
            finding.last_s, finding.capture_at = max(finding.last_s, self.last_s), ask
            finding.flows |= {each.trail.ends for each in self.bad}
        return finding


def worst_spell(
    passages: Sequence[Passage],
    is_bad: _Test = is_lost,
    ordinary: float | None = None,
    least: float = LEAST_EXCESS,
) -> Spell | None:
    """The run with the greatest excess over the ordinary share (Kadane's algorithm)."""
    bad = [each.trail for each in passages if is_bad(each)]
    streams: dict[object, list[Passage]] = {trail.stream: [] for trail in bad}
    for each in passages if bad else ():
        streams.get(each.trail.stream, []).append(each)
    sizes = sorted({trail.size_class for trail in bad})
    large = ([each for each in passages if each.trail.size_class >= size] for size in sizes)
    worst, most = None, 0.0
    for group in (passages, *streams.values(), *large) if bad else ():
        share = ordinary or (ORDINARY_LOSS if all(p.is_sure for p in group) else ORDINARY_UNSEEN)
        best, excess, start = (0.0, 0, 0), 0.0, 0
        for index, each in enumerate(group):
            if excess <= 0:
                excess, start = 0.0, index
            excess += each.tally.packets * (is_bad(each) - share)
            best = max(best, (excess, start, index + 1))
        if best[0] >= least and best[0] > most:
            spell = Spell(group[best[1] : best[2]], is_bad)
            if spell.last_s - spell.first_s >= LEAST_DURATION_S * (1 + (spell.share < NEARLY_ALL)):
                worst, most = spell, best[0]
    return worst


def size_limit(passages: Sequence[Passage]) -> Sizes:
    classes: defaultdict[int, list[Passage]] = defaultdict(list)
    for each in passages:
        classes[each.trail.size_class].append(each)
    large: list[Passage] = []
    small = sorted(classes)
    while small and Spell(classes[small[-1]]).share > 0.5:
        large += classes[small.pop()]
    lost = Spell(large)
    if not large or lost.count < Spell(passages).count / 2:
        return 0, 0
    # The limit may lie within a class, which then has both fates.
    smallest = min(each.tally.smallest for each in lost.bad)
    if Spell([each for each in large if each.tally.largest >= smallest]).share < NEARLY_ALL:
        return 0, 0
    rest = [each for each in passages if each.tally.largest < smallest]
    passed = [each.tally.largest for each in rest if not is_lost(each)]
    return smallest, max(passed) if passed and Spell(rest).share <= 0.5 else 0
