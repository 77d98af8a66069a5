"""`etxlab run`, `shell` and `soak` as a user meets them, with real daemons."""

import json
import os
import signal
import subprocess
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest

from etxd.control.client import ask
from etxd.errors import UserError
from etxlab.live import namespace, registry
from etxlab.live.paths import Probe
from etxlab.live.routing import ETXD, Etxd
from etxlab.media.veth import open_session
from etxlab.options import RunOptions
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.model import Flow, Link, Reservation
from tests.lab.networks import ETXLAB, PATIENCE_S, etxlab, holders_of, scenario, wait_for

pytestmark = pytest.mark.kernel

CLEAN_PATH = ("24", "19", "14", "9", "4", "3", "2", "1", "0")
PAIR = 'duration = {}\nlinks = [{{ between = ["a b", "Zoë"] }}]\n'


@contextmanager
def background(tmp_path, text, *flags):
    (tmp_path / "mesh.toml").write_text(text)
    with (tmp_path / "stdout").open("w") as stdout, (tmp_path / "stderr").open("w") as stderr:
        process = subprocess.Popen(
            [*ETXLAB, "run", tmp_path / "mesh.toml", *flags],
            stdout=stdout,
            stderr=stderr,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    try:
        (network,) = wait_for(lambda: [n for n in registry.running() if n.pid == process.pid])
        wait_for(lambda: all(Path(node.control).exists() for node in network.nodes.values()))
        yield process, network
    finally:
        process.kill()
        process.wait()


def forwarded_by(node):
    names, values = map(str.split, node.run("head", "-2", "/proc/net/snmp").splitlines())
    return int(values[names.index("ForwDatagrams")])


def test_udp_ping_and_tcp_cross_the_lossy_grid_by_the_clean_path():
    grid = replace(load_scenario("paper-grid"), duration_s=600)
    grid = replace(grid, flows=(Flow("24", "0", 10, rate_bps=80_000),))

    def forwarded():
        return {name: forwarded_by(node) for name, node in session.network.nodes.items()}

    def both_ways_clean():
        back = session.follow(Probe("0", "10.0.0.25"))
        return session.path() == CLEAN_PATH and back == CLEAN_PATH[::-1]

    with open_session(grid, RunOptions(), Etxd()) as session:
        session.start()
        session.advance(12)
        assert session.advance_until(both_ways_clean, PATIENCE_S)
        before, now_s = forwarded(), session.clock.now_s
        udp = session.add_flow(Flow("24", "0", now_s, now_s + 2, 200_000))
        tcp = session.add_flow(Flow("24", "0", now_s, now_s + 4, 2_000_000, 1400, "tcp"))
        session.advance(now_s + 4)
        pinged = session.network.nodes["24"].run("ping", "-c3", "-i0.2", "-w60", "10.0.0.1")
        relayed = {name: count - before[name] for name, count in forwarded().items()}
        result = session.result("veth")
    assert len(udp.arrivals) >= 0.98 * udp.sent > 0
    assert sum(size for _, size in tcp.transfers) > 50_000
    assert "3 received" in pinged
    assert "ttl=57" in pinged  # seven relays
    assert [flow.path for flow in result.flows] == [CLEAN_PATH] * 3
    assert set(sorted(relayed, key=relayed.get)[-7:]) == set(CLEAN_PATH[1:-1])
    assert result.valid


def test_a_run_survives_a_restart_and_leaves_its_files(tmp_path):
    (tmp_path / "mesh.toml").write_text("""
        duration = 22
        links = [{ between = ["S", "A"] }, { between = ["A", "D"] }]
        flows = [{ source = "S", destination = "D", start = 3, rate = "40kbit" }]
        events = [{ at = 6, node = "A", action = "restart" }]
    """)
    done = etxlab("run", "mesh.toml", "--json", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    (flow,) = result["flows"]
    assert flow["path"] == ["S", "A", "D"]
    assert [] in [sample["path"] for sample in flow["path_history"] if sample["at_s"] > 6]
    assert 0 < flow["delivered"] <= flow["sent"]
    assert {"LPP", "RREQ", "RREP"} <= result["control_by_type"].keys()
    assert "unknown" not in result["control_by_type"]
    out = tmp_path / "out"
    assert json.loads((out / "result.json").read_text()) == result
    assert "10.0.0.2" in (out / "logs" / "S.log").read_text()
    argv = ["tcpdump", "-qnr", "-", "udp port 654"]
    capture = (out / "capture.pcap").read_bytes()
    shown = subprocess.run(argv, input=capture, capture_output=True, check=True).stdout
    assert len(shown.splitlines()) >= result["control_packets"] > 0


def test_a_kept_network_can_be_entered_and_asked(tmp_path):
    with background(tmp_path, PAIR.format(1), "--keep") as (process, network):
        wait_for(lambda: "stays up" in (tmp_path / "stderr").read_text())
        assert "2 nodes" in (tmp_path / "stdout").read_text()
        wait_for(lambda: ask(Path(network.nodes["Zoë"].control), "neighbors"))
        shell = ("shell", "--pid", process.pid)
        script = "pwd; ping -c1 -w60 10.0.0.2 && etxd routes; exit 7"
        inside = etxlab(*shell, "a b", input=script, cwd=tmp_path, env={"PATH": os.defpath})
        assert inside.returncode == 7
        assert inside.stdout.startswith(f"{tmp_path}\n")
        assert "10.0.0.2" in inside.stdout.partition("ping statistics ---")[2]
        assert "did you mean 'Zoë'?" in etxlab(*shell, "zoë", "true").stderr
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE_S) == 0
    assert (tmp_path / "stdout").read_text().count("2 nodes") == 1


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_nothing_outlives_a_run(tmp_path, ending):
    with background(tmp_path, PAIR.format(600)) as (process, network):
        paths = [flag.partition("=")[2] for node in network.nodes.values() for flag in node.enter]
        held = [os.open(path, os.O_RDONLY) for path in paths]  # so that no number is used again
        namespaces = {str(Path(path).readlink()) for path in paths}
        stray = "setsid sleep 600 >/dev/null 2>&1 &"
        assert etxlab("shell", "--pid", process.pid, "Zoë", "sh", "-c", stray).returncode == 0
        assert len(holders_of(namespaces)) >= 4  # the lab, two daemons and the stray
        process.send_signal(ending)
        process.wait(PATIENCE_S)
        wait_for(lambda: not holders_of(namespaces))
    for descriptor in held:
        os.close(descriptor)
    assert not Path(network.nodes["Zoë"].control).exists()
    assert "Traceback" not in (tmp_path / "stderr").read_text()


def test_a_flow_reaches_a_network_behind_a_gateway(tmp_path):
    (tmp_path / "mesh.toml").write_text("""
        duration = 600
        nodes = [{ name = "S" }, { name = "G", settings = { announce = ["192.168.7.0/24"] } }]
        links = [{ between = ["S", "G"] }]
        flows = [{ source = "S", destination = "192.168.7.9", start = 1 }]
    """)
    with open_session(load_scenario(tmp_path / "mesh.toml"), RunOptions(), Etxd()) as session:
        session.start()
        assert session.advance_until(lambda: session.flows[0].samples.arrivals, PATIENCE_S)
        assert session.path() == ("S", "G")


def test_a_flows_reservation_is_made_and_released(tmp_path):
    (tmp_path / "mesh.toml").write_text("""
        duration = 600
        settings = { metric = "ett", capacity = "5mbit" }
        links = [{ between = ["S", "A"], rate = "5mbit" }, { between = ["A", "D"] }]
    """)

    def listed():
        argv = (*ETXD, "reserve", "list", "--json")
        return json.loads(session.network.nodes["S"].run(*argv))

    with open_session(load_scenario(tmp_path / "mesh.toml"), RunOptions(), Etxd()) as session:
        session.start()
        session.add_flow(Flow("S", "D", 0))
        assert session.advance_until(session.path, PATIENCE_S)
        now_s, wanted = session.clock.now_s, Reservation(1_000_000, both_ways=True, priority=2)
        session.add_flow(Flow("S", "D", now_s, now_s + 4, 100_000, reservation=wanted))
        session.add_flow(Flow("S", "D", now_s, now_s + 4, reservation=Reservation(50_000_000)))
        session.advance(now_s + 5)
        result = session.result("veth")
        wait_for(lambda: not listed())
    assert [made["state"] for made in result.details["reservations"]] == ["confirmed", "refused"]
    assert any(line.startswith("reservation S to D refused") for line in result.warnings)
    assert result.flows[1].path == ("S", "A", "D")


def test_a_daemon_that_cannot_start_is_quoted():
    options = RunOptions(settings={"metrick": "etx"})
    with (
        open_session(scenario([Link("a", "b")]), options, Etxd()) as session,
        pytest.raises(UserError, match=r"etxd on node a ended .*metrick"),
    ):
        session.start()


def test_a_short_soak_reports_on_the_daemons_that_it_never_restarts(tmp_path):
    done = etxlab("soak", "grid-2x2", "--minutes", 0.3, "--out", tmp_path)
    report = json.loads((tmp_path / "soak.json").read_text())
    assert done.returncode == bool(report["faults"])
    assert report["link_changes"] == 6
    assert report["crashes"] == []
    assert [
        trend["late_mb"] > 10 and trend["late_descriptors"] > 3 for trend in report["trends"]
    ] == [True] * 2


def test_missing_rights_get_one_line():
    argv = ["setpriv", "--bounding-set=-sys_admin", *ETXLAB, "run", "paper-fig1"]
    done = subprocess.run(argv, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert "cannot make namespaces" in line


def test_no_root_and_a_missing_program_name_the_remedy(monkeypatch):
    monkeypatch.setenv("PATH", "/nowhere")
    monkeypatch.setattr(namespace, "SYSTEM_DIRECTORIES", ())
    with pytest.raises(UserError, match=r"cannot find nft, bird; .* apt install bird2 nftables"):
        namespace.require("nft", "bird")
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(UserError, match="needs root; run this with sudo"):
        namespace.require()
