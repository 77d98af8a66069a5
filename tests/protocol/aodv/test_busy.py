"""Many flows at once: kept routes, gathered RREQs, and nodes that advertise themselves."""

import itertools
from functools import partial

import pytest

from etxd.protocol.actions import Refuse, Release
from etxd.protocol.events import Advertised, SearchStarted
from etxd.protocol.numbers import UNIT
from etxd.protocol.wire.extensions import Age
from etxd.protocol.wire.messages import Notice, RouteError, RouteReply, RouteRequest
from tests.protocol.mesh import MESH, Mesh, line

GRID = " ".join(map(line, ("ABC", "DEF", "GHI", "ADG", "BEH", "CFI")))


def floods(mesh):
    return {(s.message.originator, s.message.request_id) for s in mesh.messages(RouteRequest)}


def test_what_a_flood_taught_serves_minutes_later():
    mesh = Mesh(GRID).warm()
    mesh.send("A", "I", 1)
    mesh.warm(280)
    assert all(mesh.path(name, "A")[-1] == "A" for name in mesh.address)
    mesh.run(40)
    assert not any(mesh.tables.values()) and not mesh.messages()


@pytest.mark.parametrize(("after_s", "way"), [(1, "A-B-S"), (4, "A-S")])
def test_a_flood_that_comes_only_by_a_poor_link_displaces_no_route_that_was_just_proven(
    after_s, way
):
    mesh = Mesh("S-A S-B B-A", loss={"S-A": 0.6}).warm(60)
    mesh.send("S", "A", 1)
    mesh.run(after_s)
    mesh.set_loss("S>A", 0)
    mesh.drop = lambda sent: sent.sender == "B" and isinstance(sent.message, RouteRequest)
    mesh.send("S", "10.0.9.9", 1)
    mesh.run(0.2)
    assert mesh.way("A", "S") == way


def test_a_relay_repairs_a_kept_route_long_after_it_forgot_its_own():
    mesh = Mesh("S-A A-B B-D A-X X-Y Y-D").warm()
    mesh.send("D", "S", 1)
    mesh.warm(1).set_loss("A-B", 1)
    mesh.warm(200)
    assert mesh.way("S", "D") == "S-A" and mesh.stored("A", "D") is None
    mesh.send("S", "D", 1)
    mesh.run(0.2)
    assert mesh.done(Release, "A") and mesh.way("S", "D") == "S-A-X-Y-D"


def test_a_kept_route_into_a_dead_end_is_reported_to_its_source():
    mesh = Mesh(line("SABD")).warm()
    mesh.send("D", "S", 1)
    mesh.warm(1).stop("D")
    mesh.warm(60).send("S", "D", 1)
    mesh.run_until(lambda: mesh.route("S", "D") is None, 3)
    assert [sent.sender for sent in mesh.messages(RouteError)] == ["B", "A"]


def test_a_relay_with_no_room_for_a_repair_sends_an_error():
    mesh = Mesh(line("SAD"), max_searches=1).warm()
    for address in ("10.0.9.8", "10.0.9.9"):
        mesh.call("A", "need_route", mesh.address["S"], mesh.resolve(address))
    (error,) = mesh.messages(RouteError)
    assert error.message.unreachable == ((mesh.resolve("10.0.9.9"), 0),)


def test_a_poll_of_every_node_takes_two_floods():
    mesh = Mesh(GRID).warm()
    for name in "BCDEFGHI":
        mesh.send("A", name, 1)
        mesh.run(0.002)
    mesh.run(0.2)
    assert len(mesh.done(Release, "A")) == 8 and len(floods(mesh)) == 2


def test_live_addresses_are_found_behind_dead_ones_at_a_bounded_cost():
    mesh = Mesh(line("SABD")).warm()
    for second in range(30):
        for n in range(100):
            mesh.send("S", MESH.address + 0x4000 + 100 * second + n, 1)
            mesh.run(0.01)
        if second == 2:
            mesh.send("S", "D", 1)
            mesh.run_until(lambda: mesh.way("S", "D") == "S-A-B-D", 0.3)
    assert sum(len(sent.data) for sent in mesh.messages(RouteRequest, "S")) / 30 < 1400
    mesh.run(15)
    assert len(mesh.done(Refuse, "S")) == 3000


def test_a_destination_that_failed_is_asked_for_less_often():
    mesh = Mesh("S-A").warm()
    mesh.flow("S", "10.0.9.9", 1)
    mesh.run(10)
    assert len(floods(mesh)) == 6
    mesh.warm(2).run(40)
    assert len(floods(mesh)) <= 8


@pytest.mark.parametrize("echo", [False, True])
def test_a_node_in_demand_advertises_itself_and_its_peers_stop_renewing(echo):
    mesh = Mesh(GRID).warm()
    for name in "BCDEFGHI":
        mesh.flow(name, "A", 1)
        if echo:
            mesh.flow("A", name, 1)
    mesh.run(0.3)
    assert len(mesh.messages(RouteRequest)) < 45, "eight whole floods would take over fifty"
    mesh.warm(20).run(120)
    assert not [name for name in "BCDEFGHI" if mesh.done(SearchStarted, name)]
    assert 4 <= len(mesh.done(Advertised, "A")) <= 7
    assert not [sent for sent in mesh.messages(Notice) if not sent.message.extensions]


def test_a_node_is_in_demand_from_sources_to_which_it_has_no_route():
    mesh = Mesh(GRID).warm()
    mesh.send("A", "10.0.9.9", 1)
    mesh.warm(12)
    for name in "CGI":
        mesh.flow(name, "A", 1)
    mesh.warm(5).run(60)
    assert mesh.done(Advertised, "A") and not mesh.done(SearchStarted)


def test_a_source_of_several_flows_finds_a_better_way_for_one():
    mesh = Mesh("H-A A-B B-C H-C H-E", loss={"H-C": 1}).warm()
    for name in "ACE":
        mesh.flow("H", name, 1)
    mesh.warm(30).set_loss("H-C", 0)
    mesh.run_until(lambda: mesh.way("H", "C") == "H-C", 40)


def test_a_relay_repairs_a_hundred_routes_at_once():
    leaves = [f"L{n}" for n in range(100)]
    links = " ".join(f"H{n % 10}-{leaf} N-H{n % 10}" for n, leaf in enumerate(leaves))
    mesh = Mesh(f"S-R R-N R-X X-N {links}").warm(12)
    for leaf in leaves:
        mesh.flow("S", leaf)
    mesh.warm(4).set_loss("R-N", 1)
    assert all(mesh.path("S", leaf)[1:3] == ["R", "N"] for leaf in leaves)
    mesh.run_until(lambda: all("X" in mesh.path("S", leaf) for leaf in leaves), 1)


def test_in_a_clique_only_the_originator_broadcasts():
    names = "ABCDEFGHIJ"
    mesh = Mesh(" ".join(map("-".join, itertools.combinations(names, 2)))).warm()
    mesh.send("A", "10.0.9.9", 1)
    mesh.run(0.3)
    assert [sent.sender for sent in mesh.messages(RouteRequest)] == ["A"]


@pytest.mark.parametrize(("packets", "gap_s"), [(2, 2), (20, 0.9), (50, 0.7)])
@pytest.mark.parametrize("cut", ["A-B", "A>B"])
def test_a_link_is_watched_in_proportion_to_its_traffic(cut, packets, gap_s):
    mesh = Mesh("S-A A-B B-D A-X X-Y Y-B").warm()
    mesh.flow("S", "D", packets)
    mesh.warm(10).run(10)
    pulses = len(mesh.messages(Notice, "A")) / 10
    assert pulses == pytest.approx({2: 0, 20: 1, 50: 2.3}[packets], abs=0.4)
    mesh.set_loss(cut, 1)
    assert mesh.gap_s("S", "D", 5) < gap_s + 1.6 * (">" in cut)


def test_a_node_whose_datagrams_wait_for_the_processor_retries_later():
    tries = []
    for waited_s in (0, 0.2):
        mesh = Mesh("S-A").warm()
        mesh.routers["S"].receive = partial(mesh.routers["S"].receive, waited_s=waited_s)
        mesh.warm(2).send("S", "10.0.9.9", 1)
        mesh.run(2.2)
        tries.append(len(floods(mesh)))
    assert tries == [3, 1]


def test_a_node_whose_datagrams_wait_passes_on_only_the_best_of_the_later_copies():
    passed = []
    for waited_s in (0, 0.05):
        mesh = Mesh("A-B A-C").warm()
        mesh.routers["A"].receive = partial(mesh.routers["A"].receive, waited_s=waited_s)
        mesh.drop = lambda sent: isinstance(sent.message, RouteRequest)  # B has no such route
        for etx in (9, 7, 5, 3):
            request = RouteRequest(
                request_id=1,
                destination=mesh.resolve("10.0.9.9"),
                destination_sequence=0,
                originator=mesh.resolve("10.0.5.5"),
                originator_sequence=7,
                etx=etx * UNIT,
                extensions=(Age(0),),
            )
            mesh.inject("A", "B", request, unicast=False)
            mesh.run(0.05)
        mesh.run(1)
        passed.append([sent.message.etx // UNIT for sent in mesh.messages(RouteRequest, "A")])
    assert passed == [[10, 8, 6, 4], [10, 4]]


def test_requests_that_waited_in_one_queue_draw_one_reply():
    mesh = Mesh("S-D").warm()
    for number in (1, 2, 3):
        request = RouteRequest(
            unknown_sequence=True,
            request_id=number,
            destination_sequence=0,
            destination=mesh.address["D"],
            originator=mesh.address["S"],
            originator_sequence=number,
            etx=0,
            extensions=(Age(0),),
        )
        mesh.inject("D", "S", request)
    mesh.run(0.1)
    assert len(mesh.messages(RouteReply, "D")) == 1
