"""Counts each flow hop by hop: what entered and left each node and link, and where it was lost."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from math import inf

from etxd.capture.analysis.data.answers import Answer
from etxd.capture.analysis.data.fates import Fate, Fates, Passage
from etxd.capture.analysis.data.journeys import Tally, Trail
from etxd.capture.analysis.data.legs import Leg, Legs, Spot, Station
from etxd.capture.analysis.places.vantages import Vantages
from etxd.capture.analysis.routing.ways import Ways
from etxd.capture.reading.packets import TCP, FrameRef
from etxd.protocol.addresses import Address

MAX_FLOWS = 5000
_MAX_HOPS_OF_A_FLOW = 256
_FRAMES_CITED = 3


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
    endings: list[Passage] = field(default_factory=list)

    @property
    def lost(self) -> int:
        return sum(loss.packets for loss in self.losses.values())


class Traffic:
    def __init__(self, trails: list[tuple[Trail, Tally]], vantages: Vantages, ways: Ways) -> None:
        self.flows: dict[tuple[Address, Address], Flow] = {}
        self.passages: defaultdict[Spot, list[Passage]] = defaultdict(list)
        self.loops: defaultdict[Spot, list[Passage]] = defaultdict(list)
        # By the node that translates, the old address and the new.
        self.translations: dict[tuple[Station, Address, Address], list[Passage]] = defaultdict(list)
        self.overflowed = False
        trails.sort(key=lambda pair: pair[1].first_s)
        self._legs = Legs(vantages, ways)
        self.fates = Fates(trails, self._legs, vantages, ways)
        for trail, tally in trails:
            self._add(trail, tally)

    def gets_through(self, source: Address, destination: Address, time_s: float) -> bool:
        """Whether a packet sent just after that time was delivered, or one came back."""
        there, back = self.flows.get((source, destination)), self.flows.get((destination, source))
        return any(
            passage.fate is Fate.DELIVERED
            and passage.tally.last_s >= time_s >= passage.tally.first_s - 1
            for flow in (there, back)
            if flow
            for passage in flow.endings
        )

    def resumes(self, node: Address, destination: Address, since_s: float, by_s: float) -> bool:
        """Whether a flow that has used this node's route is delivered then, by any path."""
        return any(
            passage.fate is Fate.DELIVERED and since_s <= passage.tally.first_s <= by_s
            for flow in self._flows_by_exit.get(destination, ())
            if flow.left[node]
            for passage in flow.endings
        )

    @cached_property
    def _flows_by_exit(self) -> dict[Address, list[Flow]]:
        flows = defaultdict(list)
        for flow in self.flows.values():
            for node in self.fates.exits(flow.destination):
                flows[node].append(flow)
        return flows

    def last_crossed_s(self, sender: Address, receiver: Address) -> float:
        """When a packet last got over this link."""
        passages = self.passages.get((sender, receiver), ())
        return max((t.tally.last_s for t in passages if t.fate is Fate.PASSED), default=-inf)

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
        cycle, legs = self._legs.path(trail, tally)
        held_in = next((leg.receiver for leg in legs if leg.ttl == trail.held_ttl), None)
        for leg in legs[:-1]:
            self._count_hop(flow, leg, Passage(tally, trail, Fate.PASSED, held_in=held_in), True)
        last = legs[-1]
        arrived = True if cycle else self.fates.arrived(last, trail, tally)
        fate, is_sure = (
            (Fate.LOOP, True) if cycle else self.fates.ending(last, arrived, trail, tally)
        )
        is_sure &= not last.seen_at[0].place.is_radio  # a monitor misses frames that others get
        # An answer outweighs any silence. TCP's may be for another copy of a lost segment.
        is_answered = trail.answer in (Answer.CAME, Answer.LATE)
        if is_answered and (trail.protocol != TCP or fate is Fate.UNKNOWN):
            fate, arrived = Fate.DELIVERED, arrived or None
        link = tuple(end for end in (last.transmitter, last.receiver) if isinstance(end, int))
        if last.transmitter is None and fate is Fate.IN_NODE:
            link = (last.seen_at[0].owner or 0,)
        first = next((leg for leg in legs if leg.doubled_at), None)
        doubled_by = first.transmitter if first and first.transmitter in first.doubled_at else None
        passage = Passage(tally, trail, fate, is_sure, link, doubled_by=doubled_by)
        if last.transmitter is None and fate is Fate.IN_NODE:
            self.passages[link].append(passage)
        self._count_hop(flow, last, passage, arrived)
        flow.endings.append(passage)
        if trail.translation:
            by = next((leg.transmitter for leg in legs if leg.ttl == trail.translation[0]), None)
            is_seen = any(leg.ttl == trail.translation[0] + 1 for leg in legs)
            self.translations[by if is_seen else None, *trail.translation[1:]].append(passage)
        if fate is Fate.DELIVERED:
            flow.delivered += tally.packets
        elif fate is not Fate.UNKNOWN:
            spot = cycle or (link[-1:] if fate in (Fate.IN_NODE, Fate.EXPIRED) else link)
            loss = flow.losses.setdefault((fate, spot), Loss())
            loss.packets += tally.packets
            loss.frames += [tally.frame][: _FRAMES_CITED - len(loss.frames)]
            if cycle:
                self.loops[cycle].append(passage)

    def _count_hop(self, flow: Flow, leg: Leg, passage: Passage, arrived: bool | None) -> None:
        sender, receiver, tally = leg.transmitter, leg.receiver, passage.tally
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
            self.passages[sender, receiver].append(passage._replace(fate=Fate.PASSED))
            if passage.fate in (Fate.PASSED, Fate.IN_NODE):
                self.passages[receiver,].append(passage)
        elif passage.fate not in (Fate.UNKNOWN, Fate.DELIVERED, Fate.EXPIRED):
            self.passages[sender, receiver].append(passage)
