"""Scenarios made ready for the page: small enough to watch, and with a place for every node."""

import math
import random
from dataclasses import replace
from statistics import median

from etxd.config.textfile import Table
from etxd.errors import UserError
from etxlab.options import RunOptions
from etxlab.scenarios import generate
from etxlab.scenarios.check import problems
from etxlab.scenarios.model import Node, Radio, Scenario
from etxlab.scenarios.parse import DEFAULT_DURATION_S
from etxlab.scenarios.world import World
from etxlab.ui.layout import SCREEN_SHAPE, place

MAX_NODES = 400
MAX_LINKS = 8000
MAX_WARNINGS = 2
MAX_CHECKED_NODE_S = 10_000  # the check plays all movement through, and the page would wait
LAYOUTS = ("line", "grid", "random")
# In link lengths: neighbours in a square grid hear each other well, and diagonals not at all.
CLEAR, RANGE = 1.05, 1.4
SCATTER_M = 160.0  # the side of the square that a node of a random layout has to itself
NEAREST_M = (100.0, 185.0)  # its nearest neighbour is clear of it, and has a usable link


def watchable(scenario: Scenario) -> Scenario:
    _check_size(scenario, "nodes", len(scenario.nodes), MAX_NODES)
    links = World(scenario).links()
    _check_size(scenario, "links", len(links), MAX_LINKS)
    if all(node.position for node in scenario.nodes):
        return scenario
    if scenario.radio:
        return _with_strays_placed(scenario, scenario.radio)
    places = place([node.name for node in scenario.nodes], [(link.a, link.b) for link in links])
    nodes = tuple(replace(node, position=places[node.name]) for node in scenario.nodes)
    return replace(scenario, nodes=nodes)


def warnings(scenario: Scenario, options: RunOptions) -> list[str]:
    """What the viewer should know as a scenario starts, in at most one notice."""
    found = ["the workbench does not run this scenario’s programs"] if scenario.programs else []
    moving = any(node.movement or node.track for node in scenario.nodes)
    if not moving or len(scenario.nodes) * scenario.duration_s <= MAX_CHECKED_NODE_S:
        found += problems(scenario, options)[:MAX_WARNINGS]
    return [" ".join(f"{text[0].upper()}{text[1:]}." for text in found)] if found else []


def generated(request: Table, seed: int) -> Scenario:
    """A layout with no traffic, whose links follow distance."""
    layout = request.choice("layout", LAYOUTS)
    count = request.integer("nodes", low=2, high=MAX_NODES)
    if layout == "random":
        return _scattered(count, seed)
    columns = count if layout == "line" else math.ceil(math.sqrt(count))
    whole = generate.grid(columns, math.ceil(count / columns))
    nodes, name = whole.nodes[:count], f"{layout}-{count}"
    return replace(whole, name=name, nodes=nodes, links=(), radio=radio_for(World(whole)))


def _scattered(count: int, seed: int) -> Scenario:
    """Unlike the lab's random fields, this is shaped like a screen, and no node hides another."""
    rng, radio = random.Random(f"scatter {seed}"), Radio()
    height_m = math.sqrt(count * SCATTER_M**2 / SCREEN_SHAPE)
    width_m = height_m * SCREEN_SHAPE
    places = [(round(width_m / 2, 1), round(height_m / 2, 1))]
    while len(places) < count:
        spot = (round(rng.uniform(0, width_m), 1), round(rng.uniform(0, height_m), 1))
        nearest_m = min(math.dist(spot, other) for other in places)
        if NEAREST_M[0] <= nearest_m <= NEAREST_M[1]:
            places.append(spot)
    nodes = tuple(Node(str(number), spot) for number, spot in enumerate(sorted(places)))
    return Scenario(f"random-{count}", DEFAULT_DURATION_S, nodes, radio=radio)


def radio_for(world: World) -> Radio:
    """A radio under which a link of the usual length in this picture is clean."""
    lengths = [math.dist(world.positions[k.a], world.positions[k.b]) for k in world.links()]
    usual_m = max(median(lengths or [generate.SPACING_M]), 1.0)
    return Radio(range_m=round(usual_m * RANGE, 1), clear_m=round(usual_m * CLEAR, 1))


def _check_size(scenario: Scenario, what: str, count: int, limit: int) -> None:
    if count > limit:
        raise UserError(
            f"{scenario.name} has {count:,} {what}, and the workbench shows up to {limit:,}; "
            "run it with `etxlab run --medium sim`"
        )


def _with_strays_placed(scenario: Scenario, radio: Radio) -> Scenario:
    """A node without a position has only its listed links, so it goes out of everyone's range."""
    placed = [node.position for node in scenario.nodes if node.position]
    step_m = radio.range_m + 1
    x = min(x for x, _ in placed)
    y = max(*(y for _, y in placed), (scenario.area_m or (0, 0))[1]) + step_m
    nodes = []
    for node in scenario.nodes:
        nodes.append(node if node.position else replace(node, position=(x, y)))
        x += 0 if node.position else step_m
    return replace(scenario, nodes=tuple(nodes))
