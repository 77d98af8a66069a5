"""The messages that find, hold and give up a reserved path."""

from dataclasses import dataclass
from typing import TypeAlias

from etxd.protocol.addresses import Address, Flow
from etxd.protocol.wire.messages import Message

#: Each link from the source on, as the addresses of its near and its far end.
Path: TypeAlias = tuple[tuple[Address, Address], ...]

NO_DSCP = 0xFF


@dataclass(frozen=True, slots=True, kw_only=True)
class FlowMessage(Message):
    """`round` is a number that a reservation's source raises with each message that it starts."""

    source: Address
    destination: Address
    protocol: int
    source_port: int
    destination_port: int
    round: int

    @property
    def flow(self) -> Flow:
        ports = (self.source_port, self.destination_port)
        return Flow(self.source, self.destination, self.protocol, *ports)


@dataclass(frozen=True, slots=True, kw_only=True)
class PathMessage(FlowMessage):
    """Goes out to the destination, and with `reply` retraces `path` to the source."""

    reply: bool = False
    both_ways: bool = False
    priority: int
    rate_kbit: int
    cost: int = 0
    path: Path = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class PathSearch(PathMessage):
    """Is flooded and gathers `path`. A Refusal names the narrowest link that lacks room."""

    TYPE, NAME = 12, "RESV-SEARCH"


@dataclass(frozen=True, slots=True, kw_only=True)
class Reserve(PathMessage):
    """Follows `path`. Its reply installs the flow's routes, or carries a Refusal.

    With `answers`, it installs the way back for the earlier round `answered`.
    """

    TYPE, NAME = 13, "RESV"
    answers: bool = False
    answered: int = 0
    dscp: int = NO_DSCP


@dataclass(frozen=True, slots=True, kw_only=True)
class PathRelease(FlowMessage):
    """The sender no longer routes the flow to the receiver. With a Refusal: asks it to stop."""

    TYPE, NAME = 14, "RESV-RELEASE"
