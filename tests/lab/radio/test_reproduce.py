import csv
import json
from statistics import median

import pytest

from etxlab import cli
from etxlab.experiments import find_experiments, jevtic
from etxlab.experiments.model import Plan
from etxlab.harness.store import Store
from etxlab.media import run_on
from etxlab.options import RunOptions

SMALL = "jevtic --medium sim --seeds 2 --duration 26 --jobs 1 --only loss=0.3 --only load=20"
SMALL += " --only protocol=hops,etx-paper,etx"


@pytest.fixture
def reproduce(tmp_path, capsys):
    def run(words):
        status = cli.main(["reproduce", *words.split(), "--out", str(tmp_path)])
        return status, *capsys.readouterr()

    return run


def test_jevtic_shows_the_papers_rows_beside_ours(reproduce, tmp_path):
    status, out, _ = reproduce(f"{SMALL} --json")
    rows = {row["PROTOCOL"]: row for row in json.loads(out)["tables"]["loss-30"]}
    assert status == 0
    assert rows["paper: AODV-ETX"]["DELAY MS"] == 36.11
    assert rows["etx"]["PATH ETX"] == {"mean": 8.0, "ci95": 0.0, "runs": 2}
    ours, hops = (rows[name]["DELAY MS"]["mean"] for name in ("etx", "hops"))
    assert rows["etx"]["BELOW HOPS %"] == pytest.approx(100 * (1 - ours / hops))
    with (tmp_path / "loss-30.csv").open() as file:
        assert [float(r["DELAY MS"]) for r in csv.DictReader(file)][::2] == [hops, ours, 36.11]
    assert all((tmp_path / f"{n}.png").read_bytes()[1:4] == b"PNG" for n in ("figures", "paths"))


def test_with_a_weak_signal_and_the_same_search_the_papers_gain_appears():
    def flows(**settings):
        options = (RunOptions(settings=settings, seed=seed) for seed in range(1, 6))
        return [run_on("sim", jevtic.grid("signal", 10, 100), each).flows[0] for each in options]

    hops, paper = flows(metric="hops", destination_only=True), flows(behaviour="paper")
    assert len({flow.path for flow in hops}) > 2
    hops_ms, paper_ms = (median(flow.mean_delay_ms for flow in each) for each in (hops, paper))
    assert paper_ms < 0.95 * hops_ms


def test_only_runs_that_are_missing_damaged_or_not_valid_are_repeated(reproduce, tmp_path):
    words = f"{SMALL} --only protocol=hops,etx-paper"
    _, whole, _ = reproduce(words)
    missing, damaged, late, _ = sorted((tmp_path / "runs").rglob("*.json"))
    missing.unlink()
    damaged.write_text('{"version": 1, "rec')
    document = json.loads(late.read_text())
    document["record"] |= {"valid": False, "warnings": ["ns-3 fell behind real time"]}
    late.write_text(json.dumps(document))

    status, out, _ = reproduce(f"{words} --report-only")
    assert status == 1
    assert "1 of 4 runs used" in out
    assert "protocol=hops medium=sim seed=1: ns-3 fell behind real time" in out

    status, out, errors = reproduce(words)
    assert (status, out) == (0, whole)
    assert "3 of 4 runs to do" in errors


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("jevtich", "did you mean"),
        ("congestion --medium sim", "use ns3"),
        ("jevtic --duration 5", "--duration of 20 s or more"),
        ("jevtic --only lod=10", "--only names no label"),
        ("jevtic --only load=11", "choose from 10, 15, 20, 30"),
        ("jevtic --report-only", "holds none of these runs"),
    ],
)
def test_a_bad_request_gets_one_line(reproduce, words, complaint):
    status, out, errors = reproduce(words)
    assert (status, out, errors.count("\n")) == (1, "", 1)
    assert complaint.lower() in errors.lower()


@pytest.mark.parametrize("name", find_experiments())
def test_no_two_runs_of_an_experiment_are_saved_as_one(name, tmp_path):
    experiment, store = find_experiments()[name], Store(tmp_path, name, "code")
    runs = list(experiment.runs(Plan(experiment.media[0], 1, experiment.duration_s), 1))
    for run in runs:
        store.save(run, {"run": str(run)})
    assert len(list(tmp_path.rglob("*.json"))) == len(runs) > 0
