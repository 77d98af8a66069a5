"""The runs that have finished, by their labels. A run that is not valid counts in no mean."""

import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from etxd.tables import printable
from etxlab.harness.runs import Record, Run
from etxlab.harness.statistics import Estimate, estimate
from etxlab.result import LAG_WARNING_S

SHOWN_WARNINGS = 5

Reading = Callable[[Record], float | None]  # one figure of a run


def is_usable(record: Record) -> bool:
    """Not if the medium failed, nor if the lab's own flows and events ran late."""
    lag_s = record.get("details", {}).get("worst_lag_s", 0)
    return bool(record.get("valid", True) and lag_s <= LAG_WARNING_S)


@dataclass
class Findings:
    finished: list[tuple[Run, Record]] = field(default_factory=list)
    interrupted: bool = False

    @property
    def usable(self) -> list[tuple[Run, Record]]:
        return [(run, record) for run, record in self.finished if is_usable(record)]

    @property
    def rejected(self) -> list[tuple[Run, str]]:
        """The other runs, each with its reason on one line."""
        return [
            (run, "; ".join(text.partition("\n")[0] for text in record.get("warnings", ())))
            for run, record in self.finished
            if not is_usable(record)
        ]

    def where(self, **labels: object) -> "Findings":
        return Findings(
            [(r, got) for r, got in self.finished if labels.items() <= r.labels.items()]
        )

    def cases(self) -> list["Findings"]:
        """Split so that the runs of each part differ only by seed, in the order of the plan."""
        cases: dict[str, Findings] = {}
        for run, record in self.finished:
            cases.setdefault(run.case, Findings()).finished.append((run, record))
        return list(cases.values())

    def records(self, **labels: object) -> list[Record]:
        """Those of the usable runs that have these labels."""
        return [record for _, record in self.where(**labels).usable]

    def values(self, label: str) -> list[Any]:
        """The values that a label takes among the usable runs, in the order of the plan."""
        return list(dict.fromkeys(r.labels[label] for r, _ in self.usable if label in r.labels))

    def mean(self, figure: Reading, **labels: object) -> Estimate:
        return estimate(map(figure, self.records(**labels)))

    def lead_over(self, other: "Findings", figure: Reading) -> Estimate:
        """The mean difference seed by seed, if both cases have the figure for the same seeds.

        A seed gives both the same network, so this tells more than the two means do.
        """
        own, theirs = self._by_seed(figure), other._by_seed(figure)
        return estimate(own[seed] - theirs[seed] for seed in own if own.keys() == theirs.keys())

    def warnings(self) -> Iterator[tuple[Run, str]]:
        yield from ((run, f"left out: {reason}") for run, reason in self.rejected)
        for run, record in self.usable:
            yield from ((run, text) for text in record.get("warnings", ()))

    def _by_seed(self, figure: Reading) -> dict[int, float]:
        found = {run.seed: figure(record) for run, record in self.usable}
        return {seed: value for seed, value in found.items() if value is not None}


def condensed(remarks: Iterable[tuple[Run, str]]) -> list[str]:
    """Each text once, with the first run that it holds for."""
    runs: dict[str, list[Run]] = {}
    for run, text in remarks:
        runs.setdefault(text, []).append(run)
    return [
        f"{printable(str(first))}{f' and {len(others)} more' if others else ''}: {text}"
        for text, (first, *others) in runs.items()
    ]


def warn(remarks: Iterable[tuple[Run, str]]) -> None:
    lines = condensed(remarks)
    for line in lines[:SHOWN_WARNINGS]:
        print(f"etxlab: warning: {line}", file=sys.stderr)
    if (more := len(lines) - SHOWN_WARNINGS) > 0:
        print(f"etxlab: {more} more such warnings are not shown", file=sys.stderr)
