"""Generated meshes and their traffic. The first flow is the one that a fault is planted under."""

import random
from dataclasses import replace
from ipaddress import ip_network
from itertools import pairwise

from etxlab.scenarios import generate
from etxlab.scenarios.model import Channel, Flow, Link, Scenario
from etxlab.scenarios.world import World

CONDITIONS = ("clean", "lossy", "busy")
DURATION_S = 55.0
SIZES = (64, 200, 512, 1200, 1400)
FAMILIES = (4, 6)
_GOOD_ETX = 1.5


def draw(dice: random.Random, condition: str, bridged: bool) -> tuple[Scenario, Link | None]:
    """With `bridged`, one link joins two parts of the mesh, and the first flow crosses it."""
    while True:
        mesh = generate.random_field(dice.randint(8, 20), dice.getrandbits(32), dice.uniform(4, 8))
        if condition == "clean":
            mesh = replace(mesh, links=tuple(Link(link.a, link.b) for link in mesh.links))
        mesh, bridge = _split(dice, mesh) if bridged else (mesh, None)
        world = World(mesh)
        paths = [_usable_path(dice, world) for _ in range(30)]
        paths = [path for path in paths if path]
        victims = [
            p for p in paths if len(p) > 3 and (not bridge or {bridge.a, bridge.b} <= set(p))
        ]
        if victims:
            break
    others = paths[: dice.randint(8, 12) if condition == "busy" else dice.randint(0, 3)]
    flows = [_flow(dice, n, path, condition) for n, path in enumerate([victims[0], *others])]
    flows[0] = replace(flows[0], protocol="udp", size=dice.choice(SIZES[-2:]))
    flows[0] = replace(flows[0], rate_bps=flows[0].size * 8 * dice.choice((1, 2, 5, 10)))
    channel = Channel(rate_bps=11_000_000, shared=condition == "busy")
    mesh = replace(mesh, flows=tuple(flows), channel=channel, duration_s=DURATION_S)
    return _between_lans(mesh, dice.choice(FAMILIES)) if dice.random() < 0.3 else mesh, bridge


def _usable_path(dice: random.Random, world: World) -> tuple[str, ...]:
    source, destination = dice.sample(sorted(world.near), 2)
    path = world.best_path(source, [destination])
    links = pairwise(path)
    return path if all(world.link_etx(*ends) <= generate.USABLE_ETX for ends in links) else ()


def _split(dice: random.Random, mesh: Scenario) -> tuple[Scenario, Link]:
    """Each node goes with the nearer end of a good link, and no other link joins the two sides."""
    world = World(mesh)
    good = [link for link in mesh.links if world.link_etx(link.a, link.b) <= _GOOD_ETX]
    bridge = dice.choice(good or mesh.links)
    side = {name: world.best_path(name, [bridge.a, bridge.b])[-1] for name in world.near}
    links = [link for link in mesh.links if link is bridge or side[link.a] == side[link.b]]
    return replace(mesh, links=tuple(links)), bridge


def _flow(dice: random.Random, number: int, path: tuple[str, ...], condition: str) -> Flow:
    size = dice.choice(SIZES)
    per_s = dice.choice((5, 10, 15) if condition == "busy" else (1, 2, 5))
    return Flow(
        path[0],
        path[-1],
        start_s=dice.uniform(6, 10),
        rate_bps=size * 8 * per_s,
        size=size,
        protocol="tcp" if dice.random() < 0.2 else "udp",
        port=5001 + number,
    )


def _between_lans(mesh: Scenario, family: int) -> Scenario:
    """The first flow then runs between clients behind its two nodes."""
    flow = mesh.flows[0]
    form = "192.168.{}.0/24" if family == 4 else "fd00:{}::/64"
    lans = {flow.source: ip_network(form.format(1)), flow.destination: ip_network(form.format(2))}
    nodes = [replace(n, lans=(lans[n.name],)) if n.name in lans else n for n in mesh.nodes]
    source, destination = (str(lan[9]) for lan in lans.values())
    flow = replace(flow, source_address=source, destination=destination)
    return replace(mesh, nodes=tuple(nodes), flows=(flow, *mesh.flows[1:]))
