import os
import signal
import socket
import time
from contextlib import contextmanager
from dataclasses import replace

import pytest

from etxd.errors import UserError
from etxlab.experiments.segments import play_counting_segments
from etxlab.harness.runs import Run
from etxlab.measure import build_result
from etxlab.media import ns3, run_on
from etxlab.media.ns3 import build
from etxlab.media.ns3.air import MAX_LAG_S, Lag, check_rates
from etxlab.options import RunOptions
from etxlab.scenarios import phy
from etxlab.scenarios.model import Channel, Flow, Link, LinkEvent, Node, Radio, Scenario
from tests.lab.radio import frames

FRAMES = 200
ROOMY = Channel("802.11g", 54_000_000, queue=1000)


@contextmanager
def on_air(scenario):
    with ns3.open_network(scenario, seed=1) as (network, air):
        radios = {name: frames.Radio(node) for name, node in network.nodes.items()}
        yield air, radios
        for radio in radios.values():
            radio.socket.close()


def heard_of(sender, hearer, to=frames.BROADCAST, count=FRAMES):
    """How many of `count` frames arrive. A station sends in order, so a last one closes them."""
    marker = os.urandom(8)
    for _ in range(count):
        sender.send(b"frame", to)
        time.sleep(0.001)  # or the socket of a busy machine overflows
    return hearer.heard_before(marker, lambda: sender.send(marker)).count(b"frame")


@pytest.mark.kernel
def test_broadcasts_are_lost_by_direction_and_never_retried():
    with on_air(frames.scenario_of(Link("A", "B", (0.5, 0.0)), channel=ROOMY)) as (air, radio):
        assert 70 <= heard_of(radio["A"], radio["B"]) <= 130
        assert heard_of(radio["B"], radio["A"]) == FRAMES
        assert air.unacknowledged_tries() == 0


@pytest.mark.kernel
def test_a_unicast_takes_as_many_tries_as_the_link_has_etx():
    with on_air(frames.scenario_of(Link("A", "B"), channel=ROOMY)) as (air, radio):
        a, b = radio.values()
        assert heard_of(a, b, b.mac) == FRAMES
        assert air.unacknowledged_tries() == 0
        air.change(Link("A", "B", (0.3, 0.3)))
        assert FRAMES - 2 <= heard_of(a, b, b.mac) <= FRAMES  # each once, however often it was sent
        assert 1 + air.unacknowledged_tries() / FRAMES == pytest.approx(1 / 0.7**2, abs=0.4)


@pytest.mark.kernel
def test_a_frame_that_is_never_acknowledged_is_tried_as_often_as_the_channel_says():
    deaf = Link("A", "B", (0.0, 1.0))
    with on_air(frames.scenario_of(deaf, channel=replace(ROOMY, retries=2))) as (air, radio):
        a, b = radio.values()
        assert heard_of(a, b, b.mac, count=10) == 10
        assert air.unacknowledged_tries() == 10 * 3


@pytest.mark.kernel
@pytest.mark.parametrize("qos", [False, True])
def test_with_qos_a_packet_marked_cs6_passes_the_queue(qos):
    scenario = frames.scenario_of(Link("A", "B"), channel=Channel(rate_bps=1_000_000, qos=qos))
    with ns3.open_network(scenario, seed=1) as (network, _):
        a, b = network.nodes.values()
        for node, other in ((a, b), (b, a)):
            node.ip(
                "link set mesh0 up",
                f"address add {node.address}/16 dev mesh0",
                f"neighbour add {other.address} lladdr {other.mac} dev mesh0",
            )
        sender, hearer = (
            node.call(socket.socket, socket.AF_INET, socket.SOCK_DGRAM) for node in (a, b)
        )
        with sender, hearer:
            hearer.bind(("", 9))
            hearer.settimeout(frames.DEADLINE_S)
            for tos, payload in [(0, bytes(1400))] * 30 + [(0xC0, b"urgent")]:
                sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, tos)
                sender.sendto(payload, (str(b.address), 9))
            heard = [hearer.recv(2048) for _ in range(31)]
    assert (heard[-1] != b"urgent") == qos


@pytest.mark.kernel
def test_a_link_can_lose_only_unicast():
    link = Link("A", "B", unicast_loss=(1, 0))
    with on_air(frames.scenario_of(link, channel=ROOMY)) as (_, radio):
        a, b = radio.values()
        ways = ((a, b, b.mac), (a, b, frames.BROADCAST), (b, a, a.mac))
        assert [heard_of(*way, count=10) for way in ways] == [0, 10, 10]


@pytest.mark.kernel
@pytest.mark.parametrize(("attenuation_db", "fading"), [(107.2, 0), (104, 1)])
def test_a_weak_signal_loses_what_the_simulator_says(attenuation_db, fading):
    channel = Channel("802.11g", 6_000_000, queue=1000, fading=fading, queue_timeout_s=0)
    link, size = Link("A", "B", attenuation_db=attenuation_db), len(b"frame") + phy.MAC_BYTES
    lost = phy.frame_loss(channel, attenuation_db, phy.unicast_rates(channel, link)[0], size)
    assert 0.1 < lost < 0.6
    with on_air(frames.scenario_of(link, channel=channel)) as (_, radio):
        assert heard_of(*radio.values(), count=250) / 250 == pytest.approx(1 - lost, abs=0.1)


@pytest.mark.kernel
def test_positions_decide_who_hears_whom():
    nodes = (Node("A", (0, 0)), Node("B", (140, 0)), Node("C", (280, 0)))
    with on_air(Scenario("line", 60, nodes, radio=Radio(250, 150), channel=ROOMY)) as (_, radio):
        assert heard_of(radio["A"], radio["B"], count=20) == 20
        radio["B"].send(b"from B")
        assert radio["C"].heard_before(b"from B") == []


@pytest.mark.kernel
def test_a_link_keeps_to_its_own_bit_rate():
    slow, payload = Link("A", "B", rate_bps=1_000_000), bytes(1250)  # 10 ms on the air
    with on_air(frames.scenario_of(slow, channel=ROOMY)) as (_, radio):
        began_s = time.monotonic()
        for frame in [payload] * 30 + [b"last"]:
            radio["A"].send(frame, radio["B"].mac)
        assert len(radio["B"].heard_before(b"last")) == 30
        assert time.monotonic() - began_s > 0.3


@pytest.mark.kernel
def test_a_run_in_which_ns3_stalled_is_not_valid():
    scenario = frames.scenario_of(Link("A", "B"), channel=Channel("802.11b", 1_000_000))
    with on_air(scenario) as (air, radio):
        for frame in [bytes(1400)] * 30 + [b"last"]:
            radio["A"].send(frame)
        radio["B"].socket.recv(2048)
        air._process.send_signal(signal.SIGSTOP)
        radio["A"].send(b"during the stall")
        time.sleep(MAX_LAG_S + 0.5)
        air._process.send_signal(signal.SIGCONT)
        radio["B"].heard_before(b"during the stall")
        result = ns3.judged(build_result(scenario, RunOptions(), "ns3", [], {}), scenario, air)
    assert not result.valid
    assert "fell behind real time" in result.warnings[0]


@pytest.mark.parametrize(
    ("late", "worst_s", "kept"),
    [(0, 0.002, True), (10, 0.02, True), (11, 0.02, False), (1, 0.3, False)],
)
def test_real_time_is_lost_by_many_late_frames_or_by_one_long_stall(late, worst_s, kept):
    assert Lag(1000, late, 1.0, worst_s).kept_real_time == kept


@pytest.mark.kernel
def test_daemons_route_round_a_link_that_is_cut():
    scenario = frames.scenario_of(
        *(Link(a, b) for a, b in ("SD", "SA", "AD")),
        flows=(Flow("S", "D", start_s=4, rate_bps=40_000),),
        events=(LinkEvent(7, "S", "D", (1.0, 1.0)),),
    )
    result = run_on("ns3", replace(scenario, duration_s=16), RunOptions())
    paths = [sample.path for sample in result.flows[0].path_history if sample.path]
    assert (paths[0], paths[-1]) == (("S", "D"), ("S", "A", "D"))
    assert result.flows[0].mean_delay_ms > 2  # a frame of 512 bytes is that long at 2 Mbit/s


@pytest.mark.kernel
@pytest.mark.parametrize("declared", [{}, {"interface": {"mesh0": {"radio": False}}}])
def test_daemons_leave_retries_to_the_link_layer(declared):
    flow = Flow("S", "D", start_s=5, rate_bps=40_000)
    scenario = frames.scenario_of(Link("S", "D", (0.2, 0.2)), flows=(flow,))
    result = run_on("ns3", replace(scenario, duration_s=14, settings=declared), RunOptions())
    assert result.flows[0].delivery > 0.5
    assert ("RREP-ACK" in result.control_by_type) == bool(declared)


@pytest.mark.kernel
def test_tcp_segments_are_followed_from_end_to_end():
    transfer = Flow("A", "B", start_s=3, rate_bps=None, size=512, protocol="tcp")
    scenario = replace(frames.scenario_of(Link("A", "B"), flows=(transfer,)), duration_s=9)
    record = play_counting_segments(Run({}, scenario, "ns3", seed=1))
    segments = record["details"]["segments"]
    received = sum(record["flows"][0]["throughput_history_bps"]) / 8 / 512
    assert segments["sent"] >= segments["delivered"] > 50
    assert segments["delivered"] == pytest.approx(received, rel=0.3)
    assert segments["delay_s"] / segments["delivered"] > 0.002


def test_a_rate_that_802_11_lacks_is_refused():
    with pytest.raises(UserError, match=r"802\.11b has no bit rate of 54mbit.*5\.5mbit"):
        check_rates(frames.scenario_of(Link("A", "B", rate_bps=54_000_000)))


def test_without_ns3_the_package_is_named(monkeypatch, tmp_path):
    monkeypatch.delenv("NS3_PREFIX", raising=False)
    monkeypatch.setattr(build, "PREFIXES", (tmp_path,))
    with pytest.raises(UserError, match=r"apt install g\+\+ libns3-dev"):
        build.built_program()


def test_a_prefix_without_ns3_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("NS3_PREFIX", str(tmp_path))
    with pytest.raises(UserError, match=r"NS3_PREFIX is .*, which has no include/ns3"):
        build.built_program()
    with pytest.raises(UserError, match="not its shared libraries"):
        build.link_flags(tmp_path)


@pytest.mark.parametrize(
    "pattern",
    ["lib/x86_64-linux-gnu/libns3-{}.so", "lib/libns3.41-{}-default.so", "lib64/libns3-dev-{}.so"],
)
def test_libraries_are_found_however_the_installation_names_them(tmp_path, pattern):
    core = tmp_path / pattern.format("core")
    core.parent.mkdir(parents=True)
    core.touch()
    assert str(tmp_path / pattern.format("wifi")) in build.link_flags(tmp_path)
