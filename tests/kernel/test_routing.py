"""Real packets through real daemons: discovery, holding, a link break, expiry."""

import errno
import socket
from pathlib import Path

import pytest

from tests.kernel.rig import Stream, eventually

pytestmark = pytest.mark.kernel

IP_RECVERR = 11


def test_held_packets_arrive_whole_and_in_order(rig):
    a, b, c, d = boxes = rig.chain(4)
    rig.start(boxes)
    assert d.address not in a.mesh_routes()
    # The last is larger than the MTU, so it is held as fragments.
    payloads = [bytes([n]) * 200 for n in range(100)] + [b"x" * 5000]

    with a.socket() as sender, d.socket(bind=("", 5000)) as receiver:
        rig.cut(c, d)  # for a moment, so that discovery cannot finish before all are sent
        for payload in payloads:
            sender.sendto(payload, (d.address, 5000))
        eventually(lambda: a.counter("packets_held") >= 104, "the packets to be held")
        rig.link(c, d)
        arrived = [receiver.recvfrom(9000) for _ in payloads]

    assert [payload for payload, _ in arrived] == payloads
    assert {source for _, (source, _) in arrived} == {a.address}
    assert a.way_to(d.address) == (b.address, "mesh0")
    assert b.way_to(d.address) == (c.address, "mesh0")


def test_the_kernel_carries_tcp_without_the_daemons(rig):
    a, b, c = boxes = rig.chain(3)
    rig.start(boxes)
    with c.socket(socket.SOCK_STREAM, bind=("", 5000)) as server:
        server.listen()
        with a.socket(socket.SOCK_STREAM) as client:
            client.connect((c.address, 5000))
            with server.accept()[0] as peer:
                for _ in range(200):
                    client.sendall(bytes(1000))
                    assert peer.recv(1000, socket.MSG_WAITALL) == bytes(1000)
    assert sum(box.counter("packets_held") for box in boxes) < 10
    assert b.way_to(c.address) == (c.address, "mesh0")


def test_a_failed_search_gives_host_unreachable(rig):
    a, _ = boxes = rig.chain(2)
    rig.start(boxes, settings="request_retries = 0\nnet_diameter = 4")
    with a.socket(socket.SOCK_STREAM) as tcp, a.socket() as udp:
        udp.setsockopt(socket.IPPROTO_IP, IP_RECVERR, 1)
        udp.sendto(b"anyone?", ("10.0.0.99", 9))
        assert tcp.connect_ex(("10.0.0.99", 80)) == errno.EHOSTUNREACH
        with pytest.raises(OSError, match="No route to host"):
            udp.recv(100)


def test_the_first_held_packet_and_the_first_refusal_open_no_socket(rig):
    a, b = boxes = rig.chain(2)
    rig.start(boxes, settings="request_retries = 0\nnet_diameter = 4")
    tables = [Path(f"/proc/{a.daemon.pid}/net/{kind}") for kind in ("raw", "packet")]

    def sockets():
        return [table.read_text().count("\n") - 1 for table in tables]

    eventually(lambda: sockets() == [2, 2], "the sockets to open")
    with Stream(a, b) as stream, a.socket(socket.SOCK_STREAM) as tcp:
        stream.flows()
        assert tcp.connect_ex(("10.0.0.99", 80)) == errno.EHOSTUNREACH
    assert sockets() == [2, 2]


def test_traffic_goes_round_a_broken_link(rig):
    a, b, c, d, e = boxes = rig.chain(5)
    rig.link(b, e)
    rig.start(boxes)
    with Stream(a, e) as stream:
        stream.flows()
        eventually(lambda: b.way_to(e.address)[0] == e.address, "the short path")
        rig.cut(b, e)
        stream.flows()
        assert (b.way_to(e.address)[0], c.way_to(e.address)[0]) == (c.address, d.address)


def test_routes_stay_while_used_and_expire_when_idle(rig):
    a, b, c, d = boxes = rig.chain(4)
    rig.start(boxes, settings="route_timeout = 3\nrenewal_interval = 3600")
    with Stream(a, d) as stream:  # one way only: nothing comes back to keep the routes
        stream.flows()
        held = [box.counter("packets_held") for box in (a, b, c)]
        stream.flows(350)  # more than twice the timeout
        assert [box.counter("packets_held") for box in (a, b, c)] == held
        assert stream.lost() == 0
    # Link checks and probes go on, and must not count as use.
    eventually(lambda: not any(box.mesh_routes() for box in boxes), "the routes to expire")
    assert a.way_to(d.address) == (None, "etxd0")


def test_a_relay_without_a_route_sends_a_route_error(rig):
    relay, stranger = rig.chain(2)
    rig.start([relay], settings="local_repair = false")
    stranger.ip(f"route add 10.0.0.99 via {relay.address}")
    with stranger.socket(bind=("", 654)) as listener, stranger.socket() as sender:

        def error_heard():
            sender.sendto(b"data", ("10.0.0.99", 9))
            message = listener.recv(2000)
            return message[0] == 3 and message[4:8] == socket.inet_aton("10.0.0.99")

        eventually(error_heard, "a RERR")


def test_control_traffic_is_marked_and_both_broadcasts_are_heard(rig):
    node, observer = rig.chain(2)
    with observer.socket(socket.SOCK_RAW, socket.IPPROTO_UDP) as capture:
        rig.start([node])
        packet = capture.recv(2000)
    assert (packet[1] >> 2, packet[8], socket.inet_ntoa(packet[16:20])) == (48, 1, "10.0.0.255")
    assert node.counter("datagrams_received") == 0  # not even its own

    with observer.socket(bind=("", 654)) as sender:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"mesh0")
        for target in ("10.0.0.255", "255.255.255.255"):
            sender.sendto(b"\x01 too short", (target, 654))
        sender.sendto(b"", ("10.0.0.255", 654))
    eventually(lambda: node.counter("dropped") == 3, "the malformed datagrams to be counted")


def test_a_sender_that_does_not_pause_cannot_overtake_its_held_packets(rig):
    a, b, c = boxes = rig.chain(3)
    rig.start(boxes)
    rig.cut(b, c)
    with Stream(a, c, per_second=1000) as stream:
        eventually(lambda: a.counter("packets_held") >= 100, "the packets to be held")
        rig.link(b, c)
        stream.flows(100)
        assert stream.received[:100] == list(range(100))


def test_a_users_own_metric_chooses_the_path(rig):
    a, b, c = boxes = rig.chain(3)
    rig.cable(a, "eth0", f"{a.address}/24", c, "eth0", f"{c.address}/24")
    for box in (a, c):  # the direct link is a tunnel, which ETX would find perfect
        box.ip("addr flush dev eth0", "link add mesh1 up type vxlan id 1 group 239.1.1.1 dev eth0")
        box.ip(f"addr add 192.0.2.{box.address[-1]}/24 dev eth0")
        box.ip(f"addr add {box.address}/24 dev mesh1")
    for box in boxes:
        metric = box.write("cables.py", "def link_cost(link):\n    return 1 if link.wired else 9")
        box.launch("mesh*", "--metric", metric, settings="renewal_interval = 1")
    rig.settle(boxes)
    eventually(lambda: sum(n["usable"] for n in a.ask("neighbors")) == 2, "both links")
    cable, tunnel = (n["cost"] for n in a.ask("neighbors"))
    assert cable == 1 and tunnel >= 9
    with Stream(a, c):
        eventually(lambda: a.way_to(c.address)[0] == b.address, "the way by cables")
    assert a.ask("status")["metric_file"] == "/run/cables.py"
