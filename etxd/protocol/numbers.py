"""Sequence numbers that wrap, costs that saturate, and odds."""

from math import ceil, log

UNIT = 10_000  # a perfect link: the paper sends ETX × 10⁴
INFINITY = 0xFFFFFFFF
# Below this the first byte of an ETX field is zero, which tells it from an RFC 3561 extension.
LARGEST_COST = 0x00FFFFFF
PROBE_WINDOW = 10  # the paper's w/τ: an LPP's counts are out of this many probes
# Numbers this near to half the circle apart have no order, or 1 < 3 < 2³¹ + 2 < 1 would hold.
OPPOSITE_BAND = 1 << 20


def lead(sequence: int, other: int) -> int:
    """How far `sequence` is ahead of `other`, as a signed 32-bit difference (RFC 3561 §6.1)."""
    return ((sequence - other + 0x80000000) & 0xFFFFFFFF) - 0x80000000


def is_newer(sequence: int, other: int) -> bool:
    return 0 < lead(sequence, other) < 0x80000000 - OPPOSITE_BAND


def newest(sequence: int, other: int) -> int:
    return other if is_newer(other, sequence) else sequence


def successor(sequence: int, steps: int = 1) -> int:
    return (sequence + steps) & 0xFFFFFFFF


def add_costs(cost: int, other: int) -> int:
    total = cost + other
    return total if total < INFINITY else INFINITY


def link_etx(forward: float, reverse: float) -> int:
    """The paper's equation 1, from the two delivery ratios."""
    delivered = forward * reverse
    return round(UNIT / delivered) if delivered * LARGEST_COST > UNIT else INFINITY


def as_decimal(cost: int | None) -> float | None:
    """A cost as users see it: 1.0 is a perfect link, and None is infinity."""
    return None if cost is None or cost == INFINITY else cost / UNIT


def tries_needed(success: float, risk: float, most: int) -> int:
    """How many tries in a row fail together with no more than this `risk`."""
    if success <= 0:
        return most
    return min(ceil(log(risk) / log(max(1 - success, risk))), most)
