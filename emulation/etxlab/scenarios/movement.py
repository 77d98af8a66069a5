"""How a node moves."""

import bisect
import math
import random
from collections.abc import Sequence

from etxlab.scenarios.model import Movement, Position, Track, Waypoint

MAX_LEGS_PER_STEP = 100  # bounds the work when an area is tiny and a node fast


def position_at(track: Sequence[Waypoint], at_s: float) -> Position:
    """`track` begins at time 0. A node stays at its last waypoint."""
    following = bisect.bisect(track, at_s, key=lambda waypoint: waypoint[0])
    from_s, x, y = track[following - 1]
    if following == len(track):
        return x, y
    to_s, to_x, to_y = track[following]
    share = (at_s - from_s) / (to_s - from_s)
    return x + (to_x - x) * share, y + (to_y - y) * share


class Follower:
    """A node that follows a track."""

    movement = None

    def __init__(self, start: Position, track: Track) -> None:
        self._track = ((0.0, *start), *track)
        self._now_s = 0.0

    def advance(self, _: Position, seconds: float) -> Position:
        self._now_s += seconds
        return position_at(self._track, self._now_s)


class Mover:
    """A node that moves at random."""

    def __init__(self, movement: Movement, area_m: tuple[float, float], rng: random.Random) -> None:
        self.movement = movement
        self._area_m = area_m
        self._rng = rng
        self._pause_s = 0.0
        self._choose_leg()
        heading = rng.uniform(0, math.tau)
        self._direction = [math.cos(heading), math.sin(heading)]

    def advance(self, position: Position, seconds: float) -> Position:
        if self.movement.model == "bounce":
            return self._bounce(0, position[0], seconds), self._bounce(1, position[1], seconds)
        return self._walk(position, seconds)

    def _choose_leg(self) -> None:
        self._speed_mps = self._rng.uniform(*self.movement.speed_mps)
        self._target = (
            self._rng.uniform(0, self._area_m[0]),
            self._rng.uniform(0, self._area_m[1]),
        )

    def _bounce(self, axis: int, coordinate: float, seconds: float) -> float:
        side = self._area_m[axis]
        unfolded = (coordinate + self._direction[axis] * self._speed_mps * seconds) % (2 * side)
        if unfolded <= side:
            return unfolded
        self._direction[axis] *= -1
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
