"""Packets that wait for a route."""

from etxd.protocol.addresses import Address

PACKETS_PER_DESTINATION = 256
TOTAL_BYTES = 2 << 20
OVERHEAD_BYTES = 100  # what Python adds to each packet, so that small ones are bounded too


class HeldPackets:
    """A bounded queue for each destination. When full, it keeps the packets that came first."""

    def __init__(self) -> None:
        self._queues: dict[Address, list[bytes]] = {}
        self._bytes = 0

    def __bool__(self) -> bool:
        return bool(self._queues)

    def __contains__(self, destination: Address) -> bool:
        return destination in self._queues

    def hold(self, destination: Address, packet: bytes) -> bool:
        cost = len(packet) + OVERHEAD_BYTES
        waiting = len(self._queues.get(destination, ()))
        if waiting >= PACKETS_PER_DESTINATION or self._bytes + cost > TOTAL_BYTES:
            return False
        self._queues.setdefault(destination, []).append(packet)
        self._bytes += cost
        return True

    def take(self, destination: Address) -> list[bytes]:
        packets = self._queues.pop(destination, [])
        self._bytes -= sum(len(packet) + OVERHEAD_BYTES for packet in packets)
        return packets
