"""Generated networks and histories for the trials and the soak. The same seed, the same one."""

import itertools
import math
import random
from collections.abc import Mapping
from dataclasses import replace

from etxlab.scenarios.generate import grid
from etxlab.scenarios.model import Link, LinkEvent, Node, Position, Scenario
from etxlab.scenarios.world import CUT, World

CHANGING_LOSSES = (0.0, 0.0, 0.0, 0.2, 0.5, 1.0)
DETOUR_SIDE = 4
DETOUR_HOPS = range(5, 10)  # between corners that are three hops apart
DETOUR_LOSS = (0.4, 0.6)
DETOUR_MARGIN = 1.1  # the next best path costs at least this much more
UNEVEN_CLEAN_LINKS, UNEVEN_POOR_LINKS = 0.5, 1.0  # for each node, besides the spanning tree's
UNEVEN_POOR_LOSS = (0.4, 0.8)
UNEVEN_MARGIN = 1.3  # a poor link costs at least this much more than the clean way round it
HALL_WORST_LOSS = 0.6  # between opposite corners
FIELD_SIDE_M = 1000.0


def uneven_grid(side: int, least: float, most: float, rng: random.Random) -> Scenario:
    """Each direction of each link has a loss of its own."""
    plain = grid(side, side)

    def draw() -> float:
        return round(rng.uniform(least, most), 2)

    return replace(plain, links=tuple(replace(link, loss=(draw(), draw())) for link in plain.links))


def detour_grid(seed: int) -> tuple[Scenario, tuple[str, ...]]:
    """A lossy grid, and the clean winding path across it that is clearly the best."""
    rng = random.Random(f"detour {seed}")
    while True:
        lossy = uneven_grid(DETOUR_SIDE, *DETOUR_LOSS, rng)
        path = _wander(World(lossy), "0", str(DETOUR_SIDE - 1), rng)
        clean = {frozenset(pair) for pair in itertools.pairwise(path)}
        links = [replace(k, loss=(0.0, 0.0)) if {k.a, k.b} in clean else k for k in lossy.links]
        scenario = replace(lossy, name=f"detour-{seed}", links=tuple(links))
        if len(clean) in DETOUR_HOPS and _next_best(scenario, path) >= len(clean) * DETOUR_MARGIN:
            return scenario, path


def scatter(count: int, rng: random.Random) -> dict[str, Position]:
    """Nodes anywhere in a square kilometre."""
    return {
        str(index): (rng.uniform(0, FIELD_SIDE_M), rng.uniform(0, FIELD_SIDE_M))
        for index in range(count)
    }


def shortest_first(positions: Mapping[str, Position]) -> list[tuple[str, str]]:
    """Every pair of nodes."""
    pairs = itertools.combinations(positions, 2)
    return sorted(pairs, key=lambda pair: math.dist(positions[pair[0]], positions[pair[1]]))


def placed(name: str, positions: Mapping[str, Position], links: list[Link]) -> Scenario:
    nodes = tuple(Node(node, position) for node, position in positions.items())
    return Scenario(name, 0, nodes, tuple(links))


def uneven_mesh(count: int, seed: int) -> Scenario:
    """Clumps, long chains and poor shortcuts, with a best path that is clean for every pair.

    So a router that chooses well loses nothing, even on a medium without retries.
    """
    rng = random.Random(f"uneven {seed}")
    positions = scatter(count, rng)
    world, spare = World(placed("", positions, [])), []
    for a, b in shortest_first(positions):  # Kruskal's spanning tree
        if world.best_path(a, [b]):
            spare.append((a, b))
        else:
            world.set_link(Link(a, b))
    clean, poor = round(count * UNEVEN_CLEAN_LINKS), round(count * UNEVEN_POOR_LINKS)
    for a, b in spare[:clean]:
        world.set_link(Link(a, b))
    links = world.links()
    for a, b in spare[clean : clean + poor]:
        there, back = (round(rng.uniform(*UNEVEN_POOR_LOSS), 2) for _ in range(2))
        hops_round = len(world.best_path(a, [b])) - 1
        if 1 / ((1 - there) * (1 - back)) >= hops_round * UNEVEN_MARGIN:
            links.append(Link(a, b, (there, back)))
    return placed(f"uneven-{count}", positions, links)


def hall(count: int, seed: int) -> Scenario:
    """All hear all. Loss grows with the square of the distance."""
    positions = scatter(count, random.Random(f"hall {seed}"))
    links = []
    for a, b in shortest_first(positions):
        share = math.dist(positions[a], positions[b]) / math.hypot(FIELD_SIDE_M, FIELD_SIDE_M)
        loss = round(HALL_WORST_LOSS * share**2, 2)
        links.append(Link(a, b, (loss, loss)))
    return placed(f"hall-{count}", positions, links)


def link_changes(
    scenario: Scenario, from_s: float, interval_s: float, seed: int
) -> list[LinkEvent]:
    """At each interval, a link chosen at random changes to another of CHANGING_LOSSES."""
    rng = random.Random(f"changes {seed}")
    losses = {(link.a, link.b): link.loss for link in World(scenario, seed).links()}
    pairs, events = list(losses), []
    for step in range(int((scenario.duration_s - from_s) / interval_s) if pairs else 0):
        pair = rng.choice(pairs)
        loss = rng.choice([each for each in CHANGING_LOSSES if (each, each) != losses[pair]])
        losses[pair] = (loss, loss)
        events.append(LinkEvent(from_s + step * interval_s, *pair, losses[pair]))
    return events


def _wander(world: World, source: str, end: str, rng: random.Random) -> tuple[str, ...]:
    """A random path that never meets itself; empty if it ran into a dead end."""
    path = [source]
    while path[-1] != end:
        if not (free := [name for name in world.near[path[-1]] if name not in path]):
            return ()
        path.append(rng.choice(free))
    return tuple(path)


def _next_best(scenario: Scenario, path: tuple[str, ...]) -> float:
    """The least ETX of any other path, each of which leaves out one of this one's links."""
    costs = []
    for a, b in itertools.pairwise(path):
        world = World(scenario)
        world.set_loss(a, b, CUT)
        costs.append(world.path_etx(world.best_path(path[0], [path[-1]])))
    return min(costs)
