"""This node's claims to its addresses, and what it does when another node makes the same one.

Clones share all that is on disk, so no stored identity can tell a twin from this node's last run.
A node outbids any other claim to its address. Only a twin that is alive can answer, naming this
run's nonce. Then the one of lower standing moves, unless its address was set by hand.
"""

from collections.abc import Container
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from math import inf
from random import Random

from etxd.protocol.addresses import Address, Link, Prefix
from etxd.protocol.events import AddressKept, AddressMoved, DuplicateAddress
from etxd.protocol.fleet.roster import MAX_CLAIMS, Roster
from etxd.protocol.stack import RfcStack
from etxd.protocol.wire.fleet import Claim
from etxd.protocol.wire.messages import Message, Notice, Probe

RENEWAL_HOURS = 72
TRIAL_S = 30.0  # an address that has been held this long is not given up without proof of a twin
BID_RATE, BID_BURST_S = 0.1, 40.0  # twins that cannot move outbid each other for ever
TWIN_MEMORY_S = 35.0
DOUBT_LIMITS = ((2.0, 1.0), (0.2, 60.0))  # rate and burst: soon after each other, but not for long
MOST_SERIAL = 0xFFFFFFFF


class Standing(IntEnum):
    GONE = 0  # the node has given the address up
    ON_TRIAL = 1
    SETTLED = 2
    BY_HAND = 3


@dataclass(frozen=True, slots=True)
class Lease:
    """An address that the node may give up. It does so after `patience` claims by others."""

    address: Address
    patience: float = 0  # just drawn. 1: stored on other hardware, perhaps. Infinite: its own


def free_address(mesh: Prefix, taken: Container[Address], random: Random) -> Address | None:
    reserved = mesh.length < 31  # the first and the last address (RFC 3021)
    first, count = mesh.address + reserved, (1 << mesh.host_bits) - 2 * reserved
    drawn = (first + each for each in random.sample(range(count), min(count, MAX_CLAIMS + 1)))
    return next((each for each in drawn if each not in taken), None)


class Claims:
    def __init__(self, stack: RfcStack, roster: Roster) -> None:
        self._node, self._outbox, self._roster = stack.node, stack.outbox, roster
        self._neighbours = stack.neighbours
        self._nonce = self._moved_from = 0
        self._about = (0, b"", b"")  # this node's main address, its release and its name
        self._standings: dict[Address, Standing] = {}
        self._twins: dict[Address, tuple[float, Claim]] = {}
        self._bids: set[Address] = set()  # that wait for the rate limit
        self.lease: Lease | None = None
        roster.outbid.connect(self._outbid)
        roster.rival_named.connect(self._rival_named)
        roster.aged.connect(self._renew)

    def introduce(self, name: str, release: str, lease: Lease | None) -> None:
        node, before = self._node, (self._about, self._standings)
        self._nonce = self._nonce or node.random.randrange(1, 1 << 32)
        if lease is None or self.lease is None or lease.address != self.lease.address:
            self._take(lease)
        self._about = (node.address or 0, release.encode(), name.encode())
        self._standings = {a: self._standing(a) for a in sorted(node.addresses) if node.in_mesh(a)}
        for address in before[1].keys() - self._standings.keys():
            if (claim := self._roster.claims.get(address)) and claim.nonce == self._nonce:
                self._issue(address)
        for address, standing in self._standings.items():
            if (self._about, standing) != (before[0], before[1].get(address)):
                self._issue(address)

    def twins(self) -> list[Claim]:
        """Of the live nodes that have one of this node's addresses, and will not move."""
        since = self._node.now - TWIN_MEMORY_S
        return [c for at, c in self._twins.values() if at > since and c.address in self._standings]

    def hear_doubted(self, message: Message, link: Link) -> None:
        """Twins cannot be neighbours, and only one of them can pass a third node's challenge.

        So the claims of the two ends cross such a link. A replayed claim proves no twin.
        """
        node, own = self._node, self._node.interfaces[link.interface].address
        for each in message.extensions:
            if isinstance(each, Claim) and each.address in (link.address, own):
                self._roster.hear(each, link.address)
        hears_us = isinstance(message, Probe) and own in dict(message.neighbours)
        if not (link.address == own or hears_us or self._neighbours.get(link)):
            return  # a stranger that cannot hear a challenge
        best = map(self._roster.claims.get, dict.fromkeys((own, link.address)))
        claims = tuple(filter(None, best))
        if claims and all(node.buckets.allow(each, node.now, *each) for each in DOUBT_LIMITS):
            self._outbox.broadcast(Notice(extensions=claims), (link.interface,))

    def _take(self, lease: Lease | None) -> None:
        self.lease = lease
        if lease and lease.patience < inf:
            self._node.after(TRIAL_S, partial(self._settle, lease.address))

    def _settle(self, address: Address) -> None:
        if self.lease and self.lease.address == address:
            self.lease = Lease(address, inf)
            if address in self._standings:
                self._standings[address] = Standing.SETTLED
                self._issue(address)

    def _standing(self, address: Address) -> Standing:
        if self.lease is None or self.lease.address != address:
            return Standing.BY_HAND
        return Standing.SETTLED if self.lease.patience == inf else Standing.ON_TRIAL

    def _issue(self, address: Address) -> None:
        """A first claim on trial has serial 0, so that it displaces no settled one."""
        old = self._roster.claims.get(address)
        standing = self._standings.get(address, Standing.GONE)
        if old and old.serial == MOST_SERIAL:
            return
        serial = old.serial + 1 if old else int(standing != Standing.ON_TRIAL)
        rival = old.nonce if old and old.nonce != self._nonce else 0
        rival = self._moved_from if old is None else rival
        self._roster.put(Claim(address, serial, standing, self._nonce, rival, 0, *self._about))

    def _outbid(self, theirs: Claim, in_range: bool) -> None:
        address, lease = theirs.address, self.lease
        if (standing := self._standings.get(address)) is None:
            return
        is_alive = theirs.rival == self._nonce and theirs.standing != Standing.GONE
        stays = theirs.standing == Standing.BY_HAND
        if lease and lease.address == address and theirs.standing != Standing.GONE:
            self.lease = replace(lease, patience=lease.patience - 1)
            junior = is_alive and (standing, self._nonce) < (theirs.standing, theirs.nonce)
            stays = junior or lease.patience <= 0 or (in_range and lease.patience < inf)
            if stays and self._move(address):
                self._moved_from = address
                return
        if is_alive and stays:
            self._twins[address] = (self._node.now, theirs)
            self._node.warn_once(DuplicateAddress(address))
        if address not in self._bids:
            self._bids.add(address)
            self._bid(address)

    def _rival_named(self, theirs: Claim) -> None:
        if theirs.rival in self._standings and theirs.standing == Standing.ON_TRIAL:
            self._node.emit(AddressKept(theirs.address))

    def _bid(self, address: Address) -> None:
        node = self._node
        if not node.buckets.allow(("bid", address), node.now, BID_RATE, BID_BURST_S):
            node.after(1.0, partial(self._bid, address))
            return
        self._bids.discard(address)
        if address in self._standings:
            self._issue(address)

    def _move(self, address: Address) -> bool:
        node, claims = self._node, self._roster.claims
        taken = {a for a, each in claims.items() if each.standing != Standing.GONE}
        replacement = free_address(node.mesh[0], taken | node.addresses, node.random)
        if replacement is not None:
            del self._standings[address]
            self._take(Lease(replacement))
            node.emit(AddressMoved(address, replacement))
        return replacement is not None

    def _renew(self) -> None:
        for address in self._standings:
            claim = self._roster.claims.get(address)
            if claim is None or claim.age_hours >= RENEWAL_HOURS:
                self._issue(address)
