"""`etxlab run`, `scenarios`, `sweep`, `loops` and `scale`, as a user types them."""

import csv
import json
import os
import subprocess
import sys

import pytest

from etxlab.cli import main
from etxlab.harness.statistics import Estimate, estimate, student_t

SWEEP = ("sweep", "paper-fig1", "--metric", "hops,etx", "--seeds", "3")


@pytest.fixture
def etxlab(capsys):
    def call(*words, status=0):
        code = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed.err if status else printed.out

    return call


def python(*words, **environment):
    command = [sys.executable, *words]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def test_run_prints_the_contracts_keys_and_keeps_its_files(etxlab, tmp_path):
    result = json.loads(etxlab("run", "paper-fig1", "--medium", "sim", "--out", tmp_path, "--json"))
    flow = result["flows"][0]
    assert (flow["source"], flow["destination"], flow["path"]) == ("S", "D", list("SABCD"))
    assert flow["sent"] >= flow["delivered"] > 100 and flow["mean_delay_ms"] > 0
    assert result["control_bytes"] > result["control_packets"] > result["loops"] == 0
    assert json.loads((tmp_path / "result.json").read_text()) == result
    assert "S-A-B-C-D" in (tmp_path / "result.txt").read_text()
    events = map(json.loads, (tmp_path / "events.jsonl").read_text().splitlines())
    assert ("S", "search_succeeded") in {(event["node"], event["event"]) for event in events}
    inspected = python("-m", "etxd", "inspect", tmp_path / "control.pcap", "--json")
    kinds = [json.loads(line)["type"] for line in inspected.stdout.splitlines()]
    assert kinds.count("RREQ") == result["control_by_type"]["RREQ"]["packets"]


def test_the_same_seed_gives_the_same_result_in_any_process():
    def run(seed, hash_seed):
        words = ("run", "random-10", "--medium", "sim", "--seed", seed, "--json")
        return json.loads(python("-m", "etxlab", *words, PYTHONHASHSEED=hash_seed).stdout)["flows"]

    assert run("5", "1") == run("5", "2") != run("6", "1")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "missing.toml"], "cannot read missing.toml"),
        (["run", "line-2", "--set", "probe_intervl=2"], "did you mean 'probe_interval'"),
        (["run", "line-2", "--set", "probe_interval=0"], "probe_interval must be"),
        (["run", "line-2", "--set", "oops"], "--set takes KEY=VALUE"),
        (["run", "line-2", "--shell", "7"], "--shell names no node"),
        (["run", "line-2", "--medium", "sim", "--keep"], "no network to keep"),
        (["run", "line-2", "--medium", "sim", "--out", __file__], "it is a file"),
        (["run", "grid-1000x1000"], "from 2 to 10000 nodes"),
        (["sweep", "line-2", "--metric", "etx,hop"], "metric must be one of"),
        (["sweep", "line-2", "--seeds", "100000", "--metric", "etx,hops"], "the limit is"),
    ],
)
def test_a_mistake_gets_one_line(etxlab, words, message):
    error = etxlab(*words, status=1)
    assert message in error and error.count("\n") == 1


def test_a_plain_install_is_told_which_extra_it_lacks():
    hide = "import sys; sys.modules.update(dict.fromkeys(['simpy', 'matplotlib', 'tqdm']))"
    code = f"{hide}; from etxlab.cli import main; sys.exit(main(sys.argv[1:]))"
    assert "paper-grid" in python("-c", code, "scenarios").stdout
    assert python("-c", code, "run", "line-2", "--medium", "sim").stderr == (
        "etxlab: this needs the Python package simpy; install etxd with its extra `lab`\n"
    )


def test_intervals():
    assert estimate([1, 2, 3, None]) == Estimate(2, pytest.approx(4.303 / 3**0.5), 3)
    assert estimate([4]) == Estimate(4, None, 1)
    assert [round(student_t(n), 3) for n in (9, 10, 30, 1000)] == [2.262, 2.228, 2.042, 1.962]


def test_a_sweep_over_the_cores_sums_up_its_runs(etxlab, tmp_path):
    table = etxlab(*SWEEP, "--jobs", 2, "--out", tmp_path)
    assert table == etxlab(*SWEEP, "--jobs", 1)
    runs = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    hops, etx = csv.DictReader((tmp_path / "summary.csv").read_text().splitlines())
    assert [(run["metric"], run["seed"]) for run in runs[2:4]] == [("hops", "3"), ("etx", "1")]
    delay = estimate(float(run["mean_delay_ms"]) for run in runs[3:])
    assert (float(etx["mean_delay_ms"]), float(etx["mean_delay_ms_ci95"])) == (
        delay.mean,
        delay.ci95,
    )
    assert (hops["metric"], hops["runs"]) == ("hops", "3")
    assert hops["control_bytes_per_node_s"] != etx["control_bytes_per_node_s"]
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_a_sweep_on_dask_gives_the_same_figures(etxlab):
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        remote = etxlab(*SWEEP, "--json", "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks >= 6
    assert remote == etxlab(*SWEEP, "--json", "--jobs", 1)


def test_random_histories_have_no_loop(etxlab):
    summary = json.loads(etxlab("loops", "--histories", 30, "--jobs", 1, "--json"))
    assert summary["bad_seeds"] == []
    assert summary["route_changes"] > 1000 and summary["delivered"] > 1000


def test_scale_reports_each_size(etxlab):
    rows = json.loads(etxlab("scale", "3", "--json"))
    assert [(row["nodes"], row["loops"]) for row in rows] == [(25, 0), (3, 0)]
    assert all(row["peak_mb"] > 0 and row["events"] > 0 for row in rows)
