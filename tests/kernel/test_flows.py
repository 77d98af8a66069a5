"""Flow routes, DSCP marks and byte counts, driven directly and without the protocol."""

import asyncio
import ctypes
import json
import socket
import struct
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from ipaddress import IPv4Network

import pytest

from etxd.linux.datapath import Datapath
from etxd.linux.links.udp import Datagram
from etxd.linux.netfilter.ruleset import OUTSIDE_PART, PART_SIZES, RELAYED_SET_SIZE
from etxd.linux.settings import KernelSettings
from etxd.protocol.addresses import Flow, Link, Prefix, format_address, parse_address
from tests.kernel.rig import eventually

pytestmark = pytest.mark.kernel

A, B = parse_address("10.0.0.1"), parse_address("10.0.0.2")
UDP = socket.IPPROTO_UDP
HEADERS = 28


class Deaf:
    def host_changed(self): ...
    def datagram_received(self, interface, datagram): ...
    def packet_trapped(self, packet): ...
    def failed(self, error): ...


WISHES = KernelSettings(("mesh0",), IPv4Network("10.0.0.0/24"), measure=True)


def drive(box, trial, before=None):
    async def main():
        kernel = Datapath(WISHES, 654, 654, Deaf())
        try:
            await kernel.start()
            kernel.set_routes({Prefix(B, 32): Link("mesh0", B)})
            await trial(kernel)
        finally:
            await kernel.close()

    def in_its_network():
        assert ctypes.CDLL(None).setns(box.net_fd, 0) == 0
        asyncio.run(main())

    before = before or box.kernel_state()
    with ThreadPoolExecutor(1) as thread:
        thread.submit(in_its_network).result()
    assert box.kernel_state() == before


def next_hop(source_port, destination_port):
    ports = ["ipproto", "udp", "sport", str(source_port), "dport", str(destination_port)]
    command = ["ip", "route", "get", "10.0.0.2", "from", "10.0.0.1", *ports]
    words = subprocess.run(command, capture_output=True, text=True).stdout.split()
    return words[words.index("via") + 1] if words else None


def test_the_most_specific_flow_route_wins(rig):
    async def trial(kernel):
        for last, ports in {11: (70, 0), 12: (0, 80), 13: (70, 80)}.items():
            kernel.set_flow(Flow(A, B, UDP, *ports), Link("mesh0", A - 1 + last), None)
        kernel.set_flow(Flow(A, B, UDP, 0, 81), None, None)
        await kernel.reconfigure(WISHES)
        assert kernel.counters == {"kernel_repairs": 0, "kernel_refusals": 0}
        found = [next_hop(*ports) for ports in [(70, 80), (71, 80), (70, 9), (71, 9), (71, 81)]]
        assert found == ["10.0.0.13", "10.0.0.12", "10.0.0.11", "10.0.0.2", None]
        kernel.remove_flow(Flow(A, B, UDP, 70, 80))
        assert next_hop(70, 80) == "10.0.0.12"

    drive(rig.box(), trial)


def test_flows_are_marked_and_counted_apart(rig):
    a, b = rig.chain(2)
    outward, inward = Flow(A, B, UDP, 0, 80), Flow(B, A, UDP, 0, 81)

    async def trial(kernel):
        sender.sendto(bytes(100), (b.address, 9))
        kernel.set_flow(outward, Link("mesh0", B), 46)
        kernel.meter(frozenset({outward, inward}))
        await kernel.reconfigure(WISHES)  # replaces the table, and must keep the count so far
        for _ in range(2):
            sender.sendto(bytes(1000), (b.address, 80))
        peer.sendto(bytes(500), (a.address, 81))
        sender.recv(500)
        assert [capture.recv(2000)[1] >> 2 for _ in range(3)] == [0, 46, 46]
        flows = {outward: 2 * (1000 + HEADERS), inward: 500 + HEADERS}
        assert kernel.read_load() == ({B: 100 + HEADERS}, flows)
        assert kernel.read_usage().sent_to == {B: 2}

        sender.sendto(bytes(10), (b.address, 80))
        assert kernel.read_load() == ({}, {outward: 10 + HEADERS})

    with (
        a.socket(bind=("", 81)) as sender,
        b.socket() as peer,
        b.socket(socket.SOCK_RAW, UDP) as capture,
    ):
        drive(a, trial)


@pytest.mark.parametrize(("own_dscp", "dscp"), [(0, 34), (46, 46)])
def test_a_reserved_flow_passes_the_queue_and_keeps_a_mark_of_its_own(rig, own_dscp, dscp):
    a, b = rig.chain(2)

    async def trial(kernel):
        kernel.set_flow(Flow(A, B, UDP, 0, 80), Link("mesh0", B), None)
        await kernel.reconfigure(WISHES)
        sender.sendto(b"ARP is done", (b.address, 9))
        capture.recv(2000)
        for qdisc in (
            "root handle 1: tbf rate 200kbit burst 1600 limit 1",
            "parent 1:1 pfifo_fast",
        ):
            subprocess.run(["tc", "qdisc", "add", "dev", "mesh0", *qdisc.split()], check=True)
        for _ in range(30):
            sender.sendto(bytes(1000), (b.address, 9))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, own_dscp << 2)
        sender.sendto(b"reserved", (b.address, 80))
        marks = [capture.recv(2000)[1] >> 2 for _ in range(31)]
        subprocess.run(["tc", "qdisc", "del", "dev", "mesh0", "root"], check=True)
        assert marks.index(dscp) < 25

    with a.socket() as sender, b.socket(socket.SOCK_RAW, UDP) as capture:
        drive(a, trial)


def qdiscs():
    shown = subprocess.check_output(["tc", "-j", "-s", "qdisc", "show", "dev", "mesh0"])
    return {each["kind"]: each for each in json.loads(shown)}


def test_only_unreserved_traffic_is_paced_and_only_while_that_is_wanted(rig):
    a, b = rig.chain(2)
    rate_bps, sent = 80_000, 30

    async def trial(kernel):
        default = qdiscs().keys()
        kernel.set_flow(Flow(A, B, UDP, 0, 80), Link("mesh0", B), None)
        for each_bps in (100 * rate_bps, rate_bps):
            kernel.pace({"mesh0": each_bps})
            await kernel.reconfigure(WISHES)
        began = time.monotonic()
        for _ in range(5):
            sender.sendto(bytes(1472), (b.address, 9))
        assert [len(capture.recv(2000)) for _ in range(5)] == [1500] * 5
        assert 4 * 8 * 1500 / rate_bps <= time.monotonic() - began
        for _ in range(sent):
            sender.sendto(bytes(1000), (b.address, 80))
            kernel.ports.send("mesh0", Datagram(bytes(1000), A, B, 1))
        assert [len(capture.recv(2000)) for _ in range(2 * sent)] == [1028] * 2 * sent
        assert qdiscs()["tbf"]["packets"] == 5
        for _ in range(sent):  # a full queue is no error for the sender
            sender.sendto(bytes(1472), (b.address, 9))
        assert qdiscs()["tbf"]["drops"]

        kernel.pace({})
        await kernel.reconfigure(WISHES)
        assert qdiscs().keys() == default
        kernel.pace({"mesh0": rate_bps})  # for the stop to remove
        await kernel.reconfigure(WISHES)
        assert "tbf" in qdiscs()

    with a.socket() as sender, b.socket(socket.SOCK_RAW, UDP) as capture:
        drive(a, trial)


def test_ipv6_is_paced_too(rig):
    async def trial(kernel):
        kernel.pace({"mesh0": 1_000_000})
        await kernel.reconfigure(replace(WISHES, ipv6=True))
        box.ip("route add 2001:db8::2 dev mesh0")
        box.ip("neighbour add 2001:db8::2 lladdr 02:00:00:00:00:02 dev mesh0")
        sender.sendto(b"data", ("2001:db8::2", 9))
        box.ip("route del 2001:db8::2")
        box.ip("neighbour del 2001:db8::2 dev mesh0")
        assert qdiscs()["tbf"]["packets"] == 1

    box, _ = rig.chain(2)
    with box.socket(family=socket.AF_INET6) as sender:
        drive(box, trial)


@pytest.mark.parametrize(("handle", "kept"), [("1:", True), ("654:", False)])
def test_pacing_keeps_a_users_qdisc_and_clears_a_killed_daemons(rig, caplog, handle, kept):
    async def trial(kernel):
        assert ("htb" in qdiscs()) == kept
        kernel.pace({"mesh0": 1_000_000})
        await kernel.reconfigure(WISHES)
        assert not kernel.problems.texts
        assert ("tbf" not in qdiscs()) == ("a qdisc of your own" in caplog.text) == kept

    box = rig.box()
    before = box.kernel_state()
    box.run("tc", "qdisc", "add", "dev", "mesh0", "root", "handle", handle, "htb")
    drive(box, trial, None if kept else before)


def test_a_relay_records_both_ends_even_of_more_pairs_than_it_has_room_for(rig):
    a, b = rig.chain(2)
    crowd = range(0xC6336400, 0xC6336400 + RELAYED_SET_SIZE)  # sources outside the mesh
    far, farther = A + 20, A + 21
    b.run("ip", "route", "add", "10.0.0.16/28", "via", a.address)

    def send(source, destination):
        header = struct.pack("!BBHHHBBHII", 0x45, 0, 28, 0, 0, 9, UDP, 0, source, destination)
        sender.sendto(header + struct.pack("!HHHH", 9, 9, 8, 0), (format_address(destination), 0))

    async def trial(kernel):
        for destination in (far, farther):
            kernel.set_routes({Prefix(destination, 32): Link("mesh0", B)})

        def seen(sources, destination):
            for source in sources:
                send(source, destination)
            usage = kernel.read_usage()
            return sources[-1] in usage.heard_from and destination in usage.relayed_to

        eventually(lambda: seen([B], far), "one pair")
        eventually(lambda: seen([*crowd, A + 30], farther), "a pair past the limit")
        assert not kernel.read_usage().sent_to

    with b.socket(socket.SOCK_RAW, socket.IPPROTO_RAW) as sender:
        drive(a, trial)


def test_packets_are_counted_by_destination_and_a_scan_of_the_outside_crowds_out_no_lan(rig):
    a, b = rig.chain(2)
    lan, host = Prefix.parse("192.168.5.0/24"), parse_address("192.168.5.2")
    scanned = range(0xC6120000, 0xC6120000 + 2 * PART_SIZES[OUTSIDE_PART])

    async def trial(kernel):
        await kernel.reconfigure(replace(WISHES, accept=(lan,)))
        kernel.set_routes(dict.fromkeys([lan, Prefix(0, 0)], Link("mesh0", B)))
        assert not any(kernel.read_usage())

        def counted():
            kernel.read_usage()
            for address in [*scanned, host, host, host]:
                sender.sendto(b"", (format_address(address), 9))
            peer.sendto(b"", (a.address, 81))
            sender.recv(1)
            usage = kernel.read_usage()
            return (usage.sent_to[host], usage.delivered_from) == (3, {B})

        for _ in range(2):  # the second reading has only what is new
            eventually(counted, "the counts")

    with a.socket(bind=("", 81)) as sender, b.socket() as peer:
        drive(a, trial)
