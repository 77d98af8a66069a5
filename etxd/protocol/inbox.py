"""Receiving: every datagram is screened here before a handler sees it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from etxd.protocol.addresses import Address, Link, format_address, is_unicast
from etxd.protocol.events import DuplicateAddress, Fault, OtherMetricHeard
from etxd.protocol.neighbours import Neighbour
from etxd.protocol.wire.codec import DecodeError, UnknownType, decode, metric_of
from etxd.protocol.wire.extensions import Age, find
from etxd.protocol.wire.messages import (
    Ack,
    Challenge,
    Check,
    Message,
    Notice,
    Probe,
    RouteError,
    RouteReply,
    RouteRequest,
    Trace,
)

if TYPE_CHECKING:
    from etxd.protocol.node import Node

NEW_NEIGHBOUR_RATE = 20.0  # a second on each interface
NEW_NEIGHBOUR_BURST_S = 10.0


class Inbox:
    def __init__(self, node: Node) -> None:
        self._node = node

    def receive(
        self, data: bytes, link: Link, destination: Address, ttl: int, arrived_at: float
    ) -> None:
        node = self._node
        if link.interface not in node.interfaces:
            return
        if link.address in node.addresses and data in node.outbox.own_broadcasts:
            return
        message = self._screen(data, link, destination)
        if message is None or isinstance(message, Challenge):
            return
        if isinstance(message, Probe):
            if neighbour := node.probes.receive_probe(message, link):
                node.networks.receive(message, neighbour)
                node.metric.receive(message, neighbour, arrived_at)
            else:
                node.drop(link.address, Fault.TABLE_FULL, "neighbours")
        elif neighbour := self._sender(link):
            if not neighbour.extended:
                neighbour.extended = isinstance(message, Check) or bool(
                    find(message.extensions, Age)
                )
            node.neighbours.heard(neighbour)
            if isinstance(message, Ack):
                node.outbox.receive_ack(message, neighbour)
            elif node.outbox.acknowledge(message, link):
                node.metric.receive(message, neighbour, arrived_at)
                self._dispatch(message, neighbour, ttl)

    def _screen(self, data: bytes, link: Link, destination: Address) -> Message | None:
        node = self._node
        if node.auth.keys and not node.auth.is_signed(data, link.address, destination):
            node.drop(link.address, Fault.UNAUTHENTICATED)
            return None
        try:
            message = decode(data)
        except DecodeError as error:
            fault = Fault.UNKNOWN_TYPE if isinstance(error, UnknownType) else Fault.MALFORMED
            node.drop(link.address, fault, str(error))
            return None
        if link.address in node.addresses:
            node.warn_once(DuplicateAddress(link.address))
        if (address := self._bad_address(message, link)) is not None:
            node.drop(link.address, Fault.BAD_ADDRESS, format_address(address))
            return None
        if objection := self._objection(message, link, destination):
            node.drop(link.address, objection)
            return None
        return message

    def _objection(self, message: Message, link: Link, destination: Address) -> Fault | None:
        node = self._node
        if node.auth.keys:  # before the rate limits, which replays must not use up
            unicast = destination in node.addresses
            if fault := node.auth.objection(message, link, unicast=unicast):
                return fault
        theirs = metric_of(message)
        if theirs is not None and theirs != node.metric.NAME:
            node.warn_once(OtherMetricHeard(link, theirs, node.metric.NAME))
            return Fault.OTHER_METRIC
        if node.neighbours.get(link) is not None:
            # By type, so that a flood of one kind starves neither probes nor checks.
            key, rate = (link, message.TYPE), node.rules.settings.message_rate
            allowed = node.buckets.allow(key, node.now, rate)
        else:
            allowed = (node.rules.probed and not isinstance(message, Probe)) or node.buckets.allow(
                link.interface, node.now, NEW_NEIGHBOUR_RATE, NEW_NEIGHBOUR_BURST_S
            )
        return None if allowed else Fault.RATE_LIMIT

    def _bad_address(self, message: Message, link: Link) -> Address | None:
        node = self._node
        if not is_unicast(link.address) or link.address in node.addresses:
            return link.address
        named: tuple[Address, ...] = ()
        advertised = None
        if isinstance(message, RouteRequest):
            named = (message.originator, message.destination)
        elif isinstance(message, RouteReply):
            advertised = message.destination
            # RFC 3561 §6.9 leaves a HELLO's originator open, and some software sends zero.
            named = (advertised, message.originator or advertised)
        elif isinstance(message, Probe):
            advertised, named = message.originator, (message.originator,)
        elif isinstance(message, RouteError):
            lost = [address for address, _ in message.unreachable]
            named = () if any(map(node.in_mesh, lost)) else (lost[0],)
        if advertised in node.addresses:
            return advertised
        for address in named:
            if not node.in_mesh(address):
                return address
        return None

    def _sender(self, link: Link) -> Neighbour | None:
        """With probes, only they make a neighbour: before them its link has no cost."""
        node = self._node
        neighbour = node.neighbours.get(link)
        if neighbour is None and not node.rules.probed:
            neighbour = node.neighbours.add(link)
            if neighbour is None:
                node.drop(link.address, Fault.TABLE_FULL, "neighbours")
        return neighbour

    def _dispatch(self, message: Message, neighbour: Neighbour, ttl: int) -> None:
        node = self._node
        match message:
            case RouteRequest():
                node.requests.receive(message, neighbour, ttl)
            case Check():
                node.watch.receive(message, neighbour)
            case RouteReply() if message.is_hello or not message.originator:
                node.probes.receive_hello(message, neighbour)
                node.networks.receive(message, neighbour)
            case RouteReply():
                node.replies.receive(message, neighbour)
            case RouteError():
                node.errors.receive(message, neighbour)
            case Notice():
                node.networks.receive(message, neighbour)
            case Trace():
                node.tracer.receive(message, neighbour)
