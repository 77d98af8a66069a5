"""Picks from the findings the few that say what is wrong, causes first."""

from collections.abc import Iterable

from etxd.capture.analysis.findings import Finding, Trouble

_ORDER = {kind: position for position, kind in enumerate(Trouble)}
# These cause other trouble: a loop fills queues, and a wrong setting looks like a dead link.
_ROOTS = (Trouble.OTHER_KEY, Trouble.AUTHENTICATION, Trouble.MIXED_DIALECTS, Trouble.LOOP)
# These follow from a fault further on, if there is one.
_SYMPTOMS = (Trouble.NO_ROUTE, Trouble.CONGESTED_NODE, Trouble.UNLOCATED_LOSS, Trouble.NO_ANSWER)


def _urgency(finding: Finding) -> tuple[int, bool, int, int, float]:
    if finding.kind in _ROOTS:
        tier = 0
    elif finding.kind in _SYMPTOMS:
        tier = 3
    elif finding.kind is Trouble.UNANSWERED_DISCOVERY:
        tier = 1 if finding.at else 2
    else:
        tier = 1 if finding.lost or finding.stops_traffic else 4
    is_partial = Trouble.LOSSY_LINK in (finding.kind, finding.cause)
    return tier, is_partial, -finding.lost, _ORDER[finding.kind], finding.time_s


def main_findings(findings: Iterable[Finding]) -> list[Finding]:
    """Those that cost packets come first. A spot is named once, and once more for a discovery."""
    chosen: dict[object, Finding] = {}
    for finding in sorted(findings, key=_urgency):
        where = frozenset(map(frozenset, finding.at))
        is_discovery = finding.kind is Trouble.UNANSWERED_DISCOVERY
        chosen.setdefault((where, is_discovery) if where else finding.kind, finding)
    return list(chosen.values())
