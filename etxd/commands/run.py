"""`etxd run` and `etxd check`: from flags and a file to a daemon's settings."""

import argparse
import json
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from etxd import __version__
from etxd.commands.common import add_command, argument, print_json
from etxd.commands.console import Subparsers
from etxd.config import paths
from etxd.config.bandwidth import RESERVATION_SECTION
from etxd.config.file import Config, load_config, refuse_restart_keys
from etxd.config.metric import load_metric
from etxd.config.settings import INTERFACE_SECTION, KEYS, LOG_LEVELS, NEIGHBOR_SECTION
from etxd.config.textfile import Table
from etxd.control.log import set_up_logging
from etxd.errors import UserError
from etxd.protocol.policy import Policy
from etxd.protocol.settings import METRICS

FLAGS = {
    "metric": (
        "|".join((*METRICS, "FILE.py")),
        "what a path costs; all nodes must agree (default: etx)",
    ),
    "prefix": ("CIDR", "the mesh's addresses (default: each interface's subnet)"),
    "announce": ("CIDR", "offer an attached network, 0.0.0.0/0 or ::/0; may be repeated"),
    "key_file": ("FILE", "keep out nodes that have no key from this file"),
    "capacity": ("RATE", "what a link can carry, such as 5mbit, where the radio does not say"),
    "control": ("SOCKET", f"the control socket (default: {paths.CONTROL_SOCKET})"),
    "state_dir": ("DIR", f"where the node's state is kept (default: {paths.STATE_DIR})"),
    "log_level": ("|".join(LOG_LEVELS), "the least level that is logged (default: info)"),
}


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "run", run, "route on the given interfaces, until stopped")
    add_settings(parser)

    parser = add_command(
        subparsers, "check", check, "show a file's effective settings, or what is wrong in it"
    )
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help=f"the file to check (default: {paths.CONFIG_FILE}, if it exists)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "interfaces",
        nargs="*",
        metavar="IFACE",
        type=argument(KEYS["interfaces"].convert),
        help="a mesh interface with an IPv4 address, or a pattern such as 'wg*' "
        "(default: those in the file)",
    )
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help=f"settings, which flags override (default: {paths.CONFIG_FILE}, if it exists)",
    )
    for name, (metavar, text) in FLAGS.items():
        parser.add_argument(
            "--" + name.replace("_", "-"),
            action="append" if KEYS[name].most_items else "store",
            type=argument(KEYS[name].convert),
            metavar=metavar,
            help=text,
        )
    parser.add_argument("--ipv6", action="store_true", help="route IPv6 too")


def read_settings(args: argparse.Namespace) -> tuple[Path | None, dict[str, Any]]:
    """The file, if there is one, and the flags that override it."""
    return args.config or _usual_file(), _flags(args)


def _usual_file() -> Path | None:
    return paths.CONFIG_FILE if os.path.lexists(paths.CONFIG_FILE) else None


def run(args: argparse.Namespace) -> int:
    file, flags = read_settings(args)
    config = _runnable(file, flags)

    def reload() -> Config:
        if file and file.exists() and not file.is_file():
            raise UserError(f"{file} cannot be read twice; give --config a regular file")
        new = _runnable(file, flags)
        refuse_restart_keys(config, new)
        return new

    set_up_logging(config.log_level)
    from etxd.daemon import service

    return service.run(config, reload)


def _flags(args: argparse.Namespace) -> dict[str, Any]:
    flags = {}
    for name in ("interfaces", "ipv6", *FLAGS):
        value = getattr(args, name)
        if isinstance(value, list):
            spelled = Table({name: [str(item) for item in value]}, "the command line")
            value = KEYS[name].read(spelled, name)
        if value:
            flags[name] = value.absolute() if isinstance(value, Path) else value
    return flags


def _runnable(file: Path | None, flags: dict[str, Any]) -> Config:
    config = load_config(file, flags)
    if not config.interfaces:
        raise UserError(
            "no interface to route on; name one, as in `etxd run mesh0`, "
            f'or put interfaces = ["mesh0"] in {file or paths.CONFIG_FILE}'
        )
    return config


def check(args: argparse.Namespace) -> None:
    file = args.file or _usual_file()
    config = _resolved(load_config(file))
    if config.metric_file:
        load_metric(config.metric_file)
    warnings = config.warnings()
    if file is None:
        print(f"etxd: there is no {paths.CONFIG_FILE}, so these are the defaults", file=sys.stderr)
    elif not config.interfaces:
        warnings.append(f"{file} names no interfaces, so `etxd run` must be given them")
    for warning in warnings:
        print(f"etxd: warning: {warning}", file=sys.stderr)
    if args.json:
        print_json(config.document())
    else:
        print(format_settings(config.document()))


def _resolved(config: Config) -> Config:
    """With the defaults that depend on the metric and the behaviour filled in."""
    rules = Policy.of(config.settings)
    settings = replace(
        config.settings,
        route_timeout=rules.kept_timeout_s,
        net_diameter=rules.net_diameter,
        expanding_ring=rules.expanding_ring,
        destination_only=rules.destination_only,
        local_repair=rules.local_repair,
    )
    return replace(config, settings=settings)


def format_settings(document: dict[str, Any]) -> str:
    """TOML that gives the same settings when it is read back."""
    lines = [f"# The effective settings for etxd {__version__}"]
    lines += [_line(key, document[key]) for key in KEYS]
    sections = [
        (f"[{kind}.{json.dumps(name, ensure_ascii=False)}]", own)
        for kind in (INTERFACE_SECTION, NEIGHBOR_SECTION)
        for name, own in document[kind].items()
    ]
    sections += [(f"[[{RESERVATION_SECTION}]]", own) for own in document[RESERVATION_SECTION]]
    for heading, own in sections:
        lines += ["", heading, *(_line(key, value) for key, value in own.items())]
    return "\n".join(lines)


def _line(key: str, value: object) -> str:
    if value is None:
        return f"# {key} is not set"
    return f"{key} = {json.dumps(value, ensure_ascii=False)}"
