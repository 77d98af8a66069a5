"""How strongly each frame arrives, and whether it can be decoded."""

import itertools
import math
import random
from collections.abc import Callable, Sequence

from etxlab.media.sim.clock import Clock
from etxlab.scenarios import phy
from etxlab.scenarios.model import Channel, Link

Signal = tuple[float, float, float]  # its start, its end, and its power in mW

# On a link that is given by its loss, a frame is either decoded at any rate, unless it collides,
# or just too weak to receive. It then still holds the air.
STRONG_MW = phy.from_db(-50)


class Signals:
    def __init__(self, clock: Clock, channel: Channel, rng: random.Random) -> None:
        standard = phy.STANDARDS[channel.standard]
        self.weakest_mw = phy.from_db(standard.weakest_dbm)
        self.sensed_mw = phy.from_db(standard.sensed_dbm)
        self._faded_mw = math.sqrt(self.weakest_mw * self.sensed_mw)
        self._clock, self._channel, self._rng, self._random = clock, channel, rng, rng.random
        self._held: dict[tuple[str, str, bool], tuple[float, float]] = {}  # until when, and what

    def power_mw(self, link: Link) -> float:
        """Of one frame, at the link's far end."""
        channel = self._channel
        if link.attenuation_db is not None:
            mean_mw = phy.from_db(channel.power_dbm - link.attenuation_db)
            return mean_mw * self._luck(link, self._fade) if channel.fading else mean_mw
        if not (loss := link.loss[0]):
            return STRONG_MW
        if loss >= 1:
            return 0.0
        luck = self._luck(link, self._random) if channel.burst_s else self._random()
        return self._faded_mw if luck < loss else STRONG_MW

    def heard_alone(self, link: Link, rate: phy.Rate, frame_bytes: int) -> float:
        """A frame's power if it is decoded on an otherwise silent channel, else 0."""
        power_mw = self.power_mw(link)
        if power_mw >= self.weakest_mw and self.decodes(power_mw, rate, frame_bytes, 0.0, ()):
            return power_mw
        return 0.0

    def decodes(
        self, power_mw: float, rate: phy.Rate, size: int, end_s: float, others: Sequence[Signal]
    ) -> bool:
        """Each stretch of a frame has the errors of its own ratio of signal to noise and others."""
        if not others:
            if power_mw >= STRONG_MW:
                return True
            return self._random() < math.exp(-8 * size * rate.bit_errors(power_mw / phy.NOISE_MW))
        # A DSSS preamble is sent at 1 Mbit/s, and outlasts most interference.
        start_s = end_s - rate.airtime_s(size) + (rate.family == "DSSS") * rate.preamble_s
        inner = {at_s for other in others for at_s in other[:2] if start_s < at_s < end_s}
        errors = 0.0
        for from_s, to_s in itertools.pairwise([start_s, *sorted(inner), end_s]):
            noise_mw = phy.NOISE_MW + sum(mw for a, b, mw in others if a <= from_s < b)
            errors += (to_s - from_s) * rate.bps * rate.bit_errors(power_mw / noise_mw)
        return self._random() < math.exp(-errors)

    def _fade(self) -> float:
        return self._rng.gammavariate(self._channel.fading, 1 / self._channel.fading)

    def _luck(self, link: Link, draw: Callable[[], float]) -> float:
        """A new draw for each frame or, with bursts, one that lasts for a random time."""
        if not self._channel.burst_s:
            return draw()
        key, now = (link.a, link.b, link.attenuation_db is None), self._clock.now
        if key not in self._held or self._held[key][0] <= now:
            self._held[key] = now + self._rng.expovariate(1 / self._channel.burst_s), draw()
        return self._held[key][1]
