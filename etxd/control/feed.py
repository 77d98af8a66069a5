"""The one stream of events, fanned out to the counters, the log, monitors and waiting requests."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from etxd.protocol.actions import Refuse, Release
from etxd.protocol.events import Dropped, Event, Fault

log = logging.getLogger("etxd")

News: TypeAlias = Event | Release | Refuse

DROP_BURST_LINES = 3
_QUIET_FAULTS = (Fault.UNCHALLENGED, Fault.OTHER_METRIC)  # routine, and said by another event


class Feed:
    def __init__(self) -> None:
        self.events: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter({fault.name.lower(): 0 for fault in Fault})
        self._kinds: dict[type[Event], str] = {}
        self._listeners: list[Callable[[Any], None]] = []

    def publish(self, news: News) -> None:
        if isinstance(news, Event):
            self._count(news)
            _log(news)
        for listener in self._listeners:
            listener(news)

    @contextmanager
    def listening(self, listener: Callable[[News], None]) -> Iterator[None]:
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    @contextmanager
    def expecting(self, wanted: Callable[[News], bool]) -> Iterator[asyncio.Future[Any]]:
        """A future for the first news that is `wanted`. Enter before causing it."""
        future: asyncio.Future[Any] = asyncio.get_running_loop().create_future()

        def listener(news: News) -> None:
            if not future.done() and wanted(news):
                future.set_result(news)

        with self.listening(listener):
            yield future

    def _count(self, event: Event) -> None:
        if type(event) not in self._kinds:
            self._kinds[type(event)] = event.kind
        self.events[self._kinds[type(event)]] += 1
        if isinstance(event, Dropped):
            self.dropped[event.fault.name.lower()] += 1


def event_report(event: Event) -> dict[str, Any]:
    """An event as `etxd monitor --json` prints it."""
    level = event.LEVEL.name.lower()
    head = {"time": round(time.time(), 3), "event": event.kind, "level": level}
    return head | event.details() | {"text": event.describe()}


class _Sentence:
    """Worded only if the line gets past the log's limit."""

    def __init__(self, event: Event) -> None:
        self._event = event

    def __str__(self) -> str:
        return self._event.describe()


def _log(event: Event) -> None:
    level = int(event.LEVEL)
    limit: dict[str, object] = {"topic": type(event)}
    if isinstance(event, Dropped):
        level = logging.DEBUG if event.fault in _QUIET_FAULTS else level
        limit = {"topic": event.fault, "burst": DROP_BURST_LINES}
    if log.isEnabledFor(level):
        log.log(level, "%s", _Sentence(event), extra=limit)
