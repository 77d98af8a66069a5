"""The doctor inside the running daemon: it logs each finding when it comes, and when it goes."""

import asyncio
import json
import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Any

from etxd.config.file import Config
from etxd.control.fleet import name_in
from etxd.control.node import RunningNode
from etxd.doctor.diagnosis import ERROR, Diagnosis
from etxd.doctor.firewall import presence
from etxd.doctor.firewall.presence import Attachment
from etxd.doctor.neighbours import ONE_WAY_AFTER_S, NeighbourRecord, other_mtus
from etxd.doctor.site import Site
from etxd.linux.host.devices import Device
from etxd.protocol.addresses import Prefix, format_address, parse_address
from etxd.protocol.fleet.claims import Claims
from etxd.protocol.wire.fleet import Claim

log = logging.getLogger("etxd")

LOOK_S = 2.0
HOST_LOOK_S = 15.0  # and at once when an interface or the settings change
FIREWALL_PROGRAM = "etxd.doctor.firewall.needs"
# That program costs half as much as the daemon's own start, so it waits until routing is under way.
FIRST_FIREWALL_LOOK_S = 5.0
BURST_LINES = 5


class Examiner:
    def __init__(self, node: RunningNode, config: Callable[[], Config]) -> None:
        self._node, self._config = node, config
        self._neighbours = NeighbourRecord()
        self._links: list[Device] = []
        self._host_faults: list[Diagnosis] = []
        self._firewall_faults: list[Diagnosis] = []
        self._firewall_seen: object = None
        self._logged: list[Diagnosis] = []

    def note(self, event: object) -> None:
        self._neighbours.note(self._node.now(), event)

    def report(self) -> list[dict[str, Any]]:
        return [each.document() for each in self._faults()]

    async def run(self) -> None:
        seen: object = None
        host_due, firewall_from = -inf, self._node.now() + FIRST_FIREWALL_LOOK_S
        while True:
            setting = (list(self._node.interfaces()), self._config())
            if setting != seen or self._node.now() >= host_due:
                early = self._node.now() < firewall_from
                seen, host_due = setting, firewall_from if early else self._node.now() + HOST_LOOK_S
                try:
                    await self._examine_host(with_firewall=not early)
                except OSError as error:  # usually an interface went while it was being read
                    log.debug("could not examine the host: %s", error)
                except Exception:  # it reads other programs' state, and must not end the routing
                    log.exception("could not examine the host", extra={"burst": 1})
            self._log_changes()
            await asyncio.sleep(LOOK_S)

    def _faults(self) -> list[Diagnosis]:
        found = self._host_faults + self._firewall_faults
        if router := self._node.router:
            now, config = self._node.now(), self._config()
            views = router.neighbours(now)
            own = [parse_address(each.address) for each in self._node.interfaces() if each.address]
            mesh = [Prefix.of(prefix) for prefix in self._node.prefixes]
            found += self._neighbours.faults(now, views, own, mesh, config.settings.metric)
            found += self._neighbours.unsigned(now)
            if fleet := router.fleet(now):
                found = _with_twins(found, fleet.claims)
            found += other_mtus(views, self._links)
            # Until its wait after a start is over, this node is silent.
            speaking = views if router.ready_in_s(now) <= 0 else []
            found += self._neighbours.one_way(now, speaking, _one_way_patience_s(config))
        return found

    def _log_changes(self) -> None:
        found = self._faults()
        for fault in found:
            if fault not in self._logged:
                level = logging.ERROR if fault.severity == ERROR else logging.WARNING
                log.log(level, "%s", fault, extra={"topic": fault.code, "burst": BURST_LINES})
        for fault in self._logged:
            if not any((f.code, f.subject) == (fault.code, fault.subject) for f in found):
                log.info("no longer so: %s", fault.problem, extra={"burst": BURST_LINES})
        self._logged = found

    async def _examine_host(self, with_firewall: bool) -> None:
        config, names = self._config(), [each.name for each in self._node.interfaces()]
        site = await Site.read(names, config)
        self._links, self._host_faults = site.layout.links, await site.faults()
        if not with_firewall:
            return
        attachments, legacy = site.attachments(), presence.legacy_tables()
        state = (attachments, presence.generation())
        # iptables-legacy does not say when it changes.
        if state != self._firewall_seen or legacy:
            wanted = attachments and (legacy or presence.nftables_tables())
            self._firewall_faults = await _examine_firewall(attachments) if wanted else []
            self._firewall_seen = state


def _with_twins(found: list[Diagnosis], claims: Claims) -> list[Diagnosis]:
    """An address that the node chose is a fault only if it cannot move."""
    chosen = claims.lease and ("duplicate-address", format_address(claims.lease.address))
    found = [each for each in found if (each.code, each.subject) != chosen]
    told = {(each.code, each.subject) for each in found}
    return found + [t for t in map(_twin, claims.twins()) if (t.code, t.subject) not in told]


def _twin(claim: Claim) -> Diagnosis:
    address = format_address(claim.address)
    problem = (
        f"another node, {name_in(claim) or 'with no name'}, has this node's address, {address}"
    )
    return Diagnosis("duplicate-address", address, problem, "give one of them another")


def _one_way_patience_s(config: Config) -> float:
    own = (section.get("probe_interval", 0) for section in config.per_interface.values())
    interval_s = max(1, config.settings.probe_interval, *own)
    return ONE_WAY_AFTER_S * interval_s * config.settings.time_scale


async def _examine_firewall(attachments: list[Attachment]) -> list[Diagnosis]:
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", FIREWALL_PROGRAM, json.dumps(attachments)),
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
        start_new_session=True,
    )
    try:
        output, complaint = await process.communicate()
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
    if process.returncode:
        reason = complaint.decode(errors="replace").strip().rpartition("\n")[2]
        log.info("could not examine the firewall: %s", reason)
        return []
    return [Diagnosis.from_document(each) for each in json.loads(output)]
