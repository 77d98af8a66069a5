"""Sending: encodes and signs messages, and repeats unicast ones until they are acknowledged."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import inf
from typing import TYPE_CHECKING

from etxd.protocol.actions import Send
from etxd.protocol.addresses import Address, Link
from etxd.protocol.delivery import tries_needed
from etxd.protocol.events import Blacklisted
from etxd.protocol.limits import Recent
from etxd.protocol.neighbours import Neighbour
from etxd.protocol.offers import age_of
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.wire.codec import encode, padding
from etxd.protocol.wire.extensions import Age, Token, find
from etxd.protocol.wire.messages import Ack, Message, RouteReply

if TYPE_CHECKING:
    from etxd.protocol.node import Node

LOSS_RISK = 0.002  # of giving up on a message although the link works
LEAST_TRIES, MOST_TRIES = 5, 24
BACKOFF = 1.2
CONGESTED_TRIES = 3
MAX_UNACKNOWLEDGED = 64  # for each link; past this a message is sent once
TOKEN_MEMORY_S = 5.0
MAX_TOKENS = 4096
OWN_BROADCASTS = 64  # kept in order to know them when they come back


@dataclass(slots=True)
class _Unacknowledged:
    message: Message
    neighbour: Neighbour
    token: int
    ttl: int
    first_sent_at: float
    tries_left: int
    wait_s: float
    repeated: bool = False
    timer: Timer = IDLE


class Outbox:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._next_token = node.random.getrandbits(16)
        self._waiting: dict[tuple[Link, int], _Unacknowledged] = {}
        self._settled: Recent[tuple[Link, int], _Unacknowledged] = Recent(MAX_TOKENS)
        self._load: Counter[Link] = Counter()
        self._awaited_acks: dict[Link, Timer] = {}
        self._seen_tokens: Recent[tuple[Link, int], bool] = Recent(MAX_TOKENS)
        self._broadcast_at: dict[str, float] = {}
        self.own_broadcasts: deque[bytes] = deque(maxlen=OWN_BROADCASTS)

    def broadcast(
        self, message: Message, names: Iterable[str] | None = None, ttl: int = 1, size: int = 0
    ) -> None:
        """Send on the named interfaces or on all, padded to `size` bytes."""
        interfaces = self._node.interfaces
        for name in interfaces if names is None else names:
            self._send(message, name, interfaces[name].broadcast, ttl, size, broadcast=True)

    def broadcast_at(self, name: str) -> float:
        """When the interface last sent something that all its neighbours could hear."""
        return self._broadcast_at.get(name, -inf)

    def unicast(self, message: Message, link: Link, ttl: int = 1, size: int = 0) -> None:
        if link.interface in self._node.interfaces:
            self._send(message, link.interface, link.address, ttl, size, broadcast=False)

    def deliver(self, message: Message, link: Link, ttl: int = 1) -> None:
        """Unicast as reliably as the rules and the neighbour allow."""
        node = self._node
        neighbour = node.neighbours.get(link)
        if neighbour is None:
            return
        if node.rules.tuned and neighbour.extended and self._load[link] < MAX_UNACKNOWLEDGED:
            self._deliver_with_token(message, neighbour, ttl)
        elif isinstance(message, RouteReply) and not node.rules.probed:
            # No probes have shown that the link works both ways (RFC 3561 §6.7).
            self.unicast(replace(message, ack_required=True), link, ttl)
            if link not in self._awaited_acks:
                self._awaited_acks[link] = node.after(
                    node.rules.next_hop_wait_s, lambda: self._blacklist(neighbour)
                )
        else:
            self.unicast(message, link, ttl)

    def acknowledge(self, message: Message, link: Link) -> bool:
        """Send the RREP-ACK that the message asks for. False if it has been handled before."""
        token = find(message.extensions, Token)
        if token is None:
            if isinstance(message, RouteReply) and message.ack_required:
                self.unicast(Ack(), link)
            return True
        node, key = self._node, (link, token.token)
        self.unicast(Ack(extensions=(token,)), link)
        if self._seen_tokens.get(key, node.now):
            return False
        self._seen_tokens.put(key, True, node.now, TOKEN_MEMORY_S * node.rules.scale)
        return True

    def receive_ack(self, ack: Ack, neighbour: Neighbour) -> None:
        """RFC 3561 §6.8. A late acknowledgement proves the link as well as a prompt one."""
        neighbour.blacklisted_until = self._node.now
        self._awaited_acks.pop(neighbour.link, IDLE).cancel()
        token = find(ack.extensions, Token)
        if token is None:
            return
        node, key = self._node, (neighbour.link, token.token)
        if waiting := self._waiting.get(key):
            self._settle(waiting)
            if not waiting.repeated:  # Karn's rule: it is not known which copy was answered
                node.neighbours.record_round_trip(neighbour, waiting.first_sent_at)
        elif settled := self._settled.get(key, node.now):
            # A second answer, or one after the last try: the copies were late and not lost.
            self._settled.put(key, settled, node.now, 0)
            node.neighbours.record_round_trip(neighbour, settled.first_sent_at)

    def _deliver_with_token(self, message: Message, neighbour: Neighbour, ttl: int) -> None:
        node = self._node
        token = self._next_token = (self._next_token + 1) & 0xFFFF
        message = replace(message, extensions=(*message.extensions, Token(token)))
        if isinstance(message, RouteReply):
            message = replace(message, ack_required=True)
        tries = max(tries_needed(0.8 * neighbour.delivery, LOSS_RISK, MOST_TRIES), LEAST_TRIES)
        if node.neighbours.congested:
            tries = CONGESTED_TRIES
        waiting = self._waiting[neighbour.link, token] = _Unacknowledged(
            message, neighbour, token, ttl, node.now, tries, node.neighbours.timeout_s(neighbour)
        )
        self._load[neighbour.link] += 1
        self._try(waiting, message)

    def _try(self, waiting: _Unacknowledged, message: Message) -> None:
        self.unicast(message, waiting.neighbour.link, waiting.ttl)
        waiting.tries_left -= 1
        waiting.timer = self._node.after(waiting.wait_s, lambda: self._try_again(waiting))
        waiting.wait_s *= BACKOFF

    def _try_again(self, waiting: _Unacknowledged) -> None:
        node = self._node
        if not waiting.tries_left or not waiting.neighbour.up:
            self._settle(waiting)
            node.watch.use(waiting.neighbour.link)  # the checks decide whether the link is broken
            return
        waited_s, scale = node.now - waiting.first_sent_at, node.rules.scale
        extensions = tuple(
            age_of(each.age_ms / 1000 * scale + waited_s, scale) if isinstance(each, Age) else each
            for each in waiting.message.extensions
        )
        waiting.repeated = True
        self._try(waiting, replace(waiting.message, extensions=extensions))

    def _settle(self, waiting: _Unacknowledged) -> None:
        node, link = self._node, waiting.neighbour.link
        waiting.timer.cancel()
        if waiting.repeated:
            memory_s = TOKEN_MEMORY_S * node.rules.scale
            self._settled.put((link, waiting.token), waiting, node.now, memory_s)
        self._waiting.pop((link, waiting.token), None)
        self._load[link] -= 1
        if not self._load[link]:
            del self._load[link]

    def _blacklist(self, neighbour: Neighbour) -> None:
        node = self._node
        del self._awaited_acks[neighbour.link]
        neighbour.blacklisted_until = node.now + node.rules.blacklist_s
        node.emit(Blacklisted(neighbour.link))

    def _send(
        self, message: Message, name: str, to: Address, ttl: int, size: int, *, broadcast: bool
    ) -> None:
        node = self._node
        data = encode(message)
        if size:
            data += padding(size - len(data) - node.auth.overhead)
        data = node.auth.seal(data, node.interfaces[name].address, to)
        if broadcast:
            self.own_broadcasts.append(data)
            self._broadcast_at[name] = node.now
        node.emit(Send(name, to, broadcast, ttl, data))
