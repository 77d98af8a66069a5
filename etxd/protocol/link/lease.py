"""How heavily a link is used, and the pulses that its two ends have promised each other for it.

A check with the `using` flag makes the promise. A node counts on the neighbour's pulses only once
that check is answered, and never on more of them than it asked for.
"""

from dataclasses import dataclass
from math import inf

from etxd.protocol.policy import IN_USE_S

# Packets a second. Below each step, about twenty at most are lost before silence shows a cut.
HEAVY_PACKETS, BRISK_PACKETS = 16, 40
BURST_S = 1.5  # one burst is no heavy use
LEASE_RANGE_S = (6.0, 18.0)  # a promise holds for as long as the use has lasted, within these
MARGIN_S = 1.5


@dataclass(slots=True)
class PulseLease:
    since: float
    heavy_until: float = -inf  # this node sends much data over the link
    used_until: float = -inf  # the neighbour does
    _burst_until: float = -inf
    _brisk_until: float = -inf  # this node sends so much that seldom pulses will not do
    _pulsed_until: float = -inf  # as promised at this node's asking
    _briskly_pulsed_until: float = -inf  # at either end's

    def note_use(self, now: float, packets: float) -> None:
        if packets < HEAVY_PACKETS:
            return
        if packets == inf or now < self._burst_until:
            self.heavy_until = now + IN_USE_S
            if packets >= BRISK_PACKETS:
                self._brisk_until = self.heavy_until
        self._burst_until = now + BURST_S

    def wants_seldom(self, now: float) -> bool:
        return self._brisk_until <= now < self.heavy_until

    def end(self, now: float) -> float:
        """Of a promise that is made now."""
        least_s, most_s = LEASE_RANGE_S
        return now + min(max(now - self.since, least_s), most_s)

    def note_answer(self, sent_at: float) -> None:
        if sent_at < self.heavy_until:
            self._pulsed_until = self.end(sent_at)
        if sent_at < self._brisk_until:
            self._briskly_pulsed_until = max(self._briskly_pulsed_until, self._pulsed_until)

    def note_neighbours_use(self, now: float, *, seldom: bool) -> None:
        self.used_until = self.end(now)
        if not seldom:
            self._briskly_pulsed_until = self.used_until

    def is_pulsed(self, now: float) -> bool:
        return now < max(self._pulsed_until, self.used_until)

    def is_seldom(self, now: float) -> bool:
        return now >= self._briskly_pulsed_until

    def renew_at(self, now: float) -> float:
        """When this node must ask again."""
        if now < self._brisk_until:
            return min(self._pulsed_until, self._briskly_pulsed_until) - MARGIN_S
        return self._pulsed_until - MARGIN_S if now < self.heavy_until else inf
