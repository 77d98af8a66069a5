"""The ground truth, and the figures that are worked out from a medium's samples."""

import itertools
import math
import random
from dataclasses import replace

import pytest

from etxlab.csvfile import write_csv
from etxlab.measure import FlowSamples, build_result, unmodelled
from etxlab.options import RunOptions
from etxlab.result import Overhead, PathSample
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.model import Flow, Link, LinkEvent, Movement, Node, Radio, Scenario
from etxlab.scenarios.movement import Mover
from etxlab.scenarios.world import World, timeline

SHORT, CLEAN = tuple("SACD"), tuple("SABCD")


def flow_result(samples, events=()):
    scenario = replace(load_scenario("paper-fig1"), flows=(Flow("S", "D", 10, 30),), events=events)
    control = {"LPP": Overhead(2, 100), "RREQ": Overhead(1, 70)}
    result = build_result(scenario, RunOptions(), "test", [samples], control)
    assert (result.control_packets, result.control_bytes) == (3, 170)
    return result.flows[0]


def test_time_on_the_best_path():
    paths = [(12, SHORT), (13, SHORT), (15, CLEAN), (35, ())]
    flow = flow_result(FlowSamples(paths=list(itertools.starmap(PathSample, paths))))
    assert (flow.path, flow.path_etx, flow.best_etx, flow.path_changes) == (CLEAN, 4, 4, 1)
    assert (flow.route_share, flow.best_path_share) == (18 / 20, 15 / 20)
    assert flow.stretch == pytest.approx((3 * 6 / 4 + 15) / 18, abs=1e-4)


def test_a_route_over_a_cut_link_is_no_route():
    paths = [PathSample(0, CLEAN), PathSample(22, SHORT)]
    flow = flow_result(FlowSamples(paths=paths), (LinkEvent(20, "B", "C", (1, 0)),))
    assert (flow.route_share, flow.best_path_share, flow.best_path) == (0.9, 0.9, SHORT)


def test_delivery_delay_and_gaps():
    flow = flow_result(FlowSamples(4, [(10, 10.5), (20, 20.1), (29, 29.3)]))
    assert (flow.delivery, flow.mean_delay_ms, flow.first_delivery_s) == (0.75, 300, 0.5)
    assert flow.longest_gap_s == 9.6
    assert flow.throughput_bps == 3 * 512 * 8 / 20


def test_a_flow_that_never_recovers_has_a_gap_to_its_end():
    assert flow_result(FlowSamples(9, [(10, 10.5), (11, 11.5)])).longest_gap_s == 18.5


def test_a_medium_says_what_it_ignores():
    scenario = Scenario("", 1, (Node("a"), Node("b")), (Link("a", "b", delay_s=1, rate_bps=9),))
    assert unmodelled(scenario, "x", ["rate"]) == ["the x medium ignores this scenario's `delay`"]


def test_a_name_is_not_a_formula(tmp_path):
    write_csv(tmp_path / "x.csv", ["name", "n"], [["=1+1", -1]])
    assert (tmp_path / "x.csv").read_text().splitlines()[1] == "'=1+1,-1"


@pytest.mark.parametrize("model", ["waypoint", "bounce"])
def test_a_mover_keeps_its_speed_and_stays_in_the_area(model):
    mover = Mover(Movement(model, (10, 10)), (200, 100), random.Random(1))
    track = list(itertools.accumulate([0.1] * 5000, mover.advance, initial=(50, 50)))
    steps = [math.dist(a, b) for a, b in itertools.pairwise(track)]
    assert all(0 <= x <= 200 and 0 <= y <= 100 for x, y in track)
    assert max(steps) == pytest.approx(1)
    assert sum(steps) > 0.98 * 5000


def test_the_timeline_gives_the_links_that_distance_would():
    rng = random.Random(2)
    nodes = [
        Node(str(i), (rng.uniform(0, 900), rng.uniform(0, 900)), Movement(speed_mps=(5, 30)))
        for i in range(15)
    ]
    scenario = Scenario("", 10, tuple(nodes), radio=Radio(), area_m=(900, 900))
    replayed, moved = World(scenario), World(scenario)
    for event in timeline(scenario):
        replayed.apply(event)
    for _ in range(40):
        moved.step_movers()
    assert moved.positions != replayed.positions
    for (a, here), (b, there) in itertools.combinations(moved.positions.items(), 2):
        delivery = 1 - Radio().loss(math.dist(here, there))
        assert 1 / replayed.link_etx(a, b) == pytest.approx(delivery**2)
