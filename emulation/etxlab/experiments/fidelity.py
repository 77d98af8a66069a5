"""How far the simulator's results stand from ns-3's, on the same scenarios."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from etxlab.bench import fields
from etxlab.bench.trial import CONTENDERS, Conditions, Heat
from etxlab.experiments import jevtic
from etxlab.experiments.model import Experiment, Plan, Report
from etxlab.experiments.protocols import DEFAULT, HOPS, LEAD_IN_S, PROTOCOLS
from etxlab.harness import plots
from etxlab.harness.findings import Findings
from etxlab.harness.runs import Record, Run
from etxlab.harness.statistics import Estimate, estimate
from etxlab.harness.tables import Table
from etxlab.routers import FROZEN
from etxlab.scenarios.generate import line
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.model import Flow, LinkEvent, Scenario

LOSS, LOAD_KBIT, CHAIN_NODES = 0.3, 20, 5

FIGURES: dict[str, Callable[[Record], float | None]] = {
    "delay (ms)": lambda r: r["flows"][0]["mean_delay_ms"],
    "throughput (kbit/s)": lambda r: sum(flow["throughput_bps"] for flow in r["flows"]) / 1000,
    "longest gap (s)": lambda r: r["flows"][0]["longest_gap_s"],
    "on best path (%)": lambda r: 100 * (r["flows"][0]["best_path_share"] or 0),
    "control (bytes/node/s)": lambda r: r["control_bytes_per_node_s"],
}
NOTE = (
    "The `frozen` cases are the benchmark's radio trials, with fixed routes. The others are "
    "on a shared 802.11b channel at 2 Mbit/s. Means over the runs, ± half the 95% interval. "
    "`cut` is Fig. 1 with A-B cut halfway through the flow; `tcp` is one transfer over four hops."
)


def cases(duration_s: float) -> dict[str, tuple[Scenario, str]]:
    """Each case's scenario and protocol."""
    grid = jevtic.grid(LOSS, LOAD_KBIT, duration_s)
    fig1 = replace(load_scenario("paper-fig1"), duration_s=duration_s, channel=jevtic.CHANNEL)
    cut = LinkEvent((LEAD_IN_S + duration_s) / 2, "A", "B", (1.0, 1.0))
    # A full segment, since the real TCP takes its size from the interface.
    transfer = Flow("0", str(CHAIN_NODES - 1), LEAD_IN_S, None, None, 1448, "tcp")
    chain = replace(line(CHAIN_NODES), duration_s=duration_s, channel=jevtic.CHANNEL)
    return {
        "fig1": (fig1, DEFAULT),
        "cut": (replace(fig1, events=(cut,)), DEFAULT),
        "grid": (grid, DEFAULT),
        "grid-hops": (grid, HOPS),
        "tcp": (replace(chain, flows=(transfer,)), DEFAULT),
    }


def saturated(duration_s: float, seed: int) -> dict[str, Scenario]:
    """With frozen routes, only the link layer and TCP can differ."""
    heat = Heat("saturated", CONTENDERS[0], seed, Conditions())
    workloads = {
        "frozen-udp": fields.udp(fields.still(heat), heat, fields.FULL_KBIT),
        "frozen-udp-double": fields.udp(fields.still(heat), heat, 2 * fields.FULL_KBIT),
        "frozen-tcp": fields.tcp(fields.still(heat), heat),
        "frozen-rates-g": fields.tcp(fields.fixed_rates(heat), heat, 1),
        "frozen-rates-n": fields.tcp(fields.minstrel(heat), heat, 1),
    }
    return {
        case: replace(
            each.scenario,
            duration_s=duration_s,
            flows=tuple(
                replace(f, start_s=f.start_s - each.start_s + 1) for f in each.scenario.flows
            ),
        )
        for case, each in workloads.items()
    }


def runs(plan: Plan, seed: int) -> Iterator[Run]:
    for case, (scenario, protocol) in cases(plan.duration_s).items():
        for medium in ("sim", plan.medium):
            yield Run({"case": case, "medium": medium}, scenario, medium, seed, PROTOCOLS[protocol])
    for case, scenario in saturated(plan.duration_s, seed).items():
        for medium in ("sim", plan.medium):
            yield Run({"case": case, "medium": medium}, scenario, medium, seed, router=FROZEN)


def report(plan: Plan, findings: Findings) -> Report:
    def mean(case: str, medium: str, figure: str) -> Estimate:
        return estimate(map(FIGURES[figure], findings.records(case=case, medium=medium)))

    names, rows = findings.values("case"), list[list[object]]()
    for case in names:
        for figure in FIGURES:
            model, real = mean(case, "sim", figure), mean(case, plan.medium, figure)
            off = (
                100 * (model.mean / real.mean - 1) if model.mean is not None and real.mean else None
            )
            if model.runs or real.runs:
                rows.append([case, figure, real.runs, model, real, off])
    headings = ("CASE", "FIGURE", "RUNS", "SIM", plan.medium.upper(), "SIM OFF BY %")
    drawn = _plot(names, ("sim", plan.medium), mean)
    return Report(
        [Table("figures", "The same scenarios", headings, rows)], [NOTE], {"figures": drawn}
    )


def _plot(names: list[str], media: tuple[str, str], mean: Callable[..., Estimate]) -> Any:
    sheet, (panels,) = plots.sheet(f"The simulator against {media[1]}", 1, len(FIGURES))
    for panel, figure in zip(panels, FIGURES, strict=True):
        plots.bars(panel, figure, names, {m: [mean(n, m, figure) for n in names] for m in media})
    plots.legend(sheet, panels[0])
    return sheet


EXPERIMENT = Experiment(
    summary="how far the simulator's results stand from ns-3's",
    media=("ns3",),
    seeds=5,
    duration_s=60,
    runs=runs,
    report=report,
)
