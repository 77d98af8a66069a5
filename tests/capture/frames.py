"""Builds frames and capture files byte by byte, sharing nothing with the reader under test."""

import ipaddress
import os
import struct
import subprocess
from pathlib import Path

DATA = Path(__file__).parent / "data"
NOBODY = 65534
EPOCH_S = 1_700_000_000
MAC_A, MAC_B, MAC_ALL = b"\x02\0\0\0\0\x01", b"\x02\0\0\0\0\x02", b"\xff" * 6
LLC = bytes.fromhex("aaaa030000000800")
ETHERNET, RAW_IP, WIFI, COOKED_V1, RADIOTAP, COOKED_V2 = 1, 101, 105, 113, 127, 276


def udp(payload, source="10.0.0.1", to="10.0.0.255", *, port=654, ttl=1, ip_id=0, options=b""):
    addresses = ipaddress.ip_address(source).packed + ipaddress.ip_address(to).packed
    size = 28 + len(options) + len(payload)
    header = struct.pack("!BxHHHBBH", 0x45 + len(options) // 4, size, ip_id, 0, ttl, 17, 0)
    return (
        header + addresses + options + struct.pack("!4H", port, port, 8 + len(payload), 0) + payload
    )


def ethernet(packet, tags=b"", sender=MAC_A, to=MAC_ALL):
    return (to + sender + tags + b"\x08\x00" + packet).ljust(60, b"\0")


def wifi(body, *, kind=0x08, flags=0, extra=b""):
    return bytes([kind, flags, 0, 0]) + MAC_B + MAC_A + MAC_A + b"\x10\x00" + extra + body


def radiotap(frame, flags=0):
    """With a second presence word and a timestamp, so that the flags need aligning to find."""
    return struct.pack("<HHII4xQB", 0, 25, 0x80000003, 0, 2**64 - 1, flags) + frame


def pcap(frames, link_type=ETHERNET, *, order="<", nanoseconds=False, snap=65535):
    """`frames` are (seconds since EPOCH_S, bytes)."""
    magic, ticks = (0xA1B23C4D, 10**9) if nanoseconds else (0xA1B2C3D4, 10**6)
    parts = [struct.pack(order + "IHHIIII", magic, 2, 4, 0, 0, snap, link_type)]
    for time_s, frame in frames:
        seconds, rest = divmod(round(time_s * ticks), ticks)
        sizes = min(snap, len(frame)), len(frame)
        parts += [struct.pack(order + "4I", EPOCH_S + seconds, rest, *sizes), frame[:snap]]
    return b"".join(parts)


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    size = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + size + body + size


def section(order="<"):
    return block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1), order)


def interface(link_type, options=b"", order="<"):
    return block(1, struct.pack(order + "HHI", link_type, 0, 0) + options, order)


def packet_block(frame, ticks, index=0, order="<"):
    head = struct.pack(order + "5I", index, *divmod(ticks, 2**32), len(frame), len(frame))
    return block(6, head + frame, order)


def tshark(path, *arguments):
    """Never as root, for whom tshark 4.4 loads no script."""
    user = {"user": NOBODY, "group": NOBODY, "env": {"PATH": os.environ["PATH"], "HOME": "/none"}}
    return subprocess.run(
        ["tshark", "-n", "-r", "-", *arguments],
        input=Path(path).read_bytes(),
        capture_output=True,
        check=True,
        cwd="/",
        **(user if os.geteuid() == 0 else {}),
    ).stdout.decode()
