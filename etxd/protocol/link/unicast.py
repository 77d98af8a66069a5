"""Sends a message to one neighbour, as reliably as the policy and that neighbour allow."""

from dataclasses import replace

from etxd.protocol.addresses import Link
from etxd.protocol.events import Blacklisted
from etxd.protocol.link.neighbours import Neighbour, Neighbours
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import UNIT, tries_needed
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.acks import Acks
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import Renewal, find
from etxd.protocol.wire.messages import Ack, Message, RouteError, RouteReply, RouteRequest

LOSS_RISK = 0.002  # of giving up on a message although the link works
LEAST_TRIES, MOST_TRIES = 5, 24


class Unicast:
    def __init__(self, node: LocalNode, outbox: Outbox, acks: Acks, neighbours: Neighbours) -> None:
        self._node = node
        self._outbox = outbox
        self._acks = acks
        self._neighbours = neighbours
        self._awaited_acks: dict[Link, Timer] = {}

    def send(self, message: Message, link: Link, ttl: int = 1) -> None:
        node = self._node
        neighbour = self._neighbours.get(link)
        if neighbour is None or link.interface not in node.interfaces:
            return
        if self._needs_token(message, neighbour):
            tries = max(tries_needed(0.8 * neighbour.delivery, LOSS_RISK, MOST_TRIES), LEAST_TRIES)
            self._acks.send(message, neighbour, ttl, tries, self._neighbours.timeout_s(neighbour))
        elif isinstance(message, RouteReply) and not node.policy.probes:
            # No probes have shown that the link works both ways (RFC 3561 §6.7).
            self._outbox.unicast(replace(message, ack_required=True), link, ttl)
            if link not in self._awaited_acks:
                self._awaited_acks[link] = node.after(
                    node.policy.next_hop_wait_s, lambda: self._blacklist(neighbour)
                )
        else:
            self._outbox.unicast(message, link, ttl)

    def receive_ack(self, ack: Ack, neighbour: Neighbour) -> None:
        """RFC 3561 §6.8. A late acknowledgement proves the link as well as a prompt one."""
        neighbour.blacklisted_until = self._node.now
        self._awaited_acks.pop(neighbour.link, IDLE).cancel()
        self._acks.receive_ack(ack, neighbour)

    def _needs_token(self, message: Message, neighbour: Neighbour) -> bool:
        node, link = self._node, neighbour.link
        if not (node.policy.uses.acks and neighbour.extended and self._acks.has_room(link)):
            return False
        # AODV recovers from a loss by itself, so its messages are repeated only on lossy links.
        if not isinstance(message, RouteRequest | RouteReply | RouteError):
            return True
        if node.now < neighbour.heavy_until and neighbour.round_trip.is_loaded(node.now):
            return True  # a full queue drops frames on any link
        if self._neighbours.is_retried(neighbour):
            return False  # repeats on top of the link layer's own would jam the channel
        # A renewal that is lost on the path in use would move the flow.
        renewal = find(message.extensions, Renewal)
        return neighbour.etx > UNIT or (renewal is not None and renewal.on_path)

    def _blacklist(self, neighbour: Neighbour) -> None:
        node = self._node
        del self._awaited_acks[neighbour.link]
        neighbour.blacklisted_until = node.now + node.policy.blacklist_s
        node.emit(Blacklisted(neighbour.link))
