"""One RREQ asks for all the destinations that are waiting, so RREQ_RATELIMIT counts floods.

Addresses that nobody has heard of share a small allowance, so a scan costs bounded airtime.
"""

from math import inf

from etxd.protocol.aodv.queue import RreqQueue, Wanted, urgency
from etxd.protocol.extras.pruning import TENTH
from etxd.protocol.wire.extensions import Attempt, Carry, Extension, Renewal, Target

MAX_DESTINATIONS = 100  # in one RREQ, which must fit a tunnel's MTU with its code
FIRST_GAP_S = 0.025  # between floods; it doubles while they keep coming
GAP_LAGS = 4  # an overloaded node gathers for longer
# Unknown destinations a second, and the seconds of that rate which may be saved up.
FIRST_TRIES = (50.0, 10.0)
RETRIES = (20.0, 5.0)


class GatheringQueue(RreqQueue):
    _sent_at, _last_gap_s = -inf, 0.0

    def add(self, wanted: Wanted) -> None:
        """It leaves after this call, which may have more to add."""
        self._waiting[wanted.destination] = wanted
        self._wake_in(max(self._sent_at + self._last_gap_s - self._node.now, 0))

    def _gap_s(self) -> float:
        node = self._node
        busy = node.now < self._sent_at + 2 * self._last_gap_s + FIRST_GAP_S
        most_s = 1.25 / node.policy.settings.request_rate
        gap_s = min(2 * self._last_gap_s if busy else FIRST_GAP_S, most_s)
        self._sent_at, self._last_gap_s = node.now, max(gap_s, GAP_LAGS * node.lag_s)
        return self._last_gap_s

    def _take_batch(self) -> list[Wanted]:
        batch: list[Wanted] = []
        for wanted in sorted(self._waiting.values(), key=urgency):
            fits = not batch or _can_join(wanted, batch[0])
            if fits and len(batch) < MAX_DESTINATIONS and self._is_allowed(wanted):
                batch.append(self._waiting.pop(wanted.destination))
        return batch

    def _is_allowed(self, wanted: Wanted) -> bool:
        allow, now = self._node.buckets.allow, self._node.now
        if wanted.known or (not wanted.tries and allow("first try", now, *FIRST_TRIES)):
            return True
        return allow("retry", now, *RETRIES)

    def _extensions(self, first: Wanted, others: list[Wanted], ttl: int) -> list[Extension]:
        extensions: list[Extension] = [Target(e.destination, self._number(e)) for e in others]
        if first.to_beat:
            tenths = -(-first.to_beat // TENTH)
            extensions.append(Renewal(False, tenths if tenths <= 0xFFFF else 0))
        else:
            floods = max(each.floods for each in (first, *others))
            number = min(floods, 255) if ttl == self._node.policy.net_diameter else 0
            extensions.append(Attempt(number, bool(first.carry and first.carry.is_ipv6)))
        return [*extensions, Carry.of(first.carry)] if first.carry else extensions


def _can_join(wanted: Wanted, first: Wanted) -> bool:
    """A bound on the cost is for one destination, and a refresh follows routes and floods not."""
    alike = wanted.carry == first.carry and (wanted.ttl == 1) == (first.ttl == 1)
    return alike and wanted.source in (first.source, 0) and not (wanted.to_beat or first.to_beat)
