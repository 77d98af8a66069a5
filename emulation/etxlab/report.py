"""A result for the eye, and as files."""

import json
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from etxd.config.units import format_rate
from etxd.errors import UserError
from etxd.tables import format_table, printable
from etxlab.csvfile import write_csv
from etxlab.result import FlowResult, Result
from etxlab.scenarios.model import Scenario
from etxlab.scenarios.write import scenario_to_toml

FLOW_COLUMNS = (
    *("source", "destination", "protocol", "sent", "delivered", "delivery", "mean_delay_ms"),
    *("first_delivery_s", "longest_gap_s", "throughput_bps", "path_etx", "best_etx", "stretch"),
    *("best_path_share", "route_share", "path_changes"),
)


def format_result(result: Result) -> str:
    protocol = f"metric {result.metric}" if result.metric else f"router {result.router}"
    title = (
        f"{printable(result.scenario)} on {result.medium}: {result.nodes} nodes, "
        f"{result.duration_s:g} s, {printable(protocol)}, seed {result.seed}"
    )
    parts = [title]
    if result.flows:
        parts.append(_traffic_table(result.flows))
    if unicast := [flow for flow in result.flows if flow.copies is None]:
        parts.append(_path_table(unicast))
    parts.append(_control_table(result))
    if result.exhausted_s:
        node, at_s = min(result.exhausted_s.items(), key=lambda each: each[1])
        count = len(result.exhausted_s)
        parts.append(f"Batteries that ran out: {count}, first {printable(node)}'s at {at_s:g} s")
    if result.loops is not None:
        parts.append(f"Forwarding loops: {result.loops}")
    if not result.valid:
        parts.append("This run is not valid: do not use its figures.")
    return "\n\n".join(parts)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"etxlab: warning: {warning}", file=sys.stderr)


def percent(share: float | None) -> str | None:
    return None if share is None else f"{share * 100:.1f}%"


def format_path(path: Sequence[str]) -> str:
    return (" > " if any("-" in name for name in path) else "-").join(path) or "none"


def _label(flow: FlowResult) -> str:
    return f"{flow.source} > {flow.destination}" + (" (tcp)" if flow.protocol == "tcp" else "")


def _traffic_table(flows: Sequence[FlowResult]) -> str:
    headings = ("FLOW", "SENT", "DELIVERED", "DELIVERY", "DELAY MS", "LONGEST GAP S", "THROUGHPUT")
    rows = [
        (
            _label(flow),
            *((flow.sent, flow.delivered) if flow.sent else (None, None)),
            percent(flow.delivery),
            flow.mean_delay_ms,
            flow.longest_gap_s,
            format_rate(float(f"{flow.throughput_bps:.3g}")),
        )
        for flow in flows
    ]
    copies = [f"\n{_label(f)}: members got {f.copies} packets twice" for f in flows if f.copies]
    return format_table(headings, rows) + "".join(copies)


def _path_table(flows: Sequence[FlowResult]) -> str:
    headings = ("FLOW", "ETX", "BEST ETX", "TIME ON BEST", "CHANGES", "PATH AT THE END")
    rows = [
        (
            _label(flow),
            flow.path_etx,
            flow.best_etx,
            percent(flow.best_path_share),
            flow.path_changes,
            format_path(flow.path),
        )
        for flow in flows
    ]
    return format_table(headings, rows)


def _control_table(result: Result) -> str:
    counts = [(kind, count.packets, count.bytes) for kind, count in result.control_by_type.items()]
    counts.append(("all", result.control_packets, result.control_bytes))
    rows = [(*row, row[2] / result.nodes / result.duration_s) for row in counts]
    return format_table(("CONTROL", "PACKETS", "BYTES", "BYTES/NODE/S"), rows)


def prepare_directory(path: Path) -> Path:
    """Make an output directory, and find out now, not after the run, if it cannot be written."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise UserError(f"cannot write to {path}: {reason}; give --out another directory") from None
    return path.resolve()


def write_result(directory: Path, scenario: Scenario, result: Result) -> None:
    text = json.dumps(result.to_json(), indent=2)
    (directory / "result.json").write_text(text + "\n", encoding="utf-8")
    (directory / "result.txt").write_text(format_result(result) + "\n", encoding="utf-8")
    # Not scenario.toml, which may well be the user's own file.
    (directory / "as-run.toml").write_text(scenario_to_toml(scenario), encoding="utf-8")
    rows = [
        [*(getattr(f, key) for key in FLOW_COLUMNS), format_path(f.path), f.jitter_ms]
        for f in result.flows
    ]
    write_csv(directory / "flows.csv", [*FLOW_COLUMNS, "path", "jitter_ms"], rows)
