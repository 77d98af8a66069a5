"""The networks and loads of the radio trials. Each seed has its own places, tracks and flows."""

import random
from dataclasses import replace

from etxlab.bench.trial import Heat
from etxlab.bench.workload import Workload
from etxlab.scenarios import phy
from etxlab.scenarios.generate import STAGGER_S, WAYPOINT, grid, random_pairs
from etxlab.scenarios.model import (
    FIRST_FLOW_PORT,
    Channel,
    Flow,
    Link,
    LinkEvent,
    Movement,
    Node,
    PathLoss,
    Radio,
    Scenario,
)
from etxlab.scenarios.radio import USUAL_CHANNELS, radio_with
from etxlab.scenarios.world import World

WARM_UP_S = 45.0  # babeld's link costs have settled by then
SPAN_S = 30.0
UDP_FLOWS, TCP_FLOWS = 5, 3
FULL_KBIT = 75  # for each UDP flow: together they are about all that a field carries
SEGMENT_BYTES = 1448
CALL_BYTES, CALL_PACKETS_PER_S = 172, 50  # 20 ms of G.711, with its RTP header
CUTS, CUT_WINDOW_S, SETTLE_S = 3, 12.0, 5.0
UNICAST_LOSSES = (1.0, 0.75)

ONE_RATE = Channel("802.11b", 2_000_000, shared=True)
FIXED_RATES = Channel("802.11g", 6_000_000, shared=True)
MINSTREL = replace(USUAL_CHANNELS["802.11n"], shared=True, fading=4)
OUTDOORS = PathLoss(exponent=3, at_1m_db=46.7, shadowing_db=2)  # 6 Mbit/s carries for about 100 m
#: By ns-3 and the lab, for one such network under load.
CORES_TAKEN = {"802.11b": 0.14, "802.11g": 0.22, "802.11n": 0.38}
CLEAN_LOSS = 0.01


def _field(
    heat: Heat, count: int, area_m: tuple[float, float], movement: Movement | None = None
) -> Scenario:
    rng = random.Random(f"radio {heat.seed}")
    places = [(rng.uniform(0, area_m[0]), rng.uniform(0, area_m[1])) for _ in range(count)]
    nodes = tuple(Node(str(index), place, movement) for index, place in enumerate(places))
    duration_s = _start_s(heat) + heat.span_s(SPAN_S) + 1
    return Scenario(heat.trial, duration_s, nodes, radio=Radio(), area_m=area_m, channel=ONE_RATE)


def still(heat: Heat) -> Scenario:
    return _field(heat, 14, (600, 450))


def moving(heat: Heat) -> Scenario:
    return _field(heat, 18, (750, 450), WAYPOINT)


def minstrel(heat: Heat) -> Scenario:
    field = _field(heat, 12, (170, 90))
    return replace(field, channel=MINSTREL, radio=radio_with(OUTDOORS, MINSTREL))


def fixed_rates(heat: Heat) -> Scenario:
    """The same places. Each link is clean, at the fastest 802.11g rate that its signal bears."""
    field = replace(minstrel(heat), channel=FIXED_RATES)
    rates = [rate for rate in phy.STANDARDS["802.11g"].rates if rate.family == "OFDM"]
    links = []
    for link in World(field, heat.seed).links():
        losses = (
            (rate.bps, phy.frame_loss(FIXED_RATES, link.attenuation_db, rate, SEGMENT_BYTES))
            for rate in rates
        )
        if borne := [bps for bps, loss in losses if loss < CLEAN_LOSS]:
            links.append(Link(link.a, link.b, rate_bps=max(borne)))
    return replace(field, radio=None, links=tuple(links))


def _workload(scenario: Scenario, cuts_s: tuple[float, ...] = ()) -> Workload:
    return Workload(scenario, cores=CORES_TAKEN[scenario.channel.standard], cuts_s=cuts_s)


def _start_s(heat: Heat) -> float:
    return heat.warm_up(WARM_UP_S)


def _pairs(field: Scenario, heat: Heat, count: int) -> tuple[Flow, ...]:
    """Neighbours come last: such a flow needs no routing, and would outweigh the rest."""
    world = World(field, heat.seed)
    pairs = sorted(random_pairs(field, heat.seed), key=lambda ends: -world.link_etx(*ends))
    return tuple(
        Flow(a, b, _start_s(heat) + index * STAGGER_S, port=FIRST_FLOW_PORT + index)
        for index, (a, b) in enumerate(pairs[:count])
    )


def _transfer(flow: Flow) -> Flow:
    return replace(flow, protocol="tcp", rate_bps=None, size=SEGMENT_BYTES)


def _call(flow: Flow) -> Flow:
    return replace(flow, rate_bps=CALL_BYTES * 8 * CALL_PACKETS_PER_S, size=CALL_BYTES)


def udp(field: Scenario, heat: Heat, kbit: int) -> Workload:
    flows = (replace(flow, rate_bps=kbit * 1000) for flow in _pairs(field, heat, UDP_FLOWS))
    return _workload(replace(field, flows=tuple(flows)))


def tcp(field: Scenario, heat: Heat, count: int = TCP_FLOWS) -> Workload:
    return _workload(replace(field, flows=tuple(map(_transfer, _pairs(field, heat, count)))))


def call_and_download(field: Scenario, heat: Heat) -> Workload:
    there, download = _pairs(field, heat, 2)
    back = replace(
        there, source=there.destination, destination=there.source, port=download.port + 1
    )
    return _workload(replace(field, flows=(_call(there), _call(back), _transfer(download))))


def cuts_under_tcp(heat: Heat) -> Workload:
    """The call's packets show the gaps. The transfer runs between the same two corners."""
    start_s, window_s = _start_s(heat), heat.span_s(CUT_WINDOW_S)
    cuts_s = tuple(start_s + SETTLE_S + index * window_s for index in range(CUTS))
    across = Flow("15", "0", start_s)
    scenario = replace(
        grid(4, 4),
        duration_s=cuts_s[-1] + window_s + 1,
        channel=replace(FIXED_RATES, rate_bps=12_000_000),
        flows=(_call(across), replace(_transfer(across), port=across.port + 1)),
    )
    return _workload(scenario, cuts_s)


def unicast_faults(heat: Heat) -> Workload:
    """A triangle for each share that is lost, whose direct link still passes every broadcast."""
    start_s = _start_s(heat)
    names = [(f"S{n}", f"A{n}", f"D{n}") for n in range(len(UNICAST_LOSSES))]
    return Workload(
        Scenario(
            heat.trial,
            start_s + SETTLE_S + heat.span_s(SPAN_S),
            tuple(Node(name) for triangle in names for name in triangle),
            tuple(Link(*ends) for s, a, d in names for ends in ((s, d), (s, a), (a, d))),
            tuple(
                _call(Flow(s, d, start_s, port=FIRST_FLOW_PORT + index))
                for index, (s, _, d) in enumerate(names)
            ),
            tuple(
                LinkEvent(start_s + SETTLE_S, s, d, (0.0, 0.0), unicast_loss=(loss, 0.0))
                for (s, _, d), loss in zip(names, UNICAST_LOSSES, strict=True)
            ),
            channel=ONE_RATE,
        )
    )
