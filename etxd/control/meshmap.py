"""What the commands make of a census: names, a hosts file, and the mesh's links."""

import re
from collections import Counter
from typing import Any

Report = dict[str, Any]

HEARD_S = 5.0
NODE_KEYS = ("name", "address", "version", "reachable", "hops", "cost", "addresses")
# Names that software trusts, and those that a resolver would read as a number.
_RESERVED = re.compile(r"localhost.*|ip6-.*|broadcasthost|wpad|isatap|_.*|\d+|0x[\da-f]+", re.I)


def host_names(nodes: list[Report]) -> dict[str, str]:
    """A name of its own for each node that has one, by address.

    Where nodes share a name, each gets its address added, unless only one of them is reachable.
    """
    named = [node for node in nodes if node["name"]]
    claims = Counter((node["name"].lower(), node["reachable"]) for node in named)
    long = {
        n["address"]: f"{n['name'].strip('_') or 'node'}-{n['address'].replace('.', '-')}"
        for n in named
    }
    taken, names = {each.lower() for each in long.values()}, {}
    for node in named:
        name, address = node["name"], node["address"]
        rivals = claims[name.lower(), True] + claims[name.lower(), False] * (not node["reachable"])
        plain = rivals == 1 and not _RESERVED.fullmatch(name) and name.lower() not in taken
        names[address] = name if plain else long[address]
    return names


def hosts_file(nodes: list[Report]) -> str:
    return "".join(f"{address}\t{name}\n" for address, name in host_names(nodes).items())


def links(nodes: list[Report]) -> list[Report]:
    """Each link once, as the end that rates it worse has it. The worst comes first."""
    owner = {address: node for node in nodes for address in node["addresses"]}
    found: dict[object, Report] = {}
    for node in nodes:
        parallel = Counter[str]()
        for link in node["links"]:
            unknown: Report = {"address": link["address"], "name": None}
            other = owner.get(link["address"], unknown)
            is_gone = not link["usable"] and link["silent_s"] > HEARD_S
            if is_gone and other.get("reachable", True):  # that node has moved, or its address
                continue
            parallel[other["address"]] += 1
            key = (frozenset((node["address"], other["address"])), parallel[other["address"]])
            report = {
                "source": node["address"],
                "source_name": node["name"],
                "target": other["address"],
                "target_name": other["name"],
            } | {k: v for k, v in link.items() if k not in ("address", "silent_s", "delay_ms")}
            report |= {"forward_delivery": 0.0, "reverse_delivery": 0.0} if is_gone else {}
            found[key] = min(found.get(key, report), report, key=_worst_first)
    return sorted(found.values(), key=_worst_first)


def _worst_first(link: Report) -> tuple[bool, float]:
    return link["usable"], -(link["cost"] or 0)
