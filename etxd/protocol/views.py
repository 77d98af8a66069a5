"""Read-only pictures of a router's tables. Costs are decimals, and None is infinity."""

from dataclasses import dataclass

from etxd.protocol.addresses import Address, Link, Prefix
from etxd.protocol.numbers import INFINITY, as_decimal
from etxd.protocol.stack import Stack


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


def neighbour_views(stack: Stack) -> list[NeighbourView]:
    node, views = stack.node, []
    for neighbour in sorted(stack.neighbours, key=lambda neighbour: neighbour.link):
        link, probed = neighbour.link, node.policy.probes
        forward, reverse = neighbour.measure.ratios(smoothed=node.policy.long_memory)
        cost = stack.metric.link_cost(neighbour, link.address) if neighbour.up else INFINITY
        views.append(
            NeighbourView(
                link=link,
                usable=neighbour.up,
                etx=as_decimal(neighbour.etx) if probed else None,
                cost=as_decimal(cost),
                forward_delivery=forward if probed else None,
                reverse_delivery=reverse if probed else None,
                silent_s=(node.now - neighbour.heard_at) * node.stretch,
            )
        )
    return views


def route_views(stack: Stack) -> list[RouteView]:
    node = stack.node
    hosts = [
        RouteView(
            destination=Prefix(route.destination, 32),
            next_hop=route.link,
            hops=route.hops,
            etx=as_decimal(stack.routes.etx(route)) if node.policy.probes else None,
            cost=as_decimal(stack.routes.cost(route)),
            sequence=route.sequence,
            expires_in_s=max(route.expires_at - node.now, 0) * node.stretch,
            in_use=node.now < route.used_until,
        )
        for route in stack.routes
        if route.valid
    ]
    networks = [
        RouteView(
            destination=entry.prefix,
            next_hop=chosen.link,
            hops=chosen.advert.hop_count + 1,
            etx=as_decimal(chosen.etx) if node.policy.probes else None,
            cost=as_decimal(chosen.cost),
            sequence=chosen.advert.sequence,
            expires_in_s=max(entry.offers[chosen.link][1] - node.now, 0) * node.stretch,
            in_use=node.now < entry.used_until,
            gateway=chosen.advert.gateway,
        )
        for entry in stack.gateways
        if (chosen := entry.selected)
    ]
    return sorted(hosts + networks, key=lambda view: view.destination)
