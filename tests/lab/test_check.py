"""A scenario that cannot work says why before it runs."""

import json
import re

import pytest

from etxlab.cli import main
from etxlab.media import run_on
from etxlab.options import RunOptions
from etxlab.routers import load_router
from etxlab.scenarios.check import problems
from etxlab.scenarios.load import built_in_names, load_scenario, scenario_from_text

LINE = 'links = [{ between = ["A", "B"] }, { between = ["B", "C"] }]\n'
FLOW = 'flows = [{ source = "A", destination = "C", start = 5 }]\n'
PLACED = 'nodes = [{ name = "A", position = [0, 0] }, { name = "C", position = [300, 0] }]\n'
GATEWAY = 'nodes = [{{ name = "C", settings = {{ announce = ["{}"] }} }}]\n'
OUTSIDE = FLOW.replace('"C"', '"192.0.2.1"')
EARLY = LINE + FLOW + 'settings = { metric = "hops" }\n'
SLIPS = {
    "ends before any route can exist: .* first 15 s; give the flow start = 17": EARLY,
    "'B' and 'b' are two nodes": LINE.replace('["B", "C"]', '["b", "C"]') + FLOW,
    "no link ever reaches 'A', 'C': positions make links only with `radio`": PLACED + FLOW,
    "no other node comes within the radio's range of 250 m": PLACED + FLOW + "radio = {}",
    "no link ever reaches 'C': list one": 'nodes = ["C"]\n' + LINE.replace('"C"', '"D"') + FLOW,
    "both ways, unlike 'B–C'": LINE.replace('"C"] }', '"C"], loss = [1, 0] }') + FLOW,
    "off for all that time: 'B'": 'nodes = [{ name = "B", running = false }]\n' + LINE + FLOW,
    "no path joins its ends at any time from 5 to 14 s": LINE
    + FLOW
    + 'events = [{ at = 4, between = ["A", "B"], loss = 1 }]',
    "set accept_default_route": GATEWAY.format("0.0.0.0/0") + LINE + OUTSIDE,
    "does not accept 192.0.2.0/24": GATEWAY.format("192.0.2.0/24") + LINE + OUTSIDE,
    "needs 2 hops; a search goes at most 1": LINE + FLOW + "settings = { net_diameter = 1 }",
    "the same metric": 'nodes = [{ name = "B", settings = { metric = "hops" } }]\n' + LINE + FLOW,
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named_and_does_deliver_nothing(message):
    scenario = scenario_from_text("duration = 15\n" + SLIPS[message], "slip.toml")
    found = "\n".join(problems(scenario, RunOptions()))
    assert re.search(message, found), found
    assert run_on("sim", scenario, RunOptions()).flows[0].delivered == 0


@pytest.mark.parametrize("name", [*built_in_names(), "line-9", "random-30", "waypoint-20"])
def test_a_sound_scenario_has_no_problem(name):
    assert problems(load_scenario(name), RunOptions()) == []


def test_ends_that_meet_only_later_are_no_problem():
    text = PLACED + FLOW + 'radio = {}\nevents = [{ at = 50, node = "C", position = [9, 9] }]'
    assert problems(scenario_from_text(text, "late.toml"), RunOptions()) == []


def test_etxds_settings_do_not_bind_another_router():
    options = RunOptions(router=load_router("babeld"))
    assert problems(scenario_from_text("duration = 15\n" + EARLY, "early.toml"), options) == []


@pytest.mark.parametrize(("nodes", "works"), [(36, True), (37, False)])
def test_the_hop_limit_is_the_daemons(nodes, works):
    scenario = load_scenario(f"line-{nodes}")
    options = RunOptions("hops", {"destination_only": True})
    assert bool(run_on("sim", scenario, options).flows[0].delivered) == works
    assert bool(problems(scenario, options)) != works


def test_the_warning_comes_before_the_run_and_is_in_the_result(tmp_path, capsys, monkeypatch):
    def watched(*arguments):
        before.append(capsys.readouterr().err)
        return run_on(*arguments)

    before = []
    monkeypatch.setattr("etxlab.commands.run.run_on", watched)
    (tmp_path / "s.toml").write_text("duration = 15\n" + EARLY)
    assert main(["run", str(tmp_path / "s.toml"), "--medium", "sim", "--json"]) == 0
    after = capsys.readouterr()
    (warning,) = json.loads(after.out)["warnings"]
    assert (before, after.err) == ([f"etxlab: warning: {warning}\n"], "")


def test_a_flow_that_fails_unforeseen_is_not_passed_over(tmp_path, capsys):
    (tmp_path / "s.toml").write_text(LINE.replace('"C"] }', '"C"], loss = 0.999 }') + FLOW)
    main(["run", str(tmp_path / "s.toml"), "--medium", "sim"])
    assert "1 of 1 flows delivered nothing" in capsys.readouterr().err
