"""What a node remembers of each RREQ, for PATH_DISCOVERY_TIME (RFC 3561 §6.5)."""

from dataclasses import dataclass, field

from etxd.protocol.addresses import Address, Link
from etxd.protocol.numbers import INFINITY, UNIT
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.wire.extensions import Attempt, Renewal, Target, find
from etxd.protocol.wire.messages import RouteRequest

MAX_PASSES = 6  # of one RREQ, or RREPs to it, each time with a better way back
COLLIDING_TRIES = 3  # so many floods for a destination that was just there may all be lost
TENTH = UNIT // 10


@dataclass(slots=True, eq=False)
class RreqEntry:
    request: RouteRequest
    renewal: Renewal | None
    attempt: Attempt | None
    targets: tuple[Target, ...]  # beyond the RREQ's own destination
    own_destination: Address | None = None  # of this node, if it is a destination
    ttl: int = 0  # for the copies that leave here
    heard: dict[Link, int] = field(default_factory=dict)  # each neighbour's rank to the originator
    favoured: Link | None = None  # where the path in use comes from
    on_path: bool = False
    handled: bool = False
    passes: int = 0
    routed_cost: int = INFINITY  # in the last copies along routes
    replies: int = 0
    timer: Timer = IDLE

    @classmethod
    def of(cls, request: RouteRequest) -> "RreqEntry":
        extensions = request.extensions
        targets = tuple(each for each in extensions if isinstance(each, Target))
        return cls(request, find(extensions, Renewal), find(extensions, Attempt), targets)

    @property
    def is_advert(self) -> bool:
        """It asks for nothing, and only spreads a route to its originator."""
        return self.request.destination == self.request.originator

    @property
    def to_beat(self) -> int:
        """A renewal wants no path that costs more, but for the one in use."""
        return (self.renewal and self.renewal.to_beat * TENTH) or INFINITY

    @property
    def is_local(self) -> bool:
        """Its flood does not cover the mesh."""
        return self.attempt is not None and self.attempt.number == 0

    @property
    def is_retry(self) -> bool:
        return self.attempt is not None and self.attempt.number > 1

    @property
    def suggests_partition(self) -> bool:
        tries = 1 if self.request.unknown_sequence else COLLIDING_TRIES
        return self.attempt is not None and self.attempt.number > tries
