import json
from collections import Counter
from pathlib import Path

import pytest

from etxd.capture.analysis.links import table as links
from etxd.capture.analysis.routing import outcomes
from etxd.protocol.wire.extensions import Ett, Renewal
from etxd.protocol.wire.messages import Check
from etxlab.media import sim
from etxlab.options import RunOptions
from etxlab.scenarios.load import load_scenario
from tests.capture.frames import DATA
from tests.capture.story import dotted, inspect, kinds, listed, summary

NS3_TESTS = Path(__file__).parents[3].parent / "shared/data/ns3-captures"
AT_A, AT_C = DATA / "paper-fig1-nodeA-rawip.pcap", DATA / "paper-fig1-nodeC-radiotap.pcap"
STOCK = DATA / "stock-fig1-nodeC-radiotap.pcap"
S, A, B, C, D = (f"10.1.1.{n}" for n in range(1, 6))
CLEAN = (10, 10)


@pytest.mark.parametrize("folder", [DATA, NS3_TESTS], ids=["ours", "ns-3's regression tests"])
def test_message_counts_agree_with_an_independent_count(folder):
    if not folder.exists():
        pytest.skip("ns-3's own captures are not distributed with etxd")
    files = json.loads((folder / "counts.json").read_text())["files"]
    assert files
    for name, expected in files.items():
        messages = listed(folder / name)
        assert Counter(message["type"] for message in messages) == expected["by_type"]
        assert sum(m.get("hello", False) for m in messages) == expected["hellos_among_rrep"]
        assert sum(m["retry"] for m in messages) == expected["with_80211_retry_bit"]
        dialects = {m["dialect"] for m in messages if m["type"] == "RREP"}
        assert dialects == {"paper" if name.startswith("paper") else "rfc"}
        assert summary(folder / name)["files"][0]["frames"] == expected["frames"]


def test_the_defects_of_the_papers_code_are_found_with_their_frames():
    found = {
        (t["kind"], *t["frames"]) for t in summary(DATA / "paper-live-ethernet.pcap")["trouble"]
    }
    assert found >= {
        ("etx-overflow", "38", "39"),
        ("ignored-request", "40", "42", "41"),
        ("sequence-decrease", "48", "50"),
        ("mixed-dialects", "51", "52", "53", "54"),
    }


@pytest.mark.parametrize("captures", [[AT_A], [AT_C], [AT_A, AT_C]], ids=["A", "C", "both"])
def test_the_papers_figure_1(captures):
    result = summary(*captures)
    first, second = result["discoveries"]
    assert first["route"]["hops"] == 4
    assert first["route"]["etx"] == 4.0
    assert first["route"]["path"] == [S, A, B, C if AT_C in captures else None, D]
    assert (second["tries"], second["route"]) == (3, None)
    assert [(b["destination"], b["outcome"]) for b in result["breaks"]] == [(D, "not_repaired")]
    echo = ["echoed-request"] * (AT_A in captures)
    assert kinds(result) == [*echo, "expired-reply", "unanswered-discovery"]


def test_the_lossy_shortcut_is_given_as_the_reason():
    why = summary(AT_C)["discoveries"][0]["why"]
    assert f"The shortest path, {S} > {A} > {C} > {D}, costs" in why
    assert f"on the link {A} - {C}" in why


def test_a_relays_later_shortcut_is_the_route_that_the_data_takes():
    result = summary(STOCK)
    assert result["discoveries"][0]["route"]["path"] == [S, A, C, D]
    hops = {(hop["from"], hop["to"]): hop["packets"] for hop in result["traffic"][0]["hops"]}
    assert hops[A, C] > 5 * hops[A, B]


def test_retries_and_duplicates_are_not_counted_twice():
    once, twice = summary(STOCK), summary(STOCK, STOCK)
    assert (once["messages"], once["retries"]) == (128, 2)
    for part in ("messages", "overhead", "links"):
        assert twice[part] == once[part]
    for ours, theirs in zip(once["traffic"], twice["traffic"], strict=True):
        assert ours["packets"] == theirs["packets"]
        assert [hop["packets"] for hop in ours["hops"]] == [h["packets"] for h in theirs["hops"]]


def test_a_links_delivery_each_way_and_its_history(story):
    story.probes(range(20), {(1, 2): (8, 5)})
    story.probes(range(20, 25), {(1, 2): (0, 0)})
    (link,) = story.summary()["links"]
    assert (link["between"], link["delivery"], link["etx"]) == (dotted(1, 2), [0, 0], None)
    assert link["history"] == [
        [0.0, None, 0.5, None],
        [0.01, 0.8, 0.5, 2.5],
        [20.0, 0.8, 0.0, None],
        [20.01, 0.0, 0.0, None],
    ]
    (link,) = story.summary("--until", 19)["links"]
    assert (link["delivery"], link["etx"]) == ([0.8, 0.5], 2.5)


def test_a_links_mean_leaves_out_its_start_and_its_death(story):
    for second, count in enumerate([*range(1, 10), *[10] * 30, *range(9, -1, -1)]):
        story.probes([second], {(1, 2): (count, count)})
    assert story.summary()["links"][0]["delivery"] == [1.0, 1.0]


@pytest.mark.parametrize(
    ("later_number", "later_cost", "relay", "reason"),
    [
        (1, 1, 3, "Its ETX beats 3.00 of 10.0.0.1 > 10.0.0.2 > 10.0.0.9"),
        (1, 4, 2, "Its ETX beats 5.00 of 10.0.0.1 > 10.0.0.3 > 10.0.0.9"),
        (2, 4, 3, "Its sequence number, 2, is newer than 1"),
        (1, 2, 2, "It was offered first"),
    ],
)
def test_which_reply_wins_and_why(story, later_number, later_cost, relay, reason):
    story.probes([0], {(1, 2): CLEAN, (1, 3): CLEAN})
    story.request(1, 1, 1, 9, 1)
    story.reply(1.05, [1, 2, 9], 1, [1, 2])
    story.reply(1.10, [1, 3, 9], later_number, [1, later_cost])
    (discovery,) = story.summary()["discoveries"]
    assert discovery["route"]["path"] == dotted(1, relay, 9)
    assert (discovery["requests"], discovery["replies"], discovery["duration"]) == (1, 4, 0.051)
    assert reason in discovery["why"]


def test_under_ett_a_faster_route_beats_one_of_lower_etx(story):
    story.request(1, 1, 1, 9, 1, extensions=(Ett(0),))
    for relay, etx, ett_ms in ((2, 1, 8), (3, 2, 2)):
        story.request(1.01, relay, 1, 9, 1, hops=1, extensions=(Ett(10_000),))
        costs = [(Ett(0),), (Ett(ett_ms * 10_000),)]
        story.reply(1.1 + relay / 100, [1, relay, 9], 1, [1, etx], costs.__getitem__)
    (discovery,) = story.summary()["discoveries"]
    assert (discovery["route"]["path"], discovery["route"]["ett_ms"]) == (dotted(1, 3, 9), 3.0)
    assert "Its ETT beats 9.00 ms" in discovery["why"]


def test_a_cheaper_path_that_lost_is_pointed_out(story):
    story.probes([0], {(1, 2): CLEAN, (2, 9): CLEAN, (1, 9): (5, 5)})
    story.request(1, 1, 1, 9, 1)
    story.reply(1.1, [1, 9])
    why = story.summary()["discoveries"][0]["why"]
    assert "10.0.0.1 > 10.0.0.2 > 10.0.0.9 was cheaper, at 2.00" in why


def test_a_break_lasts_from_the_first_error_to_the_reply_reaching_the_source(story):
    story.error(0, 3, 9)
    story.error(0.01, 2, 9)
    story.request(0.1, 1, 1, 9, 1)
    story.reply(0.4, [1, 2, 4, 9], 2)
    story.error(0.5, 3, 9)  # a straggler
    story.error(5, 2, 9, 2, no_delete=True)  # the route has only got worse
    (each,) = story.summary()["breaks"]
    assert (each["reporter"], each["frame"]) == ("10.0.0.3", "1")
    assert (each["repair_duration"], each["repair_frame"]) == (0.402, "6")


def test_a_local_repair_is_a_break_though_no_error_is_sent(story):
    story.send(0.0, 2, 3, Check(check_id=1))
    story.send(0.0, 3, 2, Check(check_id=1, reply=True))
    story.send(1.0, 2, 3, Check(check_id=2))
    story.send(1.2, 2, 3, Check(check_id=3, unanswered=True))
    story.request(1.2, 2, 2, 9, 1)
    story.reply(1.3, [2, 9])
    story.send(3.0, 2, 3, Check(check_id=4, unanswered=True))
    story.request(3.1, 2, 2, 9, 2)
    (each,) = story.summary()["breaks"]
    assert (each["silent_neighbor"], each["time"], each["repair_duration"]) == ("10.0.0.3", 1, 0.3)


def test_the_node_filter_narrows_the_results_but_not_the_evidence(story):
    story.probes(range(8), {(1, 2): (10, 0), (1, 3): CLEAN, (3, 4): CLEAN})
    assert kinds(story.summary("--node", "10.0.0.2")) == ["one-way-link"]
    result = story.summary("--node", "10.0.0.4")
    assert (kinds(result), [link["between"] for link in result["links"]]) == ([], [dotted(3, 4)])
    assert result["overhead"] == [{"node": "10.0.0.4", "type": "LPP", "messages": 8, "bytes": 352}]


def test_a_long_capture_keeps_its_news_and_says_what_it_dropped(story, monkeypatch):
    monkeypatch.setattr(outcomes, "MAX_KEPT", 10)
    for number in range(50):
        story.probes([number], {(1, 2): (5 + number % 5, 10)})
        story.request(number, 1, 1, 2, number, extensions=(Renewal(on_path=False),))
        story.reply(number + 0.1, [1, 2], number)
    story.request(60, 1, 1, 7, 99)
    result = story.summary("--since", 0)
    assert result["discoveries"][-1]["destination"] == "10.0.0.7"
    assert any("45 later discoveries are left out" in text for text in result["limits"])


def test_a_full_table_thins_the_history_and_changes_no_mean_or_finding(story, monkeypatch):
    for second in range(400):
        story.probes([second], {(1, 2): (5 + second % 5, 10)})
        if second > 150:  # a neighbour that comes late, goes down, and ends up deaf
            back = 0 if 200 < second < 204 or second > 330 else 7 + second % 2
            story.probe(second + 0.5, 3, {4: back, 5: 10 * (second > 170)})
            story.probe(second + 0.6, 4, {3: 9})
    whole = story.summary()
    monkeypatch.setattr(links, "MAX_HISTORY_BYTES", 4000)
    thinned = story.summary()
    assert [finding["kind"] for finding in whole["trouble"]] == ["one-way-link"]
    (found,), (original,) = thinned["trouble"], whole["trouble"]
    assert found == original | {"time": pytest.approx(original["time"], abs=10)}
    for link, original in zip(thinned["links"], whole["links"], strict=True):
        assert link["delivery"] == original["delivery"]
        latest = [[row for row in each["history"] if row[0] > 370] for each in (link, original)]
        assert latest[0] == latest[1]
    few, every = (result["links"][0]["history"] for result in (thinned, whole))
    assert few[0] == every[0]
    assert len(few) < len(every) / 4


def test_a_count_lapses_when_its_end_is_no_longer_heard(story):
    for second in range(40):
        story.probe(second, 1, {2: 10})
        if not 5 < second < 30:
            story.probe(second + 0.5, 2, {1: 8})
    assert [row[:3] for row in story.summary()["links"][0]["history"]] == [
        [0, None, 1],
        [0.5, 0.8, 1],
        [16, None, 1],
        [30.5, 0.8, 1],
    ]


def simulate(name, folder, **options):
    scenario = load_scenario(str(name))
    result = sim.run(scenario, RunOptions(out=folder, **options))
    path = [str(scenario.addresses[node]) for node in result.flows[0].path]
    return summary(folder / "control.pcap"), path


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("paper-fig1", {}),
        ("paper-fig1", {"settings": {"behaviour": "paper"}}),
        ("paper-fig1", {"metric": "ett"}),
        ("paper-grid", {}),
        ("grid-4x4", {"metric": "hops"}),
    ],
)
def test_a_healthy_mesh_raises_nothing_and_its_route_is_the_real_one(tmp_path, name, options):
    result, path = simulate(name, tmp_path, **options)
    assert result["trouble"] == []
    assert [d["route"]["path"] for d in result["discoveries"] if d["route"]][-1] == path


def test_a_mesh_that_falls_apart(tmp_path):
    (tmp_path / "mesh.toml").write_text("""
        duration = 70
        links = [
          { between = ["1", "2"] }, { between = ["2", "3"] }, { between = ["3", "4"] },
          { between = ["2", "5"] }, { between = ["5", "6"] }, { between = ["6", "4"] },
          { between = ["1", "7"], loss = [0, 1] },
        ]
        flows = [{ source = "1", destination = "4", start = 10, rate = "20kbit" }]
        events = [
          { at = 20, between = ["3", "4"], loss = 1 },
          { at = 30, node = "7", action = "restart", keep_state = false },
          { at = 45, between = ["2", "5"], loss = 1 },
        ]
    """)
    result, _ = simulate(tmp_path / "mesh.toml", tmp_path)
    assert set(kinds(result)) == {"dead-link", "one-way-link", "unanswered-discovery"}
    first, last = (
        b for b in result["breaks"] if b["destination"] == "10.0.0.4" and b["silent_neighbor"]
    )
    assert (first["reporter"], first["outcome"]) == ("10.0.0.3", "repaired")
    assert 19.5 < first["time"] < first["time"] + first["repair_duration"] < 23
    assert (last["reporter"], last["outcome"]) == ("10.0.0.2", "not_repaired")
    assert [restart["node"] for restart in result["restarts"]] == ["10.0.0.7"]
    text = inspect("--summary", tmp_path / "control.pcap")[1]
    assert "no answer from 10.0.0.4" in text
    assert "|" + "x" * 30 + "|" in text
