"""A report as text, JSON, CSV files and pictures."""

import json
import math
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from etxd.tables import format_table
from etxlab.csvfile import write_csv
from etxlab.experiments.frame.model import Plan, Report, Table
from etxlab.sweep.statistics import Estimate

REPORT_VERSION = 1
NOTE_WIDTH = 100


@dataclass(frozen=True)
class Account:
    """A report, and the runs that it does and does not rest on."""

    name: str
    plan: Plan
    report: Report
    used: int
    not_run: int
    rejected: Sequence[str]  # each with its reason

    def text(self) -> str:
        total = self.used + self.not_run + len(self.rejected)
        parts = [
            f"{self.name} on {self.plan.medium}: {self.plan.duration_s:g} s, "
            f"seeds 1 to {self.plan.seeds}, {self.used} of {total} runs used",
            *(f"{table.title}\n{_format(table)}" for table in self.report.tables),
            *(textwrap.fill(note, NOTE_WIDTH) for note in self.report.notes),
            "\n".join(f"Not used: {reason}" for reason in self.rejected),
        ]
        return "\n\n".join(filter(None, parts))

    def to_json(self) -> dict[str, Any]:
        tables = {
            table.name: [
                dict(zip(table.headings, map(_plain, row), strict=True)) for row in table.rows
            ]
            for table in self.report.tables
        }
        return {
            "version": REPORT_VERSION,
            "experiment": self.name,
            **asdict(self.plan),
            "runs_used": self.used,
            "runs_not_done": self.not_run,
            "runs_not_valid": list(self.rejected),
            "tables": tables,
            "notes": list(self.report.notes),
        }

    def write(self, directory: Path) -> None:
        (directory / "report.txt").write_text(self.text() + "\n", encoding="utf-8")
        (directory / "report.json").write_text(json.dumps(self.to_json(), indent=2) + "\n")
        for table in self.report.tables:
            _write_table(directory / f"{table.name}.csv", table)
        for stem, figure in self.report.plots.items():
            figure.savefig(directory / f"{stem}.png", dpi=110)


def _format(table: Table) -> str:
    return format_table(table.headings, [list(map(_shown, row)) for row in table.rows])


def _shown(cell: object) -> object:
    if not isinstance(cell, Estimate):
        return cell
    decimals = 2 if abs(cell.mean or 0) < 10 else 1 if abs(cell.mean or 0) < 1000 else 0
    numbers = [n for n in (cell.mean, cell.ci95) if n is not None and not math.isnan(n)]
    return " ±".join(f"{number:.{decimals}f}" for number in numbers) or None


def _plain(cell: object) -> object:
    if isinstance(cell, Estimate):
        return {key: _plain(value) for key, value in asdict(cell).items()}
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def _write_table(path: Path, table: Table) -> None:
    """A column of estimates becomes two: the mean, and half its 95% interval."""
    columns: list[tuple[str, list[object]]] = []
    for index, heading in enumerate(table.headings):
        cells = [row[index] for row in table.rows]
        columns.append((heading, [c.mean if isinstance(c, Estimate) else c for c in cells]))
        if any(isinstance(cell, Estimate) for cell in cells):
            columns.append((f"{heading} CI95", [getattr(cell, "ci95", None) for cell in cells]))
    rows = zip(*(cells for _, cells in columns), strict=True)
    write_csv(path, [heading for heading, _ in columns], rows)
