"""Sets apart what a mesh does with no fault in it, from trouble that someone can go and mend.

Routes change, links at the edge of range come and go, and a full channel loses packets. A capture
holds neither collisions nor bit rates. So where the air is busy, trouble that a load can cause is
put down to the load, unless the link does worse than collisions can explain.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from etxd.capture.analysis.data.fates import Fate, Passage, count_lost
from etxd.capture.analysis.data.flows import Flow, Traffic
from etxd.capture.analysis.data.legs import Spot
from etxd.capture.analysis.diagnosis.causes import Causes
from etxd.capture.analysis.diagnosis.spells import LEAST_EXCESS, ORDINARY_LOSS
from etxd.capture.analysis.findings import Finding, Trouble, some_of
from etxd.capture.analysis.links.table import Links
from etxd.capture.reading.names import name
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import PROBE_WINDOW

# Wi-Fi's slowest rate, 1 Mb/s, carries about this many full frames. Fewer fill no channel.
_LEAST_PACKETS_PER_S = 80
_TRIES = 7  # 802.11's short retry limit
_FULL_FRAME_BYTES = 1500
_FULL_FRAME_EXPOSURE = 3  # to collisions, where a probe's is 1
_CLEAR_EXCESS = 0.1  # of a link's packets, lost beyond what collisions explain
_POOR = 0.45  # of the probes. Collisions strike at one end, and seldom take this from both.
# Seven tries lose less than this on a link that delivers half of its frames.
_STRAINED_LOSS = 0.01
# A load fills queues, which drop packets and bunch requests, and it breaks routes.
_SYMPTOMS = (
    Trouble.CONGESTED_NODE,
    Trouble.DROPPING_NODE,
    Trouble.DELAY,
    Trouble.REQUEST_STORM,
    Trouble.NO_ROUTE,
    Trouble.FLAPPING_ROUTE,
    Trouble.LOSSY_LINK,
)
_KNOWN_FATES = (Fate.PASSED, Fate.ON_LINK, Fate.IN_NODE)

_IN_RANGE = 0.7  # of the probes. A weaker link may well be too weak the other way.


class _Scene(NamedTuple):
    """Where and when a finding happened."""

    spot: Spot
    first_s: float
    last_s: float

    @classmethod
    def of(cls, finding: Finding) -> "_Scene":
        spot, time_s = finding.at[0] if finding.at else finding.nodes[:1], finding.time_s
        if finding.last_s > time_s:
            return cls(spot, time_s, finding.last_s)
        return cls(spot, max(0.0, time_s - PROBE_WINDOW), time_s + PROBE_WINDOW)

    @property
    def duration_s(self) -> float:
        return self.last_s - self.first_s

    def select(self, passages: list[Passage]) -> list[Passage]:
        return [
            passage for passage in passages if self.first_s <= passage.tally.first_s <= self.last_s
        ]

    def is_within(self, channel: Finding) -> bool:
        overlaps = self.first_s <= channel.last_s and channel.time_s <= self.last_s
        return overlaps and set(self.spot).issubset(channel.nodes)

    def when(self) -> str:
        return f"from {self.first_s:.1f} to {self.last_s:.1f} s"


class Channels:
    def __init__(self, links: Links, causes: Causes, traffic: Traffic) -> None:
        self._links, self._causes, self._traffic = links, causes, traffic

    def explain(self, findings: list[Finding]) -> tuple[list[Finding], set[Finding]]:
        """The places where the channel may be full, and the findings that would follow."""
        channels: list[Finding] = []
        explained: set[Finding] = set()
        # Links come first, since only they show collisions.
        for finding in sorted(findings, key=lambda f: (f.kind is not Trouble.LOSSY_LINK, -f.lost)):
            if not self._is_symptom(finding, (f for f in findings if f not in explained)):
                continue
            scene = _Scene.of(finding)
            is_known = any(map(scene.is_within, channels))
            if is_known and finding.kind is not Trouble.LOSSY_LINK:
                explained.add(finding)
            elif channel := self._load_behind(finding, scene):
                explained.add(finding)
                channels += [channel] * (not is_known)
        return channels, explained

    def _is_symptom(self, finding: Finding, standing: Iterable[Finding]) -> bool:
        """Whether a load can cause such a thing."""
        if finding.kind is not Trouble.UNANSWERED_DISCOVERY:
            return finding.kind in _SYMPTOMS
        if finding.cause is None:
            return self._is_reachable(*finding.nodes, since_s=finding.time_s)
        # A search may meet a link at a bad moment. A lasting failure is a finding of its own.
        faulty = {frozenset(s) for f in standing if f.kind is not finding.kind for s in f.at}
        is_link = finding.cause in (Trouble.LOSSY_LINK, Trouble.DEAD_LINK)
        return is_link and faulty.isdisjoint(map(frozenset, finding.at))

    def _is_reachable(self, origin: Address, target: Address, *, since_s: float) -> bool:
        """By the probes, or else by the data that it goes on receiving."""
        return target in self._links.component(origin, since_s) or any(
            self._traffic.last_crossed_s(node, target) > since_s for node in self._links.of(target)
        )

    def _load_behind(self, finding: Finding, scene: _Scene) -> Finding | None:
        """The load that explains this finding, or may."""
        near = set(scene.spot).union(*map(self._links.of, scene.spot))
        passages = {
            spot: scene.select(every)
            for spot, every in self._traffic.passages.items()
            if not near.isdisjoint(spot)
        }
        sent = sum(count_lost(each)[1] for spot, each in passages.items() if len(spot) == 2)
        if (per_s := sent / scene.duration_s) < _LEAST_PACKETS_PER_S:
            return None
        is_link = finding.kind is Trouble.LOSSY_LINK
        if is_link and self._must_be_mended(scene):
            return None
        may_collide = is_link and self._may_collide(scene, passages.get(scene.spot, []))
        # Loss that the link's own probes do not show needs its equal on another link.
        losing = _losing_elsewhere(scene.spot, passages, needs_equal=is_link and not may_collide)
        ends = sorted({*scene.spot}.union(*losing))
        lost = sum(count_lost(each)[0] for each in losing.values())
        if losing:
            text = (
                f"The channel around {some_of(ends)} is probably full: the nodes there send "
                f"{per_s:.0f} packets a second and lose {lost} in all, {scene.when()}. Send less, "
                "or look for interference. A link that still loses under a lighter load is bad."
            )
        elif may_collide:
            lost, link = finding.lost, " - ".join(map(name, scene.spot))
            text = (
                f"Either the channel is full or the link {link} is bad: it loses no more than "
                f"collisions could, while the nodes in earshot send {per_s:.0f} packets a second, "
                f"{scene.when()}. A capture at both its ends under a lighter load would tell."
            )
        else:
            return None
        nodes = *ends, *sorted(near.difference(ends))
        channel = Finding(Trouble.FULL_CHANNEL, nodes, scene.first_s, text, [], scene.last_s)
        channel.count, channel.lost = 1, lost
        channel.cite([each[0].tally.frame for each in losing.values()] or finding.frames)
        return channel

    def _deliveries(self, scene: _Scene) -> tuple[float, float] | None:
        """Of the link's probes, there and back. A count covers the ten probes before it."""
        (node, other), lag_s = scene.spot, PROBE_WINDOW / 2
        link = self._links.of(node).get(other)
        span = scene.first_s + lag_s, scene.last_s + lag_s
        return link.mean_deliveries(node, *span) if link else None

    def _must_be_mended(self, scene: _Scene) -> bool:
        """The link is poor both ways, and the mesh needs it whatever else goes on."""
        shares = self._deliveries(scene)
        return bool(shares and max(shares) < _POOR and self._causes.is_only_way(*scene.spot))

    def _may_collide(self, scene: _Scene, passages: list[Passage]) -> bool:
        """Collisions take probes too, so the probes that pass set a limit on the data lost."""
        if not (shares := self._deliveries(scene)):
            return False
        # So few probes give only a rough share. This takes off one standard error.
        passing = shares[0] - math.sqrt(shares[0] * (1 - shares[0]) / max(1, scene.duration_s))
        most = sum(t.tally.packets * _most_lost(max(0, passing), t.tally.largest) for t in passages)
        lost, total = count_lost(passages)
        return lost - most < max(LEAST_EXCESS, total * _CLEAR_EXCESS)


def _most_lost(probes_passing: float, size: int) -> float:
    """The share of such packets whose every try collides. A longer frame is hit more often."""
    exposure = 1 + (_FULL_FRAME_EXPOSURE - 1) * min(1, size / _FULL_FRAME_BYTES)
    return (1 - math.pow(probes_passing, exposure)) ** _TRIES


def _losing_elsewhere(
    here: Spot, passages: dict[Spot, list[Passage]], *, needs_equal: bool
) -> dict[Spot, list[Passage]]:
    """The losses nearby, if one bad link or one node's bad radio cannot explain them all."""
    losing: dict[Spot, list[Passage]] = {}
    for spot, every in passages.items():
        known = [passage for passage in every if passage.fate in _KNOWN_FATES]
        lost, total = count_lost(known)
        # A queue that overflows shows strain, but a firewall loses as much as any channel.
        if needs_equal and len(spot) == 1:
            continue
        if lost >= max(LEAST_EXCESS, total * (ORDINARY_LOSS if needs_equal else _STRAINED_LOSS)):
            losing[spot] = [passage for passage in known if passage.fate is not Fate.PASSED]
    is_spread = any(set(here).isdisjoint(spot) for spot in losing)
    is_hub = len(here) == 1 and sum(len(spot) == 2 for spot in losing) > 1
    return losing if is_spread or is_hub else {}


def sort_out(
    findings: list[Finding], links: Links, causes: Causes, traffic: Traffic
) -> tuple[list[Finding], list[Finding]]:
    """The trouble, and the observations."""
    harmless = {
        each
        for each in findings
        if each.is_harmless
        or (each.kind is Trouble.FLAPPING_ROUTE and _costs_little(each, traffic))
        or (each.kind is Trouble.ONE_WAY_LINK and _is_marginal(each, links, causes, traffic))
    }
    rest = [each for each in findings if each not in harmless]
    channels, explained = Channels(links, causes, traffic).explain(rest)
    return (
        [each for each in rest if each not in explained],
        channels + [each for each in findings if each in harmless or each in explained],
    )


def _is_marginal(one_way: Finding, links: Links, causes: Causes, traffic: Traffic) -> bool:
    """No data needed the link, and it is weak one way or the other, or it came back."""
    ends = one_way.nodes
    link = links.of(ends[0]).get(ends[1])
    is_used = one_way.lost or ends in traffic.passages or ends[::-1] in traffic.passages
    if not link or is_used or one_way.stops_traffic or causes.is_only_way(*ends):
        return False
    since_s = one_way.time_s + PROBE_WINDOW
    shares = link.mean_deliveries(ends[0], since_s, math.inf)
    return link.both_up_s > since_s or (shares is not None and max(shares) < _IN_RANGE)


def _costs_little(flapping: Finding, traffic: Traffic) -> bool:
    """Its flows lost no more than any may. A capture with no data cannot tell."""
    lost = total = 0
    for flow in traffic.flows.values():
        for passage in flow.endings if _uses(flow, *flapping.nodes) else ():
            if passage.tally.last_s >= flapping.time_s and passage.tally.first_s <= flapping.last_s:
                total += passage.tally.packets
                lost += passage.tally.packets * (passage.fate not in (Fate.DELIVERED, Fate.UNKNOWN))
    return bool(traffic.flows) and lost <= total * ORDINARY_LOSS


def _uses(flow: Flow, node: Address, destination: Address) -> bool:
    """The flow takes that node's route, to the destination itself or to a network behind it."""
    ends_there = flow.entered[destination] > 0 and not flow.left[destination]
    return (flow.source == node or flow.left[node] > 0) and (
        flow.destination == destination or ends_there
    )
