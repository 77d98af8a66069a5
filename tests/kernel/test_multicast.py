"""Multicast through real kernels."""

import io
import json
import os
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest

from etxd.linux.multicast.lan import ANSWER_S
from etxlab.vm.machine import Machine, run_in_vm
from tests.kernel import tunnels
from tests.kernel.groups import (
    CARRY,
    CARRY6,
    GROUP,
    GROUP6,
    IP_MTU_DISCOVER,
    IP_PMTUDISC_DO,
    Member,
    Sender,
    group_at,
)
from tests.kernel.rig import ETXD, eventually
from tests.kernel.world import counting, enable_ipv6, lan6_of, lan_of, outside_of

pytestmark = pytest.mark.kernel

AWKWARD = (*[b"the same"] * 40, bytes(range(250)) * 16, bytes(range(250)) * 16, b"")
DATA = f"ip daddr {GROUP} ip protocol udp"


def test_each_member_gets_each_datagram_once_and_bystanders_get_none(rig):
    a, b, c, d = boxes = rig.chain(4)
    boxes.append(bystander := rig.box())
    rig.link(b, bystander, c)
    rig.start(boxes, settings=CARRY)
    overheard = counting(bystander, DATA)
    members = [Member(d), Member(b)]
    eventually(lambda: group_at(a).get("members") == [b.address, d.address], "the members")
    eventually(lambda: group_at(c).get("state") == "relayed", "the branch between them")

    sender = Sender(a)
    sender.send(b"the first, which waits for its way")
    eventually(lambda: all(each.received for each in members), "the first datagram")
    sender.delivers_once(members, *AWKWARD)
    sender.socket.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DO)  # no IP ID
    sender.delivers_once(members, *[b"the same"] * 40)
    Sender(d).delivers_once(members, *AWKWARD)
    assert overheard() == 0

    for ttl in (1, 255):
        sender.socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        arrived = counting(d, f"{DATA} ip ttl {ttl} udp length 9")
        sender.delivers_once(members, b"x")
        assert arrived() == 1

    assert d.address in a.etxd("groups") and "1 joined" in d.etxd("status")
    eventually(lambda: c.counter("multicast_packets") > 100, "the count")
    members.pop(0).leave()
    eventually(lambda: group_at(a)["members"] == [b.address], "the member to leave")
    eventually(lambda: not group_at(b)["branches"], "the branch to go")


def test_the_tree_goes_round_a_link_that_falls_silent(rig):
    a, b, d, c = boxes = rig.chain(4)
    rig.link(c, a)
    rig.start(boxes, settings=CARRY)
    first = Member(a)
    eventually(lambda: group_at(d).get("leader") == a.address, "a leader")
    far, sender = Member(d), Sender(a)
    sender.reaches(far)
    rig.cut(d, b if group_at(d)["next_hop"] == b.address else c)
    sender.delivers_once([first, far], *AWKWARD)
    assert len(set(marks := [m for m in far.received if m.startswith(b"mark")])) == len(marks)


def test_hosts_on_announced_lans_take_part_and_no_other_port_does(rig):
    a, b, c = boxes = rig.chain(3)
    near, far = lan_of(rig, a, "192.168.1"), lan_of(rig, c, "192.168.3")
    private, outside = lan_of(rig, c, "192.168.4", "lan1"), outside_of(rig, a)
    outside.ip("route add 239.0.0.0/8 dev to-a")
    a.launch(settings=f'{CARRY}\nannounce = ["192.168.1.0/24", "0.0.0.0/0"]')
    b.launch(settings=CARRY)
    c.launch(settings=f'{CARRY}\nannounce = ["192.168.3.0/24"]')
    rig.settle(boxes)
    members, strangers = (
        [Member(each) for each in (near, far, c)],
        [Member(private), Member(outside)],
    )
    for box in (near, far, a, b):
        Sender(box).delivers_once(members, *AWKWARD)
    assert not any(each.received for each in strangers)
    for box in (private, outside):
        Sender(box).send(b"from a stranger")
    Sender(near).reaches(*members)
    assert not any(b"from a stranger" in each.received for each in members)

    assert group_at(c)["lans"] == ["lan0"]
    members[1].leave()
    eventually(lambda: not group_at(c)["lans"], "the host to leave")


def test_two_routers_on_one_lan_make_no_copies_and_stand_in_for_each_other(rig):
    one, middle, other = boxes = rig.chain(3)
    host = rig.box(radio=False)
    host.ip("link add eth0 up type bridge mcast_snooping 0", "addr add 192.168.1.9/24 dev eth0")
    host.ip("route add default dev eth0")
    for n, router in enumerate((one, other), 1):
        rig.cable(router, "lan0", f"192.168.1.{n}/24", host, f"port{n}", None)
        host.ip(f"link set port{n} master eth0")
        router.launch(settings=f'{CARRY}\nannounce = ["192.168.1.0/24"]')
    middle.launch(settings=CARRY)
    rig.settle(boxes)
    members = [Member(each) for each in (host, one, middle, other)]
    for box in (host, middle, one, other):
        Sender(box).delivers_once(members, *AWKWARD)

    for router in (one, other):  # programs that choose the LAN's interface
        Sender(router, interface="lan0").delivers_once(
            [*members, chooser := Member(router, interface="lan0")], *AWKWARD
        )
        chooser.leave()

    (serving,) = (router for router in (one, other) if group_at(router)["lans"])
    standby = other if serving is one else one
    serving.daemon.send_signal(signal.SIGSTOP)  # its kernel goes on
    eventually(lambda: group_at(standby)["lans"], "the other router to serve")
    eventually(lambda: serving.address not in middle.neighbours(), "the router to be given up")
    for box in (host, middle):
        Sender(box).delivers_once([members[0], members[2]], *AWKWARD)
    serving.daemon.send_signal(signal.SIGCONT)


def test_ipv6_groups(rig):
    boxes = [rig.box(radio=False) for _ in range(3)]
    enable_ipv6(*boxes)
    for box in boxes:
        rig.add_radio(box, f"{box.address}/24")
    rig.link(*boxes)
    a, b, c = boxes
    near, far = lan6_of(rig, a, "fd00:1"), lan6_of(rig, c, "fd00:3")
    a.launch(settings=f'{CARRY6}\nannounce = ["fd00:1::/64"]')
    b.launch(settings=CARRY6)
    c.launch(settings=f'{CARRY6}\nannounce = ["fd00:3::/64"]')
    rig.settle(boxes)
    members = [Member(far, GROUP6), Member(c, GROUP6)]
    eventually(lambda: group_at(a, GROUP6) and group_at(c, GROUP6)["lans"], "the members")
    Sender(a, GROUP6).send(b"the first")
    eventually(lambda: all(each.received for each in members), "the first datagram")
    for box in (near, a, b):
        Sender(box, GROUP6).delivers_once(members, *AWKWARD)
    members = [Member(far, "ff02::fb", "eth0"), Member(c, "ff02::fb", "mesh0")]
    for box in (near, b):
        Sender(box, "ff02::fb").delivers_once(members, *AWKWARD)


def test_a_lan_that_is_a_bridge_which_snoops(rig):
    a, b = boxes = rig.chain(2)
    hosts = [rig.box(radio=False) for _ in range(2)]
    b.ip("link add lan0 up type bridge mcast_snooping 1", "addr add 192.168.1.1/24 dev lan0")
    for n, host in enumerate(hosts, 2):
        rig.cable(host, "eth0", f"192.168.1.{n}/24", b, f"port{n}", None)
        b.ip(f"link set port{n} master lan0")
        host.ip("route add default via 192.168.1.1")
    hosts[0].sysctl({"ipv4/conf/eth0/force_igmp_version": 2})
    members = [Member(hosts[0])]  # before any router listens
    a.launch(settings=CARRY)
    b.launch(settings=f'{CARRY}\nannounce = ["192.168.1.0/24"]')
    rig.settle(boxes)
    members.append(Member(a))
    eventually(lambda: group_at(b).get("lans"), "the host to answer a query")
    time.sleep(2 * ANSWER_S)  # a bridge floods until the answers are due
    for box in (a, hosts[1]):
        Sender(box).delivers_once(members, *AWKWARD)


@pytest.mark.parametrize("tunnel", [tunnels.wireguard, tunnels.vxlan])
def test_radios_cables_and_tunnels_in_one_path(rig, tunnel):
    a, b = rig.chain(2)
    c, d = rig.box(radio=False), rig.box(radio=False)
    rig.cable(b, "wan0", "192.0.2.2/24", c, "wan0", "192.0.2.3/24")
    rig.cable(c, "eth0", "10.0.0.3/24", d, "eth0", "10.0.0.4/24")
    tunnel(b, c)
    for box in (b, c):
        box.ip(f"addr add {box.address}/24 dev tunnel0", "link set tunnel0 up")
    names = {a: ["mesh0"], b: ["mesh0", "tunnel0"], c: ["eth0", "tunnel0"], d: ["eth0"]}
    for box, interfaces in names.items():
        box.start(*interfaces, settings=CARRY)
    members = [Member(box) for box in names]
    for box in names:
        Sender(box).delivers_once(members, *[b"the same"] * 20, *[bytes(4000)] * (box in (b, c)))


def test_a_sender_is_held_to_the_rate_and_another_group_is_not(rig):
    a, b = boxes = rig.chain(2)
    rig.start(boxes, settings=f'{CARRY}\nmulticast_rate = "400kbit"')
    flooded, other = Member(b), Member(b, "239.9.9.9")
    sender, modest = Sender(a), Sender(a, "239.9.9.9")
    sender.reaches(flooded)
    modest.reaches(other)
    sender.send(*[bytes(1000)] * 1000)
    modest.delivers_once([other], *[bytes(1000)] * 20)
    assert 40 <= flooded.received.count(bytes(1000)) < 500
    eventually(lambda: a.counter("multicast_packets_limited") > 500, "the count")
    assert "faster than `multicast_rate`" in a.log


def test_a_stop_or_a_crash_leaves_nothing_and_a_flushed_table_comes_back(rig):
    a, b = boxes = rig.chain(2)
    untouched = a.kernel_state()
    a.start()
    plain = a.kernel_state()
    assert "multicast" not in plain["nftables"] and "239." not in plain["routes"]
    a.stop()

    rig.start(boxes, settings=CARRY)
    member, sender = Member(b), Sender(a)
    sender.reaches(member)
    a.nft("delete table netdev etxd_multicast")
    eventually(lambda: "etxd_multicast" in a.run("nft", "list", "tables"), "the table")
    sender.delivers_once([member], *AWKWARD)
    a.stop()
    assert a.kernel_state() == untouched

    a.start(settings=CARRY)
    sender.reaches(member)
    a.stop(signal.SIGKILL)
    a.start()
    eventually(lambda: "239." not in a.kernel_state()["routes"], "the routes to go")
    eventually(lambda: "multicast" not in a.kernel_state()["nftables"], "the table to go")


def test_flooding_reaches_each_member_once(rig):
    a, *_, d = boxes = rig.chain(4)
    rig.link(d, a)
    rig.start(boxes, settings=f"{CARRY}\nmulticast_flood = true")
    Sender(a).delivers_once([Member(box) for box in boxes], *AWKWARD)


def test_the_doctor_names_a_rule_that_the_kernel_refuses(rig):
    """The stand-in for nft fails as the real one does without nft_dup_netdev."""
    box = rig.box()
    doctor = (*ETXD, "doctor", "--json", "--config", box.write("etxd.toml", CARRY), "mesh0")
    refusal = "Error: Could not process rule: No such file or directory\\ndup to 1"
    box.write("nft", f"#!/bin/sh\ngrep -q 'dup to' || exit 0\nprintf '{refusal}' >&2\nexit 1\n")
    (box.directory / "nft").chmod(0o700)
    for path, lacks in (("", False), ("/run:", True)):
        command = ["env", f"PATH={path}{os.environ['PATH']}", *doctor]
        report = box.spawn(command, stdout=subprocess.PIPE).communicate()[0].decode()
        assert json.loads(report) and ("nft_dup_netdev" in report) == lacks


@pytest.mark.timeout(3600)
def test_debians_kernel_carries_a_group_over_its_own_wireguard_and_gre():
    out, errors = io.BytesIO(), io.BytesIO()
    command = ["sh", str(Path(__file__).with_name("multicast_in_vm.sh"))]
    status = run_in_vm(command, Machine(steady=True), out, errors)
    seen = sorted(out.getvalue().decode().splitlines())
    assert (status, seen) == (0, ["a 20", "d 20"]), errors.getvalue().decode()
