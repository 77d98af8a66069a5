"""What several commands share: their flags, the way to the daemon, and JSON output."""

import argparse
import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from etxd.commands.console import Subparsers
from etxd.config import paths
from etxd.config.textfile import read_toml
from etxd.errors import UserError

T = TypeVar("T")
Handler = Callable[[argparse.Namespace], int | None]


def add_command(
    subparsers: Subparsers, name: str, handler: Handler, summary: str, **more: Any
) -> argparse.ArgumentParser:
    description = f"{summary[0].upper()}{summary[1:]}."
    # An abbreviated flag would stop working the day that another flag begins like it.
    parser = subparsers.add_parser(
        name, help=summary, description=description, allow_abbrev=False, **more
    )
    parser.set_defaults(handler=handler)
    return parser


def add_query(
    subparsers: Subparsers, name: str, handler: Handler, summary: str, **more: Any
) -> argparse.ArgumentParser:
    """A command that asks a daemon and reports."""
    parser = add_command(subparsers, name, handler, summary, **more)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument(
        "--control",
        type=Path,
        metavar="SOCKET",
        help=f"the daemon's control socket (default: {paths.CONTROL_SOCKET})",
    )
    return parser


def argument(convert: Callable[[Any], T]) -> Callable[[str], T]:
    """Have argparse show a converter's own sentence."""

    def checked(text: str) -> T:
        try:
            return convert(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


def control_socket(args: argparse.Namespace, file: Path | None = None) -> Path:
    """The flag's, or else the first that exists of those a daemon here would use."""
    if args.control:
        return Path(args.control)
    candidates, file = [paths.control_socket()], file or paths.CONFIG_FILE
    with suppress(UserError):  # a broken file must not stand between the operator and the daemon
        candidates.append(file.parent / read_toml(file).text("control"))
    if _run_is_private():
        candidates.append(paths.CONTROL_SOCKET)
    return next(filter(os.path.exists, candidates), candidates[0])


def _run_is_private() -> bool:
    """With a /run of its own, as a lab's node has, a namespace's usual socket is not the host's."""
    with suppress(OSError):
        return not Path("/run").samefile("/proc/1/root/run")
    return False


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))
