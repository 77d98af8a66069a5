"""The messages of multicast, and the extensions that are their contents."""

from typing import Self

from etxd.protocol.addresses import Address, Prefix
from etxd.protocol.wire.extensions import Address6, AnyPrefix, Extension
from etxd.protocol.wire.layout import U16, U32
from etxd.protocol.wire.messages import Message, message


@message(24, "MEMBERS", reserved=1)
class Members(Message):
    """Nodes' records: each is a Member, and then a Group for each group that it has joined."""


@message(25, "JOIN", reserved=1)
class Join(Message):
    """A Group for each group that the sender wants of the receiver. It replaces the last JOIN."""


class Multicast(Extension, number=64):
    """With Features: the sender carries multicast. `digest` sums up its records of members."""

    digest: U32


class Joined(Extension, number=65):
    """With Multicast: a checksum of the groups that the sender copies to that neighbour."""

    address: Address
    checksum: U16


class Member(Extension, number=66):
    """Heads a node's record of its groups. `lost`: another node has searched for it in vain."""

    owner: Address
    version: U32
    lost: bool
    lifetime_s: U32


class Group(Extension, number=67):
    """A multicast group, written as in AnyPrefix. Its member with the highest term leads it."""

    prefix: Address6
    term: U32

    @classmethod
    def of(cls, group: Address, term: int = 0) -> Self:
        return cls(AnyPrefix.of(Prefix.host(group)).prefix, term)

    @property
    def address(self) -> Address:
        return AnyPrefix(self.prefix, 128).network.address
