"""A node that is short of processor time sheds probes, and blames no link for that."""

import pytest

from etxd.protocol.events import Dropped, Fault, NeighbourLost
from etxd.protocol.wire.messages import Probe
from tests.protocol.mesh import Mesh


def overload(mesh, name, wait_s, share=1.0):
    """That share of the datagrams have waited so long in the node's socket."""
    router = mesh.routers[name]
    receive = router.receive

    def late(now, data, **details):
        receive(now, data, **details, waited_s=wait_s * (mesh.random.random() < share))

    router.receive = late


@pytest.mark.parametrize("wait_s", [0.6, 1.2])
def test_probes_that_are_shed_do_not_count_as_lost(wait_s):
    mesh = Mesh("A-B").warm()
    overload(mesh, "A", wait_s)
    mesh.run(60)
    assert {event.fault for event in mesh.done(Dropped, "A")} == {Fault.STALE}
    assert max(mesh.neighbour("A", "B").etx, mesh.neighbour("B", "A").etx) < 1.1
    assert not mesh.done(NeighbourLost)


def test_other_messages_are_still_read():
    mesh = Mesh("S-A A-D").warm()
    overload(mesh, "A", 0.6)
    mesh.send("S", "D")
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-D", 0.2)


def test_shedding_does_not_flatter_a_lossy_link():
    mesh = Mesh("A-B")
    mesh.drop = lambda sent: isinstance(sent.message, Probe) and mesh.random.random() < 0.3
    overload(mesh, "A", 0.6, share=0.4)
    mesh.warm(200)
    ratios = [mesh.warm(30).neighbour("A", "B").reverse_delivery for _ in range(40)]
    assert sum(ratios) / len(ratios) == pytest.approx(0.7, abs=0.05)


def test_a_cut_is_still_found():
    mesh = Mesh("A-B").warm()
    overload(mesh, "A", 0.6)
    mesh.warm(10).set_loss("A-B", 1)
    mesh.run_until(lambda: mesh.done(NeighbourLost, "A"), 10)


def test_a_probe_with_a_wrong_code_is_no_sign_of_life():
    mesh = Mesh("A-B", keys=dict.fromkeys("AB", (bytes(32),))).warm()
    overload(mesh, "A", 0.6)
    mesh.set_loss("A-B", 1)
    forged = Probe(probe_id=1, originator=mesh.address["B"], originator_sequence=1, neighbours=())
    for _ in range(10):
        mesh.inject("A", "B", forged, unicast=False)
        mesh.run(1)
    assert mesh.done(NeighbourLost, "A")
