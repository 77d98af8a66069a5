"""The traffic on one direction of a link, and how much of it counts against a route."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from math import exp

from etxd.protocol.addresses import Address
from etxd.protocol.wire.bandwidth import Bandwidth, as_kbit

RISE_S = 3.0  # time constants: a burst should move no route, but a flow that left is soon gone
FALL_S = 1.0
SETTLED_S = 15.0  # long enough to have noticed a dearer link, and to have left it
LEAST_BPS = 1000
MAX_LOADS = 8  # destinations named in a report
UNNAMED: Address = 0  # stands for traffic that counts against every route


@dataclass(slots=True)
class _Stream:
    since: float
    rate_bps: float = 0.0


class Load:
    def __init__(self) -> None:
        self._streams: dict[Address, _Stream] = {}

    def record(self, now: float, elapsed_s: float, sent: Mapping[Address, int]) -> None:
        """`sent`: bytes by destination."""
        for destination in sent:
            self._streams.setdefault(destination, _Stream(now))
        for destination, stream in list(self._streams.items()):
            rate_bps = 8 * sent.get(destination, 0) / elapsed_s
            keep = exp(-elapsed_s / (RISE_S if rate_bps else FALL_S))
            stream.rate_bps = rate_bps + keep * (stream.rate_bps - rate_bps)
            if stream.rate_bps < LEAST_BPS:
                del self._streams[destination]

    def figures(self, now: float) -> tuple[int, tuple[tuple[Address, int, bool], ...]]:
        """A report's `other_kbit` and `loads`."""
        streams = sorted(self._streams.items(), key=lambda item: -item[1].rate_bps)
        named = dict([item for item in streams if item[0] != UNNAMED][:MAX_LOADS])
        other_bps = sum(stream.rate_bps for address, stream in streams if address not in named)
        return as_kbit(other_bps), tuple(
            (address, as_kbit(stream.rate_bps), now >= stream.since + SETTLED_S)
            for address, stream in named.items()
        )


def counted_kbit(report: Bandwidth, ends: Collection[Address]) -> int:
    """The load that counts against a route between `ends`.

    Its own does not, or the route would flee from itself. Two flows that meet on a link would
    still flee from each other, both at once and for ever. So the one to the greater address goes
    first, and counts against the other only if it has stayed.
    """
    own = [address for address, _, _ in report.loads if address in ends]
    return report.other_kbit + sum(
        rate_kbit
        for address, rate_kbit, settled in report.loads
        if address not in ends and (settled or not own or address < max(own))
    )
