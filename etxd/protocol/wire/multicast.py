"""The messages of multicast. Their contents are extensions."""

from dataclasses import dataclass

from etxd.protocol.wire.messages import Message


@dataclass(frozen=True, slots=True, kw_only=True)
class Members(Message):
    """Nodes' records: each is a Member, and then a Group for each group that it has joined."""

    TYPE, NAME = 24, "MEMBERS"


@dataclass(frozen=True, slots=True, kw_only=True)
class Join(Message):
    """A Group for each group that the sender wants of the receiver. It replaces the last JOIN."""

    TYPE, NAME = 25, "JOIN"
