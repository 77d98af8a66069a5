"""A clean stop, and the start that follows it."""

import pytest

from etxd.protocol.addresses import Prefix
from etxd.protocol.events import Cause, RouteLost
from tests.protocol.mesh import Mesh, line

ANNOUNCED = {"D": {"announce": (Prefix.parse("192.168.1.0/24"), Prefix.parse("0.0.0.0/0"))}}
TARGETS = ["D", "192.168.1.9", "192.0.2.9"]


def flowing(links, to):
    mesh = Mesh(links, each=ANNOUNCED, accept_default_route=True).warm()
    mesh.flow("S", to)
    return mesh.warm(8)


@pytest.mark.parametrize("to", TARGETS)
def test_traffic_leaves_a_relay_before_it_stops(to):
    mesh = flowing("S-A A-B B-D A-X X-Y Y-D", to)
    mesh.call("B", "stop")
    while not mesh.routers["B"].stopped:
        assert mesh.gap_s("S", to, 0.02, end="D") == 0
    assert mesh.way("S", to) == "S-A-X-Y-D"


@pytest.mark.parametrize("to", TARGETS)
@pytest.mark.parametrize("name", "SABD")
def test_a_node_that_stops_and_starts_routes_at_once(name, to):
    mesh = flowing(line("SABD"), to)
    mesh.upgrade(name)
    assert mesh.gap_s("S", to, 20, end="D") < 0.5
    assert Cause.RESTART not in [event.cause for event in mesh.done(RouteLost)]


@pytest.mark.parametrize("down_s", [3, 6, 9])
@pytest.mark.parametrize("age_s", [4, 30])
def test_the_time_that_a_restart_takes_does_not_count_as_loss_on_its_links(age_s, down_s):
    mesh = Mesh(line("SAD")).warm(age_s)
    mesh.send("S", "D", 1)
    mesh.run(1)
    mesh.upgrade("S", down_s)
    assert mesh.gap_s("S", "D", 12) == 0
    assert mesh.neighbour("S", "A").etx < 1.1 and mesh.neighbour("A", "S").etx < 1.1


@pytest.mark.parametrize(
    "damage", [{"version": 3}, {"at": -100}, {"routes": [[1]]}, {"neighbours": 7}, {"setup": []}]
)
def test_a_snapshot_that_does_not_fit_gives_a_plain_start(damage):
    mesh = flowing(line("SAD"), "D")
    snapshot = mesh.routers["A"].snapshot(mesh.now)
    mesh.start("A", snapshot=snapshot | damage)
    assert mesh.tables["A"] == {} and mesh.routers["A"].ready_in_s(mesh.now) == 2
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-D", 4)


@pytest.mark.parametrize("scale", [1, 3])
def test_time_scale_stretches_every_timer_alike(scale):
    mesh = Mesh(line("SAD"), time_scale=scale)
    assert mesh.routers["S"].ready_in_s(0) == 2 * scale
    mesh.warm(20 * scale).send("S", "D")
    mesh.run(10 * scale)
    assert mesh.neighbour("A", "D").etx == 1
    assert mesh.route("S", "D").expires_in_s == pytest.approx(290 * scale, abs=0.1)


def test_a_node_stopped_while_it_catches_up_routes_again_though_its_interfaces_come_late():
    mesh = Mesh(line("SAD"))
    mesh.run(1)
    interfaces, mesh.interfaces = mesh.interfaces, lambda name: []
    mesh.upgrade("S")
    mesh.run(4)
    mesh.interfaces = interfaces
    mesh.call("S", "set_interfaces", interfaces("S"))
    mesh.flow("S", "D")
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-D", 10)


@pytest.mark.parametrize("seed", range(60))
def test_a_relay_that_restarts_keeps_its_route_to_a_source(seed):
    """The source may complain of the link meanwhile."""
    mesh = Mesh(line("SAD"), each=ANNOUNCED, accept_default_route=True, seed=seed).warm(14)
    for target in TARGETS[1:]:
        mesh.flow("S", target)
    mesh.warm(2 + seed / 30).upgrade("A", 0.3 + seed % 5 / 10)
    mesh.run(0.3)
    assert not mesh.done(RouteLost, "A")
