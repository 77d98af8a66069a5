"""Follows each data segment of real TCP flows from end to end, as ns-2's trace files do."""

import socket
import struct
from collections.abc import Iterator
from contextlib import ExitStack, suppress

from etxlab.experiments.frame.model import Record, Run
from etxlab.live.network import Node
from etxlab.live.routing import Etxd
from etxlab.live.session import Session
from etxlab.media import ns3
from etxlab.scenarios.model import Flow

ETH_P_ALL, ETH_P_IP, SO_TIMESTAMPNS, SO_RCVBUFFORCE = 3, 0x0800, 35, 33
BUFFER_BYTES = 8 << 20
READ_INTERVAL_S = 0.5
TCP_OPTION_BYTES = 12  # timestamps, which come out of the segment size
_TIMESPEC = struct.Struct("@ll")

Transmission = bytes  # a segment's IP ID, ports and sequence number; a retransmission has a new ID


class Tap:
    """When each full segment of a flow was first seen at a node.

    It listens on every interface, so at the source the wait for a route is part of the delay.
    """

    def __init__(self, node: Node, flow: Flow) -> None:
        self.seen_s: dict[Transmission, float] = {}
        self.socket = node.call(_open)
        self._flow = flow

    def read(self) -> None:
        for at_s, packet in self._packets():
            ip_bytes = (packet[0] & 15) * 4
            tcp = packet[ip_bytes:]
            if packet[9] != socket.IPPROTO_TCP or int.from_bytes(tcp[2:4]) != self._flow.port:
                continue
            if int.from_bytes(packet[2:4]) - ip_bytes - (tcp[12] >> 4) * 4 == self._flow.size:
                self.seen_s.setdefault(packet[4:6] + tcp[:8], at_s)

    def _packets(self) -> Iterator[tuple[float, bytes]]:
        with suppress(BlockingIOError):
            while True:
                packet, ((_, _, stamp),), _, (_, protocol, *_) = self.socket.recvmsg(128, 64)
                if protocol == ETH_P_IP:
                    seconds, nanoseconds = _TIMESPEC.unpack(stamp)
                    yield seconds + nanoseconds / 1e9, packet


def play_counting_segments(run: Run) -> Record:
    """The run's result on ns-3, with `details.segments` as the simulator gives it."""
    scenario = run.scenario
    with ExitStack() as stack:
        network, air = stack.enter_context(ns3.open_network(scenario, run.seed))
        ends = []
        for flow in scenario.flows:
            source, destination = network.nodes[flow.source], network.nodes[flow.destination]
            _set_segment_size(destination, flow)
            ends.append((Tap(source, flow), Tap(destination, flow)))
        taps = [tap for pair in ends for tap in pair]
        for tap in taps:
            stack.enter_context(tap.socket)
        session = stack.enter_context(Session(scenario, run.options, network, air, Etxd()))
        session.start()
        while session.clock.now_s < scenario.duration_s:
            session.advance(session.clock.now_s + READ_INTERVAL_S)
            for tap in taps:
                tap.read()
        record = ns3.judged(session.result("ns3"), scenario, air).to_json()
    delays_s = [
        arrived.seen_s[key] - sent_s
        for sent, arrived in ends
        for key, sent_s in sent.seen_s.items()
        if key in arrived.seen_s
    ]
    total = sum(len(sent.seen_s) for sent, _ in ends)
    record["details"]["segments"] = {
        "sent": total,
        "delivered": len(delays_s),
        "delay_s": sum(delays_s),
    }
    return record


def _set_segment_size(receiver: Node, flow: Flow) -> None:
    """A sender keeps to the size that the receiver names in its SYN."""
    size = flow.size + TCP_OPTION_BYTES
    receiver.nft(f"""
        table ip segments {{
            chain output {{
                type filter hook output priority 0
                tcp sport {flow.port} tcp flags syn tcp option maxseg size set {size}
            }}
        }}
    """)


def _open() -> socket.socket:
    kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
    handle = socket.socket(socket.AF_PACKET, kind, socket.htons(ETH_P_ALL))
    handle.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    handle.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, BUFFER_BYTES)
    return handle
