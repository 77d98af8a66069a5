"""Reads a restart snapshot of version 1, as release 0.2 wrote it."""

from typing import Any

from etxd.protocol.numbers import INFINITY

COMPLETE_S = 15.0  # for which that release remembered a lost route
_OFFER = ("advertised", "advertised_etx", "hops", "issued_at", "expires_at")
_USE = ("used_until", "sent_until", "relayed_until", "heard_until")
_ROUTE = (
    *("valid", "advertised", "advertised_etx", "link_cost", "hops", "issued_at", "expires_at"),
    *("feasibility_distance", *_USE),
)


def from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    at = old["at"]
    # Its adverts for shared prefixes have no row today: the directory's records stand for them.
    defaults = [each for each in old["gateways"] if not each[0][1] and each[4] is not None]
    return old | {
        "version": 2,
        "started_at": max(old["started_at"], at - COMPLETE_S),
        "neighbours": [
            {"link": link, "boot_id": boot_id, "features": features, "probed": probed}
            | {"carries": [accept, [], True], "clock": [None, None]}
            for link, features, accept, probed, boot_id, *_ in old["neighbours"]
        ],
        "routes": [_route(at, *each) for each in old["routes"]]
        + [_default_route(at, *each) for each in defaults],
    }


def _route(
    at: float, to: Any, sequence: int, link: Any, kept: Any, precursors: Any, *values: Any
) -> dict[str, Any]:
    known = dict(zip(_ROUTE, values, strict=True))
    offer = {"issuer": to, "sequence": sequence, "dated": False, "surcharge": 0, "period_s": 0}
    return {
        "key": to,
        "link": link,
        "precursors": precursors,
        "offer": offer | {name: known[name] for name in _OFFER},
        "state": known | {"sequence": sequence, "heard_at": at, "lost_at": "never"},
    }


def _default_route(
    at: float, prefix: Any, own: Any, link: Any, offers: Any, sequence: int, least: int, *_: Any
) -> dict[str, Any]:
    lost = ([0, 0, 0, 0, INFINITY, INFINITY, 0], at + COMPLETE_S)
    advert, expires_at = next(((a, end) for by, a, end in offers if by == link), lost)
    gateway, _number, cost, etx, hops = advert[2:]
    state = (bool(link), cost, etx, INFINITY, hops + 1, at, expires_at, least)
    values = (*state, *("never" for _ in _USE))
    return _route(at, gateway, sequence, link or ["", 0], None, [], *values) | {"key": prefix}
