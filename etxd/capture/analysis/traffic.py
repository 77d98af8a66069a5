"""Which hops the data packets took, where the capture holds any."""

from dataclasses import dataclass, field

from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.packets import Packet
from etxd.protocol.addresses import Address, is_unicast

MAX_FLOWS = 5000
_MAX_HOPS_OF_A_FLOW = 64


@dataclass(slots=True)
class Hop:
    transmitter: bytes
    receiver: bytes
    ttl: int
    first_s: float
    last_s: float
    packets: int = 0


@dataclass(slots=True)
class Flow:
    """All packets from one address to another."""

    source: Address
    destination: Address
    first_s: float
    last_s: float
    by_ttl: dict[tuple[int, bool], int] = field(default_factory=dict)
    hops: dict[tuple[bytes, bytes], Hop] = field(default_factory=dict)

    @property
    def packets(self) -> int:
        """A packet is captured once for each hop, with another TTL, and once for each framing."""
        return max(self.by_ttl.values())


class Traffic:
    def __init__(self) -> None:
        self.flows: dict[tuple[Address, Address], Flow] = {}
        self.overflowed = False
        self._nodes: Recent[bytes, Address] = Recent()

    def add_control(self, packet: Packet) -> None:
        """AODV messages go one hop, so they tell which node has which link-layer address."""
        if packet.link.transmitter:
            self._nodes.store(packet.link.transmitter, packet.source)
        if packet.link.receiver and not _is_group(packet.link.receiver):
            self._nodes.store(packet.link.receiver, packet.destination)

    def node_at(self, link_address: bytes) -> Address | None:
        return self._nodes.get(link_address)

    def add_data(self, packet: Packet) -> None:
        link, now_s = packet.link, packet.time_s
        ends = packet.source, packet.destination
        flow = self.flows.get(ends)
        if flow is None:
            if _is_group(link.receiver) or not is_unicast(packet.destination):
                return
            if len(self.flows) == MAX_FLOWS:
                self.overflowed = True
                return
            flow = self.flows[ends] = Flow(*ends, now_s, now_s)
        flow.last_s = now_s
        kind = packet.ttl, not link.receiver
        flow.by_ttl[kind] = flow.by_ttl.get(kind, 0) + 1
        stations = link.transmitter, link.receiver
        hop = flow.hops.get(stations)
        if hop is None:
            if not link.transmitter or len(flow.hops) == _MAX_HOPS_OF_A_FLOW:
                return
            hop = flow.hops[stations] = Hop(*stations, packet.ttl, now_s, now_s)
        hop.last_s = now_s
        hop.packets += 1


def _is_group(link_address: bytes) -> bool:
    return bool(link_address and link_address[0] & 1)
