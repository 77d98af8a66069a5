"""A history's verdicts: no route loops, time never stops, and flows heal once the faults end."""

import math
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from etxd.protocol.addresses import Prefix, is_multicast
from etxd.protocol.settings import accepted_ranges
from etxlab.media.sim.checker import Violation
from etxlab.media.sim.group_histories import group_history, is_whole, report_copies
from etxlab.media.sim.histories import random_history
from etxlab.media.sim.network import Network
from etxlab.media.sim.node import MESH
from etxlab.options import RunOptions
from etxlab.scenarios.model import DRAIN_S, Flow, Scenario

HEALS_WITHIN_S = 30.0
HOPS_HEALS_WITHIN_S = 90.0  # RFC 3561 §6.13's wait begins again with each packet that arrives
MOST_LOSS = 0.1  # each way, on a path that any mode must find
LOOK_EVERY_S = 0.25
MOST_PROCESSOR_S = 60.0  # for one history, which takes about a second at most


class _Frozen(Exception):
    pass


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
    healed_in_s = 0.0
    with _watchdog(network):
        while network.now < scenario.duration_s and not network.checker.violations:
            network.run_until(min(network.now + 1, scenario.duration_s))
        report_copies(network)
        if quiet and not network.checker.violations:
            healed_in_s = _heal(network)
    delivered = sum(len(traffic.samples.arrivals) for traffic in network.traffic)
    violation = next(iter(network.checker.violations), None)
    return Verdict(seed, network.checker.checks, delivered, violation, healed_in_s)


def history(seed: int, *, long: bool = False, multicast: bool = False) -> Scenario:
    return (group_history if multicast else random_history)(seed, long=long)


def judge_seed(seed: int, *, long: bool = False, multicast: bool = False) -> Verdict:
    return judge(history(seed, long=long, multicast=multicast), seed)


def shrink(scenario: Scenario, seed: int, violation: Violation) -> tuple[Scenario, Violation]:
    """Leave out whatever the violation can do without, but never the end of a fault."""
    if violation.kind == "frozen":  # each try would take a minute
        return scenario, violation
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


@contextmanager
def _watchdog(network: Network) -> Iterator[None]:
    """Time can stop inside a core, where only a signal reaches."""

    def freeze(*_: object) -> None:
        raise _Frozen

    before = signal.signal(signal.SIGVTALRM, freeze)
    signal.setitimer(signal.ITIMER_VIRTUAL, MOST_PROCESSOR_S)
    try:
        yield
    except _Frozen:
        network.checker.report("frozen", "time has stopped", 0)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def _heal(network: Network) -> float:
    """Each flow that has a path sends a packet a second, until it has had a whole route."""
    scenario, start_s = network.scenario, network.now
    limit_s = HOPS_HEALS_WITHIN_S if scenario.settings["metric"] == "hops" else HEALS_WITHIN_S
    waiting = {(f.source, f.destination) for f in scenario.flows if _has_path(network, f)}
    looks = 0
    while not network.checker.violations:
        waiting = {ends for ends in waiting if not _is_routed(network, *ends)}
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


def _is_routed(network: Network, source: str, destination: str) -> bool:
    if is_multicast(group := network.address_of(destination)):
        running = {name for name, node in network.nodes.items() if node.router}
        return is_whole(network, source, group, _reached(network, source, running))
    return bool(network.path(source, destination))


def _has_path(network: Network, flow: Flow) -> bool:
    """To every living node at which the flow may end, since any of them may be the one chosen."""
    prefix, ends = (None, {flow.source}) if flow.members else _ends(network, flow)
    running = {name: node for name, node in network.nodes.items() if node.router}
    carriers = {
        name
        for name, node in running.items()
        if prefix is None
        or not prefix.length
        or prefix in node.settings.announce
        or any(r.covers(prefix) for r in (MESH, *accepted_ranges(node.settings.accept, True)))
    }
    return bool(ends) and ends <= _reached(network, flow.source, carriers)


def _reached(network: Network, source: str, carriers: set[str]) -> set[str]:
    reached = carriers & {source}
    frontier = list(reached)
    while frontier:
        for other, link in network.world.near[frontier.pop()].items():
            if other in carriers - reached and max(link.loss) <= MOST_LOSS:
                reached.add(other)
                frontier.append(other)
    return reached


def _ends(network: Network, flow: Flow) -> tuple[Prefix | None, set[str]]:
    """The longest prefix with a living owner takes over from the dead, unless it is a default."""
    address = network.address_of(flow.destination)
    if network.name_of(address) in network.nodes:
        return None, {network.name_of(address)}
    nodes = network.nodes.values()
    held = {p for node in nodes for p in node.settings.announce if p.holds(address)}
    for prefix in sorted(held, key=lambda prefix: -prefix.length):
        owners = {node.name for node in nodes if node.router and prefix in node.table.attached}
        if owners and (prefix.length or len(held) == 1):
            return prefix, owners
    return None, set()


def _until(scenario: Scenario, at_s: float) -> Scenario:
    """Without what comes later, which cannot have been the cause."""
    return replace(
        scenario,
        duration_s=min(scenario.duration_s, math.ceil(at_s + DRAIN_S)),
        events=tuple(event for event in scenario.events if event.at_s <= at_s),
        flows=tuple(flow for flow in scenario.flows if flow.start_s <= at_s),
    )
