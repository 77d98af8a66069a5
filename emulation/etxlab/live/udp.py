"""A UDP flow at a constant rate, through ordinary sockets in its two nodes."""

import contextlib
import math
import socket
from array import array
from collections.abc import Iterator

from etxlab.live.clock import Clock
from etxlab.live.ends import Ends
from etxlab.live.paths import Probe
from etxlab.live.sockets import drain, stamp_arrivals
from etxlab.measure import FlowSamples
from etxlab.packets import PacketRecord
from etxlab.scenarios.model import Flow

NUMBER_BYTES = 4  # each payload starts with its packet's number
READ_INTERVAL_S = 0.2
SO_SNDBUFFORCE = 32
SEND_BUFFER_BYTES = 4 << 20  # packets queued on a slow link still count against their sender


class UdpFlow:
    def __init__(self, flow: Flow, ends: Ends, stop_s: float, clock: Clock) -> None:
        self.samples = FlowSamples()
        self._flow, self._clock = flow, clock
        self._stop_s = stop_s
        self._target = (str(ends.address), flow.port)
        self._padding = bytes(max(0, flow.size - NUMBER_BYTES))
        self._sent_s = array("d")
        self._arrived_s = array("d")  # NaN until then
        family = socket.AF_INET6 if ends.address.version == 6 else socket.AF_INET
        listening = (ends.bound_address, flow.port)
        self._receivers = [each.call(_open_receiver, family, listening) for each in ends.receivers]
        self._sender = ends.sender.call(open_sender, family, flow.source_address or "")
        ports = (self._sender.getsockname()[1], flow.port)
        self.probe = Probe(
            flow.source, str(ends.address), socket.IPPROTO_UDP, *ports, flow.source_address
        )
        clock.at(flow.start_s, self._send)
        clock.every(READ_INTERVAL_S, self.collect, flow.start_s, self._stop_s)

    def collect(self) -> None:
        """Bring `samples` up to date."""
        zero_s = self._clock.wall_zero_s
        for receiver in self._receivers:
            for at_s, data in drain(receiver, NUMBER_BYTES):
                number = int.from_bytes(data)
                if number < len(self._arrived_s) and math.isnan(self._arrived_s[number]):
                    self._arrived_s[number] = at_s - zero_s
                    self.samples.arrivals.append((self._sent_s[number], at_s - zero_s))

    def records(self) -> Iterator[PacketRecord]:
        for number, (sent_s, at_s) in enumerate(zip(self._sent_s, self._arrived_s, strict=True)):
            yield PacketRecord(number, sent_s, None if math.isnan(at_s) else at_s)

    def close(self) -> None:
        for handle in [self._sender, *self._receivers]:
            handle.close()

    def _send(self) -> None:
        payload = self.samples.sent.to_bytes(NUMBER_BYTES) + self._padding
        self.samples.sent += 1
        self._arrived_s.append(math.nan)
        self._sent_s.append(self._clock.now_s)
        with contextlib.suppress(OSError):  # no route, or a full queue: the packet is lost
            self._sender.sendto(payload, self._target)
        next_s = self._flow.start_s + self.samples.sent * self._flow.interval_s
        # A rate beyond this machine must not stretch the run: it ends with fewer packets sent.
        if next_s < self._stop_s and self._clock.now_s < self._stop_s + 1:
            self._clock.at(next_s, self._send)


def _open_receiver(family: int, address: tuple[str, int]) -> socket.socket:
    receiver = socket.socket(family, socket.SOCK_DGRAM)
    stamp_arrivals(receiver)
    receiver.bind(address)
    return receiver


def open_sender(family: int, address: str) -> socket.socket:
    sender = socket.socket(family, socket.SOCK_DGRAM)
    sender.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER_BYTES)
    sender.setblocking(False)
    sender.bind((address, 0))
    return sender
