"""The messages that find, hold and give up a reserved path."""

from dataclasses import dataclass, replace
from typing import Annotated, Self, TypeAlias

from etxd.protocol.addresses import Address, Flow
from etxd.protocol.wire.extensions import Extension, find
from etxd.protocol.wire.layout import U8, U16, U32
from etxd.protocol.wire.messages import Message, message

#: Each link from the source on, as the addresses of its near and its far end.
Path: TypeAlias = Annotated[tuple[tuple[Address, Address], ...], "II"]

NO_DSCP = 0xFF


class Refusal(Extension, number=33):
    """Why a reservation cannot have the link from `near` to `far`, and what is left of it."""

    reason: U8
    near: Address
    far: Address
    room_kbit: U32


@dataclass(frozen=True, slots=True, kw_only=True)
class FlowMessage(Message):
    """`round` is a number that a reservation's source raises with each message that it starts."""

    protocol: U8
    source: Address
    destination: Address
    source_port: U16
    destination_port: U16
    round: U32

    @property
    def flow(self) -> Flow:
        ports = (self.source_port, self.destination_port)
        return Flow(self.source, self.destination, self.protocol, *ports)

    @property
    def refusal(self) -> Refusal | None:
        return find(self.extensions, Refusal)

    def refused(self, refusal: Refusal | None) -> Self:
        return replace(self, extensions=(refusal,) if refusal else ())


@dataclass(frozen=True, slots=True, kw_only=True)
class PathMessage(FlowMessage):
    """Goes out to the destination, and with `reply` retraces `path` to the source."""

    reply: bool = False
    both_ways: bool = False
    priority: U8
    rate_kbit: U32
    cost: U32 = 0
    path: Path = ()

    @property
    def nodes(self) -> tuple[Address, ...]:
        return (self.source, *(far for _, far in self.path[:-1]), self.destination)


@message(12, "RESV-SEARCH")
class PathSearch(PathMessage):
    """Is flooded and gathers `path`. A Refusal names the narrowest link that lacks room."""


@message(13, "RESV")
class Reserve(PathMessage):
    """Follows `path`. Its reply installs the flow's routes, or carries a Refusal.

    With `answers`, it installs the way back for the earlier round `answered`.
    """

    answers: bool = False
    answered: U32 = 0
    dscp: U8 = NO_DSCP


@message(14, "RESV-RELEASE", reserved=1)
class PathRelease(FlowMessage):
    """The sender no longer routes the flow to the receiver. With a Refusal: asks it to stop."""
