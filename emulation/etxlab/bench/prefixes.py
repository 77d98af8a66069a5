"""Trials of meshes with LANs behind their nodes."""

import itertools
import math
import random
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from ipaddress import ip_network

from etxd.errors import UserError
from etxlab.bench import costs, healing, large
from etxlab.bench.reach import Sweep, client_of, wait_until_routed
from etxlab.bench.trial import (
    OPEN_ENDED_S,
    PEERS,
    SIM,
    SUBJECT,
    Figure,
    Heat,
    Target,
    Trial,
    Values,
    stream,
)
from etxlab.bench.workload import LIKE_VETH, Question, Workload
from etxlab.live.session import Session
from etxlab.scenarios.generate import grid
from etxlab.scenarios.model import Flow, IpNetwork, LinkEvent, Node, NodeEvent, Scenario

POOLS = {4: (ip_network("172.16.0.0/12"), 28), 6: (ip_network("fd00:1::/32"), 64)}
SPARE_LAN = ip_network("192.168.77.0/24")
FEW, MANY = 1000, 10_000
NEAR, FAR, NEWCOMER = "0", "24", "newcomer"  # on the 5×5 grid, NEAR and FAR are 8 hops apart
START_LIMIT_S, LIMIT_S = 120.0, 30.0
CHANGES, CHANGE_PAUSE_S = 3, 3.0
SIMULATED_IDLE_S, SIMULATED_QUESTIONS = 32.0, 10
TAKEOVER_WARM_UP_S, STEADY_PACKETS = 30.0, 5


def with_lans(mesh: Scenario, count: int, family: int = 4) -> Scenario:
    """Dealt out in turn, so that no router can join a node's LANs into one prefix."""
    pool, length = POOLS[family]
    lans: list[IpNetwork] = list(itertools.islice(pool.subnets(new_prefix=length), count))
    nodes = tuple(
        replace(node, lans=tuple(lans[index :: len(mesh.nodes)]))
        for index, node in enumerate(mesh.nodes)
    )
    return replace(mesh, nodes=nodes, duration_s=OPEN_ENDED_S)


def between_lans(mesh: Scenario, flow: Flow) -> Flow:
    """The same flow, from a client behind its source to one behind its destination."""
    clients = {node.name: client_of(node.lans[0]) for node in mesh.nodes}
    return replace(flow, source_address=clients[flow.source], destination=clients[flow.destination])


def idle(count: int, heat: Heat) -> Values:
    """The packets at the end show that the quiet was not bought by knowing nothing."""
    start = _Start()
    with heat.play(with_lans(grid(5, 5), count), start) as session:
        settled = start.wait(session)
        session.advance(max(heat.warm_up_s, session.clock.now_s + heat.warm_up_s / 2))
        values = costs.idle_costs(session, heat.span_s(costs.IDLE_S))
        with Sweep(session, FAR, _others_lans(session, FAR)) as sweep:
            reached_s = sweep.run(session.clock.now_s + LIMIT_S)
    reached = sum(map(math.isfinite, reached_s)) / len(reached_s)
    return {**values, **settled, "reached_percent": 100 * reached}


def idle_with_many(heat: Heat) -> Values:
    start = _Start()
    with heat.play(with_lans(grid(5, 5), FEW), start) as session:
        few = start.wait(session)
    many = idle(MANY, heat)
    growth = {key: many[key] / few[key] if few[key] < math.inf else math.inf for key in few}
    return {**many, "start_growth": growth["start_s"], "memory_growth": growth["started_mb"]}


class _Start:
    """Times a mesh from its first daemon's launch until a corner has a route to every LAN."""

    def __call__(self, session: Session) -> None:
        self._began_s = time.monotonic()
        session.start()

    def wait(self, session: Session) -> Values:
        launch_s = time.monotonic() - self._began_s - session.clock.now_s
        lans = [lan for own in _others_lans(session, FAR).values() for lan in own]
        routed_s = wait_until_routed(session, session.network.nodes[FAR], lans, START_LIMIT_S)
        return {"start_s": launch_s + routed_s, "started_mb": costs.largest_resident_mb(session)}


def first_packet(heat: Heat) -> Values:
    mesh = with_lans(grid(6, 5), 30)
    return costs.first_packets(mesh, partial(between_lans, mesh), heat)


def repair(family: int, heat: Heat) -> Values:
    mesh = with_lans(grid(5, 5), 25, family)
    flow = between_lans(mesh, stream(FAR, NEAR, heat.warm_up_s))
    return healing.repair_under(replace(mesh, flows=(flow,)), heat)


def change(heat: Heat) -> Values:
    with heat.play(with_lans(grid(5, 5), FEW)) as session:
        session.advance(heat.warm_up_s)
        rounds = [add_and_withdraw(session, NEAR, FAR) for _ in range(CHANGES)]
    added_s, withdrawn_s = zip(*rounds, strict=True)
    return {"added_s": max(added_s), "withdrawn_s": max(withdrawn_s)}


def add_and_withdraw(session: Session, owner: str, observer: str) -> tuple[float, float]:
    """How long the observer's kernel takes to follow each. A route that is no use never came."""
    clock = session.clock
    wait = partial(wait_until_routed, session, session.network.nodes[observer], [SPARE_LAN])
    if wait(clock.now_s + LIMIT_S, routed=False) == math.inf:
        raise UserError(f"node {observer} has a route to {SPARE_LAN}, which nobody announces")
    added_s = clock.now_s
    session.add_lan(owner, SPARE_LAN)
    known_s = wait(added_s + LIMIT_S)
    with Sweep(session, observer, {owner: [SPARE_LAN]}) as sweep:
        works = max(sweep.run(clock.now_s + LIMIT_S)) < math.inf
    session.advance(clock.now_s + CHANGE_PAUSE_S)
    withdrawn_s = clock.now_s
    session.remove_lan(owner, SPARE_LAN)
    gone_s = wait(withdrawn_s + LIMIT_S, routed=False)
    session.advance(clock.now_s + CHANGE_PAUSE_S)
    return (known_s - added_s, gone_s - withdrawn_s) if works else (math.inf, math.inf)


def join(heat: Heat) -> Values:
    mesh = with_lans(grid(5, 5), FEW)
    with (
        heat.play(replace(mesh, nodes=(*mesh.nodes, Node(NEWCOMER)))) as session,
        Sweep(session, NEWCOMER, _others_lans(session, NEWCOMER)) as sweep,
    ):
        # Not a whole number of seconds, or the link would appear in step with the hellos.
        session.advance(heat.warm_up_s + random.Random(f"join {heat.seed}").uniform(0, 4))
        linked_s = session.clock.now_s
        session.add_event(LinkEvent(linked_s, NEWCOMER, NEAR, (0.0, 0.0)))
        reached_s = sweep.run(linked_s + 2 * LIMIT_S)
    return {"all_s": max(reached_s) - linked_s, "first_s": min(reached_s) - linked_s}


def idle_simulated(columns: int, rows: int, heat: Heat) -> Values:
    mesh, rng = with_lans(grid(columns, rows), columns * rows), random.Random(f"lans {heat.seed}")
    idle_s = heat.warm_up_s, heat.warm_up_s + heat.span_s(SIMULATED_IDLE_S)
    questions = []
    for index in range(SIMULATED_QUESTIONS):
        source, owner = rng.sample(mesh.nodes, 2)
        questions.append(Question(idle_s[1] + index / 2, source.name, client_of(owner.lans[0])))
    wait_s = 5.0
    mesh = replace(mesh, duration_s=questions[-1].at_s + wait_s, channel=large.CHANNEL)
    tally = heat.carry(Workload(mesh, questions, echo=False, timeouts_s=(wait_s,), idle_s=idle_s))
    return {"reached_percent": tally.answered_percent, **tally.costs()}


def takeover(columns: int, rows: int, heat: Heat) -> Values:
    """The first node dies, and the last one's prefix covers its LAN."""
    from etxlab.media.sim.network import Network  # needs the extra `lab`

    mesh = with_lans(grid(columns, rows), columns * rows)
    dead, *others, heir = mesh.nodes
    dead, heir = replace(dead, lans=(SPARE_LAN,)), replace(heir, lans=(SPARE_LAN.supernet(),))
    # With no driver to report lost frames, a death takes longest to tell from a pause.
    network = Network(replace(mesh, nodes=(dead, *others, heir), channel=LIKE_VETH), heat.options)
    source, client = others[len(others) // 2].name, client_of(SPARE_LAN)

    def wait_for(end: Node) -> float:
        start_s = network.now
        while network.now < start_s + 2 * LIMIT_S:
            network.send_packet(source, client)
            network.run_until(network.now + 1)
            if network.path(source, client)[-1:] == (end.name,):
                return network.now - start_s
        return math.inf

    network.run_until(TAKEOVER_WARM_UP_S)
    if wait_for(dead) == math.inf:
        raise UserError(f"node {source} never reached {client}")
    for _ in range(STEADY_PACKETS):
        wait_for(dead)
    network.apply(NodeEvent(network.now, dead.name, "stop"))
    return {"takeover_s": wait_for(heir)}


def _others_lans(session: Session, name: str) -> dict[str, Sequence[IpNetwork]]:
    return {node.name: node.lans for node in session.scenario.nodes if node.name != name}


def _bytes(most: float) -> Figure:
    return Figure("bytes_per_node_s", "bytes a node a second", (Target("≤", most),))


_REACHED = Figure("reached_percent", "LANs reached afterwards (%)", (Target("≥", 100),))
_START = Figure("start_s", "start-up (s)")
_RESIDENT = Figure("resident_mb", "resident memory, largest (MB)", (), 1, max)
_GAPS = (
    Figure("gap_s", "gap, median of 3 (s)", (Target("≤", 1),), 2),
    Figure("worst_gap_s", "gap, worst (s)", (Target("≤", 1),), 2, max),
)
_trial = partial(Trial, nodes=25, about_s=140, entrants=(SUBJECT, *PEERS))
TRIALS = (
    _trial(
        f"prefixes-{FEW}",
        "a clean grid of 25 with 1,000 LANs and no traffic",
        partial(idle, FEW),
        (_bytes(90), replace(_RESIDENT, targets=(Target("≤", 40),)), _START, _REACHED),
    ),
    _trial(
        f"prefixes-{MANY}",
        "the same with 10,000 LANs",
        idle_with_many,
        (
            *(_bytes(90), _RESIDENT, _START, _REACHED),
            Figure("memory_growth", "memory over that with 1,000", (Target("≤", MANY / FEW),)),
            Figure("start_growth", "start-up over that with 1,000", (Target("≤", MANY / FEW),)),
        ),
        about_s=200,
        alone=True,
    ),
    _trial(
        "lan-first-packet",
        "the first packets from LAN to LAN over 8 clean hops",
        first_packet,
        costs.FIRST_PACKET_FIGURES,
        nodes=30,
        about_s=60,
        alone=True,
    ),
    _trial(
        "lan-change",
        "a LAN is added and withdrawn, among 1,000",
        change,
        (
            Figure("added_s", "added: known 8 hops away (s)", (Target("≤", 3),), 1, max),
            Figure("withdrawn_s", "withdrawn: gone 8 hops away (s)", (Target("≤", 3),), 1, max),
        ),
        about_s=100,
    ),
    _trial(
        "lan-join",
        "a node gets its first link to a mesh of 1,000 LANs",
        join,
        (
            Figure("first_s", "reaches the first LAN (s)"),
            Figure("all_s", "reaches all (s)", (Target("≤", 5),), 1, max),
        ),
        about_s=80,
    ),
    _trial("lan-repair-4", "a silent cut under a flow from LAN to LAN", partial(repair, 4), _GAPS),
    _trial("lan-repair-6", "the same with IPv6", partial(repair, 6), _GAPS),
    _trial(
        "lans-1000",
        "1,000 nodes with a LAN each and no traffic",
        partial(idle_simulated, 40, 25),
        (_bytes(100), _REACHED),
        nodes=1000,
        media=(SIM,),
    ),
    _trial(
        "lan-takeover",
        "among 500 owners one dies, and another's prefix covers its LAN",
        partial(takeover, 25, 20),
        (Figure("takeover_s", "until packets reach the other (s)", (Target("≤", 30),), 0, max),),
        nodes=500,
        media=(SIM,),
    ),
)
