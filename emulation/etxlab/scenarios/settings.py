"""Daemon settings inside a scenario, or from `--set`."""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import fields
from ipaddress import IPv4Network
from typing import Any

from etxd.errors import UserError
from etxd.protocol.addresses import Prefix
from etxd.protocol.settings import Settings
from etxd.textfile import Table, as_text


def checked_settings(table: Table) -> dict[str, Any]:
    settings = dict(table.values)
    if "announce" in table:
        settings["announce"] = table.each("announce", lambda v: str(IPv4Network(as_text(v))))
    return settings


def protocol_settings(settings: Mapping[str, Any]) -> Settings:
    """The protocol core's part of a node's configuration."""
    table = Table(settings, "settings")
    lists: dict[str, Any] = {
        key: tuple(table.each(key, Prefix.parse)) for key in ("announce", "accept") if key in table
    }
    table.allow(field.name for field in fields(Settings))
    return Settings(**{**settings, **lists})


def parse_value(text: str) -> Any:
    """A value typed on the command line: as TOML reads it, else as bare text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def split_assignment(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise UserError(f"--set takes KEY=VALUE, not {text!r}")
    return key.strip(), value


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """The settings that `--set KEY=VALUE` flags give."""
    pairs = map(split_assignment, assignments)
    return checked_settings(Table({key: parse_value(value) for key, value in pairs}, "--set"))
