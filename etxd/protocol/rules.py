"""Settings resolved into the switches and times that the handlers use."""

from dataclasses import dataclass
from typing import Self

from etxd.protocol import safety
from etxd.protocol.settings import Settings

# RFC 3561 §10.
ACTIVE_ROUTE_TIMEOUT_S = 3.0
ALLOWED_HELLO_LOSS = 2
DELETE_PERIOD_FACTOR = 5
LOCAL_ADD_TTL = 2
MAX_REPAIR_SHARE = 0.3
NET_DIAMETER = 35
TIMEOUT_BUFFER = 2
TTL_INCREMENT = 2
TTL_START = 1
TTL_THRESHOLD = 7

# A path with the least ETX has more hops than the shortest, and a new search costs a flood.
TUNED_NET_DIAMETER = 64
TUNED_ROUTE_TIMEOUT_S = 10.0


@dataclass(frozen=True, slots=True)
class Rules:
    """All times here are already multiplied by `scale`."""

    settings: Settings
    scale: float
    probed: bool  # links are measured, and every offer of a route carries its age
    tuned: bool  # etxd's quality rules apply, beyond the RFC and the paper
    expanding_ring: bool
    destination_only: bool
    local_repair: bool
    net_diameter: int
    node_traversal_s: float
    net_traversal_s: float
    route_timeout_s: float
    my_route_timeout_s: float
    delete_period_s: float
    transit_allowance_s: float

    @classmethod
    def of(cls, settings: Settings) -> Self:
        scale = settings.time_scale
        probed = settings.metric != "hops"
        tuned = probed and settings.behaviour == "default"
        diameter = settings.net_diameter or (TUNED_NET_DIAMETER if tuned else NET_DIAMETER)
        timeout_s = settings.route_timeout or (
            TUNED_ROUTE_TIMEOUT_S if tuned else ACTIVE_ROUTE_TIMEOUT_S
        )
        traversal_s = 2 * settings.node_traversal_time * diameter
        # The RFC gives both 2 × ACTIVE_ROUTE_TIMEOUT and at least 2 × PATH_DISCOVERY_TIME.
        my_timeout_s = timeout_s if tuned else max(2 * timeout_s, 4 * traversal_s)
        # An entry must outlast the copies of a search and, where offers have no age, a reply.
        outlast_s = 2 * traversal_s if probed else my_timeout_s + traversal_s
        delete_s = DELETE_PERIOD_FACTOR * max(ACTIVE_ROUTE_TIMEOUT_S, settings.probe_interval)
        return cls(
            settings=settings,
            scale=scale,
            probed=probed,
            tuned=tuned,
            expanding_ring=_or(settings.expanding_ring, not tuned),
            destination_only=_or(settings.destination_only, tuned),
            local_repair=_or(settings.local_repair, tuned),
            net_diameter=diameter,
            node_traversal_s=scale * settings.node_traversal_time,
            net_traversal_s=scale * traversal_s,
            route_timeout_s=scale * timeout_s,
            my_route_timeout_s=scale * my_timeout_s,
            delete_period_s=scale * max(delete_s, outlast_s),
            transit_allowance_s=scale * safety.TRANSIT_ALLOWANCE_S,
        )

    @property
    def path_discovery_s(self) -> float:
        return 2 * self.net_traversal_s

    @property
    def blacklist_s(self) -> float:
        return max(self.settings.request_retries, 1) * self.net_traversal_s

    @property
    def next_hop_wait_s(self) -> float:
        return self.node_traversal_s + 0.010 * self.scale

    def ring_traversal_s(self, ttl: int) -> float:
        return 2 * self.node_traversal_s * (ttl + TIMEOUT_BUFFER)


def _or(chosen: bool | None, default: bool) -> bool:
    return default if chosen is None else chosen
