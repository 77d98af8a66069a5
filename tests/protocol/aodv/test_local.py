"""Local RREQs, which flood only round a break and then follow the route; and other thrift."""

import pytest

from etxd.protocol.events import RouteChanged
from etxd.protocol.settings import Settings
from etxd.protocol.wire.messages import Notice, RouteError, RouteReply, RouteRequest
from tests.protocol.mesh import MESH, Mesh, line

# A long path, a way round its second link, and bystanders that only a whole flood reaches.
LONG = f"{line('SABCEFD')} A-X X-B {line('EPQR')} {line('FUVW')}"


def flowing(links, packets=50, **settings):
    mesh = Mesh(links, **settings).warm()
    mesh.flow("S", "D", packets)
    return mesh.warm(30)


def requests_of(mesh, name):
    return [s for s in mesh.messages(RouteRequest) if s.message.originator == mesh.address[name]]


@pytest.mark.parametrize("seed", range(4))
def test_a_repair_floods_near_the_break_and_follows_the_route_from_there(seed):
    mesh = flowing(LONG, seed=seed)
    mesh.set_loss("A-B", 1)
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-X-B-C-E-F-D", 0.7)
    requests = requests_of(mesh, "A")
    assert len({sent.message.request_id for sent in requests}) == 1
    assert {sent.sender for sent in requests if sent.receiver is None} == {"A", "X"}
    assert {("E", "F"), ("F", "D")} <= {(sent.sender, sent.receiver) for sent in requests}


def test_a_local_request_goes_no_further_than_the_diameter():
    mesh = flowing(LONG)
    for name in mesh.address:
        mesh.call(name, "reconfigure", Settings(net_diameter=4), [MESH])
    mesh.set_loss("A-B", 1)
    mesh.run(0.7)
    assert max(sent.message.hop_count for sent in requests_of(mesh, "A")) == 3


def test_a_way_round_that_is_further_off_is_found_by_the_next_try():
    mesh = flowing(f"{line('SAD')} {line('APQRUVD')}")
    mesh.set_loss("A-D", 1)
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-P-Q-R-U-V-D", 1)


def test_repairs_that_fail_together_share_one_error():
    leaves = [f"L{n}" for n in range(30)]
    mesh = Mesh(" ".join(["S-R R-N", *(f"N-{leaf}" for leaf in leaves)])).warm()
    for leaf in leaves:
        mesh.flow("S", leaf)
    mesh.warm(4).set_loss("R-N", 1)
    mesh.run_until(lambda: mesh.messages(RouteError, "R"), 20)
    assert len(mesh.messages(RouteError, "R")[0].message.unreachable) == len(leaves)


def test_destinations_whose_replies_were_lost_are_asked_for_again():
    leaves = [f"L{n}" for n in range(4)]
    mesh = Mesh(" ".join(f"S-{leaf}" for leaf in leaves)).warm()
    mesh.drop = lambda sent: sent.sender == "L3" and isinstance(sent.message, RouteReply)
    for leaf in leaves:
        mesh.send("S", leaf, 1)
    mesh.run(0.1)
    assert [leaf for leaf in leaves if not mesh.route("S", leaf)] == ["L3"]
    mesh.drop = lambda sent: False
    mesh.run_until(lambda: mesh.route("S", "L3"), 0.4)


def test_one_burst_of_packets_starts_no_pulses():
    mesh = Mesh(line("SAD")).warm()
    for _ in range(3):
        mesh.send("S", "D", 100)
        mesh.run(5)
    assert mesh.way("S", "D") == "S-A-D" and not mesh.messages(Notice)


@pytest.mark.parametrize(("radio", "copies"), [(False, 3), (True, 1)])
def test_a_broadcast_is_repeated_for_a_lossy_link_but_not_on_a_shared_radio(radio, copies):
    mesh = Mesh(line("SAD"), loss={"S>A": 0.55}).warm(60)
    if radio:
        mesh.equip(retries=True)
    mesh.drop = lambda sent: isinstance(sent.message, RouteRequest)
    mesh.send("S", "D", 1)
    mesh.run(0.1)
    assert len(mesh.messages(RouteRequest, "S")) == copies


def test_a_renewal_that_is_lost_on_its_path_does_not_move_the_flow_to_a_worse_one():
    mesh = flowing("S-A A-D S-B B-C C-D")
    mesh.drop = lambda sent: isinstance(sent.message, RouteRequest) and sent.sender == "A"
    mesh.run(60)
    assert requests_of(mesh, "S")
    assert mesh.way("S", "D") == "S-A-D" and not mesh.done(RouteChanged, "S")
