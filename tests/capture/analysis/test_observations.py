"""What is no fault, beside the trouble that most resembles it."""

import pytest

from etxd.protocol.wire.messages import RouteError, RouteReply
from tests.capture.line import Line, datagram, faults, search
from tests.capture.story import address, dotted, inspect, kinds


def observed(result):
    return sorted(each["kind"] for each in result["observations"])


@pytest.mark.parametrize(("lost_in_ten", "is_trouble"), [(0, False), (1, False), (3, True)])
def test_a_flapping_route_is_trouble_only_if_it_costs_packets(tmp_path, lost_in_ten, is_trouble):
    line = Line(tmp_path)
    for number in range(4):
        error = RouteError(unreachable=((address(4), 2 * number + 1),))
        reply = RouteReply(
            originator=address(2),
            destination=address(4),
            destination_sequence=2 * number + 2,
            hop_count=1,
            lifetime_ms=5000,
            etx=10_000,
        )
        line.message(5 + 6 * number, 2, 1, error, [1])
        line.message(5.2 + 6 * number, 3, 2, reply, [2])
    for number in range(50):
        # The losses are spread, so that no one link or node has too many.
        is_lost = number % 10 < lost_in_ten
        path = [1, 2, 3, 4][: 2 + number % 10 if is_lost else 4]
        line.send(3 + number / 2, path, datagram(), last_arrives=not is_lost)
    result = line.summary()
    flapping = ["flapping-route"]
    assert (kinds(result), observed(result)) == ((flapping, []) if is_trouble else ([], flapping))


def lose_half(line, links, per_second):
    for number in range(12 * per_second):
        for link in links:
            time_s = 5 + number / per_second
            line.send(time_s, link, datagram(), dotted(*link), last_arrives=number % 2 == 0)


@pytest.mark.parametrize(
    ("links", "per_second"),
    [([(1, 2)], 100), ([(1, 2), (3, 2)], 50), ([(1, 2), (3, 4)], 5), ([(1, 2), (5, 6)], 90)],
    ids=["one link", "one node's links", "little traffic", "far apart"],
)
def test_lossy_links_that_a_full_channel_does_not_explain(tmp_path, links, per_second):
    line = Line(tmp_path, nodes=6, seconds=20)
    lose_half(line, links, per_second)
    result = line.summary()
    assert sorted(faults(result)) == [("lossy-link", *link) for link in links]
    assert result["observations"] == []


@pytest.mark.parametrize(
    ("hidden_per_second", "short_are_lost", "heard", "is_trouble"),
    [(100, False, 6, False), (10, False, 6, True), (100, True, 6, True), (100, False, 3, True)],
    ids=["collisions", "a quiet neighbour", "whatever their size", "a poor link"],
)
def test_a_busy_hidden_node_explains_the_loss_of_long_packets(
    tmp_path, hidden_per_second, short_are_lost, heard, is_trouble
):
    line = Line(tmp_path, seconds=20, heard=lambda *ends: heard if set(ends) == {1, 2} else 10)
    for number in range(12 * hidden_per_second):
        line.send(5 + number / hidden_per_second, [3, 4], datagram())
    for number in range(48):
        for size in (100, 1400):
            is_lost = number % 5 < 2 and (size > 100 or short_are_lost)
            line.send(5 + number / 4, [1, 2], datagram(size), dotted(1, 2), not is_lost)
    result = line.summary()
    assert faults(result) == [("lossy-link", 1, 2)] * is_trouble
    assert observed(result) == ([] if is_trouble else ["full-channel", "lossy-link"])


def with_poor_link(tmp_path, heard, way_round):
    """1 - 2 is the poor link. 3 is a neighbour of 2, and with a way round of 1 too."""
    pairs = [(1, 2), (2, 3), (3, 4), *[(1, 3)] * way_round]
    return Line(
        tmp_path, pairs=pairs, heard=lambda *ends: heard(*ends) if {*ends} == {1, 2} else 10
    )


@pytest.mark.parametrize(
    ("heard", "way_round", "per_second", "lost_nearby", "is_trouble"),
    [
        (3, True, 100, 0.02, False),
        (4, False, 100, 0.02, False),
        (3, False, 100, 0.02, True),
        (8, True, 100, 0.02, True),
        (3, True, 20, 0.02, True),
        (3, True, 100, 0, True),
    ],
    ids=["strained", "fair", "the only way", "probes pass", "little traffic", "it alone loses"],
)
def test_a_poor_link_among_others_that_a_load_strains(
    tmp_path, heard, way_round, per_second, lost_nearby, is_trouble
):
    line = with_poor_link(tmp_path, lambda *_: heard, way_round)
    for number in range(12 * per_second):
        is_lost = number % 50 < 50 * lost_nearby
        line.send(5 + number / per_second, [3, 4], datagram(), last_arrives=not is_lost)
    for number in range(48):
        line.send(5 + number / 4, [1, 2], datagram(), dotted(1, 2), number % 2 == 0)
    result = line.summary()
    assert faults(result) == [("lossy-link", 1, 2)] * is_trouble
    (loss,) = [f for f in result["trouble"] + result["observations"] if f["kind"] == "lossy-link"]
    assert (loss["at"], loss["packets_lost"]) == ([dotted(1, 2)], 24)
    if not is_trouble:
        assert result["verdict"]["text"][1].startswith("The channel around 10.0.0.1, 10.0.0.2")
        assert result["verdict"]["text"][2].startswith("The worst place is ")


@pytest.mark.parametrize(
    ("heard", "way_round", "is_trouble"), [(5, True, False), (9, True, True), (5, False, True)]
)
def test_a_weak_spare_link_may_work_one_way(tmp_path, heard, way_round, is_trouble):
    result = with_poor_link(tmp_path, lambda node, _: heard * (node == 1), way_round).summary()
    one_way = ["one-way-link"]
    assert (kinds(result), observed(result)) == ((one_way, []) if is_trouble else ([], one_way))


@pytest.fixture
def crowded(tmp_path):
    line = Line(tmp_path, nodes=6, seconds=20)
    lose_half(line, [(1, 2), (3, 4)], 50)
    return line


def test_a_full_channel_is_said_in_the_verdict_and_blamed_on_no_link(crowded, tmp_path):
    result = crowded.summary()
    assert (kinds(result), observed(result)) == ([], ["full-channel", "lossy-link", "lossy-link"])
    channel = result["observations"][0]
    assert (channel["nodes"][:4], channel["packets_lost"]) == (dotted(1, 2, 3, 4), 600)
    assert result["verdict"]["text"][1] == channel["text"]
    text = inspect("--summary", "--report", tmp_path / "page.html", *crowded.write())[1]
    for shown in (text, (tmp_path / "page.html").read_text()):
        assert "full-channel" in shown.partition("Also seen")[2]


def test_a_full_channel_hides_no_firewall(crowded):
    for number in range(24):
        crowded.send(5 + number / 2, [2, 3], datagram())
    result = crowded.summary()
    assert faults(result) == [("not-forwarding", 3)]
    assert "is probably full" in result["verdict"]["text"][-1]


@pytest.mark.parametrize(("target", "is_trouble"), [(4, False), (6, True), (9, True)])
def test_a_full_channel_explains_a_failed_search_only_for_a_node_that_gets_data(
    crowded, target, is_trouble
):
    for number in range(1, 6):
        crowded.message(6 + number, 2, None, search(2, target, number), [1, 3])
    result = crowded.summary()
    assert kinds(result) == ["unanswered-discovery"] * is_trouble
    assert ("unanswered-discovery" in observed(result)) != is_trouble
