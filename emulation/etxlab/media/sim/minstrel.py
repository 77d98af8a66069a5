"""Rate control for one neighbour, in the manner of Linux's Minstrel."""

from collections import Counter
from collections.abc import Callable
from functools import cache

from etxlab.scenarios import phy

UPDATE_S = 0.05
KEPT = 0.75  # of a rate's old chance of success, at each update
SAMPLED = 0.1  # the share of frames whose first try is at another rate
USUAL_BYTES = 1200  # the packet for which throughput is reckoned
LEAST_CHANCE, MOST_CHANCE = (
    0.1,
    0.9,
)  # below one, a rate is useless; above the other, as good as sure
# A frame is tried at each rate of a chain for about this long, and so many times.
SEGMENT_S, LEAST_TRIES, MOST_TRIES = 0.006, 2, 7


@cache
def _tries(standard: phy.Standard, rate: phy.Rate) -> list[phy.Rate]:
    def time_s(tries: int) -> float:
        doubled_slots = (standard.window_slots + 1) / 2 * ((1 << tries) - 1 - tries)
        return tries * phy.try_s(standard, rate, USUAL_BYTES) + doubled_slots * standard.slot_s

    fitting = (tries for tries in range(MOST_TRIES + 1) if time_s(tries) < SEGMENT_S)
    return [rate] * max(LEAST_TRIES, *fitting)


class Minstrel:
    """It starts at the slowest rate, and learns only from unicast frames."""

    def __init__(self, standard: phy.Standard, random: Callable[[], float]) -> None:
        self._standard, self._rates, self._random = standard, standard.adaptive_rates, random
        self._chances: dict[phy.Rate, float] = {}
        self._tried, self._acknowledged = Counter[phy.Rate](), Counter[phy.Rate]()
        self._best = self._second = self._rates[0]
        self.chain = [self._best]  # the rate of each try: the best, the second best, the surest
        self._update_s = 0.0

    @property
    def expected_bps(self) -> float:
        return self._throughput_bps(self._best)

    def rate_for(self, now: float, tries: int) -> phy.Rate:
        if now >= self._update_s:
            self._update_s = now + UPDATE_S
            self._update()
        if not tries and self._random() < SAMPLED:
            rate = self._rates[int(self._random() * len(self._rates))]
            if rate.bps >= self._second.bps or rate not in self._chances:
                return rate
        return self.chain[min(tries, len(self.chain) - 1)]

    def note(self, rate: phy.Rate, acknowledged: bool) -> None:
        self._tried[rate] += 1
        self._acknowledged[rate] += acknowledged

    def _update(self) -> None:
        for rate, tries in self._tried.items():
            chance = self._acknowledged[rate] / tries
            self._chances[rate] = chance + KEPT * (self._chances.get(rate, chance) - chance)
        self._tried.clear()
        self._acknowledged.clear()
        ranked = sorted(self._rates, key=lambda rate: -self._throughput_bps(rate))
        surest = max(ranked, key=lambda rate: min(self._chances.get(rate, 0), MOST_CHANCE))
        self._best, self._second = ranked[:2]
        self.chain = [
            each for rate in (*ranked[:2], surest) for each in _tries(self._standard, rate)
        ]

    def _throughput_bps(self, rate: phy.Rate) -> float:
        if (chance := self._chances.get(rate, 0)) < LEAST_CHANCE:
            return 0.0
        bits = min(chance, MOST_CHANCE) * USUAL_BYTES * 8
        return bits / phy.try_s(self._standard, rate, USUAL_BYTES)
