"""What is no fault, beside the trouble that most resembles it."""

import pytest

from etxd.protocol.wire.messages import Probe, RouteError, RouteReply
from tests.capture.line import Line, datagram, faults, search
from tests.capture.story import address, dotted, inspect, kinds

FULL = "The channel around 10.0.0.1, 10.0.0.2"
IN_DOUBT = "Either the channel is full or the link 10.0.0.1 - 10.0.0.2 is bad"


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
    ("hidden_per_second", "heard", "lost_sizes", "is_trouble"),
    [
        (100, 5, {1400}, False),
        (10, 5, {1400}, True),
        (100, 5, {100, 1400}, True),
        (100, 9, {1400}, True),
    ],
    ids=["collisions", "a quiet neighbour", "whatever their size", "probes pass"],
)
def test_a_busy_neighbour_explains_no_more_loss_than_the_probes_show(
    tmp_path, hidden_per_second, heard, lost_sizes, is_trouble
):
    line = Line(tmp_path, seconds=20, heard=lambda *ends: heard if set(ends) == {1, 2} else 10)
    for number in range(12 * hidden_per_second):
        line.send(5 + number / hidden_per_second, [3, 4], datagram())
    for number in range(48):
        for size in (100, 1400):
            is_lost = number % 5 < 3 and size in lost_sizes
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
    ("heard", "way_round", "per_second", "lost_nearby", "said"),
    [
        ((3, 3), True, 100, 0.02, FULL),
        ((3, 3), True, 100, 0, IN_DOUBT),
        ((2, 8), False, 100, 0, IN_DOUBT),
        ((3, 3), False, 100, 0.02, None),
        ((8, 8), True, 100, 0.02, None),
        ((8, 2), True, 100, 0.02, None),
        ((3, 3), True, 20, 0.02, None),
    ],
    ids=[
        "strained",
        "it alone loses",
        "the only way, poor at one end",
        "the only way, poor at both",
        "probes pass",
        "probes pass the way that loses",
        "little traffic",
    ],
)
def test_a_poor_link_under_load(tmp_path, heard, way_round, per_second, lost_nearby, said):
    line = with_poor_link(tmp_path, lambda node, _: heard[node == 1], way_round)
    for number in range(12 * per_second):
        is_lost = number % 50 < 50 * lost_nearby
        line.send(5 + number / per_second, [3, 4], datagram(), last_arrives=not is_lost)
    for number in range(48):
        line.send(5 + number / 4, [1, 2], datagram(1400), dotted(1, 2), number % 2 == 0)
    result = line.summary()
    assert faults(result) == ([] if said else [("lossy-link", 1, 2)])
    (loss,) = [f for f in result["trouble"] + result["observations"] if f["kind"] == "lossy-link"]
    assert (loss["at"], loss["packets_lost"]) == ([dotted(1, 2)], 24)
    if said:
        assert result["verdict"]["text"][1].startswith(said)
        assert result["verdict"]["text"][2].startswith("The worst place is ")


@pytest.mark.parametrize(
    ("heard", "way_round", "is_trouble"), [(5, True, False), (9, True, True), (5, False, True)]
)
def test_a_weak_spare_link_may_work_one_way(tmp_path, heard, way_round, is_trouble):
    result = with_poor_link(tmp_path, lambda node, _: heard * (node == 1), way_round).summary()
    one_way = ["one-way-link"]
    assert (kinds(result), observed(result)) == ((one_way, []) if is_trouble else ([], one_way))


@pytest.mark.parametrize(("heard_before", "is_trouble"), [(2, False), (9, True)])
def test_a_spare_link_that_was_barely_heard_may_go_unheard(tmp_path, heard_before, is_trouble):
    line = Line(tmp_path, seconds=0)
    for second in range(40):
        counts = {(2, 1): heard_before * (second < 28)}
        for node in (1, 2, 3):
            others = [n for n in (1, 2, 3) if n != node]
            listed = tuple((address(n), counts.get((node, n), 10)) for n in others)
            probe = Probe(
                probe_id=second, originator=address(node), originator_sequence=0, neighbours=listed
            )
            hearers = [n for n in others if second % 10 < counts.get((n, node), 10)]
            line.message(second + node / 50, node, None, probe, hearers)
    assert kinds(line.summary([1, 2, 3])) == ["one-way-link"] * is_trouble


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


@pytest.mark.parametrize(("target", "is_trouble"), [(4, False), (6, False), (9, True)])
def test_a_full_channel_explains_a_failed_search_only_for_a_node_of_the_mesh(
    crowded, target, is_trouble
):
    for number in range(1, 6):
        crowded.message(6 + number, 2, None, search(2, target, number), [1, 3])
    result = crowded.summary()
    assert kinds(result) == ["unanswered-discovery"] * is_trouble
    assert ("unanswered-discovery" in observed(result)) != is_trouble


@pytest.mark.parametrize("is_crowded", [True, False])
def test_a_full_queue_may_let_requests_out_in_a_burst(crowded, tmp_path, is_crowded):
    line = crowded if is_crowded else Line(tmp_path, nodes=6, seconds=20)
    for number in range(1, 13):
        line.message(10 + number / 100, 2, None, search(2, 20 + number, number), [1, 3])
    result = line.summary()
    assert kinds(result) == ["request-storm"] * (not is_crowded)
    assert ("request-storm" in observed(result)) == is_crowded


@pytest.mark.parametrize(("heard", "is_trouble"), [((2, 8), False), ((3, 3), True)])
def test_a_search_that_a_poor_link_stops_is_judged_as_the_link_is(tmp_path, heard, is_trouble):
    line = with_poor_link(tmp_path, lambda node, _: heard[node == 1], way_round=False)
    for number in range(1200):
        line.send(5 + number / 100, [3, 4], datagram())
    for number in range(48):
        line.send(5 + number / 4, [1, 2], datagram(1400), dotted(1, 2), number % 2 == 0)
    for number in range(1, 6):
        line.message(6 + number, 1, None, search(1, 4, number), [])
    result, both = line.summary(), ["lossy-link", "unanswered-discovery"]
    assert kinds(result) == both * is_trouble
    assert observed(result) == ["full-channel", *both] * (not is_trouble)
