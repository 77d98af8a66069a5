"""Which node has which hardware address. AODV messages go one hop, so their frames tell."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

from etxd.capture.analysis.places.series import Series, SeriesKey
from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.packets import Envelope, Packet, Place
from etxd.protocol.addresses import Address

MAX_ARP_ENTRIES = 10_000
_ARP_REQUEST = b"\0\1"
_LASTING_S = 3.0  # longer than a change of address takes, or ARP's three tries

Span = tuple[float, float]


class Run(NamedTuple):
    """The first and the last of some packets that say the same."""

    first: Packet
    last: Packet

    @property
    def duration_s(self) -> float:
        return self.last.time_s - self.first.time_s

    def overlap_s(self, first_s: float, last_s: float) -> float:
        return min(self.last.time_s, last_s) - max(self.first.time_s, first_s)

    def joined(self, other: "Run") -> "Run":
        ends = sorted((*self, *other), key=attrgetter("time_s"))
        return Run(ends[0], ends[-1])


class Addresses:
    def __init__(self) -> None:
        self.addressed_s: Recent[tuple[Address, Address], float] = Recent(MAX_ARP_ENTRIES)
        self.unresolved: Recent[tuple[Address, Address], Run] = Recent(MAX_ARP_ENTRIES)
        self.claims: Recent[bytes, Address] = Recent(MAX_ARP_ENTRIES)  # made in ARP
        # The rest is known once `finish` has run.
        self.misaddressed: dict[tuple[Address, Address], Run] = {}  # by sender and neighbour
        self.twins: dict[Address, tuple[Run, Run]] = {}  # two hardware addresses, one address
        self.shared: dict[bytes, tuple[Run, Run]] = {}  # the reverse
        self.transmitters: set[bytes] = set()
        self._nodes: dict[bytes, Address] = {}
        self._uses: defaultdict[Address, dict[bytes, Run]] = defaultdict(dict)

    def add_arp(self, packet: Packet) -> None:
        ends = packet.source, packet.destination
        self.addressed_s.store(ends, packet.time_s)
        if packet.source and packet.envelope.transmitter:
            self.claims.store(packet.envelope.transmitter, packet.source)
        is_request = packet.payload == _ARP_REQUEST
        run = self.unresolved.get(ends if is_request else ends[::-1])
        if is_request and run and packet.time_s - run.last.time_s < _LASTING_S:
            self.unresolved.store(ends, Run(run.first, packet))
        elif not run or run.duration_s < _LASTING_S:
            self.unresolved.pop(ends if is_request else ends[::-1], None)
            if is_request:
                self.unresolved.store(ends, Run(packet, packet))

    def node_at(self, hardware: bytes) -> Address | None:
        return None if hardware in self.shared else self._nodes.get(hardware)

    def successor(self, node: Address) -> Address | None:
        """The address that the node's interface went on with."""
        return next((n for n in map(self.node_at, self._uses[node]) if n != node), None)

    def finish(self, every: list[tuple[SeriesKey, Series]], data: Iterable[Envelope]) -> None:
        """`every` is in the order in which the series end."""
        users: defaultdict[bytes, dict[Address, Run]] = defaultdict(dict)
        heard: dict[tuple[Place, Address], Packet] = {}
        for (envelope, source, _, _), series in every:
            if hardware := envelope.transmitter:
                run = Run(series.first, series.last)
                run = run.joined(users[hardware].get(source, run))
                users[hardware][source] = self._uses[source][hardware] = run
                self._nodes[hardware], heard[envelope.place, source] = source, series.last
        self.transmitters = {*users, *self.claims, *(envelope.transmitter for envelope in data)}
        self.twins = {n: pair for n, runs in self._uses.items() if (pair := _at_once(runs))}
        self.shared = {h: pair for h, runs in users.items() if (pair := _at_once(runs))}
        for (envelope, source, destination, _), series in every:
            if not envelope.receiver or is_multicast(envelope.receiver):
                continue
            self._nodes.setdefault(envelope.receiver, destination)
            own = self._uses[destination].get(envelope.receiver)
            since_s = max(series.first.time_s, own.last.time_s + _LASTING_S if own else 0)
            last = heard.get((envelope.place, destination))
            if last and since_s <= min(last.time_s, series.last.time_s):
                run, ends = (
                    Run(own.last if own else series.first, series.last),
                    (source, destination),
                )
                self.misaddressed[ends] = run.joined(self.misaddressed.get(ends, run))


def _at_once(runs: Mapping[Any, Run]) -> tuple[Run, Run] | None:
    for one, other in pairwise(sorted(runs.values(), key=lambda run: run.first.time_s)):
        if one.overlap_s(other.first.time_s, other.last.time_s) > _LASTING_S:
            return one, other
    return None


def is_multicast(hardware: bytes) -> bool:
    return bool(hardware and hardware[0] & 1)
