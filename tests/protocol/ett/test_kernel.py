"""Real daemons: the command, the kernel's rules, and shaped links."""

import json
import signal
import socket

import pytest

from tests.control.mesh import etxd
from tests.kernel.rig import Stream, eventually

pytestmark = pytest.mark.kernel

KEY = "a key that only the tests of reservations use\n"


def reserve(box, *words):
    return etxd("reserve", *words, "--control", box.directory / "etxd.sock")


def listed(box):
    return json.loads(reserve(box, "list", "--json").out)


def flow_rules(box):
    return [rule for rule in box.run("ip", "rule").splitlines() if "ipproto" in rule]


def next_hop(box, source, destination, *ports):
    arrival = [] if box is source else ["iif", "mesh0"]
    selectors = ["from", source.address, *arrival, "ipproto", "udp", *map(str, ports)]
    return box.way_to(destination.address, *selectors)[0]


def test_a_reservation_from_start_to_end(rig):
    """a-b-d carries 7 Mbit/s and a-c-d 5."""
    a, b, c, d = boxes = [rig.box() for _ in range(4)]
    rig.link(a, b, d, c, a)
    for box in boxes:
        flags = ["--capacity", "5mbit" if box is c else "7mbit", "--key-file", box.write("k", KEY)]
        box.launch("mesh0", "--metric", "ett", *flags)
    rig.settle(boxes)
    eventually(lambda: all(n["etx"] == 1 for n in a.ask("neighbors")), "measured links")
    flow = ["--to", d.address, "--protocol", "udp", "--port", 6000]

    refused = reserve(a, "add", *flow, "--rate", "8mbit", "--json")
    assert (refused.status, json.loads(refused.out)["state"]) == (1, "refused")
    assert "has room for only 7 Mbit/s" in refused.err
    assert not any(map(flow_rules, boxes))

    with Stream(a, d) as other:
        other.flows()
        eventually(lambda: a.way_to(d.address)[0] == b.address, "the better path")
        added = reserve(a, "add", *flow, "--rate", "4.5mbit", "--both-ways", "--dscp", "AF41")
        assert (added.status, added.err) == (0, "")
        eventually(lambda: next_hop(a, a, d, "dport", 6000) == b.address, "the reserved path")
        eventually(lambda: a.way_to(d.address)[0] == c.address, "other traffic to move")
    eventually(lambda: next_hop(b, a, d, "dport", 6000) == d.address, "the relay's flow route")
    eventually(lambda: next_hop(d, d, a, "sport", 6000) == b.address, "the way back")

    with a.socket() as sender, d.socket(bind=("", 6000)) as receiver:
        receiver.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)

        def dscp():
            sender.sendto(b"picture", (d.address, 6000))  # unbound: the route picks its source
            return receiver.recvmsg(64, 64)[1][0][2][0] >> 2

        hook = "type filter hook forward priority 0;"
        c.nft(f"table ip wrong_way {{ chain f {{ {hook} udp dport 6000 drop; }}; }}")
        eventually(lambda: dscp() == 34, "marked packets")

    rig.cut(b, d)
    moved = [a.address, c.address, d.address]
    eventually(lambda: listed(a)[0]["path"] == moved, "the reservation to move")
    eventually(lambda: not listed(b), "the old path's bandwidth to be freed")
    assert reserve(a, "remove", listed(a)[0]["id"]).status == 0
    rig.link(b, d)  # until then b cannot know that d has stopped sending it the flow
    eventually(lambda: not any(map(flow_rules, boxes)), "the release")

    assert reserve(a, "add", *flow, "--rate", "1mbit").status == 0
    assert [each["id"] for relay in (b, c) if flow_rules(relay) for each in listed(relay)] == [None]
    a.stop(signal.SIGKILL)
    eventually(lambda: not (listed(b) or listed(c) or listed(d)), "the leases to end")
    a.launch("mesh0", "--metric", "ett", "--key-file", a.write("k", KEY))
    eventually(lambda: not any(map(flow_rules, boxes)), "the new daemon to release the flow")


def test_a_reservation_in_the_file_follows_its_traffic_and_a_reload(rig):
    a, b = rig.chain(2)
    with Stream(a, b) as idle:
        port = idle.port + 1  # the next stream's
    head = 'metric = "ett"\ncapacity = "7mbit"\nreservation_timeout = 3\n'
    section = (
        f'[[reservation]]\nto = "{b.address}"\nprotocol = "udp"\nport = {port}\nrate = "1mbit"'
    )
    a.launch(settings=head + section)
    b.launch(settings=head)
    rig.settle([a, b])
    eventually(lambda: listed(a)[0]["state"] == "lapsed", "the lapse")
    assert not flow_rules(a)
    with Stream(a, b):
        eventually(lambda: listed(a)[0]["state"] == "confirmed", "the return")
        assert "is in the configuration file" in reserve(a, "remove", 1).err
        a.write("etxd.toml", head)
        assert a.ask("reload")["changed"] == ["reservation"]
        assert (listed(a), flow_rules(a)) == ([], [])


def test_packet_trains_measure_shaped_links(rig):
    """Each link has the rate of its slower end."""
    boxes = rig.chain(4)
    for box, rate in zip(boxes, ("1mbit", "5mbit", "20mbit", "100mbit"), strict=True):
        shaper = f"tbf rate {rate} burst 1600 limit 100000"
        box.run("tc", "qdisc", "add", "dev", "mesh0", "root", *shaper.split())
    rig.start(boxes, "mesh0", "--metric", "ett")

    def measured():
        return [box.ask("neighbors")[-1]["capacity_bps"] for box in boxes[:3]]

    eventually(lambda: measured() == pytest.approx([1e6, 5e6, 20e6], rel=0.2), "the estimates")
