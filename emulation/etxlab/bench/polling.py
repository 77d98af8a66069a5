"""Trials in which `fping`, with its defaults, polls a list of live and dead addresses."""

import math
import random
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from etxd.errors import UserError
from etxlab.bench import traffic
from etxlab.bench.busy import WARM_UP_SHARE
from etxlab.bench.trial import SIM, VETH, Figure, Heat, Target, Trial, Values
from etxlab.bench.workload import LIKE_VETH, Tally, Workload
from etxlab.live.counters import ICMP
from etxlab.scenarios.generate import grid
from etxlab.scenarios.model import Link, Node, Scenario, node_address

MONITOR = "monitor"
SPAN_S = 32.0  # fping needs 8 s; the rest catches searches that outlive it
# fping's defaults, for the simulator: 56 bytes, and four tries that each wait half as long again.
FPING_BYTES, FPING_TIMEOUTS_S = 56, (0.5, 0.75, 1.125, 1.6875)


def among_dead(heat: Heat) -> Workload:
    mesh = grid(10, 10)
    targets = [*mesh.addresses, *_dead(250)]
    random.Random(f"fping {heat.seed}").shuffle(targets)
    return _polled(mesh, targets, heat)


def after_dead(heat: Heat) -> Workload:
    return _polled(grid(4, 4), [*_dead(100), "3", "10", "12", "15"], heat)


def _dead(count: int) -> list[str]:
    """Addresses of the mesh that no node has."""
    return [str(node_address(1000 + index)) for index in range(count)]


def _polled(mesh: Scenario, targets: Sequence[str], heat: Heat) -> Workload:
    from_s = WARM_UP_SHARE * heat.warm_up_s
    scenario = replace(
        mesh,
        duration_s=from_s + SPAN_S,
        nodes=(*mesh.nodes, Node(MONITOR)),
        links=(*mesh.links, Link(MONITOR, "0")),
        channel=LIKE_VETH,
    )
    questions = list(traffic.in_turn(MONITOR, targets, from_s))
    return Workload(scenario, questions, FPING_BYTES, timeouts_s=FPING_TIMEOUTS_S)


def found(workload_of: Callable[[Heat], Workload], heat: Heat) -> Values:
    workload = workload_of(heat)
    tally = heat.carry(workload) if heat.medium == SIM else run_fping(workload, heat)
    live = sum(each.destination in workload.scenario.addresses for each in workload.questions)
    return {"found_percent": 100 * sum(tally.answered) / live, **tally.costs()}


def run_fping(workload: Workload, heat: Heat) -> Tally:
    """The real program asks the workload's questions."""
    known = workload.scenario.addresses
    addresses = [str(known.get(each.destination, each.destination)) for each in workload.questions]
    with heat.play(workload.scenario) as session:
        monitor = session.network.nodes[MONITOR]
        session.advance(workload.start_s)
        before = session.counts()
        with (monitor.directory / "alive").open("w+") as alive:
            command = ["fping", "--alive", *addresses]
            fping = monitor.spawn(command, stdout=alive, stderr=subprocess.DEVNULL)
            session.advance(math.inf)
            if fping.poll() not in (0, 1):  # 1: some did not answer
                raise UserError(f"fping did not finish its list in {SPAN_S:.0f} s")
            alive.seek(0)
            answering = set(alive.read().split())
        control = dict(session.counts().since(before).by_name)
    del control[ICMP]  # here, the questions and their echoes
    return Tally(workload, [address in answering for address in addresses], (), control)


def _trial(name: str, summary: str, workload: Callable[[Heat], Workload], nodes: int) -> Trial:
    figures = (
        Figure("found_percent", "live addresses found (%)", (Target("≥", 100),)),
        Figure("bytes_per_node_s", "bytes a node a second", (Target("≤", 1, ("babeld-1s",)),), 0),
    )
    measure = partial(found, workload)
    return Trial(
        name, summary, measure, figures, nodes, 100, media=(VETH, SIM), programs=("fping",)
    )


TRIALS = (
    replace(
        _trial("fping", "fping polls 100 live addresses among 250 dead ones", among_dead, 101),
        alone=True,
    ),
    _trial("fping-last", "fping polls 4 live addresses after 100 dead ones", after_dead, 17),
)
