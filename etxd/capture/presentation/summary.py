"""The analysis narrowed to what the user asked for, and its JSON form."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from etxd.capture.analysis.analyser import Analysis, Overhead, Start
from etxd.capture.analysis.breaks import Break
from etxd.capture.analysis.findings import Finding
from etxd.capture.analysis.links import Link
from etxd.capture.analysis.outcomes import Outcome
from etxd.capture.analysis.traffic import Flow, Hop
from etxd.capture.reading.reader import Capture
from etxd.capture.reading.records import Authentication
from etxd.protocol.addresses import Address, format_address
from etxd.protocol.numbers import PROBE_WINDOW, as_decimal
from etxd.protocol.wire.messages import Dialect

JSON_VERSION = 1


@dataclass(frozen=True)
class Summary:
    capture: Capture
    analysis: Analysis
    findings: list[Finding]
    links: list[Link]
    outcomes: list[Outcome]
    breaks: list[Break]
    restarts: list[Start]
    flows: list[Flow]
    overhead: dict[Address, Overhead]
    limits: list[str]

    @property
    def duration_s(self) -> float:
        return self.analysis.end_s - self.analysis.start_s

    @property
    def messages(self) -> int:
        return sum(each.messages.total() for each in self.analysis.overhead.values())

    def station(self, link_address: bytes) -> str | None:
        """A node's IP address if it is known, else its link-layer address, if captured."""
        node = self.analysis.traffic.node_at(link_address)
        return format_address(node) if node else link_address.hex(":") or None


def summarise(capture: Capture, analysis: Analysis, nodes: frozenset[Address]) -> Summary:
    """The whole capture is analysed and only then narrowed, since silence is evidence too."""

    def wanted(involved: Iterable[Address | None]) -> bool:
        return not nodes or not nodes.isdisjoint(involved)

    def in_discovery(outcome: Outcome) -> tuple[Address | None, ...]:
        ends = outcome.discovery.originator, outcome.discovery.destination
        return outcome.route.nodes if outcome.route else ends

    def in_flow(flow: Flow) -> Iterator[Address | None]:
        yield from (flow.source, flow.destination)
        yield from (analysis.traffic.node_at(end) for stations in flow.hops for end in stations)

    flows = sorted(analysis.traffic.flows.values(), key=lambda flow: -flow.packets)
    return Summary(
        capture,
        analysis,
        [finding for finding in analysis.findings.in_order() if wanted(finding.nodes)],
        [link for link in analysis.links if wanted(link.ends)],
        [outcome for outcome in analysis.outcomes.kept if wanted(in_discovery(outcome))],
        [b for b in analysis.breaks.all if wanted((b.destination, b.reporter, b.silent))],
        [start for start in analysis.restarts.values() if wanted([start.node])],
        [flow for flow in flows if wanted(in_flow(flow))],
        {node: sent for node, sent in sorted(analysis.overhead.items()) if wanted([node])},
        list(_limits(analysis)),
    )


def _limits(analysis: Analysis) -> Iterator[str]:
    """What this capture cannot show."""
    yield (
        "A capture from one place shows only what was sent or heard there. Replies, route errors "
        "and data go to one neighbour and may pass unseen, so a missing frame does not prove a "
        "lost one, and overhead is a lower bound. Captures from more nodes fill the gaps."
    )
    yield (
        "Routing tables are not on the wire. A winning route is inferred from the replies, and a "
        "later request from the destination can move it without one."
    )
    named = sorted({end for link in analysis.links for end in link.ends} - analysis.overhead.keys())
    if named:
        listed = ", ".join(map(format_address, named[:8])) + ", ..." * (len(named) > 8)
        yield (
            f"Nothing was captured from {listed}, which others name as a neighbour. What arrives "
            "there is not known, so neither is the ETX of those links."
        )
    if analysis.senders.speaks(Dialect.RFC):
        yield "Plain RFC 3561 nodes do not report what they hear: their links' quality is unknown."
    if analysis.authentication[Authentication.UNCHECKED]:
        yield "Messages are signed, and were not verified: give --key-file."
    if missing := analysis.outcomes.total - len(analysis.outcomes.kept):
        yield f"{missing} later discoveries are left out: choose a part with --since and --until."
    if analysis.overflowed:
        yield "Some tables filled up and are incomplete: choose a part with --since and --until."


def in_path_order(flow: Flow) -> list[Hop]:
    return sorted(flow.hops.values(), key=lambda hop: (-hop.ttl, hop.first_s))


def to_json(summary: Summary) -> dict[str, Any]:
    analysis = summary.analysis
    return {
        "version": JSON_VERSION,
        "files": [{"name": s.name, "frames": s.frames} for s in summary.capture.sources],
        "start": _rounded(summary.capture.start_s),
        "duration": _rounded(summary.duration_s),
        "messages": summary.messages,
        "retries": analysis.retries,
        "duplicates": analysis.duplicates,
        "trouble": [_finding(finding) for finding in summary.findings],
        "links": [_link(link) for link in summary.links],
        "discoveries": [_discovery(outcome) for outcome in summary.outcomes],
        "breaks": [_break(each) for each in summary.breaks],
        "restarts": [
            {"node": format_address(node), "time": _rounded(time_s), "frame": str(frame)}
            for node, time_s, frame in summary.restarts
        ],
        "traffic": [_flow(summary, flow) for flow in summary.flows],
        "overhead": [
            {"node": format_address(node), "type": kind, "messages": n, "bytes": sent.bytes[kind]}
            for node, sent in summary.overhead.items()
            for kind, n in sorted(sent.messages.items())
        ],
        "warnings": summary.capture.warnings(),
        "limits": summary.limits,
    }


def _rounded(value: float | None, digits: int = 6) -> float | None:
    return None if value is None else round(value, digits)


def _address(node: Address | None) -> str | None:
    return None if node is None else format_address(node)


def _finding(finding: Finding) -> dict[str, Any]:
    return {
        "kind": finding.kind.value,
        "time": _rounded(finding.time_s),
        "nodes": [format_address(node) for node in dict.fromkeys(finding.nodes)],
        "frames": [str(frame) for frame in finding.frames],
        "count": finding.count,
        "text": finding.text,
    }


def _link(link: Link) -> dict[str, Any]:
    def share(count: int | None) -> float | None:
        return None if count is None else count / PROBE_WINDOW

    return {
        "between": [format_address(end) for end in link.ends],
        "delivery": [_rounded(way.delivery, 3) for way in (link.forward, link.reverse)],
        "etx": as_decimal(link.etx),
        "history": [
            [_rounded(s.time_s), share(s.forward), share(s.reverse), as_decimal(s.etx)]
            for s in link.samples()
        ],
    }


def _discovery(outcome: Outcome) -> dict[str, Any]:
    discovery, route = outcome.discovery, outcome.route
    return {
        "originator": format_address(discovery.originator),
        "destination": format_address(discovery.destination),
        "time": _rounded(discovery.start_s),
        "frame": str(discovery.frame),
        "renewal": discovery.renewal,
        "tries": len(discovery.attempts),
        "requests": discovery.requests,
        "replies": discovery.replies,
        "duration": _rounded(discovery.duration_s),
        "route": route
        and {
            "path": [_address(node) for node in route.nodes],
            "hops": route.hops,
            "etx": as_decimal(route.etx),
            "ett_ms": as_decimal(route.ett),
            "frames": [str(step.frame) for step in reversed(route.replies)],
        },
        "why": outcome.why,
    }


def _break(each: Break) -> dict[str, Any]:
    return {
        "destination": format_address(each.destination),
        "reporter": format_address(each.reporter),
        "silent_neighbor": _address(each.silent),
        "time": _rounded(each.time_s),
        "frame": str(each.frame),
        "outcome": each.outcome.name.lower(),
        "repair_duration": _rounded(each.repair_s),
        "repair_frame": each.repair_frame and str(each.repair_frame),
    }


def _flow(summary: Summary, flow: Flow) -> dict[str, Any]:
    return {
        "source": format_address(flow.source),
        "destination": format_address(flow.destination),
        "packets": flow.packets,
        "first": _rounded(flow.first_s),
        "last": _rounded(flow.last_s),
        "hops": [
            {
                "from": summary.station(hop.transmitter),
                "to": summary.station(hop.receiver),
                "packets": hop.packets,
                "first": _rounded(hop.first_s),
                "last": _rounded(hop.last_s),
            }
            for hop in in_path_order(flow)
        ],
    }
