"""Read an ns-2 movement file, as setdest, BonnMotion and SUMO write it."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from etxd.errors import UserError
from etxlab.scenarios.model import Node, NodeEvent, Radio, Scenario, Track, Waypoint
from etxlab.scenarios.movement import place_at
from etxlab.scenarios.tcl import NODE, as_number, each_command
from etxlab.scenarios.values import MAX_NODES, MAX_WAYPOINTS

_ORDER = re.compile(rf"{NODE} (setdest|set [XYZ]_) (.*)", re.IGNORECASE)
# setdest's table of distances, and SUMO's list of the times that its movements already give.
_UNUSED = re.compile(r"\\?\$god_? |set (god_|opt\()|\\?\$g\(", re.IGNORECASE)
_EXAMPLE = '$ns_ at 2.0 "$node_(0) setdest 100 200 5"'
_AXES = ("x_", "y_", "z_")
STEADY_SHARE = 0.9  # of the gaps between SUMO's lines; the others are a vehicle's absences


class _Order(NamedTuple):
    at_s: float  # -inf: before the run
    verb: str  # setdest, or one of _AXES
    numbers: tuple[float, ...]


def parse_movement(text: str, source: str, until_s: float) -> Scenario:
    """The nodes, by number, with as much of their tracks as a run of `until_s` needs.

    A node is off while the file does not place it.
    """
    orders = _read(text, source)
    starts = {number: _start(number, own, source) for number, own in orders.items()}
    step_s = _sumo_step_s(orders, starts)
    nodes, events = [], list[NodeEvent]()
    for number, own in orders.items():
        switches = list(_switches(str(number), own, step_s))
        events += (event for event in switches if 0 < event.at_s < until_s)
        nodes.append(_node(str(number), starts[number], own, until_s, switches[0].at_s <= 0))
    if (count := sum(len(node.track) for node in nodes)) > MAX_WAYPOINTS:
        raise UserError(
            f"{source} has {count:,} waypoints in the first {until_s:g} s, and the limit is "
            f"{MAX_WAYPOINTS:,}; shorten `duration`"
        )
    absent = {event.node for event in events} | {node.name for node in nodes if not node.running}
    note = (
        f"{len(absent)} of the {len(nodes)} nodes in {source} enter late or leave early, and are "
        "off while they are away"
    )
    notes = (note,) if absent else ()
    return Scenario("", until_s, tuple(nodes), events=tuple(events), radio=Radio(), notes=notes)


def _read(text: str, source: str) -> dict[int, list[_Order]]:
    orders: dict[int, list[_Order]] = defaultdict(list)

    def note(_line: int, at_s: float | None, command: str) -> None:
        if not _UNUSED.match(command):
            number, order = _order(at_s, command)
            orders[number].append(order)
            if len(orders) > MAX_NODES:
                raise ValueError(f"there are more nodes than the limit of {MAX_NODES}")

    each_command(text, source, note)
    if not orders:
        raise UserError(f"{source} places 0 nodes; there must be 1 to {MAX_NODES}")
    return {n: sorted(orders[n], key=lambda order: order.at_s) for n in sorted(orders)}


def _order(at_s: float | None, command: str) -> tuple[int, _Order]:
    if not (order := _ORDER.fullmatch(command)):
        raise ValueError(f"this is not an ns-2 movement, such as {_EXAMPLE}")
    verb, numbers = order[2].split()[-1].lower(), tuple(map(as_number, order[3].split()))
    if verb == "setdest" and len(numbers) == 4:
        raise ValueError(
            "setdest has a fourth number, which BonnMotion writes for 3D and for DisasterArea; "
            "generate the movement in 2D, or convert DisasterArea with `NSFile -d`"
        )
    if verb == "setdest" and (len(numbers) != 3 or numbers[2] < 0):
        raise ValueError("setdest takes x, y and a speed of 0 or more")
    if verb != "setdest" and len(numbers) != 1:
        raise ValueError(f"set {verb.upper()} takes one number")
    if at_s is None:
        at_s = 0.0 if verb == "setdest" else -math.inf
    return int(order[1]), _Order(at_s, verb, numbers)


def _start(number: int, orders: Sequence[_Order], source: str) -> Waypoint:
    first = [order for order in orders if order.at_s <= max(orders[0].at_s, 0.0)]
    start = {"z_": 0.0} | {order.verb: order.numbers[0] for order in first}
    if not set(_AXES) <= start.keys():
        raise UserError(
            f"{source} does not say where node {number} starts; "
            f"it needs `$node_({number}) set X_ ...`, and the same for Y_"
        )
    return (0.0, *(start[axis] for axis in _AXES))


def _sumo_step_s(
    orders: Mapping[int, Sequence[_Order]], starts: Mapping[int, Waypoint]
) -> float | None:
    """SUMO writes a vehicle's place at each step that it is on the road, its first place too.

    None if the file is not of that kind.
    """
    gaps: Counter[float] = Counter()
    longest = 0
    for number, own in orders.items():
        moves = [order for order in own if order.verb == "setdest"]
        if moves and moves[0].numbers[:2] != starts[number][1:3]:
            return None
        gaps.update(round(b.at_s - a.at_s, 4) for a, b in pairwise(moves))
        longest = max(longest, len(moves))
    if longest < 3:  # too few to show a step
        return None
    ((step_s, count),) = gaps.most_common(1)
    return step_s if step_s and count >= STEADY_SHARE * gaps.total() else None


def _switches(name: str, orders: Sequence[_Order], step_s: float | None) -> Iterator[NodeEvent]:
    times_s = [order.at_s for order in orders if order.verb == "setdest"]
    if step_s is None or not times_s:
        yield NodeEvent(orders[0].at_s, name, "start")
        return
    yield NodeEvent(times_s[0], name, "start")
    for at_s, next_s in pairwise([*times_s, math.inf]):
        if next_s - at_s > 1.5 * step_s:
            yield NodeEvent(round(at_s + step_s, 4), name, "stop")
            yield NodeEvent(next_s, name, "start")


def _node(
    name: str, start: Waypoint, orders: Sequence[_Order], until_s: float, running: bool
) -> Node:
    track = [start]
    for order in orders:
        if order.at_s <= until_s and (order.at_s > 0 or order.verb == "setdest"):
            _obey(track, order)
    (_, x, y, height_m), *later = _simplified(track)
    if all(point[3] == height_m for point in later):
        later = [point[:3] for point in later]
    return Node(name, (x, y), running=running, track=tuple(later), height_m=height_m)


def _obey(track: list[Waypoint], order: _Order) -> None:
    """An order ends the leg that is under way, as in ns-2."""
    place = place_at(track, order.at_s)
    while track[-1][0] > order.at_s:
        track.pop()
    track.append((order.at_s, *place))
    if order.verb in _AXES:
        place[_AXES.index(order.verb)] = order.numbers[0]
        track.append((order.at_s, *place))
    elif (speed_mps := order.numbers[2]) > 0:
        x, y = order.numbers[:2]
        # A node too slow ever to arrive stands still.
        if (arrival_s := order.at_s + math.dist(place[:2], (x, y)) / speed_mps) < 1e15:
            track.append((arrival_s, x, y, place[2]))


def _simplified(track: list[Waypoint]) -> Track:
    """To the millimetre, and without the waypoints that say nothing."""
    kept: list[Waypoint] = []
    for at_s, *place in track:
        point = (round(at_s, 4), *(round(metres, 3) for metres in place))
        if len(kept) > 1 and kept[-2][1:] == kept[-1][1:] == point[1:]:
            kept.pop()
        if not kept or point != kept[-1]:
            kept.append(point)
    if len(kept) > 1 and kept[-2][1:] == kept[-1][1:]:
        kept.pop()
    return tuple(kept)
