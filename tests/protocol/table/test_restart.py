"""A node that has forgotten what it advertised (RFC 3561 §6.13). The mesh checks for loops."""

from dataclasses import replace

import pytest

from etxd.protocol.actions import SaveSequence
from etxd.protocol.addresses import Interface
from etxd.protocol.events import Cause, OfferJudged, RouteLost, Verdict
from etxd.protocol.numbers import UNIT, lead
from etxd.protocol.wire.extensions import Age
from etxd.protocol.wire.messages import RouteError, RouteReply, RouteRequest
from tests.protocol.mesh import MESH, Mesh, line


def offer(mesh, sequence, age_ms=0, etx=UNIT):
    return RouteReply(
        hop_count=1,
        destination=mesh.resolve("10.0.5.5"),
        destination_sequence=sequence,
        originator=mesh.address["A"],
        lifetime_ms=9000,
        etx=etx,
        extensions=(Age(age_ms),),
    )


def verdicts(mesh):
    return [event.verdict for event in mesh.done(OfferJudged, "A")]


@pytest.mark.parametrize("behaviour", ["default", "paper"])
def test_with_etx_a_new_mesh_routes_within_seconds(behaviour):
    mesh = Mesh(line("SABCD"), behaviour=behaviour)
    mesh.flow("S", "D")
    mesh.run_until(lambda: mesh.path("S", "D")[-1] == "D", 2.5 if behaviour == "default" else 6)


def test_with_hops_a_node_is_silent_for_15_s_and_longer_while_it_is_used():
    mesh = Mesh(line("SAD"), metric="hops")
    mesh.run(10)
    mesh.call("A", "need_route", mesh.address["S"], mesh.address["D"])
    mesh.run(4.9)
    assert [type(sent.message) for sent in mesh.sent] == [RouteError]
    assert mesh.routers["A"].ready_in_s(mesh.now) == pytest.approx(10.1)
    mesh.flow("S", "D")
    assert mesh.run_until(lambda: mesh.way("S", "D") == "S-A-D", 25) > 10


@pytest.mark.parametrize("state", [True, False])
@pytest.mark.parametrize("name", "SAD")
def test_a_flow_resumes_after_any_node_restarts(name, state):
    mesh = Mesh(line("SABD"))
    for each in "SAD":
        mesh.start(each, sequence=1_000_000)
    mesh.warm().flow("S", "D")
    mesh.flow("D", "S")
    mesh.warm(5).start(name, state=state)
    mesh.run(0.2)
    assert Cause.RESTART in [event.cause for event in mesh.done(RouteLost)]
    mesh.run_until(lambda: mesh.way("S", "D") + mesh.way("D", "S") == "S-A-B-DD-B-A-S", 4)
    assert len(mesh.messages(RouteRequest)) < 60


@pytest.mark.parametrize("lost", [1_000_000, 2**31])
def test_a_node_that_lost_its_state_is_heard_although_its_number_is_lower(lost):
    mesh = Mesh(line("SAD"))
    mesh.start("S", sequence=lost)
    mesh.warm().send("S", "D")
    mesh.run(1)
    mesh.start("S", state=False)
    mesh.flow("S", "D")
    mesh.run_until(lambda: mesh.way("S", "D") + mesh.way("D", "S") == "S-A-DD-A-S", 2.5)
    assert mesh.stored("D", "S") < 10


def test_kept_routes_do_not_shut_out_a_node_that_lost_a_number_half_way_round():
    mesh = Mesh(line("SABD"))
    mesh.start("D", sequence=2**31)
    mesh.warm().send("D", "S")
    mesh.warm(15).set_loss("B>D", 1)  # so that nobody reminds it in time
    mesh.start("D", state=False)
    mesh.send("D", "S")
    mesh.warm(3).set_loss("B>D", 0)
    mesh.start("S")  # so that it must ask, through A, which keeps the old number
    mesh.flow("S", "D", 1)
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-B-D", 60)


def test_a_number_from_before_the_start_is_refused_and_a_later_one_taken():
    mesh = Mesh("A-B").warm(4)
    mesh.inject("A", "B", offer(mesh, 7, age_ms=4500))
    mesh.inject("A", "B", offer(mesh, 8, age_ms=100))
    assert verdicts(mesh) == [Verdict.TOO_OLD, Verdict.FIRST]


def test_an_older_number_is_refused_however_cheap():
    mesh = Mesh("A-B A-C").warm()
    mesh.inject("A", "B", offer(mesh, 0, etx=9 * UNIT))
    mesh.inject("A", "C", offer(mesh, 0xFFFFFFFF))
    assert verdicts(mesh) == [Verdict.FIRST, Verdict.STALE]


def test_a_relay_advertises_its_own_route_and_not_the_offer_it_turned_down():
    mesh = Mesh("A-B A-C A-S").warm()
    mesh.send("S", "B")
    mesh.run(0.2)
    mesh.inject("A", "B", offer(mesh, 9, etx=4 * UNIT))
    mesh.forget().inject("A", "C", replace(offer(mesh, 8), originator=mesh.address["S"]))
    passed = mesh.messages(RouteReply, "A")[0].message
    assert (passed.destination_sequence, passed.etx) == (9, 5 * UNIT)


def test_a_better_route_that_is_not_feasible_is_taken_with_a_new_number():
    mesh = Mesh("S-A A-D S-B B-C C-E E-D").warm()
    mesh.flow("S", "D")
    mesh.run(5)
    number = mesh.stored("S", "D")
    mesh.set_loss("S-A", 0.7)
    mesh.run_until(lambda: mesh.way("S", "D") == "S-B-C-E-D", 10)
    assert lead(mesh.stored("S", "D"), number) > 0


def test_numbers_are_saved_in_blocks_before_they_are_used_and_wrap():
    mesh = Mesh("S-D")
    mesh.start("S", sequence=0xFFFFFFFE)
    mesh.run(3)
    assert mesh.done(SaveSequence, "S"), "before any search"
    mesh.flow("S", "D")
    mesh.run(60)
    assert mesh.way("S", "D") == "S-D"
    assert 0 < mesh.routers["S"].sequence < mesh.saved["S"]
    assert len(mesh.done(SaveSequence, "S")) == 1


def test_a_node_stops_answering_for_an_address_that_it_gave_up():
    mesh = Mesh(line("SAD")).warm()
    old, new = mesh.address["D"], mesh.resolve("10.0.3.3")
    mesh.address["D"], mesh.name[new] = new, "D"
    mesh.call("D", "set_interfaces", [Interface("mesh0", new, MESH.last)])
    mesh.run(2)
    mesh.send("S", "D")
    mesh.send("S", old)
    mesh.run(1)
    assert mesh.way("S", "D") == "S-A-D"
    assert mesh.route("S", old) is None


def test_routing_resumes_soon_after_an_interface_returns():
    mesh = Mesh(line("SAD")).warm()
    mesh.flow("S", "D")
    mesh.run(3)
    mesh.call("A", "set_interfaces", [])
    mesh.run(6)
    assert mesh.tables["A"] == {}
    mesh.call("A", "set_interfaces", mesh.interfaces("A"))
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-D", 4)
