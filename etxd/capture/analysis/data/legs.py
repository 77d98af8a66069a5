"""Puts a packet's sightings together as its path: one leg a hop, however many files show it."""

from collections.abc import Iterator
from itertools import combinations, groupby
from operator import itemgetter
from typing import NamedTuple, TypeAlias

from etxd.capture.analysis.data.journeys import Sighting, Tally, Trail
from etxd.capture.analysis.places.vantages import Vantage, Vantages
from etxd.capture.analysis.routing.ways import Ways
from etxd.protocol.addresses import Address

#: A node, the link-layer address of something else, or None if the capture does not say.
Station: TypeAlias = Address | bytes | None
#: A node, a link from one node to another, or the nodes of a loop.
Spot: TypeAlias = tuple[Address, ...]


class Leg(NamedTuple):
    """One hop of one packet, from all its sightings."""

    ttl: int
    transmitter: Station
    receiver: Station
    seen_at: tuple[Vantage, ...]
    inferred: bool = False

    @property
    def doubled_at(self) -> set[Address | None]:
        """The nodes whose own captures hold it twice, where that is no retry."""
        own = [v for v in self.seen_at if v.owner and not v.place.is_radio]
        return {v.owner for v, other in combinations(own, 2) if v is other}


class Legs:
    def __init__(self, vantages: Vantages, ways: Ways) -> None:
        self._vantages, self._ways = vantages, ways
        self._known: dict[tuple[Sighting, ...], list[Leg]] = {}

    def of(self, sightings: tuple[Sighting, ...]) -> list[Leg]:
        if sightings not in self._known:
            by_ttl = groupby(sightings, itemgetter(0))
            legs = [leg for _, same in by_ttl for leg in self._merge(list(same))]
            self._known[sightings] = _chained(legs)
        return self._known[sightings]

    def path(self, trail: Trail, tally: Tally) -> tuple[Spot, list[Leg]]:
        """The loop that these packets went round, if any, and their legs until then."""
        legs = [self._completed(leg, trail, tally) for leg in self.of(trail.sightings)]
        return _without_loop([leg for leg in legs if leg.transmitter is not None] or legs)

    def _merge(self, sightings: list[Sighting]) -> Iterator[Leg]:
        """Sightings with one TTL are one hop, unless their addresses disagree."""
        hops: dict[tuple[Station, Station], list[Vantage]] = {}
        for _, envelope in sorted(sightings, key=lambda seen: not seen[1].receiver):
            vantage = self._vantages.at(envelope.place)
            sender, receiver = self._station(envelope.transmitter), self._station(envelope.receiver)
            if envelope.outgoing is False and sender is not None:
                receiver = vantage.owner
            hops.setdefault((sender, receiver), []).append(vantage)
        for sender, receiver in [ends for ends in hops if ends[1] is None]:
            fuller = (e for e in hops if e[0] is not None and e != (sender, None))
            if ends := next((e for e in fuller if sender in (None, e[0])), None):
                hops[ends] += hops.pop((sender, receiver))
        return (Leg(sightings[0][0], *ends, tuple(seen)) for ends, seen in hops.items())

    def _station(self, link_address: bytes) -> Station:
        return self._vantages.addresses.node_at(link_address) or link_address or None

    def _completed(self, leg: Leg, trail: Trail, tally: Tally) -> Leg:
        """A cooked header names only a frame's sender."""
        if leg.receiver is not None or not isinstance(leg.transmitter, int):
            return leg
        hop = self._ways.next_hop(leg.transmitter, trail.destination, tally.first_s)
        return leg._replace(receiver=hop, inferred=hop is not None)


def _chained(legs: list[Leg]) -> list[Leg]:
    """A relay may raise the TTL. Where the addresses make one path, they give the order."""
    leaving = {leg.transmitter: leg for leg in legs}
    starts = leaving.keys() - {leg.receiver for leg in legs}
    path = [leaving.pop(starts.pop())] if len(starts) == 1 else []
    while path and path[-1].receiver in leaving:
        path.append(leaving.pop(path[-1].receiver))
    return path if len(path) == len(legs) else legs


def _without_loop(legs: list[Leg]) -> tuple[Spot, list[Leg]]:
    """A repair may send a packet back the way it came. Only a loop makes it repeat a hop."""
    seen: dict[tuple[Station, Station], int] = {}
    for index, leg in enumerate(legs):
        ends = leg.transmitter, leg.receiver
        if ends in seen and isinstance(leg.transmitter, int):
            lap = legs[seen[ends] : index]
            nodes = [n for each in lap for n in each[1:3] if isinstance(n, int)]
            cycle = list(dict.fromkeys(nodes))
            start = cycle.index(min(cycle))
            return (*cycle[start:], *cycle[:start]), legs[:index]
        seen[ends] = index
    return (), legs
