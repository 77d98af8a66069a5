"""A history's two verdicts: no route ever loops, and every flow heals once the faults end."""

import math
from dataclasses import dataclass, replace
from typing import Any

from etxlab.media.sim.checker import Violation
from etxlab.media.sim.histories import random_history
from etxlab.media.sim.network import Network
from etxlab.options import RunOptions
from etxlab.scenarios.model import DRAIN_S, Flow, Scenario

HEALS_WITHIN_S = 30.0
HOPS_HEALS_WITHIN_S = 90.0  # RFC 3561 §6.13's wait begins again with each packet that arrives
MOST_LOSS = 0.1  # each way, on a path that any mode must find
LOOK_EVERY_S = 0.25


@dataclass(frozen=True)
class Verdict:
    seed: int
    route_changes: int
    delivered: int
    violation: Violation | None
    healed_in_s: float = 0.0


def judge(scenario: Scenario, seed: int, *, quiet: bool = True) -> Verdict:
    """Run a history until its end or its first violation, and then through a quiet period."""
    network = Network(scenario, RunOptions(seed=seed))
    while network.now < scenario.duration_s and not network.checker.violations:
        network.run_until(min(network.now + 1, scenario.duration_s))
    healed_in_s = _heal(network) if quiet and not network.checker.violations else 0.0
    delivered = sum(len(traffic.samples.arrivals) for traffic in network.traffic)
    violation = next(iter(network.checker.violations), None)
    return Verdict(seed, network.checker.checks, delivered, violation, healed_in_s)


def judge_seed(seed: int) -> Verdict:
    return judge(random_history(seed), seed)


def shrink(scenario: Scenario, seed: int, violation: Violation) -> tuple[Scenario, Violation]:
    """Leave out whatever the violation can do without, but never the end of a fault."""
    keys = ("flows",) if violation.kind == "stuck" else ("events", "flows", "links")
    while True:
        before = scenario
        scenario = _until(scenario, violation.at_s)
        for key in keys:
            for index in reversed(range(len(getattr(scenario, key)))):
                items = getattr(scenario, key)
                fewer: dict[str, Any] = {key: items[:index] + items[index + 1 :]}
                quiet = violation.at_s > scenario.duration_s
                found = judge(replace(scenario, **fewer), seed, quiet=quiet).violation
                if found and found.kind == violation.kind:
                    scenario, violation = replace(scenario, **fewer), found
        if scenario == before:
            return scenario, violation


def _heal(network: Network) -> float:
    """Each flow that has a path sends a packet a second, until it has had a whole route."""
    scenario, start_s = network.scenario, network.now
    limit_s = HOPS_HEALS_WITHIN_S if scenario.settings["metric"] == "hops" else HEALS_WITHIN_S
    waiting = {(f.source, f.destination) for f in scenario.flows if _has_path(network, f)}
    looks = 0
    while not network.checker.violations:
        waiting = {ends for ends in waiting if not network.path(*ends)}
        if not waiting:
            break
        for source, destination in sorted(waiting):
            if network.now >= start_s + limit_s:
                problem = f"{source} has no route to {destination} after {limit_s:g} quiet seconds"
                network.checker.report("stuck", problem, network.address_of(destination))
            elif looks % round(1 / LOOK_EVERY_S) == 0:
                network.send_packet(source, destination, size=64)
        looks += 1
        network.run_until(network.now + LOOK_EVERY_S)
    return network.now - start_s


def _has_path(network: Network, flow: Flow) -> bool:
    """To every node at which the flow may end, since any of them may be the one chosen."""
    reached, frontier = {flow.source}, [flow.source]
    while frontier:
        for other, link in network.world.near[frontier.pop()].items():
            if other not in reached and max(link.loss) <= MOST_LOSS:
                reached.add(other)
                frontier.append(other)
    return network.scenario.flow_ends(flow) <= reached


def _until(scenario: Scenario, at_s: float) -> Scenario:
    """Without what comes later, which cannot have been the cause."""
    return replace(
        scenario,
        duration_s=min(scenario.duration_s, math.ceil(at_s + DRAIN_S)),
        events=tuple(event for event in scenario.events if event.at_s <= at_s),
        flows=tuple(flow for flow in scenario.flows if flow.start_s <= at_s),
    )
