"""Undo and redo, while the network keeps running.

An edit is remembered as the facts about the world that it changed, with their old and new values.
So any command can be undone, and undoing it leaves alone what events and movement did meanwhile.
"""

from collections import deque
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from etxd.errors import UserError
from etxlab.media.sim.network import Network
from etxlab.scenarios.model import Flow, Node, Radio, Scenario
from etxlab.scenarios.movement import Follower
from etxlab.scenarios.world import MOVE_STEP_S, World

MAX_EDITS = 100
ON_TRACK = "on its track"  # in place of a node's Movement

#: By a word and the nodes concerned, such as ("position", "A"). None: there is no such thing.
Facts: TypeAlias = dict[tuple[str, ...], Any]


@dataclass(frozen=True)
class Version:
    """One side of an edit."""

    scenario: Scenario  # as it would be saved
    flows: dict[int, Flow]  # the scenario's, by their numbers
    facts: Facts


@dataclass(frozen=True)
class Edit:
    what: str  # completes "Undo …"
    gesture: str  # the commands of one drag share it, and make one edit
    before: Version
    after: Version


class Edits:
    def __init__(self) -> None:
        self._done: deque[Edit] = deque(maxlen=MAX_EDITS)
        self._undone: list[Edit] = []

    def record(self, what: str, gesture: str, before: Version, after: Version) -> None:
        """The two versions hold all facts. A command that changed nothing is not recorded."""
        if before == after:
            return
        old, new = before.facts, after.facts
        changed = {key for key in old.keys() | new.keys() if old.get(key) != new.get(key)}
        # A node that was set moving has to come back, as well as stop.
        changed |= {("position", key[1]) for key in changed if key[0] == "movement"}
        old, new = ({key: facts.get(key) for key in changed} for facts in (old, new))
        if gesture and self._done and self._done[-1].gesture == gesture:
            earlier = self._done.pop()
            before, old, new = earlier.before, old | earlier.before.facts, earlier.after.facts | new
        self._done.append(
            Edit(what, gesture, replace(before, facts=old), replace(after, facts=new))
        )
        self._undone.clear()

    def undo(self) -> Version:
        if not self._done:
            raise UserError("there is nothing to undo")
        self._undone.append(self._done.pop())
        return self._undone[-1].before

    def redo(self) -> Version:
        if not self._undone:
            raise UserError("there is nothing to redo")
        self._done.append(self._undone.pop())
        return self._done[-1].after

    def on_offer(self) -> dict[str, str | None]:
        stacks = {"undo": self._done, "redo": self._undone}
        return {name: stack[-1].what if stack else None for name, stack in stacks.items()}


def facts_of(world: World) -> Facts:
    facts: Facts = {("radio",): world.radio, ("area",): world.area_m}
    for name, position in world.positions.items():
        facts["position", name] = position
        facts["on", name] = name not in world.stopped
    facts |= {("movement", name): m.movement or ON_TRACK for name, m in world.movers.items()}
    return facts | {("link", k.a, k.b): k for k in world.links() if world.is_listed(k.a, k.b)}


def impose(version: Version, network: Network) -> None:
    """Give a running network the version's nodes, and make its facts true."""
    world, facts = network.world, version.facts
    nodes = {node.name: node for node in version.scenario.nodes}
    for name in [name for name in network.nodes if name not in nodes]:
        network.remove_node(name)
    if facts.get(("area",), world.area_m) != world.area_m:
        resize(world, facts["area",])
    for name, node in nodes.items():
        if name not in network.nodes:
            network.add_node(replace(node, running=facts["on", name]))
    if ("radio",) in facts:
        world.radio = None
        for link in world.links():
            if not world.is_listed(link.a, link.b):
                world.unset_link(link.a, link.b)
    for (kind, *names), value in sorted(facts.items(), key=lambda fact: fact[0]):
        if all(name in nodes for name in names):
            _impose_fact(network, kind, [nodes[name] for name in names], value)
    if ("radio",) in facts:
        set_radio(world, facts["radio",])


def resize(world: World, area_m: tuple[float, float]) -> None:
    world.area_m = area_m
    for name, mover in list(world.movers.items()):
        if mover.movement:
            world.set_movement(name, mover.movement)


def set_radio(world: World, radio: Radio | None) -> None:
    world.radio = radio
    for name, position in world.positions.items():
        world.move(name, position)


def _impose_fact(network: Network, kind: str, nodes: list[Node], value: Any) -> None:
    names = [node.name for node in nodes]
    if kind == "position":
        network.move(names[0], value)
    elif kind == "on":
        (network.start_node if value else network.stop_node)(names[0])
    elif kind == "movement" and value == ON_TRACK:
        start = nodes[0].position or (0, 0)
        follower = network.world.movers[names[0]] = Follower(
            start, nodes[0].track, nodes[0].height_m
        )
        follower.advance(start, network.now // MOVE_STEP_S * MOVE_STEP_S)
    elif kind == "movement":
        network.world.set_movement(names[0], value)
    elif kind == "link" and value:
        network.world.set_link(value)
    elif kind == "link":
        network.world.unset_link(*names)
