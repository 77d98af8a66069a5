"""Reads other programs' tables, with the programs that list them."""

import json
import shutil
import subprocess
from collections.abc import Iterator

from etxd.doctor.firewall import iptables, presence
from etxd.doctor.firewall.walk import BaseChain, FilterTable, Json
from etxd.errors import UserError

LISTING_TIMEOUT_S = 60
IPTABLES_TABLES = ("filter", "mangle", "raw", "security")


def read_tables() -> Iterator[FilterTable]:
    for family, name in presence.nftables_tables():
        table = None
        if family == "ip" and name in IPTABLES_TABLES and shutil.which("iptables-nft-save"):
            table = _iptables("iptables-nft", name)
        yield table or _nftables(family, name)
    for name in presence.legacy_tables():
        if table := _iptables("iptables-legacy", name):
            yield table


def _iptables(tool: str, name: str) -> FilterTable | None:
    saved = _run(f"{tool}-save", "-t", name)
    table = iptables.parse_table(saved.stdout, name, tool)
    if table is None and tool == "iptables-legacy":
        raise _failure(saved)
    return table


def _nftables(family: str, name: str) -> FilterTable:
    listed = _run("nft", "--json", "list", "table", family, name)
    try:
        items = json.loads(listed.stdout)["nftables"]
    except ValueError:
        raise _failure(listed) from None
    table = FilterTable("nft", family, name)
    for item in items:
        _add(table, item)
    return table


def _add(table: FilterTable, item: Json) -> None:
    match item:
        case {"chain": {"name": name, "hook": hook, "type": "filter" | "route"} as chain}:
            devices = presence.hooked_devices(table.family, table.name, name)
            table.base_chains.append(BaseChain(name, hook, chain.get("policy", "accept"), devices))
        case {"rule": {"chain": name, "expr": statements}}:
            table.rules.setdefault(name, []).append(statements)
        case {"set": collection} | {"map": collection}:
            table.sets[collection["name"]] = collection.get("elem", [])


def _run(*command: str) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=LISTING_TIMEOUT_S,
            check=False,
        )
    except FileNotFoundError:
        raise UserError(f"{command[0]} is not on PATH") from None
    except subprocess.TimeoutExpired:
        raise UserError(f"{command[0]} took over {LISTING_TIMEOUT_S} s") from None


def _failure(done: subprocess.CompletedProcess[str]) -> UserError:
    reason = done.stderr.strip().partition("\n")[0] or "its output is not understood"
    return UserError(f"`{' '.join(done.args)}` failed: {reason}")
