import bz2
import gzip
import lzma
import struct
import subprocess
import sys
import zlib
from operator import attrgetter

import pytest
import zstandard

from etxd.capture.reading.reader import Capture
from etxd.errors import UserError
from tests.capture import frames as f

MESSAGE = bytes.fromhex("030000010a01010500000007")
PACKET = f.udp(MESSAGE)
BODY = f.LLC + PACKET
QOS, MESH_QOS = b"\0\0", b"\0\x01"
RADIOTAP_SAMPLE = f.DATA / "paper-fig1-nodeC-radiotap.pcap"


def subframe(body):
    frame = f.MAC_B + f.MAC_A + struct.pack("!H", len(body)) + body
    return frame + bytes(-len(frame) % 4)


def with_fcs(frame):
    return frame + struct.pack("<I", zlib.crc32(frame))


def zstd(content):
    """In two frames, as a program that writes for long makes it."""
    return zstandard.compress(content[:1000]) + zstandard.compress(content[1000:])


def ppi(frame, flags=0):
    common = struct.pack("<HH8xH10x", 2, 20, flags)
    return struct.pack("<BBHI", 0, 0, 8 + len(common), f.WIFI) + common + frame


def mesh(addresses):
    header = bytes([addresses, 31, 1, 0, 0, 0]) + f.MAC_A * addresses
    if addresses == 1:
        return f.wifi(header + BODY, kind=0x88, flags=0x02, extra=MESH_QOS)
    return f.wifi(header + BODY, kind=0x88, flags=0x03, extra=f.MAC_A + MESH_QOS)


FRAMINGS = {
    "ethernet, padded": (f.ETHERNET, f.ethernet(PACKET)),
    "vlan": (f.ETHERNET, f.ethernet(PACKET, b"\x81\x00\x00\x07")),
    "two vlans": (f.ETHERNET, f.ethernet(PACKET, b"\x88\xa8\x00\x07\x81\x00\x00\x08")),
    "raw": (f.RAW_IP, PACKET),
    "ip options": (228, f.udp(MESSAGE, options=b"\x01" * 8)),
    "null": (0, struct.pack("<I", 2) + PACKET),
    "loop": (108, struct.pack(">I", 2) + PACKET),
    "ppp": (9, b"\x00\x21" + PACKET),
    "ppp with address": (50, b"\xff\x03\x00\x21" + PACKET),
    "ppp, compressed": (9, b"\x21" + PACKET),
    "ppi": (192, ppi(f.wifi(BODY))),
    "prism": (119, struct.pack("<II136x", 0x44, 144) + f.wifi(BODY)),
    "avs": (163, struct.pack(">II56x", 0x80211001, 64) + f.wifi(BODY)),
    "cooked v1": (f.COOKED_V1, struct.pack("!3H8sH", 1, 1, 6, f.MAC_A, 0x800) + PACKET),
    "cooked v2": (f.COOKED_V2, struct.pack("!HHIHBB8s", 0x800, 0, 3, 1, 1, 6, f.MAC_A) + PACKET),
    "802.11": (f.WIFI, f.wifi(BODY)),
    "802.11 fcs": (f.WIFI, with_fcs(f.wifi(BODY))),
    "four addresses": (f.WIFI, f.wifi(BODY, flags=0x03, extra=f.MAC_A)),
    "qos": (f.WIFI, f.wifi(BODY, kind=0x88, extra=QOS)),
    "ht control": (f.WIFI, f.wifi(BODY, kind=0x88, flags=0x80, extra=QOS + bytes(4))),
    "mesh": (f.WIFI, mesh(0)),
    "mesh, one more address": (f.WIFI, mesh(1)),
    "mesh, two more addresses": (f.WIFI, mesh(2)),
    "a-msdu": (
        f.WIFI,
        f.wifi(subframe(f.LLC + f.udp(b"x", port=9)) + subframe(BODY), kind=0x88, extra=b"\x80\0"),
    ),
    "radiotap": (f.RADIOTAP, f.radiotap(f.wifi(BODY))),
    "radiotap fcs": (f.RADIOTAP, f.radiotap(with_fcs(f.wifi(BODY)), 0x10)),
    "radiotap padding": (f.RADIOTAP, f.radiotap(f.wifi(BODY, kind=0x88, extra=bytes(4)), 0x20)),
}


@pytest.fixture
def read(tmp_path):
    def read(*contents):
        paths = [tmp_path / f"{index}.pcap" for index in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content)
        with Capture([str(path) for path in paths]) as capture:
            return list(capture.packets()), "\n".join(capture.warnings())

    return read


def essence(packets):
    return [(p.frame.number, round(p.time_s, 6), p.source, p.payload) for p in packets]


@pytest.mark.parametrize("name", FRAMINGS)
def test_each_framing_gives_exactly_the_message(read, name):
    link_type, frame = FRAMINGS[name]
    packets, warnings = read(f.pcap([(0, frame), (1, frame)], link_type))
    assert essence(packets) == [(1, 0, 0x0A000001, MESSAGE), (2, 1, 0x0A000001, MESSAGE)]
    assert warnings == ""


def test_tshark_reads_those_framings_alike_from_one_pcapng(read, tmp_path):
    content = f.section() + b"".join(f.interface(link) for link, _ in FRAMINGS.values())
    for index, (_, frame) in enumerate(FRAMINGS.values()):
        content += f.packet_block(frame, index * 10**6, index)
    packets, _ = read(content)
    fields = ["-Tfields", "-Eoccurrence=l", "-eframe.number", "-eudp.payload"]
    theirs = f.tshark(tmp_path / "0.pcap", *fields).splitlines()
    assert [f"{p.frame}\t{p.payload.hex()}" for p in packets] == theirs
    assert len(theirs) == len(FRAMINGS)


@pytest.mark.parametrize("file_format", ["pcapng", "nsecpcap", "modpcap"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zstd])
def test_editcaps_conversions_read_like_the_original(read, tmp_path, file_format, pack):
    converted = tmp_path / "converted"
    subprocess.run(["editcap", "-F", file_format, RADIOTAP_SAMPLE, converted], check=True)
    original, _ = read(RADIOTAP_SAMPLE.read_bytes())
    packets, warnings = read(pack(converted.read_bytes()))
    assert essence(packets) == essence(original)
    assert (len(packets), warnings) == (122, "")


@pytest.mark.parametrize("nanoseconds", [False, True])
def test_big_endian_pcap(read, nanoseconds):
    packets, _ = read(f.pcap([(0.25, PACKET)], f.RAW_IP, order=">", nanoseconds=nanoseconds))
    assert packets[0].timestamp_s == f.EPOCH_S + 0.25


def test_pcapng_sections_each_have_their_own_byte_order_and_clock(read):
    binary_clock = struct.pack(">HHB3xHHq", 9, 1, 0x80 | 10, 14, 8, 100)
    packets, _ = read(
        f.section()
        + f.interface(f.RAW_IP)
        + f.packet_block(PACKET, 1_500_000)
        + f.block(5, bytes(12))
        + f.block(3, struct.pack("<I", len(PACKET)) + PACKET)
        + f.section(">")
        + f.interface(f.ETHERNET, binary_clock, ">")
        + f.packet_block(f.ethernet(PACKET), 512, order=">")
    )
    assert [(p.frame.number, p.timestamp_s) for p in packets] == [(1, 1.5), (2, 1.5), (3, 100.5)]


THREE = [(second, f.udp(MESSAGE, ip_id=second)) for second in range(3)]
THREE_NG = b"".join(
    [f.section(), f.interface(f.RAW_IP), *(f.packet_block(p, s * 10**6) for s, p in THREE)]
)


@pytest.mark.parametrize("content", [f.pcap(THREE, f.RAW_IP), THREE_NG], ids=["pcap", "pcapng"])
@pytest.mark.parametrize("missing", [1, 20, 50])
def test_a_file_that_ends_mid_frame_gives_what_came_before(read, content, missing):
    packets, warnings = read(content[:-missing])
    assert len(packets) == 2
    assert "ends in the middle of frame 3" in warnings


def test_a_cut_gzip_file_gives_all_that_can_be_unpacked(read):
    cut = gzip.compress(RADIOTAP_SAMPLE.read_bytes())[:2000]
    expected, _ = read(zlib.decompressobj(31).decompress(cut))
    packets, warnings = read(cut)
    assert essence(packets) == essence(expected) != []
    assert "ends in the middle" in warnings


def test_a_wild_length_is_damage_not_an_allocation(read):
    packets, warnings = read(f.pcap(THREE, f.RAW_IP) + b"\xff" * 16)
    assert len(packets) == 3
    assert "damaged at frame 4" in warnings


@pytest.mark.parametrize("snap", [10, 30, 40, 46])
def test_a_short_snap_length_is_named(read, snap):
    packets, warnings = read(f.pcap([(0, f.ethernet(PACKET))], snap=snap))
    assert all(packet.missing for packet in packets)
    assert f"snap length of {snap} bytes" in warnings


def test_a_message_reads_the_same_after_others_with_its_headers(read):
    other = f.udp(MESSAGE[:-1] + b"\x08", ip_id=7)
    variants = [
        f.ethernet(PACKET),
        f.ethernet(other),
        f.ethernet(other)[:50],
        f.ethernet(other, sender=f.MAC_B),
        f.ethernet(f.udp(MESSAGE, ttl=9)),
        f.ethernet(f.udp(MESSAGE + bytes(2))),
        f.ethernet(f.udp(MESSAGE, options=b"\x01" * 4)),
        f.ethernet(f.udp(MESSAGE + bytes(2), options=b"\x01" * 4)),
    ]
    facts = attrgetter("payload", "missing", "ip_id", "ttl", "ip_bytes", "envelope.transmitter")
    alone = [facts(*read(f.pcap([(0, frame)]))[0]) for frame in variants]
    together, _ = read(f.pcap(enumerate(variants * 3)))
    assert len(set(alone)) == len(variants)
    assert list(map(facts, together)) == alone * 3


def test_a_snap_length_that_cuts_only_data_is_harmless(read):
    both = [(0, f.ethernet(PACKET)), (1, f.ethernet(f.udp(bytes(1000), port=9)))]
    assert read(f.pcap(both, snap=96))[1] == ""


@pytest.mark.parametrize(
    ("link_type", "frame", "words"),
    [
        (f.WIFI, f.wifi(bytes(range(60)), flags=0x40), "1 of its frames are encrypted"),
        (f.RADIOTAP, f.radiotap(f.wifi(BODY), 0x40), "bad FCS"),
        (192, ppi(f.wifi(BODY), 0x04), "bad FCS"),
        (f.ETHERNET, f.ethernet(f.udp(MESSAGE, port=53)), "no AODV"),
        (f.RAW_IP, PACKET[:6] + b"\x00\x10" + PACKET[8:], "no AODV"),  # a later fragment
        (189, PACKET, "link type 189"),
    ],
)
def test_an_empty_result_says_why(read, link_type, frame, words):
    packets, warnings = read(f.pcap([(0, frame)], link_type))
    assert packets == []
    assert words in warnings


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (b"12:00 IP 10.0.0.1.654 > ...", "is not a pcap"),
        (gzip.compress(b"some text", mtime=0), "is not a pcap"),
        (b"PK\x03\x04....", "compressed with zip"),
        (b"\x28\xb5\x2f\xfd" + bytes(range(200, 240)), "corrupt"),
        (b"\n\r\r\nnot a section at all", "holds nothing"),
        (f.pcap([])[:10], "holds nothing"),
    ],
)
def test_a_file_that_is_no_capture_is_refused(read, content, words):
    with pytest.raises(UserError, match=words):
        read(content)


def copies(packets):
    return [(str(p.frame), p.copy_of and str(p.copy_of)) for p in packets]


def test_files_merge_by_time_and_a_transmission_seen_twice_is_a_copy(read):
    here = f.pcap([(0, PACKET), (1, PACKET)], f.RAW_IP)
    there = f.pcap([(0.01, f.ethernet(PACKET)), (0.5, f.ethernet(f.udp(MESSAGE, "10.0.0.2")))])
    packets, _ = read(here, there)
    assert copies(packets) == [("1:1", None), ("2:1", "1:1"), ("2:2", None), ("1:2", None)]


def test_a_message_really_sent_twice_is_no_copy(read):
    twice = f.pcap([(0, PACKET), (0.1, PACKET)], f.RAW_IP)
    packets, _ = read(twice, twice)
    assert copies(packets) == [("1:1", None), ("2:1", "1:1"), ("1:2", None), ("2:2", "1:2")]


def test_a_retry_is_a_copy_only_if_an_earlier_attempt_was_captured(read):
    retry = f.wifi(BODY, flags=0x08)
    packets, _ = read(f.pcap([(0, retry), (0.02, retry)], f.WIFI))
    assert copies(packets) == [("1", None), ("2", "1")]


def test_merged_captures_repeat_a_frame_that_has_no_ip_id(read):
    again = f.wifi(BODY)[:22] + b"\x20\x00" + BODY  # the next in 802.11's sequence
    packets, _ = read(f.pcap([(0, f.wifi(BODY)), (0.01, f.wifi(BODY)), (0.011, again)], f.WIFI))
    assert copies(packets) == [("1", None), ("2", "1"), ("3", None)]
    packets, _ = read(f.pcap([(0, PACKET), (0.0002, PACKET)], f.RAW_IP))
    assert copies(packets) == [("1", None), ("2", "1")]


def test_zstd_without_its_library_says_what_to_do(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "zstandard", None)
    with pytest.raises(UserError, match="zstd -dc"):
        read(zstd(f.pcap(THREE, f.RAW_IP)))
