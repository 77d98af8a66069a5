"""From a driver's raw figures to what the router may believe. It does no I/O."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from etxd.protocol.link.stations import StationReport

Key = TypeVar("Key")

# A driver announces a station that leaves. All else it only counts, so it is polled.
BUSY_POLL_S = 0.1  # while unicast frames are being sent
IDLE_POLL_S = 2.0
# Rate control starts at the lowest rate, and tries others only on unicast frames.
LEARNING_FRAMES = 20


@dataclass(frozen=True)
class Reading(Generic[Key]):
    """One poll of one radio."""

    stations: Mapping[Key, StationReport]
    survey_ms: tuple[float, float] | None = None  # on the channel, and busy, since any start
    fixed_rates: bool = False


@dataclass
class Feed(Generic[Key]):
    """Follows one radio from poll to poll."""

    next_poll_s: float = IDLE_POLL_S
    _raw: Mapping[Key, StationReport] = field(default_factory=dict)
    _failed: dict[Key, int] = field(default_factory=dict)
    _survey_ms: tuple[float, float] | None = None
    _all_due_s: float = 0.0
    _busy_until: float = 0.0  # a frame that keeps failing shows in no counter for several polls

    def stations(self, now: float, reading: Reading[Key]) -> dict[Key, StationReport]:
        """Those that frames were sent to since the last poll; all of them once in an idle poll."""
        before, self._raw = self._raw, reading.stations
        if everyone := now >= self._all_due_s:
            self._all_due_s = now + IDLE_POLL_S - BUSY_POLL_S
            self._failed = {key: n for key, n in self._failed.items() if key in self._raw}
        reports = {}
        for key, raw in self._raw.items():
            last = before.get(key, raw)
            if used := (raw.sent, raw.retries, raw.failed) != (
                last.sent,
                last.retries,
                last.failed,
            ):
                self._busy_until = now + IDLE_POLL_S
            if used or everyone or key not in before:
                reports[key] = self._believed(key, raw, last, reading.fixed_rates)
        self.next_poll_s = BUSY_POLL_S if now < self._busy_until else IDLE_POLL_S
        return reports

    def busy_share(self, reading: Reading[Key]) -> float | None:
        """Of the time since the last poll."""
        before, after = self._survey_ms, reading.survey_ms
        self._survey_ms = after
        if before is None or after is None or after[0] <= before[0] or after[1] < before[1]:
            return None
        return min(1.0, (after[1] - before[1]) / (after[0] - before[0]))

    def _believed(
        self, key: Key, raw: StationReport, last: StationReport, fixed_rates: bool
    ) -> StationReport:
        report = raw
        if raw.failed is not None:
            failed, retries = raw.failed - (last.failed or 0), raw.retries - last.retries
            if 0 < retries <= failed:  # MediaTek's drivers count each retry as a failure too
                failed -= retries
            self._failed[key] = total = self._failed.get(key, raw.failed) + max(0, failed)
            if total != raw.failed:
                report = replace(report, failed=total)
        if raw.sent < LEARNING_FRAMES and not fixed_rates:
            report = replace(report, bit_rate_bps=None, throughput_bps=None)
        return report
