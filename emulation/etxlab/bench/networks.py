"""Generated networks and histories for the trials and the soak. The same seed, the same one."""

import itertools
import random
from dataclasses import replace

from etxlab.scenarios.generate import grid
from etxlab.scenarios.model import LinkEvent, Scenario
from etxlab.scenarios.world import CUT, World

CHANGING_LOSSES = (0.0, 0.0, 0.0, 0.2, 0.5, 1.0)
DETOUR_SIDE = 4
DETOUR_HOPS = range(5, 10)  # between corners that are three hops apart
DETOUR_LOSS = (0.4, 0.6)
DETOUR_MARGIN = 1.1  # the next best path costs at least this much more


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
