"""Log lines for the interfaces and the announced networks, as their states change."""

import logging
from collections.abc import Mapping

from etxd.linux.host.layout import UP, HostLayout
from etxd.protocol.addresses import Prefix

log = logging.getLogger("etxd")

MOST_NAMED = 8  # networks in one line


class ChangeLog:
    def __init__(self) -> None:
        self._states: dict[str, tuple[str, object]] = {}
        self._offers: Mapping[Prefix, str | None] = {}

    def report(self, layout: HostLayout, offers: Mapping[Prefix, str | None]) -> None:
        self._report_interfaces(layout)
        changed: dict[str | None, list[Prefix]] = {}
        for prefix, fault in offers.items():
            if prefix not in self._offers or self._offers[prefix] != fault:
                changed.setdefault(fault, []).append(prefix)
        for fault, prefixes in changed.items():
            if fault:
                log.warning("not announcing %s: %s", _listed(prefixes), fault)
            else:
                log.info("announcing %s", _listed(prefixes))
        if gone := [p for p, fault in self._offers.items() if not fault and p not in offers]:
            log.info("no longer announcing %s", _listed(gone))
        self._offers = offers

    def _report_interfaces(self, layout: HostLayout) -> None:
        states = {name: (each.state, each.address) for name, each in layout.interfaces.items()}
        for name, (state, _) in self._states.items():
            if state == UP and name not in states:
                log.info("no longer routing on %s", name)
        for name, (state, address) in states.items():
            if state == UP and self._states.get(name) != (state, address):
                log.info("routing on %s as %s", name, address)
            elif state != self._states.get(name, (None,))[0]:
                log.warning("%s %s; waiting for it", name, state)
        self._states = dict(states)


def _listed(prefixes: list[Prefix]) -> str:
    more = len(prefixes) - MOST_NAMED
    return ", ".join(map(str, prefixes[:MOST_NAMED])) + (f" and {more} more" if more > 0 else "")
