"""The summary as one JSON object. Its keys are public."""

from typing import Any

from etxd.capture.analysis.data.flows import Flow
from etxd.capture.analysis.findings import Finding
from etxd.capture.analysis.links.table import Link
from etxd.capture.analysis.routing.breaks import Break
from etxd.capture.analysis.routing.outcomes import Outcome
from etxd.capture.presentation.reasons import reasons
from etxd.capture.presentation.summary import Summary, in_path_order, nodes_in_order
from etxd.capture.presentation.verdict import main_findings, verdict
from etxd.protocol.addresses import Address, format_address
from etxd.protocol.numbers import PROBE_WINDOW, as_decimal

JSON_VERSION = 1


def to_json(summary: Summary) -> dict[str, Any]:
    analysis = summary.analysis
    return {
        "version": JSON_VERSION,
        "verdict": {
            "text": verdict(summary),
            "faults": [_finding(finding) for finding in main_findings(summary.findings)],
        },
        "files": [
            {
                "name": source.name,
                "frames": source.frames,
                "taken_at": [format_address(node) for node in summary.taken_at(source.index)],
                "clock_offset": _rounded(source.ahead_s),
            }
            for source in summary.capture.sources
        ],
        "start": _rounded(summary.capture.start_s),
        "duration": _rounded(summary.duration_s),
        "messages": summary.messages,
        "retries": analysis.retries,
        "duplicates": analysis.duplicates,
        "trouble": [_finding(finding) for finding in summary.findings],
        "observations": [_finding(finding) for finding in summary.observations],
        "links": [_link(link) for link in summary.links],
        "discoveries": [_discovery(summary, outcome) for outcome in summary.outcomes],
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
        "at": [[format_address(node) for node in spot] for spot in finding.at],
        "cause": finding.cause and finding.cause.value,
        "packets_lost": finding.lost,
        "capture_at": _address(finding.capture_at),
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


def _discovery(summary: Summary, outcome: Outcome) -> dict[str, Any]:
    discovery, route, stops = outcome.discovery, outcome.route, outcome.stopped_at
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
        "stopped_at": None if stops is None else [format_address(node) for node in stops],
        "why": reasons(outcome, summary.analysis.links),
    }


def _break(each: Break) -> dict[str, Any]:
    return {
        "destination": format_address(each.destination),
        "reporter": format_address(each.reporter),
        "silent_neighbor": _address(each.silent),
        "time": _rounded(each.time_s),
        "frame": str(each.frame),
        "outcome": each.repair.name.lower(),
        "repair_duration": _rounded(each.repair_s),
        "repair_frame": each.repair_frame and str(each.repair_frame),
    }


def _flow(summary: Summary, flow: Flow) -> dict[str, Any]:
    return {
        "source": format_address(flow.source),
        "destination": format_address(flow.destination),
        "packets": flow.packets,
        "delivered": flow.delivered,
        "first": _rounded(flow.first_s),
        "last": _rounded(flow.last_s),
        "hops": [
            {
                "from": summary.station(hop.transmitter),
                "to": summary.station(hop.receiver),
                "inferred": hop.inferred,
                "packets": hop.packets,
                "arrived": hop.arrived,
                "first": _rounded(hop.first_s),
                "last": _rounded(hop.last_s),
            }
            for hop in in_path_order(flow)
        ],
        "nodes": [
            {"node": format_address(node), "entered": flow.entered[node], "left": flow.left[node]}
            for node in nodes_in_order(flow)
        ],
        "lost": [
            {
                "where": fate.value,
                "at": [format_address(node) for node in spot],
                "packets": loss.packets,
                "frames": [str(frame) for frame in loss.frames],
            }
            for (fate, spot), loss in flow.losses.items()
        ],
    }
