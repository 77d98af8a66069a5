"""Sets apart what a mesh does with no fault in it, from trouble that someone can go and mend.

Routes change whenever links do, and a full channel loses packets at whichever links are weakest.
Both are worth saying. Neither is the fault of a node or a link.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

from etxd.capture.analysis.findings import Finding, Trouble, some_of
from etxd.capture.analysis.links import Links
from etxd.capture.analysis.losses import ORDINARY_LOSS, OWN_FAULT_ETX, lost_share
from etxd.capture.analysis.traffic import Fate, Flow, Traffic, Trial
from etxd.capture.reading.names import name
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import PROBE_WINDOW, link_etx

# Wi-Fi's slowest rate, 1 Mb/s, carries about this many full frames. Fewer fill no channel.
_LEAST_PACKETS_PER_S = 80
_LEAST_SHORT_PACKETS = 20  # to say how they fare
# Where a full channel has lost probes and requests too, these follow.
_SYMPTOMS = (
    Trouble.LOSSY_LINK,
    Trouble.CONGESTED_NODE,
    Trouble.NO_ROUTE,
    Trouble.UNANSWERED_DISCOVERY,
    Trouble.FLAPPING_ROUTE,
)


class Sorted(NamedTuple):
    trouble: list[Finding]
    observations: list[Finding]


def sort_out(findings: list[Finding], links: Links, traffic: Traffic) -> Sorted:
    lossy = [
        each for each in findings if each.kind is Trouble.LOSSY_LINK and each.last_s > each.time_s
    ]
    channels = [c for group in _groups(lossy, links) if (c := _full_channel(group, links, traffic))]
    alone = [each for each in lossy if not any(_follows_from(c, each) for c in channels)]
    channels += filter(None, (_collisions(each, links, traffic) for each in alone))
    result = Sorted([], list(channels))
    for finding in findings:
        is_harmless = finding.kind is Trouble.FLAPPING_ROUTE and _is_harmless(finding, traffic)
        is_explained = any(_follows_from(channel, finding) for channel in channels)
        (result.observations if is_harmless or is_explained else result.trouble).append(finding)
    return result


def _is_harmless(flapping: Finding, traffic: Traffic) -> bool:
    """Its flows lost no more than any may. A capture with no data cannot tell."""
    lost = total = 0
    for flow in traffic.flows.values():
        for trial, _ in flow.endings if _uses(flow, *flapping.nodes) else ():
            if trial.tally.last_s >= flapping.time_s and trial.tally.first_s <= flapping.last_s:
                total += trial.tally.packets
                lost += trial.tally.packets * (trial.fate not in (Fate.DELIVERED, Fate.UNKNOWN))
    return bool(traffic.flows) and lost <= total * ORDINARY_LOSS


def _uses(flow: Flow, node: Address, destination: Address) -> bool:
    """The flow takes that node's route, to the destination itself or to a network behind it."""
    ends_there = flow.entered[destination] > 0 and not flow.left[destination]
    return (flow.source == node or flow.left[node] > 0) and (
        flow.destination == destination or ends_there
    )


def _around(findings: list[Finding], links: Links) -> set[Address]:
    """The nodes that share the air with theirs."""
    ends = {node for finding in findings for node in finding.nodes}
    return ends.union(*map(links.of, ends))


def _groups(lossy: list[Finding], links: Links) -> Iterator[list[Finding]]:
    """Links that lost data at the same time, each within earshot of another."""
    waiting = list(lossy)
    while waiting:
        group = [waiting.pop(0)]
        for member in group:
            near = _around([member], links)
            for other in list(waiting):
                overlap_s = min(member.last_s, other.last_s) - max(member.time_s, other.time_s)
                if overlap_s > 0 and not near.isdisjoint(other.nodes):
                    waiting.remove(other)
                    group.append(other)
        yield group


def _full_channel(group: list[Finding], links: Links, traffic: Traffic) -> Finding | None:
    """One bad link, or one node's bad radio, cannot explain two links with no end in common."""
    if not any(set(one.nodes).isdisjoint(other.nodes) for one, other in combinations(group, 2)):
        return None
    first_s, last_s = min(each.time_s for each in group), max(each.last_s for each in group)
    near = _around(group, links)
    if (per_s := _packets_per_s(near, first_s, last_s, traffic)) < _LEAST_PACKETS_PER_S:
        return None
    ends = sorted({node for each in group for node in each.nodes})
    lost = sum(each.lost for each in group)
    text = (
        f"The channel around {some_of(ends)} is probably full: the nodes there send {per_s:.0f} "
        f"packets a second, and {len(group)} links lose {lost} between them, from {first_s:.1f} "
        f"to {last_s:.1f} s. Send less, or look for interference."
    )
    nodes = *ends, *sorted(near.difference(ends))
    channel = Finding(Trouble.FULL_CHANNEL, nodes, first_s, text, [], last_s, count=1, lost=lost)
    channel.cite(frame for each in group for frame in each.frames[:2])
    return channel


def _collisions(lossy: Finding, links: Links, traffic: Traffic) -> Finding | None:
    """Busy nodes that a sender cannot hear spoil its frames, and long ones far more than short."""
    (sender, receiver), first_s, last_s = lossy.nodes, lossy.time_s, lossy.last_s
    hidden = links.of(receiver).keys() - links.of(sender).keys() - {sender}
    per_s = _packets_per_s(hidden, first_s, last_s, traffic)
    if per_s < _LEAST_PACKETS_PER_S or lossy.stops_traffic:
        return None
    link = links.of(receiver).get(sender)
    shares = link and link.mean_deliveries(sender, first_s, last_s + PROBE_WINDOW)
    if not shares or link_etx(*shares) >= OWN_FAULT_ETX:
        return None
    trials = _during(traffic.trials.get(lossy.nodes, []), first_s, last_s)
    half = max((trial.tally.largest for trial in trials), default=0) / 2
    short = [trial for trial in trials if trial.tally.largest < half]
    long = [trial for trial in trials if trial.tally.largest >= half]
    if sum(trial.tally.packets for trial in short) < _LEAST_SHORT_PACKETS:
        return None
    if lost_share(short) > min(ORDINARY_LOSS, lost_share(long) / 2):
        return None
    text = (
        f"The channel at {name(receiver)} is probably full: neighbours that {name(sender)} cannot "
        f"hear send {per_s:.0f} packets a second, and {lost_share(long):.0%} of {name(sender)}'s "
        f"long packets to it are lost, but {lost_share(short):.0%} of the short, from "
        f"{first_s:.1f} to {last_s:.1f} s. Send less, or turn on RTS/CTS."
    )
    return replace(lossy, kind=Trouble.FULL_CHANNEL, text=text, at=[], count=1, capture_at=None)


def _packets_per_s(senders: set[Address], first_s: float, last_s: float, traffic: Traffic) -> float:
    sent = sum(
        trial.tally.packets
        for spot, trials in traffic.trials.items()
        if len(spot) == 2 and spot[0] in senders
        for trial in _during(trials, first_s, last_s)
    )
    return sent / (last_s - first_s)


def _during(trials: list[Trial], first_s: float, last_s: float) -> list[Trial]:
    return [trial for trial in trials if first_s <= trial.tally.first_s <= last_s]


def _follows_from(channel: Finding, finding: Finding) -> bool:
    blamed = {node for spot in finding.at for node in spot} or {finding.nodes[0]}
    return (
        finding.kind in _SYMPTOMS
        and finding.cause in (None, Trouble.LOSSY_LINK)
        and blamed.issubset(channel.nodes)
        and channel.time_s - PROBE_WINDOW <= finding.time_s <= channel.last_s
    )
