"""A node's answer to a roll call: its settings and its links, written and read."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, field

from etxd.protocol.addresses import IPV6, Prefix
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.numbers import INFINITY
from etxd.protocol.settings import PRIVATE_RANGES, accepted_ranges
from etxd.protocol.stack import RfcStack
from etxd.protocol.wire.extensions import Denied, Extension, Owned, Owned6, owned, sections
from etxd.protocol.wire.fleet import Adjacent, Answer, Carries, Port

PART_EXTENSIONS = 40  # so that a part fits one frame
DEFAULT, DEFAULT6 = Prefix(0, 0), Prefix(IPV6, 0)

Part = tuple[Answer, *tuple[Extension, ...]]


@dataclass(slots=True)
class Reply:
    """One node's whole answer."""

    carries: Carries = field(default=Carries(True, False, False, False, False))
    accept: tuple[Prefix, ...] = ()
    denied: tuple[Prefix, ...] = ()
    ports: list[Port] = field(default_factory=list)
    links: list[tuple[Port, Adjacent]] = field(default_factory=list)


def write(stack: RfcStack, peers: Container[Neighbour]) -> list[Part]:
    node, settings, own = stack.node, stack.node.policy.settings, stack.attached.own
    gateways = (DEFAULT in own, any(each.is_default and each.is_ipv6 for each in own))
    body: list[Extension] = [
        Carries(settings.relay, settings.ipv6, settings.accept_default_route, *gateways)
    ]
    if settings.accept != PRIVATE_RANGES:  # an empty list goes as a range that holds nothing
        body += map(owned, settings.accept or (Prefix(0, 32),))
    body += map(Denied.of, stack.acceptance.denied()[: 2 * PART_EXTENSIONS])
    for name, interface in node.interfaces.items():
        body.append(Port(interface.address, name.encode()))
        here = (each for each in stack.neighbours if each.link.interface == name)
        body += (_link(stack, each, each in peers) for each in here)
    starts = range(0, len(body), PART_EXTENSIONS)
    return [
        (Answer(node.address or 0, number, len(starts)), *body[start : start + PART_EXTENSIONS])
        for number, start in enumerate(starts)
    ]


def _link(stack: RfcStack, neighbour: Neighbour, answers: bool) -> Adjacent:
    node, address = stack.node, neighbour.link.address
    forward, reverse = stack.neighbours.judge.ratios(neighbour)
    return Adjacent(
        address,
        answers,
        neighbour.etx,
        stack.metric.link_cost(neighbour, address) if neighbour.up else INFINITY,
        round(100 * forward),
        round(100 * reverse),
        min(max(round(1000 * node.stretch * (node.now - neighbour.heard_at)), 0), 0xFFFF),
        min((neighbour.bit_rate_bps or 0) // 1000, 0xFFFFFFFF),
    )


def split(extensions: Iterable[Extension]) -> list[Part]:
    kinds = Answer | Carries | Owned | Owned6 | Denied | Port | Adjacent
    known = (each for each in extensions if isinstance(each, kinds))
    return [(head, *body[:PART_EXTENSIONS]) for head, body in sections(known, Answer)]


def read(parts: Iterable[Part]) -> Reply:
    reply = Reply()
    for each in (each for part in parts for each in part):
        if isinstance(each, Adjacent) and reply.ports:
            reply.links.append((reply.ports[-1], each))
        elif isinstance(each, Port):
            reply.ports.append(each)
        elif isinstance(each, Carries):
            reply.carries = each
        elif isinstance(each, Denied):
            reply.denied += (each.network,)
        elif isinstance(each, Owned | Owned6) and each.network.host_bits >= 0:
            reply.accept += (each.network,)
    reply.accept = accepted_ranges(reply.accept or PRIVATE_RANGES, reply.carries.ipv6)
    return reply
