"""Each kind of trouble, beside the healthy behaviour that most resembles it."""

import pytest

from etxd.protocol.numbers import INFINITY
from etxd.protocol.wire.extensions import Ett, Renewal, Restarted, Target, Token
from etxd.protocol.wire.messages import Probe
from tests.capture.line import Line, datagram, faults
from tests.capture.story import ALL, Story, address, dotted, kinds, summary

RENEWAL = (Renewal(on_path=False),)


def test_a_one_way_link(story):
    story.probes(range(8), {(1, 2): (10, 0)})
    (finding,) = story.summary()["trouble"]
    assert (finding["kind"], finding["nodes"]) == ("one-way-link", dotted(2, 1))
    assert finding["frames"] == ["16", "15"]


def test_a_link_that_becomes_one_way(story):
    for second in range(30):
        story.probes([second], {(1, 2): (10, max(0, min(10, 20 - second)))})
    assert kinds(story.summary()) == ["one-way-link"]


def test_an_uneven_link_that_breaks_both_ways_is_not_one_way(story):
    story.probes(range(10), {(1, 2): (10, 2)})
    for gone in range(1, 15):
        story.probes([9 + gone], {(1, 2): (max(0, 10 - gone), max(0, 2 - gone))})
    assert kinds(story.summary()) == ["dead-link"]


def window(arrivals):
    """What a node reports each second, given which probes reach it (1) and which do not (0)."""
    history = [1] * 10 + [int(mark) for mark in arrivals]
    return [sum(history[end - 10 : end]) for end in range(10, len(history))]


FADING = "1" * 10 + "0001" * 4


@pytest.mark.parametrize(
    ("there", "back", "expected"),
    [
        ("1" * 10 + "0" * 40, "1" * 12 + "0" * 38, "dead-link"),
        ("1" * 10 + "0" * 40, "1" * 50, "one-way-link"),
        ("1" * 10 + "0" * 60, "1" * 45 + "0" * 25, "dead-link"),
        (FADING + "0" * 14, FADING + "0101" * 3 + "00", "lossy-link"),
        (FADING + "0" * 12 + "1000" * 3, FADING + "0" * 12 + "0010" * 3, "lossy-link"),
    ],
    ids=["cut", "deaf", "deaf, then cut", "poor, ends on a gap", "poor, with a gap both ways"],
)
def test_a_failing_link_gets_one_finding_by_its_whole_history(story, there, back, expected):
    for second, counts in enumerate(zip(window(there), window(back), strict=True)):
        story.probes([second], {(1, 2): counts})
    for number in range(1, 6):
        story.request(len(there) - 14 + 2 * number, 1, 1, 2, number)
    trouble = story.summary()["trouble"]
    (discovery,) = [finding for finding in trouble if finding["kind"] == "unanswered-discovery"]
    assert discovery["cause"] == expected
    # A poor link is trouble of its own only if it has carried data.
    of_link = [finding["kind"] for finding in trouble if finding is not discovery]
    assert of_link == [expected] * (expected != "lossy-link")


def test_a_link_that_comes_back_barely_alive_is_named(tmp_path):
    line = Line(tmp_path, seconds=0)
    there, back = window("1" * 8 + "0" * 21 + "10000100000"), window("1" * 9 + "0" * 25 + "100000")
    for second, counts in enumerate(zip(there, back, strict=True)):
        for node, count in zip((1, 2), counts, strict=True):
            heard = ((address(3 - node), count),)
            probe = Probe(
                probe_id=second, originator=address(node), originator_sequence=0, neighbours=heard
            )
            line.message(second + node / 50, node, None, probe, [3 - node] * (count > 0))
        line.send(second + 0.5, [1, 2], datagram(), dotted(1, 2))
    assert faults(line.summary([1, 2])) == [("lossy-link", 1, 2)]


def test_a_cut_is_named_though_its_two_sides_have_other_clocks(story):
    for second in range(30):
        story.probe(second, 1, {2: max(0, 5 - second)})
        story.probe(900 + second, 2, {1: max(0, 5 - second), 3: 10})
        story.probe(900.5 + second, 3, {2: 10})
    assert kinds(story.summary()) == ["dead-link"]


def test_a_leaf_that_was_never_captured_is_down_or_cut_off(story):
    for second in range(30):
        story.probes([second], {(1, 2): (10, 10)})
        story.probe(second + 0.5, 3, {2: 10, 4: max(0, 8 - second)})
    first = story.summary()["verdict"]["faults"][0]
    assert (first["kind"], first["at"]) == ("silent-node", [dotted(4)])
    assert "or its only known link, to 10.0.0.3, is dead" in first["text"]
    assert first["capture_at"] == "10.0.0.4"


def test_a_neighbour_that_is_out_of_earshot_is_not_deaf(story):
    for second in range(30):
        story.probe(second, 1, {2: 10})
    result = story.summary()
    assert kinds(result) == []
    assert result["links"][0]["delivery"] == [None, 1.0]
    assert any("Nothing was captured from 10.0.0.2" in text for text in result["limits"])


def test_a_discovery_never_answered_names_the_dead_link(story):
    story.probes(range(12), {(1, 2): (10, 10)})
    story.probes(range(3), {(3, 4): (10, 10)})
    story.probes(range(3, 12), {(3, 4): (0, 0)})
    for number, time_s in enumerate((4, 6, 10)):
        story.request(time_s, 3, 3, 4, number)
    cause, finding = story.summary()["verdict"]["faults"]
    assert (cause["kind"], finding["kind"]) == ("dead-link", "unanswered-discovery")
    assert [sorted(*cause["at"])] == finding["at"] == [dotted(3, 4)]
    assert finding["text"].endswith("because the link 10.0.0.3 - 10.0.0.4 is dead.")


def test_a_discovery_answered_only_after_a_long_time(story):
    for number in range(5):
        story.request(number * 4, 1, 1, 2, number)
    story.reply(16.01, [1, 2])
    assert "had no reply for 16 s" in story.summary()["trouble"][0]["text"]


def test_a_bystander_sees_an_expanding_ring_but_not_its_reply(story):
    for number, ttl in enumerate((3, 5, 7, 35)):
        story.request(number, 2, 1, 9, number, hops=1, ttl=ttl)
    story.probe(30, 2, {})
    result = story.summary()
    assert kinds(result) == []
    assert "a reply went another way" in result["discoveries"][0]["why"]


def test_a_renewal_proves_that_an_unseen_reply_arrived(story):
    for number in range(3):
        story.request(number * 2, 2, 1, 9, number, hops=1)
    assert kinds(story.summary()) == ["unanswered-discovery"]
    story.request(5, 2, 1, 9, 3, hops=1, extensions=RENEWAL)
    assert kinds(story.summary()) == []


@pytest.mark.parametrize(
    ("relays", "gap_s", "expected"),
    [
        ((2, 3, 2, 3, 2), 5, ["flapping-route"]),
        ((2, 3, 2, 3, 2), 100, []),
        ((2, 3, 4, 5, 6), 5, []),
        ((2, 2, 2, 2, 2), 5, []),
    ],
)
def test_a_route_flaps_if_it_keeps_coming_back_quickly(story, relays, gap_s, expected):
    for number, relay in enumerate(relays):
        story.request(number * gap_s, 1, 1, 9, number, extensions=RENEWAL)
        story.reply(number * gap_s + 0.1, [1, relay, 9], number)
    assert kinds(story.summary()) == expected


def test_a_route_that_keeps_breaking_flaps(story):
    for number in range(4):
        story.error(number * 5, 2, 9, 2 * number + 1)
        story.request(number * 5 + 0.1, 1, 1, 9, number)
        story.reply(number * 5 + 0.2, [1, 2, 9], 2 * number + 2)
    assert kinds(story.summary()) == ["flapping-route"]


@pytest.mark.parametrize(
    ("count", "per_second", "expected"),
    [(30, 50, ["request-storm"]), (80, 8, ["request-storm"]), (24, 10, []), (80, 2, [])],
)
def test_a_storm_is_over_the_rate_limit_or_near_it_for_long(story, count, per_second, expected):
    for number in range(count):
        for hops in range(3):
            story.request(number / per_second + hops / 1000, 1 + hops, 1, 10 + number, number, hops)
    assert kinds(story.summary()) == expected


def test_a_relay_that_keeps_repeating_one_request_is_a_storm(story):
    for copy in range(20):
        story.request(copy / 50, 2, 1, 9, 7, hops=1)
    assert [(t["kind"], t["nodes"]) for t in story.summary()["trouble"]] == [
        ("request-storm", dotted(2))
    ]


@pytest.mark.parametrize(
    ("then", "extensions", "expected"),
    [
        (0xFFFFFFF0, (), ["sequence-decrease"]),
        (3, (), []),  # it wrapped
        (0xFFFFFFF0, (Restarted(7),), []),
    ],
)
def test_a_nodes_own_sequence_number(story, then, extensions, expected):
    story.probe(0, 1, {}, sequence=0xFFFFFFFE)
    story.probe(1, 1, {}, sequence=then, extensions=extensions)
    assert kinds(story.summary()) == expected


def test_an_overtaken_request_is_no_decrease(story):
    story.request(0.0, 2, 1, 8, 2, hops=1, originator_sequence=6)
    story.request(0.2, 3, 1, 9, 1, hops=1, originator_sequence=5)
    assert kinds(story.summary()) == []


def test_a_reply_repeated_until_acknowledged_is_one_reply_and_no_decrease(story):
    story.reply(0, [1, 9], 5, extensions=lambda _: (Token(1),))
    story.reply(0.1, [1, 9], 6, extensions=lambda _: (Token(2),))
    story.reply(2.5, [1, 9], 5, extensions=lambda _: (Token(1),))
    result = story.summary()
    assert (kinds(result), result["discoveries"][0]["replies"]) == ([], 2)
    assert result["overhead"][0]["messages"] == 3


@pytest.mark.parametrize(
    ("etx", "expected"),
    [(39_999, ["etx-overflow"]), (INFINITY, []), (40_001, []), (20_000, ["impossible-etx"])],
)
def test_what_may_follow_an_infinite_etx(story, etx, expected):
    story.request(0.00, 2, 1, 9, 1, hops=2, etx=INFINITY)
    story.request(0.01, 3, 1, 9, 1, hops=3, etx=etx)
    assert kinds(story.summary()) == expected


def test_mixed_dialects(story):
    story.probe(0, 1, {})
    story.request(1, 2, 2, 9, 1, etx=None)
    (finding,) = story.summary()["trouble"]
    assert (finding["kind"], finding["frames"]) == ("mixed-dialects", ["2", "1"])


def test_mixed_metrics(story):
    story.probe(0, 1, {}, extensions=(Ett(0),))
    story.probe(1, 2, {}, extensions=(Ett(0),))
    assert kinds(story.summary()) == []
    story.probe(2, 3, {})
    assert (
        "ETX at 10.0.0.3, and ETT at 10.0.0.1 and 10.0.0.2" in story.summary()["trouble"][0]["text"]
    )


def test_what_does_not_decode_is_named_once_for_each_sender(story):
    for second in range(3):
        story.send(second, 1, ALL, b"\x01\x00")
    (finding,) = story.summary()["trouble"]
    assert (finding["kind"], finding["count"]) == ("malformed", 3)


def test_authentication(story, tmp_path):
    (keys := tmp_path / "keys").write_text("new secret\nold secret\n")
    for node, key in enumerate((b"new secret", b"old secret", b"a guess", None), start=1):
        story.probe(node, node, {}, key=key)
    with_keys = story.summary("--key-file", keys)["trouble"]
    assert [(t["kind"], t["nodes"]) for t in with_keys] == [
        ("authentication", dotted(3)),
        ("authentication", dotted(4)),
    ]
    (without,) = story.summary()["trouble"]
    assert without["text"].startswith("Unsigned messages come from 10.0.0.4, and signed")


def test_a_forged_message_cannot_put_words_in_a_nodes_mouth(story, tmp_path):
    (keys := tmp_path / "keys").write_text("secret\n")
    story.probe(0, 1, {2: 10}, sequence=9, key=b"secret")
    story.probe(1, 1, {3: 10}, sequence=1, key=b"a guess")
    result = story.summary("--key-file", keys)
    assert kinds(result) == ["authentication"]
    assert [link["between"] for link in result["links"]] == [dotted(1, 2)]


def test_requests_far_apart_are_separate_discoveries_though_their_replies_pass_unseen(story):
    for number in range(3):
        story.request(number * 10, 1, 1, 5, number, ttl=6)
    story.reply(20.02, [1, 3, 5])
    result = story.summary()
    assert [(d["tries"], d["duration"]) for d in result["discoveries"]] == [
        (1, None),
        (1, None),
        (1, 0.021),
    ]
    assert kinds(result) == []


def test_a_request_for_many_destinations_is_a_discovery_for_each(story):
    story.request(0, 1, 1, 7, 1, extensions=(Target(address(8), 0), Target(address(9), 0)))
    story.reply(0.1, [1, 2, 8])
    found = {d["destination"]: bool(d["route"]) for d in story.summary()["discoveries"]}
    assert found == {"10.0.0.7": False, "10.0.0.8": True, "10.0.0.9": False}


def test_a_request_that_advertises_its_originator_awaits_no_reply(story):
    for number in range(6):
        story.request(number * 2, 1, 1, 1, number)
    result = story.summary()
    assert (kinds(result), result["discoveries"]) == ([], [])


def test_a_flood_that_leaves_the_captures_sight_asks_for_the_destinations(story):
    for number in range(4):
        story.request(number * 2, 1, 1, 9, number, etx=None)
        story.request(number * 2 + 0.01, 2, 1, 9, number, hops=1, etx=None)
    result = story.summary()
    assert result["discoveries"][0]["stopped_at"] == dotted(2)
    assert result["trouble"][0]["capture_at"] == "10.0.0.9"


def test_files_on_unknown_clocks_show_no_fall_in_a_sequence_number(tmp_path):
    later, earlier = Story(tmp_path / "later.pcap"), Story(tmp_path / "earlier.pcap")
    for second in range(3):
        later.probe(second, 1, {}, sequence=20)
        earlier.probe(second + 3600, 1, {}, sequence=4)
    assert summary(later.write(), earlier.write())["trouble"] == []
