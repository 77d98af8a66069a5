"""The applications: a UDP flow at a constant rate, and a model of a TCP transfer."""

import math
from collections.abc import Callable

from etxd.protocol.addresses import IPV6
from etxd.protocol.reservations.model import Demand, ReservationView
from etxlab.measure import FlowSamples
from etxlab.media.sim.clock import Clock
from etxlab.media.sim.frames import IP_TCP_BYTES, IP_UDP_BYTES, IPV6_EXTRA_BYTES, TCP, UDP, Packet
from etxlab.packets import PacketRecord
from etxlab.scenarios.model import Flow

# RFC 6928, RFC 5681 and RFC 6298, with Linux's shorter least timeout.
INITIAL_WINDOW = 10
MAX_WINDOW = 512
DUPLICATE_ACKS = 3
FIRST_TIMEOUT_S = 1.0
MIN_TIMEOUT_S = 0.2
MAX_TIMEOUT_S = 60.0


class Traffic:
    """One flow. `send` hands a packet to the named node's kernel."""

    protocol: int

    def __init__(
        self,
        flow: Flow,
        addresses: tuple[int, int],
        stop_s: float,
        clock: Clock,
        send: Callable[[str, Packet], None],
    ) -> None:
        self.flow = flow
        self.source, self.destination = addresses
        self.stop_s = stop_s
        self.samples = FlowSamples()
        self.reservation: ReservationView | None = None  # as it stood when the flow stopped
        self._ipv6_bytes = IPV6_EXTRA_BYTES if self.destination >= IPV6 else 0
        self._clock = clock
        self._send = send
        self._set_up()
        clock.at(flow.start_s, self._transmit)

    def demand(self) -> Demand | None:
        if (wanted := self.flow.reservation) is None:
            return None
        flow = (self.destination, self.protocol, self.flow.port)
        return Demand(*flow, wanted.rate_bps, both_ways=wanted.both_ways, priority=wanted.priority)

    def packet(self, number: int) -> Packet:
        flow, header = self.flow, IP_UDP_BYTES if self.protocol == UDP else IP_TCP_BYTES
        header += self._ipv6_bytes
        ends = (self.source, self.destination, self.protocol, flow.port, flow.port)
        return Packet(*ends, flow.size + header, number, self._clock.now, self._arrive)

    def _emit(self, number: int) -> None:
        packet = self.packet(number)
        if self.samples.packets is not None:
            packet.record = PacketRecord(number, packet.sent_s)
            self.samples.packets.append(packet.record)
        self._send(self.flow.source, packet)

    def _set_up(self) -> None:
        raise NotImplementedError

    def _transmit(self) -> None:
        raise NotImplementedError

    def _arrive(self, packet: Packet, node: str) -> None:
        raise NotImplementedError


class UdpTraffic(Traffic):
    protocol = UDP

    def _set_up(self) -> None:
        self._arrived = bytearray()

    def _transmit(self) -> None:
        if self._clock.now >= self.stop_s:
            return
        self._arrived.append(False)
        self.samples.sent += 1
        self._emit(self.samples.sent - 1)
        self._clock.after(self.flow.interval_s, self._transmit)

    def _arrive(self, packet: Packet, node: str) -> None:
        if not self._arrived[packet.number]:
            self._arrived[packet.number] = True
            self.samples.arrivals.append((packet.sent_s, self._clock.now))


class TcpTraffic(Traffic):
    """NewReno (RFC 6582) in whole segments, with no handshake. Each segment is acknowledged."""

    protocol = TCP

    def _set_up(self) -> None:
        self._acked = self._next = self._highest = self._recover = self._duplicates = 0
        self._window, self._threshold = float(INITIAL_WINDOW), float(MAX_WINDOW)
        self._round_trip_s = self._variation_s = 0.0
        self._timeout_s = FIRST_TIMEOUT_S
        self._deadline_s = math.inf
        self._paced = False
        self.segments_sent = self.segments_delivered = 0  # retransmissions included
        self.total_delay_s = 0.0
        self._expected = 0  # the receiver's state
        self._early: set[int] = set()
        self._clock.at(self.flow.start_s + MIN_TIMEOUT_S, self._watch_deadline)

    def _transmit(self) -> None:
        flow, now = self.flow, self._clock.now
        # Each duplicate acknowledgement stands for a segment that has left the network.
        while now < self.stop_s and self._next < self._acked + self._window + self._duplicates:
            if (
                flow.rate_bps
                and (due_s := flow.start_s + self._next * flow.interval_s) > now + 1e-9
            ):
                if not self._paced:
                    self._paced = True
                    self._clock.at(due_s, self._resume)
                return
            self._next += 1
            self._highest = max(self._highest, self._next)
            self._send_segment(self._next - 1)

    def _resume(self) -> None:
        self._paced = False
        self._transmit()

    def _send_segment(self, number: int) -> None:
        self.segments_sent += 1
        self._deadline_s = min(self._deadline_s, self._clock.now + self._timeout_s)
        self._emit(number)

    def _arrive(self, packet: Packet, node: str) -> None:
        self.segments_delivered += 1
        self.total_delay_s += self._clock.now - packet.sent_s
        if packet.number >= self._expected and packet.number not in self._early:
            self._early.add(packet.number)
            self.samples.transfers.append((self._clock.now, self.flow.size))
        while self._expected in self._early:
            self._early.remove(self._expected)
            self._expected += 1
        ends = (self.destination, self.source, TCP, packet.port, packet.source_port)
        size = IP_TCP_BYTES + self._ipv6_bytes
        self._send(node, Packet(*ends, size, self._expected, packet.sent_s, self._on_ack))

    def _on_ack(self, ack: Packet, _node: str) -> None:
        if ack.number > self._acked:
            self._time_round_trip(self._clock.now - ack.sent_s)
            self._advance(ack.number)
        elif ack.number == self._acked < self._next:
            self._duplicates += 1
            if self._duplicates == DUPLICATE_ACKS and self._acked >= self._recover:
                self._back_off()
                self._send_segment(self._acked)
        self._transmit()

    def _advance(self, acked: int) -> None:
        newly, self._acked = acked - self._acked, acked
        self._next = max(self._next, acked)
        self._deadline_s = self._clock.now + self._timeout_s if acked < self._next else math.inf
        if acked < self._recover and self._duplicates >= DUPLICATE_ACKS:
            self._duplicates = max(DUPLICATE_ACKS, self._duplicates - newly + 1)
            self._send_segment(acked)  # a partial acknowledgement names the next hole
            return
        self._duplicates = 0
        growth = 1 if self._window < self._threshold else 1 / self._window
        self._window = min(self._window + growth, MAX_WINDOW)

    def _time_round_trip(self, sample_s: float) -> None:
        if self._round_trip_s:
            self._variation_s += (abs(sample_s - self._round_trip_s) - self._variation_s) / 4
            self._round_trip_s += (sample_s - self._round_trip_s) / 8
        else:
            self._round_trip_s, self._variation_s = sample_s, sample_s / 2
        self._timeout_s = self._round_trip_s + max(MIN_TIMEOUT_S, 4 * self._variation_s)

    def _back_off(self) -> None:
        self._window = self._threshold = max(2.0, self._window / 2)
        self._recover = self._highest

    def _watch_deadline(self) -> None:
        if self._clock.now >= self.stop_s:
            return
        if self._clock.now >= self._deadline_s:
            self._back_off()
            self._window, self._next, self._duplicates = 1.0, self._acked, 0
            self._timeout_s = min(2 * self._timeout_s, MAX_TIMEOUT_S)
            self._deadline_s = math.inf
            self._transmit()
        self._clock.after(MIN_TIMEOUT_S / 2, self._watch_deadline)
