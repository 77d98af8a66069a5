"""What a node that stops hands to its next run in the same boot, which then forgets nothing.

To the loop argument such a restart is only a stall, during which the kernel had no routes.
"""

from collections.abc import Callable, Iterable
from dataclasses import astuple
from math import inf, isinf
from typing import Any

from etxd.protocol.addresses import Flow, Link, Prefix
from etxd.protocol.link.measure import LinkMeasure
from etxd.protocol.link.neighbours import Neighbour
from etxd.protocol.link.probes import Sender
from etxd.protocol.networks.agreement import LOST_NEIGHBOUR_S
from etxd.protocol.networks.directory import LIFETIME_S, Record, checksum_of
from etxd.protocol.networks.gateways import Entry
from etxd.protocol.node import LocalNode
from etxd.protocol.reservations.leases import Lease, Terms
from etxd.protocol.stack import Stack
from etxd.protocol.table.routes import Route
from etxd.protocol.wire.extensions import Features, Kept, Network

VERSION = 1
GOOD_FOR_S = 10.0  # after that the neighbours have let go, and a plain start is as good
_ROUTE = (
    *("valid", "advertised", "advertised_etx", "link_cost", "hops", "issued_at", "expires_at"),
    *("feasibility_distance", "used_until", "sent_until", "relayed_until", "heard_until"),
)
_NEIGHBOUR = ("boot_id", "beacons", "extended")
_ENTRY = ("sequence", "feasibility_distance", "refused_until", "used_until")

Snapshot = dict[str, Any]


def take(stack: Stack) -> Snapshot:
    node = stack.node
    return {
        "version": VERSION,
        "setup": _setup(node),
        "at": node.now,
        "started_at": node.complete_since,
        "sequence": [stack.own.sequence, stack.own.issued_at],
        "request_ids": stack.queue.ids,
        "boot_id": stack.probes.boot_id,
        "probes": {name: sender.sent for name, sender in stack.probes.senders.items()},
        "neighbours": [_neighbour(each) for each in stack.neighbours if each.up],
        "routes": [
            [
                r.destination,
                r.sequence,
                r.link,
                r.kept and astuple(r.kept),
                sorted(r.precursors),
                *_values(r, _ROUTE),
            ]
            for r in stack.routes
        ],
        "gateways": [
            [
                e.prefix,
                e.own,
                e.selected and e.selected.link,
                [[k, astuple(a), at] for k, (a, at) in e.offers.items()],
                *_values(e, _ENTRY),
            ]
            for e in stack.gateways
        ],
        "records": [
            [r.owner, r.version, r.expires_at - stack.directory.now, sorted(r.prefixes)]
            for r in stack.directory
        ],
        "withdrawing": stack.agreement.withdrawing(),
        "leases": list(map(_lease, stack.reservations.leases)) if stack.reservations else [],
    }


def read(snapshot: Snapshot, stack: Stack) -> Callable[[], None] | None:
    """The step that restores it. None if it is damaged, too old, or from another set-up."""
    node = stack.node
    try:
        fits = (snapshot["version"], snapshot["setup"]) == (VERSION, _setup(node))
        if (
            not fits
            or not 0 <= node.now - snapshot["at"] < GOOD_FOR_S
            or not node.policy.uses.watch
        ):
            return None
        sequence, issued_at = int(snapshot["sequence"][0]), float(snapshot["sequence"][1])
        first_id, last_id = map(int, snapshot["request_ids"])
        started_at, boot_id = float(snapshot["started_at"]), int(snapshot["boot_id"])
        senders = {name: Sender(int(sent)) for name, sent in snapshot["probes"].items()}
        neighbours = [_read_neighbour(node, *each) for each in snapshot["neighbours"]]
        routes = [_read_route(*each) for each in snapshot["routes"]]
        entries = [_read_entry(*each) for each in snapshot["gateways"]]
        records = [_read_record(stack.directory.now, *each) for each in snapshot["records"]]
        withdrawing = [Prefix(*each) for each in snapshot["withdrawing"]]
        leases = [_read_lease(*each) for each in snapshot["leases"]]
        stopped_s = node.now - snapshot["at"]
    except (AttributeError, KeyError, IndexError, TypeError, ValueError):
        return None

    def restore() -> None:
        node.started_at, stack.queue.ids = started_at, (first_id, last_id)
        stack.own.resume(sequence, issued_at)
        stack.probes.boot_id, stack.probes.senders = boot_id, senders
        for neighbour in neighbours:
            stack.neighbours.restore(neighbour)
        stack.agreement.hold(withdrawing, node.now + LOST_NEIGHBOUR_S)
        for record in records:
            stack.directory.put(record)
        if stack.reservations:  # before the routes, which might lead a flow back to its feeder
            for lease in leases:
                stack.reservations.leases.restore(lease)
        for route in routes:
            stack.routes.restore(route)
        stack.routes.excuse_stall(stopped_s)
        for entry, link in entries:
            stack.gateways.restore(entry, link)
        stack.prefixes.review(withdrawing)
        stack.exchange.greet()

    return restore


def _setup(node: LocalNode) -> list[object]:
    settings = node.policy.settings
    interfaces = [f"{name} {each.address}" for name, each in sorted(node.interfaces.items())]
    return [settings.metric, settings.behaviour, settings.time_scale, settings.ipv6, *interfaces]


def _values(item: object, names: Iterable[str]) -> list[object]:
    """JSON has no infinity, and only times in the past are ever infinite here."""
    values = (getattr(item, name) for name in names)
    return ["never" if isinstance(each, float) and isinf(each) else each for each in values]


def _fill(item: object, names: Iterable[str], values: Iterable[Any]) -> None:
    for name, value in zip(names, values, strict=True):
        if not isinstance(value, int | float | None) and value != "never":
            raise TypeError(name)
        setattr(item, name, -inf if value == "never" else value)


def _neighbour(neighbour: Neighbour) -> list[object]:
    measure, features = neighbour.measure, neighbour.features
    history = [[each.ratio, each.size] for each in (measure.forward, measure.reverse)]
    probed = [measure.interval_s, measure.reported, list(measure.window), history]
    return [
        neighbour.link,
        features and astuple(features),
        neighbour.accept,
        probed,
        *_values(neighbour, _NEIGHBOUR),
    ]


def _read_neighbour(
    node: LocalNode, link: Any, features: Any, accept: Any, probed: Any, *values: Any
) -> Neighbour:
    neighbour = Neighbour(Link(*link), node.now, LinkMeasure(node.now))
    neighbour.features = Features(*features) if features else None
    neighbour.accept = tuple(Prefix(*each) for each in accept)
    neighbour.measure.restore(*probed)
    _fill(neighbour, _NEIGHBOUR, values)
    return neighbour


def _read_route(
    destination: Any, sequence: Any, link: Any, kept: Any, precursors: Any, *values: Any
) -> Route:
    route = Route(int(destination), int(sequence), Link(*link), kept=Kept(*kept) if kept else None)
    route.precursors = frozenset(Link(*each) for each in precursors)
    _fill(route, _ROUTE, values)
    return route


def _read_entry(
    prefix: Any, own: Any, link: Any, offers: Any, *values: Any
) -> tuple[Entry, Link | None]:
    entry = Entry(Prefix(*prefix), own=bool(own))
    entry.offers = {Link(*each): (Network(*advert), float(at)) for each, advert, at in offers}
    _fill(entry, _ENTRY, values)
    return entry, Link(*link) if link else None


def _lease(lease: Lease) -> list[object]:
    feeders = [[link, *fed] for link, fed in lease.feeders.items()]
    state = [lease.round, lease.until, lease.link, lease.counted]
    return [astuple(lease.flow), astuple(lease.terms), feeders, *state]


def _read_lease(
    flow: Any, terms: Any, feeders: Any, number: Any, until: Any, link: Any, counted: Any
) -> Lease:
    named, rate_kbit, priority, both_ways, dscp, nodes = terms
    agreed = Terms(
        Flow(*map(int, named)),
        int(rate_kbit),
        int(priority),
        bool(both_ways),
        None if dscp is None else int(dscp),
        tuple(map(int, nodes)),
    )
    lease = Lease(Flow(*map(int, flow)), agreed, int(number), float(until), counted=bool(counted))
    lease.link = Link(*link) if link else None
    lease.feeders = {Link(*each): (int(its), float(end)) for each, its, end in feeders}
    return lease


def _read_record(now: float, owner: Any, version: Any, left_s: Any, listed: Any) -> Record:
    prefixes = frozenset(Prefix(*each) for each in listed)
    expires_at = now + min(float(left_s), LIFETIME_S)
    return Record(int(owner), int(version), checksum_of(prefixes), prefixes, expires_at)
