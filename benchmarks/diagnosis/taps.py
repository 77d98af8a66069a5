"""What tcpdump would record on each node of a simulated mesh."""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from itertools import count
from pathlib import Path

from etxd.protocol.addresses import IPV6
from etxd.protocol.wire.messages import PORT
from etxlab.media.sim.frames import UDP, Datagram, Frame, Packet, Transmission
from etxlab.media.sim.network import Network

ARP_INTERVAL_S = 30.0  # Linux's base_reachable_time
FIRST_TTL = 64
SNAP_BYTES = 128  # of data; routing messages are kept whole

Recorded = tuple[float, bytes, int]  # time, bytes kept, size on the wire


class Taps:
    """A sender records a frame as it leaves its queue. A receiver records only what reaches it.

    `lost_on_air` and `dropped_inside` are where faults go: before and after the receiver's tap.
    """

    def __init__(self, network: Network) -> None:
        self.frames: defaultdict[str, list[Recorded]] = defaultdict(list)
        self.lost_on_air: Callable[[str, Frame], bool] = lambda node, frame: False
        self.dropped_inside: Callable[[str, Frame], bool] = lambda node, frame: False
        self._network = network
        self._ip_ids = defaultdict(partial(count, 1))
        self._known = {}  # by id(payload): the payload, so that its id stays its own, and its IP ID
        self._resolved_s = {}
        network.observe(self._watch)
        for name, node in network.nodes.items():
            node.receive = partial(self._receive, name, node.receive)

    def _watch(self, seen: object) -> None:
        if isinstance(seen, Transmission) and seen.frame.tries == 1:
            self._record(seen.frame.sender, seen.started_s, seen.frame)

    def _receive(self, name: str, receive: Callable[[Frame], None], frame: Frame) -> None:
        if self.lost_on_air(name, frame):
            return
        self._record(name, self._network.now, frame)
        too_old = isinstance(frame.payload, Packet) and len(frame.path) >= FIRST_TTL
        if not too_old and not self.dropped_inside(name, frame):
            receive(frame)

    def _record(self, name: str, time_s: float, frame: Frame) -> None:
        sender = self._network.nodes[frame.sender].address
        receiver = frame.receiver and self._network.address_of(frame.receiver)
        if receiver and time_s > self._resolved_s.get((name, sender, receiver), -1):
            self._resolved_s[name, sender, receiver] = time_s + ARP_INTERVAL_S
            request = struct.pack("!HHBBH6sI6xI", 1, 0x800, 6, 4, 1, _mac(sender), sender, receiver)
            self.frames[name].append(
                (time_s, _mac(None) + _mac(sender) + b"\x08\x06" + request, 42)
            )
        packet = self._ip_packet(frame)
        ethertype = b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd"
        self.frames[name].append(
            (time_s, _mac(receiver) + _mac(sender) + ethertype + packet, 14 + frame.size)
        )

    def _ip_packet(self, frame: Frame) -> bytes:
        it = frame.payload
        if id(it) not in self._known:
            self._known[id(it)] = it, next(self._ip_ids[it.source]) % 0xFFFF + 1
        ip_id = self._known[id(it)][1]
        if isinstance(it, Datagram):
            body = struct.pack("!4H", PORT, PORT, 8 + len(it.data), 0) + it.data
            return _ip_header(it, UDP, frame.size, it.ttl, ip_id) + body
        header = _ip_header(it, it.protocol, it.size, FIRST_TTL + 1 - len(frame.path), ip_id)
        if it.protocol == UDP:
            body = struct.pack("!4HQ", it.source_port, it.port, it.size - len(header), 0, it.number)
        else:  # with a timestamp option, which tells a retransmission from the first try
            offset = it.number * it.size % 2**32
            body = struct.pack("!2HII2H4x", it.source_port, it.port, offset, 0, 0x8010, 512)
            body += struct.pack("!4B2I", 1, 1, 8, 10, ip_id, 0)
        return (header + body).ljust(min(it.size, SNAP_BYTES), b"\0")


def _mac(address: int | None) -> bytes:
    return b"\x02\x00" + address.to_bytes(4) if address else b"\xff" * 6


def _ip_header(it: Packet | Datagram, protocol: int, size: int, ttl: int, ip_id: int) -> bytes:
    if it.source < IPV6:
        return struct.pack(
            "!BxHH2xBB2xII", 0x45, size, ip_id, ttl, protocol, it.source, it.destination
        )
    addresses = (it.source - IPV6).to_bytes(16) + (it.destination - IPV6).to_bytes(16)
    return struct.pack("!IHBB", 6 << 28, size - 40, protocol, ttl) + addresses


def write_pcap(path: Path, frames: Iterable[Recorded]) -> None:
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for time_s, data, size in frames:
            stamp = divmod(round(time_s * 1e6), 10**6)
            file.write(struct.pack("<4I", *stamp, len(data), max(size, len(data))) + data)
