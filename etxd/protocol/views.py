"""Read-only pictures of a router's tables. Costs are decimals, and None is infinity."""

from dataclasses import dataclass

from etxd.protocol.addresses import BORDER, Address, Link, Prefix
from etxd.protocol.etxd_stack import EtxdStack
from etxd.protocol.networks.forwarding import Barred
from etxd.protocol.numbers import INFINITY, as_decimal
from etxd.protocol.stack import RfcStack
from etxd.protocol.table.routes import Route


@dataclass(frozen=True, slots=True)
class NeighbourView:
    """With `hops` nothing is measured, so `etx` and the delivery ratios are None."""

    link: Link
    usable: bool
    etx: float | None
    cost: float | None  # in the node's metric
    forward_delivery: float | None  # from this node to the neighbour
    reverse_delivery: float | None
    silent_s: float
    state: str = "up"
    mtu: int | None = None  # of its interface, if it tells
    bit_rate_bps: int | None = None
    delay_s: float | None = None  # the round trip with empty queues


@dataclass(frozen=True, slots=True)
class RouteView:
    """A route to a node, whose `destination` is a /32, or to a network behind `gateway`."""

    destination: Prefix
    next_hop: Link
    hops: int
    etx: float | None
    cost: float | None
    sequence: int
    expires_in_s: float
    in_use: bool
    gateway: Address | None = None


@dataclass(frozen=True, slots=True)
class NetworkView:
    """`state` is "own", "routed", "on demand", "refused", "not accepted" or "standby"."""

    prefix: Prefix
    owner: Address
    own: bool
    next_hop: Link | None
    hops: int | None
    cost: float | None
    state: str


def network_views(stack: RfcStack) -> list[NetworkView]:
    """One for each prefix and owner. Of a default route's gateways only the chosen one is known."""
    here, records = stack.node.address or 0, stack.directory if isinstance(stack, EtxdStack) else ()
    pairs = {(prefix, record.owner) for record in records for prefix in record.prefixes - {BORDER}}
    pairs |= {(prefix, route.offer.issuer) for prefix, route in stack.gateways.routes()}
    pairs |= {(prefix, here) for prefix in stack.attached.own}
    views, first = [], dict(sorted(pairs, reverse=True))
    for prefix, owner in sorted(pairs):
        way, route = stack.forwarding.installed.get(prefix), _route_of(stack, prefix)
        used = (
            route.offer.issuer if route else here if prefix in stack.attached.own else first[prefix]
        )
        if route and isinstance(way, Link) and owner == used:
            cost = as_decimal(stack.routes.cost(route))
            views.append(NetworkView(prefix, owner, False, way, route.hops, cost, "routed"))
            continue
        state = way.value if isinstance(way, Barred) else "not accepted"
        state = "standby" if owner != used else "own" if owner == here else state
        views.append(NetworkView(prefix, owner, owner == here, None, None, None, state))
    return views


def neighbour_views(stack: RfcStack) -> list[NeighbourView]:
    node, views = stack.node, []
    for neighbour in sorted(stack.neighbours, key=lambda neighbour: neighbour.link):
        link, probed, delay_s = neighbour.link, node.policy.probes, neighbour.clock.delay_s
        forward, reverse = stack.neighbours.judge.ratios(neighbour)
        cost = stack.metric.link_cost(neighbour, link.address) if neighbour.up else INFINITY
        views.append(
            NeighbourView(
                link=link,
                usable=neighbour.up,
                etx=as_decimal(neighbour.etx) if probed else None,
                cost=as_decimal(cost),
                forward_delivery=forward if probed else None,
                reverse_delivery=reverse if probed else None,
                state=neighbour.state.value,
                mtu=(neighbour.features.mtu if neighbour.features else 0) or None,
                silent_s=(node.now - neighbour.heard_at) * node.stretch,
                bit_rate_bps=neighbour.bit_rate_bps,
                delay_s=None if delay_s is None else delay_s * node.stretch,
            )
        )
    return views


def route_views(stack: RfcStack) -> list[RouteView]:
    node, installed = stack.node, stack.forwarding.installed
    return [
        RouteView(
            destination=prefix,
            next_hop=route.link,
            hops=route.hops,
            etx=as_decimal(stack.routes.etx(route)) if node.policy.probes else None,
            cost=as_decimal(stack.routes.cost(route)),
            sequence=route.sequence,
            expires_in_s=max(route.expires_at - node.now, 0) * node.stretch,
            in_use=node.now < route.used_until,
            gateway=None if prefix == (route.offer.issuer, 32) else route.offer.issuer,
        )
        for prefix in sorted(installed)
        if isinstance(installed.get(prefix), Link) and (route := _route_of(stack, prefix))
    ]


def _route_of(stack: RfcStack, prefix: Prefix) -> Route | None:
    return stack.routes.valid(stack.forwarding.key_of(prefix))
