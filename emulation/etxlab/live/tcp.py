"""A TCP flow made by iperf3, and measured where it is received."""

import json
import math
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path

from etxlab.live.clock import Clock
from etxlab.live.ends import Ends
from etxlab.live.network import Namespace
from etxlab.live.paths import Probe
from etxlab.live.segments import Segments
from etxlab.measure import FlowSamples
from etxlab.packets import PacketRecord
from etxlab.scenarios.model import Flow

REPORT_INTERVAL_S = 0.25
RETRY_INTERVAL_S = 0.25
READ_INTERVAL_S = 0.1
LISTEN_LEAD_S = 0.5  # a server starts this long before its client
EXIT_WAIT_S = 5.0
MAX_TEST_S = 86400  # iperf3's own limit
CONGESTION_CONTROL = "cubic"  # Linux's default, whatever this host has chosen
SYN_SENT = "02"  # in /proc/net/tcp


class TcpFlow:
    """A client that cannot connect, or loses its connection, is started again."""

    def __init__(self, flow: Flow, ends: Ends, stop_s: float, clock: Clock) -> None:
        self.samples = FlowSamples()
        self.probe = Probe(
            flow.source, str(ends.address), socket.IPPROTO_TCP, 0, flow.port, flow.source_address
        )
        self._flow, self._clock = flow, clock
        self._stop_s = stop_s
        self._ends = ends
        self.segments: Segments | None = None
        self._servers = [_Server(each, ends.bound_address, flow.port) for each in ends.receivers]
        self._client: subprocess.Popen[bytes] | None = None
        self._unreachables = 0
        clock.every(
            RETRY_INTERVAL_S, self._listen, max(0.0, flow.start_s - LISTEN_LEAD_S), self._stop_s
        )
        clock.every(RETRY_INTERVAL_S, self._connect, flow.start_s, self._stop_s)
        clock.at(self._stop_s, self._stop)

    def follow_segments(self) -> None:
        """Keep `records`. iperf3 tells nothing of single segments, so they are tapped."""
        self.segments = Segments(self._ends, self._flow.port)
        self._clock.every(READ_INTERVAL_S, self.collect, self._flow.start_s, math.inf)

    def collect(self) -> None:
        """Bring `samples` up to date. A server reports only when it ends."""
        if self.segments:
            self.segments.read(self._clock.wall_zero_s)
        for server in self._servers:
            self.samples.transfers += server.take_report(self._clock.now_s)

    def records(self) -> Iterator[PacketRecord]:
        return self.segments.records() if self.segments else iter(())

    def close(self) -> None:
        """Its processes end with the network."""
        if self.segments:
            self.segments.close()

    def _listen(self) -> None:
        self.collect()
        for server in self._servers:
            server.start()

    def _connect(self) -> None:
        if self._client and self._client.poll() is None:
            if not self._was_refused(self._client):
                return
            self._client.kill()
            self._client.wait()
        seconds = min(MAX_TEST_S, math.ceil(self._stop_s - self._clock.now_s) + 2)
        argv = ["iperf3", "-c", self.probe.address, "-p", str(self._flow.port), "-t", str(seconds)]
        argv += ["-C", CONGESTION_CONTROL]
        if self._flow.source_address:
            argv += ["-B", self._flow.source_address]
        if self._flow.rate_bps:
            argv += ["-b", str(self._flow.rate_bps), "-l", str(self._flow.size)]
        self._client = self._ends.sender.spawn(
            argv, stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT
        )

    def _was_refused(self, client: subprocess.Popen[bytes]) -> bool:
        """Whether it is still connecting, though an ICMP error has come since the last look.

        Over veths the error for a SYN can arrive while connect() still holds the socket. Linux
        then queues the error and tries again. Once connected, iperf3 takes the queued error for a
        message from its server, and waits for that for ever.
        """
        tables = Path(f"/proc/{client.pid}/net")
        try:
            before, self._unreachables = self._unreachables, _count_unreachables(tables)
            return self._unreachables > before and _is_connecting(tables, self._flow.port)
        except OSError:  # it has just ended
            return False

    def _stop(self) -> None:
        now_s = self._clock.now_s
        for server in self._servers:
            server.stop()
            self.samples.transfers += server.take_report(now_s)
        if self._client:
            self._client.kill()


def _count_unreachables(tables: Path) -> int:
    lines = (tables / "snmp").read_text().splitlines()
    names, values = (line.split() for line in lines if line.startswith("Icmp:"))
    count = int(values[names.index("InDestUnreachs")])
    if (tables / "snmp6").exists():
        words = (tables / "snmp6").read_text().split()
        count += int(words[words.index("Icmp6InDestUnreachs") + 1])
    return count


def _is_connecting(tables: Path, port: int) -> bool:
    rows = (
        line.split() for table in tables.glob("tcp*") for line in table.read_text().splitlines()
    )
    return any(row[2].endswith(f":{port:04X}") and row[3] == SYN_SENT for row in rows)


class _Server:
    def __init__(self, host: Namespace, address: str, port: int) -> None:
        self._host = host
        self._listening = ("-B", address, f"-p{port}") if address else ("-4", f"-p{port}")
        self._report: Path = host.directory / f"iperf3-{address}-{port}.json"
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        if self._process is None:
            argv = ["iperf3", "-s", "-1", "-J", f"-i{REPORT_INTERVAL_S}", *self._listening]
            with self._report.open("wb") as report:
                self._process = self._host.spawn(argv, stdout=report, stderr=subprocess.DEVNULL)

    def stop(self) -> None:
        if self._process:
            self._process.terminate()
            try:
                self._process.wait(EXIT_WAIT_S)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()

    def take_report(self, ended_s: float) -> list[tuple[float, int]]:
        """(when, bytes), once it has ended. iperf3 counts from a start that we cannot see."""
        if self._process is None or self._process.poll() is None:
            return []
        self._process = None
        try:
            report, _ = json.JSONDecoder().raw_decode(self._report.read_text().lstrip())
        except ValueError:
            return []
        sums = [interval["sum"] for interval in report.get("intervals", [])]
        start_s = ended_s - sums[-1]["end"] if sums else 0.0
        return [(start_s + (part["start"] + part["end"]) / 2, part["bytes"]) for part in sums]
