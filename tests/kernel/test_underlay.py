"""The mesh never carries what it stands on: a tunnel's own packets, or an uplink's."""

import pytest

from tests.kernel.rig import Stream, eventually
from tests.kernel.tunnels import vxlan, wireguard
from tests.kernel.world import (
    GATEWAY,
    QUICK_CLIENT,
    SERVER,
    SERVER6,
    counting,
    enable_ipv6,
    gateway_of,
    outside_of,
)

pytestmark = pytest.mark.kernel

TUNNELLED = "udp dport { 4789, 51820 }"
LOOPED = "the uplink leads back into the mesh"


def join(tunnel, rig, site, hub, networks):
    """Each box has its uplink in its own network, with one router between them."""
    router = rig.box(radio=False)
    router.sysctl({"ipv4/ip_forward": 1})
    for box, network in networks.items():
        rig.cable(box, "wan0", f"{network}.2/24", router, f"to-{box.name}", f"{network}.1/24")
        box.ip(f"route add default via {network}.1")
    tunnel(site, hub, lambda box: f"{networks[box]}.2")
    for box in (site, hub):
        box.ip(f"addr add {box.address}/24 dev tunnel0", "link set tunnel0 up")
    return router


@pytest.mark.parametrize("tunnel", [wireguard, vxlan])
def test_a_site_that_loses_its_uplink_settles_on_the_radio(rig, tunnel):
    site, relay, hub = rig.chain(3)
    join(tunnel, rig, site, hub, {site: "198.18.1", hub: "198.18.2"})
    site.launch("mesh0", "tunnel0", settings=QUICK_CLIENT)
    relay.launch(settings=QUICK_CLIENT)
    hub.launch("mesh0", "tunnel0", *GATEWAY[1:], settings=QUICK_CLIENT)
    carried = counting(relay, TUNNELLED)
    with Stream(site, hub) as stream:
        eventually(lambda: site.way_to(hub.address)[1] == "tunnel0", "the tunnel")
        eventually(lambda: "default" in site.mesh_routes(), "the default route")
        site.ip("link set wan0 down")
        for address in (hub.address, SERVER):
            eventually(lambda a=address: site.way_to(a)[0] == relay.address, "the radio")
        stream.flows(50)
        first = stream.sent
        stream.flows(150)
        assert (stream.lost(first), carried()) == (0, 0)
        assert site.way_to(hub.address)[1] == "mesh0"

        site.ip("link set wan0 up", "route add default via 198.18.1.1")
        passing = ("from", relay.address, "iif", "mesh0")
        eventually(lambda: site.way_to(SERVER, *passing)[1] == "tunnel0", "the tunnel again")


@pytest.mark.parametrize("tunnel", [wireguard, vxlan])
def test_a_tunnel_stays_up_when_its_peer_announces_the_endpoints_network(rig, tunnel):
    site, hub = rig.box(radio=False), rig.box(radio=False)
    join(tunnel, rig, site, hub, {site: "172.16.1", hub: "172.16.2"})
    site.sysctl({"ipv4/conf/wan0/rp_filter": 1})
    before = site.run("ip", "rule")
    site.launch("tunnel0")
    hub.launch("tunnel0", "--announce", "172.16.2.0/24")
    hub.ip("addr add 172.16.2.3/24 dev wan0")
    eventually(
        lambda: site.pings("172.16.2.3") and "172.16.2.0/24" in site.mesh_routes(), "the network"
    )
    with Stream(site, hub, "172.16.2.3") as stream:
        stream.flows(100)
        assert stream.lost() == 0
    assert site.way_to("172.16.2.3") == (hub.address, "tunnel0")
    assert (site.stop(), site.run("ip", "rule")) == (0, before)


def test_a_tunnel_that_is_no_mesh_interface_may_cross_the_mesh(rig):
    a, _, c = boxes = rig.chain(3)
    wireguard(a, c, lambda box: box.address)
    for n, box in enumerate((a, c), 1):
        box.ip(f"addr add 172.20.0.{n}/24 dev tunnel0", "link set tunnel0 up")
    rig.start(boxes)
    a.reaches("172.20.0.2")


def test_a_gateway_that_is_plugged_into_a_clients_lan_is_not_offered(rig):
    false, client, _, true = boxes = rig.chain(4)
    enable_ipv6(false, client)
    outside = outside_of(rig, true, ipv6=True)
    rig.cable(false, "wan0", "192.168.1.2/24", client, "lan0", "192.168.1.1/24")
    client.ip("addr add fd00:1::1/64 dev lan0")
    false.ip(
        "addr add fd00:1::2/64 dev wan0",
        "route add default via 192.168.1.1",
        "route add ::/0 via fd00:1::1",
    )
    settings = f"{QUICK_CLIENT}\nipv6 = true"
    lans, defaults = '["192.168.1.0/24", "fd00:1::/64"]', '["0.0.0.0/0", "::/0"]'
    client.start(settings=f"{settings}\nannounce = {lans}")
    for box in (false, *boxes[2:]):
        box.launch(settings=settings + f"\nannounce = {defaults}" * (box in (false, true)))
    for server in (SERVER, SERVER6):
        client.reaches(server)
    assert false.ask("status")["withheld"] == {"0.0.0.0/0": LOOPED, "::/0": LOOPED}
    assert client.counter("gateway_chosen") == 2 and gateway_of(client) == true.address

    false.ip("link del wan0")
    rig.cable(false, "wan0", "100.64.9.2/24", outside, "to-a", "100.64.9.1/24")
    false.ip("route add default via 100.64.9.1")
    eventually(lambda: "0.0.0.0/0" in false.ask("status")["announcing"], "a true uplink's offer")


def test_a_gateway_whose_own_check_comes_back_withdraws(rig):
    """The client stands for a node of an older release, which lets the check in."""
    false, client = rig.chain(2)
    rig.cable(false, "wan0", "192.168.1.2/24", client, "lan0", "192.168.1.1/24")
    false.ip("route add default via 192.168.1.1")
    client.sysctl({"ipv4/ip_forward": 1})
    false.start(*GATEWAY)
    assert false.ask("status")["announcing"] == ["0.0.0.0/0"]
    client.ip(f"route add default via {false.address}")
    eventually(lambda: false.ask("status")["withheld"] == {"0.0.0.0/0": LOOPED}, "the withdrawal")
