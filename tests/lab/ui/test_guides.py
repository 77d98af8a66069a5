"""Each guided example does what its text says."""

import pytest

from etxd.errors import UserError
from tests.lab.ui.driver import Driver


@pytest.fixture
def page():
    return Driver()


def finish_step(page):
    page.updates.clear()
    page.do("next")
    page.until(lambda: page.page["clock"]["resting"])


def kinds(page):
    return {flight["kind"] for flight in page.all("flights")}


def test_a_first_discovery_floods_once_and_the_second_packet_goes_straight(page):
    page.do("example", key="discovery")
    finish_step(page)
    assert page.paths() in (["D-A-E-G"], ["D-C-E-G"])
    assert "G replies to D by way of E: it is the destination" in page.sentences()
    assert kinds(page) == {"request", "reply", "data"}
    finish_step(page)
    assert "reply" not in kinds(page)
    assert page.score()["delivered"] == 2


@pytest.mark.parametrize("seed", range(1, 7))
def test_relays_reply_and_the_destination_never_hears_the_request(page, seed):
    page.do("example", key="intermediate")
    page.do("restart", seed=seed)
    page.until(lambda: page.page["clock"]["resting"])
    assert page.paths() == ["D-A-E-G"]
    finish_step(page)
    assert {s[0] for s in page.sentences() if " replies to C" in s} == {"A", "D", "E"}
    assert not [f for f in page.all("flights") if f["kind"] == "request" and f["b"] == "G"]
    assert page.paths() == ["C-E-G"]
    for line in page.all("lines"):
        if line["node"] != "C" and "the reply from" in line["text"]:
            assert line["mark"] != "discarded"


def test_a_step_plays_and_must_end_before_the_next(page):
    page.do("example", key="discovery")
    page.do("options", playing=False)
    page.do("next")
    assert page.page["options"]["playing"] and page.page["guide"]["busy"]
    with pytest.raises(UserError, match="not over yet"):
        page.do("next")
    page.until(lambda: not page.page["guide"]["busy"])
    assert page.score()["delivered"] == 1


def test_the_route_follows_the_wanderers(page):
    page.do("example", key="moving")
    page.do("next")
    page.do("options", speed=20)
    paths = set()
    page.until(lambda: paths.update(filter(None, page.paths())) or len(paths) > 2)
    assert page.score()["delivered"] > 3 * page.score()["lost"]


def test_a_break_costs_packets_sends_an_error_and_is_repaired(page):
    page.do("example", key="break")
    page.run(1)
    assert page.paths() == ["D-A-E-G"]
    page.do("next")
    page.until(lambda: page.paths() == ["D-C-E-G"])
    errors = [(f["a"], f["b"]) for f in page.all("flights") if f["kind"] == "error"]
    assert ("A", "D") in errors
    assert page.score()["lost"] > 0


@pytest.mark.parametrize(("key", "best"), [("fig1", "S-A-B-C-D"), ("grid", "24-19-14-9-4-3-2-1-0")])
def test_etx_takes_the_clean_path_beside_hop_count(page, key, best):
    page.do("example", key=key)
    page.until(lambda: page.page["clock"]["resting"])
    page.do("next")
    page.do("next")
    page.run(30)
    page.until(lambda: page.paths(lane=1) == [best])
    assert page.page["network"]["metrics"] == ("hops", "etx")
    assert page.score(lane=1)["delay_ms"] < page.score(lane=0)["delay_ms"]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_counting_transmissions_delivers_more(page, seed):
    page.do("example", key="fig1")
    page.do("restart", seed=seed)
    page.do("next")
    page.do("next")
    page.do("options", speed=20)
    page.run(60)
    hops, etx = (page.score(lane)["delivered"] for lane in (0, 1))
    assert etx > 1.1 * hops


def test_a_reservation_moves_the_other_flow_aside_until_it_ends(page):
    page.do("example", key="reservation")
    page.do("options", speed=4)
    page.until(lambda: page.paths() == ["S-2-4-D"])
    page.do("next")
    page.until(lambda: page.paths() == ["S-1-3-D", "S-2-4-D"])
    page.do("stop_flow", flow=1)
    page.until(lambda: page.paths() == ["S-2-4-D"])


def names(page):
    return {node["name"] for node in page.page["world"]["nodes"]}


def test_an_untouched_example_starts_over_with_any_seed(page):
    page.do("example", key="fig1")
    page.do("next")
    page.do("restart", seed=7)
    assert page.page["guide"]["button"] == "Start a flow from S to D"
    assert (page.page["network"]["seed"], page.page["network"]["flows"]) == (7, [])


def test_a_restart_keeps_the_changes_to_an_example(page):
    page.do("example", key="fig1")
    page.do("add_node", position=[10.04, 20.06])
    page.do("restart")
    assert names(page) == set("SABCDE")
    assert "position = [10, 20.1]" in page.bench.saved()[1]


def test_a_removed_node_leaves_no_guide_or_selection_that_names_it(page):
    page.do("options", node="G")
    page.do("remove_node", node="G")
    assert (page.page["guide"], page.page["options"]["node"]) == (None, None)


def test_each_metric_shows_its_own_wait_after_a_start(page):
    page.do("example", key="fig1")
    page.do("add_node", position=[0, 0])
    hops_s, etx_s = page.page["world"]["nodes"][-1]["ready_in_s"]
    assert etx_s < hops_s == 15
