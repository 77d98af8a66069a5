"""How a sweep's rows are told apart, in tables and in plots."""

import json
from collections.abc import Callable, Collection, Sequence
from pathlib import PurePath

from etxlab.routers import ETXD
from etxlab.sweep.plan import Case

_NAMED = ("scenario", "router", "metric")  # their values need no key beside them


def word(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def columns(cases: Sequence[Case]) -> list[str]:
    router = ["router"] if any(case.router != ETXD for case in cases) else []
    settings = dict.fromkeys(key for case in cases for key in case.settings)
    return ["scenario", *cases[0].varied, *router, *settings]


def values(case: Case) -> dict[str, object]:
    """By column. Another router has none for etxd's settings."""
    varied = {key: int(n) if n == int(n) else n for key, n in case.varied.items()}
    return {"scenario": case.scenario, **varied, "router": case.router, **case.settings}


def cells(case: Case, keys: Sequence[str]) -> list[str | None]:
    own = values(case)
    return [word(own[key]) if key in own else None for key in keys]


def describe(case: Case) -> str:
    keys = columns([case])[1:]
    return " ".join([case.scenario, *map("{}={}".format, keys, cells(case, keys))])


def legends(cases: Sequence[Case], keys: Collection[str]) -> list[str]:
    """A name for each case, from those columns. A file keeps its folder only if that is needed."""
    whole = [_legend(case, keys, str) for case in cases]
    short = [_legend(case, keys, lambda text: PurePath(text).name) for case in cases]
    return short if len(set(short)) == len(set(whole)) else whole


def _legend(case: Case, keys: Collection[str], name: Callable[[str], str]) -> str:
    own = values(case)
    words = [
        name(word(own[key])) if key in _NAMED else f"{key}={word(own[key])}"
        for key in keys
        if key in own
    ]
    return " ".join(words) or case.router
