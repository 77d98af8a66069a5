"""Whether a link has failed: the sum of −log P(miss) over all that was expected and did not come.

One threshold starts checks, and a second makes the link suspect. A miss is less of a surprise on
a lossy link or a busy channel, so there it takes more of them.
"""

from dataclasses import dataclass
from math import ceil, inf, log

from etxd.protocol.link.estimator import chance

LEAST_MISS = 0.15  # losses come in bursts, so none is taken to be rarer than this
CHECK_DOUBT = 1.8  # one miss on a clean link
SUSPECT_DOUBT = 13.0  # seven: by chance, about one run in a million
TRIES = 2.5  # what a frame's retries are worth in separate misses
LEAST_FRAME_DOUBT = 1.0  # however poor the link: such frames hold up the radio's whole queue
MOST_FRAME_DOUBT = 3.0  # from one poll of the driver, since one burst fails many frames


def surprise(delivery: float, load: float) -> float:
    return -log(max(1 - chance(max(delivery, 0.02), load), LEAST_MISS))


@dataclass(slots=True)
class Doubt:
    checks: float = 0.0  # since one was last answered
    frames: float = 0.0  # since the radio last had one acknowledged
    failing_since: float = inf
    beats: int = 0  # probes and pulses missed since the neighbour was last heard
    beat_surprise: float = 0.0

    @property
    def total(self) -> float:
        return self.checks + self.frames + self.beats * self.beat_surprise

    @property
    def is_of_unicast(self) -> bool:
        """Then hearing the neighbour does not end it."""
        return self.checks + self.frames >= CHECK_DOUBT

    def note_frames(self, now: float, passed: int, failed: int, each: float) -> None:
        if passed:
            self.frames = 0.0
        else:
            self.failing_since = self.failing_since if self.frames else now
            self.frames += min(failed * max(TRIES * each, LEAST_FRAME_DOUBT), MOST_FRAME_DOUBT)

    def beats_until(self, threshold: float) -> int:
        """How many must have been missed in all, to reach it."""
        return max(ceil((threshold - self.checks - self.frames) / self.beat_surprise), 1)
