"""Miller's analysis, in a short run."""

from etxlab.experiments.miller import EXPERIMENT, messages_per_packet
from etxlab.experiments.model import Plan
from etxlab.harness.findings import Findings

PLAN = Plan("sim", seeds=1, duration_s=40)


def test_movement_costs_errors_and_every_message_is_counted_once():
    runs = [
        run
        for run in EXPERIMENT.runs(PLAN, 1)
        if run.labels["protocol"] == "hops, lasting routes" and run.labels["movement"] != "every 50"
    ]
    finished = [(run, run.measure(run)) for run in runs]
    still, moving = (record["totals"] for _, record in finished)
    assert moving["RERR"][-1] > still["RERR"][-1]
    assert [series[:10] for series in moving.values()] == [series[:10] for series in still.values()]
    record = finished[0][1]
    assert sum(record["hops"]) == still["data"][-1] > 40
    assert sum(messages_per_packet(record)) == sum(s[-1] for k, s in still.items() if k != "other")
    report = EXPERIMENT.report(PLAN, Findings(finished))
    assert [row[1] for row in report.tables[0].rows] == ["still", "every 10"]
    assert report.plots.keys() == {"messages", "hops"}
