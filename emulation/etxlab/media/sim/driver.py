"""What a simulated node's Wi-Fi driver knows, as the daemon would read it."""

import math
from dataclasses import dataclass

from etxd.protocol.link.stations import StationReport
from etxlab.media.sim.minstrel import Minstrel
from etxlab.scenarios import phy


@dataclass(slots=True)
class Station:
    """One neighbour."""

    sent: int = 0
    retries: int = 0
    failed: int = 0
    signal_mw: float = 0.0  # of the last frame received
    rate: phy.Rate | None = None  # of the last frame acknowledged
    minstrel: Minstrel | None = None
    _last: tuple[object, StationReport] = (None, StationReport())

    def report(self, fixed_bps: int | None) -> StationReport:
        """Most polls find a neighbour as it was."""
        minstrel = self.minstrel
        expected_bps = minstrel.expected_bps if minstrel else 0.0
        state = (
            self.sent,
            self.retries,
            self.failed,
            self.signal_mw,
            self.rate,
            fixed_bps,
            expected_bps,
        )
        if state != self._last[0]:
            report = StationReport(
                sent=self.sent,
                retries=self.retries,
                failed=self.failed,
                bit_rate_bps=fixed_bps or (self.rate.bps if minstrel and self.rate else None),
                throughput_bps=round(expected_bps) or None,
                signal_dbm=round(10 * math.log10(self.signal_mw)) if self.signal_mw else None,
            )
            self._last = state, report
        return self._last[1]
