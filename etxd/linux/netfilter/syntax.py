"""The pieces that nftables scripts are made of. Only numbers reach them, never a user's words."""

from collections.abc import Sequence
from typing import NamedTuple

TABLE = "etxd"


class Chain(NamedTuple):
    rules: list[str]
    hook: str = ""
    kind: str = "filter"


def removal(family: str) -> str:
    """It works whether or not the table exists."""
    return f"add table {family} {TABLE}\ndelete table {family} {TABLE}\n"


def table_script(family: str, sets: list[str], chains: dict[str, Chain]) -> str:
    """Replaces the table in one step."""
    lines = [removal(family), f"table {family} {TABLE} {{", *sets]
    for name, (rules, hook, kind) in chains.items():
        lines += [f"chain {name} {{", hook and f"type {kind} hook {hook};", *rules, "}"]
    return "\n".join([*lines, "}", ""])


def one_of(values: Sequence[object]) -> str:
    """A set of one would cost each packet a lookup."""
    return str(values[0]) if len(values) == 1 else f"{{ {', '.join(map(str, values))} }}"


def timed_set(name: str, key: str, timeout_ms: int, size: int) -> str:
    flags = f"flags dynamic, timeout; timeout {timeout_ms}ms; size {size};"
    return f"set {name} {{ type {key}; {flags} }}"
