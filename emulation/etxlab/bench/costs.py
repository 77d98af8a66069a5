"""Trials of what a contender costs: time to start, airtime, memory, CPU and throughput."""

import itertools
import math
import statistics
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from etxlab.bench.peers import StaticLine, restart_ipv6
from etxlab.bench.trial import (
    OPEN_ENDED_S,
    Figure,
    Heat,
    Target,
    Trial,
    Values,
    bytes_per_node_s,
    stream,
)
from etxlab.live.daemons import Usage
from etxlab.live.session import Session
from etxlab.media.veth import open_session
from etxlab.options import RunOptions
from etxlab.scenarios.generate import grid, line, random_flows
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.model import Flow, Scenario

COLD_START_LIMIT_S = 90.0
IDLE_S = 64.0  # four of Babel's periodic updates
CLEAN_WARM_UP_S = 30.0  # where no link loses anything, and nothing periodic is counted
# On a grid of 6×5. Each pair is 8 hops apart, and no node is in two: each search starts afresh.
FAR_PAIRS = (("0", "28"), ("1", "29"), ("4", "24"), ("5", "25"))
BURST_S, BURST_WAIT_S, BURST_LIMIT_S = 0.2, 1.0, 10.0
BURST_SET_UP_S = 1.0  # so that making its sockets and clients is not counted as delay
TCP_ROUNDS, TCP_RAMP_S, TCP_SPAN_S = 5, 0.5, 1.5
RADIO_RATE_BPS = 50_000_000
FLOW_COUNTS = (0, 1, 2, 4, 8, 16, 32)
STEP_SETTLE_S, STEP_S = 4.0, 32.0


def cold_start(boot: bool, heat: Heat) -> Values:
    def start(session: Session) -> None:
        if boot and not heat.contender.is_etxd:  # etxd has no use for IPv6
            for node in session.network.nodes.values():
                restart_ipv6(node)
        session.start(wait=False)

    scenario = replace(grid(5, 5), duration_s=COLD_START_LIMIT_S, flows=(stream("24", "0", 0),))
    heat.take_turn()
    with heat.play(scenario, start) as session:
        arrivals = session.flows[0].samples.arrivals
        session.advance_until(lambda: arrivals, COLD_START_LIMIT_S)
    return {"first_packet_s": min((at_s for _, at_s in arrivals), default=math.inf)}


def first_packet(heat: Heat) -> Values:
    return first_packets(replace(grid(6, 5), duration_s=OPEN_ENDED_S), lambda flow: flow, heat)


def first_packets(mesh: Scenario, adapt: Callable[[Flow], Flow], heat: Heat) -> Values:
    """`adapt` is given each flow between two nodes of the 6×5 grid, and may move its ends."""
    delays_ms, lost = [], 0
    with heat.play(mesh) as session:
        session.advance(CLEAN_WARM_UP_S)
        heat.take_turn(session)
        for source, destination in FAR_PAIRS:
            start_s = session.clock.now_s + BURST_SET_UP_S
            burst = session.add_flow(adapt(stream(source, destination, start_s, start_s + BURST_S)))
            session.advance_until(partial(len, burst.arrivals), start_s + BURST_LIMIT_S)
            session.advance(session.clock.now_s + BURST_WAIT_S)
            first_s = min((at_s for _, at_s in burst.arrivals), default=math.inf)
            delays_ms.append(1000 * (first_s - start_s))
            lost += burst.sent - len(burst.arrivals)
    return {"delay_ms": statistics.median(delays_ms), "worst_ms": max(delays_ms), "lost": lost}


def idle(side: int, heat: Heat) -> Values:
    with heat.play(replace(grid(side, side), duration_s=OPEN_ENDED_S)) as session:
        session.advance(heat.warm_up_s)
        return idle_costs(session, heat.span_s(IDLE_S))


def idle_costs(session: Session, span_s: float) -> Values:
    began_s, before = session.clock.now_s, _usages(session)
    overhead = bytes_per_node_s(session, began_s, began_s + span_s)
    ended_s, after = session.clock.now_s, _usages(session)
    cpu_s = statistics.fmean(b.cpu_s - a.cpu_s for a, b in zip(before, after, strict=True))
    return {
        "bytes_per_node_s": overhead,
        "resident_mb": largest_resident_mb(session),
        "cpu_percent": 100 * cpu_s / (ended_s - began_s),
    }


def largest_resident_mb(session: Session) -> float:
    return max(usage.resident_bytes for usage in _usages(session)) / 1e6


def tcp(rate_bps: int | None, heat: Heat) -> Values:
    """Short transfers by turns with a static twin, so that both meet the same noise."""
    links = tuple(replace(link, rate_bps=rate_bps) for link in line(9).links)
    chain = replace(line(9), links=links, duration_s=OPEN_ENDED_S)
    static = StaticLine(len(chain.nodes))
    with (
        heat.play(chain) as routed,
        open_session(chain, RunOptions(), static, heat.conditions.cancel) as twin,
    ):
        twin.start()
        routed.advance(CLEAN_WARM_UP_S)
        heat.take_turn(routed)
        now_s = routed.clock.now_s
        routed.add_flow(stream("0", "8", now_s, now_s + BURST_S))
        routed.advance(now_s + BURST_WAIT_S)
        rounds = [(_transfer(routed), _transfer(twin)) for _ in range(TCP_ROUNDS)]
        routed.clock.forget_lag()  # it stood still while its twin ran
    own_bps, static_bps = (statistics.fmean(rates) for rates in zip(*rounds, strict=True))
    return {"mbit_per_s": own_bps / 1e6, "percent_of_static": 100 * own_bps / static_bps}


def flows(heat: Heat) -> Values:
    network = replace(load_scenario("paper-grid"), duration_s=OPEN_ENDED_S, flows=())
    waiting = iter(random_flows(network, max(FLOW_COUNTS), heat.seed).flows)
    values = {}
    with heat.play(network) as session:
        session.advance(heat.warm_up_s)
        for count in FLOW_COUNTS:
            now_s = session.clock.now_s
            for index, flow in enumerate(itertools.islice(waiting, count - len(session.flows))):
                session.add_flow(replace(flow, start_s=now_s + index / 10))
            from_s = now_s + STEP_SETTLE_S
            to_s = from_s + heat.span_s(STEP_S)
            values[f"bytes_at_{count}"] = bytes_per_node_s(session, from_s, to_s)
    return values


def crossover(own: Values, everyone: Mapping[str, Values]) -> float | None:
    """The number of flows, between those measured, at which the overhead passes babeld's."""
    theirs = everyone.get("babeld")
    if not theirs or theirs is own:
        return None
    excess = [(n, own[f"bytes_at_{n}"] - theirs[f"bytes_at_{n}"]) for n in FLOW_COUNTS]
    if excess[0][1] > 0:
        return 0
    for (fewer, below), (more, above) in itertools.pairwise(excess):
        if above > 0:
            return fewer + (more - fewer) * -below / (above - below)
    return math.inf


def _usages(session: Session) -> list[Usage]:
    """A daemon that has died counts for nothing here, and voids the heat when it ends."""
    return [daemon.usage() or Usage(0, 0, 0) for daemon in session.daemons.values()]


def _transfer(session: Session) -> float:
    start_s = session.clock.now_s + 0.1
    from_s, stop_s = start_s + TCP_RAMP_S, start_s + TCP_RAMP_S + TCP_SPAN_S
    samples = session.add_flow(Flow("0", "8", start_s, stop_s, None, protocol="tcp"))
    session.advance(stop_s)
    return 8 * sum(size for at_s, size in samples.transfers if at_s >= from_s) / TCP_SPAN_S


def _start_trial(name: str, summary: str, boot: bool) -> Trial:
    target = Target("≤", 0.5, ("babeld",))
    figure = Figure("first_packet_s", "first packet (s)", (target,), combine=statistics.median)
    return Trial(name, summary, partial(cold_start, boot), (figure,), 25, 50, runs=3, alone=True)


FIRST_PACKET_FIGURES = (
    Figure("delay_ms", "delay, median of 4 (ms)", (Target("≤", 100),)),
    Figure("worst_ms", "delay, worst (ms)", (Target("≤", 100),), combine=max),
    Figure("lost", "packets lost", (Target("≤", 0),), 0, sum),
)
_IDLE_BYTES = Figure("bytes_per_node_s", "bytes a node a second", (Target("≤", 75),))
_TCP_FIGURES = (
    Figure("percent_of_static", "share of static routes' (%)", (Target("≥", 90),), 0),
    Figure("mbit_per_s", "throughput (Mbit/s)", decimals=0),
)
TRIALS = (
    _start_trial("cold-start", "25 daemons start as their interfaces come up", boot=True),
    _start_trial("warm-start", "25 daemons start on interfaces that are ready", boot=False),
    Trial(
        "first-packet",
        "the first packets of a flow over 8 clean hops",
        first_packet,
        FIRST_PACKET_FIGURES,
        nodes=30,
        about_s=60,
        alone=True,
    ),
    Trial(
        "tcp",
        "TCP over 8 hops, against the same path with static routes",
        partial(tcp, None),
        _TCP_FIGURES,
        nodes=9,
        about_s=140,
        programs=("iperf3",),
        alone=True,
    ),
    Trial(
        "tcp-shaped",
        "the same on links of 50 Mbit/s, where the CPU is not the limit",
        partial(tcp, RADIO_RATE_BPS),
        _TCP_FIGURES,
        nodes=9,
        about_s=140,
        programs=("iperf3",),
    ),
    Trial(
        "idle",
        "a clean grid of 25 with no traffic",
        partial(idle, 5),
        (
            _IDLE_BYTES,
            Figure("resident_mb", "resident memory, largest (MB)", (Target("≤", 40),), 1, max),
            Figure("cpu_percent", "CPU (% of a core)", (Target("≤", 0.5),), 2),
        ),
        nodes=25,
        about_s=125,
        alone=True,
    ),
    Trial(
        "idle-144",
        "the same with 144 nodes",
        partial(idle, 12),
        (_IDLE_BYTES,),
        144,
        130,
        activity=0.5,
    ),
    Trial(
        "flows",
        "overhead on the paper's grid as flows are added",
        flows,
        (
            *(
                Figure(f"bytes_at_{n}", f"bytes a node a second at {n}", (), 0)
                for n in FLOW_COUNTS[:-1]
            ),
            Figure("bytes_at_32", "bytes a node a second at 32", (Target("≤", 200),), 0),
            Figure("passes_babeld_at", "flows at which it passes babeld", derive=crossover),
        ),
        nodes=25,
        about_s=315,
    ),
)
