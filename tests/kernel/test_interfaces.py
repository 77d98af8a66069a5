"""Several interfaces on one node."""

import asyncio
import signal
from dataclasses import replace

import pytest

from etxd.linux.host.devices import read_host
from etxd.linux.host.layout import HostLayout, survey
from tests.kernel.rig import Stream, connection, eventually, transfer
from tests.kernel.tunnels import far_end, vxlan, wireguard
from tests.kernel.world import QUICK, source_nat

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


def test_interfaces_that_match_a_pattern_join_and_leave(rig):
    hub, near = rig.box(radio=False), rig.box()
    far = rig.box(radio=False)
    rig.link(hub, near)
    before = hub.kernel_state()
    hub.start("mesh*", "wg?", settings='[interface."wg*"]\ncost_factor = 2')
    assert "mesh* matches no interface; waiting" in hub.log
    assert hub.ask("status")["state"] == "waiting"

    rig.add_radio(hub, f"{hub.address}/24", name="mesh7")
    near.launch()
    far.launch("eth0")
    for _ in range(2):
        rig.cable(hub, "wg1", f"{hub.address}/24", far, "eth0", f"{far.address}/24")
        near.reaches(far.address)
        assert [each["name"] for each in hub.ask("status")["interfaces"]] == ["mesh7", "wg1"]
        hub.ip("link del wg1")
        eventually(lambda: hub.neighbours() == {near.address}, "the interface to leave")
    assert "no longer routing on wg1" in hub.log

    rig.add_radio(hub, "10.1.0.1/24", name="wg10")
    hub.ip("link del mesh7")
    eventually(lambda: hub.ask("status")["state"] == "waiting", "the last interface to leave")
    assert hub.read_sysctl("conf/wg10/forwarding") == 0
    assert hub.stop() == 0
    hub.ip("link del wg10")
    assert hub.kernel_state() == before


@pytest.mark.parametrize("tunnel", [wireguard, vxlan])
def test_a_tunnel_joins_two_parts_of_a_mesh(rig, tunnel):
    (a, b), (c, d) = rig.chain(2), rig.chain(2)
    rig.cable(b, "wan0", f"{far_end(b)}/24", c, "wan0", f"{far_end(c)}/24")
    c.nft(source_nat('oifname "wan0"'))
    a.launch()
    b.launch("mesh0", "tunnel*")
    c.launch("tunnel*", "mesh0")
    d.launch()
    tunnel(b, c)
    for box in (b, c):
        box.ip(f"addr add {box.address}/32 dev tunnel0", "link set tunnel0 up")
    for box in (a, d):
        box.wait_until_ready()
    c.reaches(a.address)
    with connection(a, d, d.address) as (near, far):
        transfer(near, far)
        transfer(far, near)
    assert b.way_to(d.address) == (c.address, "tunnel0")


def test_only_ethernet_all_the_way_down_counts_as_a_cable(rig):
    box = rig.box()
    box.ip(
        "link add tunnel type vxlan id 7 dstport 4789",
        "tuntap add tap mode tap",
        "link add upon link mesh0 type macvlan",
        "link add one type veth peer name two",
        *(f"link add {name} type bridge" for name in ("cables", "mixed", "empty")),
        "link set one master cables",
        "link set two master mixed",
        "link set tunnel master mixed",
    )
    host = box.call(lambda: asyncio.run(read_host()))
    wired = {link.name for link in host.links.values() if host.is_wired(link)}
    assert wired == {"mesh0", "upon", "one", "two", "cables"}
    radio = replace(host, radios=frozenset({host.link_named("mesh0").index}))
    assert not radio.is_wired(host.link_named("upon"))
    seen = [
        survey(each, ["mesh0"], None, HostLayout()).interfaces["mesh0"] for each in (host, radio)
    ]
    assert [(each.wired, bool(each.radios)) for each in seen] == [(True, False), (False, True)]


def test_a_cable_wins_a_tie_and_cost_factor_decides_the_rest(rig):
    """VXLAN stands in for the radio: like one, it is no cable, and here it loses nothing."""
    a, b = boxes = rig.box(radio=False), rig.box(radio=False)
    rig.cable(a, "wan0", f"{far_end(a)}/24", b, "wan0", f"{far_end(b)}/24")
    vxlan(a, b)
    settings = f"{QUICK}\nrenewal_interval = 1"
    for box in boxes:
        box.ip(f"addr add {box.address}/24 dev tunnel0", "link set tunnel0 up")
        box.start("tunnel0", "eth0", settings=settings)
    with Stream(a, b) as stream:
        stream.flows()
        rig.cable(a, "eth0", f"{a.address}/24", b, "eth0", f"{b.address}/24")
        eventually(lambda: a.way_to(b.address)[1] == "eth0", "the cable to be chosen")
        for box in boxes:
            box.write("etxd.toml", f"{settings}\n[interface.eth0]\ncost_factor = 3")
            box.ask("reload")
        eventually(lambda: a.way_to(b.address)[1] == "tunnel0", "the cheaper link to be chosen")
        assert stream.lost() == 0
