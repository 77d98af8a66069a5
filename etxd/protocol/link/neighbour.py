"""All that a node knows of one link."""

from dataclasses import dataclass, field
from enum import Enum
from math import inf

from etxd.protocol.addresses import Interface, Link, Prefix
from etxd.protocol.link.clock import NeighbourClock
from etxd.protocol.link.detector import Doubt
from etxd.protocol.link.estimator import Estimate
from etxd.protocol.link.window import Window
from etxd.protocol.numbers import INFINITY, UNIT
from etxd.protocol.settings import PRIVATE_RANGES
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.wire.extensions import Features


class LinkState(Enum):
    DOWN = "down"  # heard, but not known to work both ways
    UP = "up"
    SUSPECT = "suspect"  # it takes no new route, and keeps those in use until there is a way round


@dataclass(slots=True, eq=False, weakref_slot=True)
class Neighbour:
    link: Link
    interface: Interface
    since: float
    heard_at: float
    window: Window
    clock: NeighbourClock
    state: LinkState = LinkState.DOWN
    up: bool = False  # or suspect: routes may lead over the link
    etx: int = INFINITY
    best_etx: int = INFINITY  # since the link last came up or worsened
    beacons: bool = False  # it sends probes or HELLOs, so its silence means something
    boot_id: int | None = None
    blacklisted_until: float = -inf  # RFC 3561 §6.8
    used_until: float = -inf  # this node sends data over the link
    timer: Timer = IDLE

    # The rest serves only etxd's own behaviour.
    is_stranger: bool = True
    estimate: Estimate = field(default_factory=Estimate)
    doubt: Doubt = field(default_factory=Doubt)
    complaint: float | None = None  # its unicast's delivery to this node, if below its probes'
    complains: bool = False  # of any of its links
    answered_at: float = -inf
    claimed_at: float = -inf  # when the neighbour last learned that this node uses the link
    user_until: float = -inf  # the neighbour sends data over the link
    beat_s: float = inf  # both ends broadcast something this often, until `beat_until`
    beat_until: float = -inf
    airtime_s: float | None = None  # of a full frame
    bit_rate_bps: int | None = None
    signal_dbm: float | None = None
    mean_dbm: float | None = None
    # What its probes tell:
    features: Features | None = None
    accept: tuple[Prefix, ...] = PRIVATE_RANGES
    denied: tuple[Prefix, ...] = ()
    relays: bool = True
    factor: float = 1.0
    dearest: float = 1.0

    @property
    def delivery(self) -> float:
        """The chance of a round trip."""
        return UNIT / self.etx
