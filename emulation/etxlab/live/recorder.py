"""One pcap of every frame that any node sends."""

import socket
import struct
import threading
from pathlib import Path

from etxlab.live.network import INTERFACE, Network
from etxlab.live.sockets import ETH_P_ALL, Filter, attach_filter, drain, stamp_arrivals

SNAP_BYTES = 65535
TCP_SNAP_BYTES = 96  # headers only: a bulk transfer would fill the disk
WRITE_INTERVAL_S = 0.25
_FILE_HEADER = struct.pack("=IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, SNAP_BYTES, 1)
_FILTER: Filter = (
    (0x20, 0, 0, 0xFFFFF004),  # load the packet's type
    (0x15, 0, 6, socket.PACKET_OUTGOING),
    (0x28, 0, 0, 12),  # load the EtherType
    (0x15, 0, 3, 0x0800),
    (0x30, 0, 0, 23),  # load the IP protocol
    (0x15, 0, 1, socket.IPPROTO_TCP),
    (0x06, 0, 0, TCP_SNAP_BYTES),
    (0x06, 0, 0, SNAP_BYTES),
    (0x06, 0, 0, 0),
)


class Recorder:
    """Each transmission appears once, as sent, whether or not anyone received it."""

    def __init__(self, network: Network, path: Path) -> None:
        self.failure: OSError | None = None
        self._file = path.open("wb")
        self._file.write(_FILE_HEADER)
        self._taps = [node.call(_open_tap) for node in network.nodes.values()]
        self._closing = threading.Event()
        self._writer = threading.Thread(target=self._record, daemon=True)
        self._writer.start()

    def close(self) -> None:
        self._closing.set()
        self._writer.join()
        for tap in self._taps:
            tap.close()

    def _record(self) -> None:
        try:
            with self._file:
                held: list[tuple[float, bytes]] = []
                while not self._closing.wait(WRITE_INTERVAL_S):
                    held = self._write_older(held)
                self._write_older(self._write_older(held))
        except OSError as error:
            self.failure = error

    def _write_older(self, held: list[tuple[float, bytes]]) -> list[tuple[float, bytes]]:
        """Taps are read in turn, so a round's frames wait for the next to be put in order."""
        until_s = max((at_s for at_s, _ in held), default=0.0)
        frames = sorted(held + [frame for tap in self._taps for frame in drain(tap, SNAP_BYTES)])
        self._file.writelines(_packet_record(*frame) for frame in frames if frame[0] <= until_s)
        self._file.flush()
        return [frame for frame in frames if frame[0] > until_s]


def _packet_record(at_s: float, frame: bytes) -> bytes:
    is_ip = frame[12:14] == b"\x08\x00"
    length = max(len(frame), 14 + int.from_bytes(frame[16:18]) if is_ip else 0)
    return struct.pack("=IIII", int(at_s), int(at_s % 1 * 1e6), len(frame), length) + frame


def _open_tap() -> socket.socket:
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)  # deaf until it has its filter
    attach_filter(tap, _FILTER)
    stamp_arrivals(tap)
    tap.bind((INTERFACE, ETH_P_ALL))
    return tap
