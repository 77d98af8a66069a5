"""The summary's sentences and tables, shared by the terminal and the HTML report."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from etxd.capture.analysis.findings import Finding
from etxd.capture.analysis.links import Link
from etxd.capture.analysis.outcomes import Outcome
from etxd.capture.analysis.routes import format_path
from etxd.capture.presentation.summary import Summary, in_path_order
from etxd.capture.reading.names import format_etx, name
from etxd.capture.reading.records import TYPE_NAMES, Authentication
from etxd.config.units import format_duration
from etxd.protocol.numbers import INFINITY

MAX_FLOWS_SHOWN = 20


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[object]]


def counted(number: int, noun: str) -> str:
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{number} {noun if number == 1 else plural}"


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
    if verified := analysis.authentication[Authentication.VALID]:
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
        outcome = each.outcome.value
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
    def rows() -> Iterator[list[object]]:
        for flow in summary.flows[:MAX_FLOWS_SHOWN]:
            ends = f"{name(flow.source)} to {name(flow.destination)}"
            if not flow.hops:
                yield [ends, None, flow.packets, flow.first_s, flow.last_s]
            for index, hop in enumerate(in_path_order(flow)):
                stations = (summary.station(end) or "?" for end in (hop.transmitter, hop.receiver))
                label = "" if index else ends
                yield [label, " > ".join(stations), hop.packets, hop.first_s, hop.last_s]
        if (more := len(summary.flows) - MAX_FLOWS_SHOWN) > 0:
            yield [f"and {more} smaller", "", "", "", ""]

    return Table(["Traffic", "Hop", "Packets", "First", "Last"], list(rows()))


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
