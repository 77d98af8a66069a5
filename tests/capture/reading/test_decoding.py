import dataclasses
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from etxd.capture.reading import decoding
from etxd.capture.reading.schema import KNOWN_EXTENSIONS, MESSAGES
from etxd.protocol.wire import codec
from etxd.protocol.wire.extensions import Opaque
from tests.capture import frames
from tests.capture.line import UDP, ip
from tests.capture.story import inspect, listed, summary
from tests.capture.strategies import messages

FAULTS = frames.DATA / "faults"
HERE, THERE = (bytes.fromhex("20010db8") + bytes(11) + bytes([n]) for n in (1, 5))


@settings(max_examples=300, derandomize=True)
@given(messages, st.data())
def test_skipped_extensions_are_checked_as_others_are(message, data):
    whole = codec.encode(message)
    at = data.draw(st.integers(0, len(whole) - 1))
    damaged = whole[:at] + data.draw(st.binary(max_size=3)) + whole[at + 1 :]
    for datagram in (whole, damaged):
        try:
            full = codec.decode(datagram)
        except codec.DecodeError:
            with pytest.raises(codec.DecodeError):
                codec.decode_afresh(datagram, None, KNOWN_EXTENSIONS)
        else:
            left = tuple(each for each in full.extensions if isinstance(each, Opaque))
            skimmed = codec.decode_afresh(datagram, None, KNOWN_EXTENSIONS)
            assert skimmed == dataclasses.replace(full, extensions=left)


@settings(max_examples=300, derandomize=True)
@given(messages, st.data())
def test_a_cut_message_keeps_a_prefix_of_all_that_it_had(message, data):
    whole, layout = codec.encode(message), MESSAGES[message.TYPE].layout
    size = data.draw(st.integers(1 + layout.fixed.size, len(whole)))
    try:
        start, is_clear = decoding.decode_start(whole[:size])
    except codec.DecodeError:
        assert message.NAME == "RERR" and size < 12  # it names no destination yet
        return
    for field in dataclasses.fields(message):
        ours, theirs = getattr(start, field.name), getattr(message, field.name)
        if isinstance(theirs, tuple):
            assert ours == theirs[: len(ours)]
        elif is_clear or field.name != "etx":
            assert ours == theirs
    assert size < len(whole) or start == message


@pytest.mark.parametrize("name", ["ppp", "null", "ppi", "prism"])
def test_rare_link_types(name):
    assert [m["type"] for m in listed(FAULTS / f"{name}.pcap")] == ["RREQ"]


def test_the_hello_interval_and_the_timestamp():
    lines = inspect(FAULTS / "hello-ext.pcap")[1].splitlines()
    assert [line.partition(" +")[2] for line in lines] == [
        *["hello_interval(interval_ms 1000)"] * 2,
        "timestamp(timestamp 5)",
    ]


def test_aodv_over_ipv6_agrees_with_tshark(tmp_path):
    bodies = [
        struct.pack("!BBxBI16sI16sI", 1, 8, 2, 7, THERE, 3, HERE, 4),
        struct.pack("!BBBB16sI16sI", 2, 0, 0, 1, THERE, 3, HERE, 5000),
        struct.pack("!BBxB16sI", 3, 0, 1, THERE, 6),
        struct.pack("!BBxBIII16s16s", 16, 8, 2, 8, 3, 5, THERE, HERE),
        struct.pack("!BBBBI16s16sI", 17, 0, 0, 1, 7, THERE, HERE, 5000),
        struct.pack("!BBxBI16s", 18, 0, 1, 8, THERE),
    ]
    udp = [struct.pack("!4H", 654, 654, 8 + len(body), 0) + body for body in bodies]
    packets = [(n, ip("fe80::1", "fe80::2", UDP, each, 9, 0)) for n, each in enumerate(udp)]
    (path := tmp_path / "v6.pcap").write_bytes(frames.pcap(packets, frames.RAW_IP))
    names = "dest_ipv6", "unreach_dest_ipv6", "dest_seqno", "orig_ipv6", "hopcount"
    theirs = frames.tshark(path, "-Tfields", *(f"-eaodv.{name}" for name in names))
    ours = [
        [m["destination"], m["destination_sequence"], m["originator"], m["hop_count"]]
        if "destination" in m
        else m["unreachable"][0].values()
        for m in listed(path, "--node", "2001:db8::5")
    ]
    assert [list(map(str, row)) for row in ours] == [row.split() for row in theirs.splitlines()]
    assert summary(path)["discoveries"][0]["destination"] == "2001:db8::5"
    assert inspect(FAULTS / "ipv6.pcap")[1].count("2001:db8::1 seq 1 seeks 2001:db8::5") == 2
