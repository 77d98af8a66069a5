"""A sweep's rows, as a table, JSON and CSV files."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from etxd import __version__
from etxlab.harness.findings import Findings, is_usable
from etxlab.harness.runs import Run, word
from etxlab.harness.statistics import Estimate
from etxlab.harness.store import this_code
from etxlab.harness.tables import Table, plain, shown, write_json
from etxlab.sweep import labels
from etxlab.sweep.figures import FIGURES

SWEEP_VERSION = 1
KEYS = [figure.key for figure in FIGURES]


class Summary:
    """One row: the runs that differ only by seed."""

    def __init__(self, case: Findings) -> None:
        self.case = case
        self.first: Run = case.finished[0][0]
        self.labels = self.first.labels
        self.runs, self.left_out = len(case.usable), len(case.rejected)
        loops = [got["loops"] for _, got in case.finished if got.get("loops") is not None]
        self.loops: int | None = sum(loops) if loops else None  # None: no checker watched
        self.figures: dict[str, Estimate] = {f.key: case.mean(f.read) for f in FIGURES}

    def to_json(self) -> dict[str, Any]:
        settings, versions = self.first.settings, (r["router_version"] for r in self.case.records())
        others = {"scenario", "router", *settings}
        return {
            "scenario": self.labels["scenario"],
            "varied": {key: value for key, value in self.labels.items() if key not in others},
            "router": self.labels["router"],
            "settings": settings,
            "runs": self.runs,
            "left_out": self.left_out,
            "loops": self.loops,
            "figures": {key: plain(value) for key, value in self.figures.items()},
            "router_version": next(versions, None),
        }


@dataclass(frozen=True)
class SweepReport:
    findings: Findings

    @cached_property
    def summaries(self) -> list[Summary]:
        return [Summary(case) for case in self.findings.cases()]

    @cached_property
    def columns(self) -> list[str]:
        return labels.columns([summary.first for summary in self.summaries])

    @cached_property
    def seeds(self) -> list[int]:
        return sorted({run.seed for run, _ in self.findings.finished})

    def text(self) -> str:
        uneven = any(summary.runs != len(self.seeds) for summary in self.summaries)
        headings = [*map(str.upper, self.columns), *(f.heading for f in FIGURES), "LOOPS", "RUNS"]
        rows = [
            [
                *labels.cells(summary.labels, self.columns),
                *(shown(summary.figures[f.key], f.decimals, f.scale) for f in FIGURES),
                *(summary.loops, summary.runs),
            ]
            for summary in self.summaries
        ]
        width = len(headings) - (not uneven)
        notes = []
        if len(self.seeds) > 1:
            over = "each row's runs" if uneven else f"{len(self.seeds)} seeds"
            notes.append(f"Means over {over}, ± half the 95% interval.")
        if left_out := len(self.findings.rejected):
            notes.append(
                f"Left out as not valid: {left_out} of {len(self.findings.finished)} runs."
            )
        table = Table("sweep", "", headings[:width], [row[:width] for row in rows])
        return "\n\n".join(filter(None, (table.text(), " ".join(notes))))

    def to_json(self) -> dict[str, Any]:
        return {
            "version": SWEEP_VERSION,
            "etxd_version": __version__,
            "code": this_code(),
            "medium": self.summaries[0].first.medium,
            "seeds": self.seeds,
            "summaries": [summary.to_json() for summary in self.summaries],
        }

    def write(self, directory: Path) -> None:
        write_json(directory / "sweep.json", self.to_json())
        runs = [
            [
                *labels.cells(run.labels, self.columns),
                run.seed,
                *(figure.read(record) if is_usable(record) else None for figure in FIGURES),
                *(record.get("loops"), word(is_usable(record))),
            ]
            for summary in self.summaries
            for run, record in summary.case.finished
        ]
        Table("runs", "", [*self.columns, "seed", *KEYS, "loops", "valid"], runs).write(directory)
        means = [
            [
                *labels.cells(s.labels, self.columns),
                s.runs,
                *s.figures.values(),
                s.loops,
                s.left_out,
            ]
            for s in self.summaries
        ]
        headings = [*self.columns, "runs", *KEYS, "loops", "left_out"]
        Table("summary", "", headings, means).write(directory, "_ci95")
