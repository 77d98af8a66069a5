"""A long run under link changes and restarts, watched for leaks and loops."""

import itertools
import random
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from etxd.errors import UserError
from etxlab.bench.networks import link_changes
from etxlab.live.daemons import Usage
from etxlab.live.paths import Probe
from etxlab.live.routing import Etxd
from etxlab.live.session import Session
from etxlab.media.veth import open_session
from etxlab.options import RunOptions
from etxlab.scenarios.generate import random_flows
from etxlab.scenarios.model import FIRST_FLOW_PORT, Event, Flow, NodeEvent, Scenario

SOAK_VERSION = 1
SAMPLES = 100
CALM_S = 5.0
CHANGE_INTERVAL_S, RESTART_INTERVAL_S = 2.0, 20.0
FLOWS, FLOW_TURN_S = 5, 60.0  # every turn brings new pairs, so that routes come and go
MAX_TURNS = 200  # each flow holds two sockets to the end
SWEEP_INTERVAL_S, SWEEP_PAIRS = 1.0, 100
MAX_GROWTH_MB = 1.0


@dataclass(frozen=True)
class Trend:
    """A daemon that is never restarted, in the run's second fifth and in its last."""

    node: str
    early_mb: float
    late_mb: float
    early_descriptors: int
    late_descriptors: int
    resident_mb: tuple[float, ...]  # every sample


@dataclass(frozen=True)
class SoakReport:
    scenario: str
    nodes: int
    duration_s: float
    seed: int
    link_changes: int
    restarts: int
    sent: int
    delivered: int
    loops: tuple[tuple[float, tuple[str, ...]], ...]
    expired_packets: int
    trends: tuple[Trend, ...]
    crashes: tuple[str, ...]

    def faults(self) -> list[str]:
        found = list(self.crashes)
        for trend in self.trends:
            if (growth := trend.late_mb - trend.early_mb) > MAX_GROWTH_MB:
                found.append(f"node {trend.node} grew by {growth:.1f} MB")
            if (leaked := trend.late_descriptors - trend.early_descriptors) > 0:
                found.append(f"node {trend.node} holds {leaked} more descriptor(s)")
        if self.loops:
            at_s, nodes = self.loops[0]
            found.append(f"{len(self.loops)} loop(s), the first at {at_s} s: {' > '.join(nodes)}")
        if self.expired_packets:
            found.append(f"{self.expired_packets} packet(s) ran out of TTL")
        if not self.delivered:
            found.append("no packet was delivered")
        return found


def soak(network: Scenario, duration_s: float, options: RunOptions) -> SoakReport:
    scenario, kept = disturb(replace(network, duration_s=duration_s), options.seed)
    usages: dict[str, list[Usage]] = {name: [] for name in kept}
    crashes: dict[str, None] = {}
    with open_session(scenario, options, Etxd()) as session:
        session.start()
        sweep = partial(_sweep, session, random.Random(options.seed))
        session.clock.every(SWEEP_INTERVAL_S, sweep, 0, duration_s)
        for step in range(1, SAMPLES + 1):
            session.advance(duration_s * step / SAMPLES)
            crashes |= dict.fromkeys(session.failures())
            for name, series in usages.items():
                series += filter(None, [session.daemons[name].usage()])
        restarts = sum(isinstance(event, NodeEvent) for event in scenario.events)
        return SoakReport(
            scenario=scenario.name,
            nodes=len(scenario.nodes),
            duration_s=duration_s,
            seed=options.seed,
            link_changes=len(scenario.events) - restarts,
            restarts=restarts,
            sent=sum(flow.samples.sent for flow in session.flows),
            delivered=sum(len(flow.samples.arrivals) for flow in session.flows),
            loops=tuple(session.loops),
            expired_packets=session.counts().expired_packets,
            trends=tuple(trend(*each) for each in usages.items() if len(each[1]) == SAMPLES),
            crashes=tuple(crashes),
        )


def disturb(network: Scenario, seed: int) -> tuple[Scenario, list[str]]:
    """The network with the soak's flows and events, and the half of it that never restarts."""
    if len(network.nodes) < 2:
        raise UserError(f"{network.name} has one node; a soak needs two or more")
    rng = random.Random(f"soak {seed}")
    names = [node.name for node in network.nodes]
    restarted = rng.sample(names, len(names) // 2)
    events: list[Event] = [*link_changes(network, CALM_S, CHANGE_INTERVAL_S, seed)]
    for turn in range(1, int(network.duration_s / RESTART_INTERVAL_S) + 1):
        at_s = turn * RESTART_INTERVAL_S - CALM_S
        events.append(NodeEvent(at_s, rng.choice(restarted), "restart", keep_state=turn % 2 == 0))
    events.sort(key=lambda event: event.at_s)
    nodes = tuple(replace(node, running=True) for node in network.nodes)
    scenario = replace(network, nodes=nodes, flows=_flows(network, rng), events=tuple(events))
    return scenario, [name for name in names if name not in restarted]


def trend(node: str, usages: Sequence[Usage]) -> Trend:
    """Medians and minima, since a daemon runs a helper program now and then."""
    fifth = len(usages) // 5
    early, late = usages[fifth : 2 * fifth], usages[-fifth:]
    early_mb, late_mb = (statistics.median(map(_megabytes, part)) for part in (early, late))
    fewest = (min(usage.descriptors for usage in part) for part in (early, late))
    return Trend(
        node, early_mb, late_mb, next(fewest), next(fewest), tuple(map(_megabytes, usages))
    )


def _megabytes(usage: Usage) -> float:
    return round(usage.resident_bytes / 1e6, 2)


def _flows(network: Scenario, rng: random.Random) -> tuple[Flow, ...]:
    turn_s = max(FLOW_TURN_S, network.duration_s / MAX_TURNS)
    flows: list[Flow] = []
    for start_s in itertools.count(CALM_S, turn_s):
        if (stop_s := min(start_s + turn_s, network.duration_s - 1)) < start_s + 1:
            break
        chosen = random_flows(network, FLOWS, rng.getrandbits(32), start_s=start_s).flows
        flows += [replace(flow, stop_s=stop_s) for flow in chosen]
    return tuple(replace(flow, port=FIRST_FLOW_PORT + n) for n, flow in enumerate(flows))


def _sweep(session: Session, rng: random.Random) -> None:
    """Routes that no flow is using can loop too."""
    nodes = list(session.network.nodes.values())
    for _ in range(SWEEP_PAIRS):
        source, destination = rng.sample(nodes, 2)
        session.follow(Probe(source.name, destination.address))
