"""The runs of a sweep: scenarios × changes to them × routers × settings × seeds."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from etxd.config.textfile import Table
from etxd.errors import UserError
from etxlab.harness.runs import Run, plan_runs
from etxlab.routers import ETXD, RouterFile
from etxlab.scenarios import vary
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.settings import (
    checked_metric,
    checked_settings,
    parse_value,
    split_assignment,
)
from etxlab.sweep.figures import measure

MAX_RUNS = 100_000

Axes = Mapping[str, Sequence[Any]]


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
) -> list[Run]:
    protocols = sum(1 if router else _count(settings) for router in routers)
    if (runs := len(names) * _count(changes) * protocols * len(seeds)) > MAX_RUNS:
        raise UserError(f"that is {runs} runs, and the limit is {MAX_RUNS}; lower --seeds")
    of_etxd = _distinct(map(_checked, _combinations(settings)))
    contenders = [(router, each) for router in routers for each in ([{}] if router else of_etxd)]
    variants = _distinct(map(vary.checked_changes, _combinations(changes)))
    titles = _titles(names, "nodes" in changes, seeds[0])

    def runs_of(seed: int) -> Iterator[Run]:
        for (name, title), varied in itertools.product(titles.items(), variants):
            scenario = vary.load_varied(name, varied, seed)
            for router, each in contenders:
                labels = {"scenario": title, **varied, "router": router.name if router else ETXD}
                yield Run(labels | each, scenario, medium, seed, each, measure, router)

    return plan_runs(runs_of, seeds)


def _titles(names: Sequence[str], resized: bool, seed: int) -> dict[str, str]:
    """What the table calls each scenario: as it was typed, if two would else be called alike."""
    titles = {n: (resized and vary.family_of(n)) or load_scenario(n, seed).name for n in names}
    return titles if len(set(titles.values())) == len(titles) else {name: name for name in names}


def _distinct(cases: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """A value given twice would count each seed twice, and narrow the intervals."""
    return list({repr(case): case for case in cases}.values())


def _checked(settings: dict[str, Any]) -> dict[str, Any]:
    own = {"metric": checked_metric(str(settings.pop("metric")))} if "metric" in settings else {}
    return own | checked_settings(Table(settings, "--set"))


def _count(axes: Axes) -> int:
    return math.prod(map(len, axes.values()))


def _combinations(axes: Axes) -> list[dict[str, Any]]:
    return [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]
