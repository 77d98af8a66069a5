"""`etxd inspect` beside tshark, on captures that are mostly data: the figures of docs/capture.md.

From the repository's root, on a quiet machine:  python -m benchmarks.capture
"""

import argparse
import os
import random
import shutil
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from etxd.capture.reading.pcap import read_frames
from etxd.control.tables import format_table
from tests.capture.frames import ethernet, pcap, udp

INSPECT = (sys.executable, "-m", "etxd", "inspect")
CONTROL_SHARE = 0.02  # of the frames
FLOWS = 20
PAYLOAD_BYTES = {"mixed": (32, 512, 1400, 1400), "small": (64,)}


def control_packets(folder: Path) -> Iterator[tuple[float, bytes]]:
    """The routing messages of the paper's grid, simulated once and repeated."""
    command = [sys.executable, "-m", "etxlab", "run", "paper-grid", "--medium", "sim"]
    subprocess.run([*command, "--out", folder / "grid"], check=True, capture_output=True)
    with (folder / "grid" / "control.pcap").open("rb") as stream:
        frames = list(read_frames(stream))
    for lap in range(sys.maxsize):
        yield from ((frame[1] + lap * frames[-1][1], frame[4]) for frame in frames)


def write_capture(path: Path, megabytes: int, sizes: tuple[int, ...], scratch: Path) -> int:
    """Returns the number of AODV messages."""
    dice, control = random.Random(1), control_packets(scratch)
    messages, time_s = 0, 0.0
    with path.open("wb") as file:
        file.write(pcap([]))
        while file.tell() < megabytes * 10**6:
            if dice.random() < CONTROL_SHARE:
                time_s, packet = next(control)
                messages += 1
            else:
                flow = dice.randrange(FLOWS)
                payload, ip_id = dice.randbytes(dice.choice(sizes)), dice.getrandbits(16)
                packet = udp(payload, f"10.0.0.{flow + 2}", "10.0.0.1", port=40_200, ip_id=ip_id)
            frame = ethernet(packet, to=b"\x02\0\0\0\0\x09")
            stamp = divmod(round(time_s * 10**6), 10**6)
            file.write(struct.pack("<4I", *stamp, len(frame), len(frame)) + frame)
    return messages


def measure(command: list[str], output: Path) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak resident megabytes."""
    with output.open("wb") as file:
        started_s = time.monotonic()
        process = subprocess.Popen(command, stdout=file, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    return time.monotonic() - started_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024e-6


def compare(capture: Path, messages: int, rounds: int) -> list[list[object]]:
    commands = {
        "tshark -n -Y udp.port==654": ["tshark", "-n", "-Y", "udp.port==654", "-r"],
        "etxd inspect": [*INSPECT],
        "etxd inspect --summary": [*INSPECT, "--summary"],
    }
    output = capture.with_suffix(".txt")
    results: dict[str, list[tuple[float, ...]]] = {name: [] for name in commands}
    for _ in range(rounds):
        for name, command in commands.items():
            results[name].append(measure([*command, str(capture)], output))
            lines = output.read_bytes().count(b"\n")
            if "--summary" not in command and lines != messages:
                sys.exit(f"{name} listed {lines} messages of {messages}")
    return [
        [name, *map(statistics.median, zip(*runs, strict=True))] for name, runs in results.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description="Time etxd inspect and tshark on one capture.")
    parser.add_argument("--megabytes", type=int, default=200)
    parser.add_argument("--rounds", type=int, default=3, help="medians are shown")
    parser.add_argument("--packets", choices=PAYLOAD_BYTES, default="mixed", help="their sizes")
    args = parser.parse_args()
    if not shutil.which("tshark"):
        sys.exit("cannot find tshark; on Debian or Ubuntu: apt install tshark")
    with tempfile.TemporaryDirectory() as name:
        capture = Path(name, "mostly-data.pcap")
        messages = write_capture(capture, args.megabytes, PAYLOAD_BYTES[args.packets], Path(name))
        print(f"{args.megabytes} MB, {args.packets} packets, {messages} AODV messages")
        rows = compare(capture, messages, args.rounds)
    print(format_table(["Command", "Wall s", "CPU s", "Peak MB"], rows))


if __name__ == "__main__":
    main()
