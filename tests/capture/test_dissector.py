import random
import subprocess
from pathlib import Path

import pytest
from hypothesis import given, settings

from etxd.capture.dissector import PATH, with_current_layouts
from etxd.capture.reading.schema import KNOWN_EXTENSIONS, MESSAGES
from etxd.cli import main
from etxd.protocol.wire.codec import encode
from etxd.protocol.wire.messages import Notice
from tests.capture.frames import DATA, tshark
from tests.capture.story import ALL, listed
from tests.capture.strategies import extension_of_each_kind, messages_of
from tests.capture.wireshark import assert_agreement, complaints, dissected


@pytest.fixture(scope="module")
def datagrams():
    drawn = []
    for schema in MESSAGES.values():

        @settings(max_examples=25)
        @given(messages_of(schema))
        def draw(message):
            drawn.append(encode(message))

        draw()
    for each in extension_of_each_kind:

        @settings(max_examples=3)
        @given(each)
        def draw_extension(extension):
            drawn.append(encode(Notice(extensions=(extension,))))

        draw_extension()
    return drawn


def test_the_command_prints_the_path(capsys):
    assert main(["dissector"]) == 0
    assert 'Proto("etxd"' in Path(capsys.readouterr().out.strip()).read_text()


def test_its_layouts_are_the_codecs():
    source = PATH.read_text()
    assert source == with_current_layouts(source), "run: python -m etxd.capture.dissector"


@pytest.mark.parametrize("path", sorted(DATA.glob("*.pcap")), ids=lambda path: path.stem)
def test_tshark_agrees_on_ns3s_captures(path):
    assert len(assert_agreement(path)) > 50


def test_without_it_wireshark_calls_the_papers_messages_malformed():
    assert "Route Request" in tshark(DATA / "paper-live-ethernet.pcap", "-Y", "_ws.malformed")


def test_tshark_agrees_on_every_message_and_extension(story, datagrams):
    for second, datagram in enumerate([*datagrams, b"\x04" + bytes(49)]):
        story.send(second, 1, ALL, datagram)
    messages = assert_agreement(story.write())
    assert {message["type"] for message in messages} == {s.name for s in MESSAGES.values()}
    assert {e["type"] for m in messages for e in m["extensions"]} >= KNOWN_EXTENSIONS.keys()


def test_it_calls_malformed_just_what_the_daemon_would_drop(story, datagrams):
    dice = random.Random(1)
    for second, datagram in enumerate(datagrams * 4):
        damaged = bytearray(datagram[: dice.randint(1, len(datagram) + 8)])
        if len(damaged) > 1:
            damaged[dice.randrange(1, len(damaged))] = dice.choice([0, 1, 4, 200, 255])
        story.send(second, 1, ALL, bytes(damaged))
    dropped = [message["frame"] for message in listed(story.write()) if "error" in message]
    assert complaints(story.path) == dropped
    assert len(datagrams) < len(dropped) < 4 * len(datagrams)


WIRESHARKS_FIELDS = "type flags hopcount rreq_id dest_ip dest_ipv6 dest_seqno orig_ip orig_seqno"
WIRESHARKS_FIELDS += " orig_ipv6 lifetime unreach_dest_ip hello_interval timestamp"


def test_all_that_wireshark_shows_without_it_stays(tmp_path):
    names = "ipv6", "hello-ext", "healthy-snaplen-96", "firewall-node2", "ppi"
    paths = [*DATA.glob("*.pcap"), *(DATA / "faults" / f"{name}.pcap" for name in names)]
    subprocess.run(["mergecap", "-a", "-w", path := tmp_path / "all.pcapng", *paths], check=True)
    fields = [
        "-eframe.number",
        "-e_ws.col.Protocol",
        *(f"-eaodv.{n}" for n in WIRESHARKS_FIELDS.split()),
    ]
    arguments = "-Y", "aodv", "-Tfields", *fields, "-e_ws.col.Info"
    before, after = (run(path, *arguments).splitlines() for run in (tshark, dissected))
    assert len(before) > 250
    for old, new in zip(before, after, strict=True):
        assert new.startswith(old.partition("[")[0].rstrip())
    assert complaints(path) == []


def test_a_cut_message_shows_the_fields_that_are_there():
    messages = assert_agreement(DATA / "faults/healthy-snaplen-96.pcap")
    assert sum("cut" in message and "etx" in message for message in messages) > 20


def test_it_reads_other_implementations_extensions():
    assert len(assert_agreement(DATA / "faults/hello-ext.pcap")) == 3
