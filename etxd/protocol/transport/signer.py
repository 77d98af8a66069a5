"""Adds a counter and a code to each datagram that leaves (RFC 8967 §4.2)."""

from collections.abc import Sequence

from etxd.protocol.addresses import Address
from etxd.protocol.node import LocalNode
from etxd.protocol.wire import codes
from etxd.protocol.wire.codec import encode_extension
from etxd.protocol.wire.extensions import CODE_BYTES, Code, Counter

LAST_COUNTER = 0xFFFFFFFF
_OVERHEAD = len(encode_extension(Counter(0, 0)) + encode_extension(Code(bytes(CODE_BYTES))))


class Signer:
    def __init__(self, node: LocalNode, keys: Sequence[bytes]) -> None:
        self._node = node
        self.keys = tuple(keys)
        self._index = 0
        self._counter = LAST_COUNTER

    @property
    def overhead(self) -> int:
        return _OVERHEAD if self.keys else 0

    def seal(self, data: bytes, source: Address, destination: Address) -> bytes:
        if not self.keys:
            return data
        if self._counter == LAST_COUNTER:
            self._index, self._counter = self._node.random.getrandbits(64), 0
        self._counter += 1
        data += encode_extension(Counter(self._index, self._counter))
        return codes.sign(self.keys[0], source, destination, data)

    def is_signed(self, data: bytes, source: Address, destination: Address) -> bool:
        """Asked before the datagram is parsed, so that a stranger's leaves no state."""
        return codes.verifying_key(self.keys, source, destination, data) is not None
