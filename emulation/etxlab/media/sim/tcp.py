"""A TCP transfer as Linux makes it: CUBIC, selective and delayed acknowledgements, and RACK.

It is in whole segments, and has no handshake.
"""

import math
from functools import partial

from etxlab.media.sim.frames import IP_TCP_BYTES, TCP, Packet
from etxlab.media.sim.traffic import Traffic

# RFC 6928, RFC 9438 and RFC 6298, with Linux's shorter least timeout.
INITIAL_WINDOW = 10
MAX_WINDOW = 512
BETA, CUBIC_C = 0.7, 0.4
RENO_GROWTH = 3 * (1 - BETA) / (1 + BETA)
FIRST_TIMEOUT_S = 1.0
MIN_TIMEOUT_S = 0.2
MAX_TIMEOUT_S = 60.0
DELAYED_ACK_S = 0.04
# Linux's HyStart: slow start ends when the round trip has grown by this much.
HYSTART_WINDOW, HYSTART_DELAY_S = 16, 0.016


class TcpTraffic(Traffic):
    protocol = TCP

    def _set_up(self) -> None:
        self.segments_sent = self.segments_delivered = 0  # retransmissions included
        self.total_delay_s = 0.0
        self._next = 0
        self._flying: dict[int, float] = {}  # when each was sent, oldest first
        self._lost: set[int] = set()
        self._window, self._threshold = float(INITIAL_WINDOW), float(MAX_WINDOW)
        self._peak = self._reno = self._epoch_s = 0.0
        self._reduced_s = -math.inf  # losses from before this have been answered
        self._round_trip_s = self._variation_s = 0.0
        self._least_s = self._deadline_s = math.inf
        self._timeout_s = FIRST_TIMEOUT_S
        self._paced = self._probed = False
        self._expected = 0  # the receiver's state
        self._early: set[int] = set()
        self._unanswered: Packet | None = None
        self._clock.at(self.flow.start_s + MIN_TIMEOUT_S, self._watch_deadline)

    def _transmit(self, beyond_window: int = 0) -> None:
        flow, now = self.flow, self._clock.now
        while now < self.stop_s and len(self._flying) < int(self._window) + beyond_window:
            if self._lost:
                self._lost.remove(number := min(self._lost))
            elif flow.rate_bps and (due_s := flow.start_s + self._next * flow.interval_s) > now:
                if not self._paced:
                    self._paced = True
                    self._clock.at(due_s, self._resume)
                return
            else:
                number, self._next = self._next, self._next + 1
            self._flying[number] = now
            self.segments_sent += 1
            self._deadline_s = min(self._deadline_s, now + self._timeout_s)
            self._emit(number)

    def _resume(self) -> None:
        self._paced = False
        self._transmit()

    def _arrive(self, packet: Packet, node: str) -> None:
        self.segments_delivered += 1
        self.total_delay_s += self._clock.now - packet.sent_s
        in_order = packet.number == self._expected and not self._early
        if packet.number >= self._expected and packet.number not in self._early:
            self._early.add(packet.number)
            self.samples.transfers.append((self._clock.now, self.flow.size))
        while self._expected in self._early:
            self._early.remove(self._expected)
            self._expected += 1
        waiting, self._unanswered = self._unanswered, packet
        if in_order and waiting is None and self._expected > HYSTART_WINDOW:
            self._clock.after(DELAYED_ACK_S, self._acknowledge, packet, node)
        else:
            self._acknowledge(packet, node)

    def _acknowledge(self, packet: Packet, node: str) -> None:
        if packet is self._unanswered:
            self._unanswered = None
            ends = (self.destination, self.source, TCP, packet.port, packet.source_port)
            size = IP_TCP_BYTES + self._ipv6_bytes
            on_ack = partial(self._on_ack, frozenset(self._early))
            self._send(node, Packet(*ends, size, self._expected, packet.sent_s, on_ack))

    def _on_ack(self, selected: frozenset[int], ack: Packet, _node: str) -> None:
        now = self._clock.now
        arrived = [n for n in (*self._flying, *self._lost) if n < ack.number or n in selected]
        for number in arrived:
            self._flying.pop(number, None)
        self._lost.difference_update(arrived)
        if not arrived:
            return
        self._time_round_trip(now - ack.sent_s)
        # A segment is lost once one that was sent after it has arrived (RFC 8985).
        if lost := [n for n, sent_s in self._flying.items() if sent_s < ack.sent_s]:
            if max([self._flying.pop(number) for number in lost]) >= self._reduced_s:
                self._reduce()
            self._lost.update(lost)
        elif self._window < self._threshold or ack.sent_s >= self._reduced_s:
            self._grow(len(arrived))
        self._probed = False
        self._deadline_s = now + self._timeout_s if self._flying else math.inf
        self._transmit()

    def _time_round_trip(self, sample_s: float) -> None:
        if self._round_trip_s:
            self._variation_s += (abs(sample_s - self._round_trip_s) - self._variation_s) / 4
            self._round_trip_s += (sample_s - self._round_trip_s) / 8
        else:
            self._round_trip_s, self._variation_s = sample_s, sample_s / 2
        self._timeout_s = self._round_trip_s + max(MIN_TIMEOUT_S, 4 * self._variation_s)
        self._least_s = min(self._least_s, sample_s)
        queueing = sample_s > self._least_s + HYSTART_DELAY_S
        if queueing and HYSTART_WINDOW <= self._window < self._threshold:
            self._threshold = self._peak = self._reno = self._window
            self._epoch_s = self._clock.now

    def _grow(self, segments: int) -> None:
        if self._window < self._threshold:
            self._window = min(self._window + segments, self._threshold)
            return
        self._reno += RENO_GROWTH * segments / self._window
        to_peak_s = math.cbrt((self._peak - self._threshold) / CUBIC_C)
        cubic = self._peak + CUBIC_C * (self._clock.now - self._epoch_s - to_peak_s) ** 3
        target = min(max(cubic, self._reno, self._window), 1.5 * self._window, MAX_WINDOW)
        self._window += min(1, segments / self._window) * (target - self._window)

    def _reduce(self) -> None:
        self._peak = self._window
        self._window = self._threshold = self._reno = max(2.0, BETA * self._window)
        self._reduced_s = self._epoch_s = self._clock.now

    def _watch_deadline(self) -> None:
        if self._clock.now >= self.stop_s:
            return
        if self._clock.now >= self._deadline_s:
            self._deadline_s = math.inf
            if self._probed:
                self._time_out()
            else:  # a tail loss probe: its answer shows what is missing
                self._probed = True
                self._deadline_s = self._clock.now + self._timeout_s
                self._transmit(max(1, len(self._flying) + 1 - int(self._window)))
        self._clock.after(MIN_TIMEOUT_S / 4, self._watch_deadline)

    def _time_out(self) -> None:
        if self._window > 1:
            self._reduce()
        self._lost.update(self._flying)
        self._flying.clear()
        self._window = 1.0
        self._timeout_s = min(2 * self._timeout_s, MAX_TIMEOUT_S)
        self._transmit()
