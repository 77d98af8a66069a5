"""How a sweep's rows are told apart, in tables and in plots."""

import json
from collections.abc import Collection, Sequence

from etxlab.routers import ETXD
from etxlab.sweep.plan import Case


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


def legend(case: Case, keys: Collection[str]) -> str:
    """A short name, from those columns that tell it from the other cases."""
    own = values(case)
    words = [
        word(own[key]) if key in ("scenario", "router", "metric") else f"{key}={word(own[key])}"
        for key in keys
        if key in own
    ]
    return " ".join(words) or case.router
