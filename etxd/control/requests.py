"""What each request on the control socket does."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from etxd.config.settings import as_any_address
from etxd.config.textfile import Table
from etxd.control import reports
from etxd.control.node import Plane
from etxd.control.reports import Report
from etxd.errors import UserError
from etxd.protocol.actions import Refuse, Release
from etxd.protocol.addresses import IPV6, Address, address_of, format_address
from etxd.protocol.events import TraceFinished
from etxd.protocol.router import Router

ANSWER_TIMEOUT_S = 120.0  # a backstop: the router ends every search and trace well before


async def status(plane: Plane, request: Table) -> Report:
    return plane.status()


async def neighbors(plane: Plane, request: Table) -> list[Report]:
    return reports.neighbors(plane.node)


async def routes(plane: Plane, request: Table) -> Iterator[Report]:
    router = plane.node.router
    views = router.routes(plane.node.now()) if router else []
    return map(reports.route, sorted(views, key=lambda view: view.destination))


async def networks(plane: Plane, request: Table) -> Iterator[Report]:
    router = plane.node.router
    return map(reports.network, router.networks(plane.node.now()) if router else [])


async def groups(plane: Plane, request: Table) -> list[Report]:
    return reports.groups(plane.node)


async def discover(plane: Plane, request: Table) -> Report:
    router, address = await _target(plane, request)
    outcome = await _outcome(plane, router.discover, address, (Release, Refuse))
    views = router.routes(plane.node.now()) if isinstance(outcome, Release) else []
    covering = [view for view in views if view.destination.holds(address)]
    if not covering:
        raise UserError(f"found no route to {format_address(address)}; {_why_not(plane, address)}")
    return reports.route(max(covering, key=lambda view: view.destination.length))


async def trace(plane: Plane, request: Table) -> Report:
    route = await discover(plane, request)  # also for its account of why there is none
    router, address = await _target(plane, request)
    # A trace message has no room for an IPv6 address, so it goes to the network's owner.
    target = address_of(route["gateway"]) if address >= IPV6 else address
    report = reports.trace(await _outcome(plane, router.trace, target, (TraceFinished,)))
    return report | {"destination": format_address(address)}


async def reload(plane: Plane, request: Table) -> Report:
    # Shielded, so that a client that leaves cannot stop it half-way.
    return {"changed": await asyncio.shield(plane.reload_or_raise())}


HANDLERS: dict[str, Callable[[Plane, Table], Awaitable[Any]]] = {
    handler.__name__: handler
    for handler in (status, neighbors, routes, networks, groups, discover, trace, reload)
}


async def working_router(plane: Plane) -> Router:
    """The router, once its wait after a start is over."""
    router = plane.node.router
    if router is None or reports.state(plane.node) == "waiting":
        raise UserError("no interface works yet; `etxd status` says why")
    await asyncio.sleep(router.ready_in_s(plane.node.now()))
    return router


async def _target(plane: Plane, request: Table) -> tuple[Router, Address]:
    address = request.get("address", as_any_address)
    if any(each.address == str(address) for each in plane.node.interfaces()):
        raise UserError(f"{address} is this node's own address; name another node")
    return await working_router(plane), address_of(address)


async def _outcome(
    plane: Plane,
    start: Callable[[float, Address], None],
    address: Address,
    kinds: tuple[type[Release | Refuse | TraceFinished], ...],
) -> Any:
    timeout_s = ANSWER_TIMEOUT_S * plane.config.settings.time_scale
    with plane.feed.expecting(lambda n: isinstance(n, kinds) and n.destination == address) as news:
        start(plane.node.now(), address)
        plane.node.flush()
        try:
            return await asyncio.wait_for(news, timeout_s)
        except TimeoutError:
            raise UserError(f"no answer about {format_address(address)}; try again") from None


def _why_not(plane: Plane, address: Address) -> str:
    router = plane.node.router
    views = router.networks(plane.node.now()) if router else []
    holding = [view for view in views if view.prefix.holds(address) and view.state != "standby"]
    best = max(holding, key=lambda view: view.prefix.length, default=None)
    in_mesh = router is not None and router.in_mesh(address)
    if best and (
        not in_mesh or any(mesh.prefixlen < best.prefix.length for mesh in plane.node.prefixes)
    ):
        if best.own:
            return "this node is itself its gateway, so the host's own routes lead there"
        owner = format_address(best.owner)
        if best.state == "not accepted":
            return f"{owner} announces {best.prefix}, which this node does not accept: see `accept`"
        return (
            f"{owner} announces {best.prefix}; check that it and each relay are up and accept that"
        )
    if not in_mesh:
        mesh = ", ".join(map(str, plane.node.prefixes))
        return f"it is no host of the mesh ({mesh}), and no accepted gateway leads to it"
    if not any(each["usable"] for each in reports.neighbors(plane.node)):
        return "this node has no neighbor: see `etxd neighbors`"
    return "check that it runs etxd, and that it has neighbors"
