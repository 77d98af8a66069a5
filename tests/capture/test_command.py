import ast
import contextlib
import fcntl
import gzip
import inspect as python_inspect
import json
import os
import pty
import signal
import struct
import subprocess
import sys
import termios

import pytest

from etxd.capture.reading.schema import KNOWN_EXTENSIONS, MESSAGES, Kind
from etxd.protocol.numbers import INFINITY
from etxd.protocol.reservations.model import Reason
from etxd.protocol.wire.extensions import Network, Opaque
from etxd.protocol.wire.messages import Notice, Trace
from etxd.protocol.wire.reservations import Refusal
from tests.capture import frames
from tests.capture.story import ALL, address, inspect, listed

INSPECT = [sys.executable, "-m", "etxd", "inspect"]
LIVE = frames.DATA / "paper-live-ethernet.pcap"
AT_A = frames.DATA / "paper-fig1-nodeA-rawip.pcap"
AT_C = frames.DATA / "paper-fig1-nodeC-radiotap.pcap"


def test_a_request_as_json():
    (request,) = [message for message in listed(LIVE) if message["frame"] == 41]
    del request["timestamp"]
    assert request == {
        "type": "RREQ",
        "file": 1,
        "frame": 41,
        "time": 15.564419,
        "from": "10.9.0.1",
        "to": "10.9.0.255",
        "ttl": 4,
        "bytes": 56,
        "retry": False,
        "duplicate_of": None,
        "dialect": "paper",
        "authentication": "none",
        "join": False,
        "repair": False,
        "gratuitous": False,
        "destination_only": True,
        "unknown_sequence": True,
        "hop_count": 4,
        "request_id": 900,
        "etx": 6.0,
        "extensions": [],
        "destination": "10.9.0.50",
        "destination_sequence": 0,
        "originator": "10.9.0.60",
        "originator_sequence": 900,
    }


def test_each_message_is_one_line_of_text():
    lines = [" ".join(line.split()) for line in inspect(LIVE)[1].splitlines()]
    assert len(lines) == 55
    assert lines[35] == (
        "38 15.406892 10.9.0.2 > 10.9.0.255 RREQ paper 10.9.0.60 seq 3 seeks 10.9.0.50, id 3 "
        "hops 0 etx inf ttl 5 flags DU"
    )


def test_etxds_own_messages_and_extensions_are_spelled_out(story):
    network = Network(0xC0A80100, 24, address(7), 5, INFINITY, 25_000, 2)
    story.probe(0, 1, {2: 7}, extensions=(network, Opaque(16, bytes(9)), Opaque(99, b"\xab")))
    hops = ((address(2), 12_500),)
    story.send(1, 2, 1, Trace(trace_id=3, destination=1, originator=2, hops=hops, reply=True))
    story.send(2, 1, ALL, b"\x63xy")
    probe, trace, unknown = listed(story.write())
    assert probe["neighbors"] == [{"address": "10.0.0.2", "heard": 7}]
    assert probe["extensions"] == [
        {"name": "network", "type": 22, "prefix": "192.168.1.0", "length": 24}
        | {"gateway": "10.0.0.7", "sequence": 5, "cost": None, "etx": 2.5, "hop_count": 2},
        {"name": "padding", "type": 16, "bytes": 9},
        {"name": "unknown", "type": 99, "value": "ab"},
    ]
    assert (trace["dialect"], trace["hops"]) == ("etxd", [{"address": "10.0.0.2", "etx": 1.25}])
    assert (unknown["type"], unknown["payload"]) == ("unknown", "637879")
    assert "hops [10.0.0.2 1.25] reply" in inspect(story.path)[1]


def test_a_refused_reservation_says_why(story):
    refusal = Refusal(Reason.NO_ROOM, address(2), address(3), 1500)
    story.send(0, 2, 1, Notice(extensions=(refusal,)))
    assert "from 10.0.0.2 to 10.0.0.3 has room for only 1.5 Mbit/s" in inspect(story.write())[1]


def test_every_address_in_the_codec_is_shown_as_one():
    owners = [(s.message, s.fields) for s in MESSAGES.values()]
    for owner, fields in owners + [(s.extension, s.fields) for s in KNOWN_EXTENSIONS.values()]:
        declared = {
            node.target.id
            for each in owner.__mro__[:-1]
            for node in ast.walk(ast.parse(python_inspect.getsource(each)))
            if isinstance(node, ast.AnnAssign) and ast.unparse(node.annotation) == "Address"
        }
        assert {field.name for field in fields if field.kind is Kind.ADDRESS} == declared


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        (["--type", "rrep"], [37, 47, 48, 49, 50]),
        (["--node", "10.9.0.51"], [47, 48, 49, 50]),
        (["--since", "16.611581", "--until", "17s"], [53, 54, 55]),
        (["--type", "RREP,lpp", "--since", "16s", "--until", "16200ms"], [45, 47, 48]),
    ],
)
def test_filters(filters, expected):
    assert [message["frame"] for message in listed(LIVE, *filters)] == expected


def test_hellos_can_be_picked_out():
    assert len(listed(frames.DATA / "stock-fig1-nodeC-radiotap.pcap", "--type", "hello")) == 94


def test_a_filter_that_fits_nothing_says_so():
    assert "none of the 55 messages" in inspect(LIVE, "--node", "10.0.0.1")[2]


def test_merged_files_list_each_transmission_once_unless_asked():
    every = listed(AT_A, AT_C, "--duplicates")
    assert len(every) == 126 + 122
    assert [m["time"] for m in every] == sorted(m["time"] for m in every)
    assert listed(AT_A, AT_C) == [m for m in every if not m["duplicate_of"]] != every


def test_a_clock_that_is_off_is_corrected(tmp_path):
    subprocess.run(["editcap", "-t", "3", AT_C, tmp_path / "late.pcap"], check=True)
    warning = inspect(AT_A, tmp_path / "late.pcap")[2]
    assert "late.pcap is 3.00" in warning or "late.pcap is 2.99" in warning
    assert len(listed(AT_A, tmp_path / "late.pcap")) == len(listed(AT_A, AT_C))
    assert "clock" not in inspect(AT_A, AT_C)[2]


def test_each_message_says_which_key_verified_it(story, tmp_path):
    (keys := tmp_path / "keys").write_bytes(b"\xef\xbb\xbfnew secret\r\nold secret\r\n")
    for node, key in enumerate((b"new secret", b"old secret", b"a guess", None), start=1):
        story.probe(node, node, {}, key=key)
    verdicts = [
        (m["authentication"], m.get("key")) for m in listed(story.write(), "--key-file", keys)
    ]
    assert verdicts == [("valid", 1), ("valid", 2), ("invalid", None), ("missing", None)]
    assert [m["authentication"] for m in listed(story.path)] == ["unchecked"] * 3 + ["none"]


def test_a_request_cut_before_its_etx_is_not_mistaken_for_the_rfcs(tmp_path):
    subprocess.run(["editcap", "-s", "66", LIVE, tmp_path / "cut.pcap"], check=True)
    (request,) = [m for m in listed(tmp_path / "cut.pcap") if m["frame"] == 41]
    assert (request["type"], request["dialect"]) == ("RREQ", None)
    assert (request["request_id"], request["cut"], "etx" in request) == (900, 4, False)
    assert "snap length of 66 bytes" in inspect(tmp_path / "cut.pcap", "--summary")[2]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["missing.pcap"], "No such file"),
        ([frames.DATA], "is a directory"),
        ([__file__], "is not a pcap"),
        ([LIVE, __file__], "is not a pcap"),
        (["-", "-"], "only once"),
        ([LIVE, "--node", "alpha"], "not an IP address"),
        ([LIVE, "--type", "RREQS"], "choose from RREQ"),
        ([LIVE, "--since", "12:30"], "--since: '12:30' is not a duration"),
        ([LIVE, "--since", "9", "--until", "3"], "swap them"),
        ([LIVE, "--summary", "--type", "LPP"], "only to the list"),
        ([LIVE, "--key-file", "missing.key"], "missing.key"),
        ([LIVE, "--report", "nowhere/report.html"], "does not exist"),
        ([LIVE, "--report", "/dev/full"], "No space left"),
    ],
)
def test_a_mistake_gets_one_line(arguments, words):
    status, out, errors = inspect(*arguments)
    assert (status, out, errors.count("\n")) == (1, "", 1)
    assert words in errors


def test_a_forgotten_report_name_does_not_cost_a_capture(tmp_path):
    (precious := tmp_path / "a.pcap").write_bytes(LIVE.read_bytes())
    assert inspect("--report", precious, LIVE)[0] == 1
    assert precious.read_bytes() == LIVE.read_bytes()


@contextlib.contextmanager
def live(*flags):
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [*INSPECT, "-", *flags],
        stdin=pipe,
        stdout=pipe,
        stderr=pipe,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def test_a_message_on_a_pipe_is_shown_before_the_next_arrives():
    first = frames.pcap([(0, frames.udp(b"\x04\x00"))], frames.RAW_IP)
    with live("--json") as process:
        process.stdin.write(first)
        process.stdin.flush()
        assert json.loads(process.stdout.readline())["type"] == "RREP-ACK"
        assert process.communicate() == (b"", b"")


def test_ctrl_c_ends_a_live_capture_with_its_summary():
    # Writing more than a pipe holds returns only once the start has been read.
    filler = frames.pcap([(0, bytes(60_000))] * 5)[24:]
    with live("--summary") as process:
        process.stdin.write(LIVE.read_bytes() + filler)
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        assert b"etx-overflow" in process.stdout.read()
        assert process.wait() == 0


def test_gzip_on_standard_input_without_loading_scapy():
    command = [sys.executable, "-X", "importtime", *INSPECT[1:], "-"]
    done = subprocess.run(command, input=gzip.compress(LIVE.read_bytes()), capture_output=True)
    assert done.stdout.count(b"\n") == 55
    assert b"etxd.protocol.wire.codec" in done.stderr
    assert b"scapy" not in done.stderr


def test_a_terminal_gets_a_progress_bar(tmp_path):
    (tmp_path / "big.pcap").write_bytes(frames.pcap([(0, bytes(60))] * 5000))
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    at_once = (
        "from etxd import cli; from etxd.capture import inspection;"
        "inspection.PROGRESS_DELAY_S = 0; cli.main()"
    )
    command = [sys.executable, "-c", at_once, "inspect", tmp_path / "big.pcap"]
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=theirs, check=True)
    assert b"/380k" in os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)
