"""Faults that only the whole mesh shows. They come from a census and the announced networks."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from ipaddress import ip_network
from typing import Any, NamedTuple

from etxd.doctor.diagnosis import Diagnosis
from etxd.protocol.addresses import Prefix
from etxd.protocol.fleet.answers import DEFAULT, DEFAULT6

Report = dict[str, Any]

MOST_NAMED = 3


class _Policy(NamedTuple):
    ipv6: bool
    default_route: bool
    accept: tuple[Prefix, ...]
    deny: tuple[Prefix, ...]

    def objection(self, prefix: Prefix) -> str | None:
        """The remedy, if a node with these settings does not take the prefix."""
        if prefix.is_ipv6 and not self.ipv6:
            return "set ipv6 = true there"
        if any(each.covers(prefix) for each in self.deny):
            return "remove its `deny` in `accept`, or renumber its own network with those numbers"
        if not prefix.length:
            return None if self.default_route else "set accept_default_route = true there"
        return (
            None if any(a.covers(prefix) for a in self.accept) else "add the range to its `accept`"
        )


class Mesh:
    def __init__(self, census: list[Report], networks: list[Report], mesh: list[Prefix]) -> None:
        self._nodes = {node["address"]: node for node in census if node["reachable"]}
        main = {
            each: node["address"] for node in self._nodes.values() for each in node["addresses"]
        }
        self._links: dict[str, set[str]] = defaultdict(set)
        self._policies: dict[_Policy, set[str]] = defaultdict(set)
        self._owners: dict[Prefix, set[str]] = defaultdict(set)
        self._no_relays = set[str]()
        for address, node in self._nodes.items():
            for other in (main.get(link["address"]) for link in node["links"] if link["usable"]):
                if other:
                    self._links[address].add(other)
                    self._links[other].add(address)
            if carries := node.get("carries"):
                accept, deny = (tuple(_parsed(carries[key])) for key in ("accept", "deny"))
                policy = _Policy(carries["ipv6"], carries["default_route"], (*mesh, *accept), deny)
                self._policies[policy].add(address)
                self._no_relays |= set() if carries["relay"] else {address}
                for prefix, key in ((DEFAULT, "gateway"), (DEFAULT6, "gateway6")):
                    self._owners[prefix] |= {address} if carries[key] else set()
        for each in networks:
            if each["owner"] in main and "/0" not in each["prefix"]:
                self._owners[Prefix.parse(each["prefix"])].add(main[each["owner"]])

    def faults(self) -> list[Diagnosis]:
        return [*self._blocking_relays(), *self._shared_prefixes()]

    def _shared_prefixes(self) -> Iterator[Diagnosis]:
        shared = defaultdict(list)
        for prefix, owners in sorted(self._owners.items()):
            if len(owners) > 1 and prefix.length and not prefix.is_host:
                shared[frozenset(owners)].append(str(prefix))
        for sharers, prefixes in shared.items():
            yield Diagnosis(
                "shared-prefix",
                prefixes[0],
                f"{self._named(sharers)} each announce {_few(prefixes)}, and a packet goes to "
                "the nearest of them",
                "unless they are on one network, renumber all but one",
            )

    def _blocking_relays(self) -> Iterator[Diagnosis]:
        """Prefixes that the same nodes own, and the same nodes refuse, are searched for once."""
        alike = defaultdict(list)
        for prefix, owners in sorted(self._owners.items()):
            remedies = tuple(policy.objection(prefix) for policy in self._policies)
            if owners and (any(remedies) or self._no_relays):
                alike[frozenset(owners), remedies].append(prefix)
        stopped: dict[tuple[str, str], tuple[list[Prefix], set[str]]] = {}
        for (sources, remedies), prefixes in alike.items():
            refusers = {
                node: remedy
                for remedy, nodes in zip(remedies, self._policies.values(), strict=True)
                for node in (nodes - sources if remedy else ())
                if remedy
            }
            walls = dict.fromkeys(self._no_relays - sources, "set relay = true there") | refusers
            for relay, victims in self._cut_off(sources, walls.keys(), refusers.keys()):
                lost, behind = stopped.setdefault((relay, walls[relay]), ([], set()))
                lost += prefixes
                behind |= victims
        for (relay, remedy), (lost, behind) in sorted(stopped.items()):
            what = _few([str(p) if p.length else f"the default route {p}" for p in lost])
            problem = f"{self._named([relay])} does not carry {what}, which "
            problem += f"{self._named(behind)} can reach only through such a relay"
            yield Diagnosis("blocking-relay", relay, problem, remedy)

    def _cut_off(
        self, owners: Iterable[str], walls: Iterable[str], refusers: Iterable[str]
    ) -> Iterator[tuple[str, set[str]]]:
        """Each wall on a shortest way to a node that wants the prefix and cannot have it."""
        walls, served = set(walls), self._search(owners, set(walls))
        came_from = self._search(sorted(served.keys() - walls), set())
        victims: dict[str, set[str]] = defaultdict(set)
        for node in came_from.keys() - served.keys() - set(refusers):
            step = came_from[node] if "carries" in self._nodes[node] else None
            while step:
                victims[step] |= {node} if step in walls else set()
                step = came_from[step]
        return ((relay, behind) for relay, behind in victims.items() if behind)

    def _search(self, starts: Iterable[str], walls: set[str]) -> dict[str, str | None]:
        """Breadth first: each node reached, with the one before it."""
        came_from: dict[str, str | None] = dict.fromkeys(starts)
        queue = list(came_from)
        for node in queue:
            new = (
                [] if node in walls else sorted(n for n in self._links[node] if n not in came_from)
            )
            came_from |= dict.fromkeys(new, node)
            queue += new
        return came_from

    def _named(self, addresses: Iterable[str]) -> str:
        names = ((each, self._nodes[each]["name"]) for each in sorted(addresses))
        return _few([f"{address} ({name})" if name else address for address, name in names])


def _parsed(texts: list[str]) -> Iterator[Prefix]:
    """Another node's ranges may have host bits set."""
    return (Prefix.of(ip_network(text, strict=False)) for text in texts)


def _few(items: list[str]) -> str:
    if len(items) > MOST_NAMED + 1:
        items = [*items[:MOST_NAMED], f"{len(items) - MOST_NAMED} more"]
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))
