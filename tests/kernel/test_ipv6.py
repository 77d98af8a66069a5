"""IPv6 over relays that have only link-local addresses, and what it does to the host."""

import errno
import signal
import socket
import struct

import pytest

from tests.kernel.rig import Stream, connection, eventually, transfer
from tests.kernel.world import (
    CLIENT,
    QUICK,
    SERVER6,
    add_vpn,
    enable_ipv6,
    lan6_of,
    outside_of,
    source_nat,
)

pytestmark = pytest.mark.kernel

NEAR, FAR = "fd00:1::2", "fd00:2::2"
ON = "ipv6 = true"
LISTINGS = ("rule", "route show table all", "-br address")


def join_lans(rig, boxes, settings=""):
    """A LAN at each end of the line. Returns a host on each."""
    hosts = lan6_of(rig, boxes[0], "fd00:1"), lan6_of(rig, boxes[-1], "fd00:2")
    for box in boxes:
        box.launch(settings=f'{ON}\nredistribute = "fd00::/16"\n{settings}')
    rig.settle(boxes)
    for box in boxes:
        eventually(lambda b=box: len(b.ask("networks")) == 2, f"{box.name} to know both LANs")
    return hosts


@pytest.mark.parametrize("nat", [False, True])
def test_first_packets_are_held_and_arrive_whole_and_in_order(rig, nat):
    a, b, c, _ = boxes = rig.chain(4)
    if nat:  # then the way to the trap leads through the mesh interface
        a.nft(source_nat('oifname "wan0"', family="ip6"))
    near, far = join_lans(rig, boxes)
    payloads = [bytes([n]) * 200 for n in range(20)] + [b"x" * 4000]
    near.reaches("fd00:1::1")
    far.reaches("fd00:2::1")
    with (
        near.socket(family=socket.AF_INET6) as sender,
        far.socket(bind=("", 5000), family=socket.AF_INET6) as receiver,
    ):
        for payload in payloads:
            sender.sendto(payload, (FAR, 5000))
        assert [receiver.recv(9000) for _ in payloads] == payloads
    assert a.counter("packets_released") > 0
    assert b.way_to(FAR) == ("fe80::5efe:a00:3", "mesh0")
    assert "scope global" not in c.run("ip", "-6", "address", "show", "mesh0")
    assert a.ask("discover", address=FAR)["gateway"] == boxes[-1].address
    assert a.ask("trace", address=FAR)["complete"]


def test_a_flow_keeps_its_route_and_goes_round_a_break(rig):
    _, b, c, d, e = boxes = rig.chain(5)
    rig.link(b, e)
    near, far = join_lans(rig, boxes, "route_timeout = 3")
    with Stream(near, far, FAR) as stream:
        stream.flows()
        eventually(lambda: b.way_to(FAR)[0] == "fe80::5efe:a00:5", "the short path")
        first, held = stream.sent, b.counter("packets_held")
        stream.flows(250)  # longer than the timeout
        assert (stream.lost(first), b.counter("packets_held")) == (0, held)
        rig.cut(b, e)
        stream.flows()
        assert c.way_to(FAR)[0] == "fe80::5efe:a00:4"
        assert d.counter("kernel_refusals") == 0


def test_an_unreachable_destination_gets_icmpv6(rig):
    boxes = rig.chain(3)
    near, _ = join_lans(rig, boxes, "request_retries = 0\nnet_diameter = 4")
    rig.cut(*boxes[1:])
    for sender in (near, boxes[0]):

        def refused(sender=sender):
            with sender.socket(socket.SOCK_STREAM, family=socket.AF_INET6) as tcp:
                tcp.settimeout(5)
                return tcp.connect_ex((FAR, 80)) == errno.EHOSTUNREACH

        eventually(refused, f"{sender.name} to be told")


def test_a_relay_with_only_link_local_addresses_can_say_packet_too_big(rig):
    a, b, c = rig.chain(3)
    d = rig.box(radio=False)
    rig.cable(c, "mesh1", f"{c.address}/24", d, "mesh0", f"{d.address}/24")
    c.ip("link set mesh1 mtu 1300")
    near, far = lan6_of(rig, a, "fd00:1"), lan6_of(rig, d, "fd00:2")
    for box in (a, b, c, d):
        box.launch("mesh*", "--ipv6", settings='redistribute = "fd00::/16"')
    near.reaches(FAR)
    with connection(near, far, FAR) as ends:
        transfer(*ends)
    assert "mtu 1300" in near.run("ip", "route", "get", FAR)


def test_a_default_route_past_a_relay_with_an_uplink_and_a_vpn(rig):
    relay, gateway = rig.chain(2)
    client = rig.box(radio=False)
    rig.cable(relay, "mesh1", f"{relay.address}/24", client, "mesh0", f"{client.address}/24")
    relay.ip("link set mesh1 mtu 1400")
    enable_ipv6(relay, gateway)
    outside = outside_of(rig, gateway, ipv6=True)
    host = lan6_of(rig, client, "fd00:1")
    settings = f"{ON}\n{QUICK}\n{CLIENT}"
    client.launch("mesh0", "--announce", "fd00:1::/64", settings=settings)
    relay.launch("mesh*", settings=settings)
    gateway.launch("mesh0", "--announce", "::/0", settings=settings)
    host.reaches(SERVER6)

    add_vpn(rig, relay)
    relay.ip("addr add 2001:db8:7::2/64 dev vpn0", "route add ::/0 dev vpn0 table 51820")
    relay.run("ip", "-6", "rule", "add", "not", "fwmark", "51820", "table", "51820")
    host.reaches(SERVER6)
    with connection(host, outside, SERVER6) as (near, far):
        transfer(far, near)
    assert relay.way_to(SERVER6)[1] == "vpn0"

    outside.nft("table ip6 dead { chain in { type filter hook input priority 0; policy drop; }; }")
    eventually(lambda: "::/0" in gateway.ask("status")["withheld"], "the silence to be noticed")


def test_a_routers_own_packets_leave_from_an_announced_address(rig):
    router, *_ = boxes = rig.chain(3)
    lan6_of(rig, router, "fd00:2:0:1", name="wan0")  # the kernel's choice, as the nearer to FAR
    lan6_of(rig, router, "fd00:1"), lan6_of(rig, boxes[-1], "fd00:2")
    rig.start(boxes, settings=f'{ON}\nredistribute = "fd00::/16 dev lan0"')
    router.reaches(FAR)
    router.ip("addr add fd00:3::1/64 dev lan0", "addr del fd00:1::1/64 dev lan0")
    router.reaches(FAR)


def advertise(router, interface):
    """One router advertisement, with a lifetime of 1,800 s (RFC 4861 §4.2)."""
    index = router.call(socket.if_nametoindex, interface)
    with router.socket(socket.SOCK_RAW, socket.IPPROTO_ICMPV6, family=socket.AF_INET6) as sock:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
        sock.sendto(
            struct.pack("!BBHBBHII", 134, 0, 0, 64, 0, 1800, 0, 0), ("ff02::1", 0, 0, index)
        )


def test_a_host_keeps_the_default_route_that_router_advertisements_gave_it(rig):
    box = rig.box()
    enable_ipv6(box)

    def take_default_route(name, network):
        router = lan6_of(rig, box, network, name)
        router.ip("addr add fe80::1/64 dev eth0")
        eventually(lambda: advertise(router, "eth0") or name in defaults(), f"a route by {name}")

    def defaults():
        return box.run("ip", "-6", "route", "show", "default")

    take_default_route("wan0", "2001:db8:1")
    box.start(settings=ON)
    assert "wan0" in defaults()
    assert box.read_sysctl("../ipv6/conf/mesh0/accept_ra") == 1  # it had no IPv6, so took none
    take_default_route("wan1", "2001:db8:2")  # an interface that comes later
    assert box.stop() == 0
    assert "wan0" in defaults() and "wan1" in defaults()
    assert [box.read_sysctl(f"../ipv6/conf/wan{n}/accept_ra") for n in (0, 1)] == [1, 1]


def settled_state(box):
    box.sysctl({"ipv6/conf/lan0/forwarding": 1})  # which turning off `all` would overwrite
    eventually(lambda: "tentative" not in box.run("ip", "address"), "the addresses")
    return box.kernel_state()


@pytest.mark.parametrize("next_start", [ON, ""])
def test_what_is_flushed_is_put_back_and_nothing_is_left_after_a_kill(rig, next_start):
    a, b, c = rig.chain(3)
    near, _ = lan6_of(rig, a, "fd00:1"), lan6_of(rig, c, "fd00:2")
    near.reaches("fd00:1::1")
    before = settled_state(a)
    rig.start([a, b, c], settings=f'{ON}\nredistribute = "fd00::/16"')
    near.reaches(FAR)
    for accident in (
        "ip -6 route flush table 654",
        "ip -6 rule del pref 656",
        "ip -6 address flush dev mesh0",
        "nft delete table ip6 etxd",
        "echo 0 > /proc/sys/net/ipv6/conf/all/forwarding",
    ):
        repairs = a.counter("kernel_repairs")
        a.run("sh", "-c", accident)
        eventually(lambda n=repairs: a.counter("kernel_repairs") > n, accident)
        near.reaches(FAR)
    a.ip("link set mesh0 down", "link set mesh0 up")
    near.reaches(FAR)

    a.stop(signal.SIGKILL)
    a.start(settings=next_start)
    assert "fd00:2::/64" not in a.mesh_routes() or next_start
    assert ("5efe" in a.run("ip", "address")) == bool(next_start)
    assert a.stop() == 0
    assert a.kernel_state() == before


def test_with_the_setting_off_the_hosts_ipv6_is_untouched(rig):
    def ipv6_state():
        listings = [box.run("ip", "-6", *words.split()) for words in LISTINGS]
        lines = [*"".join(listings).splitlines(), *box.kernel_state()["sysctls"]]
        tables = box.run("nft", "list", "tables", "ip6")
        return [
            line for line in lines if not line.startswith("ipv4") and "etxd0" not in line
        ], tables

    box, other = rig.chain(2)
    lan6_of(rig, box, "fd00:1").reaches("fd00:1::1")
    lan6_of(rig, other, "fd00:2")
    box.sysctl({"ipv6/conf/default/disable_ipv6": 1})
    before = ipv6_state()
    box.launch("mesh0", "--announce", "fd00:1::/64", settings=CLIENT)
    other.launch("mesh0", "--ipv6", "--announce", "fd00:2::/64")
    rig.settle([box, other])
    box.reaches(other.address)
    assert ipv6_state() == before
    assert "fd00:1::/64 is ignored while IPv6 is off" in box.log

    box.write("etxd.toml", ON)
    box.ask("reload")
    box.reaches(FAR)
    box.write("etxd.toml", "")
    box.ask("reload")
    eventually(lambda: ipv6_state() == before, "IPv6 to be given back")
    assert box.ask("status")["state"] == "routing"


def test_an_mtu_too_small_for_ipv6_is_named(rig):
    box = rig.box()
    box.ip("link set mesh0 mtu 1200")
    assert "IPv6 needs an MTU of 1280 on mesh0" in box.refusal("mesh0", "--ipv6")
    box.ip("link set mesh0 mtu 1500")
    box.start("mesh0", "--ipv6")
    box.ip("link set mesh0 mtu 1200")
    eventually(lambda: box.ask("status")["state"] == "failing", "the status to say so")
    box.ip("link set mesh0 mtu 1280")
    eventually(lambda: box.ask("status")["state"] == "routing", "the recovery")
