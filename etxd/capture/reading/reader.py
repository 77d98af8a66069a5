"""Turns capture files into one stream of IPv4 packets in time order, with copies marked."""

import heapq
import os
import stat
import struct
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path
from typing import BinaryIO

from etxd.capture.reading import linklayer, pcap
from etxd.capture.reading.packets import Copies, FrameRef, Packet
from etxd.errors import UserError
from etxd.protocol.wire.messages import PORT

STANDARD_INPUT = "-"

_BUFFER_BYTES = 1 << 17
_DATA_FINGERPRINT_BYTES = 48
_FRAMES_PER_PROGRESS_STEP = 2048

_IP_HEADER = struct.Struct("!BxHHHBB2xII")
_UDP_HEADER = struct.Struct("!HHH2x")
_UDP = 17
_FRAGMENT_OFFSET = 0x1FFF


@dataclass
class Source:
    """One capture file, and what reading it has shown so far."""

    name: str
    stream: BinaryIO
    index: int = 0
    frames: int = 0
    messages: int = 0
    encrypted: int = 0
    bad_checksums: int = 0
    cut: int = 0
    snap_bytes: int = 0
    unread_link_types: Counter[int] = field(default_factory=Counter)
    first_s: float | None = None
    last_s: float = 0.0
    bad_end: str = ""

    def packets(self, with_data: bool, on_progress: Callable[[], object]) -> Iterator[Packet]:
        try:
            for frame in pcap.read_frames(self.stream):
                self.frames = frame.number
                if self.first_s is None:
                    self.first_s = frame.time_s
                if frame.time_s > self.last_s:
                    self.last_s = frame.time_s
                if not frame.number % _FRAMES_PER_PROGRESS_STEP:
                    on_progress()
                yield from self._packets_in(frame, with_data)
        except pcap.NotACapture as error:
            raise UserError(f"{self.name} {error}") from None
        except pcap.CutShort:
            self.bad_end = f"ends in the middle of frame {self.frames + 1}"
        except pcap.Damaged as error:
            self.bad_end = f"is damaged at frame {self.frames + 1} ({error})"
        except OSError as error:
            self.bad_end = f"cannot be read at frame {self.frames + 1} ({error.strerror})"
        if self.bad_end and not self.frames:
            raise UserError(f"{self.name} {self.bad_end}, so holds nothing; copy or take it again")

    def _packets_in(self, frame: pcap.Frame, with_data: bool) -> list[Packet]:
        parse = linklayer.PARSERS.get(frame.link_type)
        packets: list[Packet] = []
        if parse is None:
            self.unread_link_types[frame.link_type] += 1
            return packets
        try:
            for link in parse(frame.data):
                if packet := self._ipv4(frame, link, with_data):
                    packets.append(packet)
        except linklayer.Encrypted:
            self.encrypted += 1
        except linklayer.BadChecksum:
            self.bad_checksums += 1
        except (IndexError, struct.error):
            self._note_cut(frame)
        return packets

    def _note_cut(self, frame: pcap.Frame) -> bool:
        snapped = len(frame.data) < frame.wire_bytes
        if snapped:
            self.cut += 1
            self.snap_bytes = len(frame.data)
        return snapped

    def _ipv4(self, frame: pcap.Frame, link: linklayer.Carried, with_data: bool) -> Packet | None:
        data = frame.data
        first, size, ip_id, fragment, ttl, protocol, source, destination = _IP_HEADER.unpack_from(
            data, link.offset
        )
        if not 0x45 <= first <= 0x4F:
            return None
        at = link.offset + (first & 0x0F) * 4
        is_aodv = cut = False
        if protocol == _UDP and not fragment & _FRAGMENT_OFFSET:
            from_port, to_port, udp_bytes = _UDP_HEADER.unpack_from(data, at)
            is_aodv = to_port == PORT or from_port == PORT
        if is_aodv:
            self.messages += 1
            payload = data[at + 8 : min(at + udp_bytes, link.offset + size)]
            cut = len(payload) < udp_bytes - 8
            if cut:
                self._note_cut(frame)
        elif with_data:
            payload = data[at : min(at + _DATA_FINGERPRINT_BYTES, link.offset + size)]
        else:
            return None
        return Packet(
            FrameRef(self.index, frame.number),
            frame.time_s,
            link,
            (self.index, frame.interface, link.interface),
            source,
            destination,
            ttl,
            ip_id,
            size,
            is_aodv,
            payload,
            cut,
        )

    def warnings(self) -> Iterator[str]:
        """What kept this file from telling everything."""
        if self.bad_end:
            yield f"{self.name} {self.bad_end}; everything before that was read"
        if self.cut:
            yield (
                f"{self.name}: a snap length of {self.snap_bytes} bytes cut {self.cut} of its "
                "frames too short to decode; capture with tcpdump -s 0"
            )
        if self.encrypted:
            yield (
                f"{self.name}: {self.encrypted} of its frames are encrypted; capture on the mesh "
                "interface itself instead of a monitor, or decrypt the file first"
            )
        if self.bad_checksums:
            yield f"{self.name}: {self.bad_checksums} of its frames have a bad FCS and are left out"
        for link_type, count in self.unread_link_types.most_common(3):
            yield (
                f"{self.name}: {count} of its frames have link type {link_type}, which is not "
                "read; capture as Ethernet, raw IP, Linux cooked or 802.11"
            )
        if not self.messages:
            yield (
                f"{self.name}: no AODV (IPv4, UDP port {PORT}) found in {self.frames} frames; "
                "check the interface and the capture filter"
            )


class Capture:
    """Several sources read as one. Use it as a context manager, to close the files."""

    def __init__(self, names: Sequence[str]) -> None:
        if names.count(STANDARD_INPUT) > 1:
            raise UserError("standard input can be read only once; give '-' once")
        with ExitStack() as stack:
            self.sources = [_open(name, stack) for name in names]
            self._files = stack.pop_all()
        if len(self.sources) > 1:
            for index, source in enumerate(self.sources, start=1):
                source.index = index
        self._copies = Copies()
        self._on_disk = [s.stream for s in self.sources if _is_regular(s.stream)]

    def __enter__(self) -> "Capture":
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    @property
    def is_live(self) -> bool:
        return len(self._on_disk) < len(self.sources)

    @property
    def total_bytes(self) -> int:
        return sum(os.fstat(stream.fileno()).st_size for stream in self._on_disk)

    @property
    def bytes_read(self) -> int:
        return sum(stream.tell() for stream in self._on_disk)

    @property
    def start_s(self) -> float:
        return min((s.first_s for s in self.sources if s.first_s is not None), default=0.0)

    @property
    def duration_s(self) -> float:
        return max(0.0, max(source.last_s for source in self.sources) - self.start_s)

    def packets(
        self, *, with_data: bool = False, on_progress: Callable[[], object] = lambda: None
    ) -> Iterator[Packet]:
        streams = [source.packets(with_data, on_progress) for source in self.sources]
        copies, start_s = self._copies, None
        for packet in heapq.merge(*streams, key=attrgetter("timestamp_s")):
            if start_s is None:
                start_s = self.start_s  # the merge has by now begun every file
            packet.time_s = packet.timestamp_s - start_s
            packet.copy_of = (copies.of_message if packet.is_aodv else copies.of_data)(packet)
            yield packet

    def warnings(self) -> list[str]:
        warnings = [warning for source in self.sources for warning in source.warnings()]
        for late, (early, gap_s) in self._copies.clocks_ahead().items():
            warnings.append(
                f"the clock of {self.sources[late - 1].name} is {gap_s:.3f} s ahead of that of "
                f"{self.sources[early - 1].name}, so their messages count twice; shift it with "
                f"editcap -t -{gap_s:.3f}"
            )
        return warnings


def _open(name: str, stack: ExitStack) -> Source:
    if name == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise UserError("no capture on standard input; try: tcpdump -U -w - | etxd inspect -")
        return Source("standard input", sys.stdin.buffer)
    # A name that is not UTF-8, or holds control characters, must still be printable.
    shown = "".join(letter if letter.isprintable() else "?" for letter in name)
    try:
        return Source(shown, stack.enter_context(Path(name).open("rb", _BUFFER_BYTES)))
    except IsADirectoryError:
        raise UserError(f"{shown} is a directory; name the capture files in it") from None
    except OSError as error:
        raise UserError(f"cannot read {shown}: {error.strerror}; check the path") from None


def _is_regular(stream: BinaryIO) -> bool:
    return stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
