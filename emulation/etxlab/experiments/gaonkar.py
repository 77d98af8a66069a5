"""Gaonkar, Tandel and Kumar's comparison: bulk transfers across 150 nodes at 1 Mbit/s."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from etxlab.experiments.model import Experiment, Plan, Report
from etxlab.experiments.protocols import CONTROL_NOTE, LEAD_IN_S, PROTOCOLS, control_runs
from etxlab.experiments.segments import play_counting_segments
from etxlab.harness import plots
from etxlab.harness.findings import Findings
from etxlab.harness.runs import Record, Run, play
from etxlab.harness.statistics import Estimate, estimate
from etxlab.harness.tables import Table
from etxlab.scenarios.generate import random_field, random_flows
from etxlab.scenarios.model import Channel, Scenario

NODES, PACKET_BYTES = 150, 512
CHANNEL = Channel("802.11b", 1_000_000, queue=50, shared=True)
TRANSFERS, MIN_HOPS = 5, 3  # the paper says nothing of these

#: The paper's delay, delivery ratio and normalised routing load.
PRINTED = {"paper: AODV": (654.553, 43.4783, 51.766), "paper: AODV-ETX": (557.266, 43.8483, 55.39)}
NOTES = (
    f"The paper gives no area, placement, range, link loss, flows or seeds. Ours: for each seed, "
    f"still nodes scattered with about 8 in range of each, links that lose more with distance, and "
    f"{TRANSFERS} TCP transfers between random pairs {MIN_HOPS} or more hops apart. They start "
    f"after {LEAD_IN_S:g} s, and last for the duration.",
    "Delay and delivery are those of TCP's data segments, each transmission counted. Routing load "
    "is routing packets sent, probes included, for each segment delivered. Means over the runs, "
    "± half the 95% interval.",
    CONTROL_NOTE,
)


def _per_segment(amount: float, record: Record, count: str) -> float | None:
    segments = record["details"]["segments"][count]
    return amount / segments if segments else None


FIGURES: dict[str, Callable[[Record], float | None]] = {
    "DELAY MS": lambda r: _per_segment(1000 * r["details"]["segments"]["delay_s"], r, "delivered"),
    "DELIVERY %": lambda r: _per_segment(100 * r["details"]["segments"]["delivered"], r, "sent"),
    "ROUTING LOAD": lambda r: _per_segment(r["control_packets"], r, "delivered"),
    "GOODPUT KBIT/S": lambda r: sum(flow["throughput_bps"] for flow in r["flows"]) / 1000,
}


def field(seed: int, duration_s: float) -> Scenario:
    placed = replace(random_field(NODES, seed), duration_s=LEAD_IN_S + duration_s, channel=CHANNEL)
    loaded = random_flows(placed, TRANSFERS, seed, MIN_HOPS, LEAD_IN_S, size=PACKET_BYTES)
    flows = tuple(replace(flow, protocol="tcp", rate_bps=None) for flow in loaded.flows)
    return replace(loaded, flows=flows)


def runs(plan: Plan, seed: int) -> Iterator[Run]:
    scenario = field(seed, plan.duration_s)
    measure = play if plan.medium == "sim" else play_counting_segments
    yield from control_runs({}, scenario, seed)
    for protocol, settings in PROTOCOLS.items():
        yield Run({"protocol": protocol}, scenario, plan.medium, seed, settings, measure)


def report(plan: Plan, findings: Findings) -> Report:
    ours = {
        protocol: [
            estimate(map(of, findings.records(protocol=protocol))) for of in FIGURES.values()
        ]
        for protocol in findings.values("protocol")
    }
    rows: list[Sequence[object]] = [
        *([name, len(findings.records(protocol=name)), *values] for name, values in ours.items()),
        *([name, None, *values, None] for name, values in PRINTED.items()),
    ]
    table = Table("figures", f"{NODES} nodes", ("PROTOCOL", "RUNS", *FIGURES), rows)
    return Report([table], NOTES, {"figures": _plot(ours)})


def _plot(ours: dict[str, list[Estimate]]) -> Any:
    printed = {name: [Estimate(v, None, 1) for v in values] for name, values in PRINTED.items()}
    titles = ("Delay (ms)", "Delivery ratio (%)", "Normalised routing load")
    figure, (panels,) = plots.sheet("Gaonkar et al., and ours", 1, len(titles))
    for index, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        plots.bars(panel, title, [""], {name: [v[index]] for name, v in (ours | printed).items()})
    plots.legend(figure, panels[0])
    return figure


EXPERIMENT = Experiment(
    summary="Gaonkar et al.: delay, delivery and routing load of TCP across 150 nodes",
    media=("ns3", "sim"),
    seeds=5,
    duration_s=45,
    runs=runs,
    report=report,
    shortest_s=5,
)
