"""Tables whose cells may be estimates, as text, JSON and CSV."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from etxd.tables import format_table
from etxlab.csvfile import write_csv
from etxlab.harness.statistics import Estimate


@dataclass(frozen=True)
class Table:
    name: str  # of its CSV file
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[object]]  # text, numbers, None, or an Estimate

    def text(self) -> str:
        rows = [[shown(c) if isinstance(c, Estimate) else c for c in row] for row in self.rows]
        return "\n".join(filter(None, (self.title, format_table(self.headings, rows))))

    def to_json(self) -> list[dict[str, Any]]:
        return [dict(zip(self.headings, map(plain, row), strict=True)) for row in self.rows]

    def write(self, directory: Path, interval_suffix: str = " CI95") -> None:
        """A column of estimates becomes two: the mean, and half its 95% interval."""
        columns: list[tuple[str, list[object]]] = []
        for index, heading in enumerate(self.headings):
            cells = [row[index] for row in self.rows]
            columns.append((heading, [c.mean if isinstance(c, Estimate) else c for c in cells]))
            if any(isinstance(cell, Estimate) for cell in cells):
                halves = [getattr(cell, "ci95", None) for cell in cells]
                columns.append((heading + interval_suffix, [*halves]))
        rows = zip(*(cells for _, cells in columns), strict=True)
        write_csv(directory / f"{self.name}.csv", [heading for heading, _ in columns], rows)


def shown(value: Estimate, decimals: int | None = None, scale: float = 1) -> str | None:
    """As `mean ±half the interval`. Without `decimals`, to three or four digits."""
    numbers = [n * scale for n in (value.mean, value.ci95) if n is not None and not math.isnan(n)]
    if decimals is None:
        size = abs(value.mean or 0) * scale
        decimals = 2 if size < 10 else 1 if size < 1000 else 0
    return " ±".join(f"{number:.{decimals}f}" for number in numbers) or None


def plain(cell: object) -> object:
    """For JSON, which has no infinity."""
    if isinstance(cell, Estimate):
        return {key: plain(value) for key, value in asdict(cell).items()}
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def write_json(path: Path, document: object) -> None:
    path.write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")
