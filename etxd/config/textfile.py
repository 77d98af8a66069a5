"""Read text, TOML and JSON files as people save them, and say exactly what is wrong in one."""

import json
import math
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from etxd.config.units import parse_duration, parse_rate
from etxd.errors import UserError

T = TypeVar("T")

MAX_FILE_BYTES = 1 << 20
UNREADABLE = "\ufffd"  # stands for a byte that is not UTF-8: harmless in a comment, refused in data
_REQUIRED: Any = object()
# tomllib takes time and memory that grow with the square of a dotted key's length.
_ENDLESS_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){64}"""
)
_ODD_SPACES = re.compile("[\u00a0\u2007\u202f]")
_CURLY_QUOTES = re.compile("[\u2018\u2019\u201c\u201d\u201e]")


def read_text(path: Path | str, limit_bytes: int = MAX_FILE_BYTES) -> str:
    """The text of a file in UTF-8, -16 or -32, without its mark and with plain newlines."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    except ValueError:
        raise UserError(f"{str(path)!r} cannot be the name of a file") from None
    if len(data) > limit_bytes:
        raise UserError(f"{path} is larger than the limit of {limit_bytes // 1024} KiB")
    return decode(data, str(path))


def decode(data: bytes, source: str) -> str:
    """As `read_text`, for bytes that came another way. `source` names them in errors."""
    text = data.decode(json.detect_encoding(data), errors="replace")
    if "\0" in text:
        raise UserError(f"{source} is not a text file; save it as UTF-8 text")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Marks turn up inside files that were joined; Ctrl-Z ends a file from DOS.
    return _ODD_SPACES.sub(" ", text.replace("\ufeff", "").removesuffix("\x1a"))


def read_toml(path: Path | str, limit_bytes: int = MAX_FILE_BYTES) -> "Table":
    return parse_toml(read_text(path, limit_bytes), str(path))


def parse_toml(text: str, source: str) -> "Table":
    if _ENDLESS_KEY.search(text):
        raise UserError(f"{source} is nested too deeply")
    return Table(_parse(tomllib.loads, "TOML", text, source), source)


def read_json(path: Path | str, limit_bytes: int = MAX_FILE_BYTES) -> "Table":
    return parse_json(read_text(path, limit_bytes), str(path))


def parse_json(text: str, source: str) -> "Table":
    document = _parse(json.loads, "JSON", text, source)
    if not isinstance(document, dict):
        raise UserError(f"{source} must hold a JSON object, not {describe(document)}")
    return Table(document, source)


def _parse(loads: Callable[[str], Any], language: str, text: str, source: str) -> Any:
    try:
        document = loads(text)
        damaged = UNREADABLE in text and UNREADABLE in repr(document)
    except RecursionError:
        raise UserError(f"{source} is nested too deeply") from None
    except ValueError as error:
        raise UserError(f"{source} is not valid {language}: {error}{_hint(error, text)}") from None
    if damaged:
        lines = enumerate(text.split("\n"), 1)
        number = next((n for n, line in lines if UNREADABLE in line.partition("#")[0]), None)
        where = f"{source}, line {number}," if number else source
        raise UserError(f"{where} has a character in an unknown encoding; save the file as UTF-8")
    return document


def _hint(error: ValueError, text: str) -> str:
    """The likely cause of a syntax error. The line is not quoted: it might hold a secret."""
    lines = text.split("\n")
    found = re.search(r"line (\d+)", str(error))
    line = lines[min(int(found[1]), len(lines)) - 1 if found else -1].partition("#")[0]
    if _CURLY_QUOTES.search(line):
        return '; replace the curly quotes with straight ones (")'
    if re.search(r"=\s*(True|False|TRUE|FALSE|yes|no|on|off)\s*$", line):
        return "; write true or false, in lower case"
    if re.search(r"=\s*\d+,\d+\s*$", line):
        return "; use a point for decimals"
    if re.search(r"=\s*\[?\s*[\d.]*\s*[A-Za-z/]|=\s*\[?\s*\d+\.\d+\.", line):
        return '; put text in "quotes"'
    return ""


def describe(value: object) -> str:
    """A value as an error message shows it."""
    if isinstance(value, list | tuple):
        return "a list"
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 60 else text[:57] + "..."


def suggest(word: str, valid: Iterable[str]) -> str:
    """The end of an error message that points to the valid word nearest to a wrong one."""
    import difflib  # only mistakes need it, and the daemon counts its memory

    words = list(valid)
    nearest = difflib.get_close_matches(word[:80].lower(), words, n=1, cutoff=0.6)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    if len(words) <= 12:
        return f"choose from {', '.join(words)}" if words else "none is allowed here"
    return f"the nearest is {difflib.get_close_matches(word[:80], words, n=1, cutoff=0)[0]!r}"


class Table:
    """Typed access to a table. A getter without a default requires its key.

    Errors read `grid.toml: links[2].loss must be a number from 0 to 1, not 30`.
    """

    def __init__(self, values: Mapping[str, Any], source: str, path: str = "") -> None:
        self.values = values
        self.source = source
        self.path = path

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, key: str, problem: str) -> UserError:
        """An error about a key, or about the whole table if `key` is empty, for you to raise."""
        subject = " ".join(filter(None, (self._name(key), problem)))
        return UserError(f"{self.source}: {subject}" if self.source else subject)

    def allow(self, keys: Iterable[str]) -> None:
        """Refuse any key but these."""
        valid = list(keys)
        for key in self.values:
            if key not in valid:
                raise self.error(key[:80], f"is not a known key; {suggest(key, valid)}")

    def get(self, key: str, convert: Callable[[Any], T], default: T = _REQUIRED) -> T:
        """`convert(value)`, where a ValueError's text continues the sentence `KEY ...`."""
        if key not in self.values:
            if default is _REQUIRED:
                raise self.error(key, "is missing")
            return default
        try:
            return convert(self.values[key])
        except ValueError as error:
            raise self.error(key, str(error)) from None

    def each(self, key: str, convert: Callable[[Any], T], default: list[T] = _REQUIRED) -> list[T]:
        """As `get`, for each item of a list. One item alone stands for a list of one."""
        if key not in self.values:
            return self.get(key, list, default)
        if not isinstance(self.values[key], list):
            return [self.get(key, convert)]
        items = {f"{key}[{index}]": item for index, item in enumerate(self.values[key])}
        table = Table(items, self.source, self.path)
        return [table.get(name, convert) for name in items]

    def text(self, key: str, default: str = _REQUIRED) -> str:
        return self.get(key, as_text, default)

    def boolean(self, key: str, default: bool = _REQUIRED) -> bool:
        return self.get(key, as_boolean, default)

    def integer(
        self, key: str, default: int = _REQUIRED, *, low: float = 0, high: float = math.inf
    ) -> int:
        return self.get(key, lambda value: as_integer(value, low, high), default)

    def number(
        self, key: str, default: float = _REQUIRED, *, low: float = 0, high: float = math.inf
    ) -> float:
        return self.get(key, lambda value: as_number(value, low, high), default)

    def duration(
        self, key: str, default: float = _REQUIRED, *, low: float = 0, high: float = math.inf
    ) -> float:
        """Seconds, from a number or from text such as `250ms`."""
        return self.get(key, lambda value: as_duration(value, low, high), default)

    def rate(self, key: str, default: int = _REQUIRED) -> int:
        """Bits a second, from text such as `5mbit`."""
        return self.get(key, as_rate, default)

    def choice(self, key: str, choices: Iterable[str], default: str = _REQUIRED) -> str:
        """One of the lower-case `choices`, written in any case."""
        return self.get(key, lambda value: as_choice(value, choices), default)

    def table(self, key: str) -> "Table":
        """A table within this one; empty if it is absent."""
        return Table(self.get(key, _as_mapping, {}), self.source, self._name(key))

    def tables(self, key: str) -> list["Table"]:
        """A list of tables; empty if it is absent."""
        return [
            Table(values, self.source, self._name(f"{key}[{index}]"))
            for index, values in enumerate(self.each(key, _as_mapping, []))
        ]

    def _name(self, key: str) -> str:
        return ".".join(filter(None, (self.path, key)))


def _wrong(wanted: str, value: object) -> ValueError:
    return ValueError(f"must be {wanted}, not {describe(value)}")


def _span(low: float, high: float) -> str:
    if high == math.inf:
        return "" if low == -math.inf else f" of at least {low:.15g}"
    return f" from {low:.15g} to {high:.15g}"


def _as_mapping(value: object) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise _wrong("a table", value)
    return value


def as_text(value: object) -> str:
    if not isinstance(value, str):
        raise _wrong("text in quotes", value)
    return value.strip()


def as_boolean(value: object) -> bool:
    if not isinstance(value, bool):
        raise _wrong("true or false, without quotes", value)
    return value


def _is_within(value: object, low: float, high: float) -> bool:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return low <= value <= high and abs(value) < 1e30


def as_number(value: Any, low: float = 0, high: float = math.inf) -> float:
    if not _is_within(value, low, high):
        raise _wrong(f"a number{_span(low, high)}", value)
    return float(value)


def as_integer(value: Any, low: float = 0, high: float = math.inf) -> int:
    if not _is_within(value, low, high) or value != int(value):
        raise _wrong(f"a whole number{_span(low, high)}", value)
    return int(value)


def as_duration(value: Any, low: float = 0, high: float = math.inf) -> float:
    seconds = _parsed(parse_duration, value) if isinstance(value, str) else value
    if not _is_within(seconds, low, high):
        raise _wrong(f"a time{_span(low, high)} seconds", value)
    return float(seconds)


def as_rate(value: object) -> int:
    if not isinstance(value, str):
        raise _wrong('a rate with its unit, such as "5mbit"', value)
    return _parsed(parse_rate, value)


def as_choice(value: object, choices: Iterable[str]) -> str:
    valid = list(choices)
    if not isinstance(value, str) or value.strip().lower() not in valid:
        raise _wrong(f"one of {', '.join(valid)}", value)
    return value.strip().lower()


def _parsed(parse: Callable[[str], T], text: str) -> T:
    try:
        return parse(text)
    except ValueError as error:
        raise ValueError(f"is wrong: {error}") from None
