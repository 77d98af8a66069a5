"""A capture with no data in it: either none arrived, or a filter left it out."""

import pytest

from tests.capture.frames import udp
from tests.capture.line import Line, datagram, echo, faults
from tests.capture.story import dotted

WHOLE = [1, 2, 3, 4]
TIMES = [5 + step / 2 for step in range(40)]
ARP = b"\x08\x06"


@pytest.fixture
def line(tmp_path):
    return Line(tmp_path)


def without_arp(node, time_s, frame):
    return frame[12:14] != ARP


def filtered(*nodes):
    return lambda node, time_s, frame: node not in nodes or frame[34:36] == (654).to_bytes(2)


@pytest.mark.parametrize("content", [lambda _: datagram(), echo], ids=["UDP", "pings"])
@pytest.mark.parametrize("last", [2, 3, 4])
def test_loss_into_an_empty_capture_is_named_with_its_doubt(line, last, content):
    for number, time_s in enumerate(TIMES):
        line.send(time_s, WHOLE[:last], content(number), last_arrives=False)
    result = line.summary(keep=without_arp)
    assert faults(result) == [("unlocated-loss", last - 1, last)]
    (fault,) = result["verdict"]["faults"]
    assert (fault["capture_at"], fault["packets_lost"]) == (f"10.0.0.{last}", 40)
    assert f"filtered to port 654. One at 10.0.0.{last} with no filter" in fault["text"]
    assert [lost["where"] for lost in result["traffic"][0]["lost"]] == ["lost-or-filtered"]


def test_the_two_ends_alone_ask_for_the_next_hop(line):
    for time_s in TIMES:
        line.send(time_s, WHOLE[:3], datagram())
    (fault,) = line.summary([1, 4], keep=without_arp)["verdict"]["faults"]
    assert (fault["kind"], fault["capture_at"]) == ("unlocated-loss", "10.0.0.2")
    assert "The capture at 10.0.0.4 holds only routing messages: unless" in fault["text"]


def test_any_other_packet_shows_that_there_was_no_filter(line):
    for time_s in TIMES:
        line.send(time_s, WHOLE, datagram(1400), last_arrives=False)
    line.hop(1, 4, None, udp(b"query", "10.0.0.4", "224.0.0.251", port=5353), [3])
    assert faults(line.summary(keep=without_arp)) == [("unexplained-loss", 3, 4)]


def test_a_relay_that_is_seen_to_forward_had_a_filter(line):
    for time_s in TIMES:
        line.send(time_s, WHOLE, datagram())
    result = line.summary(keep=filtered(2))
    assert (faults(result), result["traffic"][0]["delivered"]) == ([], 40)


@pytest.mark.parametrize("files", [WHOLE, [1, 4]])
def test_a_destination_that_is_seen_to_answer_had_a_filter(line, files):
    for number, time_s in enumerate(TIMES):
        line.send(time_s, WHOLE, echo(number))
        line.send(time_s + 0.1, WHOLE[::-1], echo(number, reply=True), dotted(4, 1))
    result = line.summary(files, keep=filtered(4))
    assert (faults(result), [flow["lost"] for flow in result["traffic"]]) == ([], [[], []])


def test_a_filtered_capture_on_the_way_is_asked_for_again(line):
    for time_s in TIMES:
        line.send(time_s, WHOLE if time_s < 10 else WHOLE[:2], datagram())
    (fault,) = line.summary(keep=filtered(2))["verdict"]["faults"]
    assert (fault["kind"], fault["capture_at"]) == ("unlocated-loss", "10.0.0.2")
    assert "The capture at 10.0.0.2 was filtered" in fault["text"]


def test_captures_with_no_data_at_all_say_so(line):
    (text,) = line.summary(keep=filtered(*WHOLE))["verdict"]["text"]
    assert "If it was filtered to port 654, take one with no filter" in text


@pytest.mark.parametrize(
    ("keep", "fate"), [(lambda *_: True, "3 were lost."), (without_arp, "3 were lost, or left out")]
)
def test_a_few_packets_that_all_die_are_no_clean_bill(line, keep, fate):
    for time_s in TIMES[:3]:
        line.send(time_s, WHOLE, datagram(), last_arrives=False)
    text = line.summary(keep=keep)["verdict"]["text"][0]
    assert text.startswith("Too little data to name a fault.") and fate in text
