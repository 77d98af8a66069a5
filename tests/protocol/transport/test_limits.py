"""Bad and excessive input: it is dropped and counted, and real traffic goes on."""

import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from etxd.protocol.actions import Refuse
from etxd.protocol.events import Dropped, DuplicateAddress, Event, Fault, RouteLost
from etxd.protocol.wire.messages import Probe, RouteError, RouteReply, RouteRequest
from tests.protocol.mesh import MESH, Mesh, line

FAR = MESH.address + 0x4000


def request(originator, destination, request_id=1):
    return RouteRequest(
        request_id=request_id,
        destination=destination,
        destination_sequence=0,
        originator=originator,
        originator_sequence=request_id,
        etx=0,
    )


@pytest.mark.parametrize(
    "address", ["224.0.0.5", "127.0.0.1", "0.0.0.0", "192.0.2.1", "10.0.255.255", "A"]
)
def test_a_neighbour_cannot_advertise_what_is_no_other_node_of_the_mesh(address):
    mesh = Mesh("A-B").warm()
    bad, here = mesh.resolve(address), mesh.address["A"]
    reply = RouteReply(
        destination=bad, destination_sequence=1, originator=FAR, lifetime_ms=5000, etx=0
    )
    for message in (
        request(bad, here),
        reply,
        Probe(probe_id=0, originator=bad, originator_sequence=0),
    ):
        mesh.inject("A", "B", message)
    assert [event.fault for event in mesh.done(Dropped)] == [Fault.BAD_ADDRESS] * 3
    assert mesh.tables["A"] == {}


def test_two_nodes_with_one_address_are_named_once():
    mesh = Mesh("A-B").warm()
    for n in range(3):
        mesh.inject(
            "A", "A", Probe(probe_id=n, originator=mesh.address["A"], originator_sequence=0)
        )
        mesh.inject("A", "B", request(mesh.address["A"], FAR, n))
    assert mesh.done(DuplicateAddress) == [DuplicateAddress(mesh.address["A"])]


def test_a_nodes_own_broadcast_is_no_twin():
    mesh = Mesh("A-B").warm()
    mesh.run(1.2)
    mesh.inject("A", "A", mesh.messages(Probe, "A")[0].data, unicast=False)
    assert not mesh.done((DuplicateAddress, Dropped))


def test_a_late_echo_of_a_nodes_own_request_is_no_twin():
    mesh = Mesh(line("ABC")).warm()
    mesh.send("A", "C")
    mesh.run(30)
    mesh.inject("A", "B", mesh.messages(RouteRequest, "B")[0].data, unicast=False)
    assert not mesh.done((DuplicateAddress, Dropped))


def test_requests_and_errors_keep_to_the_rfcs_rates():
    mesh = Mesh("S-A", metric="hops").warm()
    for n in range(50):
        mesh.send("S", FAR + n)
        mesh.call("A", "need_route", mesh.address["S"], FAR + n)
    mesh.run(0.99)
    assert 8 <= len(mesh.messages(RouteRequest, "S")) <= 10
    assert len(mesh.messages(RouteError, "A")) == 10


def test_a_scan_is_refused_quickly_and_a_real_destination_is_still_found():
    mesh = Mesh(line("SABD")).warm()
    for n in range(3000):
        mesh.send("S", FAR + n)
    assert len(mesh.done(Refuse)) == 3000 - mesh.settings["S"].max_searches
    mesh.run(2)
    mesh.flow("S", "D")
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-B-D", 2)
    mesh.run(10)
    assert len(mesh.done(Refuse)) == 3000


def test_made_up_addresses_fill_no_table_and_break_no_flow():
    mesh = Mesh("S-A A-D A-X", max_neighbors=16, max_routes=64).warm()
    mesh.flow("S", "D")
    mesh.warm(3)
    for n in range(1500):
        mesh.inject("A", "X", request(FAR + n, FAR, n), ttl=1)
        mesh.inject("A", FAR + n, Probe(probe_id=1, originator=FAR + n, originator_sequence=0))
        mesh.run(0.002)
    assert len(mesh.routers["A"].neighbours(mesh.now)) == 16
    assert len(mesh.routers["A"].stored_sequences()) == 64
    assert Counter(event.fault for event in mesh.done(Dropped))[Fault.RATE_LIMIT] > 2000
    assert not mesh.done(RouteLost)
    assert mesh.way("S", "D") == "S-A-D"


def test_control_traffic_stays_bounded_while_every_link_flaps():
    links = "S-A S-B A-B A-C B-C B-D C-D"
    mesh, generator = Mesh(links).warm(), random.Random(1)
    mesh.flow("S", "D")
    mesh.flow("D", "S")
    for _ in range(40):
        for link in links.split():
            mesh.set_loss(link, generator.choice((0, 1)))
        mesh.run(0.5)
    assert len(mesh.messages()) / 5 / 20 < 15
    for link in links.split():
        mesh.set_loss(link, 0)
    mesh.run_until(lambda: mesh.way("S", "D") == "S-B-D", 40)


@pytest.mark.parametrize("metric", ["etx", "hops"])
def test_no_mutation_of_real_messages_raises(metric):
    each = {"D": {"announce": (MESH._replace(address=0xC0A80000),)}}
    mesh = Mesh(line("SAD"), metric=metric, each=each).warm()
    mesh.flow("S", "D")
    mesh.call("S", "trace", mesh.address["D"])
    mesh.run(2)
    mesh.set_loss("A-D", 1)
    mesh.run(3)
    mesh.set_loss("A-D", 0)
    samples = list({(s.data[0], len(s.data)): s.data for s in mesh.sent}.values())
    mesh.path = lambda source, destination: [source]  # a member that lies can make a loop

    @given(
        st.sampled_from(samples),
        st.lists(
            st.tuples(st.integers(0, 60), st.sampled_from([0, 1, 2, 3, 128, 255])), max_size=4
        ),
        st.sampled_from("SD"),
    )
    def survives(data, changes, sender):
        mutated = bytearray(data)
        for at, value in changes:
            mutated[at % len(mutated)] = value
        mesh.forget().inject("A", sender, bytes(mutated))
        mesh.run(0.05)
        assert all(event.describe() for event in mesh.done(Event))

    survives()
