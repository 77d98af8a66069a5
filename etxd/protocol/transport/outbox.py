"""Encodes and signs the messages that leave."""

from collections import deque
from collections.abc import Iterable, Sequence
from math import inf

from etxd.protocol.actions import Send
from etxd.protocol.addresses import Address, Link
from etxd.protocol.node import LocalNode
from etxd.protocol.transport.budget import Budget
from etxd.protocol.wire import codes
from etxd.protocol.wire.codec import encode, encode_extension, padding
from etxd.protocol.wire.extensions import Code, Counter
from etxd.protocol.wire.messages import Message, Probe

OWN_BROADCASTS = 64  # kept in order to know them when they come back
LAST_COUNTER = 0xFFFFFFFF
SIGNATURE_BYTES = 2 + Counter.VALUE.size + 2 + Code.VALUE.size


class Outbox:
    def __init__(self, node: LocalNode, keys: Sequence[bytes], budget: Budget) -> None:
        self._node = node
        self._budget = budget
        self.keys = tuple(keys)  # the first signs, and any verifies
        self._index, self._counter = 0, LAST_COUNTER
        self._broadcast_at: dict[str, float] = {}
        self.own_broadcasts: deque[bytes] = deque(maxlen=OWN_BROADCASTS)

    def broadcast(
        self, message: Message, names: Iterable[str] | None = None, ttl: int = 1, size: int = 0
    ) -> None:
        """Send on the named interfaces or on all, padded to `size` bytes."""
        interfaces = self._node.interfaces
        for name in interfaces if names is None else names:
            if name in interfaces:
                self._send(message, name, interfaces[name].broadcast, ttl, size, broadcast=True)

    def broadcast_at(self, name: str) -> float:
        """When the interface last sent something that all its neighbours could hear."""
        return self._broadcast_at.get(name, -inf)

    def unicast(self, message: Message, link: Link, ttl: int = 1, size: int = 0) -> None:
        if link.interface in self._node.interfaces:
            self._send(message, link.interface, link.address, ttl, size, broadcast=False)

    def _send(
        self, message: Message, name: str, to: Address, ttl: int, size: int, *, broadcast: bool
    ) -> None:
        node = self._node
        data = encode(message)
        if size:
            data += padding(size - len(data) - (SIGNATURE_BYTES if self.keys else 0))
        if self.keys:
            data = self._signed(data, node.interfaces[name].address, to)
        if isinstance(message, Probe):
            self._budget.note_probe(name, len(data))
        if broadcast:
            self.own_broadcasts.append(data)
            self._broadcast_at[name] = node.now
        node.emit(Send(name, to, broadcast, ttl, data))

    def _signed(self, data: bytes, source: Address, destination: Address) -> bytes:
        """RFC 8967 §4.2: a counter, and then a code."""
        if self._counter == LAST_COUNTER:
            self._index, self._counter = self._node.random.getrandbits(64), 0
        self._counter += 1
        data += encode_extension(Counter(self._index, self._counter))
        return codes.sign(self.keys[0], source, destination, data)
