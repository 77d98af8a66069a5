"""A packet from a capture, and where it was seen."""

from dataclasses import dataclass

from etxd.protocol.addresses import Address

# `Packet.protocol` is the IP protocol's number, or one of these.
AODV, ARP, LATER_FRAGMENT = -1, -2, -3
ICMP, TCP, UDP, ICMPV6 = 1, 6, 17, 58

FILE_SHIFT = 48


class FrameRef(int):
    """A frame's number in its file, with the file's number in the bits from FILE_SHIFT up.

    Files count from 1. The file is 0 when only one is read.
    """

    __slots__ = ()

    @property
    def file(self) -> int:
        return self >> FILE_SHIFT

    @property
    def number(self) -> int:
        return self & (1 << FILE_SHIFT) - 1

    def __str__(self) -> str:
        return f"{self.file}:{self.number}" if self >> FILE_SHIFT else f"{self:d}"


@dataclass(slots=True, eq=False)
class Place:
    """One interface in one file."""

    file: int
    is_radio: bool  # its frames are 802.11's, so it may hold what was meant for other nodes


@dataclass(slots=True, eq=False)
class Envelope:
    """A place, and what the link layer said there. Frames that agree in these share one object."""

    place: Place
    transmitter: bytes  # empty if the link type has no such address
    receiver: bytes
    outgoing: bool | None  # from the machine that captured it; None if the link type does not say


@dataclass(slots=True, init=False)
class Packet:
    """Made empty and then filled in, which takes half as long as a constructor would."""

    frame_id: int  # `frame` as a plain number, which is quicker to make
    timestamp_s: float  # as its file has it
    time_s: float  # since the first frame, on the first file's clock
    envelope: Envelope
    source: Address
    destination: Address
    ttl: int
    ip_id: int  # 0 in IPv6
    ip_bytes: int
    protocol: int
    payload: bytes  # the AODV message; of other traffic, the start of what follows the IP header
    missing: int  # bytes of the AODV message that were not captured
    retry: bool
    sequence: int | None  # 802.11's
    acknowledged: bool  # set when the next frame of its file is read
    copy_of: FrameRef | None

    @property
    def frame(self) -> FrameRef:
        return FrameRef(self.frame_id)
