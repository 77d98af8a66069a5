"""Living with the rest of the host: plain hosts, NAT, VPN clients, and a kernel that says no."""

import errno
import socket
import sys

import pytest

from tests.kernel.rig import Stream, connection, eventually, transfer
from tests.kernel.world import (
    CLIENT,
    GATEWAY,
    QUICK,
    SERVER,
    add_vpn,
    counting,
    lan_of,
    outside_of,
    source_nat,
)

pytestmark = pytest.mark.kernel

BRIEF_SEARCH = "request_retries = 0\nnet_diameter = 4"


def test_a_host_without_a_daemon_keeps_its_reach_and_is_not_advertised(rig):
    router, far = boxes = rig.chain(2)
    laptop, printer = rig.box(radio=False), rig.box(radio=False)
    router.ip(
        "addr flush dev mesh0",
        "link add br0 up type bridge",
        "link set mesh0 master br0",
        f"addr add {router.address}/24 dev br0",
    )
    for host in (laptop, printer):
        rig.cable(router, f"to-{host.name}", "192.0.2.1/32", host, "eth0", f"{host.address}/24")
        router.ip(f"addr flush dev to-{host.name}", f"link set to-{host.name} master br0")
    client = lan_of(rig, router, "192.168.5")
    laptop.ip(f"route add default via {router.address}")
    router.launch("br0", "--announce", "192.168.5.0/24", settings=BRIEF_SEARCH)
    far.launch(settings=BRIEF_SEARCH)
    rig.settle(boxes)

    with Stream(router, printer) as stream:  # the router speaks first
        assert stream.lost() == 0
    with connection(laptop, router, router.address) as ends:  # the host speaks first
        transfer(*ends)
    client.reaches(laptop.address)
    router.reaches(far.address)
    assert not {laptop.address, printer.address} & {r["destination"] for r in router.ask("routes")}
    with pytest.raises(Exception, match="found no route"):
        far.ask("discover", address=laptop.address)
    with router.socket(socket.SOCK_STREAM) as tcp:
        assert tcp.connect_ex(("10.0.0.99", 80)) == errno.EHOSTUNREACH

    # Once it runs a daemon, the protocol's route takes over.
    printer.start("eth0")
    eventually(
        lambda: router.pings(printer.address) and printer.address in router.mesh_routes(),
        "a route of the protocol's",
    )
    # A host that has gone is searched for again.
    laptop.ip("link set eth0 down")
    router.ip(f"neighbour del {laptop.address} dev br0")
    eventually(lambda: router.way_to(laptop.address) == (None, "etxd0"), "the host to be forgotten")


@pytest.mark.parametrize("nat", [False, True])
def test_a_dhcp_server_reaches_a_client_that_has_no_address_yet(rig, nat):
    """It tells the kernel the hardware address, and names the interface to send by."""
    router, peer, far = boxes = rig.chain(3)
    client = rig.box(radio=False)
    rig.add_radio(client, address=None)
    rig.link(router, client)
    if nat:
        router.nft(source_nat('oifname "wan0"'))
    rig.start(boxes)
    hardware = client.run("cat", "/sys/class/net/mesh0/address").strip()
    router.ip(f"neighbour add 10.0.0.50 dev mesh0 lladdr {hardware} nud stale")
    with (
        router.socket() as server,
        client.socket(socket.SOCK_DGRAM, socket.htons(0x800), family=socket.AF_PACKET) as wire,
    ):
        server.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"mesh0")
        server.sendto(b"an offer", ("10.0.0.50", 68))
        eventually(lambda: wire.recv(2000).endswith(b"an offer"), "the offer", deadline_s=15)
    router.reaches(far.address)
    assert router.way_to(far.address, "oif", "mesh0") == (peer.address, "mesh0")


@pytest.mark.parametrize(
    "match",
    [
        'oifname "mesh0"',
        'iifname "lan0" oifname "mesh0"',
        "ip saddr 192.168.5.0/24 ip daddr 10.0.0.0/24",
        'oifname { "mesh0", "etxd0" }',
    ],
)
def test_a_lan_is_masqueraded_into_the_mesh(rig, match):
    router = rig.box(radio=False)
    client = lan_of(rig, router, "192.168.5")  # its port is older than the radio
    rig.add_radio(router, f"{router.address}/24")
    router.sysctl({"ipv4/conf/lan0/forwarding": 1})
    boxes = [router, rig.box(), server := rig.box()]
    rig.link(*boxes)
    router.nft(source_nat(match))
    rig.start(boxes)

    with client.socket() as sender, server.socket(bind=("", 5000)) as receiver:
        sender.sendto(bytes(3000), (server.address, 5000))  # once only, and in fragments
        data, (source, port) = receiver.recvfrom(4000)
        assert (len(data), source) == (3000, router.address)
        receiver.sendto(b"answer", (source, port))
        assert sender.recv(100) == b"answer"


def test_a_masqueraded_connection_outlives_its_route(rig):
    router, _, server = boxes = rig.chain(3)
    client = lan_of(rig, router, "192.168.5")
    router.sysctl({"ipv4/conf/lan0/forwarding": 1})
    eventually(lambda: client.pings("192.168.5.1"), "the LAN")
    before = router.kernel_state()
    rig.start(boxes, settings="route_timeout = 3")
    router.nft(source_nat('oifname "mesh0"', how="masquerade random"))  # after the start
    eventually(lambda: router.way_to(server.address)[1] == "mesh0", "the rule to be noticed")

    with connection(client, server, server.address) as (near, far):
        transfer(near, far)
        eventually(lambda: server.address not in router.mesh_routes(), "the route to expire")
        held = router.counter("packets_held")
        near.sendall(b"x")
        assert far.recv(1) == b"x"
        assert router.counter("packets_held") > held
        transfer(far, near)

    router.nft("delete table ip nat")
    eventually(lambda: router.way_to("10.0.0.99") == (None, "etxd0"), "the plain trap")
    router.nft(source_nat('oifname "mesh0"'))
    eventually(lambda: router.way_to("10.0.0.99")[1] == "mesh0", "the diversion")
    assert router.stop() == 0
    router.nft("delete table ip nat")
    assert router.kernel_state() == before


@pytest.mark.parametrize("vpn_first", [True, False])
def test_a_vpn_clients_rules_do_not_take_the_meshs_traffic(rig, vpn_first):
    client, relay, gateway = boxes = rig.chain(3)
    outside_of(rig, gateway)
    lan_of(rig, gateway, "192.168.6")
    for box in (client, relay) * vpn_first:
        add_vpn(rig, box)
    for box in (client, relay):
        box.launch(settings=f"{QUICK}\n{CLIENT}")
    gateway.launch(*GATEWAY, "--announce", "192.168.6.0/24")
    rig.settle(boxes)
    for box in (client, relay) * (not vpn_first):
        add_vpn(rig, box)

    client.reaches(gateway.address)
    client.reaches("192.168.6.2")
    passing = ("from", client.address, "iif", "mesh0")
    eventually(lambda: relay.way_to(SERVER, *passing)[0] == gateway.address, "the relay's choice")
    # The VPN keeps what is its own, and its two rules keep their order.
    assert relay.way_to(SERVER)[1] == "vpn0"
    assert relay.way_to("203.0.113.2") == (None, "vpn0")
    assert "put back" not in relay.log

    relay.ip("rule del table 51820", "rule del table main suppress_prefixlength 0")
    eventually(lambda: "654:" in relay.run("ip", "rule"), "the usual priorities")


def test_a_rule_that_picks_out_its_packets_keeps_its_place(rig):
    box = rig.box()
    box.ip("rule add pref 100 to 10.0.0.9 prohibit", "rule add pref 101 fwmark 7 table 7")
    box.ip("route add default dev lo table 7")
    box.start()
    assert box.way_to("10.0.0.9") == (None, None)
    assert box.way_to("10.0.0.8", "mark", "7")[1] == "lo"
    assert box.way_to("10.0.0.8")[1] == "etxd0"


@pytest.mark.parametrize("claims", [["0x200/0xf00"], ["0x200/0xf00", "0x40/0x40", "0x10/0x10"]])
def test_held_packets_arrive_whatever_marks_another_program_routes(rig, claims):
    a, _, c = boxes = rig.chain(3)
    rig.start(boxes)
    a.ip("route add local default dev lo table 2004")
    a.ip(*(f"rule add pref 9 fwmark {claim} table 2004" for claim in claims))
    eventually(lambda: "0x28e" not in a.run("ip", "rule"), "another mark")
    with Stream(a, c) as stream:
        assert stream.lost() == 0
    assert a.counter("packets_released") > 0


STRICT_FIREWALL = """table inet firewall { chain forward {
    type filter hook forward priority filter; policy drop;
    ct state established,related accept
    ct state invalid drop
    iifname "mesh0" accept
}; }"""


def test_a_download_goes_on_when_it_comes_back_to_a_relay_that_drops_invalid_packets(rig):
    client, first, server, second = boxes = rig.chain(4)
    rig.link(second, client)
    for relay in (first, second):
        relay.nft(STRICT_FIREWALL)
    invalid = counting(first, "meta l4proto tcp ct state invalid", hook="forward")
    rig.cut(client, second)
    rig.start(boxes, settings=QUICK)
    with connection(client, server, server.address) as (near, far):
        for old, new in ((first, second), (second, first), (first, second)):
            for _ in range(2000):  # far past any window that the other relay has seen
                transfer(far, near)
            rig.link(client, new)
            eventually(lambda n=new: n.address in client.neighbours(), "the other link")
            rig.cut(client, old)
        transfer(far, near)
    assert invalid() > 0


def test_proxy_arp_answers_for_no_absent_address_of_the_mesh(rig):
    node, laptop = rig.chain(2)
    node.sysctl({"ipv4/conf/all/proxy_arp": 1, "ipv4/neigh/mesh0/proxy_delay": 0})
    lan_of(rig, node, "192.168.5")
    laptop.ip("route add 192.168.5.0/24 dev mesh0")
    node.start("mesh0", "--announce", "192.168.5.0/24")
    assert not laptop.pings("10.0.0.99")
    assert "lladdr" not in laptop.run("ip", "neighbour", "show", "10.0.0.99")
    laptop.reaches("192.168.5.2")  # what the operator turned it on for
    assert (node.stop(), node.read_sysctl("conf/mesh0/medium_id")) == (0, 0)


# While /run/refuse exists, requests for new routes reach the kernel with an impossible length.
SPOILED_ROUTES = """
import os, runpy, sys
from etxd.linux.routing import routes
real = routes._request
def spoiled(target, way):
    kind, flags, payload = real(target, way)
    spoil = way and os.path.exists("/run/refuse")
    return kind, flags, payload[:1] + b"\\xff" + payload[2:] if spoil else payload
routes._request = spoiled
sys.argv = sys.argv[3:]
runpy.run_module("etxd", run_name="__main__")
"""


def test_the_status_is_not_routing_while_the_kernel_refuses_routes(rig):
    a, b = boxes = rig.chain(2)
    a.write("refuse", "")
    a.launch(under=[sys.executable, "-c", SPOILED_ROUTES])
    b.launch()
    rig.settle(boxes)
    status = a.ask("status")
    assert status["state"] == "failing"
    assert status["problems"] == ["cannot set the routes: Invalid argument"]
    eventually(lambda: a.counter("datagrams_sent") > 6, "several more tries")
    eventually(lambda: "cannot set the routes" in a.log, "the log line")

    (a.directory / "refuse").unlink()
    eventually(lambda: a.ask("status")["state"] == "routing", "the recovery")
    a.reaches(b.address)
    assert a.log.count("Invalid argument; trying again") == 1
