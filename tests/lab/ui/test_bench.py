"""The workbench without its page: pacing, editing, saving and refusals."""

import itertools
import json
import math
import statistics
from dataclasses import replace

import pytest

from etxd.errors import UserError
from etxlab.media import run_on
from etxlab.options import RunOptions
from etxlab.scenarios.load import load_scenario, scenario_from_text
from etxlab.ui.layout import place
from tests.lab.ui.driver import DIAMOND, Driver


@pytest.fixture
def page():
    page = Driver()
    page.open(DIAMOND)
    return page


@pytest.fixture
def rfc(page):
    """Under hop count, whose messages RFC 3561 fixes. Tests of exact frames use this."""
    page.do("restart", metrics=["hops"])
    return page


def saved(page):
    return scenario_from_text(page.bench.saved()[1], "saved.toml")


def test_no_message_sets_off_before_its_cause_has_arrived(page):
    grid = replace(load_scenario("grid-3x3"), flows=(), settings={"destination_only": True})
    page.bench.open(grid)
    page.do("restart", metrics=["hops"])
    page.updates.clear()
    page.do("send", source="0", destination="8")
    page.until(lambda: page.score()["delivered"])
    reached = {("request", "0"), ("reply", "8"), ("data", "0")}
    for update in page.updates:
        flights = [flight for flight in update.get("flights", []) if flight["slow"]]
        assert {(f["kind"], f["a"]) for f in flights} <= reached
        reached |= {(f["kind"], f["b"]) for f in flights if f["fate"] != "lost"}
    assert {("request", "8"), ("reply", "0"), ("data", "8")} <= reached
    assert any(flight["fate"] == "discarded" for flight in page.all("flights"))


@pytest.mark.usefixtures("rfc")
def test_a_step_shows_one_message_and_time_then_stands_still(page):
    page.do("options", playing=False)
    page.do("send", source="S", destination="D")
    page.updates.clear()
    page.do("step")
    page.until(lambda: page.all("flights") and not page.page["clock"]["slow"])
    now = page.page["clock"]["now"]
    for _ in range(20):
        page.tick()
    assert {(f["kind"], f["a"], f["b"]) for f in page.all("flights")} == {
        ("request", "S", "A"),
        ("request", "S", "B"),
    }
    assert page.page["clock"]["now"] == now
    assert page.page["clock"]["caption"] == "S broadcasts a request for a route to D"


@pytest.mark.usefixtures("rfc")
def test_a_step_in_a_silent_mesh_says_so(page):
    page.do("step")
    page.until(lambda: page.all("notices"))
    assert "No message" in page.all("notices")[0]


def test_probes_are_drawn_only_if_wanted_and_some_are_lost_on_a_lossy_link(page):
    page.do("set_loss", between=["A", "S"], loss=[0.8, 0])
    page.run(2)
    assert "probe" not in {flight["kind"] for flight in page.all("flights")}
    page.do("options", probes=True)
    page.run(8)
    assert {(f["a"], f["b"]) for f in page.all("flights") if f["fate"] == "lost"} == {("A", "S")}
    assert page.links()["A-S"]["etx"] == 5


@pytest.mark.parametrize("slow_motion", [True, False])
def test_watching_side_by_side_changes_nothing(page, slow_motion):
    text = b"""
        duration = 30
        links = [{between = ["S", "A"], loss = 0.4}, {between = ["A", "D"], loss = 0.3}]
        flows = [{source = "S", destination = "D", start = 18, stop = 24, rate = "40kbit"}]
    """
    page.open(text)
    page.do("restart", metrics=["hops", "etx"], seed=4)
    page.do("options", why=0)
    page.run(2)
    page.do("options", node="A", speed=10, slow_motion=slow_motion)
    page.until(lambda: page.page["clock"]["now"] >= 30)
    for lane, metric in enumerate(("hops", "etx")):
        scenario = scenario_from_text(text.decode(), "test.toml")
        (flow,) = run_on("sim", scenario, RunOptions(metric, seed=4)).flows
        assert page.score(lane)["delivered"] == flow.delivered > 0
        assert page.score(lane)["delay_ms"] == pytest.approx(flow.mean_delay_ms, abs=0.06)
        assert sum(point["delivered"] for point in page.page["history"][lane]) == flow.delivered


def test_the_charts_show_an_outage_in_its_own_seconds(page):
    page.open(b"""
        links = [{between = ["S", "D"]}]
        flows = [{source = "S", destination = "D", start = 21, rate = "40kbit"}]
        events = [{at = 30, between = ["S", "D"], loss = 1}]
    """)
    page.do("options", speed=10, slow_motion=False)
    page.until(lambda: page.page["clock"]["now"] > 50)
    points = {point["at"]: point for point in page.page["history"][0]}
    assert [at for at, point in points.items() if point["delivered"]] == list(range(22, 31))
    assert min(at for at, point in points.items() if point["lost"]) == 31
    assert (points[25]["delay_ms"] > 0, points[35]["delay_ms"]) == (True, None)
    overhead = statistics.mean(point["control_bytes_per_s"] for point in points.values())
    assert overhead == pytest.approx(page.score()["control_bytes_per_s"], rel=0.1)


def test_the_charts_keep_a_bounded_history(page, monkeypatch):
    monkeypatch.setattr("etxlab.ui.lane.MAX_SAMPLES", 5)
    page.do("options", speed=10)
    page.run(9)
    assert len(page.page["history"][0]) == 5


def test_link_quality_follows_distance_unless_set_by_hand(page):
    page.do("move", node="A", position=[240, 150])
    assert page.links()["A-S"]["loss"] == (0.25, 0.25)
    page.do("set_loss", between=["A", "S"], loss=1)
    page.do("move", node="A", position=[100, 150])
    assert page.links()["A-S"]["etx"] is None
    page.do("restore_link", between=["S", "A"])
    assert page.links()["A-S"]["etx"] == 1


def test_fixed_links_can_be_made_to_follow_distance_and_frozen_again(page):
    page.do("built_in", name="paper-grid")
    pairs = page.links().keys()
    page.do("follow_distance", on=True)
    assert page.links().keys() == pairs
    page.do("move", node="0", position=[-900, 0])
    page.do("follow_distance", on=False)
    page.do("move", node="0", position=[0, 0])
    assert pairs - page.links().keys() == {"0-1", "0-5"}
    assert (saved(page).radio, len(saved(page).links)) == (None, 38)


def test_every_edit_is_saved_in_a_file_that_runs(page):
    page.do("add_node", position=[510, 150])
    page.do("set_loss", between=["S", "A"], loss=[0.1, 0.3])
    page.do("power", node="B", on=False)
    page.do("start_flow", source="S", destination="C", rate="40kbit")
    page.do("restart", metrics=["hops"])
    scenario = saved(page)
    assert [(n.name, n.running) for n in scenario.nodes if n.name in "BC"] == [
        ("B", False),
        ("C", True),
    ]
    assert [(link.a, link.b, link.loss) for link in scenario.links] == [("S", "A", (0.1, 0.3))]
    result = run_on("sim", scenario, RunOptions())
    assert result.metric == "hops"
    assert ("S", "A", "D", "C") in [sample.path for sample in result.flows[0].path_history]


def test_an_unedited_scenario_is_saved_as_it_was_opened(page):
    page.do("built_in", name="paper-fig1")
    page.run(2)
    assert scenario_from_text(page.bench.saved()[1], "paper-fig1") == load_scenario("paper-fig1")


def test_moving_nodes_are_saved_inside_their_area(page):
    page.do("move", node="S", position=[-80.04, -33])
    page.do("wander", on=True)
    before = page.page["world"]["nodes"]
    page.run(1)
    page.do("move", node="A", position=[9000, -9000])
    assert all(a != b for a, b in zip(before, page.page["world"]["nodes"], strict=True))
    assert all(node.movement for node in saved(page).nodes)


def test_removing_a_node_takes_its_links_flows_and_events_along(page):
    page.open(DIAMOND + b'events = [{ at = 25, node = "D", action = "stop" }]')
    page.do("set_loss", between=["A", "D"], loss=0.1)
    page.do("start_flow", source="S", destination="D")
    page.do("send", source="S", destination="D")
    page.do("remove_node", node="D")
    page.do("options", speed=10)
    page.run(8)
    scenario = saved(page)
    assert (scenario.links, scenario.flows, scenario.events) == ((), (), ())


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"command": "send", "source": "S", "destination": "S"}, "two different nodes"),
        ({"command": "send", "source": "S", "destination": "Z"}, "no node 'Z'"),
        ({"command": "move", "node": "S", "position": [math.nan, 0]}, "position must be"),
        ({"command": "set_loss", "between": ["S", "A"], "loss": 30}, "30% is written 0.3"),
        ({"command": "start_flow", "source": "S", "destination": "D", "rate": "1gbit"}, "limit"),
        ({"command": "start_flow", "source": "S", "destination": "D", "reserve": True}, "ETT"),
        ({"command": "generate", "layout": "grid", "nodes": 10**6}, "from 2 to 400"),
        ({"command": "built_in", "name": "../secret"}, "name must be"),
        ({"command": "restart", "metrics": []}, "one metric, or two"),
        ({"command": "options", "speed": 0}, "speed must be"),
        ({"command": "next"}, "no further step"),
        ({"command": "dance"}, "do must be"),
    ],
)
def test_a_bad_request_is_explained_and_changes_nothing(page, request_, message):
    before = page.bench.saved()
    with pytest.raises(UserError, match=message):
        page.do(**request_)
    assert page.bench.saved() == before


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"links = [", "bad.toml"),
        (b'topology = "other.json"', "cannot be read from here"),
        (b"nodes = " + json.dumps(list(range(401))).encode(), "shows up to 400"),
    ],
)
def test_a_bad_file_is_explained_and_the_network_is_kept(page, data, message):
    before = page.bench.saved()
    with pytest.raises(UserError, match=message):
        page.open(data, "bad.toml")
    assert page.bench.saved() == before


@pytest.mark.parametrize(
    "text",
    [
        'settings = {{ metric = "{}" }}',
        'nodes = [{{ name = "A", settings = {{ metric = "{}" }} }}, "B"]',
    ],
)
def test_a_file_from_the_page_cannot_load_a_metric(page, tmp_path, text):
    code, trace = tmp_path / "mine.py", tmp_path / "ran"
    code.write_text(f"open({str(trace)!r}, 'w').close()")
    with pytest.raises(UserError, match="metric cannot name a file"):
        page.open(('links = [{ between = ["A", "B"] }]\n' + text.format(code)).encode())
    with pytest.raises(UserError, match="metrics"):
        page.do("restart", metrics=[str(code)])
    assert not trace.exists()


def test_a_scenarios_programs_are_kept_but_never_run(page, tmp_path):
    trace = tmp_path / "ran"
    programs = f"""programs = [
        {{ node = "S", command = "touch {trace}" }},
        {{ node = "S", command = "echo {{address:D}}" }},
    ]"""
    page.open(DIAMOND + programs.encode())
    page.run(1)
    assert page.all("notices") == ["The workbench does not run this scenario’s programs."]
    assert not trace.exists()
    page.do("remove_node", node="D")
    assert [program.command for program in saved(page).programs] == [f"touch {trace}"]


def test_a_scenario_that_cannot_work_says_why(page):
    page.open(DIAMOND.replace(b"radio = ", b"# "))
    assert "positions make links only with `radio`" in page.all("notices")[0]


def test_a_file_from_a_windows_editor_gives_the_same_network(page):
    before = page.bench.saved()
    page.open(DIAMOND.decode().replace("\n", "\r\n").encode("utf-16"))
    assert page.bench.saved() == before


def test_a_node_without_a_position_gains_no_links_from_being_drawn(page):
    page.open(DIAMOND.replace(b"nodes = [", b'links = [{between = ["D", "X"]}]\nnodes = ["Y",'))
    assert page.links().keys() == {"A-S", "B-S", "A-D", "B-D", "D-X"}


def test_a_graph_without_positions_is_drawn_with_neighbours_nearest():
    grid = load_scenario("grid-4x3")
    pairs = {(link.a, link.b) for link in grid.links}
    places = place([node.name for node in grid.nodes], pairs)
    lengths = {p: math.dist(*map(places.get, p)) for p in itertools.combinations(places, 2)}
    assert max(lengths[p] for p in pairs) < min(v for p, v in lengths.items() if p not in pairs)
