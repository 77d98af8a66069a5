"""Tells what a full channel does from what a bad link or node does.

A capture holds neither collisions nor bit rates, so only the pattern of the losses can tell.
A fault keeps to its own link, and takes packets of any size. Collisions strike all the weak links
in a neighbourhood at once, probes as well as data, and long frames more than short.
"""

from dataclasses import replace
from typing import NamedTuple

from etxd.capture.analysis.findings import Finding, Trouble, some_of
from etxd.capture.analysis.flows import Fate, Spot, Trial, count_lost, lost_share
from etxd.capture.analysis.links import Links
from etxd.capture.analysis.losses import LEAST_EXCESS, ORDINARY_LOSS, OWN_FAULT_ETX
from etxd.capture.analysis.obstacles import POOR_ETX, Obstacles
from etxd.capture.analysis.traffic import Traffic
from etxd.capture.reading.names import name
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import PROBE_WINDOW, link_etx

# Wi-Fi's slowest rate, 1 Mb/s, carries about this many full frames. Fewer fill no channel.
_LEAST_PACKETS_PER_S = 80
_LEAST_SHORT_PACKETS = 20  # to say how they fare
# Seven tries lose less than this on a link that delivers half of its frames.
_STRAINED_LOSS = 0.01
# Where a full channel has lost probes and requests too, these follow.
_SYMPTOMS = (Trouble.CONGESTED_NODE, Trouble.NO_ROUTE, Trouble.FLAPPING_ROUTE)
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
        """The places where the channel is full, and the findings that follow from that."""
        channels: list[Finding] = []
        explained = set()
        # Links come first, since only they show collisions.
        for finding in sorted(findings, key=lambda f: (f.kind is not Trouble.LOSSY_LINK, -f.lost)):
            scene = _Scene.of(finding)
            share = self._least_loss_nearby(finding, scene)
            if share is None:
                continue
            is_known = any(map(scene.is_within, channels))
            if is_known and share == _STRAINED_LOSS:
                explained.add(finding)
            elif channel := self._spread_losses(scene, share) or self._collisions(finding, scene):
                explained.add(finding)
                channels += [channel] * (not is_known)
        return channels, explained

    def _least_loss_nearby(self, finding: Finding, scene: _Scene) -> float | None:
        """What other links must lose for the load to be blamed. None if it never is."""
        if finding.kind is Trouble.UNANSWERED_DISCOVERY:
            is_symptom = finding.cause in (None, Trouble.LOSSY_LINK)
            if not (is_symptom and self._receives_later(finding.nodes[1], finding.time_s)):
                return None
        elif finding.kind not in (*_SYMPTOMS, Trouble.LOSSY_LINK):
            return None
        if len(scene.spot) == 1:
            return _STRAINED_LOSS
        etx = self._etx(scene)
        if finding.stops_traffic or (
            etx >= OWN_FAULT_ETX and self._obstacles.is_only_way(*scene.spot)
        ):
            return None  # whatever else goes on, the mesh needs that link mended
        # Loss that the link's own probes do not show needs its equal on another link.
        return _STRAINED_LOSS if etx >= POOR_ETX else ORDINARY_LOSS

    def _receives_later(self, node: Address, time_s: float) -> bool:
        return any(self._traffic.last_crossed_s(n, node) > time_s for n in self._links.of(node))

    def _etx(self, scene: _Scene) -> int:
        """0 if it is not known. A count covers the ten probes before it."""
        (node, other), lag_s = scene.spot, PROBE_WINDOW / 2
        link = self._links.of(node).get(other)
        shares = link and link.mean_deliveries(node, scene.first_s + lag_s, scene.last_s + lag_s)
        return link_etx(*shares) if shares else 0

    def _spread_losses(self, scene: _Scene, least_share: float) -> Finding | None:
        """One bad link, or one node's bad radio, cannot explain a loss that spares its nodes."""
        near = set(scene.spot).union(*map(self._links.of, scene.spot))
        spots = [spot for spot in self._traffic.trials if not near.isdisjoint(spot)]
        if (per_s := self._packets_per_s(spots, scene)) < _LEAST_PACKETS_PER_S:
            return None
        losing: dict[Spot, list[Trial]] = {}
        for spot in spots:
            trials = [t for t in scene.select(self._traffic.trials[spot]) if t.fate in _KNOWN_FATES]
            lost, total = count_lost(trials)
            if lost >= max(LEAST_EXCESS, total * least_share):
                losing[spot] = [trial for trial in trials if trial.fate is not Fate.PASSED]
        links = [spot for spot in losing if len(spot) == 2]
        # A queue that overflows shows strain, but a firewall loses as much as any channel.
        witnesses = losing if least_share == _STRAINED_LOSS else links
        is_spread = any(set(scene.spot).isdisjoint(spot) for spot in witnesses)
        if not (is_spread or (len(scene.spot) == 1 and len(links) > 1)):
            return None
        ends = sorted({*scene.spot}.union(*witnesses))
        lost = sum(count_lost(losing[spot])[0] for spot in witnesses)
        text = (
            f"The channel around {some_of(ends)} is probably full: the nodes there send "
            f"{per_s:.0f} packets a second and lose {lost} in all, {scene.when()}. Send less, or "
            "look for interference."
        )
        nodes = *ends, *sorted(near.difference(ends))
        channel = Finding(Trouble.FULL_CHANNEL, nodes, scene.first_s, text, [], scene.last_s)
        channel.count, channel.lost = 1, lost
        channel.cite(losing[spot][0].tally.frame for spot in witnesses)
        return channel

    def _collisions(self, lossy: Finding, scene: _Scene) -> Finding | None:
        """Busy nodes that a sender cannot hear spoil its frames, and long ones most."""
        if lossy.kind is not Trouble.LOSSY_LINK:
            return None
        sender, receiver = scene.spot
        hidden = self._links.of(receiver).keys() - self._links.of(sender).keys() - {sender}
        spots = [spot for spot in self._traffic.trials if spot[0] in hidden]
        if (per_s := self._packets_per_s(spots, scene)) < _LEAST_PACKETS_PER_S:
            return None
        trials = scene.select(self._traffic.trials.get(scene.spot, []))
        half = max((trial.tally.largest for trial in trials), default=0) / 2
        short = [trial for trial in trials if trial.tally.largest < half]
        long = [trial for trial in trials if trial.tally.largest >= half]
        if count_lost(short)[1] < _LEAST_SHORT_PACKETS:
            return None
        if lost_share(short) >= min(ORDINARY_LOSS, lost_share(long) / 2):
            return None
        text = (
            f"The channel at {name(receiver)} is probably full: neighbours that {name(sender)} "
            f"cannot hear send {per_s:.0f} packets a second, and {lost_share(long):.0%} of "
            f"{name(sender)}'s long packets to it are lost, but {lost_share(short):.0%} of the "
            f"short, {scene.when()}. Send less, or turn on RTS/CTS."
        )
        return replace(lossy, kind=Trouble.FULL_CHANNEL, text=text, at=[], count=1, capture_at=None)

    def _packets_per_s(self, spots: list[Spot], scene: _Scene) -> float:
        links = (self._traffic.trials[spot] for spot in spots if len(spot) == 2)
        sent = sum(count_lost(scene.select(trials))[1] for trials in links)
        return sent / (scene.last_s - scene.first_s)
