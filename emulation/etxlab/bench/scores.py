"""The benchmark's findings as figures with verdicts: a table, and JSON."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from etxlab.bench.trial import SUBJECT, Figure, Trial, Values
from etxlab.harness.findings import Findings, condensed, is_usable
from etxlab.harness.runs import Record
from etxlab.harness.statistics import Estimate
from etxlab.harness.tables import Table, shown, write_json

BENCH_VERSION = 1


@dataclass(frozen=True)
class Row:
    trial: str
    figure: Figure
    cells: Mapping[str, Estimate]  # by contender
    met: bool | None = None  # None: no target, or not judged

    @property
    def values(self) -> Values:
        return {name: cell.mean for name, cell in self.cells.items() if cell.mean is not None}

    @property
    def ci95(self) -> Values:
        return {name: cell.ci95 for name, cell in self.cells.items() if cell.ci95 is not None}


@dataclass(frozen=True)
class Scores:
    trials: Sequence[Trial]
    contenders: Sequence[str]
    findings: Findings
    short: bool = False  # shortened trials prove that the benchmark works, and nothing else
    length: float = 1.0

    def rows(self) -> Iterator[Row]:
        for trial, cases in self._played():
            # If a run failed there is no figure: the contender's other runs would flatter it.
            whole = {name: case for name, case in cases.items() if not case.rejected}
            combined = {name: _combine(trial, case) for name, case in whole.items()}
            for figure in trial.figures:
                values = _values(figure, {name: own for name, own in combined.items() if own})
                met = None if self.short else _all([t.is_met(values) for t in figure.targets])
                cells = {name: _cell(figure, value, whole[name]) for name, value in values.items()}
                yield Row(trial.name, figure, cells, met)
                if figure.interval and figure.targets and (lead := _lead(trial, figure, cases)):
                    yield lead

    def details(self) -> Iterator[Row]:
        """The means of all else that the runs counted, such as bytes by type of message."""
        for trial, cases in self._played():
            keys = {key for got in self.findings.records(trial=trial.name) for key in got["values"]}
            for key in sorted(keys - {figure.key for figure in trial.figures}):
                means = {name: case.mean(partial(_read, key, 0)) for name, case in cases.items()}
                cells = {name: Estimate(each.mean, None, each.runs) for name, each in means.items()}
                yield Row(trial.name, Figure(key, f"  {key}"), cells)

    def table(self, details: bool = False) -> str:
        order, nothing = [trial.name for trial in self.trials], Estimate(None, None, 0)
        wanted = [*self.rows(), *(self.details() if details else ())]
        rows = [
            (
                row.trial,
                row.figure.label,
                *(shown(row.cells.get(n, nothing), row.figure.decimals) for n in self.contenders),
                ", ".join(map(str, row.figure.targets)) or None,
                row.met,
            )
            for row in sorted(wanted, key=lambda row: order.index(row.trial))
        ]
        headings = ("TRIAL", "FIGURE", *self.contenders, "TARGET FOR etxd", "MET")
        return Table("bench", "", headings, rows).text()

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
        runs = [
            {
                **run.labels,
                "seed": run.seed,
                "values": _plain(record.get("values", {})),
                "worst_lag_s": record.get("worst_lag_s", 0.0),
                "error": None if is_usable(record) else record["warnings"][0],
            }
            for run, record in self.findings.finished
        ]
        head = {"version": BENCH_VERSION, "short": self.short, "length": self.length}
        return head | {"figures": figures, "runs": runs}

    def write(self, directory: Path) -> None:
        write_json(directory / "bench.json", self.to_json())
        text = "\n".join([self.table(details=True), *condensed(self.findings.warnings())])
        (directory / "bench.txt").write_text(text + "\n", encoding="utf-8")

    def _played(self) -> Iterator[tuple[Trial, dict[str, Findings]]]:
        """Each trial that has a run, with its runs by contender."""
        for trial in self.trials:
            played = self.findings.where(trial=trial.name)
            cases = {name: played.where(contender=name) for name in self.contenders}
            if played.finished:
                yield trial, {name: case for name, case in cases.items() if case.finished}


def _read(key: str, default: float | None, record: Record) -> float | None:
    value: float | None = record["values"].get(key, default)
    return value


def _combine(trial: Trial, case: Findings) -> Values:
    runs = [record["values"] for record in case.records()]
    return {
        f.key: f.combine([run[f.key] for run in runs]) for f in trial.figures if f.key in runs[0]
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


def _cell(figure: Figure, value: float, case: Findings) -> Estimate:
    has_interval = figure.interval and math.isfinite(value)
    ci95 = case.mean(partial(_read, figure.key, None)).ci95 if has_interval else None
    return Estimate(value, ci95, len(case.finished))


def _lead(trial: Trial, figure: Figure, cases: Mapping[str, Findings]) -> Row | None:
    own, read = cases.get(SUBJECT, Findings()), partial(_read, figure.key, None)
    leads = {name: own.lead_over(case, read) for name, case in cases.items() if name != SUBJECT}
    lead = Figure(f"{figure.key}_lead", f"  {SUBJECT}'s lead, seed by seed", decimals=2)
    row = Row(trial.name, lead, leads)
    return row if row.ci95 else None


def _plain(values: Values) -> dict[str, float | None]:
    return {key: round(value, 4) if math.isfinite(value) else None for key, value in values.items()}
