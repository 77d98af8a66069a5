"""Acknowledged unicast: a message is repeated until a RREP-ACK returns its token."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from etxd.protocol.addresses import Link
from etxd.protocol.limits import Recent
from etxd.protocol.node import LocalNode
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.codec import encode
from etxd.protocol.wire.extensions import Age, Token, age_of, find
from etxd.protocol.wire.messages import Ack, Message, Notice, RouteReply

BACKOFF = 1.3
MAX_UNACKNOWLEDGED = 64  # for each link; past this a message is sent once
TOKEN_MEMORY_S = 5.0
MAX_TOKENS = 4096
LARGE_BYTES = 200  # round trips are measured with small messages, and say little of larger ones


class Peer(Protocol):
    link: Link
    up: bool


@dataclass(slots=True)
class _Unacknowledged:
    message: Message
    neighbour: Peer
    token: int
    ttl: int
    first_sent_at: float
    tries_left: int
    wait_s: float
    settled: Callable[[], object] | None
    repeated: bool = False
    timer: Timer = IDLE


class Acks:
    def __init__(self, node: LocalNode, outbox: Outbox) -> None:
        self._node = node
        self._outbox = outbox
        self._next_token = node.random.getrandbits(16)
        self._waiting: dict[Link, dict[int, _Unacknowledged]] = {}  # by token
        self._repeated: Recent[tuple[Link, int], float] = Recent(MAX_TOKENS)  # when first sent
        self._seen_tokens: Recent[tuple[Link, int], bool] = Recent(MAX_TOKENS)
        self.answered: Signal[[Link, float]] = Signal()  # with the time of sending
        self.gave_up: Signal[[Link]] = Signal()

    def has_room(self, link: Link) -> bool:
        return len(self._waiting.get(link, ())) < MAX_UNACKNOWLEDGED

    def acknowledge(self, message: Message, link: Link) -> bool:
        """Send the RREP-ACK that the message asks for. False if it has been handled before."""
        token = find(message.extensions, Token)
        if token is None:
            if isinstance(message, RouteReply) and message.ack_required:
                self._outbox.unicast(Ack(), link)
            return True
        node, key = self._node, (link, token.token)
        self._outbox.unicast(Ack(extensions=(token,)), link)
        if self._seen_tokens.get(key, node.now):
            return False
        self._seen_tokens.put(key, True, node.now, TOKEN_MEMORY_S)
        return True

    def receive_ack(self, ack: Ack, neighbour: Peer) -> None:
        token = find(ack.extensions, Token)
        if token is None:
            return
        link = neighbour.link
        if waiting := self._waiting.get(link, {}).get(token.token):
            self._settle(waiting)
            if not waiting.repeated:  # Karn's rule: it is not known which copy was answered
                self.answered(link, waiting.first_sent_at)
        elif (sent_at := self._repeated.get((link, token.token), self._node.now)) is not None:
            # A second answer, or one after the last try: the copies were late and not lost.
            self._repeated.discard((link, token.token))
            self.answered(link, sent_at)

    def send(
        self,
        message: Message,
        neighbour: Peer,
        ttl: int,
        tries: int,
        wait_s: float,
        settled: Callable[[], object] | None = None,
    ) -> None:
        """`settled` is called once the message is acknowledged, or given up."""
        token = self._next_token = (self._next_token + 1) & 0xFFFF
        message = replace(message, extensions=(*message.extensions, Token(token)))
        if isinstance(message, RouteReply):
            message = replace(message, ack_required=True)
        waiting = _Unacknowledged(
            message, neighbour, token, ttl, self._node.now, tries, wait_s, settled
        )
        self._waiting.setdefault(neighbour.link, {})[token] = waiting
        self._try(waiting, message)

    def _try(self, waiting: _Unacknowledged, message: Message) -> None:
        self._outbox.unicast(message, waiting.neighbour.link, waiting.ttl)
        waiting.tries_left -= 1
        waiting.timer = self._node.after(waiting.wait_s, lambda: self._try_again(waiting))
        waiting.wait_s *= BACKOFF

    def _try_again(self, waiting: _Unacknowledged, *, is_lost: bool = False) -> None:
        if waiting.token not in self._waiting.get(waiting.neighbour.link, ()):
            return
        waited_s = self._node.now - waiting.first_sent_at
        # After TOKEN_MEMORY_S the neighbour would take a repeat for a new message.
        if not waiting.tries_left or not waiting.neighbour.up or waited_s >= TOKEN_MEMORY_S:
            self._settle(waiting)
            self.gave_up(waiting.neighbour.link)
            return
        if not is_lost and len(encode(waiting.message)) > LARGE_BYTES:
            # Until a small message sent after it is answered, it may only be in a queue.
            repeat = partial(self._try_again, waiting, is_lost=True)
            self.send(Notice(), waiting.neighbour, 1, waiting.tries_left, waiting.wait_s, repeat)
            return
        extensions = tuple(
            age_of(each.age_ms / 1000 + waited_s) if isinstance(each, Age) else each
            for each in waiting.message.extensions
        )
        waiting.repeated = True
        self._try(waiting, replace(waiting.message, extensions=extensions))

    def _settle(self, waiting: _Unacknowledged) -> None:
        node, link = self._node, waiting.neighbour.link
        waiting.timer.cancel()
        if waiting.repeated:
            self._repeated.put(
                (link, waiting.token), waiting.first_sent_at, node.now, TOKEN_MEMORY_S
            )
        others = self._waiting.pop(link, {})
        others.pop(waiting.token, None)
        if others:
            self._waiting[link] = others
        if waiting.settled:
            waiting.settled()
