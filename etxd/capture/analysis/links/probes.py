"""What each node's probes said, as a table: a row for each probe, a column for each neighbour.

Most of a quiet mesh's messages are probes, and each speaks of several links. So a probe only adds
its row, and the columns are read later, many rows at a time.
"""

import math
import re
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from itertools import compress, count
from operator import lt

from etxd.capture.reading.packets import FrameRef, Packet
from etxd.capture.reading.schema import MESSAGES
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import PROBE_WINDOW
from etxd.protocol.wire.messages import Probe

UNKNOWN = 255  # in place of a count
ROW_BYTES = 24  # without its counts
_ROWS_KEPT_WHOLE = 32  # the latest, when a table is thinned

_NEVER = math.inf
_ENTRY = MESSAGES[Probe.TYPE].layout.entry
_LIST_AT = 1 + MESSAGES[Probe.TYPE].layout.fixed.size
_COUNTS = slice(_ENTRY.size - 1, None, _ENTRY.size)  # within a probe's list
_UNLISTED = 255  # a place that no list reaches
_CAPPED = bytes(min(n, PROBE_WINDOW) for n in range(256))  # the paper's code can count eleven
_UP_OR_DOWN = re.compile(rb"[^\x00\xff]+|\x00+")
_DOWN = re.compile(rb"\x00[\x00\xff]*")
_UNCHANGED = re.compile(rb"(.)\1*", re.DOTALL)


class ProbeTable:
    """One node's table."""

    def __init__(self) -> None:
        self.times_s = array("d")
        self.stale_s = array("d")  # when each probe's counts are a whole window old
        self.frames = array("Q")
        self.directions: dict[Address, Direction] = {}
        self.new_rows = bytearray()  # not yet in the columns
        self._last_s = self.last_stale_s = -math.inf
        self._listed: bytearray | None = None  # the addresses in the last probe
        self._places = b""  # where in that list each column's count is

    @property
    def size(self) -> int:
        return ROW_BYTES * len(self.times_s) + sum(len(d.counts) for d in self.directions.values())

    def add_neighbour(self, neighbour: Address) -> "Direction":
        self.fill_columns()
        self._listed = None
        direction = self.directions[neighbour] = Direction(self)
        return direction

    def add(
        self,
        packet: Packet,
        listed: int,
        interval_s: float,
        join: Callable[[Address, Address], None],
    ) -> None:
        """A neighbour that is left out of the probe's list is not heard."""
        entries = packet.payload[_LIST_AT : _LIST_AT + listed * _ENTRY.size]
        addresses = bytearray(entries)
        del addresses[_COUNTS]
        if addresses != self._listed:
            self._places = self._find_places(packet.source, entries, join)
            self._listed = addresses
        self.new_rows += self._places.translate(entries[_COUNTS].ljust(256, b"\0"))
        now_s = packet.time_s
        if now_s > self._last_s:
            self._last_s = now_s
        self.times_s.append(self._last_s)
        self.last_stale_s = now_s + PROBE_WINDOW * interval_s
        self.stale_s.append(self.last_stale_s)
        self.frames.append(packet.frame_id)
        if packet.missing:
            self._forget_the_cut(entries)

    def _find_places(
        self, node: Address, entries: bytes, join: Callable[[Address, Address], None]
    ) -> bytes:
        listed = {entry[0]: place for place, entry in enumerate(_ENTRY.iter_unpack(entries))}
        for neighbour in listed:
            if neighbour not in self.directions:
                join(node, neighbour)
        return bytes([listed.get(n, _UNLISTED) for n in self.directions])

    def _forget_the_cut(self, entries: bytes) -> None:
        """The list is in address order, so the snap length may have taken any higher address."""
        self.fill_columns()
        last = max((address for address, _ in _ENTRY.iter_unpack(entries)), default=0)
        for neighbour, direction in self.directions.items():
            if neighbour > last:
                direction.counts[-1] = UNKNOWN

    def fill_columns(self) -> None:
        rows, width = self.new_rows.translate(_CAPPED), len(self.directions)
        for column, direction in enumerate(self.directions.values()):
            direction.counts += rows[column::width]
        self.new_rows.clear()

    def lapses(self) -> Iterator[int]:
        """The rows that went stale before another came."""
        yield from compress(count(), map(lt, self.stale_s, [*self.times_s[1:], _NEVER]))

    def thin(self) -> None:
        """Drops every other row but the latest. Each one that stays lasts as long as both did."""
        end = max(0, len(self.times_s) - _ROWS_KEPT_WHOLE) // 2 * 2
        del self.times_s[1:end:2], self.frames[1:end:2], self.stale_s[:end:2]
        for direction in self.directions.values():
            direction.thin(end)


class Direction:
    """What one end of a link has said about the probes that reach it. Rows are the table's."""

    def __init__(self, table: ProbeTable) -> None:
        self.table = table
        self.first_row = self.unread_row = len(table.times_s)
        self.counts = bytearray()  # out of ten, from `first_row` on
        # The rest is as of the last `read`.
        self.count = UNKNOWN
        self.frame: FrameRef | None = None  # of the probe that said so
        self.said_s = self.stale_s = 0.0
        self.first_up_s, self.last_up_s = _NEVER, -math.inf
        self._steady_s = _NEVER  # from when its counts go into the mean
        self._window = bytearray()  # the last ten, which leave the mean again if it goes down
        self._total = self._summed = 0

    @property
    def steady_reports(self) -> int:
        return self._summed + len(self._window)

    @property
    def delivery(self) -> float | None:
        """The mean while it was up, or the last report if it was never up for long."""
        if self.steady_reports:
            return (self._total + sum(self._window)) / self.steady_reports / PROBE_WINDOW
        return None if self.count == UNKNOWN else self.count / PROBE_WINDOW

    def count_in(self, row: int, time_s: float) -> int:
        """That row's count, unless it was stale by then."""
        if row < self.first_row or time_s > self.table.stale_s[row]:
            return UNKNOWN
        if row - self.first_row >= len(self.counts):
            self.table.fill_columns()
        return self.counts[row - self.first_row]

    def _runs(self, pattern: re.Pattern[bytes], start: int = 0) -> Iterator[range]:
        """The rows, from that one on, whose counts match."""
        first = self.first_row
        for match in pattern.finditer(self.counts, start - first):
            yield range(first + match.start(), first + match.end())

    def downs(self) -> Iterator[tuple[float, float]]:
        """When the count fell to zero, and when it rose again, which may be never."""
        times_s = self.table.times_s
        for rows in self._runs(_DOWN):
            yield times_s[rows.start], times_s[rows.stop] if rows.stop < len(times_s) else _NEVER

    def changes_s(self, other: "Direction") -> Iterator[float]:
        """Each time at which this count changed, or a probe of the other's found it stale."""
        table, theirs = self.table, other.table.times_s
        for rows in self._runs(_UNCHANGED):
            yield table.times_s[rows.start]
        for row in table.lapses():
            after = bisect_right(theirs, table.stale_s[row])
            yield from theirs[after : after + 1] + table.times_s[row + 1 : row + 2]

    def read(self) -> None:
        """Takes in the new rows."""
        table, first = self.table, self.first_row
        for rows in self._runs(_UP_OR_DOWN, self.unread_row):
            last = rows[-1]
            self.count, self.frame = self.counts[last - first], FrameRef(table.frames[last])
            self.said_s, self.stale_s = table.times_s[last], table.stale_s[last]
            if self.count:
                self._add_to_mean(rows)
            else:
                self._window.clear()
                self._steady_s = _NEVER
        self.unread_row = len(table.times_s)

    def _add_to_mean(self, rows: range) -> None:
        table, first, start = self.table, self.first_row, rows.start
        self.first_up_s, self.last_up_s = min(self.first_up_s, table.times_s[start]), self.said_s
        if self._steady_s == _NEVER:
            # The paper's code counts up from zero, so its first window understates a link.
            self._steady_s, start = table.stale_s[start], start + 1
        start = bisect_left(table.times_s, self._steady_s, start, rows.stop)
        self._window += self.counts[start - first : rows.stop - first]
        older = self._window[:-PROBE_WINDOW]
        self._total += sum(older)
        self._summed += len(older)
        del self._window[:-PROBE_WINDOW]

    def thin(self, end: int) -> None:
        """As its table has lost the odd rows before `end`. All its rows have been read."""
        del self.counts[1 - self.first_row % 2 : max(0, end - self.first_row) : 2]
        self.unread_row = len(self.table.times_s)
        self.first_row = self.unread_row - len(self.counts)
