"""Read-only pictures of a router's tables. Costs are decimals, and None is infinity."""

from dataclasses import dataclass, replace

from etxd.protocol.addresses import Address, Link, Prefix
from etxd.protocol.networks.routing import Barred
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
    state: str = "up"
    mtu: int | None = None  # of its interface, if it tells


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


def network_views(stack: Stack) -> list[NetworkView]:
    """One for each prefix and owner. Of a default route's gateways only the chosen one is known."""
    here = stack.node.address or 0
    pairs = {(prefix, record.owner) for record in stack.directory for prefix in record.prefixes}
    pairs |= {(e.prefix, e.selected.advert.gateway) for e in stack.gateways if e.selected}
    pairs |= {(prefix, here) for prefix in stack.attached.own}
    return [_network_view(stack, prefix, owner, owner == here) for prefix, owner in sorted(pairs)]


def _network_view(stack: Stack, prefix: Prefix, owner: Address, own: bool) -> NetworkView:
    way, entry = stack.prefixes.installed.get(prefix), stack.gateways.get(prefix)
    chosen, route = entry.selected if entry else None, stack.routes.valid(owner)
    used = chosen.advert.gateway if chosen else next(iter(stack.directory.owners(prefix)), None)
    if own or owner != used or prefix in stack.attached.own:
        return NetworkView(prefix, owner, own, None, None, None, "own" if own else "standby")
    if chosen:
        hops, cost = chosen.advert.hop_count + 1, chosen.cost
    elif route and isinstance(way, Link):
        hops, cost = route.hops, stack.routes.cost(route)
    else:
        state = way.value if isinstance(way, Barred) else "not accepted"
        return NetworkView(prefix, owner, False, None, None, None, state)
    next_hop = way if isinstance(way, Link) else None
    return NetworkView(prefix, owner, False, next_hop, hops, as_decimal(cost), "routed")


def neighbour_views(stack: Stack) -> list[NeighbourView]:
    node, views = stack.node, []
    for neighbour in sorted(stack.neighbours, key=lambda neighbour: neighbour.link):
        link, probed = neighbour.link, node.policy.probes
        forward, reverse = neighbour.measure.ratios(smoothed=node.policy.uses.long_memory)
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
    lans = [  # routed as their owners are
        replace(host, destination=prefix, gateway=host.destination.address)
        for host in hosts
        if (record := stack.directory.get(host.destination.address))
        for prefix in record.prefixes
        if (way := stack.prefixes.way_of(prefix)) and way.route and way.end == record.owner
    ]
    return sorted(hosts + networks + lans, key=lambda view: view.destination)
