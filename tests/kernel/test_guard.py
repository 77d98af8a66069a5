"""etxd opens only what was announced."""

import errno
import socket

import pytest

from tests.kernel.rig import eventually
from tests.kernel.world import (
    GATEWAY,
    QUICK,
    QUICK_CLIENT,
    SERVER,
    SERVER6,
    counting,
    lan6_of,
    lan_of,
    outside_of,
)

pytestmark = pytest.mark.kernel

ECHO = "meta l4proto { icmp, icmpv6 } @th,0,8 { 8, 128 }"
FORWARDING = {"ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1}
BOTH = f'{QUICK_CLIENT}\nipv6 = true\nredistribute = ["192.168.0.0/20", "fd00::/28"]'


def sharing_mesh(rig, *, forwards_already=False):
    """A client with a LAN in each family, and a gateway that has no firewall."""
    client, gateway = boxes = rig.chain(2)
    outside = outside_of(rig, gateway, ipv6=True)
    hosts = lan_of(rig, client, "192.168.1"), lan6_of(rig, client, "fd00:1", name="lan1")
    if forwards_already:
        gateway.sysctl(FORWARDING)
    client.launch(settings=BOTH)
    gateway.launch(*GATEWAY, "--announce", "::/0", settings=BOTH)
    rig.settle(boxes)
    for host, server in zip(hosts, (SERVER, SERVER6), strict=True):
        host.reaches(server)
    outside.ip(
        *(f"route add {network} via 100.64.0.2" for network in ("10.0.0.0/24", "192.168.0.0/16")),
        "route add fd00::/16 via 2001:db8::2",
    )
    return client, gateway, outside, hosts


def test_the_uplinks_side_reaches_neither_the_mesh_nor_the_gateways_other_ports(rig):
    client, gateway, outside, _ = sharing_mesh(rig)
    office = lan_of(rig, gateway, "192.168.99"), lan6_of(rig, gateway, "fd00:99", name="lan1")
    arrived = [counting(box, ECHO) for box in (client, *office)]
    outside.ip("addr add 192.168.1.77/32 dev lo")
    assert not outside.pings(client.address, "-I", "192.168.1.77")
    for address in (client.address, "192.168.1.2", "fd00:1::2", "192.168.99.2", "fd00:99::2"):
        assert not outside.pings(address)
    assert [count() for count in arrived] == [0, 0, 0]
    left = counting(outside, f"{ECHO} ip6 daddr {SERVER6}")
    assert not office[1].pings(SERVER6) and left() == 0

    # An operator who turns forwarding on decides for himself.
    gateway.sysctl({"ipv4/ip_forward": 1})
    outside.reaches(client.address)


@pytest.mark.parametrize("forwards_already", [False, True])
def test_a_shared_uplink_gives_the_internet_and_nothing_private(rig, forwards_already):
    _, gateway, outside, (host, host6) = sharing_mesh(rig, forwards_already=forwards_already)
    outside.ip("addr add 172.16.0.1/32 dev lo", "addr add fd99::1/128 dev lo")
    leaked = counting(outside, "tcp dport 80")
    behind, absent = ("100.64.0.1", "172.16.0.1", "169.254.0.1"), "192.168.7.2"
    for sender, family, addresses in (
        (host, socket.AF_INET, (*behind, absent)),
        (host6, socket.AF_INET6, ("2001:db8::1", "fd99::1", "fd00:7::2")),
    ):
        for address in addresses:
            with sender.socket(socket.SOCK_STREAM, family=family) as tcp:
                assert tcp.connect_ex((address, 80)) == errno.EHOSTUNREACH, address
    assert leaked() == 0
    assert gateway.pings("172.16.0.1")
    assert outside.pings("192.168.1.2") == outside.pings("fd00:1::2") == forwards_already


def test_a_private_network_behind_the_uplink_is_shared_once_it_is_announced(rig):
    client, gateway = boxes = rig.chain(2)
    outside = outside_of(rig, gateway)
    outside.ip("addr add 172.16.0.1/32 dev lo", "addr add 172.16.1.1/32 dev lo")
    gateway.ip("route add 172.16.0.0/24 via 100.64.0.1")
    client.launch(settings=QUICK_CLIENT)
    gateway.launch(*GATEWAY, "--announce", "172.16.0.0/24")
    rig.settle(boxes)
    client.reaches(SERVER)
    client.reaches("172.16.0.1")
    assert not client.pings("172.16.1.1")


def test_a_gateways_forwarded_port_still_leads_into_the_mesh(rig):
    client, gateway, outside, _ = sharing_mesh(rig)
    gateway.nft(
        "add chain ip nat in { type nat hook prerouting priority dstnat; }\n"
        f'add rule ip nat in iifname "wan0" udp dport 5000 dnat to {client.address}'
    )
    with outside.socket() as asker, client.socket(bind=("", 5000)) as server:
        asker.bind((SERVER, 0))
        asker.sendto(b"question", ("100.64.0.2", 5000))
        server.sendto(b"answer", server.recvfrom(100)[1])
        assert asker.recv(100) == b"answer"


def test_a_plain_relay_with_ipv6_is_no_router_between_its_other_ports(rig):
    relay = rig.box()
    one, other = lan6_of(rig, relay, "fd00:1"), lan6_of(rig, relay, "fd00:2", name="lan1")
    relay.start(settings="ipv6 = true")
    arrived = counting(other, ECHO)
    one.reaches("fd00:1::1")
    assert not one.pings("fd00:2::2") and arrived() == 0
    assert " ct " not in relay.run("nft", "list", "ruleset")  # which would slow the relay


@pytest.mark.parametrize("forwards_already", [False, True])
def test_the_default_route_leads_nothing_into_a_relays_own_network(rig, forwards_already):
    client, relay, gateway = boxes = rig.chain(3)
    outside_of(rig, gateway)
    arrived = counting(lan_of(rig, relay, "192.168.7"), ECHO)
    relay.sysctl({"ipv4/ip_forward": int(forwards_already)})
    for box in boxes:
        box.launch(*GATEWAY * (box is gateway), settings=QUICK_CLIENT)
    client.reaches(SERVER)
    assert not client.pings("192.168.7.2") and arrived() == 0


def test_a_host_that_forwarded_already_keeps_what_static_routes_reached(rig):
    far, router = boxes = rig.chain(2)
    lan_of(rig, router, "192.168.7")
    router.sysctl({"ipv4/ip_forward": 1})
    far.ip(f"route add 192.168.7.0/24 via {router.address}")
    rig.start(boxes, settings=QUICK)
    eventually(lambda: far.pings("192.168.7.2"), "the LAN")
