"""Tells a dead link from a one-way link, and both from one that is only poor.

Each shows as a count of zero in someone's probes. A poor link loses ten probes in a row now and
then, so a gap is a cut only if chance cannot explain its length.
"""

import math
from bisect import bisect_right
from typing import NamedTuple

from etxd.capture.analysis.findings import Trouble
from etxd.capture.analysis.links.table import Link
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import PROBE_WINDOW

_UNLIKELY = 1e-4  # the chance of so many lost probes in a row
_LEAST_RETURN_S = 3.0  # after a gap, to tell how well the link works again
STILL_HEARD = 0.3  # of its probes, on the good side of a one-way link


class Gap(NamedTuple):
    """A time in which one end of a link received no probe."""

    first_s: float  # a window before it first said so
    last_s: float
    is_over: bool
    chance: float  # of a gap so long, by the link's delivery before and after


class Failure(NamedTuple):
    kind: Trouble
    first_s: float
    last_s: float
    deaf: Address


class Gaps:
    def __init__(self) -> None:
        self._known: dict[tuple[Link, Address], list[Gap]] = {}

    def failure(self, link: Link, time_s: float) -> Failure | None:
        """None if probes passed both ways at that time, as far as the ends have said."""
        gaps = {end: gap for end in link.ends if (gap := self._at(link, end, time_s))}
        if not gaps:
            return None
        deaf = min(gaps, key=lambda end: gaps[end].chance)
        gap, other = gaps[deaf], link.ends[deaf == link.ends[0]]
        if math.prod(each.chance for each in gaps.values()) > _UNLIKELY:
            # With one end out of earshot, a gap that goes on is all that there is to judge by.
            is_blind = not gap.is_over and link.said_s(other) < gap.first_s + PROBE_WINDOW
            kind = Trouble.DEAD_LINK if is_blind else Trouble.LOSSY_LINK
        elif self._goes_on_hearing(link, other, gap, time_s):
            kind = Trouble.ONE_WAY_LINK
        else:
            kind = Trouble.DEAD_LINK
        return Failure(kind, gap.first_s, gap.last_s, deaf)

    def _goes_on_hearing(self, link: Link, node: Address, gap: Gap, time_s: float) -> bool:
        """After a clean break one end may reach zero first, but the other follows in a window."""
        last_s = min(gap.last_s, link.said_s(node))
        for own in self.of(link, node):
            if not own.is_over or (own.last_s >= time_s and own.chance < _UNLIKELY):
                if own.first_s <= max(time_s, gap.first_s + PROBE_WINDOW):
                    return False
                last_s = min(last_s, own.first_s)
                break
        first_s = min(gap.first_s + 2 * PROBE_WINDOW, last_s - _LEAST_RETURN_S)
        shares = link.mean_deliveries(node, first_s, last_s)
        if not shares or last_s < gap.first_s + PROBE_WINDOW:
            return False
        return shares[1] >= STILL_HEARD or last_s > gap.first_s + 2.5 * PROBE_WINDOW

    def _at(self, link: Link, hearer: Address, time_s: float) -> Gap | None:
        gaps = self.of(link, hearer)
        index = bisect_right(gaps, time_s, key=lambda gap: gap.first_s)
        gap = gaps[index - 1] if index else None
        return gap if gap and (time_s <= gap.last_s or not gap.is_over) else None

    def of(self, link: Link, hearer: Address) -> list[Gap]:
        if (link, hearer) not in self._known:
            self._known[link, hearer] = _find(link, hearer)
        return self._known[link, hearer]


def _find(link: Link, hearer: Address) -> list[Gap]:
    return [
        _gap(link, hearer, down_s, min(up_s, link.said_s(hearer)), is_over=up_s < math.inf)
        for down_s, up_s in link.towards(hearer).downs()
    ]


def _gap(link: Link, hearer: Address, zero_s: float, last_s: float, is_over: bool) -> Gap:
    first_s = zero_s - PROBE_WINDOW
    # Without a count from before, nothing says that the link was poor.
    share = (link.count_at(hearer, first_s) or PROBE_WINDOW) / PROBE_WINDOW
    since_s = min(PROBE_WINDOW - 1, link.said_s(hearer) - last_s)
    if is_over and since_s >= _LEAST_RETURN_S:
        after = link.count_at(hearer, last_s + since_s) or 0
        share = min(share, max(after, 1) / (since_s + 1))
    return Gap(first_s, last_s, is_over, (1 - share) ** (last_s - first_s))
