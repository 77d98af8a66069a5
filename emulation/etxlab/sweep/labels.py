"""How a sweep's rows are told apart, in tables and in plots."""

from collections.abc import Callable, Collection, Sequence
from pathlib import PurePath

from etxlab.harness.runs import Labels, Run, word

_NAMED = ("scenario", "router", "metric")  # their values need no key beside them


def columns(runs: Sequence[Run]) -> list[str]:
    """Another router has no label for etxd's settings, so they come last."""
    keys = dict.fromkeys(key for run in runs for key in run.labels)
    return [key for key in keys if key != "router" or any(run.router for run in runs)]


def cells(labels: Labels, keys: Sequence[str]) -> list[str | None]:
    return [word(labels[key]) if key in labels else None for key in keys]


def legends(cases: Sequence[Labels], keys: Collection[str]) -> list[str]:
    """A name for each case, from those columns. A file keeps its folder only if that is needed."""
    whole = [_legend(case, keys, str) for case in cases]
    short = [_legend(case, keys, lambda text: PurePath(text).name) for case in cases]
    return short if len(set(short)) == len(set(whole)) else whole


def _legend(case: Labels, keys: Collection[str], name: Callable[[str], str]) -> str:
    words = [
        name(word(case[key])) if key in _NAMED else f"{key}={word(case[key])}"
        for key in keys
        if key in case
    ]
    return " ".join(words) or case["router"]
