"""How a node moves."""

import math
import random

from etxlab.scenarios.model import Movement, Position

MAX_LEGS_PER_STEP = 100  # bounds the work when an area is tiny and a node fast


class Mover:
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
