"""Signs of life between probes, for neighbours that watch this node. One serves them all."""

from math import ceil, inf

from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.probes import Probes
from etxd.protocol.node import LocalNode
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.messages import Notice

SLACK_S = 0.001  # so that a probe which is due goes first


class Pulses:
    def __init__(
        self, node: LocalNode, outbox: Outbox, neighbours: Neighbours, probes: Probes
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._neighbours = neighbours
        self._probes = probes
        self._running: set[str] = set()

    def start(self, name: str) -> None:
        if name not in self._running:
            self._running.add(name)
            self._pulse(name)

    def _pulse(self, name: str, silent_since: float = -inf) -> None:
        """Nothing is sent if a probe or a RREQ has just gone."""
        node = self._node
        beats_s = [
            each.beat_s
            for each in self._neighbours
            if each.link.interface == name and node.now < each.beat_until
        ]
        if not beats_s:
            self._running.remove(name)
            return
        beat_s = min(beats_s)
        if self._outbox.broadcast_at(name) <= max(silent_since, node.now - beat_s):
            self._outbox.broadcast(Notice(), (name,))
        last_at = self._outbox.broadcast_at(name)
        # Even gaps up to the next probe take the fewest pulses, and share the probe's jitter.
        span_s = max(self._probes.senders[name].timer.due - last_at, SLACK_S)
        due = last_at + span_s / ceil(span_s / beat_s) + SLACK_S
        node.timers.at(due, lambda: self._pulse(name, last_at))
