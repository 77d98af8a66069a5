"""The applications: what all flows share, and UDP at a constant rate."""

from collections.abc import Callable

from etxd.protocol.addresses import IPV6
from etxd.protocol.reservations.model import Demand, ReservationView
from etxlab.measure import FlowSamples
from etxlab.media.sim.clock import Clock
from etxlab.media.sim.frames import IP_TCP_BYTES, IP_UDP_BYTES, IPV6_EXTRA_BYTES, UDP, Packet
from etxlab.packets import PacketRecord
from etxlab.scenarios.model import Flow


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
