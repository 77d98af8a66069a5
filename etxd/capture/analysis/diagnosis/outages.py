"""Nodes and links that fail and stay down.

These show even where no packet dies in sight: a source with no route may send nothing at all.
"""

from math import inf

from etxd.capture.analysis.data.flows import Traffic
from etxd.capture.analysis.diagnosis.causes import Cause, Causes
from etxd.capture.analysis.findings import Findings, Trouble, some_of
from etxd.capture.analysis.links.gaps import STILL_HEARD
from etxd.capture.analysis.links.table import Link, Links
from etxd.capture.analysis.places.addresses import Addresses
from etxd.capture.analysis.places.series import PROBES_KEPT, Hearing
from etxd.capture.analysis.places.vantages import Vantages
from etxd.capture.reading.forms import HELLO
from etxd.capture.reading.names import name
from etxd.protocol.numbers import INFINITY, PROBE_WINDOW, UNIT
from etxd.protocol.wire.messages import Probe, RouteRequest

_USABLE_ETX = 4 * UNIT
_UNUSABLE_ETX, _UNUSABLE_FOR_S = 15 * UNIT, 16.0
_IF_NEVER_UP, _IF_ONCE_UP = (0.6, 15.0), (0.9, 30.0)  # the share heard the other way, or the time
_LEAST_DOWN_S = 5.0  # after its count reached zero, which itself takes ten lost probes


def find_outages(links: Links, causes: Causes, traffic: Traffic, findings: Findings) -> None:
    for link in links:
        _check_one_way(link, causes, findings)
        since_s = _down_since_s(link)
        # The far end is the one that no longer reports, if either has stopped.
        near, far = link.ends if link.reverse.said_s > link.forward.said_s else link.ends[::-1]
        end_s = link.said_s(near)
        cause = None if since_s is None else causes.between(near, far, end_s)
        carried_data = any(ends in traffic.passages for ends in (link.ends, link.ends[::-1]))
        if since_s is None or cause is None or cause.kind is Trouble.LOSSY_LINK:
            if carried_data:
                _check_unusable(link, end_s, causes, findings)
            continue
        if cause.kind in (Trouble.OTHER_KEY, Trouble.DUPLICATE_ADDRESS):
            continue
        # The two sides of a cut may share no packet, and then their clocks are not aligned.
        by_s = min(link.said_s(end) if link.latest_count_at(end) == 0 else inf for end in link.ends)
        sides = [links.component(end, min(since_s + PROBE_WINDOW, by_s)) for end in link.ends]
        is_cut, smaller = link.ends[1] not in sides[0], min(sides, key=len)
        if cause.kind is Trouble.SILENT_NODE:
            _report(findings, cause, since_s, "", carried_data or is_cut)
        elif is_cut and links.all_report(smaller, min(since_s + _LEAST_DOWN_S, by_s)):
            cut_off = some_of(sorted(smaller))
            _report(findings, cause, since_s, f" No other link leads to {cut_off}.", True)
        elif cause.kind is Trouble.ONE_WAY_LINK and carried_data and _was_usable(link):
            _report(findings, cause, since_s, " It carried data until then.", False)
        elif carried_data:
            _check_unusable(link, end_s, causes, findings)


def _check_one_way(link: Link, causes: Causes, findings: Findings) -> None:
    """A poor link loses a whole window now and then, so one that has worked needs more evidence."""
    for deaf, hearer in (link.ends, link.ends[::-1]):
        for gap in causes.gaps.of(link, deaf):
            zero_s = gap.first_s + PROBE_WINDOW
            well, long_s = _IF_ONCE_UP if link.towards(deaf).first_up_s < zero_s else _IF_NEVER_UP
            if (lasted_s := gap.last_s - zero_s) < _LEAST_DOWN_S:
                continue
            heard, _ = link.mean_deliveries(deaf, zero_s, gap.last_s) or (0, 0)
            if heard >= well or (heard >= STILL_HEARD and lasted_s >= long_s):
                cause = causes.between(hearer, deaf, gap.last_s)
                if cause and cause.kind in (Trouble.ONE_WAY_LINK, Trouble.IGNORED_PROBES):
                    cause.report(findings, zero_s)


def find_loners(hearing: Hearing, links: Links, vantages: Vantages, findings: Findings) -> None:
    """A node that is all that a capture holds, and shows no sign of a neighbour."""
    for vantage in vantages.all():
        (node, voice), *others = vantage.voices.items()
        first_s, last_s = vantage.span
        is_heeded = any(link.towards(node).last_up_s > first_s for link in links.of(node).values())
        if others or is_heeded or voice.sent_unicast or node in hearing.relays:
            continue
        own = [(key.label, it) for key, it in hearing.series if key.envelope.place is vantage.place]
        greetings = sum(it.seen for label, it in own if label in (HELLO, Probe.NAME))
        if last_s - first_s >= PROBE_WINDOW and greetings >= PROBES_KEPT:
            asked = sum(it.seen for label, it in own if label == RouteRequest.NAME)
            text = f"{name(node)} hears nobody: for {last_s - first_s:.0f} s no other node is heard"
            text += f", and none of its {asked} requests is answered" * bool(asked)
            advice = " It is alone, out of range or on another channel, or it cannot receive."
            cause = Cause(Trouble.ISOLATED_NODE, (node,), text, (voice.last.frame,), None, advice)
            _report(findings, cause, first_s, "", bool(asked))


def find_shared_hardware(addresses: Addresses, findings: Findings) -> None:
    for hardware, runs in addresses.shared.items():
        nodes, frames = tuple(run.last.source for run in runs), [run.last.frame for run in runs]
        text = (
            f"{some_of(nodes)} both send from the hardware address {hardware.hex(':')}, so data "
            "cannot be followed through them. Unless they are one node, give each its own."
        )
        kind, time_s = Trouble.SHARED_HARDWARE_ADDRESS, runs[1].first.time_s
        if finding := findings.add(kind, nodes, time_s, frames, text):
            finding.is_harmless = True


def _check_unusable(link: Link, end_s: float, causes: Causes, findings: Findings) -> None:
    """Routes over such a link keep breaking, so few packets get as far as being lost on it."""
    since_s = end_s - _UNUSABLE_FOR_S
    cause = causes.poor(*link.ends, since_s - PROBE_WINDOW, end_s, _UNUSABLE_ETX)
    if cause and since_s > 0 and causes.is_only_way(*link.ends):
        more = " It has carried data, and there is no way round it."
        _report(findings, cause, since_s, more, True)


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
    findings: Findings, cause: Cause, since_s: float, more: str, stops_traffic: bool
) -> None:
    if finding := cause.report(findings, max(0.0, since_s - PROBE_WINDOW), more):
        finding.stops_traffic |= stops_traffic
