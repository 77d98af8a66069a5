"""A run, and the plan of many."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from etxd.config.textfile import suggest
from etxd.errors import UserError
from etxlab.media import is_real_time, run_on
from etxlab.options import RunOptions
from etxlab.routers import RouterFile
from etxlab.scenarios.model import DaemonSettings, Scenario

Labels = Mapping[str, Any]
#: What a run found, as JSON. With `"valid": false` it is left out, and `warnings` says why.
Record = Mapping[str, Any]


def play(run: "Run") -> Record:
    """Run the scenario from start to end. The record is that of `etxlab run --json`."""
    return run_on(run.medium, run.scenario, run.options).to_json()


@dataclass(frozen=True)
class Run:
    """The scenario and the router travel whole, so a worker elsewhere needs neither's file."""

    labels: Labels  # its case: runs that differ only by seed have the same
    scenario: Scenario
    medium: str
    seed: int
    settings: DaemonSettings = field(default_factory=dict)
    measure: Callable[["Run"], Record] = play  # workers must be able to import it
    router: RouterFile | None = None

    @property
    def options(self) -> RunOptions:
        settings = dict(self.settings)
        return RunOptions(settings.pop("metric", None), settings, self.seed, router=self.router)

    @property
    def is_real_time(self) -> bool:
        return is_real_time(self.medium, self.router)

    @property
    def case(self) -> str:
        return " ".join(f"{key}={word(value)}" for key, value in self.labels.items())

    def __str__(self) -> str:
        medium = "" if "medium" in self.labels else f" medium={self.medium}"
        return f"{self.case}{medium} seed={self.seed}"


def word(value: object) -> str:
    """A label's value as a user types it."""
    return value if isinstance(value, str) else json.dumps(value)


def plan_runs(
    runs_of: Callable[[int], Iterable[Run]], seeds: range, only: Sequence[str] = ()
) -> list[Run]:
    """Seed by seed, so that a study cut short, or a machine that slows, treats all cases alike.

    `only` holds LABEL=VALUE or LABEL=VALUE,VALUE.
    """
    runs = [run for seed in seeds for run in runs_of(seed)]
    for choice in only:
        label, _, wanted = choice.partition("=")
        labels = dict.fromkeys(key for run in runs for key in run.labels)
        if label not in labels:
            raise UserError(f"--only names no label: {label!r}; {suggest(label, labels)}")
        known = dict.fromkeys(str(run.labels[label]) for run in runs if label in run.labels)
        for value in wanted.split(","):
            if value not in known:
                raise UserError(f"no run has {label}={value!r}; choose from {', '.join(known)}")
        runs = [run for run in runs if str(run.labels.get(label)) in wanted.split(",")]
    return runs
