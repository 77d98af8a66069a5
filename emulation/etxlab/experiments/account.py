"""An experiment's report as text, JSON, CSV files and pictures."""

import textwrap
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from etxlab.experiments.model import Plan, Report
from etxlab.harness.findings import Findings, condensed
from etxlab.harness.tables import write_json

REPORT_VERSION = 1
NOTE_WIDTH = 100


@dataclass(frozen=True)
class Account:
    """A report, and the runs that it does and does not rest on."""

    name: str
    plan: Plan
    report: Report
    findings: Findings
    planned: int
    code: str  # that made the runs

    def text(self) -> str:
        parts = [
            f"{self.name} on {self.plan.medium}: {self.plan.duration_s:g} s, "
            f"seeds 1 to {self.plan.seeds}, {len(self.findings.usable)} of {self.planned} runs "
            f"used, etxd {self.code}",
            *(table.text() for table in self.report.tables),
            *(textwrap.fill(note, NOTE_WIDTH) for note in self.report.notes),
            "\n".join(f"Not used: {line}" for line in condensed(self.findings.rejected)),
        ]
        return "\n\n".join(filter(None, parts))

    def to_json(self) -> dict[str, Any]:
        return {
            "version": REPORT_VERSION,
            "experiment": self.name,
            **asdict(self.plan),
            "code": self.code,
            "runs_used": len(self.findings.usable),
            "runs_not_done": self.planned - len(self.findings.finished),
            "runs_not_valid": [f"{run}: {reason}" for run, reason in self.findings.rejected],
            "tables": {table.name: table.to_json() for table in self.report.tables},
            "notes": list(self.report.notes),
        }

    def write(self, directory: Path) -> None:
        (directory / "report.txt").write_text(self.text() + "\n", encoding="utf-8")
        write_json(directory / "report.json", self.to_json())
        for table in self.report.tables:
            table.write(directory)
        for stem, figure in self.report.plots.items():
            figure.savefig(directory / f"{stem}.png", dpi=110)
