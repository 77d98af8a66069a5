"""A sweep's table, JSON, CSV files and plots."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from etxd.control.tables import format_table
from etxlab.csvfile import write_csv
from etxlab.sweep.figures import FIGURES, Figure
from etxlab.sweep.plan import Job, Outcome, Summary
from etxlab.sweep.statistics import Estimate

SWEEP_VERSION = 1
PLOT_COLUMNS = 3


def format_summaries(summaries: Sequence[Summary]) -> str:
    keys = list(summaries[0].settings)
    headings = ["SCENARIO", *map(str.upper, keys), *(figure.heading for figure in FIGURES), "LOOPS"]
    rows = [
        [
            summary.scenario,
            *map(_word, summary.settings.values()),
            *(_interval(figure, summary.figures[figure.key]) for figure in FIGURES),
            summary.loops,
        ]
        for summary in summaries
    ]
    note = f"Means over {summaries[0].runs} seeds, ± half the 95% interval."
    return format_table(headings, rows) + (f"\n\n{note}" if summaries[0].runs > 1 else "")


def to_json(summaries: Sequence[Summary]) -> dict[str, Any]:
    return {"version": SWEEP_VERSION, "summaries": [asdict(summary) for summary in summaries]}


def write_files(
    directory: Path, jobs: Sequence[Job], outcomes: Sequence[Outcome], summaries: Sequence[Summary]
) -> None:
    (directory / "sweep.json").write_text(json.dumps(to_json(summaries), indent=2) + "\n")
    keys, names = list(summaries[0].settings), [figure.key for figure in FIGURES]
    write_csv(
        directory / "runs.csv",
        ["scenario", *keys, "seed", *names, "loops"],
        (
            [
                j.scenario.name,
                *map(_word, j.settings.values()),
                j.seed,
                *o.figures.values(),
                o.loops,
            ]
            for j, o in zip(jobs, outcomes, strict=True)
        ),
    )
    write_csv(
        directory / "summary.csv",
        ["scenario", *keys, "runs", *(n + end for n in names for end in ("", "_ci95")), "loops"],
        (
            [s.scenario, *map(_word, s.settings.values()), s.runs, *_means(s), s.loops]
            for s in summaries
        ),
    )
    _plot(directory / "sweep.png", summaries)


def _means(summary: Summary) -> list[float | None]:
    return [number for each in summary.figures.values() for number in (each.mean, each.ci95)]


def _word(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _interval(figure: Figure, value: Estimate) -> str | None:
    numbers = [n * figure.scale for n in (value.mean, value.ci95) if n is not None]
    return " ±".join(f"{number:.{figure.decimals}f}" for number in numbers) or None


def _label(summary: Summary) -> str:
    settings = (f"{key}={_word(value)}" for key, value in summary.settings.items())
    return " ".join((summary.scenario, *settings)).replace("$", r"\$")


def _plot(path: Path, summaries: Sequence[Summary]) -> None:
    """One panel for each figure, with a row for each combination."""
    from matplotlib.figure import Figure as Sheet

    rows = -(-len(FIGURES) // PLOT_COLUMNS)
    height = min(rows * (1.2 + 0.28 * len(summaries)), 100)
    sheet = Sheet(figsize=(14, height), layout="constrained")
    panels = sheet.subplots(rows, PLOT_COLUMNS, sharey=True, squeeze=False)
    for panel, figure in zip(panels.flat, FIGURES, strict=False):
        for row, summary in enumerate(summaries):
            value = summary.figures[figure.key]
            if value.mean is not None:
                error = (value.ci95 or 0) * figure.scale
                panel.errorbar(value.mean * figure.scale, row, xerr=error, fmt="oC0", capsize=3)
        panel.set_title(figure.title, fontsize=10)
        panel.set_yticks(range(len(summaries)), [_label(summary) for summary in summaries])
        panel.set_ylim(len(summaries) - 0.5, -0.5)
        panel.ticklabel_format(axis="x", useOffset=False)
        panel.locator_params(axis="x", nbins=5)
        panel.grid(alpha=0.3)
    sheet.suptitle(f"Means and 95% intervals over {summaries[0].runs} seeds")
    sheet.savefig(path, dpi=110)
