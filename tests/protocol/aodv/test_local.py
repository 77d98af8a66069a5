"""Local RREQs, which flood only round a break and then follow the route; and other thrift."""

from dataclasses import replace

import pytest

from etxd.protocol.events import LinkSuspected, NeighbourLost, RouteChanged
from etxd.protocol.settings import Settings
from etxd.protocol.wire.extensions import Renewal, find
from etxd.protocol.wire.messages import Check, Notice, RouteError, RouteReply, RouteRequest
from tests.protocol.mesh import MESH, Mesh, line

# A long path, a way round its second link, and bystanders that only a whole flood reaches.
LONG = f"{line('SABCEFD')} A-X X-B {line('EPQR')} {line('FUVW')}"


def flowing(links, packets=50, **settings):
    mesh = Mesh(links, **settings).warm()
    mesh.flow("S", "D", packets)
    return mesh.warm(30)


def on_radios(mesh):
    for name in mesh.address:
        mesh.call(name, "set_interfaces", [replace(i, retries=True) for i in mesh.interfaces(name)])
    return mesh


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


def test_beside_an_older_node_a_repair_floods_as_far_as_the_destination():
    mesh = flowing(LONG, each={"W": {"behaviour": "paper"}})
    mesh.set_loss("A-B", 1)
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-X-B-C-E-F-D", 0.7)
    assert requests_of(mesh, "A")[0].ttl >= 7


def test_repairs_that_fail_together_share_one_error():
    leaves = [f"L{n}" for n in range(30)]
    mesh = Mesh(" ".join(["S-R R-N", *(f"N-{leaf}" for leaf in leaves)])).warm()
    for leaf in leaves:
        mesh.flow("S", leaf)
    mesh.warm(4).set_loss("R-N", 1)
    mesh.call("R", "link_failed", mesh.link("R", "N"))
    mesh.run_until(lambda: mesh.messages(RouteError, "R"), 3)
    assert len(mesh.messages(RouteError, "R")[0].message.unreachable) == len(leaves)


def moving(links, node, packets=2):
    """Two good links of the node have just gone."""
    mesh = on_radios(flowing(f"{links} {node}-V {node}-W", packets))
    for other in "VW":
        mesh.set_loss(f"{node}-{other}", 1)
    return mesh.warm(10)


def test_one_lost_frame_shows_a_moving_node_a_cut_under_a_light_flow():
    mesh = moving("S-A A-D S-B B-C C-D", "S")
    mesh.set_loss("S-A", 1)
    mesh.call("S", "link_failed", mesh.link("S", "A"))
    mesh.run_until(lambda: mesh.way("S", "D") == "S-B-C-D", 0.25)


def test_a_still_node_takes_a_lost_frame_of_a_light_flow_for_a_collision():
    mesh = on_radios(flowing(line("SAD"), packets=2))
    mesh.call("A", "link_failed", mesh.link("A", "D"))
    mesh.run(1)
    assert not mesh.messages(Check)


@pytest.mark.parametrize("moves", [False, True])
def test_a_relay_holds_packets_through_a_long_partition_only_while_it_moves(moves):
    mesh = moving(line("SAD"), "A") if moves else on_radios(flowing(line("SAD"), packets=2))
    mesh.set_loss("A-D", 1)
    mesh.run(17)
    assert (mesh.route("S", "D") is not None) == moves
    mesh.set_loss("A-D", 0)
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-D", 8)


def test_destinations_whose_replies_were_lost_are_asked_for_again_at_once():
    leaves = [f"L{n}" for n in range(4)]
    mesh = Mesh(" ".join(f"S-{leaf}" for leaf in leaves)).warm()
    mesh.drop = lambda sent: sent.sender == "L3" and isinstance(sent.message, RouteReply)
    for leaf in leaves:
        mesh.send("S", leaf, 1)
    mesh.run(0.1)
    assert [leaf for leaf in leaves if not mesh.route("S", leaf)] == ["L3"]
    mesh.drop = lambda sent: False
    mesh.run_until(lambda: mesh.route("S", "L3"), 0.1)


def test_a_driver_that_reports_every_retry_costs_a_check_every_few_seconds():
    mesh = moving(line("SAD"), "A")
    for _ in range(150):
        mesh.call("A", "link_failed", mesh.link("A", "D"))
        mesh.run(0.2)
    assert 8 <= len([sent for sent in mesh.messages(Check, "A") if not sent.message.delivery]) <= 11
    assert not mesh.done((LinkSuspected, NeighbourLost))


def test_a_failure_on_an_idle_link_starts_no_check():
    mesh = on_radios(Mesh(line("SAD")).warm())
    mesh.call("A", "link_failed", mesh.link("A", "D"))
    mesh.run(1)
    assert not mesh.messages(Check)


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
        on_radios(mesh)
    mesh.drop = lambda sent: isinstance(sent.message, RouteRequest)
    mesh.send("S", "D", 1)
    mesh.run(0.1)
    assert len(mesh.messages(RouteRequest, "S")) == copies


def test_a_renewal_that_is_lost_on_its_path_does_not_move_the_flow_to_a_worse_one():
    mesh = flowing("S-A A-D S-B B-C C-D")
    lost = set()

    def first_renewal(sent):
        if isinstance(sent.message, RouteRequest) and sent.sender == "S":
            renewal = find(sent.message.extensions, Renewal)
            if renewal and renewal.to_beat and not lost:
                lost.add(sent.message.request_id)
                worse = replace(sent.message, hop_count=2, etx=20_000)
                worse = replace(
                    worse, extensions=(worse.extensions[0], replace(renewal, on_path=False))
                )
                mesh.inject("D", "C", worse)
            return sent.message.request_id in lost
        return False

    mesh.drop = first_renewal
    mesh.run_until(lambda: lost, 60)
    mesh.forget().run(1)
    assert mesh.way("S", "D") == "S-A-D" and not mesh.done(RouteChanged, "S")
