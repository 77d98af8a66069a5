"""The ground truth of a scenario as it unfolds: who is where, and what each link loses."""

import heapq
import itertools
import math
import random
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

from etxlab.scenarios import propagation
from etxlab.scenarios.model import (
    POWER_ACTIONS,
    Event,
    Link,
    LinkEvent,
    Loss,
    MoveEvent,
    Movement,
    Node,
    NodeEvent,
    PathLoss,
    Position,
    Scenario,
)
from etxlab.scenarios.movement import Follower, Mover

MOVE_STEP_S = 0.25  # moving nodes' links are worked out this often
CUT: Loss = (1.0, 1.0)
DEFAULT_AREA_M = (1000.0, 1000.0)


class World:
    """Nodes and links. Each method that changes links returns those that changed."""

    def __init__(self, scenario: Scenario, seed: int = 1) -> None:
        self.radio = scenario.radio
        self.channel = scenario.channel
        self.area_m = scenario.area_m or DEFAULT_AREA_M
        self.positions: dict[str, Position] = {}
        self.heights_m: dict[str, float] = {}
        self.movers: dict[str, Mover | Follower] = {}
        self.stopped: set[str] = set()
        # near[a][b] is the link as a sees it: .a is a, and loss[0] is the loss from a to b.
        self.near: dict[str, dict[str, Link]] = {}
        self._listed: set[tuple[str, str]] = set()  # pairs on which distance has no say
        self._seed = seed
        for node in scenario.nodes:
            self._enter(node)
        for link in scenario.links:
            self.set_link(link)
        self._follow_distance(list(self.positions))

    def links(self) -> list[Link]:
        """Every link, once."""
        return [link for a, ends in self.near.items() for b, link in ends.items() if a < b]

    def is_listed(self, a: str, b: str) -> bool:
        """Whether a link was set by name, rather than by distance."""
        return (a, b) in self._listed

    def add_node(self, node: Node) -> list[Link]:
        self._enter(node)
        return self._follow_distance([node.name])

    def remove_node(self, name: str) -> None:
        for other in self.near.pop(name):
            del self.near[other][name]
            self._listed -= {(name, other), (other, name)}
        self.positions.pop(name, None)
        self.movers.pop(name, None)
        self.stopped.discard(name)

    def set_link(self, link: Link) -> list[Link]:
        self._listed |= {(link.a, link.b), (link.b, link.a)}
        link = propagation.rated(self.channel, link)
        self._store(link)
        return [link]

    def set_loss(self, a: str, b: str, loss: Loss) -> list[Link]:
        return self.apply(LinkEvent(0, a, b, loss))

    def unset_link(self, a: str, b: str) -> list[Link]:
        """Forget a listed link, so that distance decides again."""
        self._listed -= {(a, b), (b, a)}
        self.near[a].pop(b, None)
        self.near[b].pop(a, None)
        return self._follow_distance([a]) or [Link(a, b, CUT)]

    def move(self, name: str, position: Position) -> list[Link]:
        self.positions[name] = position
        return self._follow_distance([name])

    def set_movement(self, name: str, movement: Movement | None) -> None:
        if movement is None:
            self.movers.pop(name, None)
        else:
            self.movers[name] = Mover(movement, self.area_m, random.Random(f"{self._seed} {name}"))

    def step_movers(self) -> list[Link]:
        """Let MOVE_STEP_S pass for the nodes that move."""
        for name, mover in self.movers.items():
            self.positions[name] = mover.advance(self.positions[name], MOVE_STEP_S)
            if isinstance(mover, Follower):
                self.heights_m[name] = mover.height_m
        return self._follow_distance(list(self.movers))

    def apply(self, event: Event) -> list[Link]:
        if isinstance(event, LinkEvent):
            a, b = event.a, event.b
            old = self.near[a].get(b, Link(a, b))
            lossy = Link(a, b, event.loss, old.delay_s, old.rate_bps, event.attenuation_db)
            return self.set_link(replace(lossy, unicast_loss=event.unicast_loss))
        if isinstance(event, MoveEvent):
            if event.height_m is not None:
                self.heights_m[event.node] = event.height_m
            return self.move(event.node, event.position)
        if event.action == "stop":
            self.stopped.add(event.node)
        elif event.action in POWER_ACTIONS:
            self.stopped.discard(event.node)
        return []

    def link_etx(self, a: str, b: str) -> float:
        """The true expected number of transmissions: 1 / (delivery there × delivery back)."""
        link = self.near.get(a, {}).get(b)
        if link is None or a in self.stopped or b in self.stopped:
            return math.inf
        delivery = (1 - link.loss[0]) * (1 - link.loss[1]) * (1 - link.unicast_loss[0])
        return 1 / delivery if delivery > 0 else math.inf

    def path_etx(self, path: Sequence[str]) -> float:
        return sum(itertools.starmap(self.link_etx, itertools.pairwise(path)))

    def hops_from(self, source: str, worst_etx: float = 1e9) -> dict[str, int]:
        """The fewest hops to each node that links of at most `worst_etx` reach."""
        hops, waiting = {source: 0}, deque([source])
        while waiting:
            name = waiting.popleft()
            for other in self.near[name]:
                if other not in hops and self.link_etx(name, other) <= worst_etx:
                    hops[other] = hops[name] + 1
                    waiting.append(other)
        return hops

    def best_path(self, source: str, ends: Collection[str]) -> tuple[str, ...]:
        """The path of least true ETX to any of `ends`; empty if there is none."""
        previous: dict[str, str] = {}
        frontier = [(0.0, source, source)]
        while frontier:
            cost, name, before = heapq.heappop(frontier)
            if name in previous:
                continue
            previous[name] = before
            if name in ends:
                path = [name]
                while path[-1] != source:
                    path.append(previous[path[-1]])
                return tuple(reversed(path))
            for other in self.near[name]:
                if other not in previous and (etx := self.link_etx(name, other)) < math.inf:
                    heapq.heappush(frontier, (cost + etx, other, name))
        return ()

    def _enter(self, node: Node) -> None:
        self.near[node.name] = {}
        self.heights_m[node.name] = node.height_m
        if node.position is not None:
            self.positions[node.name] = node.position
            self.set_movement(node.name, node.movement)
            if node.track:
                self.movers[node.name] = Follower(node.position, node.track, node.height_m)
        if not node.running:
            self.stopped.add(node.name)

    def _store(self, link: Link) -> None:
        self.near[link.a][link.b] = link
        self.near[link.b][link.a] = link.reversed()

    def _follow_distance(self, names: Iterable[str]) -> list[Link]:
        if self.radio is None:
            return []
        # Squares one range wide: only the nine around a node can hold its neighbours.
        side = self.radio.range_m
        if path_loss := self.radio.path_loss:
            side = propagation.reach_m(path_loss, self.channel, propagation.MAX_SHADOW_DEVIATIONS)
        squares: dict[tuple[float, float], list[str]] = defaultdict(list)
        for name, (x, y) in self.positions.items():
            squares[x // side, y // side].append(name)
        changed, places = [], {n: (*at, self.heights_m[n]) for n, at in self.positions.items()}
        nearby: dict[
            tuple[float, float], list[str]
        ] = {}  # the nodes of the nine, by the middle one
        done = set()
        for name in filter(self.positions.__contains__, names):
            done.add(name)
            here, linked = places[name], self.near[name]
            if (square := (here[0] // side, here[1] // side)) not in nearby:
                around = itertools.product((-1, 0, 1), repeat=2)
                nearby[square] = [
                    n for i, j in around for n in squares[square[0] + i, square[1] + j]
                ]
            for other in [*linked, *(n for n in nearby[square] if n not in linked)]:
                if other in done or (name, other) in self._listed:
                    continue
                if (distance_m := math.dist(here, places[other])) > side and other not in linked:
                    continue
                if path_loss:
                    changed += self._set_signal(name, other, path_loss, distance_m)
                else:
                    changed += self._set_distance_loss(name, other, self.radio.loss(distance_m))
        return changed

    def _set_signal(self, a: str, b: str, path_loss: PathLoss, distance_m: float) -> list[Link]:
        pair = f"{self._seed} {min(a, b)}/{max(a, b)}"
        attenuation_db = propagation.attenuation_db(path_loss, distance_m, pair)
        if attenuation_db > propagation.most_attenuation_db(self.channel):
            return self._set_distance_loss(a, b, 1.0)
        if b in self.near[a] and self.near[a][b].attenuation_db == attenuation_db:
            return []
        link = propagation.rated(self.channel, Link(a, b, attenuation_db=attenuation_db))
        self._store(link)
        return [link]

    def _set_distance_loss(self, a: str, b: str, loss: float) -> list[Link]:
        old = self.near[a].get(b)
        if (old.loss[0] == loss and old.attenuation_db is None) if old else loss == 1:
            return []
        link = Link(a, b, (loss, loss))
        if loss < 1:
            self._store(link)
        else:
            del self.near[a][b], self.near[b][a]
        return [link]


def timeline(scenario: Scenario, seed: int = 1) -> Iterator[LinkEvent | NodeEvent]:
    """A scenario's events in order, with all movement turned into the link changes it causes."""
    world = World(scenario, seed)
    for at_s, event in _moments(scenario, world):
        for link in world.step_movers() if event is None else world.apply(event):
            yield LinkEvent(at_s, link.a, link.b, link.loss, link.attenuation_db, link.unicast_loss)
        if isinstance(event, NodeEvent):
            yield event


def spans(scenario: Scenario, seed: int = 1) -> Iterator[tuple[World, float, float]]:
    """Each stretch of time in which no link or node changes, with the world as it then is."""
    world, since_s = World(scenario, seed), 0.0
    for at_s, event in _moments(scenario, world):
        if at_s > since_s:
            yield world, since_s, at_s
            since_s = at_s
        if event is None:
            world.step_movers()
        else:
            world.apply(event)
    yield world, since_s, scenario.duration_s


def _moments(scenario: Scenario, world: World) -> Iterator[tuple[float, Event | None]]:
    """Each event, and None for each step of the moving nodes, in order of time."""
    steps = int(scenario.duration_s / MOVE_STEP_S) if world.movers else 0
    moves = ((step * MOVE_STEP_S, None) for step in range(1, steps + 1))
    events = ((event.at_s, event) for event in scenario.events)
    return heapq.merge(events, moves, key=lambda timed: timed[0])
