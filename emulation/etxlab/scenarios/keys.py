"""Set any key of a scenario by its path, such as `channel.retries` or `nodes.B.drops`."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from etxd.config.textfile import Table
from etxd.errors import UserError
from etxlab.scenarios.model import Scenario
from etxlab.scenarios.parse import parse_scenario
from etxlab.scenarios.write import scenario_document

_INDEX = re.compile(r"\[(\d{1,9})\]")


def with_keys(scenario: Scenario, changes: Mapping[str, Any], source: str) -> Scenario:
    """The result is checked as a file would be. `source` names the changes in errors."""
    document = json.loads(json.dumps(scenario_document(scenario)))  # with lists for tuples
    for path, value in changes.items():
        try:
            _set(document, _INDEX.sub(r".[\1]", path), value)
        except ValueError as error:
            raise UserError(f"{source}: {path} {error}") from None
    changed = parse_scenario(Table(document, source), scenario.name)
    return replace(changed, notes=scenario.notes, built_in=scenario.built_in)


def _set(table: dict[str, Any], path: str, value: object) -> None:
    key, _, rest = path.partition(".")
    if not rest:
        table[key] = value
    elif key in ("nodes", "links", "flows", "events", "programs"):
        entries, rest = _chosen(table.get(key, []), rest)
        for entry in entries:
            _set(entry, rest, value)
    elif isinstance(inner := table.setdefault(key, {}), dict):
        _set(inner, rest, value)
    else:
        raise ValueError(f"looks inside `{key}`, which is no table; give all of its value")


def _chosen(entries: list[dict[str, Any]], path: str) -> tuple[list[dict[str, Any]], str]:
    """The entries that a path's head selects, or else all; and the rest of the path."""
    if not entries:
        raise ValueError("changes nothing, since the scenario lists none of those")
    head, _, rest = path.partition(".")
    if index := _INDEX.fullmatch(head):
        if int(index[1]) >= len(entries) or not rest:
            raise ValueError(f"needs a place from 0 to {len(entries) - 1}, and then a key")
        return [entries[int(index[1])]], rest
    for entry in entries:
        a, b = entry.get("between", ("", ""))
        for name in (entry["name"],) if "name" in entry else (f"{a}-{b}", f"{b}-{a}"):
            if path.startswith(f"{name}."):
                named = [each for each in entries if _identity(each) == _identity(entry)]
                return named, path.removeprefix(f"{name}.")
    return entries, path


def _identity(entry: Mapping[str, Any]) -> object:
    return entry.get("name") or set(entry.get("between", ()))
