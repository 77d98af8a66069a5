"""A UDP flow at a constant rate, through ordinary sockets in its two nodes."""

import contextlib
import socket
from array import array

from etxlab.live.clock import Clock
from etxlab.live.network import Network
from etxlab.live.paths import Probe
from etxlab.live.sockets import drain, stamp_arrivals
from etxlab.measure import FlowSamples
from etxlab.scenarios.model import Flow, Scenario

NUMBER_BYTES = 4  # each payload starts with its packet's number
READ_INTERVAL_S = 0.2
SO_SNDBUFFORCE = 32
SEND_BUFFER_BYTES = 4 << 20  # packets queued on a slow link still count against their sender


class UdpFlow:
    def __init__(self, scenario: Scenario, flow: Flow, network: Network, clock: Clock) -> None:
        self.samples = FlowSamples()
        self._flow, self._clock = flow, clock
        self._stop_s = scenario.flow_stop_s(flow)
        self._target = (str(scenario.flow_address(flow)), flow.port)
        self._padding = bytes(max(0, flow.size - NUMBER_BYTES))
        self._sent_s = array("d")
        self._arrived = bytearray()
        ends = [network.nodes[name] for name in scenario.flow_ends(flow)]
        self._receivers = [node.call(_open_receiver, flow.port) for node in ends]
        self._sender = network.nodes[flow.source].call(_open_sender)
        source_port = self._sender.getsockname()[1]
        self.probe = Probe(flow.source, self._target[0], socket.IPPROTO_UDP, source_port, flow.port)
        clock.at(flow.start_s, self._send)
        clock.every(READ_INTERVAL_S, self.collect, flow.start_s, self._stop_s)

    def collect(self) -> None:
        """Bring `samples` up to date."""
        zero_s = self._clock.wall_zero_s
        for receiver in self._receivers:
            for at_s, data in drain(receiver, NUMBER_BYTES):
                number = int.from_bytes(data)
                if number < len(self._arrived) and not self._arrived[number]:
                    self._arrived[number] = True
                    self.samples.arrivals.append((self._sent_s[number], at_s - zero_s))

    def close(self) -> None:
        for handle in [self._sender, *self._receivers]:
            handle.close()

    def _send(self) -> None:
        payload = self.samples.sent.to_bytes(NUMBER_BYTES) + self._padding
        self.samples.sent += 1
        self._arrived.append(False)
        self._sent_s.append(self._clock.now_s)
        with contextlib.suppress(OSError):  # no route, or a full queue: the packet is lost
            self._sender.sendto(payload, self._target)
        next_s = self._flow.start_s + self.samples.sent * self._flow.interval_s
        # A rate beyond this machine must not stretch the run: it ends with fewer packets sent.
        if next_s < self._stop_s and self._clock.now_s < self._stop_s + 1:
            self._clock.at(next_s, self._send)


def _open_receiver(port: int) -> socket.socket:
    receiver = socket.socket(type=socket.SOCK_DGRAM)
    stamp_arrivals(receiver)
    receiver.bind(("", port))
    return receiver


def _open_sender() -> socket.socket:
    sender = socket.socket(type=socket.SOCK_DGRAM)
    sender.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER_BYTES)
    sender.setblocking(False)
    sender.bind(("", 0))
    return sender
