"""ETT: capacities, load, and the choice of paths."""

import pytest

from etxd.protocol.link.stations import StationReport
from etxd.protocol.metric.ett.capacity import HEADER_BYTES, TRAIN_LENGTH, Capacity
from etxd.protocol.wire.bandwidth import Train
from etxlab.media.sim.network import Network
from etxlab.options import RunOptions
from tests.protocol.ett.mesh import MBIT, Mesh, paths_of, scenario


def test_a_link_costs_the_time_that_a_full_packet_takes():
    mesh = Mesh({"AB": 6})
    mesh.wait(10)
    assert mesh.link("AB").cost == pytest.approx(1500 * 8 / 6000)


def test_loss_multiplies_the_cost():
    mesh = Mesh({"AB": 6})
    mesh.set_loss("A", "B", (0.3, 0.3))
    mesh.wait(60)
    link = mesh.link("AB")
    assert link.etx > 1.4
    assert link.cost == pytest.approx(2 * link.etx, rel=0.001)


@pytest.mark.parametrize("mbit", [1, 2.5, 7, 20])
def test_packet_trains_find_the_capacity(mbit):
    mesh = Mesh({"AB": mbit}, configured=False)
    assert mesh.bandwidth("AB").capacity_bps == pytest.approx(mbit * MBIT, rel=0.01)


def estimate(arrivals):
    capacity = Capacity()
    for position, at_s in arrivals.items():
        capacity.record_train(Train(train_id=1, position=position, size=1250 - HEADER_BYTES), at_s)
    return capacity.measured_bps


def test_a_train_is_not_misled_by_a_token_bucket_a_loss_or_a_pause():
    steady = {position: 0.001 * max(position - 1, 0) for position in range(TRAIN_LENGTH)}
    lossy = {position: at_s for position, at_s in steady.items() if position not in (3, 7)}
    paused = {position: at_s + 0.05 * (position > 4) for position, at_s in steady.items()}
    assert [estimate(each) for each in (steady, lossy, paused)] == pytest.approx([10 * MBIT] * 3)
    assert estimate({0: 0, 1: 0, 2: 0.001}) is None


def test_a_link_has_the_lesser_of_its_ends_figures():
    own = {"A": {"capacity": "3mbit"}, "C": {"capacity": "30mbit"}}
    mesh = Mesh({"AB": 10, "BC": 10}, configured=False, own=own)
    found = [mesh.bandwidth(pair).capacity_bps for pair in ("AB", "BA", "BC", "CB")]
    assert found == pytest.approx([3 * MBIT, 3 * MBIT, 10 * MBIT, 10 * MBIT], rel=0.01)


def test_a_neighbours_setting_comes_before_the_nodes_and_both_before_the_radio():
    own = {"A": {"capacity": "8mbit", "neighbor": {"10.0.0.2": {"capacity": "9mbit"}}}}
    mesh = Mesh({"AB": 50, "AC": 50, "BC": 50}, configured=False, own=own)
    for pair in ("AB", "AC", "BC"):
        report = StationReport(bit_rate_bps=6 * MBIT)
        mesh.nodes[pair[0]].router.note_station(mesh.now, mesh.link(pair).link, report)
    mesh.wait(3)
    found = [mesh.bandwidth(pair).capacity_bps for pair in ("AB", "AC", "CB")]
    assert found == [9 * MBIT, 8 * MBIT, 3.6 * MBIT]


def test_configured_links_carry_no_trains():
    assert "TRAIN" not in Mesh().control()


@pytest.mark.parametrize("seed", range(3))
def test_three_fast_hops_beat_one_slow_one(seed):
    mesh = Mesh({"AD": 1, "AB": 10, "BC": 10, "CD": 10}, seed, configured=False)
    mesh.send("AD")
    mesh.wait(1)
    assert (mesh.way("AD"), mesh.way("DA")) == ("ABCD", "DCBA")


def test_load_lowers_the_residual_bandwidth_alike_at_both_ends():
    mesh = Mesh({"AB": 2})
    mesh.send("AB", 1)
    mesh.wait(15)
    assert mesh.bandwidth("AB") == mesh.bandwidth("BA")
    assert mesh.bandwidth("AB").residual_bps == pytest.approx(1 * MBIT, rel=0.1)


def test_full_links_are_dear_but_carry_a_route():
    line = dict.fromkeys(("AB", "BC", "CD", "DE"), 0.2)
    mesh = Mesh(line | {"XA": 5, "EY": 5})
    mesh.send("AE", 0.19)
    mesh.wait(20)
    mesh.send("XY", 0.001, size=50)
    mesh.wait(5)
    assert mesh.way("XY") == "XABCDEY"
    assert 0 < mesh.bandwidth("BC").residual_bps < 0.02 * MBIT


SLOW = {"S2": 1.4, "24": 1.4, "4D": 1.4, "S1": 1, "13": 1.2, "3D": 1}


@pytest.mark.parametrize(("protocol", "mbit"), [("udp", 1.2), ("tcp", None)])
def test_a_flow_does_not_flee_from_its_own_load(protocol, mbit):
    mesh = Mesh(SLOW)
    traffic = mesh.send("SD", mbit, protocol=protocol)
    mesh.wait(60)
    assert paths_of(traffic, since_s=6) == []
    assert mesh.way("SD") == "S24D"


@pytest.mark.parametrize("seed", range(6))
def test_two_flows_take_a_path_each_and_stay(seed):
    mesh = Mesh(SLOW | {"DX": 20, "DY": 20}, seed)
    flows = [mesh.send("SX", 0.8), mesh.send("SY", 0.8)]
    mesh.wait(80)
    assert {mesh.way("SX")[:4], mesh.way("SY")[:4]} == {"S24D", "S13D"}
    # They start at 5 s, and the third renewal is due by 26 s.
    assert [paths_of(each, since_s=26) for each in flows] == [[], []]


@pytest.mark.parametrize("other", ["24", "42"])
def test_a_flow_leaves_a_link_that_another_fills(other):
    mesh = Mesh({"S1": 1, "13": 1.2, "3D": 1, "S2": 1.4, "24": 1.4, "4D": 1.4})
    mesh.send("SD")
    mesh.wait(5)
    assert mesh.way("SD") == "S24D"
    mesh.send(other, 1.2)
    mesh.wait(25)
    assert mesh.way("SD") == "S13D"


@pytest.mark.parametrize("theirs", ["etx", "hops"])
def test_a_neighbour_with_another_metric_is_named_and_not_used(theirs):
    mesh = Mesh({"AB": 5}, own={"B": {"metric": theirs}})
    mesh.send("AB")
    mesh.wait(20)
    heard = [(s.node, s.event.theirs) for s in mesh.events if s.event.kind == "other_metric_heard"]
    assert sorted(heard) == [("A", theirs), ("B", "ett")]
    assert mesh.way("AB") == ""


def test_other_metrics_send_nothing_of_this():
    network = Network(scenario({"AB": 5}, settings={"metric": "etx"}), RunOptions())
    network.run_until(70)
    assert list(network.control()) == ["LPP"]


def test_a_search_for_a_relay_moves_no_route_through_it():
    mesh = Mesh()
    traffic = mesh.send("2D")
    mesh.wait(5)
    mesh.send("D4")
    mesh.wait(15)
    assert paths_of(traffic) == ["", "24D"]
