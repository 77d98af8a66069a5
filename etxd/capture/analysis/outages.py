"""Nodes and links that fail and stay down.

These show even where no packet dies in sight: a source with no route may send nothing at all.
"""

from math import inf

from etxd.capture.analysis.findings import Findings, Trouble, some_of
from etxd.capture.analysis.links import Link, Links
from etxd.capture.analysis.obstacles import Obstacle, Obstacles
from etxd.capture.analysis.traffic import Traffic
from etxd.protocol.numbers import INFINITY, PROBE_WINDOW, UNIT

_USABLE_ETX = 4 * UNIT
_HOPELESS_ETX, _HOPELESS_FOR_S = 15 * UNIT, 16.0
_LEAST_DOWN_S = 5.0  # after its count reached zero, which itself takes ten lost probes


def find_outages(links: Links, obstacles: Obstacles, traffic: Traffic, findings: Findings) -> None:
    for link in links:
        since_s = _down_since_s(link)
        # The far end is the one that no longer reports, if either has stopped.
        near, far = link.ends if link.reverse.said_s > link.forward.said_s else link.ends[::-1]
        end_s = link.said_s(near)
        obstacle = None if since_s is None else obstacles.between(near, far, end_s)
        carried_data = any(ends in traffic.trials for ends in (link.ends, link.ends[::-1]))
        if since_s is None or obstacle is None or obstacle.kind is Trouble.LOSSY_LINK:
            if carried_data:
                _check_hopeless(link, end_s, obstacles, findings)
            continue
        if obstacle.kind is Trouble.OTHER_KEY:
            continue
        # The two sides of a cut may share no packet, and then their clocks are not aligned.
        by_s = min(link.said_s(end) if link.latest_count_at(end) == 0 else inf for end in link.ends)
        sides = [links.component(end, min(since_s + PROBE_WINDOW, by_s)) for end in link.ends]
        is_cut, smaller = link.ends[1] not in sides[0], min(sides, key=len)
        if obstacle.kind is Trouble.SILENT_NODE:
            _report(findings, obstacle, since_s, "", carried_data or is_cut)
        elif is_cut and links.all_report(smaller, min(since_s + _LEAST_DOWN_S, by_s)):
            cut_off = some_of(sorted(smaller))
            _report(findings, obstacle, since_s, f" No other link leads to {cut_off}.", True)
        elif obstacle.kind is Trouble.ONE_WAY_LINK and carried_data and _was_usable(link):
            _report(findings, obstacle, since_s, " It carried data until then.", False)
        elif carried_data:
            _check_hopeless(link, end_s, obstacles, findings)


def _check_hopeless(link: Link, end_s: float, obstacles: Obstacles, findings: Findings) -> None:
    """Routes over such a link keep breaking, so few packets get as far as being lost on it."""
    since_s = end_s - _HOPELESS_FOR_S
    obstacle = obstacles.poor(*link.ends, since_s - PROBE_WINDOW, end_s, _HOPELESS_ETX)
    if obstacle and since_s > 0 and obstacles.is_only_way(*link.ends):
        more = " It has carried data, and there is no way round it."
        _report(findings, obstacle, since_s, more, True)


def _down_since_s(link: Link) -> float | None:
    """When a link that had been listed last went down, if it then stayed down."""
    if link.at(link.reported_until_s).etx != INFINITY:
        return None
    since_s = None
    for sample in link.samples():
        since_s = (since_s or sample.time_s) if sample.etx == INFINITY else None
    last_s = max(link.forward.said_s, link.reverse.said_s)
    was_up = link.last_up_s > -inf
    return since_s if was_up and since_s is not None and last_s - since_s >= _LEAST_DOWN_S else None


def _was_usable(link: Link) -> bool:
    return any(sample.etx is not None and sample.etx <= _USABLE_ETX for sample in link.samples())


def _report(
    findings: Findings, obstacle: Obstacle, since_s: float, more: str, stops_traffic: bool
) -> None:
    text = f"{obstacle.text[0].upper()}{obstacle.text[1:]}.{more}"
    time_s, at = max(0.0, since_s - PROBE_WINDOW), obstacle.at
    if finding := findings.add(obstacle.kind, at, time_s, obstacle.frames, text, at=[at]):
        finding.stops_traffic |= stops_traffic
        finding.capture_at = obstacle.capture_at
