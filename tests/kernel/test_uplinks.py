"""Uplinks in their ordinary forms, and ICMP errors about what crosses them."""

import pytest

from etxd.protocol.addresses import address_of, format_address, link_local
from tests.kernel.rig import connection, eventually, transfer
from tests.kernel.world import (
    GATEWAY,
    QUICK,
    QUICK_CLIENT,
    SERVER,
    SERVER6,
    gateway_of,
    lan6_of,
    lan_of,
    outside_of,
    silence,
)

pytestmark = pytest.mark.kernel

VIA = "via 100.64.0.1"
UPLINKS = {
    "two halves": [f"route add 0.0.0.0/1 {VIA}", f"route add 128.0.0.0/1 {VIA}"],
    "a table for the mesh": [
        f"route add default {VIA} table 100",
        "rule add pref 1000 iif mesh0 table 100",
    ],
    "a table for its addresses": [
        f"route add default {VIA} table 100",
        "rule add pref 100 from 10.0.0.0/24 table 100",
    ],
    "as wg-quick has it": [
        f"route add default {VIA} table 51820",
        "rule add not fwmark 51820 table 51820",
        "rule add table main suppress_prefixlength 0",
    ],
}


@pytest.mark.parametrize("form", UPLINKS)
def test_an_uplink_is_announced_in_any_form(rig, form):
    gateway, client, spare = boxes = rig.chain(3)
    outside = outside_of(rig, gateway, spare)
    gateway.ip("route del default", *UPLINKS[form])
    gateway.launch(*GATEWAY, settings=QUICK_CLIENT)
    client.launch(settings=QUICK_CLIENT)
    rig.settle([gateway, client])
    client.reaches(SERVER)
    assert "not announcing" not in gateway.log

    # It notices that its uplink is back, although it has a learned default route by then.
    spare.launch(*GATEWAY, settings=QUICK_CLIENT)
    gateway.ip("link set wan0 down")
    eventually(lambda: gateway_of(gateway) == spare.address, "the gateway to turn client")
    gateway.ip("link set wan0 up", *(line for line in UPLINKS[form] if line.startswith("route")))
    eventually(lambda: gateway.ask("status")["announcing"] == ["0.0.0.0/0"], "the new offer")
    rig.settle(boxes)
    silence(outside, spare)
    client.reaches(SERVER)


def test_a_default_route_that_is_forbidden_to_the_mesh_is_not_announced(rig):
    gateway = rig.box()
    outside_of(rig, gateway)
    gateway.ip("rule add pref 1000 iif mesh0 prohibit")
    gateway.start(*GATEWAY)
    assert list(gateway.ask("status")["withheld"]) == ["0.0.0.0/0"]
    gateway.ip("rule del pref 1000")
    eventually(lambda: gateway.ask("status")["announcing"] == ["0.0.0.0/0"], "the offer")


@pytest.mark.parametrize("own_uplink", [["default"], ["0.0.0.0/1", "128.0.0.0/1"]])
def test_an_icmp_error_about_a_relayed_packet_goes_back_through_the_mesh(rig, own_uplink):
    relay, gateway = rig.chain(2)
    client = rig.box(radio=False)
    rig.cable(relay, "mesh1", f"{relay.address}/24", client, "mesh0", f"{client.address}/24")
    relay.ip("link set mesh1 mtu 1420")  # the client offers a full-size MSS
    outside = outside_of(rig, gateway)
    home = lan_of(rig, relay, "192.0.2", name="wan0")
    home.ip("route add local 198.19.0.0/16 dev lo")
    relay.ip(*(f"route add {network} via 192.0.2.2" for network in own_uplink))
    client.launch(settings=QUICK_CLIENT)
    relay.launch("mesh0", "mesh1", settings=QUICK_CLIENT)
    gateway.launch(*GATEWAY)
    client.reaches(SERVER)

    with connection(client, outside, SERVER) as (near, far):
        transfer(far, near)
    assert "mtu 1420" in outside.run("ip", "route", "get", "100.64.0.2", "from", SERVER)
    assert relay.pings("198.19.0.1")  # its own packets still take its own uplink


def pin_way(box, arriving_on, network, hop, interface):
    """Costs may differ by direction. This makes sure that they seem to."""
    ipv6 = ":" in network
    via = format_address(link_local(address_of(hop.address))) if ipv6 else hop.address
    ip = ("ip", "-6" if ipv6 else "-4")
    box.run(*ip, *f"route add {network} via {via} dev {interface} table 100".split())
    box.run(*ip, *f"rule add pref 100 iif {arriving_on} to {network} table 100".split())


def test_a_relay_that_is_a_gateway_gets_its_error_to_the_nat_in_use(rig):
    """The client's packets go straight to one gateway, and come back by way of the other."""
    relay, gateway, client = boxes = rig.chain(3)
    rig.cable(relay, "mesh1", f"{relay.address}/24", client, "mesh1", f"{client.address}/24")
    relay.ip("link set mesh1 mtu 1420")
    outside = outside_of(rig, gateway, relay, ipv6=True)
    host, host6 = lan_of(rig, client, "192.168.1"), lan6_of(rig, client, "fd00:1", name="lan1")
    for box in (relay, gateway):
        box.launch("mesh*", "--ipv6", settings=f'{QUICK}\nannounce = ["0.0.0.0/0", "::/0"]')
    lans = 'announce = ["192.168.1.0/24", "fd00:1::/64"]'
    dear = "[interface.mesh1]\ncost_factor = 20"
    client.launch("mesh*", "--ipv6", settings=f"{QUICK_CLIENT}\n{lans}\n{dear}")
    rig.settle(boxes)
    for default in ("0.0.0.0/0", "::/0"):
        eventually(lambda d=default: gateway_of(client, d) == gateway.address, "the near gateway")

    for end, network, server, seen_as in (
        (client, client.address, SERVER, "100.64.0.2"),
        (host, "192.168.1.0/24", SERVER, "100.64.0.2"),
        (host6, "fd00:1::/64", SERVER6, "2001:db8::2"),
    ):
        pin_way(gateway, "wan0", network, relay, "mesh0")
        pin_way(relay, "mesh0", network, client, "mesh1")
        outside.ip("route flush cache")
        assert "mtu" not in outside.run("ip", "route", "get", seen_as, "from", server)
        end.reaches(server)
        with connection(end, outside, server) as (near, far):
            transfer(far, near)
        assert "mtu 1420" in outside.run("ip", "route", "get", seen_as, "from", server)
