"""The limits of a scenario, and the converters for values that several keys share."""

from collections.abc import Callable
from ipaddress import ip_network
from typing import Any

from etxd.config.textfile import Table, as_number, as_text, describe
from etxlab.scenarios.model import IpNetwork, Loss, Position, Waypoint

FORMAT_VERSION = 1
MAX_FILE_BYTES = 8 << 20
MAX_NODES = 10_000
MAX_FLOWS = 1_000
MAX_PACKETS = 20_000_000  # over all flows: each arrival is kept in memory
MAX_DURATION_S = 86_400
MAX_NAME_LENGTH = 64
MAX_METRES = 1e7
MAX_SPEED_MPS = 1000
MAX_ATTENUATION_DB = 1000
MAX_TRACE_BYTES = 64 << 20
MAX_WAYPOINTS = 200_000  # over all nodes: so many still fit in a scenario's own file
MAX_PROGRAMS = 1_000
MAX_COMMAND_LENGTH = 10_000


def check_count(document: Table, key: str, limit: int) -> None:
    """Refuse a list that is too long, before any work goes into its entries."""
    if isinstance(entries := document.values.get(key), list) and len(entries) > limit:
        raise document.error(key, f"number {len(entries)}; the limit is {limit}")


def as_joules(value: object) -> float:
    return as_number(value, 0.001, 1e12)


def as_name(value: object) -> str:
    """A node's name. A whole number is taken as its digits, since a grid's nodes are numbered."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"must be a node's name, not {describe(value)}")
    name = str(value).strip()
    # Media name files after nodes.
    if not 0 < len(name) <= MAX_NAME_LENGTH or not name.isprintable() or "/" in name:
        raise ValueError(
            f"must be a name of 1 to {MAX_NAME_LENGTH} printable characters "
            f"without a slash, not {describe(value)}"
        )
    if name in (".", ".."):
        raise ValueError(f"must be a name with more than dots, not {describe(value)}")
    return name


def as_ends(value: object) -> tuple[str, str]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError('must name two nodes, as in ["A", "B"]')
    a, b = map(as_name, value)
    if a == b:
        raise ValueError(f"must name two different nodes, not {a!r} twice")
    return a, b


def as_lan(value: object) -> IpNetwork:
    text = as_text(value)
    try:
        lan = ip_network(text, strict=False)
    except ValueError:
        lan = None
    if lan is None or "/" not in text or "%" in text:
        raise ValueError(
            f"must be a network, such as 192.168.1.0/24 or fd00:1::/64, not {describe(value)}"
        )
    first = lan.network_address
    if ip_network(text.partition("/")[0]).network_address != first:
        raise ValueError(f"has host bits set in {text}; did you mean {lan}?")
    if first.is_unspecified:
        raise ValueError(f"is no LAN; for an uplink, give the node the setting announce = '{lan}'")
    if first.is_multicast or first.is_loopback or first.is_link_local or first.is_reserved:
        raise ValueError(f"must be a network of ordinary hosts, not {text}")
    return lan


def as_share(value: Any) -> float:
    try:
        return as_number(value, 0, 1)
    except ValueError as error:
        raise ValueError(f"{error}; 30% is written 0.3") from None


def as_loss(value: object) -> Loss:
    return _one_or_two(value, as_share, "[there, back]")


def as_speeds(value: object) -> tuple[float, float]:
    low, high = sorted(
        _one_or_two(value, lambda v: as_number(v, 0, MAX_SPEED_MPS), "[slowest, fastest]")
    )
    return low, high


def as_area(value: object) -> tuple[float, float]:
    return _one_or_two(value, lambda v: as_number(v, 1, MAX_METRES), "[width, height]")


def as_attenuation(value: object) -> float:
    return as_number(value, 0, MAX_ATTENUATION_DB)


def as_place(value: object) -> tuple[float, ...]:
    if not isinstance(value, list) or len(value) not in (2, 3):
        raise ValueError("must be [x, y] or [x, y, height], in metres")
    return tuple(as_number(v, -MAX_METRES, MAX_METRES) for v in value)


def as_position(value: object) -> Position:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("must be [x, y], in metres")
    x, y = as_place(value)
    return x, y


def as_waypoint(value: object) -> Waypoint:
    if not isinstance(value, list) or len(value) not in (3, 4):
        raise ValueError("must be [time, x, y] or [time, x, y, height], in seconds and metres")
    return (as_number(value[0]), *as_place(value[1:]))


def as_command(value: object) -> str:
    command = as_text(value)
    if not 0 < len(command) <= MAX_COMMAND_LENGTH or "\0" in command:
        raise ValueError(f"must be a shell command of 1 to {MAX_COMMAND_LENGTH:,} characters")
    return command


def _one_or_two(value: object, convert: Callable[[Any], float], form: str) -> tuple[float, float]:
    if not isinstance(value, list):
        return convert(value), convert(value)
    if len(value) != 2:
        raise ValueError(f"must be one number, or two as {form}")
    return convert(value[0]), convert(value[1])
