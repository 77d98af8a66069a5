"""Simulated routing messages as a capture that `etxd inspect` and Wireshark read."""

import struct
from typing import BinaryIO

from etxd.protocol.wire.messages import PORT
from etxlab.media.sim.frames import IP_UDP_BYTES, UDP, Datagram

MAGIC = 0xA1B2C3D4
LINKTYPE_RAW = 101
SNAP_BYTES = 65535


class PcapWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        file.write(struct.pack("<IHHiIII", MAGIC, 2, 4, 0, 0, SNAP_BYTES, LINKTYPE_RAW))

    def write(self, at_s: float, datagram: Datagram) -> None:
        size = IP_UDP_BYTES + len(datagram.data)
        front = struct.pack("!BBHIBB", 0x45, 0, size, 0, datagram.ttl, UDP)
        back = struct.pack("!II", datagram.source, datagram.destination)
        checksum = -int.from_bytes(front + back) % 0xFFFF  # the ones' complement sum, negated
        udp = struct.pack("!HHHH", PORT, PORT, size - 20, 0)
        record = struct.pack("<IIII", *divmod(round(at_s * 1e6), 10**6), size, size)
        self._file.write(record + front + checksum.to_bytes(2) + back + udp + datagram.data)
