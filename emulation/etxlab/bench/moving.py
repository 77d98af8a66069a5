"""Simulated trials of etxd's defaults against the paper's behaviour and hop count."""

import math
import random
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from etxlab.bench import traffic
from etxlab.bench.trial import BEHAVIOURS, SIM, Figure, Heat, Target, Trial, Values
from etxlab.bench.workload import Workload
from etxlab.experiments import gaonkar, miller
from etxlab.experiments.model import Plan
from etxlab.scenarios.generate import random_flows
from etxlab.scenarios.load import FLOW_START_S, load_scenario
from etxlab.scenarios.model import Channel, MoveEvent, Movement, Node, Radio, Scenario
from etxlab.scenarios.movement import Mover

SPAN_S = 60.0
FLOWS, FLOW_PACKETS_PER_S = 6, 4
MILLER_START_S, MILLER_PACKETS = 35.0, 300
GAONKAR_S = 45.0


def waypoint_30(heat: Heat) -> Workload:
    scenario = load_scenario(Path(__file__).with_name("waypoint-30.toml"))
    span_s = heat.span_s(scenario.duration_s - FLOW_START_S)
    return Workload(replace(scenario, duration_s=FLOW_START_S + span_s))


def crowd(count: int, area_m: tuple[float, float], movement: Movement, heat: Heat) -> Workload:
    """Each seed has its own places, tracks and flows."""
    rng = random.Random(f"crowd {heat.seed}")
    nodes = tuple(
        Node(str(index), (rng.uniform(0, area_m[0]), rng.uniform(0, area_m[1])), movement)
        for index in range(count)
    )
    scenario = Scenario(
        heat.trial,
        FLOW_START_S + heat.span_s(SPAN_S),
        nodes,
        radio=Radio(),
        area_m=area_m,
        channel=Channel(shared=True),
    )
    return Workload(random_flows(scenario, FLOWS, heat.seed, 2, FLOW_START_S, FLOW_PACKETS_PER_S))


def millers(packets_between_moves: int, heat: Heat) -> Workload:
    """His nine nodes, with one packet a second between a random pair."""
    rng = random.Random(f"miller {heat.seed}")
    scenario = next(iter(miller.runs(Plan(SIM, 1, MILLER_PACKETS), heat.seed))).scenario
    span = MILLER_START_S, MILLER_START_S + heat.span_s(MILLER_PACKETS)
    questions = list(traffic.any_pairs(list(scenario.addresses), 1, span, rng))
    moves = []
    for node in scenario.nodes:
        assert node.position
        position, mover = node.position, Mover(miller.STEP, miller.AREA_M, rng)
        for question in questions[packets_between_moves::packets_between_moves]:
            position = mover.advance(position, 1.0)
            moves.append(MoveEvent(question.at_s, node.name, position))
    events = tuple(sorted(moves, key=lambda move: move.at_s))
    scenario = replace(scenario, duration_s=span[1] + miller.DRAIN_S, events=events)
    return Workload(scenario, questions, 512, echo=False, timeouts_s=(miller.DRAIN_S,))


def delivery(workload: Callable[[Heat], Workload], heat: Heat) -> Values:
    tally = heat.carry(workload(heat))
    return {"delivered_percent": tally.delivered_percent, **tally.costs()}


def under_tcp(heat: Heat) -> Values:
    tally = heat.carry(Workload(gaonkar.field(heat.seed, heat.span_s(GAONKAR_S))))
    sent, delivered = tally.segments
    messages = sum(count.packets for count in tally.control.values())
    goodput_bits = 8 * sum(size for flow in tally.flows for _, size in flow.transfers)
    return {
        "delivered_percent": 100 * delivered / sent,
        "routing_load": messages / delivered if delivered else math.inf,
        "goodput_kbit_per_s": goodput_bits / heat.span_s(GAONKAR_S) / 1000,
        **tally.costs(),
    }


_FIGURES = (
    Figure("delivered_percent", "delivered (%)", (Target("≥", 1, BEHAVIOURS[1:]),), interval=True),
    Figure("bytes_per_node_s", "bytes a node a second", (Target("≤", 1.5, ("etxd-paper",)),), 0),
)


def _trial(name: str, summary: str, nodes: int, workload: Callable[[Heat], Workload]) -> Trial:
    measure = partial(delivery, workload)
    return Trial(name, summary, measure, _FIGURES, nodes, 5, 10, media=(SIM,), entrants=BEHAVIOURS)


def _crowd_trial(name: str, count: int, area_m: tuple[float, float], movement: Movement) -> Trial:
    summary = "{} nodes move at {:g} to {:g} m/s".format(count, *movement.speed_mps)
    return _trial(name, summary, count, partial(crowd, count, area_m, movement))


TRIALS = (
    _trial("waypoint-30", "30 nodes move at 1 to 20 m/s in a strip", 30, waypoint_30),
    _crowd_trial("walking", 25, (650, 650), Movement("waypoint", (1, 2), pause_s=5)),
    _crowd_trial("cycling", 40, (850, 850), Movement("bounce", (4, 8))),
    _crowd_trial("driving", 20, (800, 400), Movement("waypoint", (15, 20))),
    _trial("miller-50", "Miller's nine nodes jump every 50 packets", 9, partial(millers, 50)),
    _trial("miller-10", "the same, every 10 packets", 9, partial(millers, 10)),
    Trial(
        "gaonkar",
        "TCP across Gaonkar et al.'s 150 still nodes",
        under_tcp,
        (
            *_FIGURES,
            Figure("routing_load", "messages for each segment delivered", (), 0, interval=True),
            Figure("goodput_kbit_per_s", "goodput (kbit/s)", (), 0, interval=True),
        ),
        nodes=gaonkar.NODES,
        about_s=30,
        runs=20,
        media=(SIM,),
        entrants=BEHAVIOURS,
    ),
)
