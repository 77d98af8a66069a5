"""Finds links on which one end goes on hearing the other, while the other hears nothing.

After a clean break one end may reach zero first, but the other's count then only falls, and is
zero within a window. So a link is one-way if that count holds up, or outlasts the window.
A poor link loses a whole window now and then, so one that has worked needs more evidence.
"""

import re
from bisect import bisect_left
from typing import NamedTuple

from etxd.capture.analysis.findings import Findings, Trouble
from etxd.capture.analysis.reports import ROWS_KEPT_WHOLE, Direction
from etxd.capture.reading.names import name
from etxd.capture.reading.packets import FrameRef
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import PROBE_WINDOW

_STEADY_PROBES = 6
_STILL_HEARD = re.compile(rb"[\x03-\x0a]{%d,}" % _STEADY_PROBES)  # three probes in ten, or more
_IF_NEVER_UP, _IF_ONCE_UP = (6, 15), (9, 30)  # the steady count; the long run


class Suspicion(NamedTuple):
    time_s: float
    heard: int
    frames: list[FrameRef]
    deaf: Direction


def suspect(hearing: Direction, deaf: Direction, since_row: int) -> Suspicion | None:
    """The first sign in the hearing end's rows from that one on. Both must have been read."""
    times_s, start = hearing.reports.times_s, max(0, since_row - ROWS_KEPT_WHOLE)
    for down_s, up_s in deaf.downs(deaf.row_at(times_s[start])) if times_s else ():
        span = max(start, bisect_left(times_s, down_s)), bisect_left(times_s, up_s)
        for rows in hearing.runs(_STILL_HEARD, *span):
            if suspicion := _judge(hearing, deaf, rows):
                return suspicion
    return None


def _judge(hearing: Direction, deaf: Direction, rows: range) -> Suspicion | None:
    ours, theirs, first = hearing.reports, deaf.reports, rows.start
    was_up = deaf.first_up_s < ours.times_s[first]
    steady_count, long_run = _IF_ONCE_UP if was_up else _IF_NEVER_UP
    for row in rows:
        now_s, earlier = ours.times_s[row], row + 1 - _STEADY_PROBES
        their_row = deaf.row_at(now_s)
        if deaf.count_in(their_row, now_s):  # it has not said so lately
            first = row + 1
        if earlier < first or theirs.times_s[their_row] <= ours.times_s[earlier]:
            continue
        count, before = (hearing.counts[n - hearing.first_row] for n in (row, earlier))
        if count >= max(before - 1, steady_count) or row + 1 - first >= long_run:
            frames = ours.frames[first], theirs.frames[their_row], ours.frames[row]
            return Suspicion(ours.times_s[first], count, list(map(FrameRef, frames)), deaf)
    return None


def report(ends: tuple[Address, Address], suspicion: Suspicion, findings: Findings) -> None:
    """`ends` has the end that hears first."""
    time_s, count, frames, way = suspicion
    if way.last_up_s > time_s and (way.delivery or 0) < 0.5:
        return  # it was a long run of losses
    hearer, deaf = map(name, ends)
    text = (
        f"{hearer} hears {count} in {PROBE_WINDOW} of {deaf}'s probes, but {deaf} reports "
        f"none of {hearer}'s, so no route uses the link. Check {hearer}'s transmit power, "
        f"and {deaf}'s firewall and keys."
    )
    findings.add(Trouble.ONE_WAY_LINK, ends, time_s, frames, text, at=[ends])
