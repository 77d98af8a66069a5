"""The host's part in ETT: counting load, pacing, and asking for a scenario's reservations."""

from collections import Counter, deque
from contextlib import suppress

from etxd.config.file import Config
from etxd.linux.links.pacing import Bucket
from etxd.protocol.addresses import Address, Flow
from etxd.protocol.reservations.model import Demand, ReservationView
from etxd.protocol.reservations.port import EttPort
from etxd.protocol.router import Router
from etxlab.media.sim.forwarding import best_match


class Bandwidth:
    """Lives as long as one run of a node's core. Take the core's actions after each call."""

    def __init__(self, router: Router, config: Config, now: float) -> None:
        self._router = router
        self.pace_bps: int | None = None
        self._paced: deque[tuple[float, int]] = deque()  # when each packet leaves, and its size
        self._free_s = now
        self._ids: dict[Demand, int] = {}
        self._left: Counter[Flow] = Counter()
        self._arrived: Counter[Flow] = Counter()
        self._port(now).configure(config.neighbor_capacities, config.reservations)

    def _port(self, now: float) -> EttPort:
        port = self._router.ett(now)
        assert port is not None
        return port

    def count(self, packet: Flow, size: int, arrived: bool = False) -> None:
        (self._arrived if arrived else self._left)[packet] += size

    def report(self, now: float) -> None:
        metered = self._port(now).metered_flows()
        routed: Counter[Address] = Counter()
        flows: Counter[Flow] = Counter()
        for packet, size in (*self._left.items(), *self._arrived.items()):
            if flow := best_match(metered, packet):
                flows[flow] += size
            elif packet in self._left:
                routed[packet.destination] += size
        self._left.clear()
        self._arrived.clear()
        self._port(now).note_load(routed, flows)

    def set_pace(self, now: float, interface: str) -> None:
        self.pace_bps = self._port(now).paces().get(interface)

    def turn_s(self, now: float, size: int) -> float | None:
        """When an unreserved packet may leave. None if the queue is full."""
        assert self.pace_bps
        bucket = Bucket.of(self.pace_bps)
        while self._paced and self._paced[0][0] <= now:
            self._paced.popleft()
        if size + sum(waiting for _, waiting in self._paced) > bucket.queue_bytes:
            return None
        start_s = max(self._free_s, now - bucket.duration_s(bucket.burst_bytes))
        self._free_s = start_s + bucket.duration_s(size)
        self._paced.append((due_s := max(self._free_s, now), size))
        return due_s

    def reserve(self, now: float, demand: Demand) -> None:
        with suppress(ValueError):  # it then has no view, which the result reports
            self._ids[demand] = self._port(now).reserve(demand)

    def release(self, now: float, demand: Demand) -> None:
        if demand in self._ids:
            self._port(now).release(self._ids.pop(demand))

    def view(self, now: float, demand: Demand) -> ReservationView | None:
        views = self._port(now).reservations() if demand in self._ids else ()
        return next((view for view in views if view.id == self._ids[demand]), None)
