"""The veth medium and the lab's instruments, on fixed routes: no daemon has a say here."""

import os
import socket
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from etxlab.live.paths import Probe
from etxlab.scenarios.model import Flow, Link, LinkEvent, NodeEvent
from tests.lab.networks import PATIENCE_S, scenario, static_line

pytestmark = pytest.mark.kernel

LINE = (Link("a", "b"), Link("b", "c"))


def send(session, source, destination, packets):
    """How many of so many packets arrive."""
    start_s = session.clock.now_s
    size, rate = 100, 4000
    flow = Flow(source, destination, start_s, None, rate * size * 8, size)
    samples = session.add_flow(replace(flow, stop_s=start_s + (packets - 0.5) / rate))
    session.advance(start_s + packets / rate + 0.2)
    return len(samples.arrivals) / samples.sent


def datagram_socket(node, port):
    handle = node.call(socket.socket, socket.AF_INET, socket.SOCK_DGRAM)
    handle.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    handle.bind(("", port))
    handle.settimeout(PATIENCE_S)
    return handle


def test_each_direction_loses_its_own_share():
    with static_line(scenario([Link("a", "b", (0.2, 0.6))])) as session:
        assert send(session, "a", "b", 3000) == pytest.approx(0.8, abs=0.06)
        assert send(session, "b", "a", 3000) == pytest.approx(0.4, abs=0.06)


def test_a_broadcast_reaches_neighbours_only():
    with static_line(scenario(LINE)) as session:
        a, b, c = (datagram_socket(node, 9) for node in session.network.nodes.values())
        with a, b, c:
            a.sendto(b"from a", ("10.0.255.255", 9))
            assert b.recv(99) == b"from a"
            b.sendto(b"from b", ("10.0.255.255", 9))
            assert c.recv(99) == b"from b"


def test_events_cut_a_link_and_make_one_that_was_not_there():
    with static_line(scenario([Link("a", "b", (1.0, 1.0)), Link("b", "c")])) as session:
        assert send(session, "a", "c", 50) == 0
        session.add_event(LinkEvent(session.clock.now_s, "a", "b", (0.0, 0.0)))
        assert session.advance_until(lambda: send(session, "a", "c", 50) == 1, PATIENCE_S)
        session.add_event(LinkEvent(session.clock.now_s, "c", "b", (0.0, 1.0)))
        assert session.advance_until(lambda: send(session, "a", "c", 50) == 0, PATIENCE_S)


def test_a_stopped_node_forwards_nothing_and_its_program_comes_back():
    with static_line(scenario(LINE)) as session:
        assert send(session, "a", "c", 50) == 1
        relay = session.daemons["b"]
        first, state = relay.process, relay.node.directory / "state" / "kept"
        state.touch()
        session.add_event(NodeEvent(session.clock.now_s, "b", "stop"))
        assert session.advance_until(lambda: send(session, "a", "c", 50) == 0, PATIENCE_S)
        assert first.poll() == -9
        assert session.path() == ()
        assert state.exists()
        session.add_event(NodeEvent(session.clock.now_s, "b", "start", keep_state=False))
        assert session.advance_until(relay.usage, PATIENCE_S)
        assert not state.exists()
        assert "10.0.0.2/16" in relay.node.run("ip", "address")
        assert session.result("veth").valid


def test_running_daemons_come_before_the_machines_other_work():
    with static_line(scenario(LINE)) as session:
        pids = [daemon.process.pid for daemon in session.daemons.values()]
        assert {os.getpriority(os.PRIO_PROCESS, pid) for pid in pids} == {-10}


def test_a_program_that_dies_makes_the_result_invalid():
    with static_line(scenario(LINE)) as session:
        session.daemons["b"].process.kill()
        assert session.advance_until(session.failures, PATIENCE_S)
        result = session.result("veth")
    assert not result.valid
    assert "on node b ended with status -9" in result.warnings[0]


def test_a_link_holds_tcp_to_its_rate_and_leaves_other_links_alone():
    links = [Link("a", "b", rate_bps=2_000_000), Link("b", "c")]
    with static_line(scenario(links)) as session:
        start_s = session.clock.now_s
        session.add_flow(Flow("a", "c", start_s, start_s + 5, None, protocol="tcp"))
        session.advance(start_s + 5)
        (flow,) = session.result("veth").flows
        assert send(session, "b", "c", 2000) == 1  # at 3.2 Mbit/s
    assert flow.path == ("a", "b", "c")
    assert 0 < flow.throughput_bps < 2_100_000
    assert sum(flow.throughput_history_bps) == pytest.approx(flow.throughput_bps * 5, rel=0.01)


def test_paths_follow_policy_rules_and_a_loop_is_seen_both_ways():
    with static_line(scenario([*LINE, Link("c", "d")])) as session:
        session.network.nodes["c"].ip(
            "route add 10.0.0.4 via 10.0.0.2 dev mesh0 table 7",
            "rule add ipproto udp dport 5001 table 7",
        )
        assert session.follow(Probe("a", "10.0.0.4", port=5002)) == ("a", "b", "c", "d")
        assert not session.loops
        assert send(session, "a", "d", 20) == 0
        assert session.loops[0][1] == ("a", "b", "c", "b")
        assert session.counts().expired_packets == 20


def test_the_interfaces_subnet_is_not_taken_for_a_route():
    with static_line(scenario(LINE)) as session:
        assert session.follow(Probe("a", "10.0.0.2")) == ()


def test_counters_and_capture_agree_with_the_interface(tmp_path):
    def sent_bytes():
        return int(node.call(Path("/sys/class/net/mesh0/statistics/tx_bytes").read_text))

    with static_line(scenario(LINE)) as session:
        node = session.network.nodes["a"]
        node.ip("neigh del 10.0.0.2 dev mesh0")
        session.record(tmp_path / "all.pcap")
        before = sent_bytes()
        with datagram_socket(node, 654) as a, datagram_socket(session.network.nodes["b"], 654) as b:
            for message in (b"\1" * 28, b"\5" * 11, b"\5" * 16, b"\x63"):
                a.sendto(message, ("10.0.0.2", 654))
                assert b.recv(99) == message
        counts, on_the_wire = session.counts(), sent_bytes() - before
    by_type = {name: (n.packets, n.bytes) for name, n in counts.routing.items()}
    assert by_type == {"RREQ": (1, 70), "LPP": (2, 111), "unknown": (1, 43)}
    assert counts.all_bytes == on_the_wire + 42  # and b's answer to ARP
    argv = ["tcpdump", "-nvvr", "-"]
    capture = (tmp_path / "all.pcap").read_bytes()
    shown = subprocess.run(argv, input=capture, capture_output=True, check=True).stdout.decode()
    assert shown.count("10.0.0.1.654 > 10.0.0.2.654: [udp sum ok]") == 4
    assert shown.index("Request who-has") < shown.index("Reply 10.0.0.2") < shown.index(".654")
