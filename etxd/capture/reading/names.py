"""How addresses and costs are written. A capture repeats a few of each many times."""

from etxd.capture.reading.bounded import Memo
from etxd.protocol.addresses import format_address
from etxd.protocol.numbers import as_decimal


def _format_etx(cost: int) -> str:
    decimal = as_decimal(cost)
    return "inf" if decimal is None else f"{decimal:.2f}"


name = Memo(format_address).__getitem__
format_etx = Memo(_format_etx).__getitem__
