"""Every node that the roster or a roll call knows of, and the cheapest way to it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from heapq import heappop, heappush

from etxd.protocol.addresses import Address
from etxd.protocol.fleet.answers import Reply
from etxd.protocol.fleet.claims import Standing
from etxd.protocol.numbers import INFINITY
from etxd.protocol.wire.fleet import Adjacent, Claim


@dataclass(slots=True)
class Member:
    addresses: list[Address] = field(default_factory=list)  # the main one first
    claim: Claim | None = None
    reply: Reply | None = None
    reachable: bool = False
    way: tuple[int, int] | None = None  # cost and hops


def census(
    here: Address, claims: Iterable[Claim], replies: Mapping[Address, Reply]
) -> dict[Address, Member]:
    """By main address. A node that takes no part in roll calls counts if it has a link."""
    held = {each.address: each for each in claims if each.standing != Standing.GONE}
    main_of = {address: each.node for address, each in held.items()}
    main_of |= {port.address: main for main, reply in replies.items() for port in reply.ports}
    main_of |= {main: main for main in replies}
    replies = _confirmed(replies, main_of)
    links = [link for reply in replies.values() for _, link in reply.links if link.cost != INFINITY]
    main_of = {link.address: link.address for link in links} | main_of
    members: dict[Address, Member] = {}
    for address, main in sorted(main_of.items(), key=lambda pair: (pair[1], pair[0])):
        member = members.setdefault(main, Member([main], held.get(main), replies.get(main)))
        if address != main:
            member.addresses.append(address)
        member.reachable = main in replies
    for link in links:
        members[main_of[link.address]].reachable |= not link.answers
    frontier = [(0, 0, here)] if here in members else []
    while frontier:
        cost, hops, main = heappop(frontier)
        member = members[main]
        if member.way or not member.reachable:
            continue
        member.way = (cost, hops)
        if member.reply and (member.reply.carries.relay or main == here):
            for _, link in member.reply.links:
                if link.cost != INFINITY:
                    heappush(frontier, (cost + link.cost, hops + 1, main_of[link.address]))
    return members


def _confirmed(
    replies: Mapping[Address, Reply], main_of: Mapping[Address, Address]
) -> dict[Address, Reply]:
    """Without the links that the other end disowns: they led to a node that had its address."""
    listed = {(a, main_of.get(link.address)) for a in replies for _, link in replies[a].links}

    def is_stale(main: Address, link: Adjacent) -> bool:
        other = main_of.get(link.address, 0)
        return link.cost != INFINITY and other in replies and (other, main) not in listed

    return {
        main: replace(reply, links=[each for each in reply.links if not is_stale(main, each[1])])
        for main, reply in replies.items()
    }
