"""`--router`, LANs, the user's own programs and `packets.csv`, on real kernels."""

import csv
import json
import time
from dataclasses import replace
from ipaddress import ip_network
from pathlib import Path
from statistics import fmean

import pytest

from etxd.errors import UserError
from etxlab.cli import main
from etxlab.live.routing import routing_of
from etxlab.media.veth import open_session
from etxlab.options import RunOptions
from etxlab.result import LAG_WARNING_S
from etxlab.routers import load_router
from etxlab.scenarios.load import scenario_from_text
from etxlab.scenarios.model import Flow, Link, NodeEvent
from tests.lab.networks import PATIENCE_S, etxlab, scenario, static_line

LINE = 'links = [{ between = ["A", "B"] }, { between = ["B", "C"] }]\n'
# A "daemon" that routes by a script, and says hello on its port.
SCRIPTED = '''
command = "sh /run/route.sh"
port = 7000
network = "echo $prefix"
[files]
"route.sh" = """
ip route add 10.0.0.2 dev $interface
for far in 10.0.0.1 10.0.0.3; do
    [ $number = 2 ] && ip route add $$far dev $interface
    [ $number = 2 ] || ip route add $$far via 10.0.0.2 dev $interface
done
$networks
[ $number = 2 ] || bash -c 'while sleep 0.2; do echo -n hello >/dev/udp/10.0.0.2/7000; done'
exec sleep 600
"""
'''
OSPF = '''
command = "bird -f -c /run/bird.conf -s /run/bird.ctl"
ip_protocol = 89
prefix_length = 16
[files]
"bird.conf" = """
router id $address;
protocol device {}
protocol kernel { ipv4 { export all; }; }
protocol ospf v2 {
    area 0 {
        stubnet $address/32;
        interface "$interface" {
            type ptmp;
            hello 1;
            poll 1;
            neighbors { 10.0.0.1; 10.0.0.2; 10.0.0.3; };
        };
    };
}
"""
'''
ROUTERS = ("etxd", "babeld-1s", "bird")
kernel = pytest.mark.kernel


def run(tmp_path, text, *flags):
    """The exit status depends on how busy the machine is."""
    (tmp_path / "s.toml").write_text(text)
    (tmp_path / "scripted.toml").write_text(SCRIPTED)
    done = etxlab("run", "s.toml", "--json", "--out", "out", *flags, cwd=tmp_path)
    assert done.stdout, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("port = 7000", "", "port is missing"),
        ("port = 7000", 'port = "7000; flush ruleset"', "port must be a whole number"),
        ("$number", "$numbr", "unknown placeholder \\$numbr; did you mean 'number'"),
        ("$$far", "$(far)", "write \\$\\$ for a dollar sign"),
        ('"route.sh" =', '"../route.sh" =', "a plain file name"),
        ('"route.sh" =', "route.sh =", "whole name in quotes"),
        ("sh /run/route.sh", "sh 'open", "not a command line"),
        ("command", "version = 2\ncommand", "is newer"),
    ],
)
def test_a_mistake_in_a_router_file_is_named(tmp_path, right, wrong, message):
    (tmp_path / "r.toml").write_text(SCRIPTED.replace(right, wrong))
    with pytest.raises(UserError, match=message):
        load_router(str(tmp_path / "r.toml"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run line-2 --router babel", "did you mean 'babeld'"),
        ("run line-2 --router babeld --medium sim", "the simulator runs only etxd"),
        ("run line-2 --router bird --metric hops", "are for etxd"),
        ("sweep line-2 --router bird --metric hops", "add it to --router"),
        ("sweep line-2 --router etxd,bird --medium sim", "the simulator runs only etxd"),
    ],
)
def test_a_mistake_with_the_flag_is_named(capsys, words, message):
    assert main(words.split()) == 1
    assert message in capsys.readouterr().err


@kernel
@pytest.mark.parametrize("medium", ["veth", "ns3"])
def test_any_daemon_gives_the_same_result_and_records(tmp_path, medium):
    text = f"""
        duration = 5
        nodes = ["A", "B", {{ name = "C", lans = ["192.168.3.0/24"] }}]
        flows = [{{ source = "A", destination = "C", start = 1, rate = "200kbit" }}]
        events = [{{ at = 3, between = ["B", "C"], loss = 1 }}]
        {LINE}
    """
    result = run(tmp_path, text, "--router", "scripted.toml", "--medium", medium)
    assert (result["router"], result["metric"], result["medium"]) == ("scripted", None, medium)
    (flow,) = result["flows"]
    assert flow["path"] == ["A", "B", "C"]
    ((name, counted),) = result["control_by_type"].items()
    assert (name, counted["bytes"]) == ("scripted", counted["packets"] * (42 + len("hello")))
    assert "192.168.3.0/24" in (tmp_path / "out/logs/C.log").read_text()
    rows = list(csv.DictReader((tmp_path / "out/packets.csv").read_text().splitlines()))
    delays = [float(row["arrived_s"]) - float(row["sent_s"]) for row in rows if row["arrived_s"]]
    assert flow["sent"] == len(rows) > len(delays) == flow["delivered"] > 0
    assert flow["mean_delay_ms"] == pytest.approx(fmean(delays) * 1000, abs=0.001)


@kernel
@pytest.mark.parametrize(
    ("router", "lan", "host"),
    [
        *((router, "192.168.{}.0/24", "192.168.{}.10") for router in ROUTERS),
        *((router, "fd00:{}::/64", "fd00:{}::10") for router in ROUTERS),
    ],
)
def test_clients_in_lans_reach_each_other(router, lan, host):
    def arrives(flow):
        samples = session.add_flow(replace(flow, start_s=session.clock.now_s))
        return session.advance_until(lambda: samples.arrivals, session.clock.now_s + PATIENCE_S)

    nodes = ", ".join(f'{{ name = "{n}", lans = ["{lan.format(i)}"] }}' for i, n in enumerate("AC"))
    flows = f'flows = [{{ source = "{host.format(0)}", destination = "{host.format(1)}" }}]'
    mesh = scenario_from_text(f"duration = 600\nnodes = [{nodes}]\n{LINE}{flows}", "lans.toml")
    with open_session(mesh, RunOptions(), routing_of(load_router(router))) as session:
        session.start()
        arrivals = session.flows[0].samples.arrivals
        assert session.advance_until(lambda: arrivals and session.path(), PATIENCE_S)
        assert session.path() == ("A", "B", "C")
        session.add_lan("C", ip_network(lan.format(7)))
        assert arrives(replace(mesh.flows[0], destination=host.format(7)))
        now_s = session.clock.now_s
        tcp = replace(mesh.flows[0], start_s=now_s + 0.5, stop_s=now_s + 3, protocol="tcp")
        transfers = session.add_flow(replace(tcp, rate_bps=10**6)).transfers
        session.add_event(NodeEvent(now_s + 3, "C", "stop"))
        assert session.advance_until(lambda: not session.daemons["C"].process, now_s + PATIENCE_S)
        assert session.advance_until(lambda: session.clock.now_s - arrivals[-1][1] > 1, 600)
        result = session.result("veth")
    assert sum(size for _, size in transfers) > 0
    assert arrivals[-1][0] < now_s + 4 + result.details["worst_lag_s"]  # C passes nothing on
    assert result.router == router and result.router_version
    assert ("Babel" in result.control_by_type) == (router != "etxd")


@kernel
def test_the_manuals_router_file_routes_to_a_lan(tmp_path):
    page = (Path(__file__).parents[2] / "docs/routers.md").read_text()
    (tmp_path / "mine.toml").write_text(page.split("```toml")[1].split("```")[0])
    nodes = 'nodes = [{ name = "C", lans = ["192.168.3.0/24"] }]\n'
    flows = 'flows = [{ source = "A", destination = "192.168.3.1" }]\n'
    mesh = scenario_from_text(f"duration = 600\n{nodes}{LINE}{flows}", "s.toml")
    routing = routing_of(load_router(str(tmp_path / "mine.toml")))
    with open_session(mesh, RunOptions(), routing) as session:
        session.start()
        assert session.advance_until(lambda: session.flows[0].samples.arrivals, PATIENCE_S)
        assert session.result("veth").router_version.startswith("babeld")


@kernel
def test_a_protocol_without_ports_is_counted(tmp_path):
    (tmp_path / "ospf.toml").write_text(OSPF)
    routing = routing_of(load_router(str(tmp_path / "ospf.toml")))
    mesh = scenario([Link("a", "b"), Link("b", "c")], [Flow("a", "c")])
    with open_session(mesh, RunOptions(), routing) as session:
        session.start()
        assert session.advance_until(lambda: session.path() == ("a", "b", "c"), PATIENCE_S)
        assert list(session.result("veth").control_by_type) == ["ospf"]


@kernel
def test_what_befalls_a_running_node():
    def befall(action, then):
        session.add_event(NodeEvent(session.clock.now_s, "B", action))
        assert session.advance_until(then, session.clock.now_s + PATIENCE_S), action

    def state():
        return Path(f"/proc/{daemon.process.pid}/stat").read_text().rpartition(") ")[2][0]

    text = """
        duration = 1000
        nodes = [{ name = "B", lans = ["192.168.3.0/24"] }]
        links = [{ between = ["A", "B"] }]
        flows = [{ source = "A", destination = "192.168.3.1" }]
    """
    mesh, routing = scenario_from_text(text, "s.toml"), routing_of(load_router("babeld-1s"))
    with open_session(mesh, RunOptions(), routing) as session:
        session.start()
        daemon = session.daemons["B"]
        first = daemon.process
        befall("pause", lambda: state() == "T")
        befall("resume", session.path)
        for harm, cure in (("withdraw", "announce"), ("unplug", "plug")):
            befall(harm, lambda: not session.path())
            befall(cure, session.path)
        befall("upgrade", lambda: daemon.process not in (None, first))
        assert first.returncode == 0 and not session.failures()


@kernel
def test_programs_run_only_when_asked_and_their_output_is_kept(tmp_path):
    text = f"""
        duration = 6
        programs = [
          {{ node = "C", command = "iperf3 -s --forceflush" }},
          {{ node = "A", command = "until iperf3 -c {{address:C}} -n 1M; do sleep 0.1; done" }},
          {{ node = "B", command = "echo $ETXLAB_NODE > ran; echo no luck >&2; exit 3" }},
          {{ node = "B", command = "trap 'echo bye; exit' TERM; sleep 600 & wait", stop = 3 }},
        ]
        {LINE}
    """
    (tmp_path / "s.toml").write_text(text)
    refused = etxlab("run", "s.toml", "--out", "out", cwd=tmp_path)
    assert refused.returncode == 1 and "--run-programs" in refused.stderr
    with open_session(
        scenario_from_text(text, "s"), RunOptions(out=tmp_path), routing_of(None)
    ) as s:
        s.start(wait=False)
        s.advance(0.5)
        s.stop_programs()
    assert not (tmp_path / "ran").exists() and not (tmp_path / "programs").exists()

    result = run(tmp_path, text, "--run-programs", "--router", "scripted.toml")
    programs = result["details"]["programs"]
    assert [program["status"] for program in programs] == [None, 0, 3, None]
    server, client, _, last = ((tmp_path / "out" / p["output"]).read_text() for p in programs)
    assert "Accepted connection from 10.0.0.1" in server and "iperf Done" in client
    assert ((tmp_path / "ran").read_text(), last) == ("B\n", "bye\n")
    assert any(line.endswith("status 3: no luck") for line in result["warnings"])


@kernel
def test_a_run_in_which_the_machine_fell_behind_is_not_valid():
    with static_line(scenario([Link("a", "b")], [Flow("a", "b")])) as session:
        session.advance(0.3)
        session.clock.forget_lag()
        assert session.result("veth").valid
        time.sleep(LAG_WARNING_S + 0.7)
        session.advance(session.clock.now_s)
        result = session.result("veth")
    assert not result.valid and "behind its schedule" in result.warnings[0]


@kernel
def test_batmand_routes_to_a_lan_through_a_relay_that_drops_its_share():
    nodes = '[{ name = "B", drops = 0.4 }, { name = "C", lans = ["192.168.3.0/24"] }]'
    flows = '[{ source = "A", destination = "192.168.3.10", rate = "500kbit" }]'
    mesh = scenario_from_text(f"duration = 600\nnodes = {nodes}\nflows = {flows}\n{LINE}", "s.toml")
    with open_session(mesh, RunOptions(), routing_of(load_router("batmand"))) as session:
        session.start()
        arrivals = session.flows[0].samples.arrivals
        assert session.advance_until(lambda: len(arrivals) > 500, 2 * PATIENCE_S)
        assert session.path() == ("A", "B", "C")
        result = session.result("veth")
    sent = (arrivals[-1][0] - arrivals[0][0]) / mesh.flows[0].interval_s
    assert len(arrivals) / sent == pytest.approx(0.6, abs=0.08)
    assert result.control_by_type["OGM"].packets > 3 and "B.A.T.M.A.N" in result.router_version
