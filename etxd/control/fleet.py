"""The requests that concern the whole mesh. Text from other nodes is cleaned here, once."""

import asyncio
import re
from dataclasses import asdict
from math import inf
from typing import Any

from etxd.config.names import clean_name
from etxd.config.settings import as_address
from etxd.config.textfile import Table
from etxd.control.node import Plane
from etxd.control.reports import Report
from etxd.control.requests import ANSWER_TIMEOUT_S, working_router
from etxd.errors import UserError
from etxd.protocol.addresses import Address, format_address, parse_address
from etxd.protocol.fleet.census import Member, census
from etxd.protocol.fleet.claims import Standing
from etxd.protocol.fleet.member import Fleet
from etxd.protocol.fleet.rollcall import CALLER_RATE, Replies
from etxd.protocol.numbers import INFINITY, as_decimal
from etxd.protocol.wire.fleet import Adjacent, Claim, Port
from etxd.tables import printable

NO_FLEET = "the metric hops and the paper's behaviour do not learn of other nodes; use the default"


class FleetRequests:
    """One roll call at a time, and no faster than other nodes pass them on."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._next_at = -inf
        self._last: tuple[float, list[Report]] = (-inf, [])
        self.handlers = {each.__name__: each for each in (self.names, self.census, self.links_at)}

    async def names(self, plane: Plane, request: Table) -> dict[str, str]:
        """By address, from the roster. It sends nothing."""
        router = plane.node.router
        fleet = router.fleet(plane.node.now()) if router else None
        claims = fleet.roster.claims.values() if fleet else ()
        named = ((c, name_in(c)) for c in claims if c.standing != Standing.GONE)
        return {format_address(claim.address): name for claim, name in named if name}

    async def census(self, plane: Plane, request: Table) -> list[Report]:
        asked_at = plane.node.now()
        async with self._turn:
            if self._last[0] < asked_at:  # else one has ended while this request waited
                fleet, replies = await self._call(plane, 0)
                here = next(iter(replies))
                members = census(here, fleet.roster.claims.values(), replies)
                self._last = (plane.node.now(), [_member(each) for each in members.values()])
            return self._last[1]

    async def links_at(self, plane: Plane, request: Table) -> list[Report]:
        address = request.get("address", as_address)
        async with self._turn:
            _, replies = await self._call(plane, parse_address(str(address)))
        if not replies:
            raise UserError(f"{address} does not answer; `etxd nodes` lists the nodes that do")
        return [_link(*each) for each in next(iter(replies.values())).links]

    async def _call(self, plane: Plane, target: Address) -> tuple[Fleet, Replies]:
        router, node, scale = (
            await working_router(plane),
            plane.node,
            plane.config.settings.time_scale,
        )
        await asyncio.sleep(max(self._next_at - node.now(), 0))
        if (fleet := router.fleet(node.now())) is None:
            raise UserError(NO_FLEET)
        self._next_at = node.now() + scale / CALLER_RATE
        done: asyncio.Future[Replies] = asyncio.get_running_loop().create_future()
        fleet.roll_calls.start(
            lambda replies: None if done.done() else done.set_result(replies), target
        )
        node.flush()
        try:
            return fleet, await asyncio.wait_for(done, ANSWER_TIMEOUT_S * scale)
        except TimeoutError:
            raise UserError("the roll call did not end; try again") from None


def name_in(claim: Claim) -> str | None:
    return clean_name(_text(claim.node_name)) or None


def _text(padded: bytes) -> str:
    return padded.rstrip(b"\0").decode(errors="replace")


def _member(member: Member) -> Report:
    claim, reply, (cost, hops) = member.claim, member.reply, member.way or (INFINITY, None)
    report: dict[str, Any] = {
        "name": name_in(claim) if claim else None,
        "address": format_address(member.addresses[0]),
        "version": re.sub(r"[^\w.+-]", "?", _text(claim.release), flags=re.A) if claim else None,
        "reachable": member.reachable,
        "hops": hops,
        "cost": as_decimal(min(cost, INFINITY)),
        "addresses": [format_address(each) for each in member.addresses],
        "links": [_link(*each) for each in reply.links] if reply else [],
    }
    if reply:
        ranges = {"accept": [*map(str, reply.accept)], "deny": [*map(str, reply.denied)]}
        report["carries"] = asdict(reply.carries) | ranges
    return report


def _link(port: Port, link: Adjacent) -> Report:
    """With the keys of `etxd neighbors`."""
    return {
        "address": format_address(link.address),
        "interface": printable(_text(port.interface)),
        "usable": link.cost != INFINITY,
        "etx": as_decimal(link.etx),
        "cost": as_decimal(link.cost),
        "forward_delivery": min(link.forward_percent, 100) / 100,
        "reverse_delivery": min(link.reverse_percent, 100) / 100,
        "silent_s": round(link.silent_ms / 1000, 1),
        "bit_rate_bps": 1000 * link.rate_kbit or None,
        "delay_ms": None,
    }
