"""`etxd inspect` beside tshark: the speed and memory figures of docs/capture.md.

From the repository's root, on a quiet machine:  python -m benchmarks.capture
"""

import argparse
import random
import shutil
import statistics
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice
from pathlib import Path

from etxd.capture.reading.pcap import read_frames
from etxd.control.tables import format_table
from etxlab.media import sim
from etxlab.options import RunOptions
from etxlab.scenarios import generate
from etxlab.scenarios.load import load_scenario
from tests.capture.frames import ethernet, pcap, udp

INSPECT = (sys.executable, "-m", "etxd", "inspect")
# A child's peak memory includes its parent's size at the fork, so a small program starts it.
TIMER = """
import os, sys, time
started_s = time.monotonic()
_, status, used = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print(time.monotonic() - started_s, used.ru_utime + used.ru_stime, used.ru_maxrss, file=sys.stderr)
sys.exit(status != 0)
"""
CONTROL_SHARE = 0.02  # of the frames, where they are mostly data
FLOWS = 20
PAYLOAD_BYTES = {"mixed": (32, 512, 1400, 1400), "small": (64,)}
MESHES = {
    "grid": "the paper's grid, which sends mostly probes",
    "busy": "30 nodes and 30 flows",
    "floods": "the same with the paper's behaviour, which sends mostly requests",
}


def simulate(mesh: str, folder: Path) -> None:
    if mesh == "grid":
        scenario = load_scenario("paper-grid")
    else:
        flows = generate.random_flows(generate.random_field(30), 30, packets_per_s=1)
        scenario = replace(flows, duration_s=60)
    settings = {"behaviour": "paper"} if mesh == "floods" else {}
    sim.run(scenario, RunOptions(out=folder, settings=settings))


def control_frames(mesh: str, folder: Path) -> Iterator[tuple[float, bytes]]:
    """The routing messages of a mesh, simulated once and repeated."""
    simulate(mesh, folder)
    with (folder / "control.pcap").open("rb") as stream:
        frames = [(time_s, data) for _, time_s, _, _, data, _ in read_frames(stream)]
    framed = [(time_s, ethernet(data, sender=b"\x02\0" + data[12:16])) for time_s, data in frames]
    for lap in count():
        yield from ((time_s + lap * frames[-1][0], frame) for time_s, frame in framed)


def with_data(
    control: Iterator[tuple[float, bytes]], sizes: tuple[int, ...]
) -> Iterator[tuple[float, bytes]]:
    dice = random.Random(1)
    for time_s, frame in control:
        yield time_s, frame
        while dice.random() >= CONTROL_SHARE:
            source = dice.randrange(FLOWS) + 2
            payload, ip_id = dice.randbytes(dice.choice(sizes)), dice.getrandbits(16)
            packet = udp(payload, f"10.0.0.{source}", "10.0.0.1", port=40_200, ip_id=ip_id)
            sender, to = (b"\x02\0\x0a\0\0" + bytes([node]) for node in (source, 1))
            yield time_s, ethernet(packet, sender=sender, to=to)


def write_capture(path: Path, frames: Iterator[tuple[float, bytes]]) -> None:
    with path.open("wb") as file:
        file.write(pcap([]))
        for time_s, frame in frames:
            stamp = divmod(round(time_s * 10**6), 10**6)
            file.write(struct.pack("<4I", *stamp, len(frame), len(frame)) + frame)


def measure(command: list[str]) -> tuple[float, float, float, int]:
    """Wall seconds, CPU seconds, peak resident megabytes, and lines printed."""
    with tempfile.TemporaryFile() as output:
        timer = [sys.executable, "-S", "-c", TIMER, *command]
        result = subprocess.run(timer, stdout=output, stderr=subprocess.PIPE, text=True)
        if result.returncode:
            sys.exit(f"{' '.join(command)} failed:\n{result.stderr}")
        wall_s, cpu_s, kilobytes = map(float, result.stderr.splitlines()[-1].split())
        output.seek(0)
        return wall_s, cpu_s, kilobytes * 1024e-6, sum(1 for _ in output)


def compare(capture: Path, messages: int, rounds: int, peer: bool) -> list[list[object]]:
    commands = {"etxd inspect": [*INSPECT], "etxd inspect --summary": [*INSPECT, "--summary"]}
    if peer:
        commands["tshark -n -Y udp.port==654"] = ["tshark", "-n", "-Y", "udp.port==654", "-r"]
    results: dict[str, list[list[float]]] = {name: [] for name in commands}
    for _ in range(rounds):
        for name, command in commands.items():
            *figures, lines = measure([*command, str(capture)])
            results[name].append(figures)
            if "--summary" not in command and lines != messages:
                sys.exit(f"{name} listed {lines} messages of {messages}")
    return [
        [name, *map(statistics.median, zip(*runs, strict=True))] for name, runs in results.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description="Time etxd inspect and tshark on one capture.")
    add = parser.add_argument
    add("--messages", type=int, help="500,000 routing messages, or 4,600 among data")
    meshes = "; ".join(f"{name}: {text}" for name, text in MESHES.items())
    add("--mesh", choices=MESHES, default="grid", help=meshes)
    add("--data", choices=PAYLOAD_BYTES, help="add 49 data packets of these sizes to each")
    add("--rounds", type=int, default=3, help="medians are shown")
    add("--alone", action="store_true", help="leave tshark out")
    args = parser.parse_args()
    if not args.alone and not shutil.which("tshark"):
        sys.exit("cannot find tshark; on Debian or Ubuntu: apt install tshark")
    messages = args.messages or (4600 if args.data else 500_000)
    with tempfile.TemporaryDirectory() as name:
        capture, frames = Path(name, "capture.pcap"), control_frames(args.mesh, Path(name))
        frames = islice(frames, messages)
        write_capture(capture, with_data(frames, PAYLOAD_BYTES[args.data]) if args.data else frames)
        print(f"{capture.stat().st_size / 1e6:.0f} MB, {messages} routing messages")
        rows = compare(capture, messages, args.rounds, not args.alone)
    print(format_table(["Command", "Wall s", "CPU s", "Peak MB"], rows))


if __name__ == "__main__":
    main()
