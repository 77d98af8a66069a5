"""One capture file as a stream of packets, and what kept it from telling everything."""

import struct
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import BinaryIO, TypeAlias

from etxd.capture.reading import linklayer, pcap
from etxd.capture.reading.bounded import Memo
from etxd.capture.reading.ip import read_packet
from etxd.capture.reading.packets import AODV, FILE_SHIFT, Envelope, Packet, Place
from etxd.errors import UserError
from etxd.protocol.addresses import Address
from etxd.protocol.wire.messages import PORT

MAX_ENVELOPES = 20_000
MAX_PLACES = 4096
MAX_PATTERNS = 10_000
_FRAMES_PER_PROGRESS_STEP = 2048
_PLAIN_IPV4, _IPV4_AND_UDP_BYTES = 0x45, 28
# By link type: splits a frame's headers at the IP ID, and leaves out the two checksums.
_SPLITTERS = {
    link_type: struct.Struct(f"!{start + 4}sH4s2x14s").unpack_from
    for link_type, start in linklayer.HEADER_BYTES.items()
}

#: What a message's headers came to: its envelope, source, destination, TTL and IP size, and where
#: it starts and ends in the frame.
_Pattern: TypeAlias = tuple[Envelope, Address, Address, int, int, int, int]

# Tables find an address sooner if it is the very object that they hold.
_shared: Memo[Address, Address] = Memo(lambda address: address)


@dataclass(slots=True, eq=False)
class Source:
    """One capture file, and what reading it has shown so far. Times are on its own clock."""

    name: str
    stream: BinaryIO
    index: int = 0
    ahead_s: float = 0.0  # how far its clock is ahead of the first file's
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
    _places: dict[tuple[int, int], Place] = field(default_factory=dict)
    _envelopes: dict[object, Envelope] = field(default_factory=dict)
    _awaiting_ack: list[Packet] = field(default_factory=list)

    def packets(self, with_data: bool, on_progress: Callable[[], object]) -> Iterator[Packet]:
        """Most messages have the very headers of an earlier one, and those are not read again."""
        patterns: dict[bytes, _Pattern] = {}
        file = self.index << FILE_SHIFT
        last_type = last_interface = -1
        with self._noting_a_bad_end():
            for frame in self._frames():
                number, time_s, link_type, interface, data, _ = frame
                self.frames = number
                if time_s > self.last_s:
                    self.last_s = time_s
                if not number % _FRAMES_PER_PROGRESS_STEP:
                    on_progress()
                if link_type != last_type or interface != last_interface:
                    last_type, last_interface = link_type, interface
                    split = _SPLITTERS.get(link_type)
                    prefix = (interface << 16 | link_type).to_bytes(4)
                if split is None:
                    yield from self._parse(frame, with_data)
                    continue
                try:
                    head, ip_id, middle, ends = split(data)
                except struct.error:
                    yield from self._parse(frame, with_data)
                    continue
                headers = b"".join((prefix, head, middle, ends))
                pattern = patterns.get(headers)
                if pattern is None or pattern[6] > len(data):
                    yield from self._read_anew(frame, with_data, patterns, headers)
                    continue
                it = Packet()
                it.envelope, it.source, it.destination, it.ttl, it.ip_bytes, start, end = pattern
                it.frame_id, it.ip_id = (file | number if file else number), ip_id
                it.timestamp_s, it.time_s = time_s, time_s - self.ahead_s
                it.protocol, it.payload, it.missing = AODV, data[start:end], 0
                it.retry = it.acknowledged = False
                it.sequence = it.copy_of = None
                self.messages += 1
                yield it

    def _frames(self) -> Iterator[pcap.Frame]:
        frames = pcap.read_frames(self.stream)
        first = list(islice(frames, 1))
        if first:
            self.first_s = self.last_s = first[0][1]
        return chain(first, frames)

    @contextmanager
    def _noting_a_bad_end(self) -> Iterator[None]:
        try:
            yield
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

    def _read_anew(
        self, frame: pcap.Frame, with_data: bool, patterns: dict[bytes, _Pattern], headers: bytes
    ) -> Sequence[Packet]:
        """Even so, its link-layer header has mostly been parsed before."""
        number, time_s, link_type, interface, data, _ = frame
        start = linklayer.HEADER_BYTES[link_type]
        envelope = self._envelopes.get((interface, link_type, data[:start]))
        if envelope is None:
            return self._parse(frame, with_data)
        number |= self.index << FILE_SHIFT
        try:
            it = read_packet(data, start, number, time_s, self.ahead_s, envelope, with_data)
        except (IndexError, struct.error):
            self._note_cut(frame)
            return ()
        if it is None:
            return ()
        if it.protocol == AODV:
            self.messages += 1
            it.source, it.destination = _shared[it.source], _shared[it.destination]
            if it.missing:
                self._note_cut(frame)
            elif data[start] == _PLAIN_IPV4 and it.ip_bytes == _IPV4_AND_UDP_BYTES + len(
                it.payload
            ):
                if len(patterns) == MAX_PATTERNS:
                    patterns.clear()
                span = start + _IPV4_AND_UDP_BYTES, start + it.ip_bytes
                patterns[headers] = envelope, it.source, it.destination, it.ttl, it.ip_bytes, *span
        return (it,)

    def _parse(self, frame: pcap.Frame, with_data: bool) -> list[Packet]:
        number, time_s, link_type, _, data, _ = frame
        parse = linklayer.PARSERS.get(link_type)
        packets: list[Packet] = []
        if parse is None:
            self.unread_link_types[link_type] += 1
            return packets
        try:
            contents = parse(data)
            if isinstance(contents, linklayer.Acknowledgement):
                for sent in self._awaiting_ack:
                    sent.acknowledged |= sent.envelope.transmitter == contents.receiver
                return packets
            self._awaiting_ack = packets
            number |= self.index << FILE_SHIFT
            for link in contents:
                envelope = self._envelope(frame, link)
                if packet := read_packet(
                    data, link.offset, number, time_s, self.ahead_s, envelope, with_data
                ):
                    packet.retry, packet.sequence = link.retry, link.sequence
                    self.messages += packet.protocol == AODV
                    if packet.missing:
                        self._note_cut(frame)
                    packets.append(packet)
        except linklayer.Encrypted:
            self.encrypted += 1
        except linklayer.BadChecksum:
            self.bad_checksums += 1
        except (IndexError, struct.error):
            self._note_cut(frame)
        return packets

    def _envelope(self, frame: pcap.Frame, link: linklayer.Carried) -> Envelope:
        _, _, link_type, interface, data, _ = frame
        key = interface, link.interface, link.transmitter, link.receiver, link.outgoing
        envelope = self._envelopes.get(key)
        if len(self._envelopes) >= MAX_ENVELOPES:
            self._envelopes.clear()
        if envelope is None:
            where = (interface, link.interface) if len(self._places) < MAX_PLACES else (0, 0)
            place = self._places.setdefault(where, Place(self.index, link.sequence is not None))
            envelope = Envelope(place, link.transmitter, link.receiver, link.outgoing)
            self._envelopes[key] = envelope
        if link.offset == linklayer.HEADER_BYTES.get(link_type):
            self._envelopes[interface, link_type, data[: link.offset]] = envelope
        return envelope

    def _note_cut(self, frame: pcap.Frame) -> None:
        *_, data, wire_bytes = frame
        if len(data) < wire_bytes:
            self.cut += 1
            self.snap_bytes = len(data)

    def warnings(self) -> Iterator[str]:
        """What kept this file from telling everything."""
        if self.bad_end:
            yield f"{self.name} {self.bad_end}; everything before that was read"
        if self.cut:
            yield (
                f"{self.name}: a snap length of {self.snap_bytes} bytes cut {self.cut} of its "
                "frames short, and only their first fields were read; capture with tcpdump -s 0"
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
                f"{self.name}: no AODV (UDP port {PORT}) found in {self.frames} frames; "
                "check the interface and the capture filter"
            )
