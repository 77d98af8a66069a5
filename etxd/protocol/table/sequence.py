"""The node's own sequence number (RFC 3561 §6.1)."""

from etxd.protocol.actions import SaveSequence
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import is_newer, lead, successor

BLOCK = 65_536  # numbers reserved by one write: days of busy routing, so flash is spared
FIRST_RESERVE_S = 1.5  # late enough that a daemon which keeps failing to start writes nothing


class OwnSequence:
    def __init__(self, node: LocalNode, saved: int | None) -> None:
        self._node = node
        self.sequence = self._reserved = saved or 0
        self.issued_at = node.now
        # A write to flash can take longer than a whole search, so it is made before the first.
        node.after(FIRST_RESERVE_S, lambda: self._reserve(successor(self.sequence)))

    def advance(self) -> None:
        self.raise_to(successor(self.sequence))

    def raise_to(self, sequence: int) -> None:
        if not is_newer(sequence, self.sequence):
            return
        self.sequence, self.issued_at = sequence, self._node.now
        self._reserve(sequence)

    def resume(self, sequence: int, issued_at: float) -> None:
        """Carry on from the run before, which had reserved this number."""
        self.sequence, self.issued_at = sequence, issued_at
        self._reserve(sequence)

    def _reserve(self, sequence: int) -> None:
        if lead(sequence, self._reserved) > 0:
            self._reserved = successor(sequence, BLOCK)
            self._node.emit(SaveSequence(self._reserved))
