"""What a radio's driver says of each neighbour: the fate of frames, and the time that one takes."""

from dataclasses import dataclass

from etxd.protocol.addresses import Link
from etxd.protocol.link.judges import EtxdJudge
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.watch import Watch
from etxd.protocol.node import LocalNode

FRAME_BITS = 8 * 1500
FRAME_OVERHEAD_S = 150e-6  # 802.11's gaps, backoff, preamble and acknowledgement
MOST_TRIES = 5.0  # from one poll, and one under load: the frames of a burst share their fate
LEAST_TRIES = 4  # of a frame that failed, whose retries some drivers do not count
AIRTIME_GAIN = 0.1  # rate control tries other rates all the time


@dataclass(frozen=True, slots=True, kw_only=True)
class StationReport:
    """Counts of unicast frames run on from any start. None is what the driver does not tell."""

    sent: int = 0  # each counted once, whether or not it was acknowledged
    retries: int = 0
    failed: int | None = None  # given up after the last retry
    bit_rate_bps: int | None = None
    throughput_bps: int | None = None  # that rate control expects
    signal_dbm: float | None = None

    @property
    def airtime_s(self) -> float | None:
        """Of a full frame. Some drivers overstate the bit rate, but none the throughput."""
        if self.throughput_bps:
            return FRAME_BITS / self.throughput_bps
        return FRAME_BITS / self.bit_rate_bps + FRAME_OVERHEAD_S if self.bit_rate_bps else None


class Stations:
    def __init__(
        self, node: LocalNode, neighbours: Neighbours, judge: EtxdJudge, watch: Watch
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._judge = judge
        self._watch = watch
        # The last report, and the most frames that have seemed acknowledged.
        self._last: dict[Link, tuple[StationReport, int]] = {}

    def note(self, link: Link, report: StationReport) -> None:
        neighbour = self._neighbours.get(link)
        if neighbour is None:
            self._last.pop(link, None)
            return
        # A frame is counted as sent some time before it fails.
        passed = report.sent - (report.failed or 0)
        last, most = self._last.get(link, (report, passed))
        if report.sent < last.sent:  # the driver has made the station anew
            last, most = report, passed
        self._last[link] = (report, max(most, passed))
        self._note_airtime(neighbour, report.airtime_s)
        if report.failed is not None and last.failed is not None and neighbour.up:
            if report.failed or report.retries:  # a driver that counts neither may know of neither
                self._watch.acknowledging.add(link.interface)
            failed, retries = report.failed - last.failed, report.retries - last.retries
            if report.throughput_bps:  # it has the retries in it already
                retries = 0
            self._note_frames(neighbour, max(passed - most, 0), max(failed, 0), max(retries, 0))

    def _note_frames(self, neighbour: Neighbour, passed: int, failed: int, retries: int) -> None:
        if not passed and not failed:
            return
        each = self._judge.surprise(neighbour, neighbour.estimate.delivery)
        neighbour.doubt.note_frames(self._node.now, passed, failed, each)
        lost = max(failed + retries, failed * LEAST_TRIES)
        load = self._judge.excuse(neighbour)
        # On a quiet channel, a poll in which nothing passed is an outage, and the detector's.
        tries = max(MOST_TRIES * (1 - load) ** 3, 1) if passed else load
        share = min(tries / (passed + lost), 1)
        changed = neighbour.estimate.observe_unicast(share * passed, share * lost, load)
        self._neighbours.review(neighbour, changed=changed)
        self._watch.doubt_changed(neighbour)

    def _note_airtime(self, neighbour: Neighbour, airtime_s: float | None) -> None:
        """Collisions lower the rate too, so on a busy channel a fall counts slowly."""
        known_s = neighbour.airtime_s
        if airtime_s is None or known_s is None:
            neighbour.airtime_s = airtime_s or known_s
            return
        gain = AIRTIME_GAIN * (1 - self._judge.load(neighbour)) ** 2 if airtime_s > known_s else 0.5
        neighbour.airtime_s = known_s + gain * (airtime_s - known_s)
