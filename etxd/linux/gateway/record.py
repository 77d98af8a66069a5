"""What an uplink's past adds to its cost. Costs are in clean links."""

from dataclasses import dataclass
from math import inf

#: A radio link repeats what it loses, and an uplink does not. So this is far above ETX: a loss of
#: 10% costs about two links, and one of 30% about nine.
LOSS_COST = 20.0
LEAST_CHANGE, LEAST_CHANGE_SHARE = 0.5, 0.25  # a cost that moves less is not news
#: Above any `gateway_cost`. An uplink that is held down still serves a mesh that has no other.
HELD_DOWN_COST = 1000.0
FIRST_HOLD_S, LONGEST_HOLD_S = 30.0, 3600.0
FORGIVEN_AFTER_HOLDS = 10  # of working without a break


@dataclass
class UplinkRecord:
    """Each failure doubles the time for which the uplink is held down once it works again."""

    hold_s: float = 0.0
    looped: bool = False  # its last failure; then it is not even a last resort while it is held
    _working_since: float = inf
    _loss_cost: float = 0.0

    def note(self, now: float, *, works: bool, looped: bool, loss: float) -> None:
        if works:
            self._working_since = min(self._working_since, now)
        elif self._working_since != inf:
            forgiven = now > self._working_since + FORGIVEN_AFTER_HOLDS * self.hold_s
            self.hold_s = FIRST_HOLD_S if forgiven else min(2 * self.hold_s, LONGEST_HOLD_S)
            self._working_since, self.looped = inf, looped
        cost = LOSS_COST * loss / (1 - loss) if works else 0.0
        change = abs(cost - self._loss_cost)
        if not cost or change > max(LEAST_CHANGE, LEAST_CHANGE_SHARE * self._loss_cost):
            self._loss_cost = cost

    def is_held_down(self, now: float) -> bool:
        return self._working_since <= now < self._working_since + self.hold_s

    def cost(self, now: float) -> float:
        return self._loss_cost + HELD_DOWN_COST * self.is_held_down(now)
