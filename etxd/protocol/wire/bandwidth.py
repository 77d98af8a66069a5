"""What the two ends of a link tell each other. Rates on the wire are in kbit/s."""

from dataclasses import dataclass

from etxd.protocol.addresses import Address
from etxd.protocol.wire.messages import Message

MOST_KBIT = 0xFFFFFFFF


def as_kbit(rate_bps: float) -> int:
    return min(round(rate_bps / 1000), MOST_KBIT)


@dataclass(frozen=True, slots=True, kw_only=True)
class Bandwidth(Message):
    """The sender's figure for the link's capacity (0: none yet), and what it sends over the link.

    Each of `loads` is a destination, its rate, and whether it has been on this link for long.
    `other_kbit` is the rest. `answer_wanted`: the sender has no such report from the receiver.
    """

    TYPE, NAME = 10, "BANDWIDTH"
    answer_wanted: bool = False
    train_wanted: bool = False
    serial: int
    capacity_kbit: int
    other_kbit: int = 0
    loads: tuple[tuple[Address, int, bool], ...] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class Train(Message):
    """One of several datagrams sent back to back, each padded to `size` bytes."""

    TYPE, NAME = 11, "TRAIN"
    train_id: int
    position: int
    size: int
