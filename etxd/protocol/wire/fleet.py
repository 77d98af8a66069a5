"""The extensions of the roster and of roll calls."""

from typing import Annotated

from etxd.protocol.addresses import Address
from etxd.protocol.wire.extensions import Digests, Extension
from etxd.protocol.wire.layout import U8, U16, U32

NAME_BYTES = 32


class Claim(Extension, number=51):
    """An entry of the roster: `node` holds `address`. `nonce` is new at each start.

    `rival` is the nonce of the claim that it outbids, or the address that its node has just left.
    """

    address: Address
    serial: U32
    standing: U8
    nonce: U32
    rival: U32
    age_hours: U8
    node: Address
    release: Annotated[bytes, "10s"]
    node_name: Annotated[bytes, f"{NAME_BYTES}s"]


class RosterDigest(Extension, number=52):
    """Sums up the sender's roster. A node that sends it answers roll calls."""

    digest: U32


class RosterBuckets(Extension, number=53):
    """The digests of the sender's roster, by address modulo 32. Asks for what differs."""

    digests: Digests


class Call(Extension, number=54):
    """A roll call, for one node or with `target` 0 for all. `distance` grows at each hop."""

    call_id: U32
    originator: Address
    target: Address
    distance: U32


class Batch(Extension, number=55):
    """Heads answers on their way to the caller. With `receipt`: that batch has arrived."""

    call_id: U32
    serial: U32
    distance: U32
    receipt: bool


class Answer(Extension, number=60):
    """Heads one part of a node's answer to a roll call."""

    node: Address
    part: U8
    parts: U8


class Carries(Extension, number=61):
    """In an answer: the node's settings. Its ranges follow, as Owned and Denied."""

    relay: bool
    ipv6: bool
    default_route: bool
    gateway: bool
    gateway6: bool


class Port(Extension, number=58):
    """In an answer: the interface of the links that follow."""

    address: Address
    interface: Annotated[bytes, "15s"]


class Adjacent(Extension, number=59):
    """In an answer: one link. `answers`: that neighbour takes part in roll calls."""

    address: Address
    answers: bool
    etx: U32
    cost: U32
    forward_percent: U8
    reverse_percent: U8
    silent_ms: U16
    rate_kbit: U32
