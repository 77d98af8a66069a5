"""The paper's equation 3."""

from etxd.protocol.numbers import INFINITY, LARGEST_COST

PACKET_BITS = 8 * 1500
LEAST_RESIDUAL_SHARE = 0.02  # so a full link costs fifty idle ones, and stays usable


def residual_kbit(capacity_kbit: int, taken_kbit: int) -> float:
    return max(capacity_kbit - taken_kbit, LEAST_RESIDUAL_SHARE * capacity_kbit)


def link_ett(etx: int, bandwidth_kbit: float) -> int:
    """In milliseconds × 10⁴, as `etx` is a count × 10⁴."""
    if etx == INFINITY:
        return INFINITY
    return min(max(round(etx * PACKET_BITS / bandwidth_kbit), 1), LARGEST_COST)
