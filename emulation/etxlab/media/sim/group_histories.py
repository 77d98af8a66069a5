"""The random histories with multicast: joins, leaves, partitions and merges, and their verdicts.

No member gets a packet twice. Once the faults end, each sender's packets reach every member that
it has a path to, by links that form a tree.
"""

import math
import random
from collections.abc import Iterator
from dataclasses import replace

from etxd.protocol.addresses import Address
from etxlab.media.sim.histories import random_history
from etxlab.media.sim.network import Network
from etxlab.scenarios.model import FIRST_FLOW_PORT, Flow, LinkEvent, Member, NodeEvent, Scenario

GROUPS = ("239.2.3.1", "224.0.0.251")
#: A node remembers a packet for three seconds, so a channel that holds one for longer makes copies.
MOST_REORDER_S = 0.5


def group_history(seed: int, *, long: bool = False) -> Scenario:
    """The history of that seed, in etxd's own behaviour, with more drawn from a stream apart."""
    base, rng = random_history(seed, long=long), random.Random(f"groups {seed} {long}")
    settings = {key: value for key, value in base.settings.items() if key != "behaviour"}
    settings["metric"] = str(settings["metric"]).replace("hops", "etx")
    flows = [
        _flow(rng, base, FIRST_FLOW_PORT + len(base.flows) + n) for n in range(rng.randint(1, 3))
    ]
    events = [*base.events, *(_partition(rng, base) if rng.random() < 0.6 else ())]
    return replace(
        base,
        settings=settings,
        flows=(*base.flows, *flows),
        events=tuple(sorted(events, key=lambda event: event.at_s)),
        channel=replace(base.channel, reorder_s=min(base.channel.reorder_s, MOST_REORDER_S)),
    )


def _flow(rng: random.Random, base: Scenario, port: int) -> Flow:
    source, *others = rng.sample(list(base.addresses), rng.randint(2, len(base.nodes)))
    members = []
    for name in others:
        join_s, leave_s = sorted(round(rng.uniform(0, base.duration_s - 1), 2) for _ in range(2))
        stays_s = rng.choice((leave_s + 0.5, math.inf, math.inf))
        members.append(Member(name, rng.choice((0, join_s)), stays_s))
    start_s, rate_bps = round(rng.uniform(0, base.duration_s / 2), 2), rng.choice((100, 1000, 9000))
    group = rng.choice(GROUPS)
    return Flow(source, group, start_s, None, rate_bps, 64, port=port, members=tuple(members))


def _partition(rng: random.Random, base: Scenario) -> Iterator[LinkEvent]:
    """Most of them end in a merge."""
    side = rng.sample(list(base.addresses), rng.randint(1, len(base.nodes) - 1))
    from_s, to_s = sorted(round(rng.uniform(1, base.duration_s - 1), 2) for _ in range(2))
    merges = rng.random() < 0.7
    for link in base.links:
        if (link.a in side) != (link.b in side):
            yield LinkEvent(from_s, link.a, link.b, (1, 1))
            yield from [LinkEvent(to_s + 0.5, link.a, link.b, link.loss)] * merges


def report_copies(network: Network) -> None:
    """A member whose daemon is upgraded is excused: for a moment its kernel has no table."""
    events = (each for each in network.scenario.events if isinstance(each, NodeEvent))
    excused = {event.node for event in events if event.action == "upgrade"}
    for traffic in network.traffic:
        members = traffic.samples.members.items()
        if copies := sum(each.copies for name, each in members if name not in excused):
            problem = f"members of {traffic.flow.destination} got {copies} packets twice"
            network.checker.report("copy", problem, traffic.destination)


def is_whole(network: Network, source: str, group: Address, connected: set[str]) -> bool:
    """Whether a packet would now come to each member among `connected`, and to no node twice."""
    reached, frontier = {source}, [(source, source)]
    while frontier:
        before, name = frontier.pop()
        entry = network.nodes[name].groups.entries.get(group)
        for other in (network.name_of(link.address) for link in (entry.links if entry else ())):
            link = network.world.near[name].get(other)
            if other != before and link and link.loss[0] < 1 and network.nodes[other].is_on:
                if other in reached:
                    return False
                reached.add(other)
                frontier.append((name, other))
    return all(name in reached for name in connected if network.nodes[name].groups.joined[group])
