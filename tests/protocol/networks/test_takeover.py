"""Owners that die, share or are refused: no packet loops, and none is lost for long."""

import pytest

from etxd.protocol.actions import Refuse, RemoveRoute
from etxd.protocol.addresses import Prefix, address_of
from etxd.protocol.directory import exchange, owners
from etxd.protocol.events import NetworkNotCarried, NetworksRefused, OwnerLost, TraceFinished
from etxd.protocol.wire.messages import Notice
from tests.protocol.mesh import TRAP, Mesh, line
from tests.protocol.networks.test_directory import CLIENT, DEFAULT, LAN, knows, lans, reaches

WIDER = Prefix.parse("192.168.4.0/23")


def ends_at(mesh, source, address, end):
    return lambda: mesh.path(source, address)[-1] == end


@pytest.mark.parametrize("announced_s", [0, 30, 250])
def test_a_dead_node_inside_a_prefix_makes_no_loop_whenever_the_prefix_appears(announced_s):
    mesh = Mesh(line("OXYN")).warm()
    around = Prefix.parse("10.0.0.0/24")
    if not announced_s:
        mesh.attach("O", around)
    mesh.warm(2).send("N", "O")
    mesh.warm(2).stop("N")
    for second in range(1, 400):
        if second == announced_s:
            mesh.attach("O", around)
        if second > 215:
            mesh.send("X", "N", 1)
        mesh.run(1)
        for name in "OXY":
            mesh.path(name, "N")
    assert mesh.way("X", "N") == "X-O"


@pytest.mark.parametrize("count", [24, 1000])
@pytest.mark.parametrize("busy", [True, False])
def test_a_standby_takes_over_any_number_of_lans_within_10_s(count, busy):
    mesh = Mesh("P-A A-S S-B B-C C-T").warm()
    for name in "PT":
        mesh.attach(name, *lans(count))
    mesh.run(5)
    first = lans(1)[0].address
    assert reaches(mesh, "S", first) == "S-A-P"
    if busy:
        mesh.flow("S", first)
    mesh.warm(5).stop("P")
    mesh.flow("S", first, 1)
    mesh.run_until(ends_at(mesh, "S", first, "T"), 10)
    assert all(mesh.path("S", lan.address)[-1] == "T" for lan in lans(count)[:: count // 12])


def test_dozens_of_prefixes_with_different_owners_each_go_to_the_nearer():
    names = "ABCDEFGHI"
    mesh = Mesh(line(names)).warm()
    pairs = [(a, b) for a in names for b in names if a < b]
    for name in names:
        mesh.attach(name, *(lan for lan, pair in zip(lans(36), pairs, strict=True) if name in pair))
    mesh.run(3)
    for lan, (nearer, _) in zip(lans(36), pairs, strict=True):
        assert reaches(mesh, "A", lan.address)[-1] == nearer


@pytest.mark.parametrize("others", [2, 60])
def test_a_covering_prefix_takes_over_within_30_s_among_any_number_of_owners(others):
    owners = [f"O{n}" for n in range(others)]
    mesh = Mesh(" ".join([line("DASBW"), *(f"B-{owner}" for owner in owners)]))
    for owner, lan in zip(owners, lans(others), strict=True):
        mesh.attach(owner, lan)
    mesh.attach("D", LAN)
    mesh.attach("W", WIDER)
    mesh.warm(10).flow("S", CLIENT, 1)
    mesh.warm(2).stop("D")
    mesh.run_until(ends_at(mesh, "S", CLIENT, "W"), 30)
    assert mesh.done(OwnerLost, "A")  # which saw the link fail, and need not wait for S's search


@pytest.mark.parametrize("paused", "DA")
def test_a_covering_prefix_does_not_take_over_while_a_daemon_is_paused(paused):
    mesh = Mesh(line("DASBW"))
    mesh.attach("D", LAN)
    mesh.attach("W", WIDER)
    mesh.warm(10).flow("S", CLIENT)
    mesh.warm(2).pause(paused, 9)
    assert mesh.gap_s("S", CLIENT, 30, end="D") == 0


def test_an_owner_taken_for_dead_keeps_what_has_no_heir_and_takes_back_the_rest():
    mesh = Mesh(line("GAW")).warm()
    mesh.attach("G", LAN, *lans(1))
    mesh.attach("W", WIDER)
    mesh.warm(1).set_loss("G-A", 1)
    mesh.flow("A", CLIENT, 1)
    mesh.run_until(ends_at(mesh, "A", CLIENT, "W"), 30)
    assert knows(mesh, "W") == {WIDER, *lans(1)}
    mesh.set_loss("G-A", 0)
    mesh.run_until(ends_at(mesh, "A", CLIENT, "G"), 8)


@pytest.mark.parametrize("links", ["O-A A-S S-N", "N-S S-A A-O"])
def test_a_prefix_moves_from_a_dead_owner_at_once_whichever_address_is_lower(links):
    mesh = Mesh(links).warm()
    mesh.attach("O", LAN)
    mesh.warm(1).stop("O")
    mesh.attach("N", LAN)
    mesh.run(0.3)
    assert reaches(mesh, "S", CLIENT) == "S-N"


def test_a_scan_of_a_dead_owners_network_delays_no_other():
    mesh = Mesh("D-A A-S S-B B-H").warm()
    mesh.attach("D", Prefix.parse("172.20.0.0/16"))
    mesh.attach("H", LAN)
    mesh.warm(1).stop("D")
    for n in range(5000):
        mesh.call("S", "need_route", mesh.address["S"], address_of("172.20.0.1") + n)
    assert reaches(mesh, "S", CLIENT) == "S-B-H"
    assert address_of(CLIENT) not in [each.destination for each in mesh.done(Refuse)]


@pytest.mark.parametrize("how", ["home network", "accept", "deny"])
@pytest.mark.parametrize("detour", [True, False])
def test_a_discovery_goes_round_a_relay_that_does_not_carry_the_prefix(how, detour):
    each = {"R": {"accept": (Prefix.parse("172.16.0.0/12"),)}} if how == "accept" else {}
    mesh = Mesh("S-A A-R R-D " + line("SXYZD") * detour, each=each)
    mesh.call("R", "set_attached", [], [LAN] * (how == "home network"))
    mesh.call("R", "set_limits", [WIDER] * (how == "deny"), {})
    mesh.warm().attach("D", LAN)
    mesh.warm(1).flow("S", CLIENT)
    mesh.run(5)
    if detour:
        assert mesh.gap_s("S", CLIENT, 90, end="D") == 0
        assert mesh.way("S", CLIENT) == "S-X-Y-Z-D"
    else:
        assert mesh.way("S", CLIENT) == "S-A"
        assert mesh.done(NetworkNotCarried) == [NetworkNotCarried(LAN, mesh.link("A", "R"))]


def test_owners_that_pass_the_limit_together_keep_to_it_and_take_room_that_comes_free(monkeypatch):
    monkeypatch.setattr(owners, "MAX_MESH_NETWORKS", 4 * 64)
    monkeypatch.setattr(exchange, "MOST_PREFIXES", 8 * 64)
    names = "ABCDEFGHI"
    mesh = Mesh(" ".join(f"S-{name}" for name in names)).warm()
    for index, name in enumerate(names):
        mesh.attach(name, *lans(64, 100 * index))
    mesh.run(15)
    assert len(knows(mesh, "S")) == 4 * 64
    assert {name for name in names if mesh.done(NetworksRefused, name)} == set("EFGHI")
    assert reaches(mesh, "S", lans(1, 300)[0].address) == "S-D"
    mesh.attach("A")
    mesh.run(15)
    assert len(knows(mesh, "S")) == 4 * 64 and lans(1)[0] not in knows(mesh, "S")


def test_a_withdrawn_record_lapses_and_time_goes_on():
    mesh = Mesh("A-B").warm()
    mesh.attach("A", LAN)
    mesh.warm(1).attach("A")
    mesh.run(600)
    assert mesh.tables["B"] == {} and not len(mesh.routers["B"]._stack.directory)


def test_a_trace_finds_the_part_of_a_kept_route_that_a_relay_has_lost():
    mesh = Mesh(line("SABCD")).warm()
    mesh.send("D", "S", 1)
    mesh.warm(1).set_loss("B-C", 1)
    mesh.run(10)
    mesh.set_loss("B-C", 0)
    mesh.warm(20).call("S", "trace", mesh.address["D"])
    assert mesh.way("S", "D") == "S-A-B"
    mesh.run(2)
    (trace,) = mesh.done(TraceFinished)
    assert trace.complete and [mesh.name[hop] for hop, _ in trace.path] == list("ABCD")


def test_a_backup_gateway_is_used_only_when_it_is_the_cheapest_by_itself_too():
    mesh = Mesh(line("BSAG"), accept_default_route=True)
    mesh.call("B", "set_attached", {DEFAULT: 20.0}, [])
    mesh.call("G", "set_attached", {DEFAULT: 0.0}, [])
    mesh.run(30)
    assert mesh.way("B", "192.0.2.9") == "B-S-A-G"
    mesh.attach("G")
    mesh.run_until(lambda: mesh.way("G", "192.0.2.9") == "G-A-S-B", 3)
    mesh.attach("G", DEFAULT)
    mesh.run_until(lambda: mesh.way("B", "192.0.2.9") == "B-S-A-G", 5)
    assert TRAP not in mesh.tables["B"].values()


def test_a_trap_outlasts_the_covering_prefix_that_is_withdrawn_with_it():
    mesh = Mesh(line("WOABN")).warm()
    mesh.attach("W", Prefix.parse("10.0.0.0/23"))
    mesh.attach("O", Prefix.parse("10.0.0.0/24"))
    mesh.warm(2).send("B", "O")
    mesh.send("B", "N")
    mesh.warm(1).forget()
    stack = mesh.routers["B"]._stack
    for name in "NO":
        record = stack.directory.get(mesh.address[name])
        stack.directory.issue(record.owner, frozenset(), record.version)
    removed = [
        a.destination for a in mesh.routers["B"].take_actions() if isinstance(a, RemoveRoute)
    ]
    assert removed[0] == Prefix.parse("10.0.0.0/24")


def test_a_node_inside_a_withdrawn_prefix_is_not_routed_to_a_neighbour_that_still_has_it():
    mesh = Mesh(line("OVMX")).warm()
    deaf = {"X"}  # so it does not list its address
    mesh.drop = lambda sent: (
        isinstance(sent.message, Notice) and sent.receiver in (None, *deaf) and sent.sender != "O"
    )
    mesh.send("X", "O", 1)
    mesh.warm(1).attach("O", Prefix.parse("10.0.0.4/30"))
    mesh.warm(5).send("M", "X", 1)
    mesh.run(1)
    assert mesh.way("M", "X") == "M-V-O"
    deaf.add("M")
    mesh.attach("O")
    mesh.run(150)
    assert mesh.way("M", "X") == "M-V"
    mesh.drop = lambda sent: False
    mesh.run(15)
    assert reaches(mesh, "O", "X") == "O-V-M-X"
