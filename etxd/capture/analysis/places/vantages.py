"""Where each capture was taken, and so what its silence proves.

A file does not say whose it is. A node's own capture holds all that the node sent, every neighbour
that it lists, and no unicast frame between two other nodes. A place that fits no single node has no
owner: it is a monitor's, a merged file, or a recording of the whole mesh.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from etxd.capture.analysis.links.table import Links
from etxd.capture.analysis.places.addresses import Addresses, Span, is_multicast
from etxd.capture.analysis.places.series import PROBES_KEPT, STRAY_SHARE, Hearing, Series, SeriesKey
from etxd.capture.reading.packets import Envelope, Packet, Place
from etxd.protocol.addresses import Address

_IN_FLIGHT_S = 0.25
_MAX_CANDIDATES = 300
_CLEAR_MARGIN = 0.005


@dataclass(slots=True)
class Voice:
    """One node, as heard in one place."""

    last: Packet
    frames: int = 0  # data included
    messages: int = 0
    originals: int = 0
    sent_unicast: bool = False
    probes: Series | None = None

    @property
    def completeness(self) -> float | None:
        """The share of its probes that this place holds."""
        if self.probes is None or self.probes.seen < PROBES_KEPT:
            return None
        distinct = self.probes.seen - self.probes.twice
        return distinct / (distinct + self.probes.probes_missed)


@dataclass(slots=True)
class Vantage:
    place: Place
    span: Span = (0.0, 0.0)
    owner: Address | None = None
    has_data: bool = False
    voices: dict[Address, Voice] = field(default_factory=dict)
    unicast: Counter[frozenset[Address]] = field(default_factory=Counter)  # by its two ends
    doubled: Counter[frozenset[Address]] = field(default_factory=Counter)
    seen: int = 0
    twice: int = 0

    @property
    def is_merged(self) -> bool:
        return self.twice > self.seen * STRAY_SHARE

    def covers(self, first_s: float, last_s: float) -> bool:
        return self.span[0] <= first_s and last_s + _IN_FLIGHT_S <= self.span[1]

    def holds_both(self, node: Address, other: Address) -> bool:
        """In a merged file, what passes between two captured nodes appears twice."""
        ends = frozenset((node, other))
        return not self.place.is_radio and self.doubled[ends] >= max(2, self.unicast[ends] / 8)


class Vantages:
    def __init__(
        self,
        hearing: Hearing,
        links: Links,
        addresses: Addresses,
        data_frames: Mapping[Envelope, int],
        file_spans: Mapping[int, Span],
    ) -> None:
        self._links, self.addresses = links, addresses
        self._at: dict[Place, Vantage] = {}
        self.addressed_s = dict(addresses.addressed_s)  # when one node last tried to reach another
        self.last_heard = hearing.last_heard()
        every = sorted(hearing.series, key=lambda pair: pair[1].last.time_s)
        addresses.finish(every, data_frames)
        for key, series in every:
            self._add_series(key, series)
        for envelope, frames in data_frames.items():
            self._add_data(envelope, frames)
        for place in hearing.unfiltered:
            self.at(place).has_data = True
        self._set_spans(every, file_spans)
        self._hearers: defaultdict[Address, list[Vantage]] = defaultdict(list)
        for vantage in self._at.values():
            for node in vantage.voices:
                self._hearers[node].append(vantage)
        self._find_owners()
        self._owned: defaultdict[Address | None, list[Vantage]] = defaultdict(list)
        for vantage in self._at.values():
            if vantage.voices:
                self._owned[vantage.owner].append(vantage)
        self.without_data = {  # nodes whose own captures hold nothing but routing messages
            node
            for node, own in self._owned.items()
            if node is not None and not any(vantage.has_data for vantage in own)
        }

    def all(self) -> list[Vantage]:
        return [vantage for vantage in self._at.values() if vantage.voices]

    def at(self, place: Place) -> Vantage:
        return self._at.get(place) or self._at.setdefault(place, Vantage(place))

    def of(self, node: Address | None) -> list[Vantage]:
        """The captures taken at this node."""
        return [] if node is None else self._owned.get(node, [])

    def hearing(self, node: Address) -> list[Vantage]:
        return self._hearers.get(node, [])

    def _add_series(self, key: SeriesKey, series: Series) -> None:
        envelope, source, destination, _ = key
        vantage = self.at(envelope.place)
        voice = vantage.voices.setdefault(source, Voice(series.last))
        voice.last = series.last
        voice.frames += series.seen
        voice.messages += series.seen
        voice.originals += series.originals
        voice.probes = series if series.probes else voice.probes
        vantage.seen += series.seen
        vantage.twice += series.twice
        if envelope.outgoing:
            vantage.owner = source
        if is_multicast(envelope.receiver) or not (
            envelope.receiver or destination in self.last_heard
        ):
            return
        voice.sent_unicast = True
        vantage.unicast[frozenset((source, destination))] += series.seen
        vantage.doubled[frozenset((source, destination))] += series.twice
        earlier_s = self.addressed_s.get((source, destination), 0.0)
        self.addressed_s[source, destination] = max(earlier_s, series.last.time_s)

    def _add_data(self, envelope: Envelope, frames: int) -> None:
        vantage = self.at(envelope.place)
        vantage.has_data = True
        sender, receiver = map(self.addresses.node_at, (envelope.transmitter, envelope.receiver))
        if sender in vantage.voices:
            vantage.voices[sender].frames += frames
            vantage.voices[sender].sent_unicast = True
        if sender is not None and receiver is not None:
            self._links.join(sender, receiver)
            ends = frozenset((sender, receiver))
            vantage.unicast[ends] += not vantage.unicast[ends]

    def _set_spans(self, every: list[tuple[SeriesKey, Series]], files: Mapping[int, Span]) -> None:
        """Interfaces in one file may come from captures that began and ended at other times."""
        heard: dict[Place, Span] = {}
        for key, series in every:
            first_s = heard.get(key.envelope.place, (series.first.time_s,))[0]
            heard[key.envelope.place] = min(first_s, series.first.time_s), series.last.time_s
        places = Counter(place.file for place in heard)
        for place, vantage in self._at.items():
            is_one_of_many = place in heard and places[place.file] > 1
            vantage.span = heard[place] if is_one_of_many else files[place.file]

    def _find_owners(self) -> None:
        """The clearest case is settled first, and its node is then less likely elsewhere."""
        heard = self.all()
        # One radio capture is more often a monitor's than a node's.
        unknown = [v for v in heard if v.owner is None and (len(heard) > 1 or not v.place.is_radio)]
        misfits = {vantage.place: self._misfits(vantage) for vantage in unknown}
        taken, twins = {vantage.owner for vantage in heard}, self.addresses.twins.keys()

        def choice(place: Place) -> tuple[float, Address]:
            ranked = sorted(
                (cost + 0.5 * (n in taken - twins), n) for n, cost in misfits[place].items()
            )
            return (ranked[1][0] - ranked[0][0] if ranked[1:] else 9.0), ranked[0][1]

        waiting = [place for place, costs in misfits.items() if costs]
        while waiting:
            place = max(waiting, key=choice)
            margin, node = choice(place)
            if margin < _CLEAR_MARGIN:
                break
            self._at[place].owner = node
            taken.add(node)
            waiting.remove(place)
        # A capture on `any` also has interfaces that carry no routing messages.
        files = {v.place.file: v.owner for v in heard if v not in unknown}
        for vantage in self._at.values():
            if not vantage.voices:
                vantage.owner = files.get(vantage.place.file)

    def _misfits(self, vantage: Vantage) -> dict[Address, float]:
        """For each node that may own the place, how much speaks against it."""
        if len(vantage.voices) > _MAX_CANDIDATES or vantage.is_merged:
            return {}
        return {
            node: self._misfit(vantage, node)
            for node in vantage.voices
            if not self._is_ruled_out(vantage, node)
        }

    def _is_ruled_out(self, vantage: Vantage, node: Address) -> bool:
        others = sum(frames for ends, frames in vantage.unicast.items() if node not in ends)
        if not vantage.place.is_radio and others > vantage.unicast.total() * STRAY_SHARE:
            return True
        # A full queue drops a node's probes before its own capture sees them.
        is_hub = not vantage.place.is_radio and sum(node in ends for ends in vantage.unicast) > 1
        if (vantage.voices[node].completeness or 1) < 0.9 and not is_hub:
            return True
        links, twins = self._links.of(node), self.addresses.twins
        for other, voice in vantage.voices.items():
            if other == node or {node, other} & twins.keys() or (voice.completeness or 0) < 0.98:
                continue
            # This place hears the other well. Does the node say the same?
            if other in links:
                if (links[other].steady_delivery_to(node) or 1) < 0.7:
                    return True
            elif other in self._links.component(node, voice.last.time_s):
                return True
        return False

    def _misfit(self, vantage: Vantage, node: Address) -> float:
        voice, links, hearers = vantage.voices[node], self._links.of(node), self._hearers[node]
        unheard = sum(
            other not in vantage.voices and link.towards(node).delivery != 0
            for other, link in links.items()
        )
        strangers = len(vantage.voices.keys() - links.keys() - {node})
        # Hearing is mutual, so each other capture that holds the node is from a node heard here.
        too_widely_heard = max(0, len(hearers) - len(vantage.voices))
        most_frames = max(other.voices[node].frames for other in hearers)
        is_one_node = node not in self.addresses.twins
        return (
            (unheard + too_widely_heard) * is_one_node
            + 0.3 * strangers
            + 10 * (1 - (voice.completeness or 1))
            + 0.2 * (1 - voice.frames / most_frames)
            + 0.03 * bool(voice.probes and voice.probes.missed_the_first)
            + 0.02 * (1 - voice.originals / voice.messages)  # a sender's own capture has it first
        )
