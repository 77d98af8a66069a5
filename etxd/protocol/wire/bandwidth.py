"""What the two ends of a link tell each other. Rates on the wire are in kbit/s."""

from typing import Annotated

from etxd.protocol.addresses import Address
from etxd.protocol.wire.layout import U8, U16, U32
from etxd.protocol.wire.messages import Message, message

MOST_KBIT = 0xFFFFFFFF


def as_kbit(rate_bps: float) -> int:
    return min(round(rate_bps / 1000), MOST_KBIT)


@message(10, "BANDWIDTH")
class Bandwidth(Message):
    """The sender's figure for the link's capacity (0: none yet), and what it sends over the link.

    Each of `loads` is a destination, its rate, and whether it has been on this link for long.
    `other_kbit` is the rest. `answer_wanted`: the sender has no such report from the receiver.
    """

    answer_wanted: bool = False
    train_wanted: bool = False
    serial: U32
    capacity_kbit: U32
    other_kbit: U32 = 0
    loads: Annotated[tuple[tuple[Address, int, bool], ...], "II?"] = ()


@message(11, "TRAIN")
class Train(Message):
    """One of several datagrams sent back to back, each padded to `size` bytes."""

    train_id: U8
    position: U8
    size: U16
