"""Why a path won over the next best."""

import itertools
import random
import re

import pytest

from etxlab.ui.rivals import Candidate, Comparison, next_best
from tests.lab.ui.driver import DIAMOND, Driver


def all_paths(costs, path, end):
    if path[-1] == end:
        yield path
        return
    for name in costs[path[-1]].keys() - set(path):
        yield from all_paths(costs, (*path, name), end)


@pytest.mark.parametrize("seed", range(10))
def test_the_rival_is_the_cheapest_of_all_other_paths(seed):
    rng, costs = random.Random(seed), {name: {} for name in "SABCED"}
    for a, b in itertools.permutations(costs, 2):
        if rng.random() < 0.5 or a + b in "SAD":
            costs[a][b] = rng.uniform(1, 5)
    paths = sorted(
        all_paths(costs, ("S",), "D"),
        key=lambda path: sum(costs[a][b] for a, b in itertools.pairwise(path)),
    )
    for path in paths:
        assert next_best(path, costs.get) == next((p for p in paths if p != path), ())


def candidate(nodes, *link_costs, true_etx=2):
    return Candidate(tuple(nodes), link_costs, true_etx)


@pytest.mark.parametrize(
    ("metric", "rival", "reason"),
    [
        ("etx", None, "There is no other path."),
        ("etx", candidate("SD", 5), "ETX 2.0 against ETX 5.0, where the link S–D alone has"),
        ("etx", candidate("SBCD", 1, 1, 1), "ETX 2.0 against ETX 3.0, with fewer hops"),
        ("etx", candidate("SBD", 1, 1.04), "It is level with S → B → D"),
        (
            "etx",
            candidate("SD", 1.5),
            "It is not the cheapest by those costs: ETX 2.0 against ETX 1.5 along S → D",
        ),
        ("ett", candidate("SD", 5), "ETT 2.0 ms against ETT 5.0 ms"),
        ("hops", candidate("SD", 1), "2 hops against 1 hop along"),
    ],
)
def test_the_reason_fits_the_costs(metric, rival, reason):
    assert reason in Comparison(metric, candidate("SAD", 1, 1), rival).reason()


def test_hop_counts_blind_spot_is_pointed_out():
    chosen, rival = candidate("SD", 1, true_etx=4), candidate("SAD", 1, 1)
    assert Comparison("hops", chosen, rival).reason().endswith("true ETX is 4.0, against 2.0.")


def test_a_longer_path_that_loses_less_is_not_called_worse():
    chosen, rival = candidate("SAD", 1, 1), candidate("SD", 1, true_etx=4)
    assert "but loses less: true ETX 2.0 against 4.0" in Comparison("hops", chosen, rival).reason()


@pytest.mark.parametrize("metric", ["hops", "etx"])
def test_a_cut_is_named_at_once_and_after_the_route_has_moved(metric):
    page = Driver()
    page.open(DIAMOND)
    page.do("restart", metrics=[metric])
    page.do("start_flow", source="S", destination="D")
    page.do("options", slow_motion=False, speed=10, why=0)
    page.until(lambda: page.paths() in (["S-A-D"], ["S-B-D"]))
    page.do("options", playing=False)
    relay, spare = "AB" if page.paths() == ["S-A-D"] else "BA"
    page.do("cut_link", between=[relay, "D"])
    cut = f"the link {relay}–D is cut"
    assert cut in page.page["lanes"][0]["why"]["reason"]
    page.do("options", playing=True)
    page.until(lambda: page.paths() == [f"S-{spare}-D"])
    why = page.page["lanes"][0]["why"]
    assert cut in why["reason"] and len(why["candidates"]) == 1


def test_fig_1_is_narrated_and_explained_on_request():
    page = Driver()
    page.do("built_in", name="paper-fig1")
    page.do("options", speed=10, slow_motion=False, why=0)
    told = re.compile(r"S sends along S → A → B → C → D\. It beats the next best, S → A → C → D:")
    page.until(lambda: any(map(told.match, page.sentences())))
    page.until(lambda: page.paths() == ["S-A-B-C-D"])
    why = page.page["lanes"][0]["why"]
    assert why["reason"].startswith("S sends along S → A → B → C → D.")
    assert "the link A–C alone" in why["reason"]
    assert [each["true_etx"] for each in why["candidates"]] == [4, 6]
    page.do("options", node="A")
    assert page.page["lanes"][0]["why"] is None


def test_only_a_reservation_that_was_granted_is_given_as_the_reason():
    page = Driver()
    page.do("built_in", name="paper-slca")
    page.do("options", slow_motion=False)
    for flow in page.page["network"]["flows"]:
        page.do("stop_flow", flow=flow["id"])
    reasons = []
    for rate in ("200kbit", "9mbit"):  # no link carries the second
        page.do("start_flow", source="S", destination="D", rate=rate, reserve=True)
        page.do("options", why=page.page["network"]["flows"][-1]["id"])
        page.run(4)
        reasons.append(page.page["lanes"][0]["why"]["reason"])
    assert ["is reserved" in reason for reason in reasons] == [True, False]


@pytest.mark.parametrize("seed", range(8))
def test_a_new_path_is_explained_while_frames_still_wait_for_the_old_one(seed):
    page = Driver()
    page.open(DIAMOND)
    page.do("restart", seed=seed)
    page.do("options", slow_motion=False)
    page.do("start_flow", source="S", destination="D", rate="200kbit")
    page.run(1)
    relay, spare = "AB" if page.paths() == ["S-A-D"] else "BA"
    page.updates.clear()
    page.do("move", node=relay, position=[-900, 0])
    page.until(lambda: any(f"S sends along S → {spare} → D" in s for s in page.sentences()))
