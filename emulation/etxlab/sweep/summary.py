"""Carry out a sweep's runs, and sum up each row. A run that is not valid counts in no mean."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from etxd.errors import UserError
from etxlab.media import run_on
from etxlab.sweep.figures import FIGURES
from etxlab.sweep.plan import Case, Job
from etxlab.sweep.statistics import Estimate, estimate


@dataclass(frozen=True)
class Outcome:
    figures: Mapping[str, float | None] = field(default_factory=dict)
    loops: int | None = None  # None: no checker watched
    valid: bool = False
    warnings: tuple[str, ...] = ()
    router_version: str | None = None


Finished = Sequence[tuple[Job, Outcome]]


@dataclass(frozen=True)
class Summary:
    case: Case
    runs: int  # that were valid
    left_out: int
    loops: int | None
    figures: Mapping[str, Estimate]
    router_version: str | None

    def to_json(self) -> dict[str, Any]:
        figures = {key: vars(value) for key, value in self.figures.items()}
        own = {key: value for key, value in vars(self).items() if key != "case"}
        return vars(self.case) | own | {"figures": figures}


def carry_out(job: Job) -> Outcome:
    try:
        result = run_on(job.medium, job.scenario, job.options)
    except UserError as error:  # one run's failure must not cost the others
        return Outcome(warnings=(str(error),))
    figures = {figure.key: figure.of(result) for figure in FIGURES}
    return Outcome(figures, result.loops, result.valid, result.warnings, result.router_version)


def summarise(finished: Finished) -> list[Summary]:
    cases, rows = {job.row: job.case for job, _ in finished}, defaultdict(list)
    for job, outcome in finished:
        rows[job.row].append(outcome)
    return [_summary(cases[row], rows[row]) for row in sorted(rows)]


def _summary(case: Case, outcomes: Sequence[Outcome]) -> Summary:
    valid = [outcome for outcome in outcomes if outcome.valid]
    loops = [outcome.loops for outcome in outcomes if outcome.loops is not None]
    return Summary(
        case=case,
        runs=len(valid),
        left_out=len(outcomes) - len(valid),
        loops=sum(loops) if loops else None,
        figures={f.key: estimate(outcome.figures[f.key] for outcome in valid) for f in FIGURES},
        router_version=valid[0].router_version if valid else None,
    )
