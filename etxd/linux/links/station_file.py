"""A driver's figures from a file, for a radio that the kernel does not show."""

import json
import math
from dataclasses import fields
from pathlib import Path

from etxd.linux.links.stations import Reading
from etxd.protocol.link.stations import StationReport

SUFFIX = ".stations"
MAX_BYTES = 1 << 20
COUNTS = {each.name for each in fields(StationReport)} - {"signal_dbm"}


def read_station_file(path: Path) -> Reading[str]:
    """No file is no stations. A wrong one is a ValueError."""
    try:
        with path.open("rb") as file:
            document = json.loads(file.read(MAX_BYTES))
        stations = {mac.lower(): _report(each) for mac, each in document["stations"].items()}
        survey_ms = None
        if "busy_ms" in document:
            survey_ms = _amount(document["active_ms"]), _amount(document["busy_ms"])
        return Reading(stations, survey_ms, document.get("fixed_rates") is True)
    except FileNotFoundError:
        return Reading({})
    except KeyError as error:
        raise ValueError(f"{path} lacks {error}") from None
    except (AttributeError, OverflowError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a list of stations: {error}") from None


def _report(figures: dict[str, float | None]) -> StationReport:
    counts = {key: int(_amount(n)) for key, n in figures.items() if key in COUNTS and n is not None}
    signal = figures.get("signal_dbm")
    return StationReport(**counts, signal_dbm=None if signal is None else _amount(signal, -200))


def _amount(value: float, least: float = 0) -> float:
    if not least <= value < math.inf:
        raise ValueError(f"{value} is out of range")
    return value
