"""What an operator can set in the protocol. Each field's name is its configuration key.

A field's metadata holds `help`, and `minimum` and `maximum` or `choices`. Times are in seconds.
A default of None depends on the metric and the behaviour: `policy.Policy` resolves it.
"""

from dataclasses import dataclass, field
from typing import Any

from etxd.protocol.addresses import Prefix

METRICS = ("etx", "hops", "ett")
BEHAVIOURS = ("default", "paper")
MAX_NETWORKS = 16  # that ride on probes where there is no directory, besides the default route
MAX_OWN_NETWORKS = 4096
MAX_MESH_NETWORKS = 16_384
PRIVATE_RANGES = tuple(map(Prefix.parse, ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16")))
UNIQUE_LOCAL = Prefix.parse("fc00::/7")


def accepted_ranges(accept: tuple[Prefix, ...], ipv6: bool) -> tuple[Prefix, ...]:
    """With IPv6, the default gains that family's private range."""
    return (*accept, UNIQUE_LOCAL) if ipv6 and accept == PRIVATE_RANGES else accept


def _setting(default: Any, text: str, *limits: float, **more: Any) -> Any:
    bounds = dict(zip(("minimum", "maximum"), limits, strict=False))
    return field(default=default, metadata={"help": text, **bounds, **more})


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    metric: str = _setting("etx", "What a path costs. All nodes must agree.", choices=METRICS)
    behaviour: str = _setting(
        "default",
        "`paper` turns off all that etxd adds to the paper's text, except its safety rules. "
        "All nodes must agree.",
        choices=BEHAVIOURS,
    )
    time_scale: float = _setting(1.0, "Stretches every timer, for slow emulators.", 1, 100)

    probe_interval: float = _setting(1.0, "Seconds between probes or HELLOs.", 0.1, 60)
    probe_size: int = _setting(
        0, "Pad probes to this many bytes of UDP payload, so that they fail like data.", 0, 2300
    )
    check_interval: float = _setting(
        0.35, "Seconds between signs of life on a link that carries much traffic.", 0.05, 10
    )

    route_timeout: float | None = _setting(
        None, "Seconds that an idle route stays: 300, or 3 for `hops` and `paper`.", 3, 3600
    )
    renewal_interval: float = _setting(
        24.0, "Seconds between searches for a better route, on a quiet mesh.", 1, 3600
    )
    switch_margin: float = _setting(
        0.08, "The share of its cost that a path must save to replace the one in use.", 0, 0.9
    )
    net_diameter: int | None = _setting(
        None, "The most hops in a route: 64, or 35 for `hops` and `paper`.", 1, 255
    )
    node_traversal_time: float = _setting(
        0.04, "Seconds that a message may take for one hop, queues included.", 0.005, 1
    )
    request_retries: int = _setting(2, "Further tries before a search fails.", 0, 8)
    expanding_ring: bool | None = _setting(
        None, "Search near nodes first: off, but on for `hops` and `paper`."
    )
    destination_only: bool | None = _setting(
        None, "Let only the destination reply: on, but off for `hops` and `paper`."
    )
    gratuitous_replies: bool = _setting(
        True, "Have a relay that replies also give the destination the route back."
    )
    local_repair: bool | None = _setting(
        None, "Let a relay mend a broken route itself: on, but off for `hops` and `paper`."
    )

    relay: bool = _setting(True, "Carry other nodes' traffic.")

    announce: tuple[Prefix, ...] = _setting((), "Attached networks to offer to the mesh.")
    accept: tuple[Prefix, ...] = _setting(
        PRIVATE_RANGES, "Take announced networks that lie within these ranges."
    )
    accept_default_route: bool = _setting(False, "Take an announced 0.0.0.0/0 or ::/0.")

    accept_unsigned: bool = _setting(
        False, "Sign, but still hear nodes without the key, while a mesh adopts one."
    )

    ipv6: bool = _setting(False, "Route IPv6 too.")

    multicast: tuple[Prefix, ...] = _setting((), "Multicast groups to carry, or ranges of them.")
    multicast_rate: int = _setting(16_000_000, "The most that one node puts into one group.")
    multicast_flood: bool = _setting(
        False, "Have every node broadcast each multicast packet (RFC 6621), as a baseline."
    )

    reservation_timeout: float = _setting(
        60.0, "Seconds without traffic after which a reservation lapses.", 3, 86_400
    )

    request_rate: int = _setting(10, "Requests that this node starts in a second.", 1, 1000)
    error_rate: int = _setting(10, "Route errors that this node sends in a second.", 1, 1000)
    message_rate: int = _setting(
        400, "Messages of one type taken from one neighbour in a second.", 100, 100_000
    )
    new_route_rate: int = _setting(
        50, "New searches and destinations taken from one neighbour in a second.", 1, 100_000
    )
    max_neighbors: int = _setting(128, "Links in the neighbour table.", 1, 255)
    max_routes: int = _setting(16_384, "Entries in the route table.", 16, 1_000_000)
    max_searches: int = _setting(512, "Unknown destinations searched for at once.", 1, 4096)
