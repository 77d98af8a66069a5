"""How a node moves."""

import bisect
import math
import random
from collections.abc import Sequence

from etxlab.scenarios.model import Movement, Position, Track, Waypoint

MAX_LEGS_PER_STEP = 100  # bounds the work when an area is tiny and a node fast
HEADING_DEVIATION = math.pi / 4  # of Gauss-Markov movement, about its mean heading


def place_at(track: Sequence[Waypoint], at_s: float) -> list[float]:
    """`track` begins at time 0. A node stays at its last waypoint."""
    following = bisect.bisect(track, at_s, key=lambda waypoint: waypoint[0])
    from_s, *here = track[following - 1]
    if following == len(track):
        return here
    to_s, *there = track[following]
    share = (at_s - from_s) / (to_s - from_s)
    return [a + (b - a) * share for a, b in zip(here, there, strict=False)]


class Follower:
    """A node that follows a track. A waypoint that gives no height keeps the one before."""

    movement = None

    def __init__(self, start: Position, track: Track, height_m: float = 0.0) -> None:
        self.height_m = height_m
        self._track: list[Waypoint] = [(0.0, *start, height_m)]
        for waypoint in track:
            self._track.append((*waypoint, self._track[-1][3])[:4])
        self._now_s = 0.0

    def advance(self, _: Position, seconds: float) -> Position:
        self._now_s += seconds
        x, y, self.height_m = place_at(self._track, self._now_s)
        return x, y


class Mover:
    """A node that moves at random."""

    def __init__(self, movement: Movement, area_m: tuple[float, float], rng: random.Random) -> None:
        self.movement = movement
        self._area_m = area_m
        self._rng = rng
        self._pause_s = self._speed_mps = 0.0
        self._choose_leg()
        heading = rng.uniform(0, math.tau)
        self._direction = [math.cos(heading), math.sin(heading)]
        self._turn = 0.0  # from that direction

    def advance(self, position: Position, seconds: float) -> Position:
        if self.movement.model == "waypoint":
            return self._walk(position, seconds)
        if self.movement.model == "gauss-markov":
            self._wander(seconds)
        (x, y), cos, sin = self._direction, math.cos(self._turn), math.sin(self._turn)
        reach_m = self._speed_mps * seconds
        return (
            self._bounce(0, position[0] + (x * cos - y * sin) * reach_m),
            self._bounce(1, position[1] + (x * sin + y * cos) * reach_m),
        )

    def _wander(self, seconds: float) -> None:
        """Speed and heading each keep some of their value, and take the rest by chance."""
        kept = math.pow(self.movement.memory, seconds)
        chance = math.sqrt(1 - kept**2)
        low, high = self.movement.speed_mps
        mean = (low + high) / 2
        speed = mean + kept * (self._speed_mps - mean)
        speed += chance * self._rng.gauss(0, (high - low) / 4)
        self._speed_mps = min(max(speed, low), high)
        self._turn = kept * self._turn + chance * self._rng.gauss(0, HEADING_DEVIATION)

    def _choose_leg(self) -> None:
        self._speed_mps = self._rng.uniform(*self.movement.speed_mps)
        self._target = (
            self._rng.uniform(0, self._area_m[0]),
            self._rng.uniform(0, self._area_m[1]),
        )

    def _bounce(self, axis: int, coordinate: float) -> float:
        side = self._area_m[axis]
        unfolded = coordinate % (2 * side)
        if unfolded <= side:
            return unfolded
        self._direction[axis] *= -1
        self._turn *= -1
        return 2 * side - unfolded

    def _walk(self, position: Position, seconds: float) -> Position:
        for _ in range(MAX_LEGS_PER_STEP):
            paused_s = min(self._pause_s, seconds)
            self._pause_s -= paused_s
            seconds -= paused_s
            reach_m = self._speed_mps * seconds
            if reach_m <= 0:
                break
            distance_m = math.dist(position, self._target)
            if reach_m < distance_m:
                share = reach_m / distance_m
                (x, y), (to_x, to_y) = position, self._target
                return x + (to_x - x) * share, y + (to_y - y) * share
            seconds -= distance_m / self._speed_mps
            position, self._pause_s = self._target, self.movement.pause_s
            self._choose_leg()
        return position
