"""The summary's first lines: what is wrong, or else what became of the data."""

from collections import Counter
from collections.abc import Sequence

from etxd.capture.analysis.data.answers import Answer
from etxd.capture.analysis.data.fates import Fate
from etxd.capture.analysis.data.flows import Flow
from etxd.capture.analysis.data.legs import Spot
from etxd.capture.analysis.findings import Finding, Trouble
from etxd.capture.analysis.routing.routes import format_path
from etxd.capture.presentation.summary import Summary
from etxd.capture.presentation.wording import counted
from etxd.capture.reading.names import name
from etxd.protocol.addresses import Address
from etxd.protocol.wire.messages import PORT

MAX_LINES = 3
_NOTABLE_LOSS = 0.05  # of one flow
_ORDER = {kind: position for position, kind in enumerate(Trouble)}
# These cause other trouble: a loop fills queues, and a wrong setting looks like a dead link.
_ROOTS = (
    Trouble.DUPLICATE_ADDRESS,
    Trouble.OTHER_KEY,
    Trouble.AUTHENTICATION,
    Trouble.MIXED_DIALECTS,
    Trouble.LOOP,
)
# These follow from a fault further on, if there is one.
_SYMPTOMS = (
    Trouble.NO_ROUTE,
    Trouble.CONGESTED_NODE,
    Trouble.DROPPING_NODE,
    Trouble.DELAY,
    Trouble.UNLOCATED_LOSS,
    Trouble.NO_ANSWER,
)
# Observations that the verdict mentions.
_NOTES = (
    Trouble.FULL_CHANNEL,
    Trouble.DUPLICATE_ADDRESS,
    Trouble.SHARED_HARDWARE_ADDRESS,
    Trouble.TRANSLATION,
    Trouble.REJECTED,
    Trouble.DELAY,
)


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


def verdict(summary: Summary) -> list[str]:
    findings = main_findings(summary.findings)
    lines = [finding.text for finding in findings[:MAX_LINES]]
    if more := len(summary.findings) - len(lines):
        lines.append(f"See Likely trouble for {more} more.")
    first_of = {each.kind: each.text for each in reversed(summary.observations)}
    notes = [first_of[kind] for kind in _NOTES if kind in first_of]
    if findings:
        return lines + notes
    if not summary.messages:
        return ["No verdict: the capture holds no routing messages."]
    if not summary.flows:
        text = (
            "No verdict: the routing messages show no fault, and the capture holds no data. If it "
            f"was filtered to port {PORT}, take one with no filter."
        )
        return [text, *notes]
    return [_tally(summary), *notes, *_worst_spot(summary), *_out_of_sight(summary)]


def _tally(summary: Summary) -> str:
    """What became of the data, where no fault is named."""
    flows = summary.flows
    packets = sum(flow.packets for flow in flows)
    delivered = sum(flow.delivered for flow in flows)
    lost = sum(flow.lost for flow in flows)
    doubtful = sum(
        loss.packets
        for flow in flows
        for (fate, _), loss in flow.losses.items()
        if fate is Fate.LOST_OR_FILTERED
    )
    fates = [f"{_were(delivered)} seen to arrive"] * bool(delivered)
    fates += [f"{_were(lost - doubtful)} lost"] * (lost > doubtful)
    fates += [f"{_were(doubtful)} lost, or left out by a capture's filter"] * bool(doubtful)
    if unseen := packets - delivered - lost:
        fates.append(f"{unseen} went out of the capture's sight")
    total = f"{counted(packets, 'data packet')} in {counted(len(flows), 'flow')}"
    facts = f"Of {total}, {'; '.join(fates)}."
    if lost > packets / 2 and not delivered:
        return f"Too little data to name a fault. {facts} Send ten packets or more, over 10 s."
    if delivered < packets / 2:
        return f"No verdict: the captures do not show most of the data getting through. {facts}"
    is_refused = any(each.kind is Trouble.REJECTED for each in summary.observations)
    if is_refused or any(map(_fails_notably, flows)):
        return f"Some packets fail, but too few or too briefly to name a fault. {facts}"
    return f"No fault found. {facts}"


def _fails_notably(flow: Flow) -> bool:
    unanswered = sum(p.tally.packets for p in flow.endings if p.trail.answer is Answer.NONE)
    return max(flow.lost, unanswered) > max(1, flow.packets * _NOTABLE_LOSS)


def _were(number: int) -> str:
    return f"{number} {'was' if number == 1 else 'were'}"


def _worst_spot(summary: Summary) -> list[str]:
    lost: Counter[tuple[int, ...]] = Counter()
    for flow in summary.flows:
        for (fate, spot), loss in flow.losses.items():
            if fate is not Fate.LOST_OR_FILTERED:
                lost[spot] += loss.packets
    return [
        f"The worst place is {format_path(spot)}, which loses {packets}."
        for spot, packets in lost.most_common(1)
    ]


def _out_of_sight(summary: Summary) -> list[str]:
    """Where packets were last seen, if that is all that is known of most of their flow."""
    unseen: Counter[tuple[Address, Spot]] = Counter()
    for flow in summary.flows:
        for each in flow.endings if flow.delivered + flow.lost < flow.packets / 2 else ():
            if each.fate is Fate.UNKNOWN and each.last_seen:
                unseen[flow.destination, each.last_seen] += each.tally.packets
    if not unseen:
        return []
    (((destination, hop), packets),) = unseen.most_common(1)
    text = f"{counted(packets, 'packet')} to {name(destination)} "
    if not hop[1:] or not summary.analysis.vantages.of(hop[1]):
        return [f"{text}were last seen at {format_path(hop)}."]
    # Only the directory, or an answer, tells a gateway from a relay that does not forward.
    return [
        f"{text}end at {name(hop[1])}. If that address does not lie behind {name(hop[1])} (see "
        f"`etxd networks`), {name(hop[1])} does not forward them."
    ]
