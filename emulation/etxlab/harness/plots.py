"""Drawing that several studies do. matplotlib is imported only when it is needed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from etxlab.harness.statistics import Estimate

PANEL_INCHES = (4.2, 3.4)


def sheet(title: str, rows: int, columns: int) -> tuple[Any, Any]:
    """A figure, and its panels by row and column."""
    from matplotlib.figure import Figure

    width, height = PANEL_INCHES
    figure = Figure(figsize=(width * max(columns, 2), height * rows + 0.6), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False)


def bars(
    panel: Any, title: str, groups: Sequence[str], series: Mapping[str, Sequence[Estimate]]
) -> None:
    """For each group, a bar of each series with its 95% interval."""
    width = 0.8 / len(series)
    for number, (name, values) in enumerate(series.items()):
        places = [group + (number + 0.5) * width - 0.4 for group in range(len(groups))]
        means, errors = means_and_errors(values)
        panel.bar(places, means, width, yerr=errors, capsize=3, label=name)
    panel.set_xticks(range(len(groups)), groups)
    panel.set_title(title, fontsize=10)
    panel.set_ylim(bottom=0)


def means_and_errors(values: Sequence[Estimate]) -> tuple[list[float], list[float]]:
    """What was not measured is NaN, which matplotlib leaves out."""
    return [_drawable(v.mean) for v in values], [_drawable(v.ci95) for v in values]


def legend(figure: Any, panel: Any) -> None:
    """One panel's series, named below the whole sheet."""
    handles, names = panel.get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=len(names) or 1)


def _drawable(value: float | None) -> float:
    return value if value is not None and math.isfinite(value) else math.nan
