"""Rates and durations, as people write them. Parsers raise ValueError with a sentence to show."""

import re
from decimal import Decimal

_QUANTITY = re.compile(r"\s*(\d{1,18}(?:\.\d{0,18})?|\.\d{1,18})\s*([^\d\s.,][^\d]{0,15}?)?\s*")
_RATE_UNIT = re.compile(r"([kmg]?)(?:bits?(?:/s|/sec)?|b/s|bps)", re.IGNORECASE)
_RATE_PREFIXES = {"g": 10**9, "m": 10**6, "k": 10**3, "": 1}
_SECONDS = {
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), Decimal("0.001")),
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), Decimal(1)),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), Decimal(60)),
    **dict.fromkeys(("h", "hour", "hours"), Decimal(3600)),
}
MAX_RATE_BPS = 10**12


def _split(text: str, what: str, examples: str) -> tuple[Decimal, str]:
    match = _QUANTITY.fullmatch(text) if len(text) <= 64 else None
    if match is None:
        hint = "use a point for decimals and no other separator" if "," in text else examples
        raise ValueError(f"{text[:64]!r} is not {what}; {hint}")
    return Decimal(match[1]), match[2] or ""


def parse_rate(text: str) -> int:
    """Bits a second, from `5mbit`, `5 Mbit/s`, `512 kbps` and the like."""
    examples = "write it like 500kbit or 5mbit"
    number, unit = _split(text, "a rate", examples)
    if not unit:
        raise ValueError(f"the rate {text!r} has no unit; {examples}")
    if re.search(r"B(ps|/s)?$|(?i:byte)", unit):
        raise ValueError(f"{text!r} looks like bytes, and rates are in bits; {examples}")
    match = _RATE_UNIT.fullmatch(unit) if unit.isascii() else None
    if match is None:
        raise ValueError(f"{unit!r} is not a unit of rate; {examples}")
    rate_bps = round(number * _RATE_PREFIXES[match[1].lower()])
    if not 1 <= rate_bps <= MAX_RATE_BPS:
        raise ValueError(f"the rate {text!r} is not between 1bit and {format_rate(MAX_RATE_BPS)}")
    return rate_bps


def format_rate(rate_bps: float) -> str:
    """The spelling that `parse_rate` reads back, to three decimals: `5mbit`, `1.5kbit`."""
    prefix = next((p for p, size in _RATE_PREFIXES.items() if rate_bps >= size), "")
    return f"{_trimmed(rate_bps / _RATE_PREFIXES[prefix])}{prefix}bit"


def parse_duration(text: str) -> float:
    """Seconds, from `250ms`, `1.5 s`, `30min`, `2h` or a bare number of seconds."""
    examples = "write it like 250ms, 10s or 5min"
    number, unit = _split(text, "a duration", examples)
    if unit.lower() not in _SECONDS:
        raise ValueError(f"{unit!r} is not a unit of time; {examples}")
    return float(number * _SECONDS[unit.lower()])


def format_duration(seconds: float) -> str:
    """A duration for the eye, in at most two units: `250ms`, `1.5s`, `3m 20s`, `12d 4h`."""
    if 0 < seconds < 1:
        return f"{_trimmed(round(seconds * 1000, 1))}ms"
    if seconds < 60:
        return f"{_trimmed(round(seconds, 1))}s"
    minutes, second = divmod(round(seconds), 60)
    hours, minute = divmod(minutes, 60)
    days, hour = divmod(hours, 24)
    if days:
        return f"{days}d {hour}h"
    return f"{hour}h {minute}m" if hour else f"{minute}m {second}s"


def _trimmed(number: float) -> str:
    return f"{number:.3f}".rstrip("0").rstrip(".")
