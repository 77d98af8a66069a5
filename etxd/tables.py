"""Aligned tables for a terminal."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_NUMBER = re.compile(r"[-+]?\d+(\.\d+)? ?[a-zA-Z%/]*|-|inf|")


def format_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Columns two spaces apart, numbers to the right, None as `-`, floats to two decimals.

    With no headings, only the rows are shown. The text has no final newline.
    """
    body = [[_cell(value) for value in row] for row in rows]
    lines = [list(headings), *body] if headings else body
    columns = []
    for column in zip(*lines, strict=True):
        width = max(map(_width, column))
        values = column[1:] if headings else column
        right = bool(values) and all(_NUMBER.fullmatch(value) for value in values)
        columns.append([_pad(text, width, right) for text in column])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def printable(text: str) -> str:
    """Text from elsewhere, on one line and with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.2f}" if isinstance(value, float) else printable(str(value))


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)


def _pad(text: str, width: int, right: bool) -> str:
    spaces = " " * (width - _width(text))
    return spaces + text if right else text + spaces
