"""Reservations, as the file, the flags and the socket spell them."""

from contextlib import suppress
from typing import Any

from etxd.config.settings import as_address
from etxd.config.textfile import Table, as_integer, describe
from etxd.config.units import format_rate
from etxd.protocol.addresses import format_address
from etxd.protocol.reservations.model import (
    LAST_PORT,
    MAX_DSCP,
    MAX_OWN,
    MAX_PRIORITY,
    PROTOCOL_NAMES,
    PROTOCOLS,
    Demand,
)

RESERVATION_SECTION = "reservation"
NEEDS_ETT = 'reservations need the metric ett: set metric = "ett", or --metric ett, on every node'

DSCP_NAMES = {
    "ef": 46,
    **{f"cs{rank}": 8 * rank for rank in range(8)},
    **{f"af{rank}{drop}": 8 * rank + 2 * drop for rank in range(1, 5) for drop in range(1, 4)},
}
_FLOW_KEYS = ("to", "from", "protocol", "port", "source_port")


def _whole(value: object) -> object:
    """A flag's number arrives as text."""
    if isinstance(value, str) and value.isascii() and value.strip().isdigit() and len(value) < 20:
        return int(value)
    return value


def as_port(value: object) -> int:
    return as_integer(_whole(value), 1, LAST_PORT)


def as_priority(value: object) -> int:
    return as_integer(_whole(value), 0, MAX_PRIORITY)


def as_dscp(value: object) -> int:
    if isinstance(value, str) and value.strip().lower() in DSCP_NAMES:
        return DSCP_NAMES[value.strip().lower()]
    with suppress(ValueError):
        return as_integer(_whole(value), 0, MAX_DSCP)
    raise ValueError(
        f"must be a number from 0 to {MAX_DSCP}, or a name such as AF41, not {describe(value)}"
    )


def read_demand(table: Table) -> Demand:
    table.allow((*_FLOW_KEYS, "rate", "both_ways", "priority", "dscp"))
    return Demand(
        destination=int(table.get("to", as_address)),
        protocol=PROTOCOLS[table.choice("protocol", PROTOCOLS)],
        port=table.get("port", as_port),
        rate_bps=table.rate("rate"),
        source=int(table.get("from", as_address)) if "from" in table else None,
        source_port=table.get("source_port", as_port, 0),
        both_ways=table.boolean("both_ways", False),
        priority=table.get("priority", as_priority, 0),
        dscp=table.get("dscp", as_dscp) if "dscp" in table else None,
    )


def spell_demand(demand: Demand) -> dict[str, Any]:
    keys = {
        "to": format_address(demand.destination),
        "from": format_address(demand.source) if demand.source else None,
        "protocol": PROTOCOL_NAMES[demand.protocol],
        "port": demand.port,
        "source_port": demand.source_port or None,
        "rate": format_rate(demand.rate_bps),
        "both_ways": demand.both_ways,
        "priority": demand.priority,
        "dscp": demand.dscp,
    }
    return {key: value for key, value in keys.items() if value is not None}


def read_reservations(table: Table) -> tuple[Demand, ...]:
    sections = table.tables(RESERVATION_SECTION)
    if len(sections) > MAX_OWN:
        raise table.error(RESERVATION_SECTION, f"has {len(sections)} items; the limit is {MAX_OWN}")
    demands = tuple(map(read_demand, sections))
    flows = [demand.terms(0).flow for demand in demands]
    for index, (section, flow) in enumerate(zip(sections, flows, strict=True)):
        if flow in flows[:index]:
            raise section.error("", "covers the same packets as an earlier one; keep one")
    return demands
