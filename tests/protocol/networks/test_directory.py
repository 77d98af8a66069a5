"""Many networks, of both families. The mesh checks for a loop after every change of route."""

import pytest

from etxd.protocol.actions import Refuse, Release, RemoveRoute
from etxd.protocol.addresses import Prefix, address_of
from etxd.protocol.events import NetworkNotCarried, NetworksRefused
from etxd.protocol.settings import MAX_MESH_NETWORKS, MAX_OWN_NETWORKS
from etxd.protocol.wire.messages import Notice, RouteRequest
from tests.protocol.mesh import TRAP, Mesh, line

LAN, CLIENT = Prefix.parse("192.168.5.0/24"), "192.168.5.9"
LAN6, CLIENT6 = Prefix.parse("fd00:5::/64"), "fd00:5::9"
DEFAULT = Prefix.parse("0.0.0.0/0")


def lans(count, first=0):
    return [Prefix(address_of("172.16.0.0") + (n << 4), 28) for n in range(first, first + count)]


def reaches(mesh, source, address):
    for _ in range(2):
        mesh.send(source, address, 1)
        mesh.run(0.3)
    return mesh.way(source, address)


def knows(mesh, name):
    return {view.prefix for view in mesh.routers[name].networks(mesh.now)}


def test_a_prefix_is_trapped_until_its_owner_is_found_and_then_follows_it():
    mesh = Mesh("S-A A-B B-D A-X X-Y Y-B").warm()
    mesh.attach("D", LAN)
    mesh.run(0.5)
    assert mesh.tables["S"] == {LAN: TRAP} and not mesh.messages(RouteRequest)
    mesh.flow("S", CLIENT)
    mesh.run(0.1)
    assert Release(address_of(CLIENT)) in mesh.done(Release, "S")
    (view,) = mesh.routers["S"].networks(mesh.now)
    assert (view.owner, view.state, view.hops) == (mesh.address["D"], "routed", 3)
    mesh.warm(5).set_loss("A-B", 1)
    assert mesh.gap_s("S", CLIENT, 3, end="D") < 0.7


@pytest.mark.parametrize("loss", [0, 0.3])
@pytest.mark.parametrize("count", [1, 70, 1024])
def test_a_change_is_known_eight_hops_away_within_3_s(count, loss):
    links = line("ABCDEFGHI")
    mesh = Mesh(links, loss=dict.fromkeys(links.split(), loss)).warm()
    for prefixes in (lans(count), lans(count)[1:], []):
        mesh.attach("A", *prefixes)
        mesh.run(3 if count == 1 or not loss else 15)
        assert knows(mesh, "I") == set(prefixes)


def test_an_idle_mesh_sends_the_same_whatever_it_announces():
    sizes = []
    for count in (1, 1000):
        mesh = Mesh(line("ABC"))
        for index, name in enumerate("ABC"):
            mesh.attach(name, *lans(count, index * count))
        mesh.warm().run(600)
        assert len(knows(mesh, "A")) == 3 * count
        sizes.append(sum(len(sent.data) for sent in mesh.sent))
    assert sizes[1] == pytest.approx(sizes[0], rel=0.03)


def test_a_node_that_joins_learns_all_and_one_that_missed_a_change_catches_up():
    mesh = Mesh(line("ABCJ"), loss={"C-J": 1})
    mesh.attach("A", *lans(1000))
    mesh.warm().set_loss("C-J", 0)
    mesh.run_until(lambda: len(mesh.tables["J"]) == 1000, 3)
    mesh.drop = lambda sent: isinstance(sent.message, Notice) and sent.sender == "C"
    mesh.attach("A", LAN, *lans(999))
    mesh.warm(2).drop = lambda sent: False
    assert LAN not in knows(mesh, "J")
    mesh.run_until(lambda: knows(mesh, "J") == {LAN, *lans(999)}, 6)


@pytest.mark.parametrize("loss", [{}, {"J>F": 1}, {"F-J": 0.3}])
def test_a_node_that_starts_beside_1000_lans_forwards_to_them_within_5_s(loss):
    mesh = Mesh("A-B B-J B-F F-J", loss=loss)
    mesh.stop("J")
    mesh.attach("A", *lans(1000))
    mesh.warm().start("J")
    mesh.flow("J", lans(1000)[-1].address)
    mesh.run_until(lambda: mesh.path("J", lans(1000)[-1].address)[-1] == "A", 5)


@pytest.mark.parametrize("seed", range(20))
def test_a_lost_update_holds_up_no_other_on_a_link_with_a_long_delay(seed):
    mesh = Mesh("A-B", loss={"A-B": 1}, seed=seed)
    mesh.delay["A", "B"] = mesh.delay["B", "A"] = 1.0
    mesh.attach("A", *lans(2))
    mesh.attach("B", LAN)
    mesh.warm(3).set_loss("A-B", 0.1)
    mesh.flow("A", CLIENT, 1)
    mesh.run_until(lambda: mesh.way("A", CLIENT) == "A-B", 30)


def test_a_node_whose_first_questions_went_unheard_asks_again_once_it_is_asked():
    mesh = Mesh("A-B B-J", loss={"B-J": 1})
    mesh.attach("A", *lans(100))
    mesh.warm().set_loss("B-J", 0)
    mesh.drop = lambda sent: isinstance(sent.message, Notice) and sent.receiver in ("B", "J")
    mesh.warm(20).drop = lambda sent: isinstance(sent.message, Notice) and sent.sender == "J"
    mesh.run_until(lambda: [s for s in mesh.messages(Notice, "B") if s.receiver == "J"], 10)
    mesh.drop = lambda sent: False
    mesh.run_until(lambda: len(mesh.tables["J"]) == 100, 0.5)


def test_past_a_limit_prefixes_are_refused_by_name_but_never_a_default_route():
    mesh = Mesh(line("ABCDE"), accept_default_route=True).warm()
    for index, name in enumerate("ABCD"):
        mesh.attach(name, *lans(MAX_OWN_NETWORKS + (name == "A"), 5000 * index))
    mesh.run(8)
    mesh.attach("E", LAN, DEFAULT)
    mesh.run(2)
    refusals = [(event.network, event.count) for event in mesh.done(NetworksRefused)]
    assert refusals == [(lans(1, MAX_OWN_NETWORKS)[0], 1), (LAN, 1)]
    assert len(knows(mesh, "A")) == MAX_MESH_NETWORKS + 1
    assert mesh.way("A", "192.0.2.1") == "A-B-C-D-E"


def test_the_longest_match_wins_inside_the_mesh_prefix_and_inside_another():
    mesh = Mesh(line("GSABH")).warm()
    mesh.attach("G", "192.168.0.0/16", "10.0.64.0/20")
    mesh.attach("H", LAN, "10.0.65.7/32")
    mesh.run(1)
    ways = [reaches(mesh, "S", to) for to in (CLIENT, "192.168.6.1", "10.0.65.7", "10.0.65.8")]
    assert ways == ["S-A-B-H", "S-G", "S-A-B-H", "S-G"]
    assert reaches(mesh, "G", CLIENT) == "G-S-A-B-H"
    mesh.attach("H")
    mesh.run(1)
    assert reaches(mesh, "H", CLIENT) == "H-B-A-S-G"


@pytest.mark.parametrize(("how", "within_s"), [("withdraws", 1), ("dies", 13), ("restarts", 3)])
def test_a_prefix_moves_to_another_router_whose_old_owner(how, within_s):
    mesh = Mesh("O-A A-S S-B B-N A-B").warm()
    mesh.attach("O", LAN)
    mesh.flow("S", CLIENT)
    mesh.warm(3)
    assert mesh.way("S", CLIENT) == "S-A-O"
    {"withdraws": mesh.attach, "dies": mesh.stop, "restarts": mesh.start}[how]("O")
    mesh.attached["O"] = []
    mesh.attach("N", LAN)
    mesh.run(within_s)
    assert reaches(mesh, "S", CLIENT) == "S-B-N"


def test_with_two_owners_each_node_uses_the_nearer():
    mesh = Mesh(line("GABCDH")).warm()
    mesh.attach("G", LAN)
    mesh.attach("H", LAN)
    mesh.run(1)
    assert (reaches(mesh, "A", CLIENT), reaches(mesh, "D", CLIENT)) == ("A-G", "D-H")


def test_a_dead_owners_prefixes_lapse_and_a_live_ones_do_not():
    mesh = Mesh(line("GSH")).warm()
    mesh.attach("G", LAN)
    mesh.attach("H", *lans(1))
    mesh.warm(1).stop("G")
    mesh.run(500)
    assert list(mesh.tables["S"]) == lans(1)


def test_owners_that_start_together_renew_as_seldom_as_their_number_allows():
    owners = [f"O{n}" for n in range(24)]
    mesh = Mesh(" ".join(f"S-{owner}" for owner in owners), probe_interval=5)
    for owner, lan in zip(owners, lans(24), strict=True):
        mesh.attach(owner, lan)
    mesh.warm(30).run(130)
    assert not mesh.messages(Notice)
    mesh.run(100)
    assert {sent.sender for sent in mesh.messages(Notice)} == {"S", *owners}
    assert len(mesh.tables["S"]) == 24


def test_when_most_owners_die_their_records_lapse_and_the_last_live_one_does_not():
    owners = [f"O{n}" for n in range(36)]
    mesh = Mesh(" ".join(f"S-{owner}" for owner in owners), probe_interval=5)
    for owner, lan in zip(owners, lans(36), strict=True):
        mesh.attach(owner, lan)
    mesh.warm(30)
    for owner in owners[1:]:
        mesh.stop(owner)
    mesh.run(1800)
    assert list(mesh.tables["S"]) == lans(1)
    assert lans(1)[0] not in [each.destination for each in mesh.done(RemoveRoute, "S")]


def test_a_node_whose_address_lies_in_another_nodes_prefix_is_reached_without_a_loop():
    mesh = Mesh(line("OXYN")).warm()
    around = Prefix.parse("10.0.0.4/30")
    assert [name for name, address in mesh.address.items() if around.holds(address)] == ["N"]
    mesh.attach("O", around)
    mesh.warm(2).flow("O", "N", 1)
    mesh.flow("Y", "10.0.0.5", 1)
    mesh.warm(2)
    assert (mesh.way("O", "N"), mesh.way("Y", "10.0.0.5")) == ("O-X-Y-N", "Y-X-O")
    mesh.flows = {("Y", "10.0.0.5", 1)}
    mesh.warm(10).set_loss("Y-N", 1)
    mesh.run(40)  # X keeps its idle route through Y, which has lost its own
    assert mesh.way("X", "N") == "X-Y"
    mesh.set_loss("Y-N", 0)
    mesh.attach("O")
    mesh.run(20)
    assert not any(view.prefix.length == 32 for view in mesh.routers["X"].networks(mesh.now))


def test_a_prefix_is_not_sent_to_a_neighbour_that_would_send_it_back():
    each = {"B": {"accept": (Prefix.parse("172.16.0.0/12"),)}}
    mesh = Mesh(line("GABH"), each=each, accept_default_route=True).warm()
    mesh.attach("G", DEFAULT)
    mesh.attach("H", LAN)
    mesh.run(2)
    assert reaches(mesh, "A", CLIENT) == "A"
    mesh.run(20)
    assert Refuse(address_of(CLIENT), notify=True) in mesh.done(Refuse, "A")
    assert mesh.done(NetworkNotCarried) == [NetworkNotCarried(LAN, mesh.link("A", "B"))]


@pytest.mark.parametrize("prefix", [LAN6, Prefix.parse("::/0")])
def test_ipv6_goes_round_a_node_that_has_it_off(prefix):
    each = {"A": {"ipv6": False}}
    mesh = Mesh("S-A A-D S-X X-Y Y-D", each=each, ipv6=True, accept_default_route=True).warm()
    mesh.attach("D", prefix)
    assert reaches(mesh, "S", "D") == "S-A-D"
    assert reaches(mesh, "S", CLIENT6) == "S-X-Y-D"
    mesh.flow("S", CLIENT6)
    assert mesh.gap_s("S", CLIENT6, 60, end="D") == 0
    assert not any(each.is_ipv6 for each in mesh.tables["A"])
