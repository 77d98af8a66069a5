"""Nodes' names in commands: taken in place of addresses, and shown beside them."""

import argparse
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from etxd.commands.common import control_socket
from etxd.config.names import clean_name
from etxd.config.settings import as_any_address
from etxd.config.textfile import suggest
from etxd.control import client, meshmap
from etxd.errors import UserError

ADDRESS_KEYS = ("address", "destination", "next_hop", "gateway", "owner", "source")


def as_node(text: str) -> IPv4Address | IPv6Address | str:
    is_name = text and all(clean_name(word) == word for word in text.split("-"))
    return text if is_name and not text.isdigit() else as_any_address(text)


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


def with_names(args: argparse.Namespace, report: Any) -> Any:
    """For a table. A table without names is better than none."""
    with suppress(UserError):
        return _named(report, names(args))
    return report


def _named(value: Any, known: dict[str, str], key: str = "") -> Any:
    if isinstance(value, list):
        return [_named(each, known) for each in value]
    if isinstance(value, dict):
        return {key: _named(each, known, key) for key, each in value.items()}
    return f"{value} ({known[value]})" if key in ADDRESS_KEYS and value in known else value
