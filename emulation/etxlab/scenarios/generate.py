"""Generated networks, and flows across them. Nodes are named by number."""

import math
import random
from collections.abc import Iterator
from dataclasses import replace

from etxlab.scenarios.model import (
    FIRST_FLOW_PORT,
    Flow,
    Link,
    Loss,
    Movement,
    Node,
    Position,
    Radio,
    Scenario,
)
from etxlab.scenarios.parse import DEFAULT_DURATION_S
from etxlab.scenarios.world import World

SPACING_M = 200.0  # of lines and grids: under the default radio's range, with diagonals beyond it
FIELD_DEGREE = 8.0  # nodes in range of one that stands well inside a random field
FIELD_RADIO = Radio(range_m=250.0, clear_m=100.0)
FIELD_WORST_LOSS = 0.8
STAGGER_S = 0.1  # between the starts of random flows
WAYPOINT = Movement(speed_mps=(1.0, 10.0))
WEAK_DB = 109.5  # at 2 Mbit/s it loses 6% of probes, 32% of 512-byte packets and 63% of full ones
USABLE_ETX = 4.0  # a field is connected, and flows are chosen, by links at least this good


def line(count: int, loss: float = 0.0) -> Scenario:
    return replace(grid(count, 1, loss), name=f"line-{count}")


def grid(columns: int, rows: int, loss: float = 0.0) -> Scenario:
    """Numbered row by row from 0; each node has links to the four around it."""
    count = columns * rows
    nodes = [
        Node(str(i), (i % columns * SPACING_M, i // columns * SPACING_M)) for i in range(count)
    ]
    pairs = [(i, i + 1) for i in range(count) if (i + 1) % columns]
    pairs += [(i, i + columns) for i in range(count - columns)]
    links = tuple(Link(str(a), str(b), (loss, loss)) for a, b in sorted(pairs))
    return Scenario(f"grid-{columns}x{rows}", DEFAULT_DURATION_S, tuple(nodes), links)


def random_field(count: int, seed: int = 1, degree: float = FIELD_DEGREE) -> Scenario:
    """Nodes scattered at a fixed density and all connected, with links that differ each way."""
    rng = random.Random(f"field {seed}")
    side_m = round(FIELD_RADIO.range_m * math.sqrt(math.pi * count / degree))
    nodes = [Node(str(i), _anywhere(rng, side_m)) for i in range(count)]
    while True:
        placed = Scenario("", 0, tuple(nodes), radio=FIELD_RADIO)
        links = [replace(link, loss=_uneven(rng, link)) for link in World(placed).links()]
        field = Scenario(
            name=f"random-{count}",
            duration_s=DEFAULT_DURATION_S,
            nodes=tuple(nodes),
            links=tuple(link for link in links if max(link.loss) <= FIELD_WORST_LOSS),
            area_m=(side_m, side_m),
        )
        mainland = _largest_component(World(field))
        if len(mainland) == count:
            return field
        nodes = [n if n.name in mainland else Node(n.name, _anywhere(rng, side_m)) for n in nodes]


def waypoint_field(count: int, seed: int = 1) -> Scenario:
    """A random field whose nodes all move, and whose links follow their distances."""
    field = random_field(count, seed)
    nodes = tuple(replace(node, movement=WAYPOINT) for node in field.nodes)
    return replace(field, name=f"waypoint-{count}", nodes=nodes, links=(), radio=Radio())


def weakened(scenario: Scenario, attenuation_db: float = WEAK_DB) -> Scenario:
    """Its lossy links have a weak signal instead, which short frames survive more often."""
    links = (
        Link(link.a, link.b, attenuation_db=attenuation_db) if any(link.loss) else link
        for link in scenario.links
    )
    return replace(scenario, links=tuple(links))


def random_pairs(scenario: Scenario, seed: int = 1) -> Iterator[tuple[str, str]]:
    """Every ordered pair of nodes that usable links join at the start, in a random order.

    Each node is a source once before any is one again.
    """
    rng, world = random.Random(f"pairs {seed}"), World(scenario, seed)
    sources = rng.sample(list(scenario.addresses), len(scenario.nodes))
    left: dict[str, list[str]] = {}
    while sources:
        for source in sources:
            if source not in left:
                reached = list(world.hops_from(source, USABLE_ETX))[1:]
                left[source] = rng.sample(reached, len(reached))
            if left[source]:
                yield source, left[source].pop()
        sources = [source for source in sources if left[source]]


def random_flows(
    scenario: Scenario,
    count: int,
    seed: int = 1,
    min_hops: int = 3,
    start_s: float = 10.0,
    packets_per_s: float = 10.0,
    size: int = 512,
    stagger_s: float = STAGGER_S,
) -> Scenario:
    """The scenario with UDP flows between distinct random pairs, in place of its own flows.

    A pair is `min_hops` apart or more, or as far apart as its source allows. A network with too
    few such pairs gets fewer flows.
    """
    rng = random.Random(f"flows {seed}")
    world = World(scenario, seed)
    pairs: dict[tuple[str, str], None] = {}
    for _ in range(count * 20):
        source = rng.choice(scenario.nodes).name
        hops = _hops_from(world, source)
        if far := min(min_hops, max(hops.values())):
            pairs[source, rng.choice([name for name, n in hops.items() if n >= far])] = None
        if len(pairs) == count:
            break
    rate_bps = round(packets_per_s * size * 8)
    flows = tuple(
        Flow(a, b, start_s + i * stagger_s, rate_bps=rate_bps, size=size, port=FIRST_FLOW_PORT + i)
        for i, (a, b) in enumerate(pairs)
    )
    return replace(scenario, flows=flows)


def _anywhere(rng: random.Random, side_m: float) -> Position:
    return round(rng.uniform(0, side_m), 1), round(rng.uniform(0, side_m), 1)


def _uneven(rng: random.Random, link: Link) -> Loss:
    there, back = (round(min(1.0, way * rng.uniform(0.5, 1.5)), 2) for way in link.loss)
    return there, back


def _hops_from(world: World, source: str) -> dict[str, int]:
    """The fewest hops over any working link, to each node that usable links reach."""
    usable = world.hops_from(source, USABLE_ETX)
    return {name: hops for name, hops in world.hops_from(source).items() if name in usable}


def _largest_component(world: World) -> set[str]:
    seen: set[str] = set()
    largest: set[str] = set()
    for name in world.near:
        if name not in seen:
            component = set(world.hops_from(name, USABLE_ETX))
            seen |= component
            largest = max(largest, component, key=len)
    return largest
