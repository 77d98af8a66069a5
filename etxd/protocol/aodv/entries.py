"""What a node remembers of each RREQ, for PATH_DISCOVERY_TIME (RFC 3561 §6.5)."""

from dataclasses import dataclass, field

from etxd.protocol.addresses import Address, Link
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.wire.extensions import Attempt, Carry, Renewal, Target, find
from etxd.protocol.wire.messages import RouteRequest

MAX_PASSES = 6  # of one RREQ, or RREPs to it, each time with a better way back


@dataclass(slots=True, eq=False)
class RreqEntry:
    request: RouteRequest
    ttl: int = 0  # for the copies that leave here
    own_destinations: tuple[Address, ...] = ()  # those that it asks for and this node answers for
    handled: bool = False
    passes: int = 0
    replies: int = 0
    timer: Timer = IDLE

    # The rest serves only etxd's own behaviour.
    targets: tuple[Target, ...] = ()  # beyond the RREQ's own destination
    attempt: Attempt | None = None
    renewal: Renewal | None = None
    carry: Carry | None = None
    is_thorough: bool = False  # it must avoid nodes or links that probes show as good
    heard: dict[Link, int] = field(default_factory=dict)  # each neighbour's rank to the originator

    def read_extensions(self) -> None:
        extensions = self.request.extensions
        self.targets = tuple(each for each in extensions if isinstance(each, Target))
        self.attempt, self.renewal = find(extensions, Attempt), find(extensions, Renewal)
        self.carry = find(extensions, Carry)
        self.is_thorough = self.carry is not None

    @property
    def destinations(self) -> tuple[Address, ...]:
        return (self.request.destination, *(target.address for target in self.targets))

    @property
    def is_advert(self) -> bool:
        """It asks for nothing, and only spreads a route to its originator."""
        return self.request.destination == self.request.originator

    @property
    def is_local(self) -> bool:
        """It floods only near its originator, and goes on along the routes in use."""
        return self.attempt is not None and self.attempt.number == 0

    @property
    def is_retry(self) -> bool:
        return self.attempt is not None and self.attempt.number > 1
