"""Decides what became of a packet after its last sighting.

A packet counts as lost only where some capture would have shown it had it gone on.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import NamedTuple

from etxd.capture.analysis.data.journeys import Tally, Trail
from etxd.capture.analysis.data.legs import Leg, Legs, Spot, Station
from etxd.capture.analysis.places.vantages import Vantage, Vantages
from etxd.capture.analysis.routing.ways import Ways
from etxd.protocol.addresses import Address

_WELL_HEARD = 0.8  # of a node's probes, for a place to be trusted to see what the node sends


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
    EXPIRED = "ttl"  # it reached a relay with a TTL of 1
    MISADDRESSED = "hardware-address"  # sent to one that nobody has


class Passage(NamedTuple):
    """Packets that came to one spot, and what became of them there."""

    tally: Tally
    trail: Trail
    fate: Fate
    is_sure: bool = True
    last_seen: Spot = ()  # the hop, as far as its ends are nodes
    held_in: Station = None
    doubled_by: Station = None


def count_lost(passages: Sequence[Passage]) -> tuple[int, int]:
    """Packets lost, and packets in all."""
    lost = sum(passage.tally.packets for passage in passages if passage.fate is not Fate.PASSED)
    return lost, sum(passage.tally.packets for passage in passages)


class Fates:
    def __init__(
        self, trails: list[tuple[Trail, Tally]], legs: Legs, vantages: Vantages, ways: Ways
    ) -> None:
        self._legs, self._vantages, self._ways = legs, vantages, ways
        # By address and node: packets from it first seen leaving the node, less those passed on.
        self._entries: Counter[tuple[Address, Station]] = Counter()
        self._relayed: set[tuple[Address, Station]] = set()  # by destination and node
        self._known_doors: dict[Address, set[Address]] = defaultdict(set)
        self._filtered = set(self._find_filtered(trails))
        for trail, tally in trails:
            self._note_doors(trail, tally)
        for (address, node), packets in self._entries.items():
            if packets > 0 and isinstance(node, int) and vantages.of(node):
                self._known_doors[address].add(node)
        self._last_stops = self._find_last_stops(trails)

    def may_be_filtered(self, node: Address) -> bool:
        """Its capture holds no data. Either none came, or the capture left it out."""
        return node in self._vantages.without_data and node not in self._filtered

    def exits(self, destination: Address) -> set[Address]:
        """The nodes at which packets to this address should end."""
        known = self._known_doors.get(destination) or self._ways.owners(destination)
        return known or self._last_stops.get(destination) or {destination}

    def arrived(self, leg: Leg, trail: Trail, tally: Tally) -> bool | None:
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

    def ending(
        self, leg: Leg, arrived: bool | None, trail: Trail, tally: Tally
    ) -> tuple[Fate, bool]:
        """The fate of a packet that was last seen on this leg, and whether that is sure."""
        node, destination = leg.receiver, trail.destination
        if leg.transmitter is None:
            return self._ending_without_addresses(leg, trail, tally), True
        if not isinstance(node, int) or not isinstance(leg.transmitter, int):
            return self._ending_outside(leg, trail), True
        if arrived is False:
            return Fate.ON_LINK, True
        is_missing = not (arrived or leg.inferred) and self._shows_nothing(node, tally)
        otherwise = Fate.LOST_OR_FILTERED if is_missing else Fate.UNKNOWN
        if self._is_exit(node, trail):
            return Fate.DELIVERED if arrived else otherwise, True
        if self._must_forward(node, destination):
            if leg.ttl <= 1:
                return Fate.EXPIRED, True
            if arrived and self._is_watched(node, tally):
                return Fate.IN_NODE, True
            if overhearing := self._overhearing(node, tally):
                is_sure = bool(arrived) and overhearing.is_merged
                return Fate.IN_NODE if arrived else Fate.LINK_OR_NODE, is_sure
        unwatched = [end for end in self.exits(destination) if not self._is_watched(end, tally)]
        if not arrived and all(self._shows_nothing(end, tally) for end in unwatched):
            return Fate.LOST_OR_FILTERED if unwatched else Fate.BEYOND, True
        return otherwise, True

    def _find_filtered(self, trails: list[tuple[Trail, Tally]]) -> Iterator[Address]:
        """Nodes whose captures hold no data, though others show that they sent some."""
        for trail, tally in trails if self._vantages.without_data else ():
            senders = {leg.transmitter for leg in self._legs.of(trail.sightings)}
            senders |= {trail.source, *self._ways.owners(trail.source)}
            for node in self._vantages.without_data & senders:
                if self._is_captured(node, tally):
                    yield node

    def _find_last_stops(self, trails: list[tuple[Trail, Tally]]) -> dict[Address, set[Address]]:
        """For each address outside the mesh, the nodes that take its packets and pass none on."""
        stops: defaultdict[Address, set[Address]] = defaultdict(set)
        for trail, tally in trails:
            last, destination = self._legs.of(trail.sightings)[-1], trail.destination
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

    def _note_doors(self, trail: Trail, tally: Tally) -> None:
        legs = [leg for leg in self._legs.of(trail.sightings) if isinstance(leg.transmitter, int)]
        for index, leg in enumerate(legs):
            self._entries[trail.source, leg.transmitter] += tally.packets * (-1 if index else 1)
            self._relayed.add((trail.destination, leg.transmitter))

    def _is_captured(self, node: Address, tally: Tally) -> bool:
        return any(v.covers(tally.first_s, tally.last_s) for v in self._vantages.of(node))

    def _is_watched(self, node: Address, tally: Tally) -> bool:
        """The node's own capture was running, with no filter against data."""
        own = self._vantages.of(node)
        return any(v.has_data and v.covers(tally.first_s, tally.last_s) for v in own)

    def _shows_nothing(self, node: Address, tally: Tally) -> bool:
        return self.may_be_filtered(node) and self._is_captured(node, tally)

    def _ending_without_addresses(self, leg: Leg, trail: Trail, tally: Tally) -> Fate:
        """On `any`, a packet that waits for a route shows on etxd's own interface."""
        node = leg.seen_at[0].owner
        if node is None or leg.seen_at[0].voices or not self._is_watched(node, tally):
            return Fate.UNKNOWN
        is_sought = self._ways.lack(node, {trail.destination}, tally.first_s, tally.last_s + 2)
        return Fate.IN_NODE if is_sought else Fate.UNKNOWN

    def _ending_outside(self, leg: Leg, trail: Trail) -> Fate:
        """A node's own capture would hold frames from any neighbour that it sends to."""
        if self._is_exit(leg.transmitter, trail):
            return Fate.DELIVERED
        is_own = any(v.owner == leg.transmitter and not v.place.is_radio for v in leg.seen_at)
        is_nobodys = leg.receiver and leg.receiver not in self._vantages.addresses.transmitters
        is_lost = is_own and is_nobodys and self._ways.is_node(trail.destination)
        return Fate.MISADDRESSED if is_lost and isinstance(leg.receiver, bytes) else Fate.UNKNOWN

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
