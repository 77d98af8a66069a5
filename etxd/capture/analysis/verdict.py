"""Picks from the findings the few that say what is wrong, causes first."""

from collections.abc import Sequence

from etxd.capture.analysis.findings import Finding, Trouble

_ORDER = {kind: position for position, kind in enumerate(Trouble)}
# These cause other trouble: a loop fills queues, and a wrong setting looks like a dead link.
_ROOTS = (Trouble.OTHER_KEY, Trouble.AUTHENTICATION, Trouble.MIXED_DIALECTS, Trouble.LOOP)
# These follow from a fault further on, if there is one.
_SYMPTOMS = (Trouble.NO_ROUTE, Trouble.CONGESTED_NODE, Trouble.UNLOCATED_LOSS, Trouble.NO_ANSWER)


def _spot(finding: Finding) -> frozenset[frozenset[int]]:
    return frozenset(map(frozenset, finding.at))


def _urgency(
    finding: Finding, found: set[tuple[Trouble | None, object]]
) -> tuple[int, bool, int, int, float]:
    if finding.kind in _ROOTS:
        tier = 0
    elif finding.kind in _SYMPTOMS:
        tier = 3
    elif finding.kind is Trouble.UNANSWERED_DISCOVERY:
        tier = 1 if finding.at else 2
    else:
        tier = 1 if finding.lost or finding.stops_traffic else 4
    # A discovery may meet a link at a bad moment. A lasting failure is a finding of its own.
    is_passing = finding.cause is Trouble.DEAD_LINK and (finding.cause, _spot(finding)) not in found
    is_partial = is_passing or Trouble.LOSSY_LINK in (finding.kind, finding.cause)
    return tier, is_partial, -finding.lost, _ORDER[finding.kind], finding.time_s


def main_findings(findings: Sequence[Finding]) -> list[Finding]:
    """Those that cost packets come first. A spot is named once, and once more for a discovery."""
    chosen: dict[object, Finding] = {}
    found: set[tuple[Trouble | None, object]] = {(each.kind, _spot(each)) for each in findings}
    for finding in sorted(findings, key=lambda finding: _urgency(finding, found)):
        where = _spot(finding)
        is_discovery = finding.kind is Trouble.UNANSWERED_DISCOVERY
        chosen.setdefault((where, is_discovery) if where else finding.kind, finding)
    return list(chosen.values())
