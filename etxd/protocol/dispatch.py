"""Takes each datagram up through the layers to the part that handles its message."""

from etxd.protocol.addresses import Address, Link
from etxd.protocol.events import Fault
from etxd.protocol.link.neighbours import Neighbour
from etxd.protocol.stack import Stack
from etxd.protocol.wire.extensions import Age, Leaving, find
from etxd.protocol.wire.messages import (
    Ack,
    Check,
    Message,
    Notice,
    Probe,
    RouteError,
    RouteReply,
    RouteRequest,
    Trace,
)
from etxd.protocol.wire.reservations import FlowMessage


def receive(
    stack: Stack, data: bytes, link: Link, destination: Address, ttl: int, arrived_at: float
) -> None:
    message = stack.inbox.screen(data, link, destination)
    if message is None:
        return
    if isinstance(message, Probe):
        if neighbour := stack.probes.receive_probe(message, link):
            stack.watch.probe_heard(neighbour)
            stack.gateways.receive(message, neighbour)
            stack.metric.receive(message, neighbour, arrived_at)
        else:
            stack.node.drop(link.address, Fault.TABLE_FULL, "neighbours")
    elif neighbour := _sender(stack, link):
        if not neighbour.extended:
            neighbour.extended = isinstance(message, Check) or bool(find(message.extensions, Age))
        stack.neighbours.heard(neighbour)
        if isinstance(message, Ack):
            stack.unicast.receive_ack(message, neighbour)
        elif stack.acks.acknowledge(message, link):
            stack.metric.receive(message, neighbour, arrived_at)
            _handle(stack, message, neighbour, ttl)


def _sender(stack: Stack, link: Link) -> Neighbour | None:
    """With probes, only they make a neighbour: before them its link has no cost."""
    neighbour = stack.neighbours.get(link)
    if neighbour is None and not stack.node.policy.probes:
        neighbour = stack.neighbours.add(link)
        if neighbour is None:
            stack.node.drop(link.address, Fault.TABLE_FULL, "neighbours")
    return neighbour


def _handle(stack: Stack, message: Message, neighbour: Neighbour, ttl: int) -> None:
    match message:
        case RouteRequest():
            stack.rreq.receive(message, neighbour, ttl)
        case Check():
            stack.watch.receive(message, neighbour)
        case RouteReply() if message.is_hello or not message.originator:
            _handle_hello(stack, message, neighbour)
        case RouteReply():
            stack.rrep.receive(message, neighbour, ttl)
        case RouteError():
            stack.repair.receive_rerr(message, neighbour)
        case Notice() if message.extensions:
            if find(message.extensions, Leaving):
                stack.watch.suspect(neighbour)
            stack.gateways.receive(message, neighbour)
            stack.exchange.receive(message, neighbour)
        case Trace():
            stack.tracer.receive(message, neighbour)
        case FlowMessage() if stack.reservations:
            stack.reservations.receive(message, neighbour)


def _handle_hello(stack: Stack, hello: RouteReply, neighbour: Neighbour) -> None:
    """RFC 3561 §6.9. The direct route is an offer like any other, and must be as fresh."""
    stack.probes.receive_hello(hello, neighbour)
    if not stack.node.waiting and not stack.node.policy.probes:
        stack.routes.consider(stack.offers.in_reply(hello, neighbour))
    stack.gateways.receive(hello, neighbour)
