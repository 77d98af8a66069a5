"""The benchmark's arithmetic and schedule, the soak's verdicts, and the peers on a real kernel."""

import json
import math
from dataclasses import replace
from functools import partial

import pytest

from etxd.errors import UserError
from etxlab.bench import catalogue, healing
from etxlab.bench.costs import FLOW_COUNTS, crossover
from etxlab.bench.networks import detour_grid, link_changes
from etxlab.bench.schedule import in_rounds, plan, startable
from etxlab.bench.scores import Scores
from etxlab.bench.soak import SoakReport, disturb, trend
from etxlab.bench.trial import CONTENDERS, Conditions, Figure, Trial, stream
from etxlab.harness.execution import carry_out
from etxlab.harness.findings import condensed
from etxlab.live.daemons import Usage
from etxlab.measure import FlowSamples
from etxlab.scenarios.generate import grid, line
from etxlab.scenarios.model import LinkEvent, NodeEvent
from etxlab.scenarios.world import World
from tests.lab.bench.findings import findings_of, heat
from tests.lab.networks import PATIENCE_S, etxlab

NAMES = [contender.name for contender in CONTENDERS]


def repair_scores(short=False, **gaps):
    outcomes = [
        heat("repair", name.replace("_", "-"), 1, {"gap_s": gap, "worst_gap_s": gap})
        for name, gap in gaps.items()
    ]
    return Scores(catalogue.choose_trials(["repair"], None), NAMES, findings_of(outcomes), short)


def play(trial, contenders):
    conditions = Conditions()
    (only,) = rounds = plan([trial], contenders, conditions)
    findings = carry_out(only.runs, partial(in_rounds, rounds, conditions, 1))
    assert not findings.rejected
    return {run.labels["contender"]: record["values"] for run, record in findings.finished}


@pytest.mark.parametrize(
    ("etxd", "best_peer", "met"),
    [(0.5, 3, True), (0.9, 2.4, False), (1.1, 9, False), (math.inf, math.inf, False)],
)
def test_every_target_of_a_figure_must_be_met(etxd, best_peer, met):
    scores = repair_scores(etxd=etxd, babeld=13, babeld_1s=best_peer, bird=10)
    assert next(scores.rows()).met is met


def test_no_verdict_without_the_peers_or_from_a_shortened_trial():
    assert next(repair_scores(etxd=0.5, babeld=13).rows()).met is None
    assert next(repair_scores(etxd=2, babeld=13).rows()).met is False
    assert next(repair_scores(True, etxd=0.5, babeld=9, babeld_1s=9, bird=9).rows()).met is None


def test_a_failed_run_takes_the_contenders_figure_away_and_says_why():
    scores = repair_scores(etxd=0.5, babeld=math.inf)
    run, _ = heat("repair", "etxd", 2, {})
    scores.findings.finished.append((run, {"valid": False, "warnings": ["it died"]}))
    document = json.loads(json.dumps(scores.to_json(), allow_nan=False))
    assert document["figures"][0]["values"] == {"babeld": None}
    assert document["runs"][-1]["error"] == "it died"
    assert condensed(scores.findings.warnings()) == [
        "trial=repair contender=etxd medium=sim seed=2: left out: it died"
    ]


@pytest.mark.parametrize(
    ("arrived", "gap"),
    [
        ([1, 9.5, 12, 13, 20], 7),
        ([9.5, 13.5, 16, 19.5], 4),
        ([9.5, 10.1], math.inf),
        ([], math.inf),
    ],
)
def test_a_gap_counts_from_the_last_arrival_before_the_fault(arrived, gap):
    samples = FlowSamples(arrivals=[(at_s, at_s) for at_s in arrived])
    assert healing.longest_gap_s(samples, 10, 20) == gap


@pytest.mark.parametrize(
    ("idle", "each", "flows"), [(70, 10, 8), (60, 15, 6), (151, 1, 0), (70, 1, math.inf)]
)
def test_the_crossover_lies_between_measured_counts(idle, each, flows):
    own = {f"bytes_at_{n}": idle + each * n for n in FLOW_COUNTS}
    assert crossover(own, {"babeld": dict.fromkeys(own, 150)}) == flows


@pytest.mark.parametrize("jobs", [1, 4])
def test_the_schedule_plays_every_run_and_keeps_sensitive_ones_apart(jobs):
    waiting = plan(catalogue.choose_trials([], grid(9, 9)), CONTENDERS, Conditions())
    assert sum(run.trial.name == "paper-grid" for run in waiting) == 10
    running, most = [], 0
    while waiting:
        while run := startable(waiting, running, jobs):
            waiting.remove(run)
            running.append(run)
        if len(running) > 1:
            assert not any(run.trial.alone for run in running)
            assert sum(run.daemons for run in running) <= jobs * 60
        most = max(most, len(running))
        running.pop(0)
    assert (most > 1) == (jobs > 1)


@pytest.mark.parametrize("seed", range(1, 6))
def test_a_detour_grids_best_path_is_longer_than_its_shortest(seed):
    scenario, path = detour_grid(seed)
    assert World(scenario).best_path("0", ["3"]) == path
    assert len(path) - 1 > 3


def test_each_link_change_changes_something():
    scenario = replace(grid(3, 3), duration_s=60)
    world, events = World(scenario), link_changes(scenario, 10, 0.5, seed=1)
    assert len(events) == 100
    for event in events:
        assert world.near[event.a][event.b].loss != event.loss
        world.apply(event)


def test_a_soak_spares_half_of_the_nodes():
    scenario, spared = disturb(replace(grid(4, 4), duration_s=1800), seed=1)
    restarts = [event for event in scenario.events if isinstance(event, NodeEvent)]
    assert len(spared) == 8
    assert not {event.node for event in restarts} & set(spared)
    assert {event.keep_state for event in restarts} == {True, False}
    assert len({flow.port for flow in scenario.flows}) == len(scenario.flows) == 150


@pytest.mark.parametrize(
    ("usage", "fault"),
    [
        (lambda n: Usage(0, 30e6 + min(n, 10) * 3e5, 12), None),  # growth that levels off
        (lambda n: Usage(0, 30e6 + (n == 99) * 9e6, 12 + (n == 99) * 3), None),  # a helper runs
        (lambda n: Usage(0, 30e6 + n * 3e4, 12), "node a grew by 1.8 MB"),
        (lambda n: Usage(0, 30e6, 12 + n // 70), "node a holds 1 more descriptor(s)"),
    ],
)
def test_a_soak_tells_a_leak_from_noise(usage, fault):
    trends = (trend("a", [usage(n) for n in range(100)]),)
    report = SoakReport("s", 2, 60, 1, 0, 0, 9, 9, (), 0, trends, ())
    assert report.faults() == ([fault] if fault else [])
    assert "a > b > a" in replace(report, loops=((1.0, ("a", "b", "a")),)).faults()[-1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["bench", "repare"], "did you mean 'repair'?"),
        (["bench", "--routers", "etxd,babel"], "did you mean 'babeld'?"),
        (["bench", "topology"], "--topology FILE"),
        (["bench", "repair", "--medium", "sim"], "repair does not run on sim"),
        (["bench", "walking", "--routers", "babeld"], "none of these trials takes"),
        (["soak", "--minutes", "nan"], "--minutes is nan"),
    ],
)
def test_mistakes_are_named(arguments, words):
    done = etxlab(*arguments)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert words in done.stderr


@pytest.mark.kernel
def test_every_contender_routes_on_its_own_copy_and_etxds_breaks_are_counted():
    def measure(heat):
        chain = replace(line(3), duration_s=600, flows=(stream("0", "2", 0),))
        with heat.play(chain) as session:
            if not session.advance_until(lambda: session.flows[0].samples.arrivals, PATIENCE_S):
                raise UserError("no packet arrived")
            if heat.contender.is_etxd:
                assert healing.declared_breaks(session) == 0
                session.add_event(LinkEvent(session.clock.now_s, "0", "1", (1.0, 1.0)))
                assert session.advance_until(lambda: healing.declared_breaks(session), PATIENCE_S)
            return {"bytes": session.counts().all_bytes}

    trial = Trial("tiny", "", measure, (Figure("bytes", ""),), nodes=3, about_s=1)
    played = play(trial, CONTENDERS)
    assert list(played) == [name for name in NAMES if name != "frozen"]  # which sends nothing
    assert all(values["bytes"] > 0 for values in played.values())


@pytest.mark.kernel
def test_a_turn_lasts_until_the_contenders_network_is_gone():
    def measure(heat):
        with heat.play(replace(line(2), duration_s=600)) as session:
            heat.take_turn(session)
            closing = []
            session._stack.callback(lambda: closing.append(heat.turn.locked()))
        return {"held": closing[0], "free": not heat.turn.locked()}

    trial = Trial("tiny", "", measure, (), nodes=2, about_s=1)
    assert play(trial, CONTENDERS[:1]) == {"etxd": {"held": True, "free": True}}
