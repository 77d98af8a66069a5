"""The one budget for control traffic: the busier the channel, the less etxd sends.

Nothing that a packet is waiting for is held back. All else runs on timers, which this stretches.
"""

from math import exp

from etxd.protocol.node import LEAST_LAG_S, LocalNode

HEADER_BYTES = 42  # Ethernet, IP and UDP
ALLOWANCE = 35.0  # bytes a second, for floods and routine checks
MEMORY_S = 20.0
MOST_STRETCH = 8.0
PROBE_SHARE, SLOW_SHARE = 0.1, 0.01  # of a slow channel: for all its probes, and for that allowance
LAG_STEP_S, MOST_LAG_STRETCH = 0.05, 4.0
OVERLOADED = 0.9  # the load that a long queue stands for
LOAD_GAIN = 0.3


class Budget:
    def __init__(self, node: LocalNode) -> None:
        self._node = node
        self._spent, self._spent_at = 0.0, node.now
        self._probe_bytes: dict[str, int] = {}
        self._busy: dict[str, float] = {}

    def note_probe(self, name: str, size: int) -> None:
        self._probe_bytes[name] = size + HEADER_BYTES

    def spend(self, size: int) -> None:
        """On a flood or a routine check."""
        self._spent, self._spent_at = self._rate + size / MEMORY_S, self._node.now

    def note_busy(self, name: str, share: float) -> None:
        """It counts at once when it rises, since collisions come with it."""
        before = self._busy.get(name, 0.0)
        self._busy[name] = min(max(share, before + LOAD_GAIN * (share - before)), 1.0)

    def load(self, name: str) -> float:
        """From 0 to 1: how far congestion, in the air or in this host, explains a lost frame."""
        busy = self._busy.get(name, 0.0)
        return max(busy, OVERLOADED) if self._node.lag_s > 2 * LEAST_LAG_S else busy

    @property
    def most_load(self) -> float:
        return max(map(self.load, self._node.interfaces), default=0.0)

    @property
    def stretch(self) -> float:
        """For what can wait: renewals, routine checks, and pulses."""
        allowance, most_load = ALLOWANCE, 0.0
        for name, each in self._node.interfaces.items():
            most_load = max(most_load, self.load(name))
            if each.capacity_bps:
                allowance = min(allowance, SLOW_SHARE * each.capacity_bps / 8)
        excess = self._rate / (allowance * (1 - 0.75 * most_load))
        return min(excess**4, MOST_STRETCH) if excess > 1 else 1.0

    def probe_interval_s(self, name: str, wanted_s: float, neighbours: int) -> float:
        """Probes are most of the work of an idle node, and most of a very slow link's traffic."""
        interval_s = wanted_s * min(max(self._node.lag_s / LAG_STEP_S, 1), MOST_LAG_STRETCH)
        return max(interval_s, self.frame_s(name) * (neighbours + 1) / PROBE_SHARE)

    def frame_s(self, name: str) -> float:
        """The time that a control message takes on an interface whose `capacity` is set."""
        interface = self._node.interfaces.get(name)
        capacity_bps = interface.capacity_bps if interface else None
        return 8 * self._probe_bytes.get(name, 0) / capacity_bps if capacity_bps else 0.0

    @property
    def _rate(self) -> float:
        return self._spent * exp((self._spent_at - self._node.now) / MEMORY_S)
