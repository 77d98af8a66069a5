"""Rate control for one neighbour, in the manner of Linux's Minstrel."""

from collections import Counter
from collections.abc import Callable

from etxlab.scenarios import phy

UPDATE_S = 0.05
KEPT = 0.75  # of a rate's old chance of success, at each update
SAMPLED = 0.1  # the share of frames whose first try is at another rate
USUAL_BYTES = 1200  # the packet for which throughput is reckoned
LEAST_CHANCE, MOST_CHANCE = (
    0.1,
    0.9,
)  # below one, a rate is useless; above the other, as good as sure
TRIES_AT_A_RATE = 2


class Minstrel:
    """It starts at the slowest rate, and learns only from unicast frames."""

    def __init__(self, standard: phy.Standard, random: Callable[[], float]) -> None:
        self._standard, self._rates, self._random = standard, standard.adaptive_rates, random
        self._chances: dict[phy.Rate, float] = {}
        self._tried, self._acknowledged = Counter[phy.Rate](), Counter[phy.Rate]()
        self._chain = [self._rates[0]] * 3  # the fastest, the next fastest, and the surest
        self._update_s = 0.0

    @property
    def expected_bps(self) -> float:
        return self._throughput_bps(self._chain[0])

    def rate_for(self, now: float, tries: int) -> phy.Rate:
        if now >= self._update_s:
            self._update_s = now + UPDATE_S
            self._update()
        if not tries and self._random() < SAMPLED:
            rate = self._rates[int(self._random() * len(self._rates))]
            if rate.bps >= self._chain[1].bps or rate not in self._chances:
                return rate
        return self._chain[min(tries // TRIES_AT_A_RATE, 2)]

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
        self._chain = [ranked[0], ranked[1], surest]

    def _throughput_bps(self, rate: phy.Rate) -> float:
        if (chance := self._chances.get(rate, 0)) < LEAST_CHANCE:
            return 0.0
        bits = min(chance, MOST_CHANCE) * USUAL_BYTES * 8
        return bits / phy.try_s(self._standard, rate, USUAL_BYTES)
