"""The benchmark's repair and false-break trials on ns-3, with and without a saturating TCP flow."""

import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from etxd.errors import UserError
from etxlab.bench import healing
from etxlab.bench.trial import SUBJECT, Conditions, Contender, Heat
from etxlab.experiments.model import Experiment, Plan, Report
from etxlab.harness import plots
from etxlab.harness.findings import Findings
from etxlab.harness.runs import Record, Run
from etxlab.harness.statistics import Estimate, estimate
from etxlab.harness.tables import Table
from etxlab.live.routing import Etxd
from etxlab.live.session import Session
from etxlab.media import ns3
from etxlab.scenarios.model import Channel, Scenario

CHANNELS = {
    "b2": Channel("802.11b", 2_000_000, shared=True),
    "g12": Channel("802.11g", 12_000_000, shared=True),
    "g12-qos": Channel("802.11g", 12_000_000, shared=True, qos=True),
}
LOADS = ("udp", "udp+tcp")
TRIALS = {"repair": healing.repair, "steady": healing.steady}
TCP_PORT = 6001
#: Each trial's figures: the key in its record, the heading, and the benchmark's target.
FIGURES = {
    "repair": (
        ("gap_s", "GAP, MEDIAN OF 3 (S)", "≤ 1"),
        ("worst_gap_s", "WORST GAP (S)", "-"),
        ("false_breaks", "FALSE BREAKS", "0"),
    ),
    "steady": (
        ("false_breaks", "FALSE BREAKS", "0"),
        ("changes_per_minute", "PATH CHANGES A MINUTE", "≤ 1"),
        ("routes_lost", "TIMES WITH NO ROUTE", "-"),
    ),
}
TITLES = {
    "repair": "Clean 5×5 grid: three times, the middle link of the path in use goes silent",
    "steady": "4×4 grid whose links steadily lose 10-30%, three flows",
}
NOTE = (
    "The UDP flows are the benchmark's: 50 packets of 512 bytes a second. The TCP transfer runs "
    "between the ends of the first. b2 is 802.11b at 2 Mbit/s, g12 is 802.11g at 12, and g12-qos "
    "adds 802.11e's priority for routing messages. In `repair`, false breaks are those declared "
    "beyond one at each end of each cut link."
)


class RadioHeat(Heat):
    """Plays a trial's network on ns-3. No wait of the trial is longer than the run's duration."""

    def __init__(self, run: Run) -> None:
        contender = Contender(SUBJECT, Etxd(), run.settings)
        super().__init__(
            str(run.labels["trial"]), contender, run.seed, Conditions(), threading.Lock()
        )
        self._run = run
        self.seen: dict[str, Any] = {}

    def seconds(self, full_s: float) -> float:
        return min(full_s, self._run.scenario.duration_s)

    @contextmanager
    def play(
        self, scenario: Scenario, start: Callable[[Session], None] = Session.start
    ) -> Iterator[Session]:
        flows = scenario.flows
        if self._run.labels["load"] == "udp+tcp":
            flows += (replace(flows[0], protocol="tcp", rate_bps=None, port=TCP_PORT),)
        scenario = replace(scenario, flows=flows, channel=self._run.scenario.channel)
        with (
            ns3.open_network(scenario, self.seed) as (network, air),
            Session(scenario, self._run.options, network, air, Etxd()) as session,
        ):
            start(session)
            try:
                yield session
            finally:
                self._note(session, air)

    def _note(self, session: Session, air: ns3.Air) -> None:
        result = ns3.judged(session.result("ns3"), session.scenario, air)
        self.seen = {
            "valid": result.valid,
            "warnings": result.warnings,
            "details": result.details,
            "udp_delivered_percent": 100 * (result.flows[0].delivery or 0),
            "breaks": healing.declared_breaks(session) if not session.failures() else None,
            "logs": {
                name: d.log.read_text(errors="replace") for name, d in session.daemons.items()
            },
        }


def measure(run: Run) -> Record:
    heat = RadioHeat(run)
    try:
        values = dict(TRIALS[heat.trial](heat))
    except UserError as error:
        if not heat.seen:  # the network never came up
            raise
        return {**heat.seen, "valid": False, "warnings": [*heat.seen["warnings"], str(error)]}
    if heat.trial == "repair" and heat.seen["valid"]:
        values["false_breaks"] = heat.seen["breaks"] - 2 * healing.FAULTS
    return {**heat.seen, **values}


def runs(plan: Plan, seed: int) -> Iterator[Run]:
    for trial, radio, load in itertools.product(TRIALS, CHANNELS, LOADS):
        # The trial brings its own nodes and flows.
        frame = Scenario(trial, plan.duration_s, (), channel=CHANNELS[radio])
        labels = {"trial": trial, "radio": radio, "load": load}
        yield Run(labels, frame, plan.medium, seed, measure=measure)


def report(plan: Plan, findings: Findings) -> Report:
    tables = [_table(findings, trial) for trial in findings.values("trial")]
    return Report(tables, [NOTE], {"figures": _plot(findings)})


def _mean(findings: Findings, key: str, **labels: str) -> Estimate:
    return estimate(record[key] for record in findings.records(**labels))


def _table(findings: Findings, trial: str) -> Table:
    keys, headings, targets = zip(*FIGURES[trial], strict=True)
    rows: list[list[object]] = []
    for radio, load in itertools.product(CHANNELS, LOADS):
        case = {"trial": trial, "radio": radio, "load": load}
        if count := len(findings.records(**case)):
            means = [_mean(findings, key, **case) for key in (*keys, "udp_delivered_percent")]
            rows.append([radio, load, count, *means])
    rows.append(["target", None, None, *targets, None])
    return Table(
        trial, TITLES[trial], ("RADIO", "LOAD", "RUNS", *headings, "UDP DELIVERED %"), rows
    )


def _plot(findings: Findings) -> Any:
    figure, panels = plots.sheet("Repair and false breaks on ns-3", len(FIGURES), 3)
    for row, (trial, figures) in zip(panels, FIGURES.items(), strict=True):
        for panel, (key, heading, _) in zip(row, figures, strict=True):
            series = {
                load: [_mean(findings, key, trial=trial, radio=r, load=load) for r in CHANNELS]
                for load in LOADS
            }
            plots.bars(panel, f"{trial}: {heading.lower()}", list(CHANNELS), series)
    plots.legend(figure, panels[0][0])
    return figure


EXPERIMENT = Experiment(
    summary="the benchmark's repair and false-break trials on 802.11, under a saturating TCP flow",
    media=("ns3",),
    seeds=3,
    duration_s=healing.STEADY_S,
    runs=runs,
    report=report,
)
