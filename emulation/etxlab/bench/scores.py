"""The benchmark's outcomes as figures with verdicts: a table, and JSON."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from statistics import fmean
from typing import Any

from etxd.tables import format_table
from etxlab.bench.schedule import Outcome
from etxlab.bench.trial import SUBJECT, Figure, Trial, Values
from etxlab.live.session import LAG_WARNING_S
from etxlab.sweep.statistics import estimate

BENCH_VERSION = 1


@dataclass(frozen=True)
class Row:
    trial: str
    figure: Figure
    values: Values  # by contender
    met: bool | None  # None: no target, or not judged
    ci95: Values = field(default_factory=dict)  # half of each value's interval


@dataclass(frozen=True)
class Scores:
    trials: Sequence[Trial]
    contenders: Sequence[str]
    outcomes: list[Outcome]
    short: bool = False  # shortened trials prove that the benchmark works, and nothing else
    length: float = 1.0

    def rows(self) -> Iterator[Row]:
        for trial in self.trials:
            outcomes = [outcome for outcome in self.outcomes if outcome.trial == trial.name]
            if not outcomes:
                continue
            combined = {name: _combine(trial, outcomes, name) for name in self.contenders}
            for figure in trial.figures:
                values = _values(figure, {name: own for name, own in combined.items() if own})
                verdicts = [target.is_met(values) for target in figure.targets]
                met = None if self.short else _all(verdicts)
                yield Row(trial.name, figure, values, met, _intervals(figure, outcomes, values))
                if figure.interval and figure.targets and (lead := _lead(trial, figure, outcomes)):
                    yield lead

    def details(self) -> Iterator[Row]:
        """The means of all else that the heats counted, such as bytes by type of message."""
        for trial in self.trials:
            heats = [o for o in self.outcomes if o.trial == trial.name and not o.error]
            keys = {key for heat in heats for key in heat.values} - {f.key for f in trial.figures}
            for key in sorted(keys):
                values = {
                    name: fmean(own)
                    for name in self.contenders
                    if (
                        own := [heat.values.get(key, 0) for heat in heats if heat.contender == name]
                    )
                }
                yield Row(trial.name, Figure(key, f"  {key}"), values, None)

    def table(self, details: bool = False) -> str:
        order = [trial.name for trial in self.trials]
        shown = [*self.rows(), *(self.details() if details else ())]
        rows = [
            (
                row.trial,
                row.figure.label,
                *(_cell(row, name) for name in self.contenders),
                ", ".join(map(str, row.figure.targets)) or None,
                row.met,
            )
            for row in sorted(shown, key=lambda row: order.index(row.trial))
        ]
        headings = ("TRIAL", "FIGURE", *self.contenders, "TARGET FOR etxd", "MET")
        return format_table(headings, rows)

    def warnings(self) -> Iterator[str]:
        for outcome in self.outcomes:
            heat = f"{outcome.trial}, {outcome.contender}, seed {outcome.seed}"
            if outcome.error:
                yield f"{heat}: {outcome.error}"
            elif outcome.worst_lag_s > LAG_WARNING_S:
                yield f"{heat}: the lab fell {outcome.worst_lag_s:.1f} s behind its schedule"

    def to_json(self) -> dict[str, Any]:
        media = {trial.name: trial.medium for trial in self.trials}
        figures = [
            {
                "trial": row.trial,
                "medium": media[row.trial],
                "figure": row.figure.key,
                "values": _plain(row.values),
                "ci95": _plain(row.ci95),
                "targets": [str(target) for target in row.figure.targets],
                "met": row.met,
            }
            for row in self.rows()
        ]
        runs = [asdict(outcome) | {"values": _plain(outcome.values)} for outcome in self.outcomes]
        head = {"version": BENCH_VERSION, "short": self.short, "length": self.length}
        return head | {"figures": figures, "runs": runs}


def _combine(trial: Trial, outcomes: Sequence[Outcome], contender: str) -> Values:
    """Over a contender's runs. If one failed there is no figure: the rest would flatter it."""
    own = [outcome for outcome in outcomes if outcome.contender == contender]
    if not own or any(outcome.error for outcome in own):
        return {}
    return {
        figure.key: figure.combine([outcome.values[figure.key] for outcome in own])
        for figure in trial.figures
        if figure.key in own[0].values
    }


def _values(figure: Figure, combined: Mapping[str, Values]) -> Values:
    found = {
        name: figure.derive(own, combined) if figure.derive else own.get(figure.key)
        for name, own in combined.items()
    }
    return {name: value for name, value in found.items() if value is not None}


def _all(verdicts: Sequence[bool | None]) -> bool | None:
    if False in verdicts:
        return False
    return True if verdicts and None not in verdicts else None


def _intervals(figure: Figure, outcomes: Sequence[Outcome], values: Values) -> Values:
    estimates = {
        name: estimate(o.values[figure.key] for o in outcomes if o.contender == name)
        for name, value in values.items()
        if figure.interval and math.isfinite(value)
    }
    return {name: each.ci95 for name, each in estimates.items() if each.ci95 is not None}


def _lead(trial: Trial, figure: Figure, outcomes: Sequence[Outcome]) -> Row | None:
    """A seed gives all the same network, so differences seed by seed tell more than the means."""
    runs: dict[str, dict[int, float]] = {}
    for outcome in outcomes:
        if not outcome.error:
            runs.setdefault(outcome.contender, {})[outcome.seed] = outcome.values[figure.key]
    own = runs.pop(SUBJECT, {})
    leads = {
        name: estimate(own[seed] - other[seed] for seed in own)
        for name, other in runs.items()
        if other.keys() == own.keys()
    }
    means = {name: each.mean for name, each in leads.items() if each.mean is not None}
    ci95 = {name: each.ci95 for name, each in leads.items() if each.ci95 is not None}
    lead = Figure(f"{figure.key}_lead", f"  {SUBJECT}'s lead, seed by seed", decimals=2)
    return Row(trial.name, lead, means, None, ci95) if ci95 else None


def _cell(row: Row, contender: str) -> str | None:
    numbers = [each[contender] for each in (row.values, row.ci95) if contender in each]
    return " ±".join(f"{number:.{row.figure.decimals}f}" for number in numbers) or None


def _plain(values: Values) -> dict[str, float | None]:
    return {key: round(value, 4) if math.isfinite(value) else None for key, value in values.items()}
