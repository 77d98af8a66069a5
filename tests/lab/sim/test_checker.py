"""The forwarding table and the checker, on tables that the tests write themselves."""

from types import SimpleNamespace

import pytest

from etxd.protocol.actions import InstallFlow, InstallRoute, RemoveFlow, RemoveRoute
from etxd.protocol.addresses import Flow, Link, Prefix, format_address, parse_address
from etxlab.media.sim.checker import Checker
from etxlab.media.sim.clock import Clock
from etxlab.media.sim.forwarding import ForwardingTable, Stop
from etxlab.media.sim.node import MESH

A, B, C, D = (MESH.address + n for n in range(1, 5))
TO_D = Prefix(D, 32)
DEFAULT, WIDE, NARROW = map(Prefix.parse, ("0.0.0.0/0", "192.168.0.0/16", "192.168.0.0/24"))
STREAM = Flow(A, D, 17, 0, 5001)


def by(address):
    return Link("mesh0", address)


class Mesh:
    def __init__(self):
        self.tables = {address: ForwardingTable(address, MESH) for address in (A, B, C, D)}
        names = dict(zip(self.tables, "ABCD", strict=True))
        self.checker = Checker(Clock(), self.tables, lambda a: names.get(a, format_address(a)))
        self.numbers = {}
        self.router = SimpleNamespace(
            sequence=1, stored_sequence=self.numbers.get, stored_sequences=self.numbers.copy
        )

    def change(self, node, action):
        """The number of loops so far."""
        self.tables[node].apply(action)
        self.checker.route_changed(node, self.router, action, "the test")
        return self.checker.loops


@pytest.fixture
def mesh():
    return Mesh()


def test_the_longest_prefix_wins_and_the_mesh_is_never_sent_to_a_gateway(mesh):
    table = mesh.tables[A]
    table.attached = (Prefix.parse("192.168.7.0/24"),)
    for prefix, hop in ((DEFAULT, by(B)), (WIDE, None), (NARROW, by(C))):
        table.apply(InstallRoute(prefix, hop))
    addresses = ("192.0.2.1", "192.168.1.1", "192.168.0.1", "192.168.7.1", "10.0.0.4", "10.0.0.1")
    ways = [table.lookup(parse_address(address)) for address in addresses]
    assert ways == [B, Stop.REFUSE, C, Stop.HERE, Stop.TRAP, Stop.HERE]


def test_a_loop_is_caught_as_it_closes_with_its_history(mesh):
    mesh.checker.note("the link C–D fails")
    assert mesh.change(A, InstallRoute(TO_D, by(B))) == 0
    assert mesh.change(A, InstallRoute(Prefix(C, 32), by(B))) == 0
    assert mesh.change(B, InstallRoute(TO_D, by(C))) == 0
    assert mesh.change(C, InstallRoute(TO_D, by(B))) == 1
    assert [
        " ".join(line.split()) for line in mesh.checker.violations[0].describe(7).splitlines()
    ] == [
        "seed 7, at 0.0000 s: packets for D loop: C > B > C. What led to it:",
        "0.0000 the link C–D fails",
        "0.0000 A routes D by B: the test",
        "0.0000 B routes D by C: the test",
        "0.0000 C routes D by B: the test",
    ]


def test_removing_a_network_can_close_a_loop_through_a_shorter_prefix(mesh):
    mesh.change(A, InstallRoute(NARROW, by(B)))
    mesh.change(B, InstallRoute(NARROW, None))
    assert mesh.change(B, InstallRoute(DEFAULT, by(A))) == 0
    assert mesh.change(B, RemoveRoute(NARROW)) == 1


def test_a_longer_prefix_does_not_hide_a_loop_in_the_rest_of_a_network(mesh):
    mesh.change(A, InstallRoute(NARROW, by(C)))
    mesh.change(A, InstallRoute(WIDE, by(B)))
    assert mesh.change(B, InstallRoute(WIDE, by(A))) == 1


@pytest.mark.parametrize("last", range(3))
def test_a_flow_can_loop_between_its_own_route_and_the_ordinary_one(mesh, last):
    mesh.change(B, InstallFlow(STREAM, by(D)))
    steps = [
        (A, InstallFlow(STREAM, by(B))),
        (B, InstallRoute(TO_D, by(A))),
        (B, RemoveFlow(STREAM)),
    ]
    steps.append(steps.pop(last))
    assert [mesh.change(*step) for step in steps] == [0, 0, 1]


@pytest.mark.parametrize(
    ("before", "after", "falls"), [(5, 4, 1), (5, 6, 0), (2**32 - 1, 0, 0), (0, 2**32 - 1, 1)]
)
def test_a_sequence_number_may_wrap_but_not_fall(mesh, before, after, falls):
    for number in (before, after):
        mesh.numbers[TO_D] = number
        mesh.change(A, InstallRoute(TO_D, by(B)))
        mesh.checker.audit(B, mesh.router)
    assert mesh.checker.steps_back == 2 * falls


def test_a_nodes_own_number_may_fall_only_in_a_restart(mesh):
    for mesh.router.sequence in (9, 8):
        mesh.checker.audit(A, mesh.router)
    mesh.checker.forget(A)
    mesh.router.sequence = 1
    mesh.checker.audit(A, mesh.router)
    assert [v.problem for v in mesh.checker.violations] == [
        "A's sequence number for A fell from 9 to 8"
    ]


def test_a_packet_that_two_flows_cover_can_loop_between_them(mesh):
    assert mesh.change(A, InstallFlow(STREAM, by(B))) == 0
    assert mesh.change(B, InstallFlow(Flow(A, D, 17, 6000, 0), by(A))) == 1


@pytest.mark.parametrize("dropped", [True, False])
def test_an_entry_that_was_dropped_may_begin_again_lower(mesh, dropped):
    mesh.numbers[TO_D] = 5
    mesh.change(A, RemoveRoute(TO_D))
    if dropped:
        mesh.checker.entry_dropped(A, TO_D)
    mesh.numbers[TO_D] = 4
    mesh.change(A, InstallRoute(TO_D, by(B)))
    assert mesh.checker.steps_back == (not dropped)
