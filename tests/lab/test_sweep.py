"""Sweeps over a scenario's properties and over routers."""

import csv
import json
import math
from dataclasses import replace
from pathlib import Path

import pytest

from etxd import __version__
from etxd.errors import UserError
from etxlab.cli import main
from etxlab.harness.findings import Findings
from etxlab.media import run_on
from etxlab.routers import load_router
from etxlab.scenarios.load import built_in_names, load_scenario, scenario_from_text
from etxlab.scenarios.vary import load_varied, parse_changes, varied
from etxlab.scenarios.world import World
from etxlab.scenarios.write import scenario_to_toml
from etxlab.sweep import labels, plan, plots
from etxlab.sweep.output import SweepReport


def vary(name, *changes):
    scenario = load_varied(name, parse_changes(changes), seed=1)
    assert scenario_from_text(scenario_to_toml(scenario), scenario.name) == scenario
    return scenario


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_speed_is_how_fast_every_node_goes():
    scenario = vary("waypoint-10", "speed=8")
    world = World(scenario)
    world.step_movers()
    moved = [math.dist(node.position, world.positions[node.name]) for node in scenario.nodes]
    assert moved == pytest.approx([2] * 10)
    assert scenario.flows == load_scenario("waypoint-10").flows


def test_range_and_loss_change_the_links():
    short, long = (World(vary("waypoint-20", f"range={m}")).links() for m in (150, 300))
    assert 2 * len(short) < len(long)
    assert min(link.loss[0] for link in World(vary("waypoint-20", "loss=0.2")).links()) == 0.2
    assert {link.loss for link in vary("line-4", "loss=0.2").links} == {(0.2, 0.2)}
    losses = sorted(link.loss[0] for link in vary("paper-grid", "loss=0.6").links)
    assert losses == [0] * 8 + [0.6] * 32


def test_more_flows_keep_the_first_ones():
    few, many = (vary("grid-3x3", f"flows={n}", "rate=64kbit", "size=100").flows for n in (3, 72))
    assert many[:3] == few
    assert len({(flow.source, flow.destination) for flow in many}) == 72
    assert {(flow.rate_bps, flow.size) for flow in many} == {(64_000, 100)}


def test_any_key_can_be_varied_for_all_entries_or_for_one():
    changes = ["duration=90", "channel.rate=11mbit", "nodes.drops=0.1", "nodes.2.drops=0.5"]
    scenario = vary("line-3", *changes, "links.2-1.delay=5ms", "flows[0].protocol=tcp", "nodes=4")
    assert (scenario.duration_s, scenario.channel.rate_bps) == (90, 11_000_000)
    assert [node.drops for node in scenario.nodes] == [0.1, 0.1, 0.5, 0.1]
    assert [link.delay_s for link in scenario.links] == [0, 0.005, 0]
    assert scenario.flows[0].protocol == "tcp"


@pytest.mark.parametrize("name", [*built_in_names(), "random-12", "waypoint-12"])
def test_varying_a_key_changes_nothing_else(name):
    assert vary(name, "description=x") == replace(load_scenario(name), description="x")


@pytest.mark.parametrize("count", [6, 40])
def test_nodes_keep_a_generated_density_and_a_files_area(count):
    assert vary("waypoint-20", f"nodes={count}") == load_scenario(f"waypoint-{count}")
    field = load_scenario("waypoint-20")
    changed = varied(field, {"nodes": count}, seed=1)
    assert (len(changed.nodes), len(changed.flows), changed.area_m) == (count, 5, field.area_m)
    assert all(node.movement for node in changed.nodes)
    assert scenario_from_text(scenario_to_toml(changed), field.name) == changed


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("line-3", "sped=3", "did you mean 'speed'"),
        ("line-3", "speed=3", "cannot vary speed in line-3: .* need `radio`"),
        ("line-3", "loss=30", "30% is written 0.3"),
        ("line-3", "rate=10", "a rate with its unit"),
        ("line-3", "rate=900gbit", "the limit is"),
        ("line-3", "flows=7", "too few connected pairs"),
        ("grid-3x3", "nodes=10", "must number a square"),
        ("paper-fig1", "nodes=10", "cannot vary nodes"),
        ("line-3", "channel.retrys=1", "channel.retrys is not a known key; did you mean 'retries'"),
        ("line-3", "nodes.9.drops=1", "is not a known key"),
        ("line-3", "nodes.drops=2", "30% is written 0.3"),
        ("line-3", "flows[1].size=99", "needs a place from 0 to 0"),
        ("line-3", "events.at=1", "changes nothing"),
        ("line-3", "duration.x=1", "is no table"),
        ("line-3", "movement_trace=x", "give a scenario's own .toml file"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused(name, change, message):
    with pytest.raises(UserError, match=message):
        vary(name, change)


def test_another_router_is_one_row_whatever_etxds_settings():
    routers, metrics = [None, load_router("bird")], {"metric": ["hops", "etx"]}
    jobs = plan.plan(["line-2"], {"nodes": [2, 3]}, routers, metrics, "veth", range(2))
    cases = [(job.labels["router"], job.options.metric) for job in jobs]
    assert cases == [("etxd", "hops"), ("etxd", "etx"), ("bird", None)] * 4
    assert [len(job.scenario.nodes) for job in jobs[:6]] == [2, 2, 2, 3, 3, 3]


def test_one_command_gives_the_figures_and_any_run_can_be_repeated(tmp_path, capsys):
    words = ["waypoint-6", "--vary", "flows=1", "--vary", "speed=2,20", "--metric", "hops,etx"]
    assert main(["sweep", *words, "--seeds", "2", "--jobs", "1", "--out", str(tmp_path)]) == 0
    summary = [(row["speed"], row["metric"]) for row in rows(tmp_path / "summary.csv")]
    assert summary == [("2", "hops"), ("2", "etx"), ("20", "hops"), ("20", "etx")]
    for name in ("figure", "delivery", "delay", "overhead"):
        pdf = (tmp_path / f"{name}.pdf").read_bytes()
        assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf
    document = json.loads((tmp_path / "sweep.json").read_text())
    assert (document["medium"], document["seeds"]) == ("sim", [1, 2])
    capsys.readouterr()
    words = ["waypoint-6", "--vary", "flows=1", "--vary", "speed=20", "--seed", "2"]
    main(["run", *words, "--medium", "sim", "--json", "--set", "metric=etx"])
    result, last = json.loads(capsys.readouterr().out), rows(tmp_path / "runs.csv")[-1]
    assert result["flows"][0]["mean_delay_ms"] == pytest.approx(float(last["mean_delay_ms"]))
    recorded = [result[key] for key in ("etxd_version", "seed", "medium", "router", "settings")]
    assert recorded == [__version__, 2, "sim", "etxd", {"metric": "etx"}]


def test_a_plot_has_a_line_for_each_protocol_against_the_varied_property():
    rates, metrics = {"rate": ["20kbit", "8kbit"]}, {"metric": ["hops", "etx"]}
    jobs = plan.plan(["line-2"], rates, [None], metrics, "sim", range(2))
    summaries = SweepReport(Findings([(job, job.measure(job)) for job in jobs])).summaries
    panel = plots.Sheet().subplots()
    plots._chart(summaries).draw(panel, plots.FIGURES[1])
    assert panel.get_xlabel() == "Rate of each flow (kbit/s)"
    assert [line.get_label() for line in panel.containers] == ["hops", "etx"]
    delays = [summary.figures["mean_delay_ms"].mean for summary in summaries]
    assert panel.containers[1][0].get_xydata().tolist() == [[8, delays[3]], [20, delays[1]]]
    hops, etx = (line[0].get_transform().transform((8, 0))[0] for line in panel.containers)
    assert hops < etx  # or their intervals would lie on one another


@pytest.mark.parametrize(
    ("files", "names"), [(["a/x.py", "b/y.py"], ["x.py", "y.py"]), (["a/x.py", "b/x.py"], None)]
)
def test_a_legend_names_a_metrics_folder_only_to_tell_two_apart(tmp_path, files, names):
    paths = [tmp_path / file for file in files]
    for path in paths:
        path.parent.mkdir()
        path.write_text("def link_cost(link): return link.etx")
    metrics = list(map(str, paths))
    jobs = plan.plan(["line-2"], {}, [None], {"metric": metrics}, "sim", range(1))
    assert labels.legends([job.labels for job in jobs], ["metric"]) == (names or metrics)


def test_a_run_that_is_not_valid_is_left_out_and_said_so(tmp_path, capsys, monkeypatch):
    def late_once(medium, scenario, options):
        result = run_on("sim", scenario, options)
        if options.seed == 2:
            return replace(result, valid=False, warnings=("fell behind",), control_bytes=10**9)
        if options.seed == 3:
            raise UserError("a daemon died")
        return result

    monkeypatch.setattr("etxlab.sweep.figures.run_on", late_once)
    monkeypatch.setattr("etxlab.commands.sweep.check_medium", lambda *_, **__: None)
    words = ["sweep", "line-2", "--medium", "veth", "--out", str(tmp_path)]
    assert main([*words, "--seeds", "4"]) == 0
    printed = capsys.readouterr()
    assert "Left out as not valid: 2 of 4 runs" in printed.out
    assert "seed=2: left out: fell behind" in printed.err and "a daemon died" in printed.err
    (row,) = rows(tmp_path / "summary.csv")
    assert (row["runs"], row["left_out"]) == ("2", "2")
    assert float(row["control_bytes_per_node_s"]) < 1000
    assert [run["valid"] for run in rows(tmp_path / "runs.csv")] == [
        "true",
        "false",
        "false",
        "true",
    ]
    assert main([*words, "--seed", "2", "--seeds", "2"]) == 1


def test_no_two_cases_share_a_row_and_no_seed_counts_twice(tmp_path):
    names = [str(tmp_path / folder / "net.toml") for folder in "ab"]
    for name in map(Path, names):
        name.parent.mkdir()
        name.write_text('links = [{ between = ["S", "D"] }]')
    runs = plan.plan(names, {}, [None], {"metric": ["etx", "etx"]}, "sim", range(2))
    cases = Findings([(run, {}) for run in runs]).cases()
    assert [case.values("scenario") for case in cases] == [[name] for name in names]
    assert [len(case.finished) for case in cases] == [2, 2]
