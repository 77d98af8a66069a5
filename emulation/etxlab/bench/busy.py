"""Trials of a mesh in service: many short exchanges, on links that may shift or fade."""

import math
import random
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

from etxlab.bench import networks, overload, traffic
from etxlab.bench.questions import play_live
from etxlab.bench.trial import PEERS, SIM, VETH, Figure, Heat, Target, Trial, Values
from etxlab.bench.workload import Question, Tally, Workload, asking
from etxlab.scenarios.generate import grid, random_field
from etxlab.scenarios.model import Link, LinkEvent, Node, Position, Scenario
from etxlab.scenarios.world import CUT, World

WARM_UP_SHARE = 0.75  # 45 s
SPAN_S = 120.0
TO_ONE_PER_S, PAIRS_PER_S = 2, 10
MIXED_NODES = 36
SHUFFLED_NODES, SHUFFLED_LINKS, SHUFFLED_ROUNDS, SHUFFLED_PAIRS = 50, 150, 5, 200
JUMP_M, JUMP_SETTLE_S, JUMP_ASK_S, JUMP_ROUND_S = 60.0, 10.0, 2.0, 13.0
FADE_S, FADE_FROM_S, FADE_STEPS, FADE_PER_S = 60.0, 5.0, 50, 20
HALL_NODES, HALL_PAIRS, HALL_PER_S, HALL_S = 30, 10, 5, 60.0


def to_one(heat: Heat) -> Workload:
    mesh, span = grid(6, 6), _span(heat, SPAN_S)
    questions = traffic.to_one(_names(mesh), "0", TO_ONE_PER_S, span, _rng(heat))
    return asking(mesh, questions, span[1])


def poll(heat: Heat) -> Workload:
    mesh, span = grid(7, 7), _span(heat, SPAN_S)
    return asking(mesh, traffic.poll(_names(mesh), "0", span), span[1])


def any_pairs(heat: Heat) -> Workload:
    mesh, span = grid(6, 6), _span(heat, SPAN_S)
    return asking(mesh, traffic.any_pairs(_names(mesh), PAIRS_PER_S, span, _rng(heat)), span[1])


def mixed(heat: Heat) -> Workload:
    return _all_three(networks.uneven_mesh(MIXED_NODES, heat.seed), heat)


def mixed_lossy(heat: Heat) -> Workload:
    return _all_three(random_field(MIXED_NODES, heat.seed), heat)


def _all_three(mesh: Scenario, heat: Heat) -> Workload:
    names, span, rng = _names(mesh), _span(heat, SPAN_S), _rng(heat)
    server, monitor = rng.sample(names, 2)
    questions = [
        *traffic.to_one(names, server, TO_ONE_PER_S, span, rng),
        *traffic.poll(names, monitor, span),
        *traffic.any_pairs(names, PAIRS_PER_S, span, rng),
    ]
    return asking(mesh, questions, span[1])


def shuffled(heat: Heat) -> Workload:
    rng = _rng(heat)
    positions = networks.scatter(SHUFFLED_NODES, rng)
    pairs = networks.shortest_first(positions)[:SHUFFLED_LINKS]
    mesh = networks.placed("shuffled", positions, [Link(*pair) for pair in pairs])
    world, events, questions = World(mesh), list[LinkEvent](), list[Question]()
    at_s, span_end_s = _span(heat, SHUFFLED_ROUNDS * JUMP_ROUND_S)
    while at_s < span_end_s:
        positions = _jump(positions, rng)
        before, pairs = pairs, networks.shortest_first(positions)[:SHUFFLED_LINKS]
        changes = [LinkEvent(at_s, *pair, CUT) for pair in before if pair not in pairs]
        changes += [LinkEvent(at_s, *pair, (0.0, 0.0)) for pair in pairs if pair not in before]
        for change in changes:
            world.apply(change)
        events += changes
        for index, pair in zip(range(SHUFFLED_PAIRS), _far_pairs(world, rng), strict=False):
            offset_s = JUMP_SETTLE_S + JUMP_ASK_S * index / SHUFFLED_PAIRS
            questions.append(Question(at_s + offset_s, *pair))
        at_s += JUMP_ROUND_S
    return asking(replace(mesh, events=tuple(events)), questions, questions[-1].at_s)


def _jump(positions: Mapping[str, Position], rng: random.Random) -> dict[str, Position]:
    def jumped(x: float, y: float) -> Position:
        while True:
            angle = rng.uniform(0, math.tau)
            there = x + JUMP_M * math.cos(angle), y + JUMP_M * math.sin(angle)
            if all(0 <= each <= networks.FIELD_SIDE_M for each in there):
                return there

    return {name: jumped(*position) for name, position in positions.items()}


def _far_pairs(world: World, rng: random.Random) -> Iterator[tuple[str, str]]:
    """Connected, and two hops or more apart."""
    while True:
        source, destination = rng.sample(list(world.near), 2)
        if len(world.best_path(source, [destination])) > 2:
            yield source, destination


def fade(heat: Heat) -> Workload:
    from_s = WARM_UP_SHARE * heat.warm_up_s
    span = from_s, from_s + heat.seconds(FADE_S)
    links = tuple(Link(*pair) for pair in ("SA", "AD", "SB", "BC", "CD"))
    events = tuple(
        LinkEvent(from_s + heat.seconds(FADE_FROM_S + step), "A", "D", (loss, loss))
        for step in range(FADE_STEPS)
        for loss in [(step + 1) / FADE_STEPS]
    )
    mesh = Scenario("fade", 0, tuple(map(Node, "SABCD")), links, events=events)
    return asking(mesh, traffic.periodic(["SD"], FADE_PER_S, span, _rng(heat)), span[1])


def hall(heat: Heat) -> Workload:
    mesh, span, rng = networks.hall(HALL_NODES, heat.seed), _span(heat, HALL_S), _rng(heat)
    ends = rng.sample(_names(mesh), 2 * HALL_PAIRS)
    pairs = zip(ends[:HALL_PAIRS], ends[HALL_PAIRS:], strict=True)
    return asking(mesh, traffic.periodic(pairs, HALL_PER_S, span, rng), span[1])


def overloaded_hall(heat: Heat) -> Values:
    workload = hall(heat)
    with heat.play(workload.scenario) as session:
        session.clock.at(workload.start_s - 1, partial(overload.starve, session))
        return _values(play_live(workload, session))


def answers(workload: Callable[[Heat], Workload], heat: Heat) -> Values:
    return _values(heat.carry(workload(heat)))


def _values(tally: Tally) -> Values:
    return {"answered_percent": tally.answered_percent, **tally.costs()}


def _span(heat: Heat, full_s: float) -> traffic.Span:
    from_s = WARM_UP_SHARE * heat.warm_up_s
    return from_s, from_s + heat.span_s(full_s)


def _names(mesh: Scenario) -> list[str]:
    return [node.name for node in mesh.nodes]


def _rng(heat: Heat) -> random.Random:
    return random.Random(f"questions {heat.seed}")


def _figures(answered: Target | None, bytes_share: float | None) -> tuple[Figure, ...]:
    cheap = (Target("≤", bytes_share, ("babeld-1s",)),) if bytes_share else ()
    return (
        Figure("answered_percent", "answered (%)", (answered,) if answered else ()),
        Figure("bytes_per_node_s", "bytes a node a second", cheap, 0),
    )


def _trial(
    workload: Callable[[Heat], Workload],
    summary: str,
    figures: tuple[Figure, ...],
    nodes: int,
    about_s: float = 170,
) -> Trial:
    name = workload.__name__.replace("_", "-")
    measure = partial(answers, workload)
    return Trial(name, summary, measure, figures, nodes, about_s, media=(VETH, SIM))


_ALL_AND_CHEAP = _figures(Target("≥", 99.5), 0.5)
TRIALS = (
    _trial(to_one, "every node asks one server twice a second", _ALL_AND_CHEAP, 36),
    _trial(poll, "a monitor asks all nodes within half a second, every 20 s", _ALL_AND_CHEAP, 49),
    _trial(any_pairs, "ten times a second, a random pair exchanges a packet", _ALL_AND_CHEAP, 36),
    replace(
        _trial(mixed, "all three at once, on uneven meshes", _ALL_AND_CHEAP, MIXED_NODES), runs=2
    ),
    _trial(
        mixed_lossy, "the same where the best paths lose too", _figures(None, None), MIXED_NODES
    ),
    replace(
        _trial(
            shuffled,
            "every node jumps 60 m, and 200 pairs then ask within 2 s",
            _figures(Target("≥", 95), 1),
            SHUFFLED_NODES,
            110,
        ),
        activity=3,
    ),
    replace(
        _trial(fade, "a link in use loses 2% more each second", _figures(Target("≥", 88), None), 5),
        about_s=110,
        runs=2,
    ),
    replace(
        _trial(
            hall,
            "30 nodes that all hear each other, the far ones poorly",
            _figures(Target("≥", 1, PEERS), 0.5),
            HALL_NODES,
            110,
        ),
        activity=2,
    ),
    Trial(
        "hall-overloaded",
        "the same, with the daemons starved of processor time",
        overloaded_hall,
        _figures(Target("≥", 0.97, PEERS), None),
        HALL_NODES,
        110,
        alone=True,
        programs=("taskset", "timeout"),
        surroundings=overload.busy_core,
    ),
)
