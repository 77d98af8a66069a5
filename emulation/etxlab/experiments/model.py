"""An experiment is a list of runs, and a report made from those that have finished."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from etxlab.harness.findings import Findings
from etxlab.harness.runs import Run
from etxlab.harness.tables import Table


@dataclass(frozen=True)
class Plan:
    """What the user chose, or else the experiment's defaults."""

    medium: str
    seeds: int
    duration_s: float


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
