"""Many networks, networks inside others, and networks that follow the kernel's routes."""

import json
import socket
from ipaddress import IPv4Network
from itertools import permutations

import pytest

from etxd.protocol.settings import MAX_MESH_NETWORKS, MAX_OWN_NETWORKS
from tests.kernel import loads
from tests.kernel.rig import Stream, eventually
from tests.kernel.world import CLIENT, GATEWAY, QUICK, SERVER, lan_of, outside_of

pytestmark = pytest.mark.kernel


def known_to(box):
    return {(each["prefix"], each["owner"]) for each in box.ask("networks")}


def test_twenty_lans_and_then_a_gateway(rig):
    *routers, gateway = rig.chain(6)
    outside_of(rig, gateway)
    lans = {router: [f"192.168.{4 * n + k}" for k in range(4)] for n, router in enumerate(routers)}
    for router, own in lans.items():
        router.ip(*(f"addr add {lan}.1/24 dev lo" for lan in own))
        announce = json.dumps([f"{lan}.0/24" for lan in own])
        router.launch(settings=f"{QUICK}\n{CLIENT}\nannounce = {announce}")
    for one, other in permutations(routers, 2):
        for lan in lans[other]:
            one.reaches(f"{lan}.1", "-I", f"{lans[one][0]}.1")
    gateway.launch(*GATEWAY)
    for router in routers:
        router.reaches(SERVER)


def test_a_lan_and_service_addresses_from_the_meshs_own_range(rig):
    a, _, owner = boxes = rig.chain(3, netmask=16)
    host = lan_of(rig, owner, "10.0.5")
    owner.ip("addr add 10.0.6.1/32 dev lo", "addr add 10.0.7.1/16 dev mesh0")
    announce = 'announce = ["10.0.5.0/24", "10.0.6.1/32", "10.0.7.1/32"]'
    for box in boxes:
        box.launch(settings=announce * (box is owner))
    rig.settle(boxes)
    for address in ("10.0.5.2", "10.0.5.1", "10.0.6.1", "10.0.7.1"):
        a.reaches(address)
    host.reaches(a.address)
    assert "not announcing" not in owner.log

    owner.ip("addr del 10.0.7.1/16 dev mesh0")
    eventually(lambda: len(a.ask("networks")) == 2, "the address to be withdrawn")


def test_the_longest_match_wins_over_the_hosts_own_routes_and_under_them(rig):
    wide, relay, narrow = boxes = rig.chain(3)
    behind = lan_of(rig, wide, "192.168.1")
    wide.ip("route add 192.168.0.0/16 via 192.168.1.2")
    lan_of(rig, narrow, "192.168.6")
    lan_of(rig, relay, "192.168.7")  # its own, and not announced
    relay.ip("route add 192.168.6.128/25 via 192.168.7.2", "route add 192.0.0.0/8 via 192.168.7.2")
    wide.launch("mesh0", "--announce", "192.168.0.0/16")
    relay.launch()
    narrow.launch("mesh0", "--announce", "192.168.6.0/24")
    rig.settle(boxes)

    behind.reaches("192.168.6.2")
    assert wide.way_to("192.168.9.1") == ("192.168.1.2", "lan0")
    assert relay.way_to("192.168.6.2") == (narrow.address, "mesh0")
    assert relay.way_to("192.168.1.2") == (wide.address, "mesh0")
    assert relay.way_to("192.168.7.2") == (None, "lan0")
    assert relay.way_to("192.168.6.200") == ("192.168.7.2", "lan0")
    relay.ip("route del 192.168.6.128/25")
    eventually(lambda: relay.way_to("192.168.6.200")[0] == narrow.address, "the learned network")


def test_redistribute_follows_the_kernels_routes_and_never_etxds_own(rig):
    a, b, c = boxes = rig.chain(3)
    lan_of(rig, a, "192.168.5")
    lan_of(rig, a, "192.168.1", name="wan0")
    far = lan_of(rig, c, "192.168.6")
    a.ip(
        "route add default via 192.168.1.2",
        "route add 172.16.1.0/24 via 192.168.5.2 proto static",
        "route add 172.16.2.0/24 via 192.168.5.2 proto bird",
        f"route add 172.16.3.0/24 via {b.address}",
        "route add blackhole 172.17.0.0/16",
        "addr add 172.18.0.1/32 dev lo",
    )
    rig.start(boxes, settings=f'{CLIENT}\nredistribute = ["deny 0.0.0.0/0 dev wan*", "0.0.0.0/0"]')
    from_a = {"192.168.5.0/24", "172.16.1.0/24", "172.17.0.0/16", "172.18.0.1/32"}

    def settles(from_a, from_c):
        wanted = {(p, a.address) for p in from_a} | {(p, c.address) for p in from_c}
        for box in boxes:
            eventually(lambda x=box: known_to(x) == wanted, f"{box.name} to know {wanted}")

    settles(from_a, {"192.168.6.0/24"})
    far.reaches("192.168.5.2")
    far.reaches("172.18.0.1")
    a.ip("route del 172.16.1.0/24", "route add 172.16.4.0/24 via 192.168.5.2")
    far.ip("link set eth0 down")  # the route stays, without a carrier
    settles(from_a ^ {"172.16.1.0/24", "172.16.4.0/24"}, set())


def test_a_lan_whose_cable_moves_to_another_router_is_reached_from_the_old_one(rig):
    old, _, new = boxes = rig.chain(3)
    unplugged = lan_of(rig, old, "192.168.5")
    rig.start(boxes, settings='redistribute = "192.168.0.0/16"')
    new.reaches("192.168.5.2")
    unplugged.ip("link set eth0 down")
    lan_of(rig, new, "192.168.5").ip("addr add 192.168.5.3/24 dev eth0")
    old.reaches("192.168.5.3")


def test_networks_show_in_the_table_the_status_and_the_metrics(rig):
    a, b = boxes = rig.chain(2)
    lan_of(rig, b, "192.168.5")
    b.ip("addr add 198.51.100.1/24 dev lo")
    a.launch("mesh0", "--announce", "192.168.9.0/24", settings="prometheus = true")
    b.launch("mesh0", "--announce", "192.168.5.0/24", "--announce", "198.51.100.0/24")
    rig.settle(boxes)
    a.reaches("192.168.5.2")

    routed, foreign = json.loads(a.etxd("networks", "--json"))
    assert routed.pop("cost") >= 1
    hop = {"next_hop": b.address, "interface": "mesh0", "hops": 1}
    owned = {"owner": b.address, "own": False}
    assert routed == {"prefix": "192.168.5.0/24", "state": "routed", **owned, **hop}
    assert (foreign["prefix"], foreign["state"]) == ("198.51.100.0/24", "not accepted")
    with pytest.raises(Exception, match="does not accept"):
        a.ask("discover", address="198.51.100.1")
    status = a.etxd("status")
    assert "1 routed, 1 not accepted" in status
    assert "192.168.9.0/24: the host has no route" in status
    with a.socket(socket.SOCK_STREAM) as scraper:
        scraper.connect(("127.0.0.1", 9654))
        scraper.sendall(b"GET /metrics HTTP/1.1\r\n\r\n")
        page = scraper.makefile().read().splitlines()
    assert {'etxd_networks{state="routed"} 1', "etxd_networks_withheld 1"} <= set(page)


def test_a_mesh_holds_its_limit_of_networks_in_both_families(rig):
    hub, *owners = boxes = [rig.box() for _ in range(1 + MAX_MESH_NETWORKS // MAX_OWN_NETWORKS)]
    before = hub.kernel_state()
    prefixes = loads.networks(MAX_MESH_NETWORKS)
    for n, owner in enumerate(owners):
        rig.link(hub, owner)
        loads.attach(owner, prefixes[n :: len(owners)])
    rig.start(boxes, settings=loads.REDISTRIBUTE)

    def complete():
        return loads.routed_networks(hub) == set(prefixes)

    eventually(complete, "every network to be in the kernel", deadline_s=120)
    assert len(hub.ask("networks")) == MAX_MESH_NETWORKS
    last = IPv4Network(prefixes[-2])[1]
    owners[-2].ip(f"addr add {last}/32 dev lo")
    with Stream(hub, owners[-2], str(last)) as stream:
        stream.flows()
    hub.run("sh", "-c", "ip route flush table 654; ip -6 route flush table 654")
    eventually(complete, "the routes to be put back")
    assert hub.stop() == 0
    assert hub.kernel_state() == before
