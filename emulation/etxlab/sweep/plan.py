"""The runs of a sweep: scenarios × changes to them × routers × settings × seeds."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from etxd.config.textfile import Table
from etxd.errors import UserError
from etxlab.options import RunOptions
from etxlab.routers import ETXD, RouterFile
from etxlab.scenarios import vary
from etxlab.scenarios.model import Scenario
from etxlab.scenarios.settings import (
    checked_metric,
    checked_settings,
    parse_value,
    split_assignment,
)

MAX_RUNS = 100_000

Axes = Mapping[str, Sequence[Any]]


@dataclass(frozen=True)
class Case:
    """What the runs of one row have in common. They differ only in their seed."""

    scenario: str
    varied: Mapping[str, float] = field(default_factory=dict)
    router: str = ETXD
    settings: Mapping[str, Any] = field(default_factory=dict)  # empty for another router


@dataclass(frozen=True)
class Job:
    """The scenario and the router travel whole, so a worker elsewhere needs neither's file."""

    row: int
    case: Case
    scenario: Scenario
    medium: str
    options: RunOptions


def parse_axes(assignments: Iterable[str], flag: str = "--set") -> dict[str, list[Any]]:
    """Each `KEY=A,B,C` as a key and the values to try."""
    axes: dict[str, list[Any]] = {}
    for key, text in (split_assignment(each, flag) for each in assignments):
        values = parse_value(f"[{text}]")
        if not isinstance(values, list):  # bare words, which TOML does not take
            values = [parse_value(word) for word in text.split(",")]
        if not values:
            raise UserError(f"{flag} {key} has no value; write {key}=A,B")
        axes.setdefault(key, []).extend(values)
    return axes


def plan(
    names: Sequence[str],
    changes: Axes,
    routers: Sequence[RouterFile | None],
    settings: Axes,
    medium: str,
    seeds: range,
) -> list[Job]:
    """Seed by seed, so that a sweep cut short, or a machine that slows, treats all rows alike."""
    protocols = sum(1 if router else _count(settings) for router in routers)
    if (runs := len(names) * _count(changes) * protocols * len(seeds)) > MAX_RUNS:
        raise UserError(f"that is {runs} runs, and the limit is {MAX_RUNS}; lower --seeds")
    of_etxd = [_checked(each) for each in _combinations(settings)]
    contenders = [(router, each) for router in routers for each in ([{}] if router else of_etxd)]
    variants = list(itertools.product(names, map(vary.checked_changes, _combinations(changes))))
    jobs = []
    for seed in seeds:
        rows = itertools.count()
        for name, varied in variants:
            scenario = vary.load_varied(name, varied, seed)
            title = vary.family_of(name) if "nodes" in varied else None
            for router, each in contenders:
                case = Case(title or scenario.name, varied, router.name if router else ETXD, each)
                others = {key: value for key, value in each.items() if key != "metric"}
                options = RunOptions(each.get("metric"), others, seed, router=router)
                jobs.append(Job(next(rows), case, scenario, medium, options))
    return jobs


def _checked(settings: dict[str, Any]) -> dict[str, Any]:
    own = {"metric": checked_metric(str(settings.pop("metric")))} if "metric" in settings else {}
    return own | checked_settings(Table(settings, "--set"))


def _count(axes: Axes) -> int:
    return math.prod(map(len, axes.values()))


def _combinations(axes: Axes) -> list[dict[str, Any]]:
    return [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]
