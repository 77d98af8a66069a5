"""Multicast flows in scenarios, and in the checker's histories."""

from dataclasses import replace

import pytest

from etxd.errors import UserError
from etxd.protocol.limits import Recent
from etxd.protocol.multicast.records import Records
from etxlab.media import sim, veth
from etxlab.media.sim import groups
from etxlab.media.sim.histories import random_history
from etxlab.media.sim.verdicts import history, judge_seed
from etxlab.options import RunOptions
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.write import scenario_to_toml

SCENARIO = """
duration = 14
nodes = [{ name = "A" }, { name = "B" }, { name = "C" }, { name = "D" }]
links = [{ between = ["A", "B"] }, { between = ["B", "C"] }, { between = ["C", "D"] }]
[[flows]]
source = "A"
destination = "239.2.3.1"
members = ["B", { node = "D", join = 9, leave = 12 }]
start = 8
size = 100
rate = "8kbit"
"""
SEEDS = range(1, 25)


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "groups.toml").write_text(text)
        return load_scenario(str(tmp_path / "groups.toml"))

    return load


@pytest.mark.parametrize("medium", [sim, pytest.param(veth, marks=pytest.mark.kernel)])
def test_a_packet_is_due_to_those_who_are_members_as_it_is_sent(load, medium, tmp_path):
    (flow,) = medium.run(load(SCENARIO), RunOptions(out=tmp_path)).flows
    assert flow.sent == pytest.approx(50 + 30, abs=10) and flow.copies == 0
    assert flow.sent >= flow.delivered > 50


def test_members_are_written_as_they_were_read(load):
    scenario = load(SCENARIO)
    assert load(scenario_to_toml(scenario)).flows == scenario.flows
    (flow,) = load(SCENARIO.replace('["B", { node = "D", join = 9, leave = 12 }]', '"all"')).flows
    assert [member.node for member in flow.members] == ["B", "C", "D"]


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("members =", "# members =", "give the flow `members`"),
        ('"239.2.3.1"', '"C"', "needs a multicast group"),
        ('"239.2.3.1"', '"224.0.0.1"', "above 224.0.0.127"),
        ('["B", {', '["E", {', "'E', which is no node"),
        ('["B", {', '["A", {', "other than the source"),
        ("leave = 12", "leave = 2", "leave before it joins"),
        ("start = 8", 'protocol = "tcp"', "only unreserved UDP"),
    ],
)
def test_a_flow_that_cannot_work_is_refused(load, old, new, complaint):
    with pytest.raises(UserError, match=complaint):
        load(SCENARIO.replace(old, new))


def test_histories_with_groups_have_no_copies_and_heal():
    for seed in SEEDS:
        assert judge_seed(seed, multicast=True).violation is None
        plain, grown = random_history(seed), history(seed, multicast=True)
        assert replace(plain, flows=grown.flows[: len(plain.flows)]) == plain


def found(kind):
    violations = (judge_seed(seed, multicast=True).violation for seed in range(1, 100))
    return any(each and each.kind == kind for each in violations)


def test_the_checker_finds_the_copies_of_nodes_that_remember_no_packet(monkeypatch):
    class Forgetful(Recent):
        def put(self, key, value, now, lifetime_s):
            super().put(key, value, now, lifetime_s / 100)

    monkeypatch.setattr(groups, "Recent", Forgetful)
    assert found("copy")


def test_the_checker_finds_a_group_that_never_gives_up_its_lost_leader(monkeypatch):
    monkeypatch.setattr(Records, "report_lost", lambda self, owner: None)
    assert found("stuck")
