"""A sweep's plots: one sheet with every figure, and some drawn for a paper."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Sheet
from matplotlib.transforms import ScaledTranslation

from etxlab.harness.runs import word
from etxlab.scenarios.vary import PROPERTIES
from etxlab.sweep import labels
from etxlab.sweep.figures import FIGURES, Figure
from etxlab.sweep.output import Summary

#: Each of these gets a file of its own, and the first three also one together.
FOR_A_PAPER = {
    "delivery": "delivery",
    "mean_delay_ms": "delay",
    "control_bytes_per_node_s": "overhead",
    "routing_load": "routing-load",
    "jitter_ms": "jitter",
    "energy_j_per_node": "energy",
}
COLUMN_INCHES, PAGE_INCHES = 3.5, 7.16  # of a two-column paper
SHEET_COLUMNS = 3
MAX_INCHES = 100
MAX_TICKS = 8
DODGE_POINTS, MAX_DODGE_POINTS = 2.0, 8.0  # between two lines, and between the first and the last
# Okabe and Ito's colours, which colour-blind readers tell apart. Shapes do the same in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<>P"
DASHES = ("-", "--", "-.", ":")
TRUETYPE = 42  # publishers refuse matplotlib's default Type 3 fonts


@dataclass(frozen=True)
class _Chart:
    """The rows as lines against one numeric column, or as points if there is no such column."""

    x: str | None
    series: dict[str, list[Summary]]

    def draw(self, panel: Axes, figure: Figure) -> None:
        if self.x:
            self._draw_lines(panel, figure, self.x)
        else:
            self._draw_points(panel, figure)
        panel.grid(alpha=0.3, linewidth=0.5)
        panel.spines[["top", "right"]].set_visible(False)

    def _draw_lines(self, panel: Axes, figure: Figure, key: str) -> None:
        known = PROPERTIES.get(key)
        ticks: set[float] = set()
        for (name, rows), style in zip(self.series.items(), _styles(), strict=False):
            points = sorted((_x(row, key), *_value(row, figure)) for row in rows)
            xs, means, errors = zip(*points, strict=True)
            xs = tuple(x / (known.plotted_per if known else 1) for x in xs)
            ticks.update(xs)
            colour, marker, dash = style
            panel.errorbar(
                xs, means, errors, color=colour, marker=marker, ls=dash, capsize=2, label=name
            )
        _dodge(panel)
        gaps = [b - a for a, b in itertools.pairwise(sorted(ticks))]
        if min(gaps) * MAX_TICKS * 2 >= sum(gaps):
            panel.set_xticks(sorted(ticks), [f"{tick:g}" for tick in sorted(ticks)])
        panel.set(xlabel=known.title if known else key, ylabel=figure.title)
        panel.set_ylim(_possible(panel.get_ylim(), figure))

    def _draw_points(self, panel: Axes, figure: Figure) -> None:
        for place, (rows, style) in enumerate(zip(self.series.values(), _styles(), strict=False)):
            for mean, error in (_value(row, figure) for row in rows):
                panel.errorbar(mean, place, xerr=error, color=style[0], marker=style[1], capsize=2)
        panel.set_yticks(range(len(self.series)), list(self.series))
        panel.set(xlabel=figure.title, ylim=(len(self.series) - 0.5, -0.5))
        panel.set_xlim(_possible(panel.get_xlim(), figure))
        panel.locator_params(axis="x", nbins=5)

    def save(self, figures: Sequence[Figure], inches: float, *paths: Path, title: str = "") -> None:
        across = min(len(figures), SHEET_COLUMNS)
        down = math.ceil(len(figures) / across)
        legend_columns = 4 if across > 1 else 2
        if self.x:
            height = down * 2.4 + 0.18 * math.ceil(len(self.series) / legend_columns)
        else:
            height = down * (0.8 + 0.25 * len(self.series))
        sheet = Sheet(figsize=(inches, min(height, MAX_INCHES)), layout="constrained")
        panels = sheet.subplots(down, across, sharey=self.x is None, squeeze=False)
        for panel, figure in zip(panels.flat, figures, strict=False):
            self.draw(panel, figure)
        if self.x:
            lines, names = panels[0, 0].containers, list(self.series)
            sheet.legend(
                lines, names, loc="outside lower center", ncols=legend_columns, frameon=False
            )
        if title:
            sheet.suptitle(title)
        for path in paths:
            sheet.savefig(path, dpi=200 if height < 12 else 80)


def write_plots(directory: Path, summaries: Sequence[Summary]) -> None:
    chart = _chart(summaries)
    single = [figure for figure in FIGURES if figure.key in FOR_A_PAPER]
    runs = sorted({summary.runs for summary in summaries})
    count = f"{runs[0]} to {runs[-1]}" if runs[1:] else runs[0]
    with matplotlib.rc_context(
        {
            "font.size": 8,
            "lines.linewidth": 1,
            "lines.markersize": 4,
            "axes.formatter.useoffset": False,
            "pdf.fonttype": TRUETYPE,
            "text.parse_math": False,  # a name with a $ stays text
        }
    ):
        title = f"Means and 95% intervals over {count} seeds"
        chart.save(FIGURES, 10, directory / "sweep.png", title=title)
        chart.save(single[:3], PAGE_INCHES, directory / "figure.pdf", directory / "figure.png")
        for figure in single:
            chart.save([figure], COLUMN_INCHES, directory / f"{FOR_A_PAPER[figure.key]}.pdf")


def _chart(summaries: Sequence[Summary]) -> _Chart:
    rows = [summary.labels for summary in summaries]
    differing = [
        key
        for key in labels.columns([summary.first for summary in summaries])
        if len({word(row.get(key)) for row in rows}) > 1
    ]
    x = next((k for k in differing if all(type(r.get(k)) in (int, float) for r in rows)), None)
    series = defaultdict(list)
    names = labels.legends(rows, [k for k in differing if k != x])
    for name, summary in zip(names, summaries, strict=True):
        series[name].append(summary)
    return _Chart(x, series)


def _dodge(panel: Axes) -> None:
    """Shift each line a little sideways, so that one interval does not hide another."""
    last = len(panel.containers) - 1
    step = min(DODGE_POINTS, MAX_DODGE_POINTS / max(last, 1))
    for place, line in enumerate(panel.containers):
        points = step * (place - last / 2)
        shifted = panel.transData + ScaledTranslation(points / 72, 0, panel.figure.dpi_scale_trans)
        for part in line.get_children():
            part.set_transform(shifted)


def _styles() -> "zip[tuple[str, str, str]]":
    return zip(*map(itertools.cycle, (COLOURS, MARKERS, DASHES)), strict=False)


def _x(summary: Summary, key: str) -> float:
    return float(summary.labels[key])


def _value(summary: Summary, figure: Figure) -> tuple[float, float]:
    """A mean that no run gave leaves a gap, and an interval that there is not, no bar."""
    value = summary.figures[figure.key]
    mean, error = (math.nan if n is None else n * figure.scale for n in (value.mean, value.ci95))
    return mean, error


def _possible(limits: tuple[float, float], figure: Figure) -> tuple[float, float]:
    """An interval may reach below 0 or past 100%. The axis does so only to show a marker whole."""
    low, high = max(limits[0], 0), min(limits[1], 100) if figure.scale == 100 else limits[1]
    margin = 0.04 * (high - low)
    return max(limits[0], low - margin), min(limits[1], high + margin)
