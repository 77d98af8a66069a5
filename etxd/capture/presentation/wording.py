"""The summary's sentences and tables, shared by the terminal and the HTML report."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from etxd.capture.analysis.data.fates import Fate
from etxd.capture.analysis.data.flows import Flow, Hop
from etxd.capture.analysis.findings import Finding
from etxd.capture.analysis.links.table import Link
from etxd.capture.analysis.routing.outcomes import Outcome
from etxd.capture.analysis.routing.routes import format_path
from etxd.capture.presentation.summary import Summary, in_path_order
from etxd.capture.reading.forms import TYPE_NAMES
from etxd.capture.reading.names import format_etx, name
from etxd.capture.reading.source import Source
from etxd.config.units import format_duration
from etxd.protocol.numbers import INFINITY

MAX_FLOWS_SHOWN = 20
_NOT_ON_A_HOP = Fate.LOOP, Fate.MISADDRESSED
_LOST_WHERE = {
    Fate.IN_NODE: "in {0}",
    Fate.EXPIRED: "in {0}, for their TTL",
    Fate.ON_LINK: "on the link",
    Fate.LINK_OR_NODE: "on the link or in {1}",
    Fate.BEYOND: "here or further on",
    Fate.LOST_OR_FILTERED: "here or further on, unless a capture's filter hides them",
}


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[object]]


def counted(number: int, noun: str) -> str:
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{number} {noun if number == 1 else plural}"


def file_facts(summary: Summary, source: Source) -> str:
    """Where the file seems to have been taken, and how its clock was corrected."""
    nodes, lead_s = summary.taken_at(source.index), source.ahead_s
    facts = [f"taken at {', '.join(map(name, nodes))}"] * bool(nodes)
    if abs(lead_s) >= 0.001:
        facts.append(f"its clock is {abs(lead_s):.3f} s {'ahead' if lead_s > 0 else 'behind'}")
    return source.name + f" ({'; '.join(facts)})" * bool(facts)


def overview(summary: Summary) -> str:
    analysis = summary.analysis
    frames = sum(source.frames for source in summary.capture.sources)
    text = (
        f"{counted(summary.messages, 'AODV message')} from "
        f"{counted(len(analysis.overhead), 'node')} over {format_duration(summary.duration_s)}, "
        f"in {counted(frames, 'frame')}."
    )
    copies = (analysis.retries, "link-layer retry"), (analysis.duplicates, "duplicate")
    if analysis.retries or analysis.duplicates:
        text += f" Not counted: {' and '.join(counted(*each) for each in copies if each[0])}."
    if verified := analysis.verified:
        text += f" Verified with a key: {verified}."
    return text


def cited_frames(finding: Finding) -> str:
    frames = ", ".join(map(str, finding.frames))
    times = f"; {finding.count} times" if finding.count > 1 else ""
    return f"{'frames' if len(finding.frames) > 1 else 'frame'} {frames}{times}"


def percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.0%}"


def etx_or_none(cost: int | None) -> str | None:
    return None if cost is None else format_etx(cost)


def is_down(link: Link, summary: Summary) -> bool:
    return link.at(min(summary.analysis.end_s, link.reported_until_s)).etx == INFINITY


def link_table(summary: Summary) -> Table:
    rows: list[list[object]] = [
        [
            *map(name, link.ends),
            percent(link.forward.delivery),
            percent(link.reverse.delivery),
            etx_or_none(link.etx),
            etx_or_none(link.at(summary.analysis.end_s).etx),
        ]
        for link in summary.links
    ]
    return Table(["A", "B", "A to B", "B to A", "ETX", "At end"], rows)


def discovery_title(outcome: Outcome) -> str:
    discovery = outcome.discovery
    verb = "renews its route to" if discovery.renewal else "seeks"
    if not discovery.attempts:
        verb = "is given a route to"
    return f"{name(discovery.originator)} {verb} {name(discovery.destination)}"


def discovery_effort(outcome: Outcome) -> str:
    discovery = outcome.discovery
    parts = [counted(discovery.requests, "request"), counted(discovery.replies, "reply")]
    if len(discovery.attempts) > 1:
        parts[0] += f" in {len(discovery.attempts)} tries"
    if discovery.duration_s is not None:
        parts.append(f"answered in {format_duration(discovery.duration_s)}")
    return ", ".join(parts)


def discovery_result(outcome: Outcome) -> str:
    if (route := outcome.route) is None:
        return "No reply captured"
    facts = [] if route.hops is None else [counted(route.hops, "hop")]
    if route.etx is not None:
        facts.append(f"ETX {format_etx(route.etx)}")
    if route.ett is not None:
        facts.append(f"ETT {format_etx(route.ett)} ms")
    facts.append(f"frame {route.replies[0].frame}")
    return f"{format_path(route.nodes)} ({', '.join(facts)})"


def break_table(summary: Summary) -> Table:
    timed: list[tuple[float, list[object]]] = []
    for each in summary.breaks:
        sign = "route error" if each.silent is None else f"no answer from {name(each.silent)}"
        outcome = each.repair.value
        if each.repair_s is not None:
            outcome += f" in {format_duration(each.repair_s)} (frame {each.repair_frame})"
        row: list[object] = [each.frame, name(each.reporter), sign, name(each.destination), outcome]
        timed.append((each.time_s, row))
    for node, time_s, frame in summary.restarts:
        timed.append((time_s, [frame, name(node), "restarted", None, None]))
    timed.sort(key=lambda pair: pair[0])
    rows = [[f"{time_s:.3f}", *row] for time_s, row in timed]
    return Table(["Time", "Frame", "Node", "Sign", "Route to", "Outcome"], rows)


def traffic_table(summary: Summary) -> Table:
    """One row a hop: what its sender sent, what arrived, and what the receiver passed on."""
    flows = sorted(summary.flows, key=lambda flow: -flow.lost)
    rows = [row for flow in flows[:MAX_FLOWS_SHOWN] for row in _flow_rows(summary, flow)]
    if (more := len(flows) - MAX_FLOWS_SHOWN) > 0:
        rows.append([f"and {more} more", *[""] * 6])
    return Table(["Flow and hops", "Sent", "Arrived", "Sent on", "First", "Last", "Lost"], rows)


def _flow_rows(summary: Summary, flow: Flow) -> Iterator[list[object]]:
    ends = f"{name(flow.source)} to {name(flow.destination)}"
    hops = in_path_order(flow)
    receivers = {hop.receiver for hop in hops}
    elsewhere = [
        f"{loss.packets} in {'the loop ' * (fate is Fate.LOOP)}{' > '.join(map(name, spot))}"
        for (fate, spot), loss in flow.losses.items()
        if fate in _NOT_ON_A_HOP or spot[-1] not in receivers
    ]
    arrived = flow.delivered if flow.delivered or flow.lost else None
    yield [ends, flow.packets, arrived, "", flow.first_s, flow.last_s, "; ".join(elsewhere)]
    shown = set()
    for hop in hops:
        stations = " > ".join(summary.station(e) or "?" for e in (hop.transmitter, hop.receiver))
        node = hop.receiver if isinstance(hop.receiver, int) and hop.receiver not in shown else None
        shown.add(node)
        is_relay = node in flow.left or (Fate.IN_NODE, (node,)) in flow.losses
        yield [
            f"  {stations}{' (inferred)' * hop.inferred}",
            hop.packets,
            hop.arrived,
            flow.left[node] if node and is_relay else "",
            hop.first_s,
            hop.last_s,
            "; ".join(_hop_losses(flow, hop, node)),
        ]


def _hop_losses(flow: Flow, hop: Hop, node: int | None) -> Iterator[str]:
    for (fate, spot), loss in flow.losses.items():
        if fate not in _NOT_ON_A_HOP and spot in ((hop.transmitter, hop.receiver), (node,)):
            where = _LOST_WHERE[fate].format(*map(name, spot))
            yield f"{loss.packets} {where} (frame {loss.frames[0]})"


def overhead_table(summary: Summary) -> Table:
    lines = [(name(n), sent.messages, sent.bytes.total()) for n, sent in summary.overhead.items()]
    totals = sum((messages for _, messages, _ in lines), Counter[str]())
    if len(lines) > 1:
        lines.append(("all", totals, sum(size for _, _, size in lines)))
    kinds = [kind for kind in TYPE_NAMES if totals[kind]]
    seconds = summary.duration_s
    rows: list[list[object]] = [
        [
            node,
            *(messages[kind] for kind in kinds),
            size,
            round(size / seconds) if seconds else None,
        ]
        for node, messages, size in lines
    ]
    if rows:
        sizes = (sum(sent.bytes[kind] for sent in summary.overhead.values()) for kind in kinds)
        rows.append(["bytes", *sizes, "", ""])
    return Table(["Node", *kinds, "Bytes", "Bytes/s"], rows)
