"""What a link costs beyond its probes: lost unicast, delay, factors and very low rates."""

import math
from statistics import median

import pytest

from etxd.protocol.events import NeighbourLost, RouteChanged
from etxd.protocol.settings import Settings
from tests.protocol.mesh import MESH, Mesh, line

DETOUR = "S-D S-A A-D"


@pytest.mark.parametrize("packets", [2, 50])
@pytest.mark.parametrize("direction", ["SD", "DS"])
@pytest.mark.parametrize("loss", [1, 0.75, 0.5])
def test_a_link_that_loses_only_unicast_is_left_for_good(loss, direction, packets):
    def left_in_s(mesh):
        mesh.warm().flow("S", "D", packets)
        mesh.warm(10)
        mesh.drop = lambda s: f"{s.sender}{s.receiver}" == direction and mesh.random.random() < loss
        seconds = mesh.run_until(lambda: mesh.way("S", "D") == "S-A-D", 60)
        mesh.forget().run(90)
        assert mesh.way("S", "D") == "S-A-D" and not mesh.done(NeighbourLost)
        return seconds

    times = [left_in_s(Mesh(DETOUR, seed=seed)) for seed in range(5)]
    assert (max if loss > 0.5 else median)(times) < 10


def test_such_a_link_is_taken_again_once_it_has_healed():
    mesh = Mesh(DETOUR).warm()
    mesh.flow("S", "D")
    mesh.drop = lambda sent: (sent.sender, sent.receiver) == ("S", "D")
    mesh.run(60)
    mesh.drop = lambda sent: False
    mesh.run_until(lambda: mesh.way("S", "D") == "S-D", 30)


@pytest.mark.parametrize(("trip_s", "way"), [(0.03, "S-D"), (0.24, "S-A-D"), (0.6, "S-A-D")])
def test_two_quick_hops_beat_a_far_tunnel(trip_s, way):
    mesh = Mesh(DETOUR)
    mesh.delay["S", "D"] = mesh.delay["D", "S"] = trip_s / 2
    mesh.warm().flow("S", "D")
    mesh.warm(10).run(60)
    assert mesh.way("S", "D") == way and not mesh.done(RouteChanged, "S")
    view = mesh.neighbour("S", "D")
    assert view.etx == 1 and view.delay_s == pytest.approx(trip_s, abs=0.01)


@pytest.mark.parametrize("ends", ["S", "D", "SD"])
@pytest.mark.parametrize(("factor", "way"), [(1.6, "S-D"), (2.4, "S-A-D")])
def test_a_cost_factor_multiplies_and_counts_both_ways(factor, way, ends):
    mesh = Mesh(DETOUR)
    for name in ends:
        mesh.call(name, "set_limits", (), {mesh.address["SD".replace(name, "")]: factor})
    mesh.warm().send("S", "D")
    mesh.run(1)
    assert mesh.neighbour("S", "D").cost == mesh.neighbour("D", "S").cost == factor
    assert (mesh.way("S", "D"), mesh.way("D", "S")) == (way, way[::-1])


def test_an_ignored_neighbour_is_used_by_neither_end():
    mesh = Mesh(DETOUR).warm()
    mesh.flow("S", "D")
    mesh.flow("D", "S")
    mesh.warm(5).call("S", "set_limits", (), {mesh.address["D"]: math.inf})
    mesh.run_until(lambda: mesh.way("S", "D") + mesh.way("D", "S") == "S-A-DD-A-S", 2)


@pytest.mark.parametrize("detour", [True, False])
def test_a_node_that_stops_relaying_is_drained_without_a_gap(detour):
    mesh = Mesh("S-A A-B B-D " + line("AXYD") * detour).warm()
    mesh.flow("S", "D")
    mesh.warm(5).call("B", "reconfigure", Settings(relay=False), [MESH])
    if detour:
        assert mesh.gap_s("S", "D", 60) == 0 and mesh.way("S", "D") == "S-A-X-Y-D"
    else:
        mesh.run_until(lambda: "B" not in mesh.path("S", "D"), 5)
    mesh.send("S", "B")
    mesh.run(1)
    assert mesh.way("S", "B") == "S-A-B"


def test_on_a_very_slow_link_control_traffic_takes_a_small_share():
    mesh = Mesh("A-B B-C A-C", keys=dict.fromkeys("ABC", (bytes(32),))).equip(capacity_bps=1200)
    mesh.warm(300).flow("A", "C", 1)
    mesh.run(600)
    assert mesh.way("A", "C") == "A-C"
    assert 8 * sum(len(sent.data) + 42 for sent in mesh.sent) / 600 < 0.3 * 1200
