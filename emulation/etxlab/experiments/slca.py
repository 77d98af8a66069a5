"""Köbel et al.'s Figs. 5 and 6: a stream and three downloads, without and with a reservation."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean
from typing import Any

from etxlab.experiments.model import Experiment, Plan, Report
from etxlab.harness import plots
from etxlab.harness.findings import Findings
from etxlab.harness.runs import Record, Run
from etxlab.harness.statistics import estimate
from etxlab.harness.tables import Table
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.model import Channel, Flow, Scenario

PAPER_S = 120
CASES = {"without": "Without a reservation (Fig. 5)", "with": "With the reservation (Fig. 6)"}
FLOWS = ("stream from S", "TCP from S", "TCP from 2", "TCP from 4")
WIFI = Channel("802.11g", 54_000_000, shared=True, qos=True)
WIFI_RATES = {7_000_000: 54_000_000, 6_000_000: 48_000_000, 5_000_000: 36_000_000}
NOTES = (
    "Each phase adds one flow to D. Means over the runs, ± half the 95% interval. A path is the "
    "flow's in the middle of the phase. Stream % is what arrived over what was offered in the "
    "phase, so a queue that fills or empties can move it a little either way."
)
WIFI_NOTE = (
    "All six radios share one 802.11g channel with 802.11e's queues. The paper's links of 7, 6 and "
    "5 Mbit/s run at 54, 48 and 36. Another path frees a queue, but not the air."
)


def scenario(medium: str, duration_s: float, *, reserved: bool) -> Scenario:
    """The built-in scenario, with its four phases stretched to fill `duration_s`."""
    paper = load_scenario("paper-slca")
    lead_in_s, phase_s = paper.flows[0].start_s, int(duration_s // len(FLOWS))
    end_s = lead_in_s + len(FLOWS) * phase_s
    flows = tuple(
        replace(
            flow,
            start_s=lead_in_s + phase * phase_s,
            stop_s=end_s,
            reservation=flow.reservation if reserved else None,
        )
        for phase, flow in enumerate(paper.flows)
    )
    shaped = replace(paper, flows=flows, duration_s=end_s + 1)
    return on_wifi(shaped) if medium == "ns3" else shaped


def on_wifi(shaped: Scenario) -> Scenario:
    """The stream goes one way. The channel has no airtime to reserve it both ways."""
    links = tuple(replace(link, rate_bps=WIFI_RATES[link.rate_bps or 0]) for link in shaped.links)
    stream, *others = shaped.flows
    if stream.reservation:
        stream = replace(stream, reservation=replace(stream.reservation, both_ways=False))
    return replace(shaped, links=links, flows=(stream, *others), channel=WIFI)


def runs(plan: Plan, seed: int) -> Iterator[Run]:
    for case in CASES:
        played = scenario(plan.medium, plan.duration_s, reserved=case == "with")
        yield Run({"reservation": case}, played, plan.medium, seed)


def report(plan: Plan, findings: Findings) -> Report:
    flows = scenario(plan.medium, plan.duration_s, reserved=True).flows
    phase_s = int(flows[1].start_s - flows[0].start_s)
    rates, paths = list[list[object]](), list[list[object]]()
    for case in findings.values("reservation"):
        records = findings.records(reservation=case)
        for phase, flow in enumerate(flows):
            seconds = slice(int(flow.start_s), int(flow.start_s) + phase_s)
            head = [case, f"{phase * phase_s}-{(phase + 1) * phase_s} s"]
            rates.append([*head, len(records), *_rates(records, flows[0], phase, seconds)])
            at_s = flow.start_s + phase_s / 2
            paths.append([*head, *(_paths(records, n, at_s, phase) for n in range(len(FLOWS)))])
    names = [name.upper() for name in FLOWS]
    tables = [
        Table(
            "throughput",
            "Throughput in Mbit/s",
            ("RESERVATION", "PHASE", "RUNS", "STREAM %", *names),
            rates,
        ),
        Table("paths", "Paths", ("RESERVATION", "PHASE", *names), paths),
    ]
    notes = [NOTES, WIFI_NOTE] if plan.medium == "ns3" else [NOTES]
    return Report(tables, notes, {"throughput": _plot(plan, findings, flows, phase_s)})


def _rates(records: list[Record], stream: Flow, phase: int, seconds: slice) -> list[object]:
    def mbit(index: int) -> list[float]:
        histories = (record["flows"][index]["throughput_history_bps"] for record in records)
        return [fmean(history[seconds]) / 1e6 for history in histories]

    assert stream.rate_bps
    share = estimate(100 * rate * 1e6 / stream.rate_bps for rate in mbit(0))
    return [share, *(estimate(mbit(n)) if n <= phase else None for n in range(len(FLOWS)))]


def _paths(records: list[Record], index: int, at_s: float, phase: int) -> str | None:
    """Every path that a run had, if they differ."""
    if index > phase:
        return None
    found = []
    for record in records:
        samples = [s for s in record["flows"][index]["path_history"] if s["at_s"] <= at_s]
        found.append("-".join(samples[-1]["path"] if samples else ()) or "none")
    return " or ".join(dict.fromkeys(found))


def _plot(plan: Plan, findings: Findings, flows: tuple[Flow, ...], phase_s: int) -> Any:
    cases, first = findings.values("reservation"), int(flows[0].start_s)
    sheet, (panels,) = plots.sheet(
        f"Selective link cost alteration, on {plan.medium}", 1, len(cases)
    )
    for panel, case in zip(panels, cases, strict=True):
        records = findings.records(reservation=case)
        for index, name in enumerate(FLOWS):
            histories = [record["flows"][index]["throughput_history_bps"] for record in records]
            seconds = range(index * phase_s, len(FLOWS) * phase_s)
            means = [fmean(each[first + second] for each in histories) / 1e6 for second in seconds]
            panel.plot([second + 0.5 for second in seconds], means, label=name, linewidth=1.2)
        panel.set_title(CASES[case], fontsize=10)
        panel.set(xlabel="time (s)", ylabel="throughput (Mbit/s)")
    top = max(panel.get_ylim()[1] for panel in panels)
    for panel in panels:
        panel.set_ylim(0, top)
    plots.legend(sheet, panels[0])
    return sheet


EXPERIMENT = Experiment(
    summary="Köbel et al.: a stream against three downloads, without and with a reservation",
    media=("veth", "ns3", "sim"),
    seeds=1,
    duration_s=PAPER_S,
    runs=runs,
    report=report,
)
