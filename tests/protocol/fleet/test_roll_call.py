from math import inf

import pytest

from etxd.protocol.addresses import Prefix
from etxd.protocol.fleet.roster import LIFETIME_HOURS
from etxd.protocol.numbers import UNIT
from etxd.protocol.settings import PRIVATE_RANGES
from etxd.protocol.wire.extensions import find
from etxd.protocol.wire.fleet import Adjacent, Call
from etxd.protocol.wire.messages import Notice
from tests.protocol.fleet.boxes import Boxes, grid
from tests.protocol.mesh import Mesh, line


def test_every_node_answers_with_its_links_and_no_route_is_made():
    mesh = Boxes(grid(4)).warm()
    members = mesh.census("n0_0")
    assert len(members) == 16 and all(each.reachable for each in members.values())
    assert sum(len(each.reply.links) for each in members.values()) == 48
    cost, hops = members["n3_3"].way
    assert hops == 6 and cost == pytest.approx(6 * UNIT, rel=0.1)
    assert mesh.took_s < 1 and not any(mesh.tables.values())


@pytest.mark.parametrize("seed", range(3))
def test_all_answer_over_lossy_links(seed):
    links = grid(4)
    mesh = Boxes(links, loss=dict.fromkeys(links.split(), 0.3), seed=seed).warm(40)
    assert mesh.rosters_agree()
    assert len(mesh.roll_call("n0_0")) == 16


@pytest.mark.parametrize("dead_for_s", [0, 600])
def test_a_dead_relay_and_those_behind_it_are_listed_as_down(dead_for_s):
    mesh = Boxes(line("ABCD")).warm()
    mesh.stop("C")
    mesh.run(dead_for_s)
    states = {name: each.reachable for name, each in mesh.census("A").items()}
    assert states == {"A": True, "B": True, "C": False, "D": False}


def test_a_node_that_joins_later_learns_of_the_dead_too():
    mesh = Boxes(line("ABC"))
    mesh.stop("A")
    mesh.warm().stop("C")
    mesh.start("A")
    mesh.run(10)
    assert mesh.census("A")["C"].claim.node_name.rstrip(b"\0") == b"C"


def test_the_dead_are_forgotten_after_a_week_and_the_living_are_not():
    mesh = Boxes(line("ABC")).warm()
    mesh.stop("C")
    for _ in range(LIFETIME_HOURS + 2):
        for name in "AB":
            mesh.fleet(name).roster.age()
            mesh.run(1)
    assert set(mesh.census("A")) == {"A", "B"}
    assert mesh.rosters_agree()


def test_a_call_for_one_node_draws_only_its_answer():
    mesh = Boxes(line("ABCD")).warm()
    assert list(mesh.roll_call("A", mesh.address["C"])) == [mesh.address["C"]]


def test_a_hub_with_many_links_answers_in_frames_that_fit():
    mesh = Boxes(" ".join(f"H-n{n}" for n in range(60))).warm(8)
    assert len(mesh.roll_call("n0")[mesh.address["H"]].links) == 60
    assert max(len(sent.data) for sent in mesh.sent) < 1200


@pytest.mark.parametrize("silent", "AB")
def test_a_forged_call_draws_no_answers_to_the_address_that_it_names(silent):
    mesh = Boxes(line("ABCD")).warm()
    mesh.drop = lambda sent: sent.sender == silent and find(sent.message.extensions, Call)
    mesh.inject("B", "A", Notice(extensions=(Call(1, mesh.address["A"], 0, 0),)))
    mesh.run(10)
    to_a = [sent for sent in mesh.messages(Notice, "B") if sent.receiver == "A"]
    assert to_a and not any(find(sent.message.extensions, Adjacent) for sent in to_a)


def test_a_burst_of_calls_is_not_passed_on():
    mesh = Boxes(line("ABC")).warm()
    for number in range(300):
        mesh.inject("B", "A", Notice(extensions=(Call(number, number, 0, 0),)))
    mesh.run(1)
    calls = {find(sent.message.extensions, Call) for sent in mesh.messages(Notice, "B")} - {None}
    assert 0 < len(calls) <= 32


def test_an_idle_mesh_pays_under_a_byte_a_second_for_its_roster():
    def rate(mesh):
        mesh.warm(60).run(200)
        return sum(len(sent.data) + 42 for sent in mesh.sent) / 200 / len(mesh.routers)

    assert rate(Boxes(grid(3))) < rate(Mesh(grid(3))) + 1


@pytest.mark.parametrize("settings", [{"metric": "hops"}, {"behaviour": "paper"}])
def test_the_baselines_have_no_fleet(settings):
    assert Mesh("A-B", **settings).routers["A"].fleet(0) is None


def test_a_link_to_a_twin_that_has_moved_is_no_short_cut():
    mesh = Boxes(line("ABCDE"), {"A": (9, inf), "E": (9, 0)})
    mesh.run_until(mesh.rosters_agree, 10)
    assert mesh.neighbour("D", "A").usable
    assert mesh.census("D")["A"].way[1] == 3


def test_a_neighbour_that_keeps_no_roster_is_listed_and_not_waited_for():
    mesh = Boxes(line("ABC"))
    mesh.stop("C")
    Mesh.start(mesh, "C")
    member = mesh.warm().census("A")["C"]
    assert member.reachable and member.claim is None and mesh.took_s < 1


def test_an_answer_tells_what_the_node_carries():
    each = {"C": {"announce": (Prefix(0, 0),)}, "B": {"accept": (), "ipv6": True, "relay": False}}
    members = Boxes(line("ABC"), each=each).warm().census("A")
    b, c = members["B"].reply, members["C"].reply
    assert c.carries.gateway and not b.carries.gateway and b.carries.ipv6
    assert c.accept == PRIVATE_RANGES and b.accept == (Prefix(0, 32),)
    assert members["C"].reachable and members["C"].way is None
