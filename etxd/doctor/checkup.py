"""One examination of this host, as `etxd doctor` makes it, with or without a daemon."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any

from etxd import __version__
from etxd.config import paths
from etxd.config.file import Config, load_config
from etxd.control import client
from etxd.doctor import features, start
from etxd.doctor.diagnosis import ERROR, Diagnosis
from etxd.doctor.examiner import FIRST_FIREWALL_LOOK_S, LOOK_S
from etxd.doctor.firewall.needs import firewall_faults
from etxd.doctor.mesh import Mesh
from etxd.doctor.overhear import overhear
from etxd.doctor.site import Site
from etxd.errors import UserError
from etxd.linux.holding import trap
from etxd.linux.netfilter.ruleset import Ruleset
from etxd.protocol.addresses import Prefix
from etxd.protocol.wire.messages import PORT

#: Of a daemon's findings, those that this process can look for afresh.
FOUND_AFRESH = ("rule-ahead", "mesh-forwarding", "power-save")


@dataclass
class Checkup:
    daemon: int | None = None  # its process
    interfaces: list[str] = field(default_factory=list)
    heard: list[str] | None = None
    findings: list[Diagnosis] = field(default_factory=list)
    not_checked: list[str] = field(default_factory=list)

    def document(self) -> dict[str, Any]:
        return {
            "version": __version__,
            "daemon": self.daemon,
            "interfaces": self.interfaces,
            "heard": self.heard,
            "findings": [each.document() for each in self.findings],
            "not_checked": self.not_checked,
        }


def examine(control: Path, file: Path | None, flags: Mapping[str, Any]) -> Checkup:
    """`file` and `flags` describe the daemon that would be started, if none answers."""
    checkup = Checkup()
    try:
        status, heard = client.ask(control, "status"), client.ask(control, "neighbors")
    except UserError as silence:
        _examine_alone(checkup, file, flags, silence)
    else:
        checkup.daemon, checkup.heard = status["pid"], sorted({each["address"] for each in heard})
        _examine_beside(checkup, status)
        _examine_mesh(checkup, control, status)
    checkup.findings.sort(key=lambda each: each.severity != ERROR)
    return checkup


def _examine_beside(checkup: Checkup, status: dict[str, Any]) -> None:
    """The daemon's own settings count, since flags may have changed the file's."""
    prefixes = [IPv4Network(prefix) for prefix in status["prefixes"]]
    names = [each["name"] for each in status["interfaces"]]
    site = asyncio.run(Site.read(names, Config(prefix=prefixes[0] if len(prefixes) == 1 else None)))
    _examine_site(checkup, site)
    # Only the daemon knows which networks it offers.
    checkup.findings = [each for each in checkup.findings if each.code != "prefix-overlap"]
    for problem in status.get("problems", []):
        checkup.findings.append(Diagnosis.from_error("daemon", "kernel", problem))
    privileged = not any(features.missing_rights())
    read_firewall = privileged and _examine_firewall(checkup, site)
    if privileged and status["config"] and Path(status["config"]).is_file():
        _load(checkup, Path(status["config"]), {"interfaces": tuple(names)})  # for the next start
    if "findings" not in status:
        lacking = "the neighbors" if privileged else "the neighbors and the firewall"
        checkup.not_checked.append(f"{lacking}, since the daemon is an older etxd; restart it")
    elif not privileged and status["uptime_s"] < FIRST_FIREWALL_LOOK_S + LOOK_S:
        checkup.not_checked.append("the firewall, since the daemon has only just started")
    for each in map(Diagnosis.from_document, status.get("findings", [])):
        if each.code not in FOUND_AFRESH and not (read_firewall and "firewall" in each.code):
            checkup.findings.append(each)


def _examine_mesh(checkup: Checkup, control: Path, status: dict[str, Any]) -> None:
    if not status["neighbors"] or status["metric"] == "hops" or status["behaviour"] == "paper":
        return
    try:
        census, networks = client.ask(control, "census"), client.ask(control, "networks")
    except UserError as error:
        checkup.not_checked.append(f"the other nodes: {error}")
    else:
        checkup.findings += Mesh(
            census, networks, [*map(Prefix.parse, status["prefixes"])]
        ).faults()


def _examine_alone(
    checkup: Checkup, file: Path | None, flags: Mapping[str, Any], silence: UserError
) -> None:
    no_rights, no_features = list(features.missing_rights()), list(features.missing_features())
    checkup.findings += no_rights + no_features
    loaded = _load(checkup, file, flags)
    config = loaded or Config(interfaces=flags.get("interfaces", ()), prefix=flags.get("prefix"))
    site = asyncio.run(Site.read(config.interfaces, config))
    if running := site.host.link_named(trap.NAME):
        problem = f"a daemon has the device {trap.NAME}, but does not answer"
        checkup.findings.append(Diagnosis("daemon", trap.NAME, problem, str(silence)))
    elif loaded and not config.interfaces:
        where = file or paths.CONFIG_FILE
        remedy = f'name one, as in `etxd doctor mesh0`, or put interfaces = ["mesh0"] in {where}'
        checkup.findings.append(
            Diagnosis("interface", "interfaces", "no interface is named", remedy)
        )
    _examine_site(checkup, site)
    if no_rights:
        checkup.not_checked.append("the firewall and the neighbors, for lack of rights")
        return
    if not any(each.subject in ("nft", "nftables") for each in no_features):
        indexes = tuple(link.index for link in site.layout.links)
        table = Ruleset(indexes, tuple(map(Prefix.of, site.layout.prefixes)), PORT)
        checkup.findings += features.refused_table(table.script())
        checkup.findings += features.missing_for_multicast(config.settings)
    _examine_firewall(checkup, site)
    if running:
        return
    checkup.findings += [*start.ports_in_use(site), *start.fixed_sysctls(site)]
    if loaded:
        checkup.heard, faults = overhear(site.layout, config)
        checkup.findings += faults


def _examine_site(checkup: Checkup, site: Site) -> None:
    checkup.interfaces = list(site.layout.interfaces)
    checkup.findings += site.interface_faults()
    try:
        checkup.findings += asyncio.run(site.faults())
    except OSError as error:
        checkup.not_checked.append(f"rules, radios and prefixes: {error.strerror}")


def _examine_firewall(checkup: Checkup, site: Site) -> bool:
    try:
        checkup.findings += firewall_faults(site.attachments())
    except (UserError, OSError) as error:
        checkup.not_checked.append(f"the firewall: {getattr(error, 'strerror', error)}")
        return False
    return True


def _load(checkup: Checkup, file: Path | None, flags: Mapping[str, Any]) -> Config | None:
    try:
        config = load_config(file, flags)
    except UserError as error:
        checkup.findings.append(Diagnosis.from_error("configuration", str(file), error))
        return None
    if file and file == paths.CONFIG_FILE and paths.control_socket() == paths.CONTROL_SOCKET:
        checkup.findings += start.hidden_from_service([file, *filter(None, [config.key_file])])
    return config
