"""Sending a message to one neighbour, as reliably as the behaviour has it."""

from collections.abc import Callable
from dataclasses import replace

from etxd.protocol.addresses import Link
from etxd.protocol.events import Blacklisted
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import UNIT, tries_needed
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.acks import TOKEN_MEMORY_S, Acks
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.codec import encode
from etxd.protocol.wire.messages import Ack, Message, RouteError, RouteReply, RouteRequest

LOSS_RISK = 0.002  # of giving up on a message although the link works
LEAST_TRIES, MOST_TRIES = 5, 24


class Unicast:
    """The paper's: once, since probes have shown that the link works both ways."""

    MOST_RECEIVERS = 1  # of a RERR; more share a broadcast (RFC 3561 §6.11)

    def __init__(self, node: LocalNode, outbox: Outbox, acks: Acks, neighbours: Neighbours) -> None:
        self._node = node
        self._outbox = outbox
        self._acks = acks
        self._neighbours = neighbours

    def send(self, message: Message, link: Link, ttl: int = 1) -> None:
        if neighbour := self._neighbours.get(link):
            self._send(message, neighbour, ttl)

    def receive_ack(self, ack: Ack, neighbour: Neighbour) -> None:
        self._acks.receive_ack(ack, neighbour)

    def _send(self, message: Message, neighbour: Neighbour, ttl: int) -> None:
        self._outbox.unicast(message, neighbour.link, ttl)


class RfcUnicast(Unicast):
    """RFC 3561 §6.7 and §6.8: a RREP asks for an acknowledgement, and none means a one-way link."""

    def __init__(self, node: LocalNode, outbox: Outbox, acks: Acks, neighbours: Neighbours) -> None:
        super().__init__(node, outbox, acks, neighbours)
        self._awaited: dict[Link, Timer] = {}

    def receive_ack(self, ack: Ack, neighbour: Neighbour) -> None:
        """A late acknowledgement proves the link as well as a prompt one."""
        neighbour.blacklisted_until = self._node.now
        self._awaited.pop(neighbour.link, IDLE).cancel()

    def _send(self, message: Message, neighbour: Neighbour, ttl: int) -> None:
        node = self._node
        if isinstance(message, RouteReply):
            message = replace(message, ack_required=True)
            if neighbour.link not in self._awaited:
                wait_s = node.policy.next_hop_wait_s
                self._awaited[neighbour.link] = node.after(wait_s, lambda: self._list(neighbour))
        super()._send(message, neighbour, ttl)

    def _list(self, neighbour: Neighbour) -> None:
        node = self._node
        del self._awaited[neighbour.link]
        neighbour.blacklisted_until = node.now + node.policy.blacklist_s
        node.emit(Blacklisted(neighbour.link))


class EtxdUnicast(Unicast):
    """A message is repeated until it is acknowledged, unless that would buy nothing."""

    MOST_RECEIVERS = 4

    def send_surely(
        self, message: Message, neighbour: Neighbour, ttl: int, then: Callable[[], object] | None
    ) -> None:
        """`then` is called when the neighbour has it, or will not get it."""
        clock, capacity_bps = neighbour.clock, neighbour.interface.capacity_bps
        tries = max(tries_needed(0.8 * neighbour.delivery, LOSS_RISK, MOST_TRIES), LEAST_TRIES)
        frame_s = 8 * len(encode(message)) / capacity_bps if capacity_bps else 0.0
        # One answer that a queue held for a minute must not hold up all that follows.
        wait_s = min(clock.timeout_s, TOKEN_MEMORY_S + 2 * (clock.delay_s or 0.0))
        self._acks.send(message, neighbour, ttl, tries, wait_s + 2 * frame_s, then)

    def _send(self, message: Message, neighbour: Neighbour, ttl: int) -> None:
        # AODV recovers from a loss by itself, and repeats on top of a radio's own would jam it.
        lossy = neighbour.etx > UNIT or neighbour.clock.is_queued
        recovers = isinstance(message, RouteRequest | RouteReply | RouteError)
        needless = recovers and (neighbour.interface.retries or not lossy)
        if needless or not self._acks.has_room(neighbour.link):
            super()._send(message, neighbour, ttl)
        else:
            self.send_surely(message, neighbour, ttl, None)
