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
from etxlab.measure import FlowSamples
from etxlab.packets import PacketRecord
from etxlab.scenarios.model import Flow

REPORT_INTERVAL_S = 0.25
RETRY_INTERVAL_S = 0.25
LISTEN_LEAD_S = 0.5  # a server starts this long before its client
EXIT_WAIT_S = 5.0
MAX_TEST_S = 86400  # iperf3's own limit


class TcpFlow:
    """A client that cannot connect, or loses its connection, is started again."""

    def __init__(self, flow: Flow, ends: Ends, stop_s: float, clock: Clock) -> None:
        self.samples = FlowSamples()
        self.probe = Probe(
            flow.source, str(ends.address), socket.IPPROTO_TCP, 0, flow.port, flow.source_address
        )
        self._flow, self._clock = flow, clock
        self._stop_s = stop_s
        self._source = ends.sender
        self._servers = [_Server(each, ends.bound_address, flow.port) for each in ends.receivers]
        self._client: subprocess.Popen[bytes] | None = None
        clock.every(
            RETRY_INTERVAL_S, self._listen, max(0.0, flow.start_s - LISTEN_LEAD_S), self._stop_s
        )
        clock.every(RETRY_INTERVAL_S, self._connect, flow.start_s, self._stop_s)
        clock.at(self._stop_s, self._stop)

    def collect(self) -> None:
        """Bring `samples` up to date. A server reports only when it ends."""
        for server in self._servers:
            self.samples.transfers += server.take_report(self._clock.now_s)

    def records(self) -> Iterator[PacketRecord]:
        """iperf3 tells nothing of single segments."""
        return iter(())

    def close(self) -> None:
        """Its processes end with the network."""

    def _listen(self) -> None:
        self.collect()
        for server in self._servers:
            server.start()

    def _connect(self) -> None:
        if self._client and self._client.poll() is None:
            return
        seconds = min(MAX_TEST_S, math.ceil(self._stop_s - self._clock.now_s) + 2)
        argv = ["iperf3", "-c", self.probe.address, "-p", str(self._flow.port), "-t", str(seconds)]
        if self._flow.source_address:
            argv += ["-B", self._flow.source_address]
        if self._flow.rate_bps:
            argv += ["-b", str(self._flow.rate_bps), "-l", str(self._flow.size)]
        self._client = self._source.spawn(argv, stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT)

    def _stop(self) -> None:
        now_s = self._clock.now_s
        for server in self._servers:
            server.stop()
            self.samples.transfers += server.take_report(now_s)
        if self._client:
            self._client.kill()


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
