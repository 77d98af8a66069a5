"""What each radio draws: idle power while it is on, and more while it sends or receives."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from etxlab.measure import EnergyUse
from etxlab.scenarios.model import Energy, Link

METER_S = 1.0


class Meter:
    """A node receives while a neighbour sends, even a frame that it cannot use."""

    def __init__(self, energy: Energy, near: Mapping[str, Mapping[str, Link]]) -> None:
        self.use = EnergyUse()
        self.batteries_j: dict[str, float] = {}  # as they were when full
        self._energy, self._near = energy, near
        self._read_s = 0.0

    def remaining(self, node: str) -> float | None:
        """The share of its battery that is left. None if it has mains power."""
        if node not in self.batteries_j:
            return None
        return max(0.0, 1 - self.use.used_j.get(node, 0.0) / self.batteries_j[node])

    def charge(self, now_s: float, on: Iterable[str], sent_s: Mapping[str, float]) -> list[str]:
        """Account for the time since the last call. The answer names the nodes that ran out."""
        span_s, self._read_s = now_s - self._read_s, now_s
        heard_s: dict[str, float] = defaultdict(float)
        for sender, airtime_s in sent_s.items():
            for other, link in self._near.get(sender, {}).items():
                if link.loss[0] < 1 or link.attenuation_db is not None:
                    heard_s[other] += airtime_s
        energy, used_j, exhausted = self._energy, self.use.used_j, []
        for node in on:
            sending_s = min(sent_s.get(node, 0.0), span_s)
            hearing_s = min(heard_s[node], span_s - sending_s)
            drawn_j = energy.transmit_w * sending_s + energy.receive_w * hearing_s
            drawn_j += energy.idle_w * (span_s - sending_s - hearing_s)
            used_j[node] = used_j.get(node, 0.0) + drawn_j
            if self.remaining(node) == 0:
                self.use.exhausted_s[node] = now_s
                exhausted.append(node)
        return exhausted
