"""Signs of life between probes, for neighbours that watch this node. One serves them all."""

from math import ceil, inf

from etxd.protocol.link.probes import Probes
from etxd.protocol.node import LocalNode
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.messages import Notice

SELDOM = 1.6  # times `check_interval`: by default, one pulse between two probes
SLACK_S = 0.001  # so that a probe which is due goes first


class Pulses:
    def __init__(self, node: LocalNode, outbox: Outbox, probes: Probes) -> None:
        self._node = node
        self._outbox = outbox
        self._probes = probes
        self._until: dict[str, float] = {}
        self._brisk_until: dict[str, float] = {}

    def keep_up(self, name: str, until: float, *, seldom: bool) -> None:
        """Broadcast something on the interface at least every `interval_s`."""
        if name not in self._until:
            self._node.after(self.interval_s(seldom=seldom) / 2, lambda: self._pulse(name))
        self._until[name] = max(until, self._until.get(name, -inf))
        self._brisk_until[name] = max(-inf if seldom else until, self._brisk_until.get(name, -inf))

    def interval_s(self, *, seldom: bool) -> float:
        return self._node.policy.settings.check_interval * (SELDOM if seldom else 1)

    def _pulse(self, name: str, silent_since: float = -inf) -> None:
        """Nothing is sent if a probe or a RREQ has just gone."""
        node = self._node
        if node.now >= self._until[name] or name not in node.interfaces:
            del self._until[name], self._brisk_until[name]
            return
        interval_s = self.interval_s(seldom=node.now >= self._brisk_until[name])
        if self._outbox.broadcast_at(name) <= max(silent_since, node.now - interval_s):
            self._outbox.broadcast(Notice(), (name,))
        last_at = self._outbox.broadcast_at(name)
        # Even gaps up to the next probe take the fewest pulses, and share the probe's jitter.
        span_s = max(self._probes.due_at(name) - last_at, SLACK_S)
        due = last_at + span_s / ceil(span_s / interval_s) + SLACK_S
        node.timers.at(due, lambda: self._pulse(name, last_at))
