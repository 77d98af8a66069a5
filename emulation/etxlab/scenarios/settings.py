"""Daemon settings inside a scenario, or from `--set`."""

import tomllib
from collections.abc import Iterable
from typing import Any

from etxd.config.file import parse_config
from etxd.config.metric import load_metric
from etxd.config.textfile import Table
from etxd.errors import UserError

METRIC_HELP = "etx, hops, ett or your own FILE.py; default: the scenario's, else etx"
SET_BY_THE_LAB = ("interfaces", "prefix", "control", "state_dir")


def checked_settings(table: Table) -> dict[str, Any]:
    """Checked as the daemon would check them, and spelled one way so that they can be merged."""
    if not table.values:
        return {}
    document = parse_config(table).document()
    for spelling in table.values:
        if spelling.replace("-", "_") in SET_BY_THE_LAB:
            raise table.error(spelling, "is set by the lab; leave it out")
    keys = {spelling.replace("-", "_"): value for spelling, value in table.values.items()}
    return {key: typed if document[key] is None else document[key] for key, typed in keys.items()}


def is_program(metric: str) -> bool:
    return metric.lower().endswith(".py")


def checked_metric(text: str) -> str:
    """What `--metric` names. A file is run here, so that a bad one is refused before any run."""
    if is_program(text := text.strip()):
        load_metric(text)
        return text
    return str(checked_settings(Table({"metric": text}, "--metric"))["metric"])


def parse_value(text: str) -> Any:
    """A value typed on the command line: as TOML reads it, else as bare text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def split_assignment(text: str, flag: str = "--set") -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise UserError(f"{flag} takes KEY=VALUE, not {text!r}")
    return key.strip(), value


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """The settings that `--set KEY=VALUE` flags give."""
    pairs = map(split_assignment, assignments)
    return checked_settings(Table({key: parse_value(value) for key, value in pairs}, "--set"))
