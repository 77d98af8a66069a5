"""What a node that stops hands to its next run in the same boot, which then forgets nothing.

To the loop argument such a restart is only a stall, during which the kernel had no routes.
"""

from dataclasses import astuple, fields
from math import inf
from typing import Any

from etxd.protocol import migration
from etxd.protocol.addresses import Flow, Link, Prefix
from etxd.protocol.directory.records import LIFETIME_S, Directory, Record
from etxd.protocol.etxd_stack import EtxdStack
from etxd.protocol.events import Cause
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.probes import Sender
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY
from etxd.protocol.reservations.ledger import Lease
from etxd.protocol.reservations.model import Terms
from etxd.protocol.stack import RfcStack
from etxd.protocol.table.offers import Offer
from etxd.protocol.table.routes import Route
from etxd.protocol.wire.extensions import Features

VERSION = 2
GOOD_FOR_S = 10.0  # after that the neighbours have let go, and a plain start is as good
_OFFER = tuple(each.name for each in fields(Offer) if each.name not in ("key", "link"))
_ROUTE = (
    *("sequence", "valid", "heard_at", "feasibility_distance", "link_cost", "expires_at"),
    *("lost_at", "used_until", "sent_until", "relayed_until", "heard_until"),
)

Snapshot = dict[str, Any]


def take(stack: RfcStack) -> Snapshot:
    """Only etxd's own behaviour has one: with the others the neighbours let go at once."""
    node = stack.node
    head = {"version": VERSION, "setup": _setup(node), "at": node.now}
    if not isinstance(stack, EtxdStack):
        return head
    directory, leases = stack.directory, stack.reservations and stack.reservations.ledger.leases
    return head | {
        "started_at": node.complete_since,
        "clock_origin": node.clock_origin,
        "sequence": [stack.own.sequence, stack.own.issued_at],
        "request_ids": stack.queue.ids,
        "boot_id": stack.beacons.boot_id,
        "probes": {name: sender.sent for name, sender in stack.beacons.senders.items()},
        "neighbours": [_neighbour(each) for each in stack.neighbours if each.up],
        "routes": [
            {"key": r.offer.key, "link": r.link, "precursors": sorted(r.precursors)}
            | {"offer": _values(r.offer, _OFFER), "state": _values(r, _ROUTE)}
            for r in stack.routes
        ],
        "records": [
            [r.owner, r.version, r.expires_at - directory.now, sorted(r.prefixes)]
            for r in directory
        ],
        "withdrawing": list(stack.agreement.withdrawn),
        "catching_up": stack.agreement.is_catching_up,
        "leases": list(map(_lease, leases.values())) if leases else [],
    }


def restore(snapshot: Snapshot, stack: RfcStack) -> None:
    """All of it, or nothing if it is damaged, too old, or from another set-up."""
    node = stack.node
    try:
        saved = migration.from_version_1(snapshot) if snapshot["version"] == 1 else snapshot
        fits = (saved["version"], saved["setup"]) == (VERSION, _setup(node))
        stopped_s = node.now - saved["at"]
        if not (fits and 0 <= stopped_s < GOOD_FOR_S and isinstance(stack, EtxdStack)):
            return
        sequence, issued_at = int(saved["sequence"][0]), float(saved["sequence"][1])
        first_id, last_id = map(int, saved["request_ids"])
        started_at, boot_id = float(saved["started_at"]), int(saved["boot_id"])
        origin = int(saved.get("clock_origin", node.clock_origin))
        senders = {name: Sender(int(sent)) for name, sent in saved["probes"].items()}
        neighbours = [_read_neighbour(stack, each) for each in saved["neighbours"]]
        routes = list(map(_read_route, saved["routes"]))
        records = [_read_record(stack.directory, *each) for each in saved["records"]]
        withdrawn = [Prefix(*each) for each in saved["withdrawing"]]
        leases = [_read_lease(*each) for each in saved["leases"]]
    except (AttributeError, KeyError, IndexError, TypeError, ValueError):
        return
    node.started_at, node.clock_origin = started_at, origin
    stack.own.resume(sequence, issued_at)
    stack.queue.ids, stack.beacons.boot_id = (first_id, last_id), boot_id
    stack.beacons.senders.update(senders)
    for record in records:
        stack.directory.put(record)
    stack.agreement.note_withdrawn(withdrawn)
    stack.agreement.start(catching_up=bool(saved.get("catching_up")))
    for neighbour in neighbours:
        stack.neighbours.put(neighbour)
    if stack.reservations:  # before the routes, which might lead a flow back to its feeder
        for lease in leases:
            stack.reservations.leases.restore(lease)
    for route in routes:
        stack.routes.put(route)
        if route.valid and stack.routes.cost(route) == INFINITY:
            stack.routes.invalidate(route, Cause.SILENT)
    stack.routes.excuse_stall(stopped_s)
    stack.exchange.greet()


def _setup(node: LocalNode) -> list[object]:
    settings = node.policy.settings
    interfaces = [f"{name} {each.address}" for name, each in sorted(node.interfaces.items())]
    return [settings.metric, settings.behaviour, settings.time_scale, settings.ipv6, *interfaces]


def _values(item: object, names: tuple[str, ...]) -> dict[str, object]:
    """JSON has no infinity, and only times in the past are ever infinite here."""
    return {name: "never" if (value := getattr(item, name)) == -inf else value for name in names}


def _numbers(values: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    found = {name: -inf if values[name] == "never" else values[name] for name in names}
    if not all(isinstance(each, int | float) for each in found.values()):
        raise TypeError(names)
    return found


def _neighbour(neighbour: Neighbour) -> dict[str, object]:
    window, estimate, clock = neighbour.window, neighbour.estimate, neighbour.clock
    history = [
        [share, estimate.reverse.total] for share in (estimate.forward, estimate.reverse.share)
    ]
    return {
        "link": neighbour.link,
        "boot_id": neighbour.boot_id,
        "features": neighbour.features and astuple(neighbour.features),
        "carries": [neighbour.accept, neighbour.denied, neighbour.relays],
        "probed": [window.interval_s, window.reported, list(window.slots), history],
        "clock": [clock.before, clock.after],
    }


def _read_neighbour(stack: RfcStack, saved: Any) -> Neighbour:
    neighbour = stack.neighbours.make(Link(*saved["link"]))
    window, estimate, clock = neighbour.window, neighbour.estimate, neighbour.clock
    neighbour.boot_id, neighbour.beacons = saved["boot_id"], True
    neighbour.features = Features(*saved["features"]) if saved["features"] else None
    accept, denied, relays = saved["carries"]
    neighbour.accept = tuple(Prefix(*each) for each in accept)
    neighbour.denied, neighbour.relays = tuple(Prefix(*each) for each in denied), bool(relays)
    interval_s, reported, slots, history = saved["probed"]
    window.interval_s, window.reported = float(interval_s), int(reported)
    window.slots.extend(map(int, slots))
    (forward, _), (share, size) = history
    estimate.forward = float(forward)
    estimate.reverse.restart(float(share) * size, float(size))
    clock.before, clock.after = (each and (int(each[0]), float(each[1])) for each in saved["clock"])
    return neighbour


def _read_route(saved: Any) -> Route:
    key = saved["key"] if isinstance(saved["key"], int) else Prefix(*saved["key"])
    offer = Offer(key=key, link=Link(*saved["link"]), **_numbers(saved["offer"], _OFFER))
    precursors = frozenset(Link(*each) for each in saved["precursors"])
    return Route(offer, precursors=precursors, **_numbers(saved["state"], _ROUTE))


def _lease(lease: Lease) -> list[object]:
    feeders = [[link, *fed] for link, fed in lease.feeders.items()]
    state = [lease.round, lease.until, lease.link, lease.counted]
    return [lease.flow, lease.terms, feeders, *state]


def _read_lease(
    flow: Any, terms: Any, feeders: Any, number: Any, until: Any, link: Any, counted: Any
) -> Lease:
    named, rate_kbit, priority, both_ways, dscp, nodes = terms
    asked = (int(rate_kbit), int(priority), bool(both_ways), None if dscp is None else int(dscp))
    agreed = Terms(Flow(*map(int, named)), *asked, tuple(map(int, nodes)))
    lease = Lease(Flow(*map(int, flow)), agreed, int(number), float(until), counted=bool(counted))
    lease.link = Link(*link) if link else None
    lease.feeders = {Link(*each): (int(its), float(end)) for each, its, end in feeders}
    return lease


def _read_record(into: Directory, owner: Any, version: Any, left_s: Any, listed: Any) -> Record:
    prefixes = frozenset(Prefix(*each) for each in listed)
    expires_at = into.now + min(float(left_s), LIFETIME_S)
    return into.revise(int(owner), int(version), prefixes, expires_at)
