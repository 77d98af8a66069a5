"""Simulated trials of more flows or nodes than real daemons on one machine can carry."""

import random
from dataclasses import replace
from functools import partial

from etxlab.bench import traffic
from etxlab.bench.healing import longest_gap_s
from etxlab.bench.moving import delivery
from etxlab.bench.trial import SIM, SUBJECT, Figure, Heat, Target, Trial, Values
from etxlab.bench.workload import Workload
from etxlab.scenarios.generate import grid
from etxlab.scenarios.model import (
    DRAIN_S,
    FIRST_FLOW_PORT,
    Channel,
    Flow,
    Link,
    LinkEvent,
    Node,
    Scenario,
)
from etxlab.scenarios.world import CUT

CHANNEL = Channel("802.11g", 54_000_000)  # fast enough that the data itself fills no queue
WARM_UP_S = 30.0
RELAY_HUBS, RELAY_LEAVES, RELAY_PACKETS_PER_S = 10, 10, 10
RELAY_RAMP_S, RELAY_SETTLE_S, RELAY_WINDOW_S = 15.0, 5.0, 16.0
GATEWAY_S = 60.0


def busy_relay(heat: Heat) -> Workload:
    """source - relay - next - hubs - leaves, and a way round from the relay to its next hop."""
    rng = random.Random(f"relay {heat.seed}")
    pairs = [("source", "relay"), ("relay", "next"), ("relay", "detour"), ("detour", "next")]
    pairs += [("next", f"hub{hub}") for hub in range(RELAY_HUBS)]
    leaves = [f"leaf{index}" for index in range(RELAY_HUBS * RELAY_LEAVES)]
    pairs += [(f"hub{index % RELAY_HUBS}", leaf) for index, leaf in enumerate(leaves)]
    flows = tuple(
        Flow(
            "source",
            leaf,
            WARM_UP_S + RELAY_RAMP_S * index / len(leaves),
            rate_bps=RELAY_PACKETS_PER_S * Workload.size * 8,
            size=Workload.size,
            port=FIRST_FLOW_PORT + index,
        )
        for index, leaf in enumerate(leaves)
    )
    cut_s = WARM_UP_S + RELAY_RAMP_S + RELAY_SETTLE_S + rng.random()
    scenario = Scenario(
        heat.trial,
        cut_s + RELAY_WINDOW_S + DRAIN_S,
        tuple(map(Node, dict.fromkeys(name for pair in pairs for name in pair))),
        tuple(Link(*pair) for pair in pairs),
        flows,
        (LinkEvent(cut_s, "relay", "next", CUT),),
        channel=CHANNEL,
    )
    return Workload(scenario)


def repair_all(heat: Heat) -> Values:
    tally = heat.carry(busy_relay(heat))
    cut_s = tally.workload.scenario.events[0].at_s
    gaps_s = sorted(longest_gap_s(flow, cut_s, cut_s + RELAY_WINDOW_S) for flow in tally.flows)
    return {"gap_s": gaps_s[len(gaps_s) // 2], "worst_gap_s": gaps_s[-1], **tally.costs()}


def to_gateway(columns: int, rows: int, heat: Heat) -> Workload:
    """The gateway is the node in the middle, and announces nothing."""
    span = WARM_UP_S, WARM_UP_S + heat.span_s(GATEWAY_S)
    mesh = replace(grid(columns, rows), duration_s=span[1] + DRAIN_S, channel=CHANNEL)
    gateway = str(rows // 2 * columns + columns // 2)
    rng = random.Random(f"gateway {heat.seed}")
    questions = sorted(traffic.to_one(list(mesh.addresses), gateway, 1, span, rng))
    return Workload(mesh, questions, echo=False, timeouts_s=(GATEWAY_S,))


def _gateway_trial(columns: int, rows: int) -> Trial:
    nodes = columns * rows
    return Trial(
        f"gateway-{nodes}",
        f"{nodes:,} nodes each send a packet a second to one of them",
        partial(delivery, partial(to_gateway, columns, rows)),
        (
            Figure("delivered_percent", "delivered (%)", (Target("≥", 99),)),
            Figure("bytes_per_node_s", "bytes a node a second", (Target("≤", 150),), 0),
        ),
        nodes,
        about_s=nodes / 10,
        media=(SIM,),
        entrants=(SUBJECT,),
    )


TRIALS = (
    Trial(
        "relay-100",
        "a relay that carries flows to 100 destinations loses its next hop",
        repair_all,
        (
            Figure("gap_s", "gap, median flow (s)", (), 2),
            Figure("worst_gap_s", "gap, worst (s)", (Target("≤", 2),), 2, max),
        ),
        nodes=114,
        about_s=10,
        runs=3,
        media=(SIM,),
        entrants=(SUBJECT,),
    ),
    _gateway_trial(10, 10),
    _gateway_trial(40, 25),
)
