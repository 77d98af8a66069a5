"""The trials of multicast. The baseline is classic flooding (RFC 6621), on the same data path."""

import math
import random
from dataclasses import replace
from functools import partial

from etxlab.bench import fields
from etxlab.bench.healing import longest_gap_s
from etxlab.bench.networks import uneven_grid
from etxlab.bench.trial import (
    FLOODING,
    NS3,
    SIM,
    SUBJECT,
    VETH,
    Figure,
    Heat,
    Target,
    Trial,
    Values,
    stream,
)
from etxlab.bench.workload import LIKE_VETH, Question, Tally, Workload
from etxlab.scenarios.generate import grid, line
from etxlab.scenarios.model import FIRST_FLOW_PORT, Channel, Flow, Link, LinkEvent, Member, Scenario
from etxlab.scenarios.world import CUT

GROUP = "239.2.3.1"
WARM_UP_S, SPAN_S, IDLE_S = 30.0, 30.0, 120.0
RADIO_PACKETS_PER_S = 10  # flooding can carry this much
REPORT_BYTES = 300  # an ATAK position report
VIDEO_BPS, VIDEO_BYTES = 10_000_000, 1316
#: 802.11b sends everything at 2 Mbit/s. 802.11g broadcasts at 6, and has this rate for unicast.
CHANNELS, LINK_BPS = {"b": fields.ONE_RATE, "g": fields.FIXED_RATES}, {"802.11g": 24_000_000}
IDLE_GROUPS = (GROUP, "224.0.0.251", "239.255.0.1")


def _to_group(source: str, members: list[str], start_s: float) -> Flow:
    return replace(stream(source, GROUP, start_s), members=tuple(map(Member, members)))


def _carry(heat: Heat, network: Scenario, *flows: Flow, span_s: float = SPAN_S) -> Tally:
    numbered = tuple(replace(flow, port=FIRST_FLOW_PORT + n) for n, flow in enumerate(flows))
    scenario = replace(
        network, flows=numbered, duration_s=flows[0].start_s + heat.span_s(span_s) + 1
    )
    return heat.carry(Workload(scenario, cores=fields.CORES_TAKEN[network.channel.standard]))


def _figures(tally: Tally) -> Values:
    from_s, to_s = tally.workload.counted_s
    return {
        "delivered_percent": tally.delivered_percent,
        "copies": sum(flow.copies for flow in tally.flows),
        "airtime_percent": 100 * tally.airtime_s / (to_s - from_s),
        **tally.costs(),
    }


def _drawn(network: Scenario, heat: Heat, members: int) -> Flow:
    source, *others = random.Random(heat.seed).sample(list(network.addresses), 1 + members)
    return _to_group(source, others, heat.warm_up(WARM_UP_S))


def clean(members: int, heat: Heat) -> Values:
    network = replace(grid(5, 5), channel=LIKE_VETH)
    return _figures(_carry(heat, network, _drawn(network, heat, members)))


def _lossy_grid(channel: Channel, heat: Heat) -> Scenario:
    network = uneven_grid(5, 0.1, 0.3, random.Random(heat.seed))
    links = tuple(replace(link, rate_bps=LINK_BPS.get(channel.standard)) for link in network.links)
    return replace(network, links=links, channel=channel)


def lossy(channel: Channel, heat: Heat) -> Values:
    flow = _drawn(network := _lossy_grid(channel, heat), heat, 5)
    return _figures(
        _carry(heat, network, replace(flow, rate_bps=RADIO_PACKETS_PER_S * flow.size * 8))
    )


def positions(channel: Channel, heat: Heat) -> Values:
    network = _lossy_grid(channel, heat)
    rng, start_s = random.Random(heat.seed), heat.warm_up(WARM_UP_S)
    flows = [
        _to_group(
            name, [other for other in network.addresses if other != name], start_s + rng.random()
        )
        for name in network.addresses
    ]
    reports = (replace(flow, size=REPORT_BYTES, rate_bps=8 * REPORT_BYTES) for flow in flows)
    return _figures(_carry(heat, network, *reports))


def join(heat: Heat) -> Values:
    """The group has no other member, so nothing is in place."""
    network, start_s = replace(line(9), channel=LIKE_VETH), heat.warm_up(WARM_UP_S)
    source, *_, last = network.addresses
    member = Member(last, start_s + 1 + random.Random(heat.seed).random())
    flow = replace(_to_group(source, [], start_s), members=(member,))
    (samples,) = _carry(heat, network, flow, span_s=SPAN_S).flows
    return {
        "first_s": min((at_s for _, at_s in samples.arrivals), default=math.inf) - member.join_s
    }


def cut(heat: Heat) -> Values:
    """A ring of seven, so that the tree takes the three hops and the way round has four."""
    network, start_s = replace(line(7), channel=LIKE_VETH), heat.warm_up(WARM_UP_S)
    names, rng = list(network.addresses), random.Random(heat.seed)
    hop, cut_s = rng.randrange(3), start_s + heat.span_s(SPAN_S) / 2 + rng.random()
    network = replace(
        network,
        links=(*network.links, Link(names[-1], names[0])),
        events=(LinkEvent(cut_s, names[hop], names[hop + 1], CUT),),
    )
    # The first to join leads. So packets go down the tree in one flow, and up it in the other.
    down = replace(_to_group(names[0], [], start_s), members=(Member(names[3], start_s - 2),))
    tally = _carry(heat, network, down, _to_group(names[3], names[:1], start_s))
    stop_s = tally.workload.scenario.flow_stop_s(down)
    return {
        "gap_s": max(longest_gap_s(each, cut_s, stop_s) for each in tally.flows),
        **_figures(tally),
    }


def video(heat: Heat) -> Values:
    network, start_s, span_s = line(5), heat.warm_up(WARM_UP_S), heat.span_s(SPAN_S)
    source, *_, last = network.addresses
    flow = replace(_to_group(source, [last], start_s), rate_bps=VIDEO_BPS, size=VIDEO_BYTES)
    with heat.play(replace(network, flows=(flow,), duration_s=start_s + span_s + 1)) as session:
        spent = []
        for at_s in (start_s, start_s + span_s + 1):
            session.advance(at_s)
            spent.append(
                [u.cpu_s if (u := d.usage()) else math.inf for d in session.daemons.values()]
            )
        samples = session.flows[0].samples
    cpu_s = max(after - before for before, after in zip(*spent, strict=True))
    return {"lost": samples.sent - len(samples.arrivals), "cpu_percent": 100 * cpu_s / (span_s + 1)}


def idle(heat: Heat) -> Values:
    """Every node is a member of one group, and three nodes of each of two others."""
    network, start_s = replace(grid(5, 5), channel=LIKE_VETH, flows=()), heat.warm_up(WARM_UP_S)
    names, end_s = list(network.addresses), start_s + heat.span_s(IDLE_S)
    rng = random.Random(heat.seed)
    flows = [
        replace(_to_group(names[0], members, end_s), destination=group, port=FIRST_FLOW_PORT + n)
        for n, (group, members) in enumerate(
            zip(
                IDLE_GROUPS,
                (names[1:], rng.sample(names[1:], 3), rng.sample(names[1:], 3)),
                strict=True,
            )
        )
    ]
    costs = []
    for each in (tuple(flows), ()):
        scenario = replace(network, flows=each, duration_s=end_s + 1)
        workload = Workload(scenario, [Question(end_s, *names[:2])], idle_s=(start_s, end_s))
        costs.append(heat.carry(workload).costs()["bytes_per_node_s"])
    return {"more_bytes_per_node_s": costs[0] - costs[1]}


def _delivered(*targets: Target) -> Figure:
    return Figure("delivered_percent", "delivered (%)", targets, 2)


def _airtime(share: float) -> Figure:
    return Figure("airtime_percent", "airtime, all nodes (%)", (Target("≤", share, (FLOODING,)),))


_COPIES = Figure("copies", "copies", (Target("≤", 0),), 0, max)
_trial = partial(Trial, about_s=75, media=(VETH, SIM), entrants=(SUBJECT, FLOODING))

TRIALS = (
    *(
        _trial(
            f"group-{name}",
            f"50 packets a second to {members} members on a clean 5×5 grid",
            partial(clean, members),
            (_delivered(Target("≥", 99.9)), _COPIES),
            nodes=25,
        )
        for name, members in (("few", 3), ("all", 24))
    ),
    *(
        _trial(
            f"group-lossy-{letter}",
            f"10 packets a second to 5 of 25 nodes, on 802.11{letter} links that lose 10 to 30%",
            partial(lossy, channel),
            (_delivered(Target("≥", 98)), _airtime(0.5), _COPIES),
            nodes=25,
            media=(NS3, SIM),
        )
        for letter, channel in CHANNELS.items()
    ),
    *(
        _trial(
            f"group-reports-{letter}",
            "on those links, every node sends a position report each second to all",
            partial(positions, channel),
            (_delivered(Target("≥", 1, (FLOODING,))), _airtime(1), _COPIES),
            nodes=25,
            media=(NS3, SIM),
        )
        for letter, channel in CHANNELS.items()
    ),
    _trial(
        "group-join",
        "a member joins, 8 hops from the sender",
        join,
        (Figure("first_s", "its first packet (s)", (Target("≤", 2),), 2, max),),
        nodes=9,
    ),
    _trial(
        "group-cut",
        "a link of the tree goes silent; three times",
        cut,
        (Figure("gap_s", "longest gap (s)", (Target("≤", 1.5),), 2, max), _COPIES),
        nodes=7,
        runs=3,
    ),
    _trial(
        "group-video",
        "10 Mbit/s to a member four hops away",
        video,
        (
            Figure("lost", "packets lost", (Target("≤", 0),), 0, max),
            Figure("cpu_percent", "busiest daemon (% of a core)", (Target("<", 1),), 2),
        ),
        nodes=5,
        media=(VETH,),
    ),
    _trial(
        "group-idle",
        "three groups have members on a 5×5 grid, and nobody sends",
        idle,
        (Figure("more_bytes_per_node_s", "more bytes a node a second", (Target("≤", 10),)),),
        nodes=25,
        about_s=320,
    ),
)
