"""Undo and redo, and the description that Save gives an edited network."""

import random

import pytest

from etxd.errors import UserError
from etxlab.scenarios.load import load_scenario, scenario_from_text
from tests.lab.ui.driver import DIAMOND, Driver


@pytest.fixture
def page():
    page = Driver()
    page.open(DIAMOND)
    return page


def everything(page):
    """What is saved, and what is running."""
    keys = ("x", "y", "on", "moving")
    nodes = {node["name"]: [node[key] for key in keys] for node in page.page["world"]["nodes"]}
    network = page.page["network"]
    flows = [flow["id"] for flow in network["flows"]]
    return page.bench.saved(), nodes, page.links(), network["radio"], flows


def any_edit(page, rng):
    names = [node["name"] for node in page.page["world"]["nodes"]]
    a, b = rng.choice(names), rng.choice(names)
    on, position = rng.random() < 0.5, [rng.uniform(-100, 500), rng.uniform(-100, 400)]
    command, details = rng.choice(
        [
            ("add_node", {"position": position}),
            ("remove_node", {"node": a}),
            ("move", {"node": a, "position": position}),
            ("power", {"node": a, "on": on}),
            ("wander", rng.choice([{"on": on}, {"node": a, "on": on}])),
            ("set_loss", {"between": [a, b], "loss": rng.choice([0, 0.3, 1])}),
            ("restore_link", {"between": [a, b]}),
            ("follow_distance", {"on": on}),
            ("start_flow", {"source": a, "destination": b}),
            ("stop_flow", {"flow": rng.randrange(2)}),
        ]
    )
    try:
        page.do(command, **details)
    except UserError:
        page.tick()


@pytest.mark.parametrize("seed", range(12))
def test_any_series_of_edits_is_undone_and_redone_step_by_step(page, seed):
    page.do("options", playing=False)
    rng, states = random.Random(seed), [everything(page)]
    for _ in range(40):
        any_edit(page, rng)
        if everything(page) != states[-1]:
            states.append(everything(page))
    assert len(states) > 10
    for state in states[-2::-1]:
        page.do("undo")
        assert everything(page) == state
    assert page.page["network"]["edits"]["undo"] is None
    for state in states[1:]:
        page.do("redo")
        assert everything(page) == state


def test_a_removed_node_comes_back_with_its_flow_in_both_lanes(page):
    page.do("restart", metrics=["hops", "etx"])
    page.do("options", speed=10, slow_motion=False)
    page.do("start_flow", source="S", destination="D")
    page.do("remove_node", node="D")
    page.run(2)
    before = [page.score(lane)["delivered"] for lane in (0, 1)]
    page.do("undo")
    page.until(lambda: all(page.score(n)["delivered"] > before[n] + 10 for n in (0, 1)))


def test_a_drag_is_one_edit(page):
    before = everything(page)
    for x in (200, 400, 900):
        page.do("move", node="A", position=[x, 0], gesture="drag")
    page.do("undo")
    assert everything(page) == before
    page.do("redo")
    assert everything(page)[1]["A"][0] == 900


def test_nodes_that_were_set_moving_come_back(page):
    before = everything(page)
    page.do("wander", on=True)
    page.run(2)
    page.do("undo")
    assert everything(page) == before


def test_what_the_scenario_did_meanwhile_is_not_undone(page):
    page.open(DIAMOND + b'events = [{ at = 22, node = "B", action = "stop" }]')
    page.do("set_loss", between=["S", "A"], loss=0.5)
    page.run(3)
    page.do("undo")
    assert (page.links()["A-S"]["etx"], page.links()["B-S"]["etx"]) == (1, None)


def test_a_new_edit_ends_the_chance_to_redo(page):
    page.do("power", node="A", on=False)
    page.do("undo")
    page.do("power", node="B", on=False)
    with pytest.raises(UserError, match="nothing to redo"):
        page.do("redo")


def test_an_examples_preparation_cannot_be_undone(page):
    page.do("example", key="break")
    with pytest.raises(UserError, match="nothing to undo"):
        page.do("undo")


def test_a_description_is_saved_only_with_the_network_that_it_describes(page):
    def descriptions():
        saved = scenario_from_text(page.bench.saved()[1], "saved.toml")
        return {saved.description, page.page["network"]["description"]}

    page.do("built_in", name="paper-fig1")
    page.do("set_loss", between=["A", "C"], loss=0)
    assert descriptions() == {"paper-fig1, as changed in the workbench"}
    page.do("undo")
    assert descriptions() == {load_scenario("paper-fig1").description}
    page.do("redo")
    page.do("restart")
    assert descriptions() == {"paper-fig1, as changed in the workbench"}


@pytest.mark.parametrize("edit", [{"command": "remove_node"}, {"command": "wander", "on": False}])
def test_a_node_returns_to_where_its_track_has_got_to(page, edit):
    page.open(DIAMOND.replace(b"[170, 0] }", b"[170, 0], track = [[100, 270, 0]] }"))
    before = page.bench.saved()
    with pytest.raises(UserError, match="A follows a track"):
        page.do("move", node="A", position=[0, 0])
    page.do(node="A", **edit)
    assert "track" not in page.bench.saved()[1]
    page.run(3)
    page.do("undo")
    page.run(1)
    assert everything(page)[1]["A"][0] == pytest.approx(170 + page.page["clock"]["now"], abs=0.3)
    assert page.bench.saved() == before


@pytest.mark.parametrize(
    ("command", "details"),
    [("example", {"key": "break"}), ("restart", {"metrics": ["hops"]}), ("restart", {})],
)
def test_changed_work_can_be_had_back_with_its_history(command, details):
    page = Driver()
    page.open(DIAMOND)
    page.do("remove_node", node="A")
    mine = page.bench.saved()
    page.do(command, **details)
    other = page.bench.saved()
    page.do("undo")
    assert (page.bench.saved(), page.page["network"]["edits"]["undo"]) == (mine, "removing a node")
    page.do("redo")
    assert page.bench.saved() == other


def test_choosing_the_metric_in_use_changes_nothing():
    page = Driver()
    page.do("options")
    run = page.page["run"]
    page.do("restart", metrics=["hops"])
    assert page.page["run"] == run


@pytest.mark.parametrize("loss", [0.4, None])
def test_a_link_that_is_connected_again_is_as_it_was(loss):
    page = Driver()
    page.open(DIAMOND)
    if loss:
        page.do("set_loss", between=["S", "A"], loss=loss)
    before = page.links()["A-S"]
    page.do("cut_link", between=["S", "A"])
    assert page.links()["A-S"]["etx"] is None
    page.do("connect_link", between=["A", "S"])
    assert page.links()["A-S"] == before


def test_removing_nodes_does_not_raise_the_overhead_of_the_past():
    page = Driver()
    page.do("generate", layout="grid", nodes=9)
    page.do("options", speed=20)
    page.run(60)
    before = page.score()["control_bytes_per_s"]
    for each in page.page["world"]["nodes"][4:]:
        page.do("remove_node", node=each["name"])
    assert page.score()["control_bytes_per_s"] == pytest.approx(before, rel=0.1)
