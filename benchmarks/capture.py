"""`etxd inspect` beside tshark: the speed and memory figures of docs/capture.md.

From the repository's root:  python -m benchmarks.capture
"""

import argparse
import compileall
import os
import random
import shutil
import signal
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import count, islice
from pathlib import Path

import etxd
from etxd.capture.reading.pcap import read_frames
from etxd.tables import format_table
from etxlab.media import sim
from etxlab.options import RunOptions
from etxlab.scenarios import generate
from etxlab.scenarios.load import load_scenario
from tests.capture.frames import ethernet, pcap, udp

INSPECT = (sys.executable, "-m", "etxd", "inspect")
# A child's peak memory includes its parent's size at the fork, so a small program starts it.
TIMER = """
import os, sys
_, status, used = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print(used.ru_utime + used.ru_stime, used.ru_maxrss, file=sys.stderr)
sys.exit(status != 0)
"""
TURN_S = 0.1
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


class Timed:
    """A command that runs only during its turns.

    A shared machine's speed changes by the second. Commands that take turns meet the same changes.
    """

    def __init__(self, command: list[str], stack: ExitStack) -> None:
        self._command, self._wall_s = command, 0.0
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._output = stack.enter_context((folder / "output").open("w+b"))
        self._errors = stack.enter_context((folder / "errors").open("w+b"))
        timer = [sys.executable, "-S", "-c", TIMER, *command]
        self._process = subprocess.Popen(
            timer, stdout=self._output, stderr=self._errors, process_group=0
        )
        stack.callback(self._signal, signal.SIGKILL)
        self._signal(signal.SIGSTOP)

    def _signal(self, number: int) -> None:
        if self._process.poll() is None:
            os.killpg(self._process.pid, number)

    def take_turn(self) -> bool:
        """True if it needs another."""
        started_s = time.monotonic()
        self._signal(signal.SIGCONT)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(TURN_S)
        self._signal(signal.SIGSTOP)
        self._wall_s += time.monotonic() - started_s
        return self._process.returncode is None

    def result(self) -> tuple[float, float, float, int]:
        """Wall seconds, CPU seconds, peak resident megabytes, and lines printed."""
        self._output.seek(0)
        self._errors.seek(0)
        errors = self._errors.read().decode()
        if self._process.returncode:
            sys.exit(f"{' '.join(self._command)} failed:\n{errors}")
        cpu_s, kilobytes = map(float, errors.splitlines()[-1].split())
        return self._wall_s, cpu_s, kilobytes * 1024e-6, sum(1 for _ in self._output)


def compare(capture: Path, messages: int, rounds: int, peer: bool) -> list[list[object]]:
    commands = {"etxd inspect": [*INSPECT], "etxd inspect --summary": [*INSPECT, "--summary"]}
    if peer:
        commands["tshark -n -Y udp.port==654"] = ["tshark", "-n", "-Y", "udp.port==654", "-r"]
    results: dict[str, list[list[float]]] = {name: [] for name in commands}
    for _ in range(rounds):
        with ExitStack() as stack:
            runs = {name: Timed([*words, str(capture)], stack) for name, words in commands.items()}
            running = list(runs.values())
            while running:
                running = [run for run in running if run.take_turn()]
            for name, run in runs.items():
                *figures, lines = run.result()
                results[name].append(figures)
                if "--summary" not in name and lines != messages:
                    sys.exit(f"{name} listed {lines} messages of {messages}")
    return [
        [name, *map(statistics.median, zip(*rows, strict=True))] for name, rows in results.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description="Time etxd inspect and tshark on one capture.")
    add = parser.add_argument
    add("--messages", type=int, help="500,000 routing messages, or 4,600 among data")
    meshes = "; ".join(f"{name}: {text}" for name, text in MESHES.items())
    add("--mesh", choices=MESHES, default="grid", help=meshes)
    add("--data", choices=PAYLOAD_BYTES, help="add 49 data packets of these sizes to each")
    add("--pcapng", action="store_true", help="convert the capture with editcap first")
    add("--rounds", type=int, default=3, help="medians are shown")
    add("--alone", action="store_true", help="leave tshark out")
    args = parser.parse_args()
    if not args.alone and not shutil.which("tshark"):
        sys.exit("cannot find tshark; on Debian or Ubuntu: apt install tshark")
    compileall.compile_dir(Path(etxd.__file__).parent, quiet=1)  # as an installation does
    messages = args.messages or (4600 if args.data else 500_000)
    with tempfile.TemporaryDirectory() as name:
        capture, frames = Path(name, "capture.pcap"), control_frames(args.mesh, Path(name))
        frames = islice(frames, messages)
        write_capture(capture, with_data(frames, PAYLOAD_BYTES[args.data]) if args.data else frames)
        if args.pcapng:
            original, capture = capture, capture.with_suffix(".pcapng")
            subprocess.run(["editcap", original, capture], check=True)
        print(f"{capture.stat().st_size / 1e6:.0f} MB, {messages} routing messages")
        rows = compare(capture, messages, args.rounds, not args.alone)
    print(format_table(["Command", "Wall s", "CPU s", "Peak MB"], rows))


if __name__ == "__main__":
    main()
