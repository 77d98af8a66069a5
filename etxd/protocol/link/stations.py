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
MOST_TRIES = 4.0  # from one poll, and fewer under load: the frames of a burst share their fate
LEAST_TRIES = 4  # of a frame that failed, whose retries some drivers do not count
SIGNAL_GAIN = 0.15  # fading moves each frame's signal by several dB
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
        self._note_speed(neighbour, report)
        if report.failed is None or last.failed is None:
            return
        if report.failed or report.retries:  # a driver that counts neither may know of neither
            self._watch.acknowledging.add(link.interface)
        failed, retries = max(report.failed - last.failed, 0), max(report.retries - last.retries, 0)
        if neighbour.up:  # a throughput has the retries in it already
            self._note_frames(
                neighbour, max(passed - most, 0), failed, 0 if report.throughput_bps else retries
            )

    def _note_frames(self, neighbour: Neighbour, passed: int, failed: int, retries: int) -> None:
        if not passed and not failed:
            return
        each = self._judge.surprise(neighbour, neighbour.estimate.delivery)
        neighbour.doubt.note_frames(self._node.now, passed, failed, each)
        lost = max(failed + retries, failed * LEAST_TRIES)
        weather = self._judge.weather(neighbour)
        # On a quiet channel, a poll in which nothing passed is an outage, and the detector's.
        tries = max(MOST_TRIES * weather.weight, 1) * (1 if passed else weather.load)
        share = min(tries / (passed + lost), 1)
        changed = neighbour.estimate.observe_unicast(share * passed, share * lost, weather)
        self._neighbours.review(neighbour, changed=changed)
        self._watch.doubt_changed(neighbour)

    def _note_speed(self, neighbour: Neighbour, report: StationReport) -> None:
        """Collisions lower the rate too, so on a busy channel a fall counts slowly."""
        known_s, airtime_s = neighbour.airtime_s, report.airtime_s
        falls = known_s and airtime_s and airtime_s > known_s
        gain = AIRTIME_GAIN * (1 - self._judge.load(neighbour)) ** 2 if falls else 0.5
        neighbour.airtime_s = _smooth(known_s, airtime_s, gain)
        neighbour.mean_dbm = _smooth(neighbour.mean_dbm, report.signal_dbm, SIGNAL_GAIN)


def _smooth(mean: float | None, sample: float | None, gain: float) -> float | None:
    if mean is None or sample is None:
        return mean or sample
    return mean + gain * (sample - mean)
