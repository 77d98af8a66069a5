"""Why a path won: what it costs, beside the cheapest of all other paths.

No node knows a whole path, so the comparison is the workbench's own. It adds up the costs that
the nodes hold for their links now, which are those that a search would add up.
"""

import heapq
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import TypeAlias

from etxlab.media.sim.network import Network
from etxlab.ui.view import METRIC_NAMES, Json

Route: TypeAlias = tuple[str, ...]
Costs: TypeAlias = Callable[[str], Mapping[str, float]]  # of a node's links, by neighbour

CLOSE = 0.05  # costs that differ by less than this share are too near for estimates to order


@dataclass(frozen=True)
class Candidate:
    nodes: Route
    link_costs: tuple[float, ...]
    true_etx: float

    @property
    def cost(self) -> float:
        return sum(self.link_costs)

    def __str__(self) -> str:
        return " → ".join(self.nodes)


@dataclass(frozen=True)
class Comparison:
    metric: str
    chosen: Candidate
    rival: Candidate | None
    reserved: bool = False
    cut: str = ""  # what is truly broken on the chosen path

    def sentence(self) -> str:
        """Without its subject, which is the source."""
        return f"sends along {self.chosen}. {self.reason()}"

    def reason(self) -> str:
        chosen, rival = self.chosen, self.rival
        if self.cut:
            left = f"The best path that is left is {rival}." if rival else "No other path is left."
            return f"But {self.cut}, and the route has not caught up. {left}"
        if rival is None:
            return "There is no other path."
        if self.reserved:
            return f"Its bandwidth is reserved there, so it stays whatever {rival} costs."
        if math.isinf(chosen.cost):
            return f"The nodes no longer trust a link of it. The best other path is {rival}."
        ours, theirs = self._amount(chosen.cost), self._amount(rival.cost)
        close = 0 if self.metric == "hops" else CLOSE * chosen.cost
        if abs(rival.cost - chosen.cost) <= close:
            both = ours if ours == theirs else f"{ours} and {theirs}"
            verdict = f"It is level with {rival} ({both}), and a tie moves no route."
        elif chosen.cost < rival.cost:
            verdict = (
                f"It beats the next best, {rival}: {ours} against {theirs}{self._flaw(rival)}."
            )
        elif self.metric == "hops" and chosen.true_etx < rival.true_etx * (1 - CLOSE):
            verdict = (
                f"It is longer than {rival}, {ours} against {theirs}, but loses less: true ETX "
                f"{chosen.true_etx:.1f} against {rival.true_etx:.1f}. Hop count does not see that. "
                "It keeps the shortest path that answered its search."
            )
        else:
            until = "it breaks" if self.metric == "hops" else "a clearly better one comes"
            best = "the shortest" if self.metric == "hops" else "the cheapest by those costs"
            verdict = (
                f"It is not {best}: {ours} against {theirs} along {rival}. "
                f"But nodes choose only among the paths offered, and keep a route until {until}."
            )
        if self.metric == "hops" and rival.true_etx < chosen.true_etx * (1 - CLOSE):
            etx = f"{chosen.true_etx:.1f}, against {rival.true_etx:.1f}"
            verdict += f" Hop count does not see loss: this path’s true ETX is {etx}."
        return verdict

    def report(self) -> Json:
        candidates = [
            {
                "nodes": each.nodes,
                "cost": self._amount(each.cost),
                "true_etx": round(each.true_etx, 2) if math.isfinite(each.true_etx) else None,
            }
            for each in (self.chosen, self.rival)
            if each
        ]
        return {"reason": f"{self.chosen.nodes[0]} {self.sentence()}", "candidates": candidates}

    def _amount(self, cost: float) -> str:
        if math.isinf(cost):
            return "∞"
        if self.metric == "hops":
            return "1 hop" if cost == 1 else f"{cost:.0f} hops"
        unit = " ms" if self.metric == "ett" else ""
        return f"{METRIC_NAMES[self.metric]} {cost:.1f}{unit}"

    def _flaw(self, rival: Candidate) -> str:
        """The rival's link that costs more than any of the winner's, else its length."""
        cost, (a, b) = max(zip(rival.link_costs, pairwise(rival.nodes), strict=True))
        if cost > max(self.chosen.link_costs) * (1 + CLOSE):
            return f", where the link {a}–{b} alone has {self._amount(cost)}"
        longer = self.metric != "hops" and len(rival.nodes) > len(self.chosen.nodes)
        return ", with fewer hops" if longer else ""


def compare(network: Network, metric: str, path: Route, reserved: bool = False) -> Comparison:
    @cache
    def costs(name: str) -> Mapping[str, float]:
        return _link_costs(network, metric, name)

    def candidate(nodes: Route) -> Candidate:
        each = tuple(costs(a).get(b, math.inf) for a, b in pairwise(nodes))
        return Candidate(nodes, each, network.world.path_etx(nodes))

    @cache
    def working(name: str) -> Mapping[str, float]:
        """Nodes go on believing in a link for a while after it is cut."""
        return {n: c for n, c in costs(name).items() if network.world.link_etx(name, n) < math.inf}

    rival, cut = next_best(path, working), cut_on(network, path)
    return Comparison(metric, candidate(path), candidate(rival) if rival else None, reserved, cut)


def cut_on(network: Network, path: Route) -> str:
    """What is truly broken on a path, as a clause. Empty if nothing is."""
    world = network.world
    for name in path:
        if name not in world.near or name in world.stopped:
            return f"{name} is {'off' if name in world.near else 'gone'}"
    for a, b in pairwise(path):
        if math.isinf(world.link_etx(a, b)):
            return f"the link {a}–{b} is {'cut' if world.is_listed(a, b) else 'out of range'}"
    return ""


def next_best(path: Route, costs: Costs) -> Route:
    """The cheapest path between the same ends that is not `path`; empty if there is none.

    Any other path follows this one for a while, and then leaves it (one round of Yen's algorithm).
    """
    best: Route = ()
    least, so_far = math.inf, 0.0
    for index, (fork, onward) in enumerate(pairwise(path)):
        starts = {name: so_far + cost for name, cost in costs(fork).items() if name != onward}
        cost, rest = _cheapest(starts, path[-1], path[: index + 1], least, costs)
        if rest:
            least, best = cost, (*path[: index + 1], *rest)
        so_far += costs(fork).get(onward, math.inf)
    return best


def _cheapest(
    starts: Mapping[str, float], end: str, barred: Collection[str], limit: float, costs: Costs
) -> tuple[float, Route]:
    frontier: list[tuple[float, Route]] = sorted((cost, (name,)) for name, cost in starts.items())
    settled = set(barred)
    while frontier and frontier[0][0] < limit:
        cost, route = heapq.heappop(frontier)
        if route[-1] == end:
            return cost, route
        if route[-1] not in settled:
            settled.add(route[-1])
            for name, more in costs(route[-1]).items():
                if name not in settled:
                    heapq.heappush(frontier, (cost + more, (*route, name)))
    return math.inf, ()


def _link_costs(network: Network, metric: str, name: str) -> dict[str, float]:
    node, world = network.nodes.get(name), network.world
    if node is None or node.router is None:
        return {}
    if metric == "hops":  # such a node need not know a neighbour until a request comes from it
        return dict.fromkeys(world.near[name], 1)
    return {
        network.name_of(view.link.address): view.cost
        for view in node.router.neighbours(network.now)
        if view.usable and view.cost is not None
    }
