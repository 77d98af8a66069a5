"""What sweeps, benchmarks and experiments share."""

import json
from functools import partial

import pytest

from etxd.errors import UserError
from etxlab import cli
from etxlab.harness import execution
from etxlab.harness.execution import carry_out, on_cores
from etxlab.harness.runs import Run
from etxlab.harness.store import UNNAMED_CODE, Store, this_code
from etxlab.scenarios.generate import line

HERE = partial(on_cores, 1)


def runs(measure, count=3):
    return [Run({"case": "a"}, line(2), "sim", seed, measure=measure) for seed in range(count)]


def test_a_failure_costs_no_other_run_and_ctrl_c_keeps_those_that_ended():
    def measure(run):
        if error := {1: UserError("it died"), 3: KeyboardInterrupt()}.get(run.seed):
            raise error
        return {"figure": run.seed}

    findings = carry_out(runs(measure, 5), HERE)
    assert findings.interrupted
    assert findings.mean(lambda record: record["figure"]).mean == 1
    assert [(run.seed, reason) for run, reason in findings.rejected] == [(1, "it died")]


def test_a_worker_with_other_code_does_no_run(monkeypatch):
    def elsewhere(work, waiting):
        monkeypatch.setattr(execution, "this_code", lambda: "0.0.1+other")
        yield from HERE(work, waiting)

    findings = carry_out(runs(lambda _: {}), elsewhere)
    assert not findings.usable and "its worker has etxd 0.0.1+other" in findings.rejected[0][1]


def test_a_report_rests_on_the_runs_of_one_code(tmp_path, capsys):
    def reproduce(words):
        words += " --duration 20 --only protocol=hops --only movement=still --jobs 1 --json"
        assert cli.main(["reproduce", "miller", *words.split(), "--out", str(tmp_path)]) == 0
        report = json.loads(capsys.readouterr().out)
        return report["code"], report["runs_used"]

    assert reproduce("--seeds 2") == (this_code(), 2)
    (folder,) = tmp_path.glob("runs/*/*")
    folder.rename(folder.with_name("0.0.1+other"))
    assert reproduce("--seeds 2 --report-only") == ("0.0.1+other", 2)
    assert reproduce("--seeds 1") == (this_code(), 1)
    assert reproduce("--seeds 2 --report-only") == (this_code(), 1)


def test_a_folder_in_which_earlier_releases_mixed_their_runs_is_refused(tmp_path):
    planned, store = runs(None, 2), Store(tmp_path, "study", UNNAMED_CODE)
    for seed, record in enumerate([{}, {"etxd_version": "0.2.0"}]):
        document = json.dumps({"version": 1, "record": record})
        (tmp_path / f"case=a_medium=sim_seed={seed}_0123abcd.json").write_text(document)
    assert store.load(planned[:1]) == [(planned[0], {})]
    with pytest.raises(UserError, match="mixes runs of several releases"):
        store.load(planned)
