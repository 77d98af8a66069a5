"""`--metric FILE.py`, in the simulator and on real daemons."""

import json
from pathlib import Path

import pytest

from etxlab.cli import main
from etxlab.live.routing import Etxd
from etxlab.media.veth import open_session
from etxlab.options import RunOptions
from etxlab.scenarios.load import scenario_from_text
from tests.lab.networks import PATIENCE_S

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "emulation/examples/least_loss.py"
DETOUR = """
duration = 60
links = [
  { between = ["S", "D"], loss = 0.2 },
  { between = ["S", "A"] }, { between = ["A", "B"] }, { between = ["B", "D"] },
]
flows = [{ source = "S", destination = "D", start = 25 }]
"""
# It passes the trial at loading, whose links deliver 1, 0.9, 0.5 or 0.1.
BAD_LATER = "def link_cost(link): return 0 if 0.5 < min(link.forward, link.reverse) < 0.9 else 1"
SPY = """
import dataclasses, json

def link_cost(link):
    link.state["calls"] = link.state.get("calls", 0) + 1
    if link.age_s or link.time_s:  # not the trial at loading
        with open(%r, "a") as file:
            file.write(json.dumps(dataclasses.asdict(link)) + "\\n")
    return link.etx
"""


@pytest.fixture
def etxlab(tmp_path, monkeypatch, capsys):
    def call(words, metric="", status=0):
        Path("Mine.py").write_text(metric)
        assert main(words.split()) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text(DETOUR)
    return call


def test_the_example_takes_the_clean_detour_where_etx_does_not(etxlab):
    etx = etxlab("run s.toml --medium sim --json")
    own = etxlab("run s.toml --medium sim --json --metric Mine.py --out o", EXAMPLE.read_text())
    assert [result["flows"][0]["path"] for result in (etx, own)] == [list("SD"), list("SABD")]
    assert (own["metric"], own["loops"], own["warnings"]) == ("Mine.py", 0, [])
    assert Path("o/as-run.py").read_text() == EXAMPLE.read_text()


def test_it_is_an_axis_of_a_sweep_over_several_processes(etxlab):
    words = "sweep s.toml --vary loss=0.3 --metric ETX,Mine.py --seeds 2 --jobs 2 --json"
    etx, own = etxlab(words, EXAMPLE.read_text())["summaries"]
    assert (etx["settings"], own["settings"]) == ({"metric": "etx"}, {"metric": "Mine.py"})
    assert own["figures"]["stretch"]["mean"] > etx["figures"]["stretch"]["mean"]


@pytest.mark.parametrize("command", ["run s.toml --medium sim", "run s.toml", "sweep s.toml"])
@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ("def link_cost(link): return link.etx - 1", "routes could loop"),
        ("def link_cost(link): return link.rssi", "AttributeError"),
        ("def cost(link): return 1", "has no function link_cost"),
    ],
)
def test_a_bad_metric_is_refused_before_anything_runs(etxlab, command, metric, message):
    error = etxlab(f"{command} --metric Mine.py", metric, status=1)
    assert message in error and error.count("\n") == 1


def test_a_cost_that_goes_bad_in_the_run_is_reported(etxlab):
    result = etxlab("run s.toml --medium sim --json --metric Mine.py", BAD_LATER)
    (warning,) = result["warnings"]
    assert "routes could loop" in warning and result["loops"] == 0


def test_a_scenario_cannot_name_code(etxlab):
    Path("s.toml").write_text(DETOUR + 'settings = { metric = "Mine.py" }')
    assert "--metric" in etxlab("run s.toml --medium sim", "open('ran', 'w')", status=1)
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("words", "field"),
    [
        ("s.toml --vary loss=0.3 --vary channel.retries=0 --vary rate=100kbit", "etx"),
        ("waypoint-10 --vary duration=40", "etx"),
        ("s.toml --vary channel.shared=true --vary links.S-D.rate=1mbit", "cost"),
    ],
)
def test_a_metric_that_returns_etxds_own_gives_the_same_run_packet_for_packet(etxlab, words, field):
    for metric in ("etx", "Mine.py"):
        command = f"run {words} --medium sim --json --metric {metric} --out {metric}.out"
        etxlab(command, f"def link_cost(link): return link.{field}")
    for file in ("packets.csv", "control.pcap"):
        assert Path("etx.out", file).read_bytes() == Path("Mine.py.out", file).read_bytes()


def sightings(path):
    rows = path.read_text().splitlines(keepends=True) if path.exists() else []
    return [json.loads(row) for row in rows if row.endswith("\n")]


def test_it_sees_the_radio_the_queue_the_battery_and_its_own_state(etxlab, tmp_path):
    Path("s.toml").write_text("""
        duration = 30
        channel = { shared = true, power = 16 }
        energy = { transmit = 1, receive = 1, idle = 1 }
        nodes = [{ name = "S", battery = 40 }, { name = "D", running = false }]
        links = [{ between = ["S", "D"], attenuation = 80, rate = "11mbit", delay = "20ms" }]
        flows = [{ source = "S", destination = "D", start = 20, rate = "10mbit", size = 1400 }]
        events = [{ at = 5, node = "D", action = "start" }]
    """)
    etxlab("run s.toml --medium sim --json --metric Mine.py", SPY % str(tmp_path / "seen"))
    seen = sightings(tmp_path / "seen")
    at_source = [link for link in seen if link["energy"] is not None]
    last = at_source[-1]
    assert (last["signal_dbm"], last["bit_rate_bps"]) == (16 - 80, 11_000_000)
    assert last["delay_s"] == pytest.approx(0.04, abs=0.01)
    assert last["energy"] == pytest.approx(1 - last["time_s"] / 40, abs=0.05)
    assert last["time_s"] > 20 and 5 <= last["time_s"] - last["age_s"] < 7
    assert max(link["queue"] for link in at_source if link["time_s"] < 20) < 3
    assert max(link["queue"] for link in at_source) > 90
    assert last["state"]["calls"] == len(at_source) < len(seen)


def test_the_energy_example_spares_the_relay_whose_battery_is_low(etxlab):
    manual = (ROOT / "docs/metrics.md").read_text().split("```python")[1].split("```")[0]
    for weak, strong in ("AB", "BA"):
        Path("s.toml").write_text(f"""
            nodes = [{{ name = "{weak}", battery = 55 }}, {{ name = "{strong}", battery = 5000 }}]
            links = [
              {{ between = ["S", "A"] }}, {{ between = ["A", "D"] }},
              {{ between = ["S", "B"] }}, {{ between = ["B", "D"] }},
            ]
            flows = [{{ source = "S", destination = "D", start = 45 }}]
        """)
        (flow,) = etxlab("run s.toml --medium sim --json --metric Mine.py", manual)["flows"]
        assert flow["path"] == ["S", strong, "D"]


@pytest.mark.kernel
def test_a_real_daemons_metric_sees_the_kernels_queue_and_no_signal_on_a_cable(tmp_path):
    def longest_queue():
        return max((link["queue"] or 0 for link in sightings(tmp_path / "seen")), default=0)

    (tmp_path / "spy.py").write_text(SPY % str(tmp_path / "seen"))
    text = """
        duration = 600
        links = [{ between = ["S", "D"] }]
        flows = [{ source = "S", destination = "D", start = 1, rate = "400kbit" }]
    """
    options = RunOptions(str(tmp_path / "spy.py"))
    with open_session(scenario_from_text(text, "s.toml"), options, Etxd()) as session:
        shaper = "tc qdisc add dev mesh0 root tbf rate 300kbit burst 2kb limit 12kb"
        session.network.nodes["S"].run(*shaper.split())
        session.start()
        assert session.advance_until(lambda: longest_queue() > 15, PATIENCE_S)
    seen = sightings(tmp_path / "seen")
    assert {link["signal_dbm"] for link in seen} == {None} and longest_queue() < 100


@pytest.mark.kernel
def test_real_daemons_route_by_it():
    mesh = scenario_from_text(DETOUR.replace("60", "600").replace("25", "10"), "s.toml")
    with open_session(mesh, RunOptions(str(EXAMPLE)), Etxd()) as session:
        session.start()
        arrivals = session.flows[0].samples.arrivals
        assert session.advance_until(lambda: arrivals and len(session.path()) == 4, PATIENCE_S)
        assert session.result("veth").metric == str(EXAMPLE)


@pytest.mark.kernel
def test_real_daemons_report_a_cost_that_goes_bad(tmp_path):
    def warned():
        return any("routes could loop" in line for line in session.result("veth").warnings)

    (tmp_path / "bad.py").write_text(BAD_LATER)
    mesh = scenario_from_text(DETOUR.replace("60", "600").replace("25", "3"), "s.toml")
    with open_session(mesh, RunOptions(str(tmp_path / "bad.py")), Etxd()) as session:
        session.start()
        assert session.advance_until(warned, PATIENCE_S)
