"""The figures by which a sweep compares runs: each is one number for a whole run."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from statistics import fmean

from etxlab.harness.runs import Record, Run
from etxlab.media import run_on
from etxlab.result import Result


@dataclass(frozen=True)
class Figure:
    key: str
    heading: str
    title: str
    of: Callable[[Result], float | None]
    decimals: int = 1
    scale: int = 1  # tables and plots show shares as percentages

    def read(self, record: Record) -> float | None:
        value: float | None = record["figures"][self.key]
        return value


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def _flow_mean(key: str) -> Callable[[Result], float | None]:
    return lambda result: _mean(getattr(flow, key) for flow in result.flows)


def _delivery(result: Result) -> float | None:
    sent = sum(flow.sent for flow in result.flows)
    return sum(flow.delivered for flow in result.flows) / sent if sent else None


def _packet_mean(key: str) -> Callable[[Result], float | None]:
    def mean(result: Result) -> float | None:
        flows = [flow for flow in result.flows if getattr(flow, key) is not None]
        weights = [flow.delivered for flow in flows]
        return fmean([getattr(flow, key) for flow in flows], weights) if flows else None

    return mean


def _energy_j(result: Result) -> float | None:
    return None if result.energy_j is None else result.energy_j / result.nodes


def _throughput_kbps(result: Result) -> float | None:
    return sum(flow.throughput_bps for flow in result.flows) / 1000


FIGURES = (
    Figure("delivery", "DELIVERY %", "Packets delivered (%)", _delivery, scale=100),
    Figure("mean_delay_ms", "DELAY MS", "Mean delay (ms)", _packet_mean("mean_delay_ms")),
    Figure("longest_gap_s", "GAP S", "Longest gap in a flow (s)", _flow_mean("longest_gap_s"), 2),
    Figure("throughput_kbps", "KBIT/S", "Throughput of all flows (kbit/s)", _throughput_kbps),
    Figure("stretch", "STRETCH", "Path ETX over the optimum", _flow_mean("stretch"), 3),
    Figure(
        "best_path_share",
        "ON BEST %",
        "Time on the best path (%)",
        _flow_mean("best_path_share"),
        scale=100,
    ),
    Figure(
        "route_share", "ROUTED %", "Time with a route (%)", _flow_mean("route_share"), scale=100
    ),
    Figure("path_changes", "CHANGES", "Path changes in a flow", _flow_mean("path_changes")),
    Figure(
        "control_bytes_per_node_s",
        "BYTES/NODE/S",
        "Routing overhead (B/s per node)",
        lambda result: result.control_bytes_per_node_s,
    ),
    Figure("routing_load", "LOAD", "Normalised routing load", lambda r: r.routing_load, 2),
    Figure("jitter_ms", "JITTER MS", "Jitter (ms)", _packet_mean("jitter_ms")),
    Figure("energy_j_per_node", "J/NODE", "Energy (J per node)", _energy_j, 2),
)


def measure(run: Run) -> Record:
    """Only the figures are kept, since a sweep may have many runs."""
    result = run_on(run.medium, run.scenario, run.options)
    kept = {key: getattr(result, key) for key in ("loops", "valid", "warnings", "router_version")}
    return kept | {"figures": {figure.key: figure.of(result) for figure in FIGURES}}
