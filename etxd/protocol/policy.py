"""Settings resolved into the switches and times that the handlers use."""

from dataclasses import dataclass
from typing import Self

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
DEFAULT_NET_DIAMETER = 64
DEFAULT_ROUTE_TIMEOUT_S = 10.0

IN_USE_S = 2.5  # the host reports traffic about once a second
LEASE_S = 4.0  # of a reserved flow's route
TRANSIT_ALLOWANCE_S = 1.5  # in queues, over a whole path; on top of each hop's traversal time
AGE_TOLERANCE_S = 0.5  # by which a later number may seem older, having travelled faster
# A node issues no number for this long after its start, so that `predates` tells its lives apart.
QUIET_START_S = TRANSIT_ALLOWANCE_S + AGE_TOLERANCE_S


@dataclass(frozen=True, slots=True)
class Policy:
    settings: Settings
    probes: bool  # links are measured, and every offer of a route carries its age
    long_memory: bool  # a link is rated over a long history, and greeted early
    watch: bool  # links that carry traffic are watched closely
    acks: bool  # unicast messages are repeated until acknowledged
    ordered_floods: bool  # rebroadcasts are timed by cost, pruned and repeated
    quick_retries: bool  # a discovery does not wait for the worst case
    refresh: bool  # routes in use are renewed
    start_s: float  # for this long after its start a node measures links, but takes no route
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
        probes = settings.metric != "hops"
        default = probes and settings.behaviour == "default"
        diameter = settings.net_diameter or (DEFAULT_NET_DIAMETER if default else NET_DIAMETER)
        timeout_s = settings.route_timeout or (
            DEFAULT_ROUTE_TIMEOUT_S if default else ACTIVE_ROUTE_TIMEOUT_S
        )
        traversal_s = 2 * settings.node_traversal_time * diameter
        # The RFC gives both 2 × ACTIVE_ROUTE_TIMEOUT and at least 2 × PATH_DISCOVERY_TIME.
        my_timeout_s = timeout_s if default else max(2 * timeout_s, 4 * traversal_s)
        # An entry must outlast the copies of a search and, where offers have no age, a reply.
        outlast_s = 2 * traversal_s if probes else my_timeout_s + traversal_s
        delete_s = DELETE_PERIOD_FACTOR * max(ACTIVE_ROUTE_TIMEOUT_S, settings.probe_interval)
        return cls(
            settings=settings,
            probes=probes,
            long_memory=default,
            watch=default,
            acks=default,
            ordered_floods=default,
            quick_retries=default,
            refresh=default,
            start_s={"hops": 0.0, "ett": LEASE_S}.get(settings.metric, QUIET_START_S),
            expanding_ring=_or(settings.expanding_ring, not default),
            destination_only=_or(settings.destination_only, default),
            local_repair=_or(settings.local_repair, default),
            net_diameter=diameter,
            node_traversal_s=settings.node_traversal_time,
            net_traversal_s=traversal_s,
            route_timeout_s=timeout_s,
            my_route_timeout_s=my_timeout_s,
            delete_period_s=max(delete_s, outlast_s),
            transit_allowance_s=TRANSIT_ALLOWANCE_S,
        )

    @property
    def path_discovery_s(self) -> float:
        return 2 * self.net_traversal_s

    @property
    def blacklist_s(self) -> float:
        return max(self.settings.request_retries, 1) * self.net_traversal_s

    @property
    def next_hop_wait_s(self) -> float:
        return self.node_traversal_s + 0.010

    def ring_traversal_s(self, ttl: int) -> float:
        return 2 * self.node_traversal_s * (ttl + TIMEOUT_BUFFER)


def _or(chosen: bool | None, default: bool) -> bool:
    return default if chosen is None else chosen
