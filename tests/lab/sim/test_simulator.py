"""The real core on the simulated medium."""

import random
from dataclasses import replace

import pytest

from etxd.errors import UserError
from etxd.linux.holding.held import PACKETS_PER_DESTINATION
from etxd.protocol.events import RouteChanged
from etxlab.media import run_on
from etxlab.media.sim.frames import CoreEvent, Datagram, PacketDelivered, Transmission
from etxlab.media.sim.network import Network
from etxlab.options import RunOptions
from etxlab.scenarios import generate
from etxlab.scenarios.load import load_scenario, scenario_from_text
from etxlab.scenarios.model import (
    Channel,
    Flow,
    Link,
    Movement,
    Node,
    NodeEvent,
    Radio,
    Scenario,
)


def simulate(scenario, **options):
    result = run_on("sim", scenario, RunOptions(**options))
    assert result.valid and result.loops == 0, result.warnings
    return result


def warm(scenario):
    network = Network(scenario, RunOptions())
    network.run_until(10)
    return network


def test_the_papers_grid_ends_on_the_clean_path():
    result = simulate(load_scenario("paper-grid"))
    flow = result.flows[0]
    assert "-".join(flow.path) == "24-19-14-9-4-3-2-1-0"
    assert flow.delivery >= 0.98 and flow.best_path_share >= 0.95
    assert 20 < flow.mean_delay_ms < 30  # eight hops of 3 ms, as on ns-3's 802.11b
    assert result.control_by_type["LPP"].packets == pytest.approx(25 * (40 + 60 / 2), rel=0.1)


def test_hop_count_takes_the_lossy_short_cut_and_etx_does_not():
    def flows(metric):
        scenario = load_scenario("paper-fig1")
        return [simulate(scenario, metric=metric, seed=seed).flows[0] for seed in range(8)]

    assert tuple("SACD") in {each.path for flow in flows("hops") for each in flow.path_history}
    assert {flow.path for flow in flows("etx")} == {tuple("SABCD")}


@pytest.mark.parametrize("model", ["waypoint", "bounce"])
def test_flows_follow_nodes_that_move(model):
    rng, moving, flows = random.Random(1), Movement(model, (5, 15)), []
    for _ in range(3):  # in one field alone, a flow's ends may drift out of all reach
        places = [(rng.uniform(0, 600), rng.uniform(0, 300)) for _ in range(12)]
        nodes = tuple(Node(str(i), place, moving) for i, place in enumerate(places))
        scenario = Scenario("moving", 60, nodes, radio=Radio(), area_m=(600, 300))
        flows += simulate(generate.random_flows(scenario, 2, packets_per_s=4)).flows
    assert sum(flow.delivery for flow in flows) / len(flows) > 0.75
    assert sum(flow.path_changes for flow in flows) > 6


@pytest.mark.parametrize("keep_state", [True, False])
def test_a_relay_that_restarts_forgets_its_routes_and_recovers(keep_state):
    line = load_scenario("line-4")
    nodes = tuple(replace(node, sequence=50_000) for node in line.nodes)
    network = Network(replace(line, nodes=nodes), RunOptions())
    network.run_until(20)
    assert network.path("3", "0") == tuple("3210")
    network.apply(NodeEvent(20, "1", "restart", keep_state))
    assert network.path("3", "0") == ()
    assert (50_000 <= network.nodes["1"].router.sequence < 200_000) == keep_state
    network.run_until(30)
    assert network.path("3", "0") == tuple("3210")


def test_a_flow_to_an_outside_address_moves_to_the_other_gateway():
    scenario = scenario_from_text(
        """
        nodes = [
          { name = "near", settings = { announce = "192.168.0.0/16" } },
          { name = "far", settings = { announce = "192.168.0.0/16" } },
        ]
        links = [{ between = ["near", "S"] }, { between = ["S", "A"] }, { between = ["A", "far"] }]
        flows = [{ source = "S", destination = "192.168.3.4", start = 15 }]
        events = [{ at = 30, node = "near", action = "stop" }]
        """,
        "gateways.toml",
    )
    flow = simulate(scenario).flows[0]
    assert ("S", "near") in [sample.path for sample in flow.path_history]
    assert flow.path == ("S", "A", "far")
    assert flow.longest_gap_s < 10


def test_tcp_crosses_the_mesh():
    flow = Flow("2", "0", 5, rate_bps=None, size=1448, protocol="tcp")
    result = simulate(replace(generate.line(3), duration_s=12, flows=(flow,)))
    assert 0.8e6 < result.flows[0].throughput_bps < 2e6


def test_held_packets_are_bounded_and_leave_in_order():
    network, seen = warm(replace(generate.line(4), channel=Channel(queue=1000))), []
    network.observe(seen.append)
    sent = [network.send_packet("0", "3") for _ in range(PACKETS_PER_DESTINATION + 5)]
    network.run_until(13)
    assert [s.packet for s in seen if isinstance(s, PacketDelivered)] == sent[
        :PACKETS_PER_DESTINATION
    ]
    assert network.drops == {"queue full": 5}


def test_stepping_shows_each_frame_and_each_decision():
    network, seen = warm(generate.line(3)), []
    network.observe(seen.append)
    network.send_packet("0", "2")
    while not any(isinstance(each, PacketDelivered) for each in seen):
        assert network.now < 12
        network.step()
    frames = [
        (s.frame.payload, s.frame.sender, s.heard_by) for s in seen if type(s) is Transmission
    ]
    story = [(p.kind if isinstance(p, Datagram) else "data", *rest) for p, *rest in frames]
    assert [step for step in story if step[0] in ("RREQ", "RREP", "data")] == [
        ("RREQ", "0", ("1",)),
        ("RREQ", "1", ("0", "2")),
        ("RREP", "2", ("1",)),
        ("RREP", "1", ("0",)),
        ("data", "0", ("1",)),
        ("data", "1", ("2",)),
    ]
    assert any(isinstance(s, CoreEvent) and isinstance(s.event, RouteChanged) for s in seen)


def test_watching_does_not_change_a_run(tmp_path):
    scenario = load_scenario("paper-fig1")
    assert simulate(scenario) == simulate(scenario, out=tmp_path)


def test_nodes_can_be_added_moved_and_removed_while_traffic_runs():
    nodes = (Node("a", (0, 0)), Node("b", (140, 0)), Node("c", (280, 0)))
    network = warm(Scenario("live", 60, nodes, radio=Radio()))
    traffic = network.start_flow(Flow("a", "c", network.now, rate_bps=200_000))
    network.run_until(12)
    assert network.path("a", "c") == ("a", "b", "c")
    network.add_node(Node("d", (140, 900)))
    with pytest.raises(UserError, match="already"):
        network.add_node(Node("d"))
    network.move("d", (140, 30))
    network.remove_node("b")
    network.run_until(30)
    assert network.path("a", "c") == ("a", "d", "c")
    assert traffic.samples.arrivals[-1][1] > 29.9
    network.remove_node("a")
    sent = traffic.samples.sent
    network.run_until(35)
    assert traffic.samples.sent == sent


def test_a_reserved_flow_keeps_the_best_path_and_moves_tcp_aside():
    scenario = scenario_from_text(
        """
        duration = 24
        channel = { queue = 10 }
        links = [
          { between = ["S", "A"], rate = "1400kbit" },
          { between = ["A", "D"], rate = "1400kbit" },
          { between = ["S", "B"], rate = "1mbit" },
          { between = ["B", "D"], rate = "1mbit" },
        ]
        flows = [
          { source = "S", destination = "D", start = 12, rate = "900kbit", reserve = {} },
          { source = "S", destination = "D", start = 16, protocol = "tcp" },
        ]
        """,
        "reserved.toml",
    )
    result = simulate(scenario, metric="ett")
    stream, download = result.flows
    assert (stream.path, download.path) == (tuple("SAD"), tuple("SBD"))
    assert stream.delivery > 0.99 and download.throughput_bps > 700_000
    assert [view["state"] for view in result.details["reservations"]] == ["confirmed"]
    assert "needs --metric ett" in simulate(scenario, metric="etx").warnings[0]


def test_an_interface_that_returns_during_an_upgrade_is_found_by_the_next_daemon():
    steps = ((5.0, "unplug"), (6.0, "upgrade"), (6.3, "plug"))
    events = tuple(NodeEvent(at_s, "B", action) for at_s, action in steps)
    nodes, flows = (Node("A"), Node("B")), (Flow("A", "B", 12),)
    scenario = Scenario("upgrade", 20, nodes, (Link("A", "B"),), flows, events)
    assert simulate(scenario).flows[0].delivery == 1
