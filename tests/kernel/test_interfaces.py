"""Several interfaces on one node."""

import signal

import pytest

from tests.kernel.rig import Stream, eventually

pytestmark = pytest.mark.kernel


def test_routes_cross_from_radio_to_cable(rig):
    a, b = rig.chain(2)
    c = rig.box(radio=False)
    rig.cable(b, "eth0", "10.0.0.102/24", c, "eth0", f"{c.address}/24")
    b.ip("link set eth0 mtu 1400")
    a.launch()
    b.launch("mesh0", "eth0")
    c.launch("eth0")
    for address in (c.address, b.address, "10.0.0.102"):
        a.reaches(address)
    for address in (a.address, b.address, "10.0.0.102"):
        c.reaches(address)
    assert b.way_to(c.address) == (c.address, "eth0")
    assert b.way_to(a.address) == (a.address, "mesh0")
    assert "mtu 1400" in b.run("ip", "link", "show", "etxd0")


def test_interfaces_in_different_subnets_of_one_mesh(rig):
    a, b = rig.chain(2)
    c = rig.box(radio=False)
    rig.cable(b, "eth0", "10.0.1.2/24", c, "eth0", "10.0.1.3/24")
    # An attached network inside the mesh's range is not the mesh's.
    printer = rig.box(radio=False)
    rig.cable(b, "lan0", "10.0.9.1/24", printer, "eth0", "10.0.9.2/24")
    for box, names in ((a, ["mesh0"]), (b, ["mesh0", "eth0"]), (c, ["eth0"])):
        box.launch(*names, "--prefix", "10.0.0.0/16")
    a.reaches("10.0.1.3")
    c.reaches(a.address)
    assert b.way_to("10.0.9.2") == (None, "lan0")
    assert b.pings("10.0.9.2")


def test_the_radio_takes_over_from_a_cut_cable(rig):
    a, b = boxes = rig.chain(2)
    rig.cable(a, "eth0", f"{a.address}/24", b, "eth0", f"{b.address}/24")
    rig.link(a, b, lose="numgen inc mod 3 0")
    for box in boxes:
        box.start("mesh0", "eth0", settings="renewal_interval = 1")
    eventually(lambda: sum(bool(n["etx"]) for n in a.ask("neighbors")) == 2, "both links")
    with Stream(a, b) as stream:
        eventually(lambda: a.way_to(b.address) == (b.address, "eth0"), "the cable to be chosen")
        b.ip("link set eth0 down")
        eventually(lambda: a.way_to(b.address) == (b.address, "mesh0"), "the radio to be chosen")
        stream.flows()
    assert "eth0 has no carrier" in a.log


def test_a_reload_adds_and_removes_an_interface(rig):
    box = rig.box()
    rig.add_radio(box, "10.1.0.1/24", name="mesh1")
    box.launch(settings='interfaces = ["mesh0"]', interfaces=False)
    box.wait_until_ready()
    before = box.kernel_state()

    box.write("etxd.toml", 'interfaces = ["mesh0", "mesh1"]')
    box.daemon.send_signal(signal.SIGHUP)
    eventually(lambda: "routing on mesh1" in box.log, "the second interface")
    assert box.way_to("10.1.0.9") == (None, "etxd0")
    assert box.read_sysctl("conf/mesh1/forwarding") == 1

    box.write("etxd.toml", 'interfaces = ["mesh0"]')
    box.daemon.send_signal(signal.SIGHUP)
    eventually(lambda: box.kernel_state() == before, "the second interface to be given back")
