"""A node that is short of processor time sends less, and blames no link for that."""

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


def test_it_probes_less_often_and_loses_no_link():
    mesh = Mesh("A-B").warm(70)
    overload(mesh, "A", 1.2, share=0.5)
    mesh.warm(5).run(60)
    assert {event.fault for event in mesh.done(Dropped, "A")} == {Fault.STALE}
    assert len(mesh.messages(Probe, "A")) < 30
    assert mesh.neighbour("A", "B").etx < 1.3
    assert not mesh.done(NeighbourLost)


def test_other_messages_are_still_read():
    mesh = Mesh("S-A A-D").warm()
    overload(mesh, "A", 0.6)
    mesh.send("S", "D")
    mesh.run_until(lambda: mesh.way("S", "D") == "S-A-D", 0.2)


def test_a_cut_is_still_found():
    mesh = Mesh("A-B").warm()
    overload(mesh, "A", 0.6)
    mesh.warm(10).set_loss("A-B", 1)
    mesh.run_until(lambda: mesh.done(NeighbourLost, "A"), 35)


@pytest.mark.parametrize("wait_s", [0.6, 1.2])
def test_a_replayed_probe_is_no_sign_of_life(wait_s):
    mesh = Mesh("A-B", keys=dict.fromkeys("AB", (bytes(32),))).warm()
    mesh.run(2)
    replayed = mesh.messages(Probe, "B")[-1].data
    overload(mesh, "A", wait_s)
    mesh.set_loss("A-B", 1)
    for _ in range(35):
        mesh.inject("A", "B", replayed, unicast=False)
        mesh.run(1)
    assert mesh.done(NeighbourLost, "A")
