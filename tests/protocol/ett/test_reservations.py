"""Reservations on the paper's six nodes, with exact capacities."""

import pytest

from etxd.protocol.reservations.leases import Leases
from etxd.protocol.reservations.model import MAX_OWN
from etxlab.media.sim.frames import Datagram, Transmission
from etxlab.scenarios.model import NodeEvent
from tests.lab.sim.adversary import lose_neighbour
from tests.protocol.ett.mesh import CUT, MBIT, PAPER, Mesh

FIG_3 = ["SD1", "S42", "143", "12S", "2D4", "23S", "321", "4S2", "41D", "DS3", "D24"]


def flow_of(mesh, pair="SD", port=7000):
    return mesh.demand(pair[1], 1, port).terms(mesh.address_of(pair[0])).flow


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("source", "destination", "next_hop"), FIG_3)
def test_best_effort_next_hops_match_fig_3(source, destination, next_hop, seed):
    mesh = Mesh(seed=seed)
    mesh.reserve("SD", 5, both_ways=True)
    mesh.send_packet(source, destination)
    mesh.wait(0.5)
    assert mesh.way(source + destination)[1] == next_hop


def test_fig_3_holds_with_all_routes_in_use_together():
    mesh = Mesh()
    mesh.reserve("SD", 5, both_ways=True)
    for index, case in enumerate(FIG_3):
        mesh.send(case[:2], 0.001, port=9000 + index, size=50)
    for _ in range(4):
        mesh.wait(10)
        assert [case[:2] + mesh.way(case[:2])[1] for case in FIG_3] == FIG_3


def test_the_reserved_flow_takes_the_best_path_both_ways_and_keeps_it():
    mesh = Mesh()
    answer = mesh.reserve("SD", 5, both_ways=True)
    assert (answer["state"], answer["path"]) == ("confirmed", list("S24D"))
    for _ in range(2):
        assert mesh.flow_path("S", flow_of(mesh)) == "S24D"
        assert mesh.flow_path("D", flow_of(mesh).reverse) == "D42S"
        assert [mesh.bandwidth(pair).residual_bps for pair in ("24", "42")] == [2 * MBIT] * 2
        mesh.wait(50)
    assert [each["state"] for each in mesh.news("S", answer["id"])] == ["confirmed", "lapsed"]


def test_one_way_leaves_the_way_back_alone():
    mesh = Mesh({"SA": 7, "AD": 7})
    assert mesh.reserve("SD", 5)["state"] == "confirmed"
    assert mesh.flow_routes() == "AS"
    assert mesh.reserve("DS", 5)["state"] == "confirmed"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mbit", [5, 2.5])
def test_running_traffic_moves_within_three_seconds(mbit, seed):
    mesh = Mesh(seed=seed)
    mesh.send("SD")
    mesh.wait(40)
    assert mesh.way("SD") == "S24D"
    asked_s = mesh.now
    mesh.reserve("SD", mbit)
    mesh.wait(asked_s + 3 - mesh.now)
    assert mesh.way("SD") == "S13D"


def test_a_path_full_of_other_traffic_is_still_the_one_reserved():
    mesh = Mesh()
    mesh.send("SD", None, protocol="tcp")
    mesh.wait(5)
    assert mesh.reserve("SD", 5)["path"] == list("S24D")
    mesh.wait(3)
    assert mesh.way("SD") == "S13D"


def test_a_reserved_flow_is_not_counted_twice():
    mesh = Mesh({"SA": 2, "AD": 2})
    mesh.reserve("SD", 1)
    mesh.send("SD", 0.9, port=7000)
    mesh.wait(15)
    assert mesh.bandwidth("AD").residual_bps == pytest.approx(1 * MBIT, rel=0.02)


def test_reservations_stack_and_only_earlier_ones_count():
    mesh = Mesh()
    answers = [mesh.reserve("SD", mbit, port=port) for port, mbit in enumerate([1, 3, 2, 3], 1)]
    paths = ["S24D", "S24D", "S13D", "S13D"]
    assert ["".join(each["path"]) for each in answers] == paths
    assert mesh.bandwidth("24").residual_bps == 3 * MBIT
    mesh.wait(40)
    assert ["".join(each["path"]) for each in mesh.listed("S")] == paths


def test_the_limit_is_stated():
    mesh = Mesh({"SD": 7})
    for port in range(1, MAX_OWN + 1):
        assert mesh.reserve("SD", 0.1, port=port)["state"] == "confirmed"
    with pytest.raises(ValueError, match=f"source of {MAX_OWN} reservations"):
        mesh.reserve("SD", 0.1)


def test_a_refusal_names_the_bottleneck_and_leaves_nothing():
    mesh = Mesh(PAPER | {"24": 5.5})
    answer = mesh.reserve("SD", 6, both_ways=True)
    assert answer["state"] == "refused"
    assert answer["bottleneck"] == {"from": "2", "to": "4", "room_bps": 5.5 * MBIT}
    assert (mesh.flow_routes(), mesh.listed("S")) == ("", [])


def test_an_absent_destination_is_refused():
    mesh = Mesh()
    mesh.stop_node("D")
    answer = mesh.reserve("SD", 1)
    assert (answer["state"], answer["bottleneck"]) == ("refused", None)
    assert "no path" in answer["reason"]


@pytest.mark.parametrize("seed", range(5))
def test_of_two_that_race_for_one_link_only_one_is_confirmed(seed):
    mesh = Mesh({"AM": 9, "BM": 9, "MN": 7, "ND": 9}, seed)
    for source in "AB":
        mesh.ett(source).reserve(mesh.demand("D", 5, both_ways=True))
        mesh.nodes[source].act("a test")
    mesh.wait(6)
    assert sorted(mesh.news(source, 1)[-1]["state"] for source in "AB") == ["confirmed", "refused"]
    assert len(mesh.listed("D")) == 1


def test_removal_frees_the_path_at_once():
    mesh = Mesh()
    answer = mesh.reserve("SD", 5, both_ways=True)
    assert [len(mesh.listed(name)) for name in "S24D13"] == [1, 1, 1, 1, 0, 0]
    mesh.release("S", answer["id"])
    mesh.wait(0.1)
    assert mesh.flow_routes() == ""
    assert [mesh.listed(name) for name in "S24D"] == [[]] * 4
    assert mesh.bandwidth("24").residual_bps == 7 * MBIT
    assert mesh.reserve("SD", 6)["state"] == "confirmed"


def test_it_is_gone_soon_after_its_source_dies():
    mesh = Mesh()
    mesh.reserve("SD", 5, both_ways=True)
    mesh.stop_node("S")
    mesh.wait(5)
    assert mesh.listed("4") == []
    mesh.wait(50)  # a dead daemon cannot be told from a stalled one, whose kernel still sends
    assert mesh.flow_routes() == ""
    assert mesh.bandwidth("4D").residual_bps == 7 * MBIT


@pytest.mark.parametrize("pair", ["S2", "24", "4D"])
@pytest.mark.parametrize("loss", [CUT, (1, 0), (0, 1)])
def test_it_moves_with_its_flow_when_a_link_breaks(pair, loss):
    mesh = Mesh()
    mesh.reserve("SD", 4, both_ways=True)
    stream = mesh.send("SD", 0.5, port=7000)
    mesh.wait(2)
    mesh.set_loss(*pair, loss)
    mesh.wait(3)
    assert [(each["state"], each["path"]) for each in mesh.listed("S")] == [
        ("confirmed", list("S13D"))
    ]
    assert mesh.flow_path("D", flow_of(mesh).reverse) == "D31S"
    assert (stream.samples.sent - len(stream.samples.arrivals)) * stream.flow.interval_s < 2
    mesh.wait(55)  # past the cut, the old path gets no release
    assert mesh.flow_routes() == "13DS"


def test_a_release_that_was_lost_is_asked_for_again():
    mesh = Mesh()
    mesh.reserve("SD", 6)
    mesh.set_loss("2", "4", CUT)
    mesh.wait(8)
    mesh.release("S", mesh.listed("S")[0]["id"])
    assert mesh.flow_routes() == "4"
    mesh.set_loss("2", "4", (0, 0))
    mesh.wait(10)
    assert mesh.flow_routes() == ""


def test_without_room_the_flow_goes_on_as_best_effort_until_there_is_some():
    mesh = Mesh()
    mesh.reserve("SD", 6)
    mesh.send("SD", port=7000)
    mesh.set_loss("2", "4", CUT)
    mesh.wait(8)
    (listed,) = mesh.listed("S")
    assert (listed["state"], listed["bottleneck"]["room_bps"]) == ("best-effort", 5 * MBIT)
    assert (mesh.flow_routes(), mesh.flow_path("S", flow_of(mesh))) == ("4", "S13D")
    mesh.set_loss("2", "4", (0, 0))
    mesh.wait(10)
    assert (mesh.states("S"), mesh.flow_path("S", flow_of(mesh))) == (["confirmed"], "S24D")


def test_it_leaves_a_link_that_turns_lossy():
    mesh = Mesh()
    mesh.reserve("SD", 1)
    mesh.send("SD", port=7000)
    mesh.set_loss("2", "4", (0.6, 0.6))
    mesh.wait(40)
    assert mesh.flow_path("S", flow_of(mesh)) == "S13D"


def test_it_survives_a_lossy_path():
    mesh = Mesh({"SA": 5, "AB": 5, "BD": 5}, channel={"retries": 0})
    for pair in ("SA", "AB", "BD"):
        mesh.set_loss(*pair, (0.3, 0.3))
    mesh.wait(20)
    answer = mesh.reserve("SD", 1, both_ways=True)
    mesh.send("SD", port=7000)
    mesh.wait(120)
    assert [each["state"] for each in mesh.news("S", answer["id"])] == ["confirmed"]


def test_a_higher_priority_displaces_a_lower_and_an_equal_does_not():
    mesh = Mesh({"AM": 9, "BM": 9, "MD": 7})
    low = mesh.reserve("AD", 5, priority=1)
    assert mesh.reserve("BD", 5, priority=1)["state"] == "refused"
    high = mesh.reserve("BD", 5, priority=2)
    mesh.wait(5)
    assert (mesh.states("A"), mesh.states("B")) == (["best-effort"], ["confirmed"])
    assert mesh.news("A", low["id"])[1]["reason"] == "a higher priority took the link from M to D"
    mesh.release("B", high["id"])
    mesh.wait(5)
    assert mesh.states("A") == ["confirmed"]


def test_a_displaced_reservation_takes_the_other_path():
    mesh = Mesh()
    mesh.reserve("SD", 4)
    assert mesh.reserve("SD", 6, port=7001, priority=9)["path"] == list("S24D")
    mesh.wait(2)
    assert mesh.flow_path("S", flow_of(mesh)) == "S13D"


def test_a_link_that_shrinks_sheds_the_lowest_priority():
    mesh = Mesh({"SD": 7})
    mesh.reserve("SD", 3, port=1, priority=1)
    mesh.reserve("SD", 3, port=2)
    mesh.ett("D").configure({mesh.address_of("S"): 4 * MBIT}, ())
    mesh.wait(5)
    assert mesh.states("S") == ["confirmed", "best-effort"]


def test_an_unused_reservation_lapses_and_returns_with_its_traffic():
    mesh = Mesh(settings={"reservation_timeout": 5})
    mesh.reserve("SD", 5)
    mesh.send("SD", port=9)
    mesh.wait(7)
    assert (mesh.states("S"), mesh.flow_routes()) == (["lapsed"], "")
    mesh.send("SD", port=7000)
    mesh.wait(20)
    assert (mesh.states("S"), mesh.flow_routes()) == (["confirmed"], "24S")


def test_traffic_on_the_way_back_alone_keeps_it():
    mesh = Mesh(settings={"reservation_timeout": 5})
    mesh.reserve("SD", 5, both_ways=True)
    mesh.send("DS", port=7000)
    mesh.wait(20)
    assert mesh.states("S") == ["confirmed"]


def test_one_in_the_file_waits_for_its_path_and_returns_after_a_restart():
    asked = {"to": "10.0.0.3", "protocol": "udp", "port": 7000, "rate": "1mbit"}
    mesh = Mesh({"SA": 5, "AD": 5}, own={"S": {"reservation": [asked]}})
    mesh.stop_node("D")
    mesh.wait(10)
    assert mesh.states("S") == ["best-effort"]
    mesh.start_node("D")
    mesh.apply(NodeEvent(0, "S", "restart"))
    mesh.wait(10)
    assert mesh.states("S") == ["confirmed"]


@pytest.mark.parametrize("name", "SAD")
def test_a_node_on_its_only_path_is_upgraded_with_a_short_gap(name):
    asked = {"to": "10.0.0.3", "protocol": "udp", "port": 7000, "rate": "1mbit", "both_ways": True}
    mesh = Mesh({"SA": 5, "AD": 5}, own={"S": {"reservation": [asked]}})
    stream = mesh.send("SD", 0.5, port=7000)
    mesh.wait(5)
    assert mesh.states("S") == ["confirmed"]
    mesh.apply(NodeEvent(0, name, "upgrade"))
    mesh.wait(12)
    assert (stream.samples.sent - len(stream.samples.arrivals)) * stream.flow.interval_s < 2
    assert (mesh.states("S"), mesh.flow_routes()) == (["confirmed"], "ADS")


def test_two_sources_cannot_hold_the_same_packets():
    mesh = Mesh()
    mesh.reserve("SD", 1, source_port=6000, both_ways=True)
    answer = mesh.reserve("DS", 1, port=6000, source_port=7000)
    assert (answer["state"], mesh.states("S")) == ("refused", ["confirmed"])
    assert "another reservation for the same packets" in answer["reason"]


def loops_after_a_break():
    """2's ordinary route to D leads back through S, which has yet to hear of the break."""
    mesh = Mesh({"S2": 50, "2D": 7, "S1": 6, "1D": 6})
    mesh.reserve("SD", 6.5)
    mesh.send("2D")
    mesh.wait(2)
    mesh.set_loss("2", "D", CUT)
    lose_neighbour(mesh, "2", "D")
    mesh.run_until(mesh.now + 10)
    return mesh.checker.loops


def test_the_route_that_drops_keeps_a_flow_from_looping(monkeypatch):
    assert loops_after_a_break() == 0
    install = Leases._install

    def install_only_a_next_hop(leases, lease):
        if lease.link is None:
            lease.feeders = {}
        install(leases, lease)

    monkeypatch.setattr(Leases, "_install", install_only_a_next_hop)
    assert loops_after_a_break() > 0


def test_a_steady_reservation_costs_one_round_a_second():
    mesh = Mesh()
    mesh.reserve("SD", 5, both_ways=True)
    sent = []
    mesh.observe(lambda seen: isinstance(seen, Transmission) and sent.append(seen.frame.payload))
    mesh.wait(10)
    assert sum(isinstance(each, Datagram) and each.kind == "RESV" for each in sent) == 10 * 3 * 2


@pytest.mark.parametrize("seed", range(3))
def test_traffic_to_a_network_behind_the_destination_moves_too(seed):
    mesh = Mesh(seed=seed, own={"D": {"announce": ["192.168.5.0/24"]}})
    mesh.wait(20)
    mesh.send(("S", "192.168.5.9"))
    mesh.wait(5)
    assert mesh.way(("S", "192.168.5.9")) == "S24D"
    mesh.reserve("SD", 5)
    mesh.wait(3)
    assert mesh.way(("S", "192.168.5.9")) == "S13D"


def test_the_log_names_the_path_of_a_confirmed_reservation_and_the_reason_for_a_refusal():
    mesh = Mesh({"SA": 7, "AD": 4})
    mesh.reserve("SD", 3)
    mesh.reserve("SD", 3, port=7001)
    news = [seen.event for seen in mesh.events if seen.event.kind == "reservation_changed"]
    assert [event.describe(mesh.name_of) for event in news] == [
        "reports that reservation 1 (udp to D port 7000) is confirmed along S > A > D",
        "reports that reservation 2 (udp to D port 7001) is refused: "
        "the link from A to D has room for only 1 Mbit/s",
    ]
