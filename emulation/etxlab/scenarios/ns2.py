"""Read an ns-2 movement file, as setdest, BonnMotion and SUMO write it. No Tcl is run."""

import math
import re
from collections import defaultdict
from typing import NamedTuple

from etxd.errors import UserError
from etxlab.scenarios.model import Node, Position, Track, Waypoint
from etxlab.scenarios.movement import position_at
from etxlab.scenarios.values import MAX_METRES, MAX_NODES, MAX_WAYPOINTS

_TIMED = re.compile(r"""\$ns_?\s+at\s+(\S+)\s+["{]\s*(.*?)["}]""", re.IGNORECASE)
_ORDER = re.compile(r"\\?\$node_?\((\d{1,9})\)\s+(setdest|set\s+[XYZ]_)\s+(.*)", re.IGNORECASE)
# setdest's table of distances, and SUMO's switching of applications.
_UNUSED = re.compile(r"\\?\$god_?\s|set\s+(god_|opt\()|\\?\$g\(", re.IGNORECASE)
_EXAMPLE = '$ns_ at 2.0 "$node_(0) setdest 100 200 5"'


class _Order(NamedTuple):
    at_s: float  # -inf: before the run
    verb: str  # setdest, x_, y_ or z_
    numbers: tuple[float, ...]


def parse_movement(text: str, source: str, until_s: float) -> tuple[Node, ...]:
    """The nodes, by number, with as much of their tracks as a run of `until_s` needs."""
    orders: dict[int, list[_Order]] = defaultdict(list)
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if read := _read_line(line.partition("#")[0].strip().rstrip("; \t")):
                orders[read[0]].append(read[1])
        except ValueError as error:
            raise UserError(f"{source}, line {number}: {error}") from None
    if not 0 < len(orders) <= MAX_NODES:
        raise UserError(f"{source} places {len(orders)} nodes; there must be 1 to {MAX_NODES}")
    nodes = tuple(_node(number, orders[number], source, until_s) for number in sorted(orders))
    if (count := sum(len(node.track) for node in nodes)) > MAX_WAYPOINTS:
        raise UserError(
            f"{source} has {count:,} waypoints in the first {until_s:g} s, and the limit is "
            f"{MAX_WAYPOINTS:,}; shorten `duration`"
        )
    return nodes


def _read_line(line: str) -> tuple[int, _Order] | None:
    at_s = -math.inf
    if timed := _TIMED.fullmatch(line):
        at_s, line = _number(timed[1]), timed[2].strip()
        if at_s < 0:
            raise ValueError(f"the time {timed[1]} is before the start")
    if not line or _UNUSED.match(line):
        return None
    if not (order := _ORDER.fullmatch(line)):
        raise ValueError(f"this is not an ns-2 movement, such as {_EXAMPLE}")
    verb, numbers = order[2].split()[-1].lower(), tuple(map(_number, order[3].split()))
    if verb == "setdest" and len(numbers) == 4:
        raise ValueError(
            "setdest has a fourth number, which BonnMotion writes for 3D and for DisasterArea; "
            "generate the movement in 2D, or convert DisasterArea with `NSFile -d`"
        )
    if verb == "setdest" and (len(numbers) != 3 or numbers[2] < 0):
        raise ValueError("setdest takes x, y and a speed of 0 or more")
    if verb != "setdest" and len(numbers) != 1:
        raise ValueError(f"set {verb.upper()} takes one number")
    return int(order[1]), _Order(max(at_s, 0.0) if verb == "setdest" else at_s, verb, numbers)


def _number(word: str) -> float:
    try:
        if abs(value := float(word)) <= MAX_METRES:
            return value
    except ValueError:
        pass
    hint = "; use a point for decimals" if "," in word else ""
    raise ValueError(f"{word[:40]!r} is not a number up to {MAX_METRES:,.0f}{hint}")


def _node(number: int, orders: list[_Order], source: str, until_s: float) -> Node:
    orders.sort(key=lambda order: order.at_s)
    # A node that is first placed during the run waits there until then.
    first = [order for order in orders if order.at_s <= max(orders[0].at_s, 0.0)]
    start = {order.verb: order.numbers[0] for order in first}
    if not {"x_", "y_"} <= start.keys():
        raise UserError(
            f"{source} does not say where node {number} starts; "
            f"it needs `$node_({number}) set X_ ...`, and the same for Y_"
        )
    track: list[Waypoint] = [(0.0, start["x_"], start["y_"])]
    for order in orders:
        if order.at_s <= until_s and order.verb != "z_" and (order.at_s > 0 or order.numbers[1:]):
            _obey(track, order)
    kept = _simplified(track)
    return Node(str(number), (kept[0][1], kept[0][2]), track=kept[1:])


def _obey(track: list[Waypoint], order: _Order) -> None:
    """An order ends the leg that is under way, as in ns-2."""
    here: Position = position_at(track, order.at_s)
    while track[-1][0] > order.at_s:
        track.pop()
    track.append((order.at_s, *here))
    if order.verb == "x_":
        track.append((order.at_s, order.numbers[0], here[1]))
    elif order.verb == "y_":
        track.append((order.at_s, here[0], order.numbers[0]))
    elif (speed_mps := order.numbers[2]) > 0:
        x, y = order.numbers[:2]
        # A node too slow ever to arrive stands still.
        if (arrival_s := order.at_s + math.dist(here, (x, y)) / speed_mps) < 1e15:
            track.append((arrival_s, x, y))


def _simplified(track: list[Waypoint]) -> Track:
    """To the millimetre, and without the waypoints that say nothing."""
    kept: list[Waypoint] = []
    for at_s, x, y in track:
        point = (round(at_s, 4), round(x, 3), round(y, 3))
        if len(kept) > 1 and kept[-2][1:] == kept[-1][1:] == point[1:]:
            kept.pop()
        if not kept or point != kept[-1]:
            kept.append(point)
    if len(kept) > 1 and kept[-2][1:] == kept[-1][1:]:
        kept.pop()
    return tuple(kept)
