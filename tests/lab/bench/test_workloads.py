"""Workloads: what each trial asks, and that both media judge an answer alike."""

import itertools
import json
import math
import os
from collections import Counter
from dataclasses import replace

import pytest

from etxlab.bench import busy, catalogue, large, moving, networks, overload, polling, traffic
from etxlab.bench.schedule import plan
from etxlab.bench.scores import Scores
from etxlab.bench.trial import CONTENDERS, SIM, VETH, Conditions, Heat
from etxlab.bench.workload import Question, asking
from etxlab.scenarios.generate import line
from etxlab.scenarios.model import Link, Node
from etxlab.scenarios.world import World
from tests.lab.bench import findings
from tests.lab.networks import etxlab

ETXD, BABELD_1S = (next(c for c in CONTENDERS if c.name == n) for n in ("etxd", "babeld-1s"))


def heat(medium=SIM, seed=1, contender=ETXD, **conditions):
    return Heat("test", contender, seed, Conditions(**conditions), medium=medium)


@pytest.mark.parametrize(
    ("workload", "nodes", "questions"),
    [
        (busy.to_one, 36, 35 * 2 * 120),
        (busy.poll, 49, 48 * 6),
        (busy.any_pairs, 36, 1200),
        (busy.mixed, 36, 35 * 2 * 120 + 35 * 6 + 1200),
        (busy.shuffled, 50, 5 * 200),
        (busy.fade, 5, 20 * 60),
        (busy.hall, 30, 10 * 5 * 60),
        (polling.among_dead, 101, 350),
        (polling.after_dead, 17, 104),
        (lambda heat: moving.millers(10, heat), 9, 300),
        (lambda heat: large.to_gateway(10, 10, heat), 100, 99 * 60),
    ],
)
def test_a_workload_has_its_stated_size_and_is_the_same_for_every_router(
    workload, nodes, questions
):
    made = workload(heat())
    assert (len(made.scenario.nodes), len(made.questions)) == (nodes, questions)
    assert made == workload(heat(VETH, contender=BABELD_1S))
    assert all(each.source != each.destination for each in made.questions)
    assert made.questions[-1].at_s + 1 <= made.scenario.duration_s


def test_length_shortens_the_traffic_and_not_the_warm_up():
    whole, half = busy.any_pairs(heat(VETH)), busy.any_pairs(heat(VETH, length=0.5))
    assert half.questions == whole.questions[:600]


@pytest.mark.parametrize("seed", range(1, 5))
def test_an_uneven_mesh_has_poor_links_and_no_best_path_uses_one(seed):
    mesh = networks.uneven_mesh(36, seed)
    world = World(mesh)
    assert sum(max(link.loss) > 0 for link in mesh.links) >= 5
    for source, destination in itertools.combinations(mesh.addresses, 2):
        path = world.best_path(source, [destination])
        assert world.path_etx(path) == len(path) - 1 > 0


def test_shuffled_keeps_150_links_and_asks_only_distant_connected_pairs():
    workload = busy.shuffled(heat())
    world, events = World(workload.scenario), list(workload.scenario.events)
    assert len(Counter(event.at_s for event in events)) == 5
    for question in workload.questions[::20]:
        while events and events[0].at_s <= question.at_s:
            world.apply(events.pop(0))
        assert sum(link.loss == (0, 0) for link in world.links()) == 150
        assert len(world.best_path(question.source, [question.destination])) > 2


def test_the_fading_link_loses_two_percent_more_each_second():
    workload = busy.fade(heat())
    losses = {round(e.at_s - workload.start_s): e.loss for e in workload.scenario.events}
    assert (losses[5], losses[29], losses[54]) == ((0.02, 0.02), (0.5, 0.5), (1, 1))


def three_and_an_island(from_s):
    """Two questions that can be answered, and one to a node that has no link."""
    mesh = replace(line(3), nodes=(*line(3).nodes, Node("island")))
    questions = [Question(from_s, "0", "2"), Question(from_s + 1, "0", "island")]
    return asking(mesh, [*questions, Question(from_s + 2, "2", "1")], from_s + 2)


def test_the_simulator_answers_what_has_a_path_and_counts_bytes_from_the_first_question():
    tally, later = (heat().carry(three_and_an_island(from_s)) for from_s in (20, 200))
    assert tally.answered == [True, False, True]
    costs = tally.costs()
    assert costs["bytes_per_node_s"] == sum(v for k, v in costs.items() if k.startswith("bytes: "))
    assert costs["bytes: RREQ"] > 0
    assert later.costs()["bytes_per_node_s"] < 2 * costs["bytes_per_node_s"]


@pytest.mark.parametrize(("echo", "answered"), [(True, False), (False, True)])
def test_a_late_answer_does_not_count(echo, answered):
    mesh = replace(line(2), links=(Link("0", "1", delay_s=0.1),))
    workload = asking(mesh, traffic.in_turn("0", ["1"] * 200, 20), 25)
    tally = heat().carry(replace(workload, echo=echo, timeouts_s=(0.15,)))
    assert tally.answered[-1] is answered


def test_a_question_with_several_timeouts_is_asked_again():
    mesh = replace(line(2), links=(Link("0", "1", (0.2, 0.2)),))
    workload = asking(mesh, traffic.in_turn("0", ["1"] * 300, 30), 40)
    once, often = (heat().carry(replace(workload, timeouts_s=(1,) * n)) for n in (1, 5))
    assert once.answered_percent < 80 < 95 < often.answered_percent


@pytest.mark.kernel
def test_real_kernels_answer_what_has_a_path():
    workload = replace(three_and_an_island(12), timeouts_s=(10,))
    tally = heat(VETH).carry(replace(workload, scenario=replace(workload.scenario, duration_s=19)))
    assert tally.answered == [True, False, True]
    assert tally.costs()["bytes: RREQ"] > 0


@pytest.mark.kernel
def test_fping_finds_the_live_addresses_and_its_own_packets_are_not_counted():
    mesh = replace(line(2), nodes=(Node("0"), Node("1"), Node(polling.MONITOR)), duration_s=22)
    mesh = replace(mesh, links=(*mesh.links, Link(polling.MONITOR, "0")))
    workload = asking(mesh, traffic.in_turn(polling.MONITOR, ["1", "10.0.9.9", "0"], 12), 21)
    tally = polling.run_fping(workload, heat(VETH))
    assert tally.answered == [True, False, True]
    assert "bytes: ICMP" not in tally.costs()


@pytest.mark.kernel
def test_starved_daemons_share_one_core_at_the_least_priority():
    with heat(VETH, contender=BABELD_1S).play(line(2)) as session:
        overload.starve(session)
        pids = [daemon.process.pid for daemon in session.daemons.values()]
        assert {os.getpriority(os.PRIO_PROCESS, pid) for pid in pids} == {19}
        assert len(set().union(*map(os.sched_getaffinity, pids))) == 1


def test_each_trial_has_its_own_routers_unless_some_are_named():
    def entered(name, routers="", medium=None):
        trials = catalogue.choose_trials([name], None, medium)
        runs = plan(trials, catalogue.choose_contenders([routers]), Conditions(), 1)
        return [each.name for run in runs for each in run.contenders]

    assert entered("repair") == ["etxd", "etxd-paper", "babeld", "babeld-1s", "bird"]
    assert entered("walking") == ["etxd", "etxd-paper", "etxd-hops"]
    assert entered("poll", "etxd-hops,babeld") == ["etxd-hops", "babeld"]
    assert entered("poll", "etxd,babeld", SIM) == entered("reserved", "etxd,babeld") == ["etxd"]


def test_a_mean_has_its_interval_and_a_detail_that_a_run_lacks_counts_as_nothing():
    values = [{"delivered_percent": 80, "bytes: RERR": 3}, {"delivered_percent": 90}]
    outcomes = [findings.heat("walking", "etxd", seed, own) for seed, own in enumerate(values)]
    scores = Scores(
        catalogue.choose_trials(["walking"], None), ["etxd"], findings.findings_of(outcomes)
    )
    assert math.isclose(next(scores.rows()).ci95["etxd"], 12.706 * 5)
    assert [(row.figure.key, row.values) for row in scores.details()] == [
        ("bytes: RERR", {"etxd": 1.5})
    ]


def test_the_lead_is_taken_seed_by_seed():
    delivered = {"etxd": [51, 93], "etxd-paper": [50, 90], "etxd-hops": [40]}
    outcomes = [
        findings.heat("walking", name, seed, {"delivered_percent": percent})
        for name, runs in delivered.items()
        for seed, percent in enumerate(runs)
    ]
    scores = Scores(
        catalogue.choose_trials(["walking"], None), list(delivered), findings.findings_of(outcomes)
    )
    (lead,) = (row for row in scores.rows() if row.figure.key == "delivered_percent_lead")
    assert lead.values == {"etxd-paper": 2}  # hop count lacks a seed
    assert math.isclose(lead.ci95["etxd-paper"], 12.706)


def test_the_command_simulates_a_veth_trial_repeatably_and_with_the_given_settings():
    def run(*more):
        done = etxlab("bench", "fade", "--medium=sim", "--routers=etxd", "--short", "--json", *more)
        assert done.returncode == 0, done.stderr
        (outcome,) = json.loads(done.stdout)["runs"]
        return outcome["values"]

    usual = run()
    assert usual == run()
    assert run("--set", "probe_size=1000")["bytes: LPP"] > 5 * usual["bytes: LPP"]
