"""The public interface of a user's own link metric: `link_cost(link: LinkQuality) -> float`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from math import inf, isnan
from typing import Any, TypeAlias

from etxd.protocol.numbers import INFINITY, LARGEST_COST, UNIT


@dataclass(frozen=True, slots=True, kw_only=True)
class LinkQuality:
    """What a node knows of the link to one neighbour. Later versions may add fields."""

    forward: float  # the share of this node's probes that the neighbour hears
    reverse: float  # the share of the neighbour's probes that this node hears
    etx: float  # etxd's own estimate, 1.0 for a perfect link
    wired: bool
    cost: float = 1.0  # what `--metric etx` makes of it, with its bit rate and delay
    signal_dbm: float | None = None  # None, here and below: this host cannot tell
    bit_rate_bps: int | None = None
    delay_s: float | None = None  # the round trip with empty queues
    age_s: float = 0.0  # since the neighbour was first heard
    queue: int | None = None  # the packets that wait to leave this node
    energy: float | None = None  # the share of this node's battery that is left
    time_s: float = 0.0  # since the daemon started
    state: dict[str, Any] = field(default_factory=dict, repr=False)  # the metric's, for this link


LinkCost: TypeAlias = Callable[[LinkQuality], float]


def cost_by(link_cost: LinkCost, link: LinkQuality) -> int:
    """In the wire's units. Raise ValueError, with the reason, if the cost cannot be used."""
    try:
        cost = link_cost(link)
    except Exception as error:
        raise ValueError(f"link_cost raised {error!r} for {link}") from error
    if isinstance(cost, bool) or not isinstance(cost, int | float) or isnan(cost):
        raise ValueError(f"link_cost returned {cost!r} for {link}; it must return a number")
    if cost * UNIT < 1:
        raise ValueError(
            f"link_cost returned {cost!r} for {link}; every link must cost at least "
            f"{1 / UNIT}, or a path could get longer without getting dearer, and routes could loop"
        )
    return INFINITY if cost == inf or cost * UNIT > LARGEST_COST else round(cost * UNIT)


def check_metric(link_cost: LinkCost) -> None:
    """Try it on links from perfect to nearly dead. Raise ValueError as `cost_by` does."""
    ratios = (1.0, 0.9, 0.5, 0.1)
    for forward, reverse, wired in product(ratios, ratios, (False, True)):
        etx = 1 / (forward * reverse)
        link = LinkQuality(forward=forward, reverse=reverse, etx=etx, cost=etx, wired=wired)
        cost_by(link_cost, link)
