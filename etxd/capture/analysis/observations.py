"""Sets apart what a mesh does with no fault in it, from trouble that someone can go and mend.

Routes change whenever links do, links at the edge of range come and go, and a full channel loses
packets at whichever links are weakest. All are worth saying. None is a node's or a link's fault.
"""

import math
from typing import NamedTuple

from etxd.capture.analysis.channel import Channels
from etxd.capture.analysis.findings import Finding, Trouble
from etxd.capture.analysis.flows import Fate, Flow
from etxd.capture.analysis.links import Links
from etxd.capture.analysis.losses import ORDINARY_LOSS
from etxd.capture.analysis.obstacles import Obstacles
from etxd.capture.analysis.traffic import Traffic
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import PROBE_WINDOW

_IN_RANGE = 0.7  # of the probes. A weaker link may well be too weak the other way.


class Sorted(NamedTuple):
    trouble: list[Finding]
    observations: list[Finding]


def sort_out(
    findings: list[Finding], links: Links, obstacles: Obstacles, traffic: Traffic
) -> Sorted:
    harmless = {
        each
        for each in findings
        if (each.kind is Trouble.FLAPPING_ROUTE and _costs_little(each, traffic))
        or (each.kind is Trouble.ONE_WAY_LINK and _is_marginal(each, links, obstacles, traffic))
    }
    rest = [each for each in findings if each not in harmless]
    channels, explained = Channels(links, obstacles, traffic).explain(rest)
    return Sorted(
        [each for each in rest if each not in explained],
        channels + [each for each in findings if each in harmless or each in explained],
    )


def _is_marginal(one_way: Finding, links: Links, obstacles: Obstacles, traffic: Traffic) -> bool:
    """No data needed the link, and it is weak one way or the other, or it came back."""
    ends = one_way.nodes
    link = links.of(ends[0]).get(ends[1])
    is_used = one_way.lost or ends in traffic.trials or ends[::-1] in traffic.trials
    if not link or is_used or one_way.stops_traffic or obstacles.is_only_way(*ends):
        return False
    obstacle = obstacles.between(ends[0], ends[1], one_way.time_s)
    if obstacle and obstacle.kind is Trouble.LOSSY_LINK:
        return True  # so few probes passed before that chance explains the gap
    since_s = one_way.time_s + PROBE_WINDOW
    shares = link.mean_deliveries(ends[0], since_s, math.inf)
    return link.both_up_s > since_s or (shares is not None and max(shares) < _IN_RANGE)


def _costs_little(flapping: Finding, traffic: Traffic) -> bool:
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
