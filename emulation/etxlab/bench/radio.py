"""Trials on one shared 802.11 channel: real daemons on ns-3, or the core in the simulator."""

import bisect
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import fmean

from etxlab.bench import fields
from etxlab.bench.healing import longest_gap_s
from etxlab.bench.reserved import reserved_stream
from etxlab.bench.trial import (
    BEHAVIOURS,
    FROZEN,
    NS3,
    PEERS,
    SIM,
    SUBJECT,
    VETH,
    Figure,
    Heat,
    Target,
    Trial,
    Values,
)
from etxlab.bench.workload import Tally, Workload
from etxlab.live.session import PATH_INTERVAL_S
from etxlab.measure import FlowSamples
from etxlab.scenarios.model import Scenario

RESERVED_S = 60.0
DISCOVERY_S = 1.0  # the paths that a flow tries in its first second are no changes
CALL_DEADLINE_S = 0.15  # one way, as in ITU-T G.114
LOADS_KBIT = {"light": 25, "full": fields.FULL_KBIT, "double": 2 * fields.FULL_KBIT}

Field = Callable[[Heat], Scenario]
Load = Callable[[Scenario, Heat], Workload]


def carried(field: Field, load: Load, heat: Heat) -> Values:
    return _figures(heat.carry(load(field(heat), heat)))


def call(heat: Heat) -> Values:
    tally = heat.carry(fields.call_and_download(fields.still(heat), heat))
    on_time = sum(to - at <= CALL_DEADLINE_S for flow in tally.flows for at, to in flow.arrivals)
    sent = sum(flow.sent for flow in tally.flows)
    return {
        **_figures(tally),
        "call_percent": tally.delivered_percent,
        "on_time_percent": 100 * on_time / sent,
    }


def cut(heat: Heat) -> Values:
    tally = heat.carry(fields.cuts_under_tcp(heat))
    scenario = tally.workload.scenario
    if len(tally.cuts) < fields.CUTS:  # the flow never had a route again
        return {**_figures(tally), "gap_s": math.inf, "worst_gap_s": math.inf}
    edges = [*(each.at_s for each in tally.cuts), scenario.flow_stop_s(scenario.flows[0])]
    gaps = [longest_gap_s(tally.flows[0], *span) for span in itertools.pairwise(edges)]
    return {**_figures(tally), "gap_s": fmean(gaps), "worst_gap_s": max(gaps)}


def unicast(heat: Heat) -> Values:
    tally = heat.carry(fields.unicast_faults(heat))
    fault_s = tally.workload.scenario.events[0].at_s
    return {
        f"left_{loss:.0%}_s".replace("%", ""): max(0.0, _left_for_good_s(flow) - fault_s)
        for loss, flow in zip(fields.UNICAST_LOSSES, tally.flows, strict=True)
    }


def _left_for_good_s(flow: FlowSamples) -> float:
    """When the flow took the detour, never to take the direct link again."""
    routed = [sample for sample in flow.paths if sample.path]
    on_detour = list(itertools.takewhile(lambda sample: len(sample.path) > 2, reversed(routed)))
    return on_detour[-1].at_s if on_detour else math.inf


def _figures(tally: Tally) -> Values:
    scenario = tally.workload.scenario
    rates, changes = [], []
    for flow, samples in zip(scenario.flows, tally.flows, strict=True):
        stop_s = scenario.flow_stop_s(flow)
        size = flow.size * len(samples.arrivals)
        size += sum(part for at_s, part in samples.transfers if at_s <= stop_s)
        rates.append(size * 8 / (stop_s - flow.start_s) / 1000)
        changes.append(changes_per_minute(samples, flow.start_s + DISCOVERY_S, stop_s))
    counted_s = scenario.duration_s - tally.workload.start_s
    values = {
        "total_kbit_per_s": sum(rates),
        "slowest_kbit_per_s": min(rates),
        "changes_per_minute": fmean(changes),
        "airtime_percent": 100 * tally.control_airtime_s / counted_s,
        **tally.costs(),
    }
    if any(flow.protocol == "udp" for flow in scenario.flows):
        delays = [to - at for flow in tally.flows for at, to in flow.arrivals]
        values["delay_ms"] = 1000 * fmean(delays) if delays else math.inf
    if tally.breaks is not None:
        ends = [name for each in tally.cuts for name in (each.a, each.b)]
        values["breaks"] = sum(max(0, n - ends.count(name)) for name, n in tally.breaks.items())
    return values


def changes_per_minute(flow: FlowSamples, from_s: float, to_s: float) -> float:
    """By looks as far apart as those at real daemons. A time with no route is no change."""
    times = [sample.at_s for sample in flow.paths]
    looks = range(int((to_s - from_s) / PATH_INTERVAL_S))
    indexes = (bisect.bisect(times, from_s + look * PATH_INTERVAL_S) for look in looks)
    paths = filter(None, (flow.paths[index - 1].path for index in indexes if index))
    return max(0, len(list(itertools.groupby(paths))) - 1) * 60 / (to_s - from_s)


def _total(*targets: Target) -> Figure:
    return Figure("total_kbit_per_s", "all flows (kbit/s)", targets, 0, interval=True)


_SLOWEST = Figure("slowest_kbit_per_s", "slowest flow (kbit/s)")
_DELAY = Figure("delay_ms", "delay (ms)", decimals=0)
_CHANGES = Figure("changes_per_minute", "path changes a flow a minute")
_STEADY = replace(_CHANGES, targets=(Target("≤", 2),))
_BYTES = Figure("bytes_per_node_s", "bytes a node a second", decimals=0)
_CHEAP = replace(_BYTES, targets=(Target("≤", 1.5, ("babeld",)),))
_AIRTIME = Figure("airtime_percent", "routing airtime, all nodes (%)", decimals=2)
_STILL = _total(Target("≥", 1, PEERS), Target("≥", 1, BEHAVIOURS[1:]), Target("≥", 0.95, (FROZEN,)))
_MOVING = _total(Target("≥", 1, PEERS), Target("≥", 1, BEHAVIOURS[1:]))
_EVERYONE = (*BEHAVIOURS, *PEERS, FROZEN)


def _trial(
    name: str,
    summary: str,
    measure: Callable[[Heat], Values],
    figures: tuple[Figure, ...],
    nodes: int,
    entrants: tuple[str, ...] = _EVERYONE,
) -> Trial:
    trial = Trial(name, summary, measure, figures, nodes, 90, media=(NS3, SIM))
    return replace(trial, entrants=entrants, activity=1.4, programs=("iperf3",))


def _loaded(
    field: Field, nodes: int, figures: tuple[Figure, ...], entrants: tuple[str, ...]
) -> list[Trial]:
    loads: dict[str, tuple[str, Load]] = {
        name: (f"five UDP flows of {kbit} kbit/s", partial(fields.udp, kbit=kbit))
        for name, kbit in LOADS_KBIT.items()
    }
    loads["tcp"] = "three TCP flows", fields.tcp
    return [
        _trial(
            f"{field.__name__}-{name}",
            f"{nodes} {field.__name__} nodes at 2 Mbit/s, {words}",
            partial(carried, field, load),
            tuple(figure for figure in figures if name != "tcp" or figure is not _DELAY),
            nodes,
            entrants,
        )
        for name, (words, load) in loads.items()
    ]


def _mixed(name: str, summary: str, field: Field, total: Figure) -> Trial:
    measure = partial(carried, field, partial(fields.tcp, count=1))
    return _trial(name, summary, measure, (total, _STEADY, _BYTES, _AIRTIME), 12)


def _reserved(name: str, summary: str, rts: bool = False) -> Trial:
    figures = (
        Figure("stream_percent", "stream beside TCP from S (%)", (Target("≥", 95),), 1, min),
        Figure("later_stream_percent", "and the relays' TCP (%)", (Target("≥", 95),), 1, min),
        Figure("tcp_mbit_per_s", "TCP, together (Mbit/s)"),
    )
    measure = partial(reserved_stream, medium=NS3, length_s=RESERVED_S, rts=rts)
    return _trial(name, summary, measure, figures, 6, (SUBJECT,))


TRIALS = (
    *_loaded(fields.still, 14, (_STILL, _SLOWEST, _DELAY, _STEADY, _CHEAP, _AIRTIME), _EVERYONE),
    _trial(
        "call",
        "the still field, with a two-way call of 50 packets a second beside a download",
        call,
        (
            _STILL,
            Figure("call_percent", "call delivered (%)"),
            Figure("on_time_percent", "call within 150 ms (%)"),
            *(_DELAY, _STEADY, _CHEAP, _AIRTIME),
        ),
        14,
    ),
    *_loaded(
        fields.moving, 18, (_MOVING, _SLOWEST, _DELAY, _CHANGES, _BYTES, _AIRTIME), _EVERYONE[:-1]
    ),
    _mixed(
        "rates-g",
        "one TCP flow over 802.11g links of 6 to 54 Mbit/s",
        fields.fixed_rates,
        _total(Target("≥", 0.95, (FROZEN,))),
    ),
    _mixed(
        "rates-n",
        "one TCP flow over 802.11n, where Minstrel suits each rate to the distance",
        fields.minstrel,
        _total(Target("≥", 0.9, (FROZEN,)), Target("≥", 2, ("babeld",))),
    ),
    _trial(
        "cut-tcp",
        "three times, a link in use goes silent under saturating TCP at 12 Mbit/s",
        cut,
        (
            Figure("gap_s", "gap, mean (s)", decimals=2),
            Figure("worst_gap_s", "gap, worst (s)", (Target("≤", 1.5),), 2, max),
            Figure("breaks", "false breaks", (Target("≤", 0),), 0, sum),
            _total(),
        ),
        16,
        (SUBJECT, *PEERS),
    ),
    _reserved("reserved-radio", "with ETT, TCP flows start beside a reserved stream on 802.11g"),
    replace(_reserved("reserved-rts", "the same, with RTS/CTS", rts=True), media=(NS3,)),
    replace(
        _trial(
            "unicast",
            "a link in use begins to lose unicast one way, and passes every broadcast",
            unicast,
            (
                Figure("left_100_s", "all lost: left after (s)", (Target("≤", 10),), 1, max),
                Figure("left_75_s", "75% lost: left after (s)", (Target("≤", 10),), 1, max),
            ),
            6,
            (SUBJECT, *PEERS),
        ),
        media=(NS3, VETH, SIM),
    ),
)
