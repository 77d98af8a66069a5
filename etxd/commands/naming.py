"""Nodes' names in commands: taken in place of addresses, and shown beside them."""

import argparse
import re
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from etxd.commands.common import control_socket
from etxd.config.settings import as_any_address
from etxd.config.textfile import suggest
from etxd.control import client, meshmap
from etxd.errors import UserError

ADDRESS_KEYS = ("address", "destination", "next_hop", "gateway", "owner")


def as_node(text: str) -> IPv4Address | IPv6Address | str:
    return text if re.fullmatch(r"[\w-]*[A-Za-z_-][\w-]*", text[:80]) else as_any_address(text)


def address_of_node(args: argparse.Namespace, node: object) -> str:
    """The mesh is asked only where the roster leaves it open."""
    if not isinstance(node, str):
        return str(node)
    known = names(args)
    found = [address for address, name in known.items() if name.lower() == node.lower()]
    if len(found) == 1:
        return found[0]
    hosts = meshmap.host_names(client.ask(control_socket(args), "census")) if known else {}
    for address, name in hosts.items():
        if name.lower() == node.lower():
            return address
    if found:
        choices = ", ".join(hosts[each] for each in found[:4] if each in hosts)
        raise UserError(f"several nodes are named {node}; give an address, or one of {choices}")
    hint = suggest(node, hosts.values()) if hosts else "give an address"
    raise UserError(f"no node is named {node}; {hint}")


def names(args: argparse.Namespace) -> dict[str, str]:
    known: dict[str, str] = client.ask(control_socket(args), "names")
    return known


def with_names(args: argparse.Namespace, report: Any, keys: tuple[str, ...] = ADDRESS_KEYS) -> Any:
    """For a table, which is better without names than not at all."""

    def named(value: Any, key: str) -> Any:
        if isinstance(value, list):
            return [named(each, key) for each in value]
        if isinstance(value, dict):
            return {key: named(each, key) for key, each in value.items()}
        return f"{value} ({known[value]})" if key in keys and value in known else value

    with suppress(UserError):
        known = names(args)
        return named(report, "")
    return report
