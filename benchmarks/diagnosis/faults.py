"""Runs one mesh with one fault, or none, and keeps every node's capture."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from benchmarks.diagnosis import meshes
from benchmarks.diagnosis.taps import Recorded, Taps
from etxd.protocol.addresses import format_address
from etxlab.media.sim.frames import Packet
from etxlab.media.sim.network import Network
from etxlab.media.sim.node import MESH
from etxlab.options import RunOptions
from etxlab.scenarios.model import Link

HEALTHY = "healthy"


@dataclass
class Site:
    """A running mesh, at the moment when its fault begins."""

    dice: random.Random
    network: Network
    taps: Taps
    path: tuple[str, ...]  # of the first flow
    bridge: Link | None

    def link(self) -> tuple[str, str]:
        links = list(pairwise(self.path))
        ends = self.bridge and {self.bridge.a, self.bridge.b}
        return (
            next(link for link in links if set(link) == ends) if ends else self.dice.choice(links)
        )

    def relay(self) -> str:
        return self.dice.choice(self.path[1:-1])


def _set_key(network: Network, name: str, key: bytes) -> None:
    node = network.nodes[name]
    node.keys = (key,)
    node.router.reconfigure(network.now, node.settings, [MESH], node.keys)
    node.act("a new key")


def firewall(site: Site) -> tuple[str, ...]:
    relay = site.relay()
    address = site.network.nodes[relay].address
    site.taps.dropped_inside = lambda node, frame: (
        node == relay and isinstance(frame.payload, Packet) and frame.payload.destination != address
    )
    return (relay,)


def large_frames(site: Site) -> tuple[str, ...]:
    ends, limit = site.link(), site.dice.randint(600, 1200)
    site.taps.lost_on_air = lambda node, frame: (
        frame.size > limit and {node, frame.sender} == {*ends}
    )
    return ends


def lossy_link(site: Site) -> tuple[str, ...]:
    ends = site.link()
    site.network.set_loss(*ends, (site.dice.uniform(0.75, 0.85), site.dice.uniform(0.75, 0.85)))
    return ends


def lossy_for_data(site: Site) -> tuple[str, ...]:
    """Probes go at the lowest bit rate, and may pass where data does not."""
    ends, share = site.link(), site.dice.uniform(0.35, 0.7)
    site.taps.lost_on_air = lambda node, frame: (
        (frame.sender, node) == ends
        and isinstance(frame.payload, Packet)
        and site.dice.random() < share
    )
    return ends


def one_way_link(site: Site) -> tuple[str, ...]:
    a, b = ends = site.link()[:: site.dice.choice((1, -1))]
    site.network.set_loss(a, b, (1.0, site.network.world.near[a][b].loss[1]))
    return ends


def dead_link(site: Site) -> tuple[str, ...]:
    site.network.set_loss(*(ends := site.link()), (1.0, 1.0))
    return ends


def dead_node(site: Site) -> tuple[str, ...]:
    """One that the flow cannot do without. Its capture ends with it."""
    name = site.dice.choice([site.link()[1], site.path[-1]])
    site.network.stop_node(name)
    return (name,)


def loop(site: Site) -> tuple[str, ...]:
    """A static route on a relay sends the flow back."""
    index = site.dice.randrange(1, len(site.path) - 1)
    before, relay = site.path[index - 1 : index + 1]
    table, back = site.network.nodes[relay].table, site.network.nodes[before].address
    target, lookup = site.network.traffic[0].destination, table.lookup
    table.lookup = lambda to, *more: back if to == target else lookup(to, *more)
    return before, relay


def other_key(site: Site) -> tuple[str, ...]:
    _set_key(site.network, name := site.dice.choice(site.path), b"another secret")
    return (name,)


@dataclass(frozen=True)
class Fault:
    plant: Callable[[Site], tuple[str, ...]]  # returns the node, link or loop
    kind: str | None  # of trouble, as `etxd inspect` should name it
    needs_bridge: bool = False  # or etxd routes round it, and no traffic dies


FAULTS = {
    "firewall": Fault(firewall, "not-forwarding"),
    "large-frames": Fault(large_frames, "size-limit"),
    "lossy-link": Fault(lossy_link, "lossy-link", needs_bridge=True),
    "lossy-for-data": Fault(lossy_for_data, "lossy-link"),
    "one-way-link": Fault(one_way_link, "one-way-link"),
    "dead-link": Fault(dead_link, "dead-link", needs_bridge=True),
    "dead-node": Fault(dead_node, "silent-node", needs_bridge=True),
    "loop": Fault(loop, "loop"),
    "other-key": Fault(other_key, "other-key"),
    HEALTHY: Fault(lambda site: (), None),
}


@dataclass
class Run:
    fault: str
    condition: str
    seed: int
    culprit: frozenset[str]  # addresses, as are the rest
    path: list[str]
    captures: dict[str, list[Recorded]]


def run(fault: str, condition: str, seed: int) -> Run:
    dice = random.Random(f"{fault} {condition} {seed}")
    site = None
    while site is None:
        site = _prepare(dice, fault, condition)
    network = site.network
    culprit = FAULTS[fault].plant(site)
    network.run_until(meshes.DURATION_S)
    address = {name: format_address(node.address) for name, node in network.nodes.items()}
    captures = {address[name]: sorted(frames) for name, frames in site.taps.frames.items()}
    path = [address[name] for name in site.path]
    return Run(fault, condition, seed, frozenset(map(address.get, culprit)), path, captures)


def _prepare(dice: random.Random, fault: str, condition: str) -> Site | None:
    """None if the first flow has no relay at that moment."""
    bridged = FAULTS[fault].needs_bridge or dice.random() < 0.4
    mesh, bridge = meshes.draw(dice, condition, bridged)
    network = Network(mesh, RunOptions(seed=dice.getrandbits(32)))
    network.thorough = False
    if fault == "other-key" or dice.random() < 0.3:
        for name in network.nodes:
            _set_key(network, name, b"the mesh's secret")
    taps = Taps(network)
    network.run_until(dice.uniform(14, 22))
    path = network.path(mesh.flows[0].source, mesh.flows[0].destination)
    return Site(dice, network, taps, path, bridge) if len(path) > 2 else None
