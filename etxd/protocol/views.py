"""Read-only pictures of a router's tables. Costs are decimals, and None is infinity."""

from dataclasses import dataclass

from etxd.protocol.addresses import Address, Link, Prefix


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
