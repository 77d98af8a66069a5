"""How addresses and costs are written. A capture repeats a few of each many times."""

from functools import lru_cache

from etxd.protocol.addresses import format_address
from etxd.protocol.numbers import as_decimal

name = lru_cache(maxsize=1 << 14)(format_address)


@lru_cache(maxsize=1 << 14)
def format_etx(cost: int) -> str:
    decimal = as_decimal(cost)
    return "inf" if decimal is None else f"{decimal:.2f}"
