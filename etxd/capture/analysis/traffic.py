"""Follows each flow hop by hop: what entered and left each node and link, and where it was lost.

A packet counts as lost only where some capture would have shown it had it gone on.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from itertools import groupby
from math import inf
from operator import itemgetter
from typing import NamedTuple, TypeAlias

from etxd.capture.analysis.journeys import Sighting, Tally, Trail
from etxd.capture.analysis.vantage import Vantage, Vantages
from etxd.capture.analysis.ways import Ways
from etxd.capture.reading.packets import FrameRef
from etxd.protocol.addresses import Address

MAX_FLOWS = 5000
_MAX_HOPS_OF_A_FLOW = 256
_FRAMES_CITED = 3
_WELL_HEARD = 0.8  # of a node's probes, for a place to be trusted to see what the node sends

#: A node, the link-layer address of something else, or None if the capture does not say.
Station: TypeAlias = Address | bytes | None
#: A node, a link from one node to another, or the nodes of a loop.
Spot: TypeAlias = tuple[Address, ...]


class Fate(Enum):
    """What became of a packet at a spot. The values of the losses are public, in JSON."""

    PASSED = "passed"
    DELIVERED = "delivered"
    UNKNOWN = "unknown"  # it went out of the captures' sight
    IN_NODE = "node"
    ON_LINK = "link"
    LINK_OR_NODE = "link-or-node"  # the receiver sent nothing on, and may or may not have got it
    BEYOND = "beyond"  # on this hop or a later one: the destination's capture does not have it
    LOST_OR_FILTERED = "lost-or-filtered"  # the capture that should have it holds no data at all
    LOOP = "loop"


class Trial(NamedTuple):
    """Packets that came to one spot, and what became of them there."""

    tally: Tally
    trail: Trail
    fate: Fate
    is_sure: bool = True


def count_lost(trials: Sequence[Trial]) -> tuple[int, int]:
    """Packets lost, and packets in all."""
    lost = sum(trial.tally.packets for trial in trials if trial.fate is not Fate.PASSED)
    return lost, sum(trial.tally.packets for trial in trials)


def lost_share(trials: Sequence[Trial]) -> float:
    lost, total = count_lost(trials)
    return lost / total if total else 0.0


@dataclass(slots=True)
class Hop:
    transmitter: Station
    receiver: Station
    ttl: int
    first_s: float
    last_s: float
    packets: int = 0
    arrived: int | None = None  # of those; None if no capture shows any of them arrive or not
    inferred: bool = False  # the receiver is known from routing messages, not from the frames


@dataclass(slots=True)
class Loss:
    packets: int = 0
    frames: list[FrameRef] = field(default_factory=list)


@dataclass(slots=True)
class Flow:
    """All packets from one address to another."""

    source: Address
    destination: Address
    first_s: float
    last_s: float
    packets: int = 0
    delivered: int = 0
    hops: dict[tuple[Station, Station], Hop] = field(default_factory=dict)
    entered: Counter[Address] = field(default_factory=Counter)
    left: Counter[Address] = field(default_factory=Counter)
    losses: dict[tuple[Fate, Spot], Loss] = field(default_factory=dict)
    endings: list[tuple[Trial, Spot]] = field(default_factory=list)  # with the last hop seen

    @property
    def lost(self) -> int:
        return sum(loss.packets for loss in self.losses.values())


class _Leg(NamedTuple):
    """One hop of one packet, from all its sightings."""

    ttl: int
    transmitter: Station
    receiver: Station
    seen_at: tuple[Vantage, ...]
    inferred: bool = False


class Traffic:
    def __init__(self, trails: list[tuple[Trail, Tally]], vantages: Vantages, ways: Ways) -> None:
        self._vantages, self._ways = vantages, ways
        self.flows: dict[tuple[Address, Address], Flow] = {}
        self.trials: defaultdict[Spot, list[Trial]] = defaultdict(list)
        self.loops: defaultdict[Spot, list[Trial]] = defaultdict(list)
        self.overflowed = False
        self._legs: dict[tuple[Sighting, ...], list[_Leg]] = {}
        # By address and node: packets from it first seen leaving the node, less those passed on.
        self._entries: Counter[tuple[Address, Station]] = Counter()
        self._relayed: set[tuple[Address, Station]] = set()  # by destination and node
        self._known_doors: dict[Address, set[Address]] = defaultdict(set)
        self._filtered = set(self._find_filtered(trails))
        trails.sort(key=lambda pair: pair[1].first_s)
        for trail, tally in trails:
            self._note_doors(trail, tally)
        for (address, node), packets in self._entries.items():
            if packets > 0 and isinstance(node, int) and vantages.of(node):
                self._known_doors[address].add(node)
        self._last_stops = self._find_last_stops(trails)
        for trail, tally in trails:
            self._add(trail, tally)

    def gets_through(self, source: Address, destination: Address, time_s: float) -> bool:
        """Whether a packet sent just after that time was delivered, or one came back."""
        there, back = self.flows.get((source, destination)), self.flows.get((destination, source))
        return any(
            trial.fate is Fate.DELIVERED and trial.tally.last_s >= time_s >= trial.tally.first_s - 1
            for flow in (there, back)
            if flow
            for trial, _ in flow.endings
        )

    def resumes(self, node: Address, destination: Address, since_s: float, by_s: float) -> bool:
        """Whether a flow that has used this node's route is delivered then, by any path."""
        return any(
            trial.fate is Fate.DELIVERED and since_s <= trial.tally.first_s <= by_s
            for flow in self._flows_by_exit.get(destination, ())
            if flow.left[node]
            for trial, _ in flow.endings
        )

    @cached_property
    def _flows_by_exit(self) -> dict[Address, list[Flow]]:
        flows = defaultdict(list)
        for flow in self.flows.values():
            for node in self.exits(flow.destination):
                flows[node].append(flow)
        return flows

    def last_crossed_s(self, sender: Address, receiver: Address) -> float:
        """When a packet last got over this link."""
        trials = self.trials.get((sender, receiver), ())
        return max((t.tally.last_s for t in trials if t.fate is Fate.PASSED), default=-inf)

    def may_be_filtered(self, node: Address) -> bool:
        """Its capture holds no data. Either none came, or the capture left it out."""
        return node in self._vantages.without_data and node not in self._filtered

    def exits(self, destination: Address) -> set[Address]:
        """The nodes at which packets to this address should end."""
        known = self._known_doors.get(destination) or self._ways.owners(destination)
        return known or self._last_stops.get(destination) or {destination}

    def _find_filtered(self, trails: list[tuple[Trail, Tally]]) -> Iterator[Address]:
        """Nodes whose captures hold no data, though others show that they sent some."""
        for trail, tally in trails if self._vantages.without_data else ():
            senders = {leg.transmitter for leg in self._legs_of(trail.sightings)}
            senders |= {trail.source, *self._ways.owners(trail.source)}
            for node in self._vantages.without_data & senders:
                if self._is_captured(node, tally):
                    yield node

    def _find_last_stops(self, trails: list[tuple[Trail, Tally]]) -> dict[Address, set[Address]]:
        """For each address outside the mesh, the nodes that take its packets and pass none on."""
        stops: defaultdict[Address, set[Address]] = defaultdict(set)
        for trail, tally in trails:
            last, destination = self._legs_of(trail.sightings)[-1], trail.destination
            node = last.receiver
            if (
                isinstance(node, int)
                and not self._ways.is_node(destination)
                and (destination, node) not in self._relayed
                and any(vantage.owner == node for vantage in last.seen_at)
                and self._is_watched(node, tally)
            ):
                stops[destination].add(node)
        return stops

    def _legs_of(self, sightings: tuple[Sighting, ...]) -> list[_Leg]:
        if sightings not in self._legs:
            by_ttl = groupby(sightings, itemgetter(0))
            self._legs[sightings] = [leg for _, same in by_ttl for leg in self._merge(list(same))]
        return self._legs[sightings]

    def _merge(self, sightings: list[Sighting]) -> Iterator[_Leg]:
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
        return (_Leg(sightings[0][0], *ends, tuple(seen)) for ends, seen in hops.items())

    def _station(self, link_address: bytes) -> Station:
        return self._vantages.node_at(link_address) or link_address or None

    def _note_doors(self, trail: Trail, tally: Tally) -> None:
        legs = [leg for leg in self._legs_of(trail.sightings) if isinstance(leg.transmitter, int)]
        for index, leg in enumerate(legs):
            self._entries[trail.source, leg.transmitter] += tally.packets * (-1 if index else 1)
            self._relayed.add((trail.destination, leg.transmitter))

    def _add(self, trail: Trail, tally: Tally) -> None:
        flow = self.flows.get((trail.source, trail.destination))
        if flow is None:
            if len(self.flows) == MAX_FLOWS:
                self.overflowed = True
                return
            flow = Flow(trail.source, trail.destination, tally.first_s, tally.last_s)
            self.flows[trail.source, trail.destination] = flow
        flow.packets += tally.packets
        flow.last_s = max(flow.last_s, tally.last_s)
        legs = [self._completed(leg, trail, tally) for leg in self._legs_of(trail.sightings)]
        cycle, legs = _without_loop([leg for leg in legs if leg.transmitter is not None] or legs)
        for leg in legs[:-1]:
            self._count_hop(flow, leg, Trial(tally, trail, Fate.PASSED), arrived=True)
        last = legs[-1]
        arrived = True if cycle else self._arrived(last, trail, tally)
        fate, is_sure = (Fate.LOOP, True) if cycle else self._ending(last, arrived, trail, tally)
        is_sure &= not last.seen_at[0].place.is_radio  # a monitor misses frames that others get
        trial = Trial(tally, trail, fate, is_sure)
        self._count_hop(flow, last, trial, arrived)
        link = tuple(end for end in (last.transmitter, last.receiver) if isinstance(end, int))
        if last.transmitter is None and fate is Fate.IN_NODE:
            link = (last.seen_at[0].owner or 0,)
            self.trials[link].append(trial)
        flow.endings.append((trial, link))
        if fate is Fate.DELIVERED:
            flow.delivered += tally.packets
        elif fate is not Fate.UNKNOWN:
            spot = cycle or (link[-1:] if fate is Fate.IN_NODE else link)
            loss = flow.losses.setdefault((fate, spot), Loss())
            loss.packets += tally.packets
            loss.frames += [tally.frame][: _FRAMES_CITED - len(loss.frames)]
            if cycle:
                self.loops[cycle].append(trial)

    def _completed(self, leg: _Leg, trail: Trail, tally: Tally) -> _Leg:
        """A cooked header names only a frame's sender."""
        if leg.receiver is not None or not isinstance(leg.transmitter, int):
            return leg
        hop = self._ways.next_hop(leg.transmitter, trail.destination, tally.first_s)
        return leg._replace(receiver=hop, inferred=hop is not None)

    def _count_hop(self, flow: Flow, leg: _Leg, trial: Trial, arrived: bool | None) -> None:
        sender, receiver, tally = leg.transmitter, leg.receiver, trial.tally
        hop = flow.hops.get((sender, receiver))
        if hop is None:
            if sender is None or len(flow.hops) == _MAX_HOPS_OF_A_FLOW:
                return
            hop = Hop(sender, receiver, leg.ttl, tally.first_s, tally.last_s, inferred=True)
            flow.hops[sender, receiver] = hop
        hop.packets += tally.packets
        hop.last_s = max(hop.last_s, tally.last_s)
        hop.inferred &= leg.inferred
        if arrived is not None:
            hop.arrived = (hop.arrived or 0) + tally.packets * arrived
        if not isinstance(sender, int):
            return
        flow.left[sender] += tally.packets
        if not isinstance(receiver, int):
            return
        if arrived:
            flow.entered[receiver] += tally.packets
            self.trials[sender, receiver].append(trial._replace(fate=Fate.PASSED))
            if trial.fate in (Fate.PASSED, Fate.IN_NODE):
                self.trials[receiver,].append(trial)
        elif trial.fate is not Fate.UNKNOWN:
            self.trials[sender, receiver].append(trial)

    def _arrived(self, leg: _Leg, trail: Trail, tally: Tally) -> bool | None:
        sender, receiver = leg.transmitter, leg.receiver
        if not isinstance(receiver, int):
            return None
        if trail.acknowledged is not None:
            return trail.acknowledged
        if any(vantage.owner == receiver for vantage in leg.seen_at):
            return True
        for vantage in leg.seen_at:
            if isinstance(sender, int) and vantage.holds_both(sender, receiver):
                is_due = vantage.covers(tally.first_s, tally.last_s)
                return leg.seen_at.count(vantage) > 1 or (False if is_due else None)
        return False if not leg.inferred and self._is_watched(receiver, tally) else None

    def _is_captured(self, node: Address, tally: Tally) -> bool:
        return any(v.covers(tally.first_s, tally.last_s) for v in self._vantages.of(node))

    def _is_watched(self, node: Address, tally: Tally) -> bool:
        """The node's own capture was running, with no filter against data."""
        own = self._vantages.of(node)
        return any(v.has_data and v.covers(tally.first_s, tally.last_s) for v in own)

    def _shows_nothing(self, node: Address, tally: Tally) -> bool:
        return self.may_be_filtered(node) and self._is_captured(node, tally)

    def _ending(
        self, leg: _Leg, arrived: bool | None, trail: Trail, tally: Tally
    ) -> tuple[Fate, bool]:
        """The fate of a packet that was last seen on this leg, and whether that is sure."""
        node, destination = leg.receiver, trail.destination
        if leg.transmitter is None:
            return self._ending_without_addresses(leg, trail, tally), True
        if not isinstance(node, int) or not isinstance(leg.transmitter, int):
            return Fate.DELIVERED if self._is_exit(leg.transmitter, trail) else Fate.UNKNOWN, True
        if arrived is False:
            return Fate.ON_LINK, True
        is_missing = not (arrived or leg.inferred) and self._shows_nothing(node, tally)
        otherwise = Fate.LOST_OR_FILTERED if is_missing else Fate.UNKNOWN
        if self._is_exit(node, trail):
            return Fate.DELIVERED if arrived else otherwise, True
        if self._must_forward(node, destination):
            if arrived and self._is_watched(node, tally):
                return Fate.IN_NODE, True
            if overhearing := self._overhearing(node, tally):
                is_sure = bool(arrived) and overhearing.is_merged
                return Fate.IN_NODE if arrived else Fate.LINK_OR_NODE, is_sure
        unwatched = [end for end in self.exits(destination) if not self._is_watched(end, tally)]
        if not arrived and all(self._shows_nothing(end, tally) for end in unwatched):
            return Fate.LOST_OR_FILTERED if unwatched else Fate.BEYOND, True
        return otherwise, True

    def _ending_without_addresses(self, leg: _Leg, trail: Trail, tally: Tally) -> Fate:
        """On `any`, a packet that waits for a route shows on etxd's own interface."""
        node = leg.seen_at[0].owner
        if node is None or leg.seen_at[0].voices or not self._is_watched(node, tally):
            return Fate.UNKNOWN
        is_sought = self._ways.complaint(node, {trail.destination}, tally.first_s, tally.last_s + 2)
        return Fate.IN_NODE if is_sought else Fate.UNKNOWN

    def _is_exit(self, node: Station, trail: Trail) -> bool:
        """The node is the destination, or the way out of the mesh to it."""
        destination = trail.destination
        if self._ways.is_node(destination):
            return node == destination
        return node in (self._ways.owners(destination) | self._known_doors.get(destination, set()))

    def _must_forward(self, node: Address, destination: Address) -> bool:
        """False if the node may have a way to the destination that no capture would show."""
        if (destination, node) in self._relayed:
            return True
        if self._entries[destination, node] > 0:
            return False
        if self._ways.is_node(destination):
            return not self._ways.has_unseen_way(node, destination)
        return bool(self._ways.owners(destination) or self._known_doors.get(destination))

    def _overhearing(self, node: Address, tally: Tally) -> Vantage | None:
        """A monitor or a merged file that sees what this node sends to other nodes."""
        for vantage in self._vantages.hearing(node):
            voice = vantage.voices[node]
            sees_others = vantage.place.is_radio or vantage.owner is None
            partners = sum(node in ends for ends in vantage.unicast)
            if (
                sees_others
                and vantage.has_data
                and voice.sent_unicast
                and partners > 1
                and (voice.completeness or 1) >= _WELL_HEARD
                and vantage.covers(tally.first_s, tally.last_s)
            ):
                return vantage
        return None


def _without_loop(legs: list[_Leg]) -> tuple[Spot, list[_Leg]]:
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
