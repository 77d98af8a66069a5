"""Tells what a heavy load may do from what only a bad link or node does.

A capture holds neither collisions nor bit rates. So where the air is busy, trouble that a load can
cause is put down to the load, unless the link does worse than collisions can explain.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from etxd.capture.analysis.findings import Finding, Trouble, some_of
from etxd.capture.analysis.flows import Fate, Spot, Trial, count_lost
from etxd.capture.analysis.links import Links
from etxd.capture.analysis.losses import LEAST_EXCESS, ORDINARY_LOSS
from etxd.capture.analysis.obstacles import Obstacles
from etxd.capture.analysis.traffic import Traffic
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
    Trouble.REQUEST_STORM,
    Trouble.NO_ROUTE,
    Trouble.FLAPPING_ROUTE,
    Trouble.LOSSY_LINK,
)
_KNOWN_FATES = (Fate.PASSED, Fate.ON_LINK, Fate.IN_NODE)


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

    def select(self, trials: list[Trial]) -> list[Trial]:
        return [trial for trial in trials if self.first_s <= trial.tally.first_s <= self.last_s]

    def is_within(self, channel: Finding) -> bool:
        overlaps = self.first_s <= channel.last_s and channel.time_s <= self.last_s
        return overlaps and set(self.spot).issubset(channel.nodes)

    def when(self) -> str:
        return f"from {self.first_s:.1f} to {self.last_s:.1f} s"


class Channels:
    def __init__(self, links: Links, obstacles: Obstacles, traffic: Traffic) -> None:
        self._links, self._obstacles, self._traffic = links, obstacles, traffic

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
        trials = {
            spot: scene.select(every)
            for spot, every in self._traffic.trials.items()
            if not near.isdisjoint(spot)
        }
        sent = sum(count_lost(each)[1] for spot, each in trials.items() if len(spot) == 2)
        if (per_s := sent / scene.duration_s) < _LEAST_PACKETS_PER_S:
            return None
        is_link = finding.kind is Trouble.LOSSY_LINK
        if is_link and self._must_be_mended(scene):
            return None
        may_collide = is_link and self._may_collide(scene, trials.get(scene.spot, []))
        # Loss that the link's own probes do not show needs its equal on another link.
        losing = _losing_elsewhere(scene.spot, trials, needs_equal=is_link and not may_collide)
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
        return bool(shares and max(shares) < _POOR and self._obstacles.is_only_way(*scene.spot))

    def _may_collide(self, scene: _Scene, trials: list[Trial]) -> bool:
        """Collisions take probes too, so the probes that pass set a limit on the data lost."""
        if not (shares := self._deliveries(scene)):
            return False
        # So few probes give only a rough share. This takes off one standard error.
        passing = shares[0] - math.sqrt(shares[0] * (1 - shares[0]) / max(1, scene.duration_s))
        most = sum(t.tally.packets * _most_lost(max(0, passing), t.tally.largest) for t in trials)
        lost, total = count_lost(trials)
        return lost - most < max(LEAST_EXCESS, total * _CLEAR_EXCESS)


def _most_lost(probes_passing: float, size: int) -> float:
    """The share of such packets whose every try collides. A longer frame is hit more often."""
    exposure = 1 + (_FULL_FRAME_EXPOSURE - 1) * min(1, size / _FULL_FRAME_BYTES)
    return (1 - math.pow(probes_passing, exposure)) ** _TRIES


def _losing_elsewhere(
    here: Spot, trials: dict[Spot, list[Trial]], *, needs_equal: bool
) -> dict[Spot, list[Trial]]:
    """The losses nearby, if one bad link or one node's bad radio cannot explain them all."""
    losing: dict[Spot, list[Trial]] = {}
    for spot, every in trials.items():
        known = [trial for trial in every if trial.fate in _KNOWN_FATES]
        lost, total = count_lost(known)
        # A queue that overflows shows strain, but a firewall loses as much as any channel.
        if needs_equal and len(spot) == 1:
            continue
        if lost >= max(LEAST_EXCESS, total * (ORDINARY_LOSS if needs_equal else _STRAINED_LOSS)):
            losing[spot] = [trial for trial in known if trial.fate is not Fate.PASSED]
    is_spread = any(set(here).isdisjoint(spot) for spot in losing)
    is_hub = len(here) == 1 and sum(len(spot) == 2 for spot in losing) > 1
    return losing if is_spread or is_hub else {}
