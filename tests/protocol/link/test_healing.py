"""Slow links, paused daemons, lying drivers and full tables: none may cost a working route."""

from dataclasses import replace

import pytest

from etxd.protocol.addresses import Interface, Prefix
from etxd.protocol.events import Dropped, Fault, LinkSuspected, NeighbourLost
from etxd.protocol.policy import departures
from etxd.protocol.settings import Settings
from etxd.protocol.wire.extensions import Opaque
from etxd.protocol.wire.messages import RouteReply
from tests.protocol.mesh import MESH, Mesh, line

BYPASS = "S-A A-B B-D A-X X-Y Y-B"


def flowing(links, delays=(), packets=50, **settings):
    mesh = Mesh(links, **settings)
    for (a, b), delay_s in dict(delays).items():
        mesh.delay[a, b] = mesh.delay[b, a] = delay_s
    mesh.warm().flow("S", "D", packets)
    return mesh.warm(15)


@pytest.mark.parametrize("packets", [5, 50])
@pytest.mark.parametrize("outage_s", [3, 15, 27, 100])
@pytest.mark.parametrize("delay_s", [0.001, 0.3, 1])
def test_a_flow_resumes_within_10_s_of_a_slow_links_healing(delay_s, outage_s, packets):
    mesh = flowing(line("SABD"), {"AB": delay_s}, packets)
    mesh.set_loss("A-B", 1)
    mesh.run(outage_s)
    mesh.set_loss("A-B", 0)
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-B-D", 10 - delay_s)
    assert mesh.gap_s("S", "D", 20) == 0


@pytest.mark.parametrize("packets", [5, 50])
@pytest.mark.parametrize("delay_s", [0.3, 0.75, 1])
def test_a_slow_link_does_not_break(delay_s, packets):
    mesh = Mesh(line("SABD"))
    mesh.delay["A", "B"] = mesh.delay["B", "A"] = delay_s
    mesh.warm().flow("S", "D", packets)
    mesh.run(60)
    assert mesh.way("S", "D") == "S-A-B-D"
    assert not mesh.done(NeighbourLost)


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_neighbour_does_not_slow_the_repair_of_another_link(seed):
    mesh = flowing(BYPASS + " A-T", {"AT": 0.3}, seed=seed)
    mesh.flow("A", "T")
    mesh.warm(10).set_loss("A-B", 1)
    assert mesh.gap_s("S", "D", 5) < 1


@pytest.mark.parametrize("packets", [1, 50])
@pytest.mark.parametrize("pause_s", [3, 8, 10])
@pytest.mark.parametrize("to", ["D", "192.168.1.9", "192.0.2.9"])
def test_a_pause_of_the_only_relay_leaves_no_gap(to, pause_s, packets):
    each = {"D": {"announce": (Prefix.parse("192.168.1.0/24"), Prefix.parse("0.0.0.0/0"))}}
    mesh = Mesh(line("SABD"), each=each, accept_default_route=True).warm()
    mesh.flow("S", to, packets)
    mesh.warm(10).pause("B", pause_s)
    assert mesh.gap_s("S", to, pause_s + 15, end="D") == 0


@pytest.mark.parametrize("packets", [1, 50])
@pytest.mark.parametrize("age_s", [3, 60])
@pytest.mark.parametrize("first_s", [3, 8])
def test_a_pause_does_not_count_against_the_link_in_the_next_one(first_s, age_s, packets):
    mesh = Mesh(line("SBD")).warm(age_s)
    mesh.flow("S", "D", packets)
    mesh.flow("D", "S", packets)
    mesh.warm(3)
    for pause_s in (first_s, 8, 8):
        mesh.pause("B", pause_s)
        assert mesh.gap_s("S", "D", pause_s + 2) == 0
    assert mesh.neighbour("S", "B").reverse_delivery == 1


def test_a_flow_goes_round_a_paused_relay():
    mesh = flowing("S-A A-D S-X X-Y Y-D")
    mesh.pause("A", 10)
    mesh.run_until(lambda: mesh.way("S", "D") == "S-X-Y-D", 0.7)


@pytest.mark.parametrize("settings", [{}, {"behaviour": "paper"}, {"metric": "hops"}])
@pytest.mark.parametrize("stall_s", [2, 20, 41, 400])
def test_a_request_that_waited_out_a_stall_makes_no_loop_and_no_storm(stall_s, settings):
    mesh = Mesh(line("SABD"), **settings).warm()
    mesh.pause("B", stall_s)
    mesh.send("S", "D")
    mesh.warm(stall_s - 0.01).run(5)
    assert Fault.STALE in [event.fault for event in mesh.done(Dropped, "B")]
    assert len(mesh.messages(RouteReply)) < 10


def test_a_reply_that_circles_dies():
    mesh = Mesh("A-B").warm()
    far, other = mesh.resolve("10.0.5.5"), mesh.resolve("10.0.6.6")
    mesh.path = lambda source, destination: [source]  # the lies below make a loop
    for name, by in ("AB", "BA"):
        for address in (far, other):
            lie = RouteReply(
                destination=address,
                destination_sequence=1,
                originator=mesh.address[name],
                lifetime_ms=9000,
                etx=0,
            )
            mesh.inject(name, by, lie)
    mesh.inject("A", "B", replace(lie, originator=far), ttl=30)
    mesh.run(2)
    assert [sent.ttl for sent in mesh.messages(RouteReply)] == list(range(29, 0, -1))


def test_a_drivers_false_reports_break_nothing():
    mesh = flowing(line("SAD"), loss={"A-D": 0.23})
    for _ in range(120):
        mesh.call("A", "link_failed", mesh.link("A", "D"))
        assert mesh.gap_s("S", "D", 1) == 0
    assert not mesh.done((NeighbourLost, LinkSuspected))


def test_a_good_newcomer_displaces_a_poor_neighbour_but_not_a_good_one():
    loss = {"A-P": 0.5, "A-N": 1, "A-M": 1}
    mesh = Mesh("A-G A-P A-N A-M", loss=loss, each={"A": {"max_neighbors": 2}}).warm(60)
    for newcomer in "NM":
        mesh.set_loss(f"A-{newcomer}", 0)
        mesh.run(30)
        assert [name for name in "GPNM" if mesh.neighbour("A", name)] == ["G", "N"]


@pytest.mark.parametrize("extension", [1, 2])
def test_hop_count_heeds_the_hello_interval_extension(extension):
    mesh = Mesh("A-B", metric="hops").warm()
    peer = mesh.resolve("10.0.7.7")
    hello = RouteReply(
        destination=peer,
        destination_sequence=1,
        originator=peer,
        lifetime_ms=6000,
        extensions=(Opaque(extension, (3000).to_bytes(4)),),
    )
    for _ in range(20):
        mesh.inject("A", peer, hello, ttl=1, unicast=False)
        mesh.run(3)
        assert mesh.route("A", peer)
    assert not mesh.done(NeighbourLost)


def test_a_route_timeout_within_two_hellos_is_warned_of():
    assert not departures(Settings(metric="hops", probe_interval=3))
    (warning,) = departures(Settings(metric="hops", probe_interval=3, route_timeout=6))
    assert "over 6 s" in warning


@pytest.mark.parametrize(("factor", "interface"), [(1, "eth0"), (2, "mesh0")])
def test_a_cable_wins_a_tie_and_cost_factor_decides_the_rest(factor, interface):
    mesh = Mesh("S-A A-D S-B@eth0 B-D@eth0")
    for name in "SD":
        address = mesh.address[name]
        cable = Interface("eth0", address, MESH.last, cost_factor=factor, wired=True)
        mesh.call(name, "set_interfaces", [Interface("mesh0", address, MESH.last), cable])
    mesh.warm().flow("S", "D")
    mesh.run(5)
    assert mesh.route("S", "D").next_hop.interface == interface


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("fault", "loss"), [("A-B", 1), ("A>B", 0.5), ("unicast", 0.6)])
def test_a_link_that_has_healed_while_idle_is_rated_as_clean_again(fault, loss, seed):
    mesh = Mesh("A-B A-X X-B", seed=seed).warm()
    mesh.flow("A", "B")
    if fault == "unicast":
        mesh.drop = lambda s: s.sender + str(s.receiver) == "AB" and mesh.random.random() < loss
    else:
        mesh.set_loss(fault, loss)
    mesh.run(20)
    mesh.drop = lambda sent: False
    mesh.set_loss("A-B", 0)
    mesh.run_until(lambda: 0 < (mesh.neighbour("A", "B").etx or 0) < 1.15, 90)
    mesh.run(20)
    assert mesh.neighbour("A", "B").etx < 1.15
