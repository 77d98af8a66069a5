"""A sweep's table, JSON and CSV files."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from etxd import __version__
from etxd.tables import format_table
from etxlab.csvfile import write_csv
from etxlab.sweep import labels
from etxlab.sweep.figures import FIGURES, Figure
from etxlab.sweep.statistics import Estimate
from etxlab.sweep.summary import Finished, Summary, summarise

SWEEP_VERSION = 1
KEYS = [figure.key for figure in FIGURES]


@dataclass(frozen=True)
class SweepReport:
    finished: Finished

    @cached_property
    def summaries(self) -> list[Summary]:
        return summarise(self.finished)

    @cached_property
    def columns(self) -> list[str]:
        return labels.columns([summary.case for summary in self.summaries])

    @property
    def seeds(self) -> list[int]:
        return sorted({job.options.seed for job, _ in self.finished})

    def text(self) -> str:
        left_out = sum(summary.left_out for summary in self.summaries)
        uneven = any(summary.runs != len(self.seeds) for summary in self.summaries)
        headings = [*map(str.upper, self.columns), *(f.heading for f in FIGURES), "LOOPS", "RUNS"]
        rows = [
            [
                *labels.cells(summary.case, self.columns),
                *(_interval(figure, summary.figures[figure.key]) for figure in FIGURES),
                *(summary.loops, summary.runs),
            ]
            for summary in self.summaries
        ]
        shown = len(headings) - (not uneven)
        notes = []
        if len(self.seeds) > 1:
            over = "each row's runs" if uneven else f"{len(self.seeds)} seeds"
            notes.append(f"Means over {over}, ± half the 95% interval.")
        if left_out:
            notes.append(f"Left out as not valid: {left_out} of {len(self.finished)} runs.")
        table = format_table(headings[:shown], [row[:shown] for row in rows])
        return "\n\n".join(filter(None, (table, " ".join(notes))))

    def to_json(self) -> dict[str, Any]:
        return {
            "version": SWEEP_VERSION,
            "etxd_version": __version__,
            "medium": self.finished[0][0].medium,
            "seeds": self.seeds,
            "summaries": [summary.to_json() for summary in self.summaries],
        }

    def write(self, directory: Path) -> None:
        (directory / "sweep.json").write_text(json.dumps(self.to_json(), indent=2) + "\n")
        runs = [
            [
                *labels.cells(job.case, self.columns),
                job.options.seed,
                *(outcome.figures[key] if outcome.valid else None for key in KEYS),
                *(outcome.loops, labels.word(outcome.valid)),
            ]
            for job, outcome in sorted(self.finished, key=lambda run: run[0].row)
        ]
        write_csv(directory / "runs.csv", [*self.columns, "seed", *KEYS, "loops", "valid"], runs)
        means = [key + end for key in KEYS for end in ("", "_ci95")]
        write_csv(
            directory / "summary.csv",
            [*self.columns, "runs", *means, "loops", "left_out"],
            (
                [*labels.cells(s.case, self.columns), s.runs, *_means(s), s.loops, s.left_out]
                for s in self.summaries
            ),
        )


def _means(summary: Summary) -> Sequence[float | None]:
    return [number for each in summary.figures.values() for number in (each.mean, each.ci95)]


def _interval(figure: Figure, value: Estimate) -> str | None:
    numbers = [n * figure.scale for n in (value.mean, value.ci95) if n is not None]
    return " ±".join(f"{number:.{figure.decimals}f}" for number in numbers) or None
