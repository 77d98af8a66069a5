"""An experiment is a list of runs, and a report made from those that have finished."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from etxlab.media import run_on
from etxlab.options import RunOptions
from etxlab.scenarios.model import DaemonSettings, Scenario

Labels = Mapping[str, str | int | float]
#: What a run found, as JSON. With `"valid": false` it is left out, and `warnings` says why.
Record = Mapping[str, Any]


@dataclass(frozen=True)
class Plan:
    """What the user chose, or else the experiment's defaults."""

    medium: str
    seeds: int
    duration_s: float


def play(run: "Run") -> Record:
    """Run the scenario from start to end. The record is that of `etxlab run --json`."""
    return run_on(run.medium, run.scenario, run.options).to_json()


@dataclass(frozen=True)
class Run:
    labels: Labels  # its place in the report; runs that differ only by seed have the same
    scenario: Scenario
    medium: str
    seed: int
    settings: DaemonSettings = field(default_factory=dict)
    measure: Callable[["Run"], Record] = play  # a module's own function: workers import it

    @property
    def options(self) -> RunOptions:
        return RunOptions(settings=self.settings, seed=self.seed)


@dataclass(frozen=True)
class Findings:
    """The runs that finished and are valid."""

    finished: Sequence[tuple[Run, Record]]

    def records(self, **labels: object) -> list[Record]:
        """Those of the runs that have these labels, in order of seed."""
        return [record for run, record in self.finished if labels.items() <= run.labels.items()]

    def values(self, label: str) -> list[Any]:
        """The values that a label takes, in the order of the plan."""
        return list(dict.fromkeys(r.labels[label] for r, _ in self.finished if label in r.labels))


@dataclass(frozen=True)
class Table:
    name: str  # of its CSV file
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[object]]  # text, numbers, None, or a sweep.statistics.Estimate


@dataclass(frozen=True)
class Report:
    tables: Sequence[Table]
    notes: Sequence[str] = ()
    plots: Mapping[str, Any] = field(default_factory=dict)  # matplotlib's figures, by file stem


@dataclass(frozen=True)
class Experiment:
    summary: str
    media: tuple[str, ...]  # the first is the default
    seeds: int
    duration_s: float
    runs: Callable[[Plan, int], Iterable[Run]]  # for one seed
    report: Callable[[Plan, Findings], Report]  # given at least one run, but perhaps not all
    shortest_s: float = 20.0  # the least duration that leaves something to measure
