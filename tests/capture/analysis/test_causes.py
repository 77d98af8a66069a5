"""A cause is named on its own evidence, and not for faults that only look like it."""

import struct
from dataclasses import replace

import pytest

from etxd.protocol.wire.codec import encode
from etxd.protocol.wire.codes import sign
from etxd.protocol.wire.extensions import Age
from etxd.protocol.wire.messages import Challenge, Check, Probe, RouteError, RouteReply
from tests.capture import frames
from tests.capture.line import ICMP, Line, datagram, echo, faults, ip, mac, search, segment
from tests.capture.story import address, dotted, kinds

WHOLE = [1, 2, 3, 4]
TIMES = [5 + step / 2 for step in range(40)]
NOBODY = 0xEE
SYN, RESET = 0x02, 0x14


@pytest.fixture
def line(tmp_path):
    return Line(tmp_path)


def said(result):
    return " ".join(result["verdict"]["text"])


def hops(line, time_s, ip_id, content, *legs):
    """Each leg is a sender, a receiver, the packet's two ends, its TTL, and when it goes."""
    for sender, to, ends, ttl, after_s in legs:
        packet = ip(*dotted(*ends), *content, ttl, ip_id)
        line.hop(time_s + after_s, sender, to, packet, [to] * (to in line.nodes))


def icmp_error(line, time_s, path, kind, code, about):
    quoted = ip(*dotted(1, 4), *about, 64, 1)[:28]
    line.send(time_s, path, (ICMP, struct.pack("!BB6x", kind, code) + quoted), dotted(path[0], 1))


def ping(line, time_s, number, wait_s=0.01):
    line.send(time_s, WHOLE, echo(number))
    line.send(time_s + wait_s, WHOLE[::-1], echo(number, reply=True), dotted(4, 1))


@pytest.mark.parametrize("ip_ids", [range(1, 41), [0] * 40], ids=["numbered", "no IP ID"])
@pytest.mark.parametrize(("last", "expected"), [(3, []), (2, [("not-forwarding", 3)])])
def test_a_packet_is_followed_through_nat(line, ip_ids, last, expected):
    legs = (1, 2, (1, 4), 64, 0), (2, 3, (2, 4), 63, 0.001), (3, 4, (2, 4), 62, 0.002)
    for time_s, ip_id in zip(TIMES, ip_ids, strict=True):
        hops(line, time_s, ip_id, datagram(), *legs[:last])
    result = line.summary()
    (flow,) = result["traffic"]
    assert (faults(result), flow["source"], flow["packets"]) == (expected, "10.0.0.1", 40)
    assert "10.0.0.2 rewrites the address 10.0.0.1 to 10.0.0.2" in said(result)


def test_like_packets_from_two_nodes_are_no_translation(line):
    for ip_id, time_s in enumerate(TIMES, 1):
        hops(line, time_s, ip_id, datagram(), (1, 2, (1, 3), 64, 0), (2, 3, (1, 3), 63, 0.001))
        hops(line, time_s, ip_id, datagram(), (2, 3, (2, 3), 64, 0.002))
    result = line.summary()
    assert ([flow["delivered"] for flow in result["traffic"]], result["observations"]) == (
        [40, 40],
        [],
    )


@pytest.mark.parametrize(("content", "flows"), [(bytes(24), 2), (bytes(range(24)), 1)])
def test_nat_between_two_captures_shows_only_in_contents_that_are_unique(line, content, flows):
    packet = datagram(24)[0], datagram(24)[1][:8] + content
    for ip_id, time_s in enumerate(TIMES, 1):
        hops(line, time_s, ip_id, packet, (1, 2, (1, 4), 64, 0), (3, 4, (2, 4), 62, 0.002))
    assert len(line.summary([1, 4])["traffic"]) == flows


def test_a_relay_that_raises_the_ttl_forwards(line):
    legs = (1, 2, (1, 4), 64, 0), (2, 3, (1, 4), 200, 0.001), (3, 4, (1, 4), 199, 0.002)
    for ip_id, time_s in enumerate(TIMES, 1):
        hops(line, time_s, ip_id, datagram(), *legs)
    assert said(line.summary()).startswith("No fault found. Of 40 data packets in 1 flow, 40 were")


@pytest.mark.parametrize(("ttls", "expected"), [([2], [("expired-ttl", 3)]), ([1, 2, 3], [])])
def test_a_ttl_that_runs_out_is_named_unless_it_is_a_traceroute(line, ttls, expected):
    for ip_id, time_s in enumerate(TIMES, 1):
        ttl = ttls[ip_id % len(ttls)]
        legs = [(n + 1, n + 2, (1, 4), ttl - n, n / 1000) for n in range(ttl)]
        hops(line, time_s, ip_id, datagram(), *legs)
    assert faults(line.summary()) == expected


@pytest.mark.parametrize("files", [WHOLE, [1]])
@pytest.mark.parametrize(
    ("kind", "code", "expected"),
    [(3, 13, "rejected"), (3, 3, "rejected"), (3, 0, "no-route"), (11, 0, "expired-ttl")],
)
def test_an_icmp_error_names_the_node_and_the_cause(line, files, kind, code, expected):
    for number, time_s in enumerate(TIMES):
        line.send(time_s, WHOLE[:3], echo(number))
        if number % 2:  # the kernel limits their rate
            icmp_error(line, time_s + 0.01, [3, 2, 1], kind, code, echo(number))
    assert faults(line.summary(files)) == [(expected, 3)]


@pytest.mark.parametrize(("errors", "expected"), [(40, [("rejected", 4)]), (1, [])])
def test_a_closed_port_is_no_clean_bill(line, errors, expected):
    for number, time_s in enumerate(TIMES):
        line.send(time_s, WHOLE, datagram())
        if number < errors:
            icmp_error(line, time_s + 0.01, WHOLE[::-1], 3, 3, datagram())
    result = line.summary()
    assert faults(result) == expected
    assert "port unreachable" in said(result) and "No fault found" not in said(result)


@pytest.mark.parametrize("last", [3, 4])
def test_a_reset_is_put_down_to_the_node_that_sent_it(line, last):
    line.send(1, WHOLE, datagram())
    for number, time_s in enumerate(TIMES):
        line.send(time_s, WHOLE[:last], segment(number, 0, 0, SYN))
        reset = segment(0, 0, number + 1, RESET, reply=True)
        line.send(time_s + 0.01, WHOLE[:last][::-1], reset, dotted(4, 1))
    assert faults(line.summary()) == [("rejected", last)]


def test_a_rule_on_one_port_is_no_size_limit(line):
    for time_s in TIMES:
        line.send(time_s, WHOLE[:2], datagram(1400, port=5001))
        line.send(time_s, WHOLE, datagram(100, port=53))
    result = line.summary()
    assert faults(result) == [("not-forwarding", 2)]
    assert "40 UDP packets on port 5001" in said(result)
    assert "It forwards other packets. The cause is unknown" in said(result)


@pytest.mark.parametrize("is_ping", [True, False], ids=["pings", "TCP"])
def test_packets_that_are_answered_took_a_way_that_was_not_captured(line, is_ping):
    for n, time_s in enumerate(TIMES):
        line.send(time_s, WHOLE[:2], echo(n) if is_ping else segment(100 * n, 100))
        answer = echo(n, reply=True) if is_ping else segment(0, 0, 100 * n + 100, reply=True)
        line.send(time_s + 0.01, WHOLE[::-1], answer, dotted(4, 1))
    assert faults(line.summary()) == []


@pytest.mark.parametrize(
    ("every", "expected", "verdict"), [(2, [("no-answer", 4)], "20 of"), (10, [], "Some packets")]
)
def test_pings_that_arrive_and_now_and_then_get_no_answer(line, every, expected, verdict):
    for number, time_s in enumerate(TIMES):
        ping(line, time_s, number) if number % every else line.send(time_s, WHOLE, echo(number))
    result = line.summary()
    assert faults(result) == expected and said(result).startswith(verdict)


def test_a_relay_that_sends_each_packet_twice(line):
    twice = (2, 3, (1, 4), 63, 0.001), (3, 4, (1, 4), 62, 0.002)
    for ip_id, time_s in enumerate(TIMES, 1):
        hops(line, time_s, ip_id, datagram(), (1, 2, (1, 4), 64, 0), *twice, *twice)
    assert faults(line.summary()) == [("duplicate-packets", 2)]
    assert faults(line.summary([3, 4])) == []  # 3 only passes on what it gets


def test_pings_that_stop_being_answered(line):
    for number, time_s in enumerate(TIMES):
        ping(line, time_s, number) if number < 28 else line.send(time_s, WHOLE, echo(number))
    assert faults(line.summary()) == [("no-answer", 4)]


@pytest.mark.parametrize(
    ("wait_s", "every", "trouble", "noted"),
    [
        (0.01, 1, [], False),
        (0.4, 1, [], True),
        (3, 1, [("delay", 2)], False),
        (0.4, 2, [("congested-node", 2)], False),
    ],
)
def test_a_relay_that_holds_packets(line, wait_s, every, trouble, noted):
    legs = (1, 2, (1, 3), 64, 0), (2, 3, (1, 3), 63, wait_s)
    for ip_id, time_s in enumerate(TIMES, 1):
        hops(line, time_s, ip_id, datagram(), *legs[: 1 if ip_id % every else 2])
    result = line.summary()
    assert faults(result) == trouble
    assert [each["kind"] for each in result["observations"]] == ["delay"] * noted


@pytest.mark.parametrize(("wait_s", "expected"), [(0.1, []), (4, [("delay",)])])
def test_the_senders_capture_shows_slow_answers(line, wait_s, expected):
    for number, time_s in enumerate(TIMES):
        ping(line, time_s, number, wait_s)
    result = line.summary([1])
    assert (faults(result), result["traffic"][0]["delivered"]) == (expected, 40)


@pytest.mark.parametrize(("checks", "at"), [(True, (2, 3)), (False, (2,))])
def test_frames_to_a_hardware_address_that_nobody_has(line, checks, at):
    for ip_id, time_s in enumerate(TIMES, 1):
        hops(line, time_s, ip_id, datagram(), (1, 2, (1, 4), 64, 0), (2, NOBODY, (1, 4), 63, 0.001))
        if checks:
            check = frames.udp(bytes((Check.TYPE, 0x40, 0, 0)), *dotted(2, 3), ip_id=9000 + ip_id)
            line.hop(time_s, 2, NOBODY, check, [])
    result = line.summary()
    assert faults(result) == [("wrong-hardware-address", *at)]
    assert mac(NOBODY).hex(":") in said(result)


def test_a_next_hop_that_does_not_answer_arp(line):
    asked = struct.pack("!HHBBH6sI6xI", 1, 0x800, 6, 4, 1, mac(2), address(2), address(3))
    for time_s in TIMES:
        line.send(time_s, WHOLE if time_s < 10 else WHOLE[:2], datagram())
        if time_s >= 10:
            line.frames[2].append((time_s, frames.MAC_ALL + mac(2) + b"\x08\x06" + asked))
    assert faults(line.summary()) == [("unanswered-arp", 2, 3)]


def probe(node, second, heard, sequence=0):
    listed = tuple((address(other), count) for other, count in heard.items())
    return Probe(
        probe_id=second, originator=address(node), originator_sequence=sequence, neighbours=listed
    )


@pytest.mark.parametrize(("sequence", "is_trouble"), [(7, True), (0, False)])
def test_two_nodes_with_one_address_or_one_node_with_two_radios(line, sequence, is_trouble):
    twin = Line(line._folder, seconds=0)
    for second in range(30):
        twin.message(second + 0.7, 4, None, probe(4, second, {1: 10}, sequence), [1])
    line.frames[1] += [(t, f[:6] + mac(NOBODY) + f[12:]) for t, f in twin.frames[1][1:]]
    result = line.summary()
    assert faults(result) == [("duplicate-address", 4)] * is_trouble
    assert f"{mac(4).hex(':')} and {mac(NOBODY).hex(':')}" in said(result)


@pytest.mark.parametrize(
    ("arrive", "expected"), [(True, ("ignored-probes", 2)), (False, ("one-way-link", 2, 1))]
)
def test_probes_that_arrive_and_are_not_counted_are_no_fault_of_the_link(
    tmp_path, arrive, expected
):
    line = Line(tmp_path, nodes=3, seconds=0)
    for second in range(30):
        line.message(second, 1, None, probe(1, second, {2: 10}), [2] * arrive)
        line.message(second + 0.1, 2, None, probe(2, second, {3: 10}), [1, 3])
        line.message(second + 0.2, 3, None, probe(3, second, {2: 10}), [2])
    assert faults(line.summary()) == [expected]


@pytest.mark.parametrize("challenges", [True, False])
def test_a_node_that_is_challenged_has_the_right_key(tmp_path, challenges):
    line = Line(tmp_path, nodes=2, seconds=0)

    def signed(time_s, node, to, message):
        data = sign(b"key", address(node), address(to or 255), encode(message))
        packet = frames.udp(data, *dotted(node, to or 255), ip_id=int(time_s * 10) + 1)
        line.hop(time_s, node, to, packet, [3 - node])

    for second in range(20):
        for node in line.nodes:
            signed(second + node / 10, node, None, probe(node, second, {}))
        if challenges:
            signed(second + 0.5, 1, 2, Challenge(nonce=second))
    assert kinds(line.summary()) == ["one-way-link" if challenges else "other-key"]


@pytest.mark.parametrize(("to", "expected"), [(3, "not-forwarding"), (None, "no-route")])
def test_a_refresh_along_a_route_shows_no_lack_of_one(line, to, expected):
    for time_s in TIMES:
        line.send(time_s, WHOLE if time_s < 10 else WHOLE[:2], datagram())
    line.message(20, 2, to, replace(search(2, 4, 1), extensions=(Age(0),)), [3])
    assert faults(line.summary()) == [(expected, 2)]


def test_a_route_that_was_mended_does_not_explain_later_losses(line):
    for time_s in TIMES:
        line.send(time_s, WHOLE if time_s < 10 else WHOLE[:2], datagram())
    line.message(10.1, 2, 1, RouteError(unreachable=((address(4), 1),)), [1])
    reply = RouteReply(
        originator=address(2), destination=address(4), destination_sequence=2, lifetime_ms=1, etx=0
    )
    line.message(10.3, 3, 2, reply, [2])
    assert faults(line.summary()) == [("not-forwarding", 2)]


@pytest.mark.parametrize(("heard", "expected"), [({}, ["isolated-node"]), ({2: 10}, [])])
def test_a_node_that_hears_nobody(story, heard, expected):
    for second in range(30):
        story.probe(second, 1, heard)
    story.send(5.5, 1, 255, search(1, 4, 1))
    assert kinds(story.summary()) == expected


def test_no_fault_is_found_only_where_traffic_gets_through(line):
    for time_s in TIMES:
        line.send(time_s, WHOLE, datagram())
    assert said(line.summary()).startswith("No fault found")
    assert said(line.summary([1])).startswith("No verdict")
    assert "were last seen at 10.0.0.1 > 10.0.0.2" in said(line.summary([1]))
