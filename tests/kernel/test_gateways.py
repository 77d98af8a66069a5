"""Announced networks and default routes."""

import socket

import pytest

from tests.kernel.rig import Stream, eventually
from tests.kernel.world import (
    GATEWAY,
    QUICK,
    QUICK_CLIENT,
    SERVER,
    gateway_of,
    lan_of,
    outside_of,
    silence,
)

pytestmark = pytest.mark.kernel


def test_attached_networks_reach_each_other_and_the_longest_prefix_wins(rig):
    a, b, c = boxes = rig.chain(3)
    near, far = lan_of(rig, a, "192.168.5"), lan_of(rig, c, "192.168.6")
    router = lan_of(rig, b, "192.0.2", name="wan0")
    b.ip("route add default via 192.0.2.2")
    eventually(lambda: b.pings("192.0.2.2"), "the uplink")
    before = b.kernel_state()
    a.launch("mesh0", "--announce", "192.168.5.0/24", settings=QUICK)
    b.launch(settings=QUICK)
    c.launch(
        "mesh0", "--announce", "192.168.6.0/24", "--announce", "192.168.0.0/16", settings=QUICK
    )
    rig.settle(boxes)

    b.reaches("192.168.5.2")
    b.reaches("192.168.6.2")
    far.reaches(b.address)
    near.reaches("192.168.6.2")
    eventually(lambda: b.way_to("192.168.200.1")[0] == c.address, "the shorter prefix")
    assert b.way_to("192.168.5.2") == (a.address, "mesh0")
    assert a.way_to("192.168.5.2") == (None, "lan0")
    assert b.way_to("203.0.113.1") == ("192.0.2.2", "wan0")
    assert router.pings("192.0.2.1")

    a.ip("link set lan0 down")
    eventually(lambda: gateway_of(b, "192.168.5.0/24") is None, "the network to be withdrawn")
    assert "not announcing 192.168.5.0/24" in a.log
    assert b.stop() == 0
    assert b.kernel_state() == before


def test_a_default_route_is_opt_in_and_yields_to_the_hosts_own(rig):
    client, relay, gateway = boxes = rig.chain(3)
    bystander = rig.box()
    rig.link(bystander, gateway)
    outside_of(rig, gateway)
    lan_of(rig, relay, "192.0.2", name="wan0")
    relay.ip("route add default via 192.0.2.2")  # leads nowhere
    client.launch(settings=QUICK_CLIENT)
    relay.launch(settings=QUICK_CLIENT)
    gateway.launch(*GATEWAY)
    bystander.launch(settings=QUICK)
    rig.settle([*boxes, bystander])

    client.reaches(SERVER)
    assert relay.way_to(SERVER) == ("192.0.2.2", "wan0")
    assert bystander.way_to(SERVER) == (None, None)

    searches = client.counter("search_started")
    with client.socket(socket.SOCK_RAW, socket.IPPROTO_ICMP) as sock:
        for n in range(1000):
            address = f"198.18.{1 + n // 250}.{1 + n % 250}"
            sock.sendto(bytes.fromhex("0800f7ff00000000"), (address, 0))
            assert sock.recvfrom(100)[1][0] == address
    assert client.counter("search_started") - searches < 10


def test_an_announced_network_is_not_captured_by_a_learned_default(rig):
    a, b = boxes = rig.chain(2)
    outside_of(rig, a, b)
    # b offers one public network, which it reaches by its own default route.
    a.launch(*GATEWAY)
    b.launch("mesh0", "--announce", "198.18.7.0/24", settings=QUICK_CLIENT)
    rig.settle(boxes)
    eventually(lambda: b.mesh_routes().get("default"), "the learned default route")
    arriving = ("from", a.address, "iif", "mesh0")
    assert b.way_to("198.18.7.1", *arriving) == ("100.64.1.1", "wan0")
    assert b.way_to("198.18.8.1", *arriving) == (a.address, "mesh0")


def test_a_reply_that_waits_for_a_route_keeps_its_nat_mapping(rig):
    client, _, gateway = boxes = rig.chain(3)
    outside = outside_of(rig, gateway)
    brief = "\nroute_timeout = 3"
    for box in boxes:
        box.launch(*(GATEWAY if box is gateway else ()), settings=QUICK_CLIENT + brief)
    client.reaches(SERVER)
    with client.socket() as asker, outside.socket(bind=(SERVER, 5000)) as server:
        asker.connect((SERVER, 5000))
        asker.send(b"question")
        _, mapped = server.recvfrom(100)
        eventually(lambda: client.address not in gateway.mesh_routes(), "the way back to expire")
        server.sendto(b"late answer", mapped)
        assert asker.recv(100) == b"late answer"


def test_rows_16_and_17_a_client_keeps_its_gateway_until_the_uplink_dies(rig):
    one, client, two = boxes = rig.chain(3)
    outside = outside_of(rig, one, two)
    for box in boxes:
        box.launch(
            *(() if box is client else GATEWAY), settings=QUICK_CLIENT + "\nrenewal_interval = 1"
        )
    rig.settle(boxes)
    with Stream(client, outside, SERVER) as stream:
        stream.flows(100)
        used, spare = (one, two) if gateway_of(client) == one.address else (two, one)
        moves = client.counter("gateway_chosen")
        rig.link(client, used, lose="ip protocol udp udp dport 654 numgen inc mod 40 0")
        stream.flows(200)
        assert client.counter("gateway_chosen") == moves

        silence(outside, used)
        eventually(lambda: gateway_of(client) == spare.address, "the move to the spare")
        stream.flows()
        assert "no answer to pings" in used.log
        used.reaches(SERVER)  # through the mesh, in spite of its own default route

        outside.nft("flush ruleset")
        outside.ip(f"link set to-{spare.name} down")
        eventually(lambda: gateway_of(client) == used.address, "the move back")
        stream.flows()


def test_uplink_probes_see_past_a_router_that_still_answers(rig):
    gateway = rig.box()
    outside = outside_of(rig, gateway)
    gateway.start(*GATEWAY, settings=f'uplink_probes = ["{SERVER}"]')
    eventually(lambda: gateway.ask("status")["announcing"], "the first answer")
    outside.ip("route del local 198.18.0.0/16 dev lo")
    eventually(lambda: gateway.log.endswith(f"pings from {SERVER}\n"), "the silence to be noticed")
    assert gateway.pings("100.64.0.1")
