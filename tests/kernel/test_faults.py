"""What breaks mesh daemons in service. A test's row is its number in docs/kernel.md."""

import json
import signal
import sys

import pytest

from etxd.protocol.addresses import parse_address
from etxd.protocol.wire import codec
from etxd.protocol.wire.messages import RouteReply, RouteRequest
from tests.kernel.loads import send_as_neighbour
from tests.kernel.rig import Stream, eventually

pytestmark = pytest.mark.kernel

REPAIRED = "put back"


@pytest.fixture
def line(rig):
    """Three daemons, with a stream from end to end."""
    a, b, c = boxes = rig.chain(3)
    rig.start(boxes)
    with Stream(a, c) as stream:
        stream.flows()
        yield a, b, c, stream


def test_rows_1_and_2_an_interface_that_goes_and_returns(rig, line):
    a, b, c, stream = line
    for box in (b, a):
        box.ip("link set mesh0 down", "link set mesh0 up")  # too quick for the daemon to see
        stream.flows()

    b.ip("link set mesh0 down")
    eventually(lambda: "mesh0 is down" in b.log, "the daemon to notice")
    b.ip("link set mesh0 up")
    stream.flows()

    # A new interface has a new hardware address, and the neighbours' caches would never notice.
    for box in (a, b, c):
        box.sysctl({"ipv4/neigh/mesh0/delay_first_probe_time": 3600})
    descriptors = b.open_descriptors()
    for box in (b, a, b):
        box.ip("link del mesh0")
        rig.add_radio(box, f"{box.address}/24")
        stream.flows()
    eventually(lambda: b.open_descriptors() <= descriptors, "the old sockets to be closed")


def test_waits_for_the_interface_and_its_address(rig):
    a, b = rig.box(radio=False), rig.box()
    rig.link(a, b)
    b.launch()
    a.start()
    assert "mesh0 does not exist; waiting" in a.log
    rig.add_radio(a, address=None)
    eventually(lambda: "mesh0 has no IPv4 address; waiting" in a.log, "the second message")
    a.ip(f"addr add {a.address}/24 dev mesh0")
    rig.settle([a, b])
    a.reaches(b.address)
    assert a.way_to(b.address) == (b.address, "mesh0")


def test_a_new_address_replaces_the_old(rig):
    a, _, c = boxes = rig.chain(3)
    rig.start(boxes, settings="request_retries = 0\nnet_diameter = 8\nroute_timeout = 3")
    a.reaches(c.address)
    c.ip("addr flush dev mesh0", "addr add 10.0.0.33/24 dev mesh0")
    a.reaches("10.0.0.33")
    c.reaches(a.address)
    eventually(lambda: c.address not in a.mesh_routes(), "the old route to go")
    failures = a.counter("search_failed")
    assert not a.pings(c.address)
    eventually(
        lambda: a.counter("search_failed") > failures, "nobody to answer for the old address"
    )


def test_whatever_is_flushed_is_put_back(line):
    _, b, c, stream = line
    rules = b.run("ip", "rule")
    accidents = {
        "routes": "ip route flush table 654",
        "rules": "ip rule del pref 654",
        "the nftables table": "nft flush ruleset",
        "the trap device": "ip link del etxd0",
        "sysctls": "echo 0 > /proc/sys/net/ipv4/conf/mesh0/forwarding",
    }
    for count, (name, command) in enumerate(accidents.items(), 1):
        b.run("sh", "-c", command)
        eventually(lambda n=count: b.counter("kernel_repairs") == n, name)
        stream.flows()
        reports = [text for text in b.log.splitlines() if REPAIRED in text]
        assert len(reports) == count and name in reports[-1]

    b.daemon.send_signal(signal.SIGSTOP)
    b.run("sh", "-c", "; ".join(accidents.values()))
    b.ip(f"route add {c.address} via 10.0.0.99 dev mesh0 table 654 proto 65")
    b.daemon.send_signal(signal.SIGCONT)
    stream.flows()
    eventually(lambda: "table ip etxd" in b.run("nft", "list", "ruleset"), "the table")
    assert b.run("ip", "rule") == rules
    assert b.way_to("10.0.0.99") == (None, "etxd0")


@pytest.mark.parametrize("remains", [None, '{"version": 1, "seq'])
def test_a_node_that_lost_its_sequence_number_is_reached_again(rig, remains):
    a, _, c = boxes = rig.chain(3)
    state = c.directory / "state" / f"sequence-{c.address}.json"
    state.parent.mkdir()
    state.write_text(json.dumps({"version": 1, "sequence": 1_000_000}))
    rig.start(boxes)
    a.reaches(c.address)
    (route,) = (route for route in a.ask("routes") if route["destination"] == c.address)
    assert route["sequence"] >= 1_000_000

    c.stop(signal.SIGKILL)
    state.write_text(remains) if remains else state.unlink()
    c.start()
    c.reaches(a.address)
    a.reaches(c.address)
    assert ("damaged" in c.log) == bool(remains)
    assert sum(box.counter("search_started") for box in boxes) < 40


# Python reads the date through these, and the kernel has no namespace for it.
JUMPING_CLOCK = """
import os, runpy, sys, time
real = time.time
time.time = lambda: real() + (365 * 86400 if os.path.exists("/run/next-year") else 0)
time.time_ns = lambda: int(time.time() * 1e9)
sys.argv = sys.argv[3:]
runpy.run_module("etxd", run_name="__main__")
"""


def test_routes_outlive_a_jump_of_the_date(rig):
    a, b, c = boxes = rig.chain(3)
    for box in boxes:
        under = [sys.executable, "-c", JUMPING_CLOCK] if box is b else []
        box.launch("mesh0", "--key-file", box.write("keys", "k" * 32), under=under)
    rig.settle(boxes)
    with Stream(a, c) as stream:
        stream.flows()
        b.write("next-year", "")
        stream.flows(75)
        (b.directory / "next-year").unlink()
        stream.flows(75)
        assert stream.lost() == 0


def test_a_better_next_hop_is_one_replacement(rig):
    a, b, _, d = boxes = rig.chain(4)
    rig.start(boxes, settings="renewal_interval = 1")
    with Stream(a, d, per_second=200) as stream:
        stream.flows()
        assert a.way_to(d.address)[0] == b.address
        with (a.directory / "changes").open("w") as changes:
            a.spawn(["ip", "monitor", "route"], stdout=changes)
        rig.link(a, d)
        eventually(lambda: a.way_to(d.address)[0] == d.address, "the direct link")
        assert stream.lost() == 0
        changes = (a.directory / "changes").read_text()
    assert f"{d.address} via {d.address}" in changes
    assert f"Deleted {d.address}" not in changes


def test_a_longer_detour_gets_a_fresh_sequence_number(rig):
    a, b, c, d = boxes = rig.chain(4)
    rig.link(a, d)
    rig.start(boxes)

    def route():
        return next((r for r in a.ask("routes") if r["destination"] == d.address), {})

    with Stream(a, d) as stream:
        stream.flows()
        direct = eventually(lambda: route().get("hops") == 1 and route(), "the direct route")
        # The detour costs more than a has advertised, so at this number it is not feasible.
        rig.link(a, d, lose="numgen random mod 100 < 70")
        detour = eventually(lambda: route().get("hops") == 3 and route(), "the detour")
        stream.flows()
    assert detour["next_hop"] == b.address
    assert detour["sequence"] > direct["sequence"]
    assert b.way_to(d.address)[0] == c.address


def test_flapping_links_cause_no_storm(rig):
    a, b, c, d = boxes = rig.chain(4)
    rig.link(c, a, d, b)
    rig.start(boxes)
    with Stream(a, d) as forth, Stream(c, b) as back:
        forth.flows()
        sent, ticks = [box.counter("datagrams_sent") for box in boxes], forth.sent
        for flap in range(10):
            rig.link(*([a, d, c, b] if flap % 2 else [d, b, a, c]), lose="")
            eventually(lambda n=forth.sent: forth.sent > n + 15, "a moment")
            rig.link(a, b, c, d, a, c)
            rig.link(d, b)
        seconds = (forth.sent - ticks) / 50
        rates = [
            (x.counter("datagrams_sent") - n) / seconds for x, n in zip(boxes, sent, strict=True)
        ]
        forth.flows()
        back.flows()
    assert max(rates) < 200


def test_padded_probes_see_a_link_that_loses_large_frames(rig):
    a, b, c = boxes = rig.chain(3)
    rig.link(a, c, lose="meta length > 500")
    rig.start(boxes, settings="probe_size = 1200")
    a.reaches(c.address, "-s", "1200")
    assert a.way_to(c.address)[0] == b.address
    assert a.neighbours() == {b.address}


def test_two_nodes_with_one_address_are_reported(rig, line):
    a, b, c, stream = line
    twins = [rig.box(radio=False), rig.box(radio=False)]
    for twin in twins:
        rig.add_radio(twin, "10.0.0.9/24")
        twin.launch()
    rig.link(b, *twins, b)
    for twin in twins:
        eventually(lambda t=twin: "use the address 10.0.0.9" in t.log, "a warning")
    assert stream.lost() == 0
    assert not any(f"use the address {box.address}" in box.log for box in (a, b, c))


def test_routes_are_restored_after_a_netlink_overflow(line):
    _, b, _, stream = line
    b.daemon.send_signal(signal.SIGSTOP)
    b.ip(*(f"route add blackhole 172.16.{n // 250}.{n % 250} table 99" for n in range(20_000)))
    b.ip("route flush table 654")  # its notifications are among those lost
    b.daemon.send_signal(signal.SIGCONT)
    eventually(lambda: b.counter("netlink_overflows"), "the overflow to be noticed")
    stream.flows()
    assert b.way_to("10.0.0.99") == (None, "etxd0")

    repairs = b.counter("kernel_repairs")
    b.ip("rule del pref 654")
    eventually(lambda: b.counter("kernel_repairs") > repairs, "notifications to work again")


def test_impossible_addresses_are_dropped_and_counted(rig):
    node, liar = boxes = rig.chain(2)
    rig.start(boxes)
    bad = ["224.0.0.5", "127.0.0.1", "192.0.2.7", "0.0.0.0", "255.255.255.255", "10.0.0.255"]
    common = {"destination_sequence": 5, "etx": 10_000, "hop_count": 1}
    own, third = parse_address(node.address), parse_address("10.0.0.50")
    messages = [
        RouteReply(destination=address, originator=third, lifetime_ms=9000, **common)
        for address in [*map(parse_address, bad), own]
    ] + [
        RouteRequest(request_id=n, originator=a, originator_sequence=5, destination=own, **common)
        for n, a in enumerate(map(parse_address, bad))
    ]
    lines = len(node.log.splitlines())
    send_as_neighbour(liar, node, map(codec.encode, messages * 10))
    eventually(lambda: node.counter("dropped") >= 10 * len(messages), "all to be counted")
    assert set(node.mesh_routes()) <= {liar.address}
    assert 0 < len(node.log.splitlines()) - lines < 20


def test_host_addresses_and_one_address_on_two_radios(rig):
    a, b, c = boxes = rig.chain(3, netmask=32)
    rig.add_radio(b, f"{b.address}/32", name="mesh1")  # on one channel: the two hear each other
    for box in boxes:
        box.launch(*["mesh0", "mesh1"][: 1 + (box is b)], "--prefix", "10.0.0.0/16")
    rig.settle(boxes)
    a.reaches(c.address)
    c.reaches(b.address)
    eventually(lambda: len(b.ask("neighbors")) == 4, "a neighbour entry for each link")
    assert "use the address" not in b.log
