"""A multicast flow at a constant rate, through ordinary sockets in its nodes."""

import contextlib
import math
import socket
import struct
from collections.abc import Iterator
from functools import partial

from etxd.linux.multicast.local import join_group
from etxd.protocol.addresses import address_of
from etxlab.groups import GroupTally
from etxlab.live.clock import Clock
from etxlab.live.network import INTERFACE, Network
from etxlab.live.paths import Probe
from etxlab.live.sockets import drain, stamp_arrivals
from etxlab.live.udp import NUMBER_BYTES, open_sender
from etxlab.measure import FlowSamples
from etxlab.packets import PacketRecord
from etxlab.scenarios.model import Flow

READ_INTERVAL_S = 0.5


class GroupFlow:
    def __init__(self, flow: Flow, network: Network, stop_s: float, clock: Clock) -> None:
        self.samples = FlowSamples()
        self.probe = Probe(flow.source, flow.destination, socket.IPPROTO_UDP, 0, flow.port, None)
        self._flow, self._network, self._stop_s, self._clock = flow, network, stop_s, clock
        self._tally = GroupTally(flow, self.samples)
        self._sender = network.nodes[flow.source].call(_open_sender)
        self._receivers: dict[str, socket.socket] = {}
        for member in flow.members:
            if member.join_s:
                clock.at(member.join_s, partial(self._join, member.node))
            else:  # before time 0, as many joins take a while
                self._join(member.node)
            if member.leave_s < math.inf:
                clock.at(member.leave_s, partial(self._leave, member.node))
        clock.at(flow.start_s, self._send)
        clock.every(READ_INTERVAL_S, self.collect, flow.start_s, stop_s)

    def collect(self) -> None:
        """Bring `samples` up to date."""
        for name, receiver in self._receivers.items():
            for at_s, data in drain(receiver, NUMBER_BYTES):
                self._tally.arrive(name, int.from_bytes(data), at_s - self._clock.wall_zero_s)

    def records(self) -> Iterator[PacketRecord]:
        return iter(())

    def close(self) -> None:
        for handle in (self._sender, *self._receivers.values()):
            handle.close()

    def _join(self, name: str) -> None:
        self._receivers[name] = self._network.nodes[name].call(_open_receiver, self._flow)

    def _leave(self, name: str) -> None:
        self.collect()
        self._receivers.pop(name).close()

    def _send(self) -> None:
        flow, number = self._flow, self._tally.send(self._clock.now_s)
        with contextlib.suppress(OSError):  # the node is off
            payload = number.to_bytes(NUMBER_BYTES).ljust(flow.size, b"\0")
            self._sender.sendto(payload, (flow.destination, flow.port))
        next_s = flow.start_s + (number + 1) * flow.interval_s
        if next_s < self._stop_s and self._clock.now_s < self._stop_s + 1:
            self._clock.at(next_s, self._send)


def _open_sender() -> socket.socket:
    sender = open_sender(socket.AF_INET, "")
    interface = struct.pack("8xi", socket.if_nametoindex(INTERFACE))
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, interface)
    return sender


def _open_receiver(flow: Flow) -> socket.socket:
    receiver = socket.socket(type=socket.SOCK_DGRAM)
    stamp_arrivals(receiver)
    receiver.bind((flow.destination, flow.port))
    join_group(receiver, socket.if_nametoindex(INTERFACE), address_of(flow.destination))
    return receiver
