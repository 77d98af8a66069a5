"""From a medium's raw samples to a `Result`, so that every medium's figures mean the same."""

import bisect
import heapq
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean

from etxlab.options import RunOptions
from etxlab.packets import PacketRecord
from etxlab.result import FlowResult, Overhead, PathSample, Result
from etxlab.routers import ETXD
from etxlab.scenarios.model import Flow, NodeEvent, Scenario
from etxlab.scenarios.world import World, spans

FRAME_HEADER_BYTES = 14 + 20 + 8  # Ethernet, IPv4, UDP
TIE = 1 + 1e-9  # a path this close to the optimum differs only by rounding


@dataclass
class FlowSamples:
    """What a medium saw of one flow. Times count from the start of the run."""

    sent: int = 0
    arrivals: list[tuple[float, float]] = field(default_factory=list)  # (sent, arrived), each once
    paths: list[PathSample] = field(default_factory=list)  # each holds until the next
    transfers: list[tuple[float, int]] = field(default_factory=list)  # TCP: (when, bytes received)
    packets: list[PacketRecord] | None = None  # every one sent; None: no record is kept
    members: dict[str, "FlowSamples"] = field(default_factory=dict)  # of a group, by node
    copies: int = 0  # packets that a member got again


@dataclass
class EnergyUse:
    """By node."""

    used_j: dict[str, float] = field(default_factory=dict)
    exhausted_s: dict[str, float] = field(default_factory=dict)


def build_result(
    scenario: Scenario,
    options: RunOptions,
    medium: str,
    samples: Sequence[FlowSamples],
    control: Mapping[str, Overhead],
    warnings: Iterable[str] = (),
    energy: EnergyUse | None = None,
) -> Result:
    """`samples` are in the order of the scenario's flows; `control` is by message type."""
    judges = [
        _PathJudge(scenario, f, s.paths) for f, s in zip(scenario.flows, samples, strict=True)
    ]
    exhausted_s = energy.exhausted_s if energy else {}
    _judge_paths(_ended_by(exhausted_s, scenario), options.seed, judges)
    control_packets = sum(overhead.packets for overhead in control.values())
    delivered = sum(
        len(each.arrivals) + sum(size for _, size in each.transfers) / flow.size
        for flow, each in zip(scenario.flows, samples, strict=True)
    )
    return Result(
        scenario=scenario.name,
        medium=medium,
        metric=None if options.router else options.metric_of(scenario),
        router=options.router.name if options.router else ETXD,
        settings=dict(options.settings),
        seed=options.seed,
        nodes=len(scenario.nodes),
        duration_s=scenario.duration_s,
        flows=tuple(_flow_result(scenario, j, s) for j, s in zip(judges, samples, strict=True)),
        control_packets=control_packets,
        control_bytes=sum(overhead.bytes for overhead in control.values()),
        control_by_type=dict(sorted(control.items())),
        routing_load=_ratio(control_packets, delivered),
        energy_j=round(sum(energy.used_j.values()), 4) if energy else None,
        exhausted_s=exhausted_s,
        warnings=tuple(warnings),
    )


def _ended_by(exhausted_s: Mapping[str, float], scenario: Scenario) -> Scenario:
    """The scenario as it went: a node whose battery ran out is off from then on."""
    events = [
        event
        for event in scenario.events
        if not isinstance(event, NodeEvent) or event.at_s < exhausted_s.get(event.node, math.inf)
    ]
    events += (NodeEvent(at_s, node, "stop") for node, at_s in exhausted_s.items())
    return replace(scenario, events=tuple(sorted(events, key=lambda event: event.at_s)))


def unmodelled(scenario: Scenario, medium: str, honours: Iterable[str]) -> list[str]:
    """A warning for each feature that the scenario uses and that is not among `honours`."""
    used = {
        "delay": any(link.delay_s for link in scenario.links),
        "rate": any(link.rate_bps for link in scenario.links),
        "movement": any(node.movement or node.track for node in scenario.nodes),
        "sequence": any(node.sequence is not None for node in scenario.nodes),
        "duplicate": scenario.channel.duplicate > 0,
        "reorder": scenario.channel.reorder > 0,
        "shared": scenario.channel.shared and not scenario.built_in,  # else the user did not ask
        "qos": scenario.channel.qos,
        "rts": scenario.channel.rts,
        "burst": scenario.channel.burst_s > 0,
        "unicast_loss": any(
            any(getattr(each, "unicast_loss", ())) for each in (*scenario.links, *scenario.events)
        ),
        "battery": any(map(scenario.battery_j, scenario.nodes)),
        "reservation": any(flow.reservation for flow in scenario.flows),
    }
    ignored = sorted({key for key, present in used.items() if present} - set(honours))
    return [f"the {medium} medium ignores this scenario's `{key}`" for key in ignored]


class _PathJudge:
    """Compares one flow's path with the best one, over the time in which the flow runs."""

    def __init__(self, scenario: Scenario, flow: Flow, paths: Sequence[PathSample]) -> None:
        self.flow = flow
        self.stop_s = scenario.flow_stop_s(flow)
        self._ends = scenario.flow_ends(flow)
        ordered = sorted((p for p in paths if p.at_s < self.stop_s), key=lambda p: p.at_s)
        self.history = [next(same) for _, same in itertools.groupby(ordered, lambda p: p.path)]
        self._times = [sample.at_s for sample in self.history]
        self.path: tuple[str, ...] = self.history[-1].path if self.history else ()
        self.best_path: tuple[str, ...] = ()
        self.path_etx = self.best_etx = math.inf
        self.possible_s = self.routed_s = self.best_s = self.stretch_s = 0.0

    def judge(self, world: World, from_s: float, to_s: float) -> None:
        """Account for a span in which no link changed."""
        from_s, to_s = max(from_s, self.flow.start_s), min(to_s, self.stop_s)
        if to_s <= from_s or self.flow.members:
            return
        self.best_path = world.best_path(self.flow.source, self._ends)
        self.best_etx = world.path_etx(self.best_path) if self.best_path else math.inf
        self.path_etx = world.path_etx(self.path) if self.path else math.inf
        if not 0 < self.best_etx < math.inf:
            return
        self.possible_s += to_s - from_s
        first, last = bisect.bisect(self._times, from_s), bisect.bisect(self._times, to_s)
        edges = itertools.pairwise([from_s, *self._times[first:last], to_s])
        for index, (begin_s, end_s) in enumerate(edges, first - 1):
            path = self.history[index].path if index >= 0 else ()
            if path and (stretch := world.path_etx(path) / self.best_etx) < math.inf:
                self.routed_s += end_s - begin_s
                self.stretch_s += (end_s - begin_s) * stretch
                self.best_s += (end_s - begin_s) * (stretch <= TIE)


def _judge_paths(scenario: Scenario, seed: int, judges: Sequence[_PathJudge]) -> None:
    if not judges:
        return
    for span in spans(scenario, seed):
        for judge in judges:
            judge.judge(*span)


def _flow_result(scenario: Scenario, judge: _PathJudge, samples: FlowSamples) -> FlowResult:
    flow = judge.flow
    arrived = sorted(at_s for _, at_s in samples.arrivals)
    transfers = samples.transfers or [(at_s, flow.size) for at_s in arrived]
    history = [0] * math.ceil(scenario.duration_s)
    for at_s, size in transfers:
        history[min(int(at_s), len(history) - 1)] += size * 8
    delays_ms = [(at_s - sent_s) * 1000 for sent_s, at_s in samples.arrivals]
    changes_ms = [abs(b - a) for a, b in itertools.pairwise(delays_ms)]
    routes = itertools.groupby(sample.path for sample in judge.history if sample.path)
    result = FlowResult(
        source=flow.sender,
        destination=flow.destination,
        protocol=flow.protocol,
        sent=samples.sent,
        delivered=len(arrived),
        delivery=_ratio(len(arrived), samples.sent),
        mean_delay_ms=round(fmean(delays_ms), 3) if delays_ms else None,
        jitter_ms=round(fmean(changes_ms), 3) if changes_ms else None,
        first_delivery_s=round(arrived[0] - flow.start_s, 4) if arrived else None,
        longest_gap_s=_longest_gap_s(arrived, judge.stop_s),
        throughput_bps=round(_ratio(sum(history), judge.stop_s - flow.start_s) or 0.0, 1),
        throughput_history_bps=tuple(history),
        path=judge.path,
        path_etx=_ratio(judge.path_etx, 1),
        best_path=judge.best_path,
        best_etx=_ratio(judge.best_etx, 1),
        stretch=_ratio(judge.stretch_s, judge.routed_s),
        best_path_share=_ratio(judge.best_s, judge.possible_s),
        route_share=_ratio(judge.routed_s, judge.possible_s),
        path_changes=max(0, sum(1 for _ in routes) - 1),
        path_history=tuple(PathSample(round(p.at_s, 4), p.path) for p in judge.history),
    )
    return _for_members(result, flow, samples, judge.stop_s) if flow.members else result


def _for_members(total: FlowResult, flow: Flow, samples: FlowSamples, stop_s: float) -> FlowResult:
    """Counts are sums over the members, rates are means, and waits are the worst member's."""
    waits_s, gaps_s, count = [], [], len(flow.members)
    for member in flow.members:
        own = samples.members.get(member.node, FlowSamples())
        if arrived := sorted(at_s for _, at_s in own.arrivals):
            waits_s.append(round(arrived[0] - max(flow.start_s, member.join_s), 4))
            gaps_s.append(_longest_gap_s(arrived, min(stop_s, member.leave_s)) or 0.0)
        elif own.sent:
            waits_s.append(math.inf)
    return replace(
        total,
        first_delivery_s=_ratio(max(waits_s, default=math.inf), 1),
        longest_gap_s=None if math.inf in waits_s else max(gaps_s, default=None),
        throughput_bps=round(total.throughput_bps / count, 1),
        throughput_history_bps=tuple(each // count for each in total.throughput_history_bps),
        jitter_ms=None,
        copies=samples.copies,
    )


def _longest_gap_s(arrived: Sequence[float], stop_s: float) -> float | None:
    if not arrived:
        return None
    return round(max(b - a for a, b in itertools.pairwise(heapq.merge(arrived, [stop_s]))), 4)


def _ratio(part: float, whole: float) -> float | None:
    return round(part / whole, 4) if whole > 0 and math.isfinite(part) else None
