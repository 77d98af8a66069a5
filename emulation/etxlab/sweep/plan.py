"""The runs of a sweep, and their summary for each combination of scenario and settings."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from etxd.config.textfile import Table
from etxd.errors import UserError
from etxlab.media import run_on
from etxlab.options import RunOptions
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.model import Scenario
from etxlab.scenarios.settings import checked_settings, parse_value, split_assignment
from etxlab.sweep.figures import FIGURES
from etxlab.sweep.statistics import Estimate, estimate

MAX_RUNS = 100_000


@dataclass(frozen=True)
class Job:
    """The scenario travels whole, so a worker on another machine needs no file."""

    scenario: Scenario
    settings: Mapping[str, Any]
    seed: int


@dataclass(frozen=True)
class Outcome:
    figures: Mapping[str, float | None]
    loops: int
    sound: bool  # no loop, and no sequence number went down
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Summary:
    scenario: str
    settings: Mapping[str, Any]
    runs: int
    loops: int
    figures: Mapping[str, Estimate]


def parse_axes(assignments: Iterable[str]) -> dict[str, list[Any]]:
    """Each `KEY=A,B,C` as a key and the values to try."""
    axes: dict[str, list[Any]] = {}
    for key, text in map(split_assignment, assignments):
        values = parse_value(f"[{text}]")
        if not isinstance(values, list):  # bare words, which TOML does not take
            values = [parse_value(word) for word in text.split(",")]
        if not values:
            raise UserError(f"--set {key} has no value; write {key}=A,B")
        axes.setdefault(key, []).extend(values)
    return axes


def plan(names: Sequence[str], axes: Mapping[str, Sequence[Any]], seeds: range) -> list[Job]:
    """Every run, with those that differ only in their seed together."""
    runs = len(names) * math.prod(map(len, axes.values())) * len(seeds)
    if runs > MAX_RUNS:
        raise UserError(f"that is {runs} runs, and the limit is {MAX_RUNS}; lower --seeds")
    combinations = [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]
    combinations = [checked_settings(Table(settings, "--set")) for settings in combinations]
    jobs = []
    for name in names:
        scenarios = {seed: load_scenario(name, seed) for seed in seeds}
        jobs += [Job(scenarios[seed], each, seed) for each in combinations for seed in seeds]
    return jobs


def simulate(job: Job) -> Outcome:
    result = run_on("sim", job.scenario, RunOptions(settings=job.settings, seed=job.seed))
    figures = {figure.key: figure.of(result) for figure in FIGURES}
    return Outcome(figures, result.loops or 0, result.valid and not result.loops, result.warnings)


def summarise(jobs: Sequence[Job], outcomes: Sequence[Outcome], seeds: int) -> list[Summary]:
    summaries = []
    for first in range(0, len(jobs), seeds):
        job, group = jobs[first], outcomes[first : first + seeds]
        figures = {f.key: estimate(outcome.figures[f.key] for outcome in group) for f in FIGURES}
        loops = sum(outcome.loops for outcome in group)
        summaries.append(Summary(job.scenario.name, job.settings, seeds, loops, figures))
    return summaries
