"""A link that gets worse under a light flow on Wi-Fi, where no checks measure it."""

from etxd.protocol.events import LinkDegraded
from etxd.protocol.wire.messages import Probe, RouteError
from tests.protocol.aodv.test_local import moving, on_radios, requests_of
from tests.protocol.mesh import Mesh, line

LINKS = f"{line('SABD')} {line('AXYB')} {line('DPQR')}"


def lose_probes(mesh, of_three):
    mesh.drop = lambda sent: (
        sent.sender in "AB"
        and isinstance(sent.message, Probe)
        and sent.message.probe_id % 3 < of_three
    )


def light_flow(links=LINKS):
    mesh = on_radios(Mesh(links, renewal_interval=300)).warm()
    mesh.flow("S", "D", 4)
    return mesh.warm(50)


def fading():
    """A-B has long lost one probe in three. Two in three are too few to tell from chance."""
    mesh = light_flow(f"{line('SABD')} {line('DPQR')}")
    lose_probes(mesh, 1)
    mesh.warm(70)
    lose_probes(mesh, 2)
    mesh.warm(10)
    assert mesh.neighbour("A", "B").etx < 4
    return mesh


def test_a_lost_frame_shows_both_ends_a_slow_fade():
    mesh = fading()
    mesh.call("A", "link_failed", mesh.link("A", "B"))
    mesh.run(0.1)
    assert mesh.neighbour("A", "B").etx > 6
    assert mesh.neighbour("B", "A").etx > 6
    assert len(mesh.done(LinkDegraded)) == 2


def test_a_way_round_it_is_sought_only_nearby():
    mesh = fading()
    mesh.call("A", "link_failed", mesh.link("A", "B"))
    mesh.run(1)
    assert {sent.sender for sent in requests_of(mesh, "A")} <= set("SABD")
    assert requests_of(mesh, "A")
    assert not mesh.messages(RouteError)


def test_a_frame_lost_on_a_link_whose_probes_pass_is_a_collision():
    mesh = light_flow()
    for _ in range(10):
        mesh.call("A", "link_failed", mesh.link("A", "B"))
        mesh.run(1)
    assert not mesh.done(LinkDegraded)
    assert not requests_of(mesh, "A")


def test_a_moving_source_searches_the_whole_mesh_for_trouble_further_on():
    mesh = moving(LINKS, "S")
    hint = RouteError(no_delete=True, unreachable=((mesh.address["D"], mesh.stored("S", "D")),))
    mesh.inject("S", "A", hint, ttl=1)
    mesh.run(0.1)
    assert requests_of(mesh, "S")[0].ttl == 64
