"""The firewall marks that etxd uses. No other program's policy rule may single one out."""

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

DIVERTED_MARK = 655  # on packets without a route, from the end of NAT to the trap: no rule sees it
QUESTION_BIT = 1 << 29  # never on a packet: it sets apart etxd's own lookups of a route
#: Other programs test the lowest bits or the higher bytes, so these start in between.
SPARE_MARKS = tuple(1 << bit for bit in range(4, 29))


class Marks(NamedTuple):
    released: int = 654  # on packets that the daemon held and now sends on
    relayed: int = 64  # on packets from the mesh that have no other mark


def choose_marks(is_claimed: Callable[[int], bool]) -> Marks:
    """The usual ones, but for any that another program has a use for."""
    spare = (mark for mark in SPARE_MARKS if mark not in Marks() and not is_claimed(mark))
    return Marks(*(next(chain(spare, [m])) if is_claimed(m) else m for m in Marks()))
