"""Trials in which links break, worsen, heal and change, and one in which they only seem to."""

import itertools
import math
import random
import statistics
from dataclasses import replace

from etxd.errors import UserError
from etxlab.bench.networks import link_changes, uneven_grid
from etxlab.bench.questions import breaks_by_node
from etxlab.bench.trial import (
    OPEN_ENDED_S,
    PACKETS_PER_S,
    PEERS,
    Figure,
    Heat,
    Target,
    Trial,
    Values,
    stream,
)
from etxlab.bench.workload import middle
from etxlab.live.session import Session
from etxlab.measure import FlowSamples
from etxlab.scenarios.generate import grid, random_flows
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.model import DRAIN_S, LinkEvent, Scenario
from etxlab.scenarios.world import World

FAULTS = 3  # one after another, in the same network
SETTLE_S = 5.0  # a flow runs this long before anything happens to it
REPAIR_WINDOW_S = 25.0
DEGRADE_WINDOW_S, DEGRADE_LOSS = 40.0, 0.4
OUTAGE_S, RETURN_LIMIT_S = 30.0, 90.0
STEADY_S, STEADY_LOSS, STEADY_FLOWS = 600.0, (0.1, 0.3), 3
CHURN_S, CHURN_INTERVAL_S, CHURN_FLOWS = 90.0, 0.5, 5


def repair(heat: Heat) -> Values:
    return repair_under(_crossed(grid(5, 5), heat), heat)


def repair_under(scenario: Scenario, heat: Heat) -> Values:
    """The links that are cut are those that the scenario's first flow uses."""
    gaps = []
    with heat.play(scenario) as session:
        session.advance(heat.warm_up_s + SETTLE_S)
        for _ in range(FAULTS):
            cut_s = _set_loss(session, _middle_link(session), 1.0)
            end_s = cut_s + heat.seconds(REPAIR_WINDOW_S)
            session.advance(end_s)
            gaps.append(longest_gap_s(session.flows[0].samples, cut_s, end_s))
    return {"gap_s": statistics.median(gaps), "worst_gap_s": max(gaps)}


def degrade(heat: Heat) -> Values:
    lost = []
    window_s = heat.seconds(DEGRADE_WINDOW_S)
    with heat.play(_crossed(grid(5, 5), heat)) as session:
        session.advance(heat.warm_up_s + SETTLE_S)
        samples = session.flows[0].samples
        for _ in range(FAULTS):
            link = _middle_link(session)
            from_s = _set_loss(session, link, DEGRADE_LOSS)
            session.advance(from_s + window_s + DRAIN_S)
            arrived = sum(from_s <= sent_s < from_s + window_s for sent_s, _ in samples.arrivals)
            lost.append(max(0.0, 100 * (1 - arrived / (window_s * PACKETS_PER_S))))
            _set_loss(session, link, 0.0)
    return {"lost_percent": statistics.median(lost), "worst_lost_percent": max(lost)}


def heal(heat: Heat) -> Values:
    scenario = _crossed(load_scenario("paper-grid"), heat)
    clean = World(scenario).best_path("24", ["0"])
    with heat.play(scenario) as session:
        session.advance(heat.warm_up_s + SETTLE_S)
        cut_s = _set_loss(session, middle(clean), 1.0)
        session.advance(cut_s + heat.seconds(OUTAGE_S))
        session.advance_until(lambda: session.path() != clean, cut_s + RETURN_LIMIT_S)
        healed_s = _set_loss(session, middle(clean), 0.0)
        limit_s = healed_s + heat.seconds(RETURN_LIMIT_S)
        returned = session.advance_until(lambda: session.path() == clean, limit_s)
        return {"return_s": session.clock.now_s - healed_s if returned else math.inf}


def steady(heat: Heat) -> Values:
    span_s = heat.span_s(STEADY_S)
    field = uneven_grid(4, *STEADY_LOSS, random.Random(f"steady {heat.seed}"))
    with heat.play(_loaded(field, heat, STEADY_FLOWS, span_s)) as session:
        session.advance(heat.warm_up_s)
        breaks_before = declared_breaks(session) if heat.contender.is_etxd else 0
        session.advance(math.inf)
        flows = session.result("veth").flows
        histories = [itertools.pairwise(flow.path_history) for flow in flows]
        values = {
            "changes_per_minute": max(flow.path_changes for flow in flows) / (span_s / 60),
            "routes_lost": sum(not after.path for pairs in histories for _, after in pairs),
        }
        if heat.contender.is_etxd:
            values["false_breaks"] = declared_breaks(session) - breaks_before
    return values


def churn(heat: Heat) -> Values:
    scenario = _loaded(grid(5, 5), heat, CHURN_FLOWS, heat.span_s(CHURN_S))
    events = link_changes(scenario, heat.warm_up_s, CHURN_INTERVAL_S, heat.seed)
    with heat.play(replace(scenario, events=tuple(events))) as session:
        session.advance(math.inf)
        samples = [flow.samples for flow in session.flows]
        delivered = sum(len(s.arrivals) for s in samples) / sum(s.sent for s in samples)
        return {
            "delivered_percent": 100 * delivered,
            "loops_seen": len(session.loops),
            "expired_packets": session.counts().expired_packets,
        }


def longest_gap_s(samples: FlowSamples, from_s: float, to_s: float) -> float:
    """From the last arrival before a fault. A flow that never came back has an endless gap."""
    arrived = sorted(at_s for _, at_s in samples.arrivals if at_s <= to_s)
    before = [at_s for at_s in arrived if at_s <= from_s]
    times = [before[-1] if before else from_s, *arrived[len(before) :]]
    longest_s = max((b - a for a, b in itertools.pairwise(times)), default=0.0)
    return math.inf if to_s - times[-1] > max(longest_s, DRAIN_S) else longest_s


def _crossed(square: Scenario, heat: Heat) -> Scenario:
    return replace(square, duration_s=OPEN_ENDED_S, flows=(stream("24", "0", heat.warm_up_s),))


def _loaded(network: Scenario, heat: Heat, flows: int, span_s: float) -> Scenario:
    timed = replace(network, duration_s=heat.warm_up_s + span_s)
    return random_flows(timed, flows, heat.seed, 3, heat.warm_up_s, PACKETS_PER_S)


def _middle_link(session: Session) -> tuple[str, str]:
    """Of the path that is delivering the flow, which a slow contender is given time to find."""
    arrivals = session.flows[0].samples.arrivals
    seen, path = len(arrivals), session.path()

    def delivering() -> bool:
        nonlocal path
        path = session.path()
        return bool(path) and len(arrivals) > seen + 1

    if not session.advance_until(delivering, session.clock.now_s + RETURN_LIMIT_S):
        raise UserError(f"the flow had no working route for {RETURN_LIMIT_S:.0f} s")
    return middle(path)


def _set_loss(session: Session, link: tuple[str, str], loss: float) -> float:
    now_s = session.clock.now_s
    session.add_event(LinkEvent(now_s, *link, (loss, loss)))
    return now_s


def declared_breaks(session: Session) -> int:
    return sum(breaks_by_node(session).values())


TRIALS = (
    Trial(
        "repair",
        "the middle link of the path in use goes silent",
        repair,
        (
            Figure("gap_s", "gap, median of 3 (s)", (Target("≤", 1), Target("≤", 1 / 3, PEERS)), 2),
            Figure("worst_gap_s", "gap, worst (s)", (), 2, max),
        ),
        nodes=25,
        about_s=140,
    ),
    Trial(
        "degrade",
        "the middle link of the path in use starts to lose 40%",
        degrade,
        (
            Figure(
                "lost_percent", "lost, median of 3 (%)", (Target("≤", 3), Target("≤", 1, PEERS))
            ),
            Figure("worst_lost_percent", "lost, worst (%)", combine=max),
        ),
        nodes=25,
        about_s=190,
    ),
    Trial(
        "heal",
        "the best path breaks for 30 s, and heals",
        heal,
        (Figure("return_s", "back on the healed path (s)", (Target("≤", 30),)),),
        nodes=25,
        about_s=150,
    ),
    Trial(
        "steady",
        "ten minutes on links that steadily lose 10-30%",
        steady,
        (
            Figure("false_breaks", "links declared broken", (Target("≤", 0),), 0, sum),
            Figure("routes_lost", "times a flow had no route", (), 0, sum),
            Figure("changes_per_minute", "path changes a minute", (Target("≤", 1),)),
        ),
        nodes=16,
        about_s=660,
    ),
    Trial(
        "churn",
        "five flows while links change twice a second",
        churn,
        (
            Figure("delivered_percent", "delivered (%)", (Target(">", 1, PEERS),)),
            Figure("loops_seen", "loops seen", (Target("≤", 0),), 0, sum),
            Figure("expired_packets", "packets out of TTL", (Target("≤", 0),), 0, sum),
        ),
        nodes=25,
        about_s=150,
    ),
)
