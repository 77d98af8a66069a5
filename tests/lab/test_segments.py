"""The record of a real TCP flow's segments, against what the kernel and iperf3 counted."""

import csv
import json
from collections import Counter

import pytest

from etxlab.live.routing import Etxd
from etxlab.media.veth import open_session
from etxlab.options import RunOptions
from etxlab.scenarios.load import scenario_from_text
from etxlab.scenarios.model import Flow, Link
from tests.lab.networks import PATIENCE_S, etxlab, scenario, static_line

pytestmark = pytest.mark.kernel


def counter(node, protocol, name):
    table = node.run("cat", "/proc/net/snmp").splitlines()
    names, values = (line.split() for line in table if line.startswith(protocol))
    return int(values[names.index(name)])


def transfer(session, rate_bps):
    session.follow_segments()
    session.add_flow(Flow("a", "b", session.clock.now_s, None, rate_bps, 1000, "tcp"))
    return session.flows[0]


def test_every_retransmission_has_a_row_and_lost_ones_have_no_arrival():
    def settled():
        rows = list(flow.records())
        repeats = len(rows) - len({row.number for row in rows})
        return repeats >= 30 and rows

    with static_line(scenario([Link("a", "b", (0.1, 0.0))])) as session:
        flow = transfer(session, 2_000_000)
        assert session.advance_until(settled, PATIENCE_S)
        retransmitted = counter(session.network.nodes["a"], "Tcp:", "RetransSegs")
        rows = settled()
    repeats = len(rows) - len({row.number for row in rows})
    lost = [row for row in rows if row.arrived_s is None]
    assert repeats == pytest.approx(retransmitted, rel=0.35)
    assert len(lost) / len(rows) == pytest.approx(0.1, abs=0.07)
    assert all(row.arrived_s >= row.sent_s for row in rows if row.arrived_s)


@pytest.mark.parametrize(
    ("lan", "host"), [("192.168.{}.0/24", "192.168.{}.9"), ("fd00:{}::/64", "fd00:{}::9")]
)
def test_a_flow_between_lans_is_followed(lan, host):
    text = f"""
        duration = 600
        nodes = [
          {{ name = "a", lans = ["{lan.format(1)}"] }}, {{ name = "b", lans = ["{lan.format(2)}"] }}
        ]
        links = [{{ between = ["a", "b"] }}]
        [[flows]]
        source = "{host.format(1)}"
        destination = "{host.format(2)}"
        protocol = "tcp"
        rate = "80kbit"
        size = 500
    """

    def arrived():
        return Counter(row.size for row in session.flows[0].records() if row.arrived_s)[500] >= 10

    with open_session(scenario_from_text(text, "lans.toml"), RunOptions(), Etxd()) as session:
        session.follow_segments()
        session.start()
        assert session.advance_until(arrived, PATIENCE_S)


def test_a_transfer_begins_after_a_relay_has_refused_its_first_syn():
    def refused():
        return counter(source, "Icmp:", "InDestUnreachs")

    def arrived():
        return sum(row.size for row in flow.records() if row.arrived_s) > 10_000

    with static_line(scenario([Link("a", "m"), Link("m", "b")])) as session:
        source, relay, destination = session.network.nodes.values()
        relay.ip(f"rule add to {destination.address} unreachable")
        flow = transfer(session, 2_000_000)
        assert session.advance_until(refused, PATIENCE_S)
        relay.ip(f"rule del to {destination.address} unreachable")
        assert session.advance_until(arrived, PATIENCE_S)


def test_the_rows_of_packets_csv_add_up_to_the_throughput(tmp_path):
    (tmp_path / "s.toml").write_text("""
        duration = 12
        links = [{ between = ["a", "b"] }]
        flows = [{ source = "a", destination = "b", protocol = "tcp", start = 5, rate = "400kbit" }]
    """)
    etxlab("run", "s.toml", "--out", ".", cwd=tmp_path)
    (flow,) = json.loads((tmp_path / "result.json").read_text())["flows"]
    rows = csv.DictReader((tmp_path / "packets.csv").read_text().splitlines())
    sizes = {row["number"]: int(row["size"]) for row in rows if row["arrived_s"]}
    assert flow["throughput_bps"] > 0
    assert sum(sizes.values()) * 8 / 6 == pytest.approx(flow["throughput_bps"], rel=0.25)


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("etxlab.live.sockets.QUEUE_BYTES", 1, "faster than the lab can record"),
        ("etxlab.live.segments.MAX_SEGMENTS", 20, "over 20 segments"),
    ],
)
def test_a_record_with_gaps_is_given_up_with_a_warning(monkeypatch, name, value, reason):
    monkeypatch.setattr(name, value)
    with static_line(scenario([Link("a", "b")])) as session:
        flow = transfer(session, 2_000_000)
        assert session.advance_until(lambda: flow.segments.failure, PATIENCE_S)
        assert list(flow.records()) == []
        warnings = session.result("veth").warnings
    assert any("flow 0 has no rows in packets.csv" in w and reason in w for w in warnings)
