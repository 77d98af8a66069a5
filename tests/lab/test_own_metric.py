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
    manual = (ROOT / "docs/metrics.md").read_text().split("```python")[1].split("```")[0]
    words = "sweep s.toml --vary loss=0.3 --metric ETX,Mine.py --seeds 2 --jobs 2 --json"
    etx, own = etxlab(words, manual)["summaries"]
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
