"""Counts each flow hop by hop: what entered and left each node and link, and where it was lost."""

from collections import defaultdict
from functools import cached_property
from math import inf

from etxd.capture.analysis.fates import Fates
from etxd.capture.analysis.flows import Fate, Flow, Hop, Loss, Spot, Trial
from etxd.capture.analysis.journeys import Tally, Trail
from etxd.capture.analysis.legs import Leg, Legs
from etxd.capture.analysis.vantage import Vantages
from etxd.capture.analysis.ways import Ways
from etxd.protocol.addresses import Address

MAX_FLOWS = 5000
_MAX_HOPS_OF_A_FLOW = 256
_FRAMES_CITED = 3


class Traffic:
    def __init__(self, trails: list[tuple[Trail, Tally]], vantages: Vantages, ways: Ways) -> None:
        self.flows: dict[tuple[Address, Address], Flow] = {}
        self.trials: defaultdict[Spot, list[Trial]] = defaultdict(list)
        self.loops: defaultdict[Spot, list[Trial]] = defaultdict(list)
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
            for node in self.fates.exits(flow.destination):
                flows[node].append(flow)
        return flows

    def last_crossed_s(self, sender: Address, receiver: Address) -> float:
        """When a packet last got over this link."""
        trials = self.trials.get((sender, receiver), ())
        return max((t.tally.last_s for t in trials if t.fate is Fate.PASSED), default=-inf)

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
        for leg in legs[:-1]:
            self._count_hop(flow, leg, Trial(tally, trail, Fate.PASSED), arrived=True)
        last = legs[-1]
        arrived = True if cycle else self.fates.arrived(last, trail, tally)
        fate, is_sure = (
            (Fate.LOOP, True) if cycle else self.fates.ending(last, arrived, trail, tally)
        )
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

    def _count_hop(self, flow: Flow, leg: Leg, trial: Trial, arrived: bool | None) -> None:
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
