"""The protocol's times and limits, as they follow from the settings."""

from dataclasses import dataclass
from typing import Self

from etxd.protocol.settings import Settings

# RFC 3561 §10.
ACTIVE_ROUTE_TIMEOUT_S = 3.0
ALLOWED_HELLO_LOSS = 2
DELETE_PERIOD_FACTOR = 5
LOCAL_ADD_TTL = 2
NET_DIAMETER = 35
TIMEOUT_BUFFER = 2
TTL_INCREMENT = 2
TTL_START = 1
TTL_THRESHOLD = 7

# A path with the least ETX has more hops than the shortest, and a discovery costs a flood.
ETXD_NET_DIAMETER = 64
KEPT_ROUTE_TIMEOUT_S = 300.0
CROWDED_ROUTE_TIMEOUT_S = 10.0  # instead, while the table is over half full
MEMORY_S = 180.0  # of a lost route's number, where offers are dated; as Babel keeps its sources

IN_USE_S = 2.5  # the host reports traffic about once a second
REPAIR_GRACE_S = 2.0  # after that, while the route's packets may be waiting for a repair
LEASE_S = 4.0  # of a reserved flow's route
# A node issues no number for this long after its start, so that `predates` tells its lives apart.
QUIET_START_S = 2.0


def is_baseline(settings: Settings) -> bool:
    """Whether the node follows RFC 3561 or the paper, and adds nothing of etxd's."""
    return settings.metric == "hops" or settings.behaviour == "paper"


@dataclass(frozen=True, slots=True)
class Policy:
    settings: Settings
    probes: bool  # links are measured, and every offer of a route is dated
    start_s: float  # for this long after its start a node measures links, but takes no route
    expanding_ring: bool
    destination_only: bool
    local_repair: bool
    net_diameter: int
    node_traversal_s: float
    net_traversal_s: float
    route_timeout_s: float
    kept_timeout_s: float
    my_route_timeout_s: float
    delete_period_s: float

    @classmethod
    def of(cls, settings: Settings) -> Self:
        probes = settings.metric != "hops"
        etxd = not is_baseline(settings)
        diameter = settings.net_diameter or (ETXD_NET_DIAMETER if etxd else NET_DIAMETER)
        traversal_s = 2 * settings.node_traversal_time * diameter
        if etxd:
            kept_s = settings.route_timeout or KEPT_ROUTE_TIMEOUT_S
            timeout_s = my_timeout_s = min(kept_s, CROWDED_ROUTE_TIMEOUT_S)
        else:
            # RFC 3561 §10: a route must outlast the HELLOs that may be lost.
            hellos_s = 0 if probes else (ALLOWED_HELLO_LOSS + 1) * settings.probe_interval
            kept_s = timeout_s = settings.route_timeout or max(ACTIVE_ROUTE_TIMEOUT_S, hellos_s)
            # The RFC gives both 2 × ACTIVE_ROUTE_TIMEOUT and at least 2 × PATH_DISCOVERY_TIME.
            my_timeout_s = max(2 * timeout_s, 4 * traversal_s)
        # Where offers have no date, an entry must outlast a RREP.
        outlast_s = MEMORY_S if probes else my_timeout_s + traversal_s
        delete_s = DELETE_PERIOD_FACTOR * max(ACTIVE_ROUTE_TIMEOUT_S, settings.probe_interval)
        return cls(
            settings=settings,
            probes=probes,
            # With ETT a neighbour may still send a reserved flow to the node that ran here
            # before. Until its lease ends, any route of this node's might lead that flow back.
            start_s={"hops": 0.0, "ett": LEASE_S}.get(settings.metric, QUIET_START_S),
            expanding_ring=_or(settings.expanding_ring, not etxd),
            destination_only=_or(settings.destination_only, etxd),
            local_repair=settings.relay and _or(settings.local_repair, etxd),
            net_diameter=diameter,
            node_traversal_s=settings.node_traversal_time,
            net_traversal_s=traversal_s,
            route_timeout_s=timeout_s,
            kept_timeout_s=kept_s,
            my_route_timeout_s=my_timeout_s,
            delete_period_s=max(delete_s, outlast_s),
        )

    @property
    def path_discovery_s(self) -> float:
        return 2 * self.net_traversal_s

    @property
    def max_repair_ttl(self) -> float:
        return 0.3 * self.net_diameter

    @property
    def blacklist_s(self) -> float:
        return max(self.settings.request_retries, 1) * self.net_traversal_s

    @property
    def next_hop_wait_s(self) -> float:
        return self.node_traversal_s + 0.010

    def ring_traversal_s(self, ttl: int) -> float:
        return 2 * self.node_traversal_s * (ttl + TIMEOUT_BUFFER)


def departures(settings: Settings) -> list[str]:
    """Settings that are allowed, but that RFC 3561 §10 warns against."""
    least_s = ALLOWED_HELLO_LOSS * settings.probe_interval
    if settings.metric == "hops" and Policy.of(settings).route_timeout_s <= least_s:
        return [
            f"route_timeout should be over {least_s:g} s, twice probe_interval (RFC 3561 §10): "
            "routes may expire between HELLOs"
        ]
    return []


def _or(chosen: bool | None, default: bool) -> bool:
    return default if chosen is None else chosen
