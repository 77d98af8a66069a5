"""The lines of the Tcl files that ns-2's generators write. They are read, and never run."""

import math
import re
from collections.abc import Callable

from etxd.errors import UserError
from etxlab.scenarios.values import MAX_METRES

NODE = r"\\?\$node_?\((\d{1,9})\)"
_TIMED = re.compile(r"""\$ns_? at (\S+) ["{] ?(.*?) ?["}]""", re.IGNORECASE)


def each_command(text: str, source: str, obey: Callable[[int, float | None, str], None]) -> None:
    """Give `obey` each line's number, its time if it has one, and its command, singly spaced.

    A ValueError from `obey` is reported with the line.
    """
    for number, line in enumerate(text.split("\n"), 1):
        command, at_s = " ".join(line.partition("#")[0].split()).rstrip("; "), None
        try:
            if timed := _TIMED.fullmatch(command):
                at_s, command = as_number(timed[1]), timed[2]
                if at_s < 0:
                    raise ValueError(f"the time {timed[1]} is before the start")
            if command:
                obey(number, at_s, command)
        except ValueError as error:
            raise UserError(f"{source}, line {number}: {error}") from None


def as_number(word: str, limit: float = MAX_METRES) -> float:
    try:
        if abs(value := float(word)) <= limit and math.isfinite(value):
            return value
    except ValueError:
        pass
    hint = "; use a point for decimals" if "," in word else ""
    bound = f" up to {limit:,.0f}" if limit < math.inf else ""
    raise ValueError(f"{word[:40]!r} is not a number{bound}{hint}")
