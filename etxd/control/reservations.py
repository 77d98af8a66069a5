"""The control socket's requests about reservations."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from etxd.config.bandwidth import NEEDS_ETT, read_demand
from etxd.config.textfile import Table
from etxd.control.feed import News
from etxd.control.node import Plane
from etxd.control.reports import Report
from etxd.control.requests import ANSWER_TIMEOUT_S, working_router
from etxd.errors import UserError
from etxd.protocol.reservations.model import ReservationChanged


async def reserve(plane: Plane, request: Table) -> Report:
    """Answers once the path has confirmed or refused. A client that leaves takes it back."""
    demand = read_demand(Table(request.table("reservation").values, ""))
    if plane.config.settings.metric != "ett":
        raise UserError(NEEDS_ETT)
    node, router = plane.node, await working_router(plane)
    ett = router.ett(node.now())
    assert ett is not None
    try:
        number = ett.reserve(demand)
    except ValueError as error:
        raise UserError(str(error)) from None

    def is_outcome(news: News) -> bool:
        return isinstance(news, ReservationChanged) and news.reservation.id == number

    with plane.feed.expecting(is_outcome) as outcome:
        node.flush()
        try:
            timeout_s = ANSWER_TIMEOUT_S * plane.config.settings.time_scale
            event: ReservationChanged = await asyncio.wait_for(outcome, timeout_s)
        except TimeoutError:
            raise UserError("the reservation got no answer; try again") from None
        finally:
            if outcome.cancelled() and (ett := router.ett(node.now())):
                ett.release(number)
                node.flush()
    return event.details()


async def reservations(plane: Plane, request: Table) -> list[Report]:
    ett = plane.node.router.ett(plane.node.now()) if plane.node.router else None
    return [view.details() for view in ett.reservations()] if ett else []


async def release(plane: Plane, request: Table) -> Report:
    node, number = plane.node, request.integer("id")
    found = next(
        (each for each in await reservations(plane, request) if each["id"] == number), None
    )
    if found is None or node.router is None or (ett := node.router.ett(node.now())) is None:
        raise UserError(f"there is no reservation {number}; `etxd reserve list` shows the IDs")
    if found["configured"]:
        raise UserError(
            f"reservation {number} is in the configuration file; take it out, and `etxd reload`"
        )
    ett.release(number)
    node.flush()
    return {"id": number, "state": "released"}


HANDLERS: dict[str, Callable[[Plane, Table], Awaitable[Any]]] = {
    handler.__name__: handler for handler in (reserve, reservations, release)
}
