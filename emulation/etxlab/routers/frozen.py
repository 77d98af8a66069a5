"""`--router frozen`: the routes of least true airtime at the start, installed once.

It sends nothing, so on a still network it marks what any router could carry.
"""

import heapq
import math
from collections.abc import Iterator
from ipaddress import ip_network

from etxlab.scenarios.model import IpNetwork, Scenario
from etxlab.scenarios.phy import link_airtime_s
from etxlab.scenarios.world import World

ALL_PAIRS_NODES = 200  # in a larger network, only the flows' ends get routes
Routes = dict[IpNetwork, str]  # the next hop to each prefix


def frozen_routes(scenario: Scenario, seed: int) -> dict[str, Routes]:
    """Each node's routes. A network that has several owners is served by the nearest."""
    world = World(scenario, seed)
    towards: dict[str, dict[str, float]] = {name: {} for name in world.near}
    for name, links in world.near.items():
        for other, link in links.items():
            cost_s = link_airtime_s(scenario.channel, link) + link.delay_s
            if cost_s < math.inf and other not in world.stopped:
                towards[other][name] = cost_s
    owners: dict[IpNetwork, list[str]] = {}
    ends = {name for flow in scenario.flows for name in (flow.source, *scenario.flow_ends(flow))}
    for node in scenario.nodes:
        if len(scenario.nodes) > ALL_PAIRS_NODES and node.name not in ends:
            continue
        for prefix in (ip_network(scenario.addresses[node.name]), *scenario.announced(node)):
            owners.setdefault(prefix, []).append(node.name)
    routes: dict[str, Routes] = {name: {} for name in world.near}
    for prefix, names in owners.items():
        for name, next_hop in _tree(towards, names):
            routes[name][prefix] = next_hop
    return routes


def _tree(towards: dict[str, dict[str, float]], roots: list[str]) -> Iterator[tuple[str, str]]:
    """Each node that reaches a root, and its next hop."""
    frontier, reached = sorted((0.0, root, root) for root in roots), set()
    while frontier:
        cost_s, name, next_hop = heapq.heappop(frontier)
        if name in reached:
            continue
        reached.add(name)
        if name != next_hop:
            yield name, next_hop
        for other, link_s in towards[name].items():
            if other not in reached:
                heapq.heappush(frontier, (cost_s + link_s, other, name))
