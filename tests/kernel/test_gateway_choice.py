"""Gateways are chosen as an operator would: by their uplinks' cost, loss and past."""

import json

import pytest

from tests.kernel.rig import Stream, connection, eventually, transfer
from tests.kernel.world import (
    GATEWAY,
    QUICK,
    QUICK_CLIENT,
    SERVER,
    SERVER6,
    counting,
    enable_ipv6,
    gateway_of,
    lan6_of,
    lan_of,
    outside_of,
    silence,
)

pytestmark = pytest.mark.kernel


def test_a_backup_serves_only_while_it_is_the_cheapest_and_is_quiet_otherwise(rig):
    client, backup, _, main = boxes = rig.chain(4)
    outside = outside_of(rig, backup, main)
    own_client = lan_of(rig, backup, "192.168.2")
    lan = 'gateway_cost = 10\nredistribute = "192.168.0.0/16"'
    for box in boxes:
        settings = f"{QUICK}\n{lan}" if box is backup else QUICK_CLIENT
        box.launch(*GATEWAY * (box in (backup, main)), settings=settings)
    rig.settle(boxes)

    def all_use(gateway):
        eventually(lambda: gateway_of(client) == gateway.address, f"the gateway {gateway.name}")
        for box in (client, own_client, backup):
            box.reaches(SERVER)

    all_use(main)
    metered = counting(outside, f'iifname "to-{backup.name}"')
    with Stream(client, outside, SERVER) as far, Stream(own_client, outside, SERVER) as near:
        far.flows(300)
        near.flows()
        assert metered() == 0
    assert outside.pings("100.64.0.2", "-I", SERVER)  # it can still be managed by its uplink

    silence(outside, main)
    all_use(backup)
    outside.nft("delete table ip dead")
    silence(outside, backup)  # in use, it watches its uplink closely again
    eventually(lambda: backup.ask("status")["withheld"], "the silence to be noticed")
    all_use(main)  # which is still held down, but is the only one


def near_and_far(rig):
    near, client, _, _, far = boxes = rig.chain(5)
    outside = outside_of(rig, near, far)
    for box in boxes:
        box.launch(*GATEWAY * (box in (near, far)), settings=QUICK_CLIENT)
    rig.settle(boxes)
    eventually(lambda: gateway_of(client) == near.address, "the near gateway")
    return near, client, far, outside


def test_a_client_moves_once_from_an_uplink_that_flaps(rig):
    near, client, far, outside = near_and_far(rig)
    moves = client.counter("gateway_chosen") + 1
    for hold_s in (30, 60):
        silence(outside, near)
        eventually(lambda: gateway_of(client) == far.address, "the far gateway")
        eventually(lambda: near.ask("status")["withheld"], "the silence to be noticed")
        outside.nft("delete table ip dead")
        eventually(lambda s=hold_s: f"held down for {s} s" in near.log, "the hold")
    with Stream(client, outside, SERVER) as stream:
        stream.flows(600)  # longer than a client waits before it moves
        assert (stream.lost(), client.counter("gateway_chosen")) == (0, moves)


def test_a_client_leaves_an_uplink_that_loses_packets_but_never_falls_silent(rig):
    near, client, far, outside = near_and_far(rig)
    outside.nft(
        "table ip lossy { chain in { type filter hook input priority 0;"
        f' iifname "to-{near.name}" ip protocol icmp numgen inc mod 10 {{ 0, 3, 6 }} drop; }}; }}'
    )
    eventually(lambda: gateway_of(client) == far.address, "the far gateway", deadline_s=90)
    assert "not announcing" not in near.log
    assert 2 < near.ask("status")["uplink_costs"]["0.0.0.0/0"] < 12


def test_each_providers_addresses_leave_by_its_own_gateway(rig):
    """Each provider drops foreign sources, and each default route holds only for its own."""
    one, relay, two = boxes = rig.chain(3)
    outside = rig.box(radio=False)
    enable_ipv6(outside, *boxes)
    outside.ip(f"addr add {SERVER6}/128 dev lo")
    foreign, hosts = [], []
    for n, (gateway, other) in enumerate([(one, two), (two, one)], 1):
        link, delegated = f"2001:db8:f{n}:", f"2001:db8:{n}::/48"
        rig.cable(gateway, "wan0", f"{link}:2/64", outside, f"to{n}", f"{link}:1/64")
        outside.ip(f"route add {delegated} via {link}:2")
        gateway.ip(*(f"route add ::/0 from {s} via {link}:1" for s in (delegated, f"{link}:/64")))
        own = f"{{ {delegated}, {link}:/64, fe80::/10, :: }}"
        foreign.append(counting(outside, f'iifname "to{n}" ip6 saddr != {own}'))
        for k, router in enumerate((gateway, relay, other)):
            hosts.append(lan6_of(rig, router, f"2001:db8:{n}:{k}", name=f"lan{n}"))
    ranges = '["2001:db8:1::/48", "2001:db8:2::/48"]'
    settings = f"{QUICK_CLIENT}\nipv6 = true\naccept = {ranges}\nredistribute = {ranges}"
    for box in boxes:
        box.launch("mesh0", *("--announce", "::/0") * (box is not relay), settings=settings)
    for host in (*hosts, relay):
        host.reaches(SERVER6)
        with connection(host, outside, SERVER6) as (near, far):
            transfer(far, near)
    assert [count() for count in foreign] == [0, 0]
    owners = {n["prefix"]: n["owner"] for n in relay.ask("networks") if "from" in n["prefix"]}
    assert owners == {
        "::/0 from 2001:db8:1::/48": one.address,
        "::/0 from 2001:db8:2::/48": two.address,
    }

    listed = json.loads(relay.etxd("routes", "--netjson"))["routes"]
    sources = {each["source"] for each in listed if each["destination"] == "::/0"}
    assert sources == {"2001:db8:1::/48", "2001:db8:2::/48"}

    two.ip("link set wan0 down")
    eventually(lambda: not hosts[4].pings(SERVER6), "the second provider to be lost")
    assert hosts[1].pings(SERVER6) and not hosts[5].pings(SERVER6)
    assert foreign[0]() == 0
    assert (
        relay.stop(),
        relay.run("ip", "-6", "route", "show", "table", "all", "proto", "65"),
    ) == (0, "")
