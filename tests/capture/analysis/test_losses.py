"""Each way for data to die, beside the healthy traffic that most resembles it."""

import struct

import pytest

from etxd.capture.analysis.data import journeys
from etxd.protocol.addresses import Prefix
from etxd.protocol.wire.extensions import Network, Owner, owned
from etxd.protocol.wire.messages import Notice, RouteError
from tests.capture import frames
from tests.capture.line import ICMP, Line, datagram, echo, faults, ip, mac, search, segment
from tests.capture.story import address, dotted, kinds, summary

WHOLE = [1, 2, 3, 4]
TIMES = [5 + step / 2 for step in range(40)]
LAN_TO_LAN = [("192.168.1.9", "192.168.4.9"), ("fd00:1::9", "fd00:4::9")]


@pytest.fixture
def line(tmp_path):
    return Line(tmp_path)


@pytest.mark.parametrize("ends", [dotted(1, 4), *LAN_TO_LAN])
def test_identical_packets_are_followed_in_both_families(line, ends):
    for time_s in TIMES:
        line.send(time_s, WHOLE if time_s < 15 else WHOLE[:3], datagram(), ends)
        if time_s < 15:
            line.send(time_s + 0.1, WHOLE[::-1], datagram(), ends[::-1])
    result = line.summary()
    assert faults(result) == [("not-forwarding", 3)]
    flow = result["traffic"][0]
    assert (flow["source"], flow["packets"], flow["delivered"]) == (ends[0], 40, 20)
    assert [(n["entered"], n["left"]) for n in flow["nodes"]] == [
        (0, 40),
        (40, 40),
        (40, 20),
        (20, 0),
    ]


@pytest.mark.parametrize(
    ("lost", "expected"),
    [
        (range(0, 40, 2), [("lossy-link", 2, 3)]),
        (range(0, 40, 10), []),  # a lossy mesh
        (range(20, 26), []),  # a repair
    ],
)
def test_a_link_must_lose_much_and_for_long(line, lost, expected):
    for number, time_s in enumerate(TIMES):
        is_lost = number in lost
        line.send(time_s, WHOLE[:3] if is_lost else WHOLE, datagram(), last_arrives=not is_lost)
    result = line.summary()
    assert faults(result) == expected
    assert [(x["where"], x["at"], x["packets"]) for x in result["traffic"][0]["lost"]] == [
        ("link", dotted(2, 3), len(lost))
    ]


@pytest.mark.parametrize(("count", "expected"), [(3, [("lossy-link", 2, 3)]), (4, []), (7, [])])
def test_fewer_losses_count_where_the_probes_are_poor_too(tmp_path, count, expected):
    line = Line(tmp_path, heard=lambda *ends: count if set(ends) == {2, 3} else 10)
    for number, time_s in enumerate(TIMES):
        is_lost = number % 10 == 0
        line.send(time_s, WHOLE[:3] if is_lost else WHOLE, datagram(), last_arrives=not is_lost)
    assert faults(line.summary()) == expected


def test_a_link_that_loses_data_both_ways_is_one_finding(line):
    for number, time_s in enumerate(TIMES):
        for path in (WHOLE, WHOLE[::-1]):
            ends, arrives = dotted(path[0], path[-1]), number % 2 == 0
            line.send(time_s, path if arrives else path[:3], datagram(), ends, arrives)
    (finding,) = line.summary()["trouble"]
    assert (finding["kind"], finding["packets_lost"]) == ("lossy-link", 40)


def test_a_relay_without_a_route_has_no_size_limit(line):
    for time_s in TIMES:
        line.send(time_s, WHOLE if time_s < 10 else WHOLE[:2], datagram(1400))
        line.send(time_s, WHOLE[:3], datagram(), dotted(1, 3))
    line.message(10.1, 2, 1, RouteError(unreachable=((address(4), 1),)), [1])
    assert faults(line.summary()) == [("no-route", 2)]


def test_a_node_whose_queue_dropped_its_probes_still_owns_its_capture(line):
    def keep(node, time_s, frame):
        return frame[:12] != frames.MAC_ALL + mac(2) or int(time_s) % 4 != 1

    assert line.summary(keep=keep)["files"][1]["taken_at"] == dotted(2)


def test_a_firewall_against_one_flow_shows_among_others(line):
    for time_s in TIMES:
        line.send(time_s, WHOLE[:2], datagram())
        for step in range(9):
            line.send(time_s + step / 20, WHOLE[:3], datagram(), dotted(1, 3))
    assert faults(line.summary()) == [("not-forwarding", 2)]


def test_a_relay_that_drops_some_at_once_is_not_called_congested(line):
    for number, time_s in enumerate(TIMES):
        line.send(time_s, WHOLE[: 2 + number % 2 * 2], datagram())
    assert faults(line.summary()) == [("dropping-node", 2)]


def test_a_relay_that_reports_no_route(line):
    for time_s in TIMES:
        line.send(time_s, WHOLE if time_s < 10 else WHOLE[:2], datagram())
    line.message(10.1, 2, 1, RouteError(unreachable=((address(4), 1),)), [1])
    assert faults(line.summary()) == [("no-route", 2)]


def test_a_relay_that_reports_a_small_mtu(line):
    about = ip(*dotted(1, 4), *datagram(1400), 64, 1)[:28]
    for time_s in TIMES:
        line.send(time_s, WHOLE[:2], datagram(1400))
        error = struct.pack("!BBH2xH", 3, 4, 0, 1280) + about
        line.send(time_s + 0.01, [2, 1], (ICMP, error), dotted(2, 1))
    assert faults(line.summary()) == [("size-limit", 2)]


@pytest.mark.parametrize(("path", "expected"), [([1, *[2, 3] * 20], [("loop", 2, 3)]), (WHOLE, [])])
def test_a_loop(line, path, expected):
    for time_s in TIMES:
        line.send(time_s, path, datagram())
    assert faults(line.summary()) == expected


def test_a_packet_that_a_repair_sends_back_is_in_no_loop(line):
    for time_s in TIMES:
        line.send(time_s, [2, 1, 2, 3, 4], datagram())
    assert faults(line.summary()) == []


@pytest.mark.parametrize(("last", "expected"), [(4, []), (3, [("not-forwarding", 3)])])
def test_packets_leave_the_mesh_at_the_gateway(tmp_path, last, expected):
    line = Line(tmp_path, announce={4: (Network(0, 0, address(4), 1, 0, 0, 0),)})
    for time_s in TIMES:
        line.send(time_s, WHOLE[:last], datagram(), ("10.0.0.1", "198.51.100.1"))
    assert faults(line.summary()) == expected


@pytest.mark.parametrize(("last", "expected"), [(4, []), (3, [("not-forwarding", 3)])])
def test_the_directory_says_which_node_a_lan_lies_behind(line, last, expected):
    record = Owner(address(4), 1, 0, 0, 1, 600), owned(Prefix.parse("fd00:4::/64"))
    line.message(1, 2, None, Notice(extensions=record), [1, 3])
    for time_s in TIMES:
        line.send(time_s, WHOLE[:last], datagram(), LAN_TO_LAN[1])
    assert faults(line.summary()) == expected


def test_an_unknown_address_may_lie_behind_any_node(line):
    for time_s in TIMES:
        line.send(time_s, WHOLE[:3], datagram(), LAN_TO_LAN[0])
    assert faults(line.summary()) == []


def test_a_relay_with_a_second_radio_is_not_blamed(tmp_path):
    line = Line(tmp_path, nodes=3)
    for number, time_s in enumerate(TIMES):
        line.send(time_s, [1, 2], echo(number), dotted(1, 9))
        line.send(time_s + 0.1, [2, 1], echo(number, reply=True), dotted(9, 1))
    assert faults(line.summary()) == []


def test_a_destination_that_does_not_answer(line):
    for number, time_s in enumerate(TIMES):
        line.send(time_s, WHOLE, echo(number))
    assert faults(line.summary()) == [("no-answer", 4)]


@pytest.mark.parametrize(
    "keep",
    [
        lambda node, time_s, frame: node != 4 or time_s < 12,
        lambda node, time_s, frame: node != 4 or time_s > 18,
    ],
    ids=["ends early", "starts late"],
)
def test_a_capture_that_could_not_hold_a_packet_proves_no_loss(line, keep):
    for time_s in TIMES:
        line.send(time_s, WHOLE, datagram())
    result = line.summary(keep=keep)
    assert (faults(result), result["traffic"][0]["lost"]) == ([], [])


def test_segments_that_the_receiver_joins_are_not_lost(tmp_path):
    line = Line(tmp_path, nodes=2)
    for burst, time_s in enumerate(TIMES):
        for n in range(burst * 4, burst * 4 + 4):
            line.hop(
                time_s + n % 4 / 1e4,
                1,
                2,
                ip(*dotted(1, 2), *segment(n * 1400, 1400), 64, n + 1),
                [],
            )
        joined = ip(*dotted(1, 2), *segment(burst * 5600, 5600), 64, burst * 4 + 1)
        line.frames[2].append((time_s + 0.001, mac(2) + mac(1) + b"\x08\x00" + joined))
        line.send(
            time_s + 0.002, [2, 1], segment(0, 0, (burst + 1) * 5600, reply=True), dotted(2, 1)
        )
    result = line.summary()
    assert (faults(result), result["traffic"][0]["delivered"]) == ([], 160)


@pytest.mark.parametrize(
    ("acks", "expected"), [(True, "not-forwarding"), (False, "unexplained-loss")]
)
def test_a_monitor_tells_a_link_from_a_relay_by_its_acks(line, tmp_path, acks, expected):
    for time_s in TIMES:
        line.send(time_s, WHOLE[:2], datagram())
    air = []
    sent = sorted(each for n in WHOLE for each in line.frames[n] if each[1][6:12] == mac(n))
    for number, (time_s, frame) in enumerate(sent):
        is_data = len(frame) > 100
        for attempt in range(7 if is_data and not acks else 1):
            header = bytes([8, 8 * (attempt > 0), 0, 0]) + frame[:12] + frames.MAC_A
            air.append(
                (time_s, header + struct.pack("<H", number << 4) + frames.LLC[:6] + frame[12:])
            )
        if is_data and acks:
            air.append((time_s, b"\xd4\0\0\0" + frame[6:12]))
    (tmp_path / "air.pcap").write_bytes(frames.pcap(air, frames.WIFI))
    assert faults(summary(tmp_path / "air.pcap"))[0][:1] == (expected,)


def test_a_full_table_widens_its_slots_and_loses_no_packet(tmp_path, monkeypatch):
    monkeypatch.setattr(journeys, "MAX_TALLIES", 16)
    line = Line(tmp_path, seconds=200)
    for time_s in range(1, 198):
        line.send(time_s, WHOLE if time_s < 100 else WHOLE[:3], datagram())
    result = line.summary()
    assert faults(result) == [("not-forwarding", 3)]
    assert (result["traffic"][0]["packets"], result["traffic"][0]["delivered"]) == (197, 99)


@pytest.mark.parametrize(("resumes_s", "expected"), [(11, []), (25, ["unanswered-discovery"])])
def test_a_failed_repair_is_no_fault_if_the_flow_soon_finds_a_way(tmp_path, resumes_s, expected):
    line = Line(tmp_path, pairs=[(1, 2), (2, 4), (1, 3), (3, 4)])
    for number in range(1, 6):
        line.message(5 + number / 2, 2, None, search(2, 4, number), [1, 4])
    line.send(4, [1, 2, 4], datagram())
    line.send(resumes_s, [1, 3, 4], datagram())
    assert kinds(line.summary()) == expected


@pytest.mark.parametrize("ends", LAN_TO_LAN)
@pytest.mark.parametrize(
    ("arrives", "expected"), [(True, []), (False, [("unexplained-loss", 2, 3)])]
)
def test_a_merged_file_shows_arrivals_over_a_slow_link(line, tmp_path, ends, arrives, expected):
    for time_s in TIMES:
        line.send(time_s, WHOLE if arrives else WHOLE[:3], datagram(), ends, arrives)
    heard = [(t + n / 100, frame) for n in WHOLE for t, frame in line.frames[n]]
    (tmp_path / "merged.pcap").write_bytes(frames.pcap(sorted(heard)))
    result = summary(tmp_path / "merged.pcap")
    (flow,) = result["traffic"]
    assert (faults(result), flow["packets"], flow["hops"][0]["arrived"]) == (expected, 40, 40)


@pytest.mark.parametrize("ends", LAN_TO_LAN)
@pytest.mark.parametrize(("last", "expected"), [(4, []), (3, [("unlocated-loss", 1, 2)])])
def test_packets_to_an_unknown_address_stop_coming_to_where_they_ended(line, ends, last, expected):
    for time_s in TIMES:
        line.send(time_s, WHOLE if time_s < 10 else WHOLE[:last], datagram(), ends)
    assert faults(line.summary([1, 4])) == expected


@pytest.mark.parametrize(("start_s", "expected"), [(20, ["unanswered-discovery"]), (28, [])])
def test_a_search_that_begins_as_the_capture_ends_has_not_failed(line, start_s, expected):
    for number in range(5):
        line.message(start_s + number / 4, 1, None, search(1, 4, number + 1), [2])
    assert kinds(line.summary()) == expected
