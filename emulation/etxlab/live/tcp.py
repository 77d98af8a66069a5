"""A TCP flow made by iperf3, and measured where it is received."""

import json
import math
import socket
import subprocess
from pathlib import Path

from etxlab.live.clock import Clock
from etxlab.live.network import Network, Node
from etxlab.live.paths import Probe
from etxlab.measure import FlowSamples
from etxlab.scenarios.model import Flow, Scenario

REPORT_INTERVAL_S = 0.25
RETRY_INTERVAL_S = 0.25
LISTEN_LEAD_S = 0.5  # a server starts this long before its client
EXIT_WAIT_S = 5.0
MAX_TEST_S = 86400  # iperf3's own limit


class TcpFlow:
    """A client that cannot connect, or loses its connection, is started again."""

    def __init__(self, scenario: Scenario, flow: Flow, network: Network, clock: Clock) -> None:
        self.samples = FlowSamples()
        self.probe = Probe(
            flow.source, str(scenario.flow_address(flow)), socket.IPPROTO_TCP, port=flow.port
        )
        self._flow, self._clock = flow, clock
        self._stop_s = scenario.flow_stop_s(flow)
        self._source = network.nodes[flow.source]
        self._servers = [_Server(network.nodes[n], flow.port) for n in scenario.flow_ends(flow)]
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
    def __init__(self, node: Node, port: int) -> None:
        self._node, self._port = node, port
        self._report: Path = node.directory / f"iperf3-{port}.json"
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        if self._process is None:
            argv = ["iperf3", "-s", "-4", "-1", "-J", f"-i{REPORT_INTERVAL_S}", f"-p{self._port}"]
            with self._report.open("wb") as report:
                self._process = self._node.spawn(argv, stdout=report, stderr=subprocess.DEVNULL)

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
