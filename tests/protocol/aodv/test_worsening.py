"""A link that gets worse under a light flow on Wi-Fi, where no checks measure it."""

from etxd.protocol.events import LinkDegraded, NeighbourLost
from etxd.protocol.wire.messages import Probe, RouteError
from tests.protocol.aodv.test_local import moving, on_radios, requests_of
from tests.protocol.mesh import Mesh, line

LINKS = f"{line('SABD')} {line('AXYB')} {line('DPQR')}"


def light_flow(links=LINKS):
    mesh = on_radios(Mesh(links, renewal_interval=300)).warm()
    mesh.flow("S", "D", 4)
    return mesh.warm(50)


def lose_frames(mesh, count, gap_s=1):
    for _ in range(count):
        mesh.run(gap_s)
        mesh.call("A", "link_failed", mesh.link("A", "B"))
    mesh.run(0.1)


def test_a_second_lost_frame_doubles_the_cost():
    mesh = light_flow()
    lose_frames(mesh, 1)
    assert not mesh.done(LinkDegraded)
    lose_frames(mesh, 1)
    assert mesh.neighbour("A", "B").etx >= 2
    assert len(mesh.done(LinkDegraded)) == 1


def test_the_other_end_is_told_only_if_the_losses_go_on():
    mesh = light_flow(line("SABD"))
    lose_frames(mesh, 3)
    assert mesh.neighbour("B", "A").etx == 1
    lose_frames(mesh, 1)
    assert mesh.neighbour("B", "A").etx >= 3


def test_a_link_that_loses_frames_is_left_although_its_probes_pass():
    mesh = light_flow()
    lose_frames(mesh, 4)
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-X-Y-B-D", 0.5)
    assert not mesh.done(NeighbourLost)


def test_its_cost_comes_back_when_the_losses_stop():
    mesh = light_flow()
    lose_frames(mesh, 2)
    mesh.run_until(lambda: mesh.neighbour("A", "B").etx < 1.2, 60)


def test_a_way_round_it_is_sought_only_nearby():
    mesh = light_flow(f"{line('SABD')} {line('DPQR')}")
    lose_frames(mesh, 2)
    mesh.run(1)
    assert {sent.sender for sent in requests_of(mesh, "A")} <= set("SABD")
    assert requests_of(mesh, "A")
    assert not mesh.messages(RouteError)


def test_frames_that_are_lost_far_apart_change_nothing():
    mesh = light_flow()
    lose_frames(mesh, 4, gap_s=11)
    assert not mesh.done(LinkDegraded)


def test_frames_are_lost_to_collisions_if_the_neighbour_misses_everyone_s_probes():
    mesh = light_flow()
    mesh.drop = lambda sent: isinstance(sent.message, Probe) and sent.message.probe_id % 8 == 0
    mesh.warm(10)
    lose_frames(mesh, 10)
    assert not mesh.done(LinkDegraded)
    assert not requests_of(mesh, "A")


def test_a_moving_source_searches_the_whole_mesh_for_trouble_further_on():
    mesh = moving(LINKS, "S")
    hint = RouteError(no_delete=True, unreachable=((mesh.address["D"], mesh.stored("S", "D")),))
    mesh.inject("S", "A", hint, ttl=1)
    mesh.run(0.1)
    assert requests_of(mesh, "S")[0].ttl == 64
